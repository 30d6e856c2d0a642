//! `cxp pathlet sync`

use std::path::PathBuf;

use cxp_client::Remote;
use cxp_proto::v1::{Pathlet, SyncPathletsRequest, SyncPathletsResponse};
use cxp_topology::Asn;
use cxp_topology::scenario::{PATHLETS, pathlets_in};
use cxp_topology::table::FileError;
use serde_json::{Value, json};
use tonic::Code;

use crate::commands::offer::{impact_json, impact_text, to_wire};
use crate::complaint::blame_line;
use crate::confirmation::Confirmation;
use crate::input;
use crate::output::{Output, joined};

#[derive(clap::Args)]
pub struct Synchronize {
    /// All of one ISP's pathlets, in a file like a scenario's pathlets.csv
    file: PathBuf,
    /// That ISP; a file with no rows needs it, and withdraws all its pathlets [default: the file's]
    #[arg(long)]
    asn: Option<Asn>,
    /// Only say what would be added, changed and withdrawn, and how many reservations would fail
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

impl Synchronize {
    pub async fn run(self, remote: &Remote, output: &Output) -> anyhow::Result<()> {
        // An absent column takes its default, so a misnamed price would make every pathlet free.
        let table = input::open(remote, &self.file, PATHLETS).await?.with_no_misnamed_column()?;
        let (pathlets, lines): (Vec<Pathlet>, _) = to_wire(pathlets_in(table)?);
        let asn = self.asn.map(Asn::number).or(pathlets.first().map(|first| first.asn));
        let no_rows = "it has no rows; to withdraw all of an ISP's pathlets, give --asn";
        let asn = asn.ok_or_else(|| FileError::new(&self.file, no_rows))?;
        let list =
            SyncPathletsRequest { asn, pathlets, dry_run: self.dry_run, ..Default::default() };
        let blame = |status| blame_line(status, &self.file, &lines, PATHLETS);
        if !self.dry_run && self.confirmation.is_wanted() {
            let rehearsal = SyncPathletsRequest { dry_run: true, ..list.clone() };
            let preview = match remote.sync_pathlets(rehearsal).await {
                Err(status) if status.code() != Code::ResourceExhausted => {
                    return Err(blame(status));
                }
                answer => answer.map(|report| report.impact.unwrap_or_default()),
            };
            self.confirmation.for_preview(preview).await?;
        }
        let report = remote.sync_pathlets(list).await.map_err(blame)?;
        Ok(output.result(json(&report, self.dry_run), || text(&report, self.dry_run))?)
    }
}

fn json(report: &SyncPathletsResponse, is_dry_run: bool) -> Value {
    let pathlets = json!({
        "dry_run": is_dry_run,
        "added": report.added,
        "changed": report.changed,
        "withdrawn": report.withdrawn,
        "unchanged": report.unchanged,
        "added_ids": report.added_ids,
        "changed_ids": report.changed_ids,
        "changed_terms": report.changed_terms,
        "withdrawn_ids": report.withdrawn_ids,
    });
    joined([pathlets, impact_json(report.impact.unwrap_or_default())])
}

fn text(report: &SyncPathletsResponse, is_dry_run: bool) -> String {
    let with_terms = |(index, id): (usize, &String)| match report.changed_terms.get(index) {
        Some(terms) => format!("{id}: {terms}"),
        None => id.clone(),
    };
    let changes = report.changed_ids.iter().enumerate().map(with_terms).collect();
    let groups = [
        (["added", "would add"], report.added, &report.added_ids),
        (["changed", "would change"], report.changed, &changes),
        (["withdrew", "would withdraw"], report.withdrawn, &report.withdrawn_ids),
    ];
    let mut lines = Vec::new();
    let mut totals = Vec::new();
    for (verbs, number, ids) in groups {
        let verb = verbs[usize::from(is_dry_run)];
        lines.extend(ids.iter().map(|id| format!("{verb} {id}")));
        if number > ids.len() as u64 {
            lines.push(format!("{verb} {} more", number - ids.len() as u64));
        }
        totals.push(format!("{verb} {number}"));
    }
    let impact = impact_text(report.impact.unwrap_or_default(), is_dry_run);
    lines.push(format!("{}; {} unchanged: {impact}", totals.join(", "), report.unchanged));
    lines.join("\n")
}
