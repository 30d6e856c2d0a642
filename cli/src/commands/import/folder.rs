//! The folder that an import writes.

use std::path::Path;

use anyhow::Context;
use cxp_internet::import::Benchmark;
use cxp_topology::scenario;
use cxp_topology::table::FileError;
use serde_json::{Value, json};

use crate::output::{Output, count, joined, note, records};
use crate::results::ResultFile;

/// It also marks a folder as one that an import may replace.
const REPORT: &str = "import.json";
const MEMBERS: &str = "members.csv";

pub fn check_free(folder: &Path) -> Result<(), FileError> {
    let mut ours = scenario::files(folder).into_iter().chain([folder.join(MEMBERS)]);
    match ours.find(|file| file.exists() && !folder.join(REPORT).exists()) {
        Some(file) => Err(FileError::new(
            &file,
            "no import wrote this, so it is not replaced; name another folder",
        )),
        None => Ok(()),
    }
}

/// Also removes the files of an earlier import that this one does not have, except for requests.
pub fn write(folder: &Path, report: &Value, files: Vec<(&str, Vec<u8>)>) -> anyhow::Result<()> {
    std::fs::create_dir_all(folder).map_err(|error| FileError::new(folder, error))?;
    let is_written = |wanted: &str| files.iter().any(|(name, _)| *name == wanted);
    let [.., access, requests] = scenario::files(folder);
    for (name, old) in [("access.csv", access), (MEMBERS, folder.join(MEMBERS))] {
        if old.exists() && !is_written(name) {
            std::fs::remove_file(&old)
                .with_context(|| format!("cannot remove the old {}", old.display()))?;
        }
    }
    if requests.exists() && !is_written("requests.csv") {
        note(format!(
            "{} is from before, and may not fit; `cxp draw --force` makes new ones",
            requests.display()
        ));
    }
    ResultFile::create(&folder.join(REPORT))?.write(format!("{report:#}\n").as_bytes())?;
    for (name, content) in files {
        ResultFile::create(&folder.join(name))?.write(&content)?;
    }
    Ok(())
}

/// Writes the folder and prints its report. `generated` says which parts are not data, and `settings`
/// has further keys for the report.
pub fn write_benchmark(
    folder: &Path,
    benchmark: Benchmark,
    generated: &str,
    settings: Value,
    output: &Output,
) -> anyhow::Result<()> {
    let Benchmark { files, ixps, pathlets, requests, findings } = benchmark;
    let findings: Vec<_> = findings.list().iter().map(|finding| json!(finding)).collect();
    let summary = json!({
        "ixps": ixps,
        "pathlets": pathlets,
        "requests": requests,
        "findings": findings,
        "generated": generated,
    });
    let report = joined([summary, settings]);
    write(folder, &report, files)?;
    let counts = [count(ixps, "exchange"), count(pathlets, "pathlet"), count(requests, "request")];
    let text = format!(
        "{}: {}\ngenerated: {generated}\n\n{}",
        folder.display(),
        counts.join(", "),
        records(&findings)
    );
    Ok(output.result(report, || text.trim_end())?)
}
