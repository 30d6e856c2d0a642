//! `cxp maintenance`

use cxp_proto::v1::maintenance::Subject;
use cxp_proto::v1::{AnnounceMaintenanceResponse, Maintenance};
use cxp_topology::{Asn, IxpId, PathletId, Timestamp};
use serde_json::{Value, json};

use super::Context;
use crate::output::{count, table};
use crate::quantity::time;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Announce a time in which a pathlet, an ISP or an exchange carries nothing
    #[command(after_help = "Example:
  cxp maintenance announce --pathlet p1 --start 2040-01-31T02:00:00Z --end 2040-01-31T04:00:00Z --dry-run")]
    Announce(Announce),
    /// Call maintenance off, or end it early
    #[command(after_help = "Example:\n  cxp maintenance cancel 1")]
    Cancel { id: u64 },
    /// List the maintenance that has not ended
    #[command(after_help = "Example:\n  cxp maintenance list")]
    List,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("subject").required(true))]
pub struct Announce {
    /// One pathlet
    #[arg(long, value_name = "ID", group = "subject")]
    pathlet: Option<PathletId>,
    /// All of an ISP's transit and access pathlets
    #[arg(long, group = "subject")]
    asn: Option<Asn>,
    /// A whole exchange
    #[arg(long, group = "subject")]
    ixp: Option<IxpId>,
    /// When it begins, in RFC 3339 [default: now]
    #[arg(long, value_name = "TIME")]
    start: Option<Timestamp>,
    /// When it ends
    #[arg(long, value_name = "TIME")]
    end: Timestamp,
    /// What it is for, such as a ticket number
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    /// Only list the reservations that could not move
    #[arg(long)]
    dry_run: bool,
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let remote = context.remote()?;
        let (json, text) = match self {
            Self::Announce(it) => {
                let dry_run = it.dry_run;
                outcome(remote.announce_maintenance(it.into(), dry_run).await?)
            }
            Self::Cancel { id } => {
                remote.cancel_maintenance(id).await?;
                (json!({ "cancelled": id }), format!("cancelled maintenance {id}"))
            }
            Self::List => {
                let (json, rows): (Vec<_>, Vec<_>) =
                    remote.maintenance().await?.into_iter().map(show).unzip();
                (json.into(), table(&["ID", "SUBJECT", "START", "END", "BY", "NOTE"], rows))
            }
        };
        Ok(context.output.result(json, || text)?)
    }
}

impl From<Announce> for Maintenance {
    fn from(it: Announce) -> Self {
        let pathlet = it.pathlet.map(|id| Subject::PathletId(id.to_string()));
        let isp = it.asn.map(|asn| Subject::Asn(asn.number()));
        Self {
            subject: pathlet.or(isp).or(it.ixp.map(|id| Subject::Ixp(id.to_string()))),
            start_unix_us: it.start.map(Timestamp::micros),
            end_unix_us: it.end.micros(),
            note: it.note.unwrap_or_default(),
            ..Self::default()
        }
    }
}

fn outcome(response: AnnounceMaintenanceResponse) -> (Value, String) {
    let AnnounceMaintenanceResponse { id, movable, stuck, stuck_ids } = response;
    let id = (id > 0).then_some(id);
    let what = id.map_or_else(|| "dry run".into(), |id| format!("announced maintenance {id}"));
    let summary =
        format!("{what}: {} can move, {stuck} cannot", count(movable as usize, "reservation"));
    let json = json!({ "id": id, "movable": movable, "stuck": stuck, "stuck_ids": stuck_ids });
    (json, [vec![summary], stuck_ids].concat().join("\n"))
}

fn show(work: Maintenance) -> (Value, [String; 6]) {
    let Maintenance { id, announcer, subject, start_unix_us, end_unix_us, note } = work;
    let start = start_unix_us.map(time);
    let end = time(end_unix_us);
    let (key, value, name) = match subject {
        Some(Subject::PathletId(id)) => ("pathlet", json!(id), format!("pathlet {id}")),
        Some(Subject::Asn(asn)) => ("asn", json!(asn), format!("AS{asn}")),
        Some(Subject::Ixp(id)) => ("ixp", json!(id), format!("exchange {id}")),
        None => ("subject", Value::Null, "unknown to this cxp".into()),
    };
    let json = json!({ "id": id, key: value, "start": start, "end": end, "announcer": announcer, "note": note });
    (json, [id.to_string(), name, start.unwrap_or_default(), end, announcer, note])
}
