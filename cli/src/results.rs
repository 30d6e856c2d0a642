//! The file that `simulate` and `replay` write: one row for each request.

use std::path::{Path, PathBuf};

use anyhow::Context;
use cxp_topology::RequestId;
use cxp_topology::table::FileError;
use tempfile::NamedTempFile;

#[derive(PartialEq)]
pub struct Stitched {
    pub ingress: String,
    pub egress: String,
    pub pathlets: Vec<String>,
}

/// A file that is claimed before the work starts, and replaced only when it is done.
pub struct ResultFile {
    path: PathBuf,
    draft: Option<NamedTempFile>,
}

impl ResultFile {
    pub fn create_apart_from(
        path: &Path,
        inputs: impl IntoIterator<Item = PathBuf>,
    ) -> Result<Self, FileError> {
        let same = |input: PathBuf| {
            input
                .canonicalize()
                .is_ok_and(|input| path.canonicalize().is_ok_and(|out| out == input))
        };
        if inputs.into_iter().any(same) {
            return Err(FileError::new(path, "this file is an input; name another to write"));
        }
        Self::create(if path == Path::new("-") { Path::new("/dev/stdout") } else { path })
    }

    pub fn create(path: &Path) -> Result<Self, FileError> {
        if path.is_dir() {
            return Err(FileError::new(path, "this is a folder; name a file to write"));
        }
        // A device, a pipe or a link must be written through, not replaced.
        if path.symlink_metadata().is_ok_and(|found| !found.is_file()) {
            return Ok(Self { path: path.into(), draft: None });
        }
        let folder =
            path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        let permissions = std::os::unix::fs::PermissionsExt::from_mode(0o666);
        let draft = tempfile::Builder::new().permissions(permissions).tempfile_in(folder);
        let draft = draft.map_err(|error| {
            FileError::new(
                path,
                format!("cannot write in {}: {}", folder.display(), error.kind())
                    .replace("entity", "folder"),
            )
        })?;
        Ok(Self { path: path.into(), draft: Some(draft) })
    }

    pub fn write(self, content: &[u8]) -> anyhow::Result<()> {
        let written = match self.draft {
            Some(draft) => std::fs::write(draft.path(), content)
                .and_then(|()| Ok(_ = draft.persist(&self.path)?)),
            None => std::fs::write(&self.path, content),
        };
        written.with_context(|| format!("cannot write {}", self.path.display()))
    }

    pub fn write_embedding<'a>(
        self,
        rows: impl IntoIterator<Item = (&'a RequestId, Option<Stitched>)>,
    ) -> anyhow::Result<()> {
        let mut csv = csv::Writer::from_writer(Vec::new());
        csv.write_record(["request", "status", "ingress", "egress", "pathlets"])?;
        for (id, path) in rows {
            match path {
                Some(Stitched { ingress, egress, pathlets }) => csv.write_record([
                    id.as_str(),
                    "accepted",
                    &ingress,
                    &egress,
                    &pathlets.join(" "),
                ])?,
                None => csv.write_record([id.as_str(), "rejected", "", "", ""])?,
            }
        }
        self.write(&csv.into_inner()?)
    }
}
