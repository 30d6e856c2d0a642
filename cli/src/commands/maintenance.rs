//! `cxp maintenance`

use std::time::Duration;

use cxp_client::Remote;
use cxp_proto::v1::maintenance::Subject;
use cxp_proto::v1::{AnnounceMaintenanceResponse, ChangeMaintenanceRequest, Maintenance};
use cxp_topology::{Asn, BadValue, IxpId, PathletId, Timestamp};
use serde_json::{Value, json};

use super::Context;
use crate::confirmation::Confirmation;
use crate::exchange_names::ExchangeResolver;
use crate::listing::{List, Listing};
use crate::output::count;
use crate::quantity::time;
use crate::when;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Announce a time in which a pathlet, an ISP or an exchange carries nothing
    #[command(after_help = "Examples:
  cxp maintenance announce --pathlet p1 --start '2040-01-31 02:00 Europe/Berlin' --for 2h
  cxp maintenance announce --pathlet p1 --start 2040-01-31T02:00:00Z --end 2040-01-31T04:00:00Z --dry-run")]
    Announce(Announce),
    /// Move, lengthen or shorten maintenance, or change its note
    #[command(
        after_help = "Example:\n  cxp maintenance change 1 --start 'tomorrow 03:00 UTC' --for 90min"
    )]
    Change(Change),
    /// Call maintenance off, or end it early
    #[command(after_help = "Example:\n  cxp maintenance cancel 1")]
    Cancel { id: u64 },
    /// List the maintenance that has not ended
    #[command(after_help = "Example:\n  cxp maintenance list")]
    List(Listing),
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("subject").required(true))]
#[command(group = clap::ArgGroup::new("ending").required(true))]
pub struct Announce {
    /// One pathlet
    #[arg(long, value_name = "ID", group = "subject")]
    pathlet: Option<PathletId>,
    /// All of an ISP's transit and access pathlets
    #[arg(long, group = "subject")]
    asn: Option<Asn>,
    /// A whole exchange, by its id or name
    #[arg(long, group = "subject")]
    ixp: Option<IxpId>,
    /// When it begins, like "2030-01-31 02:00 Europe/Berlin", "tomorrow 02:00 UTC" or +2h [default: now]
    #[arg(long, value_name = "TIME", value_parser = when::instant)]
    start: Option<Timestamp>,
    /// When it ends
    #[arg(long, value_name = "TIME", value_parser = when::instant, group = "ending")]
    end: Option<Timestamp>,
    /// How long it lasts from its start, such as 2h
    #[arg(long = "for", value_name = "Q", value_parser = when::duration, group = "ending", allow_hyphen_values = true)]
    duration: Option<Duration>,
    /// What it is for, such as a ticket number
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    /// Only list the reservations that could not move
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("terms").required(true).multiple(true))]
pub struct Change {
    /// Its number in `cxp maintenance list`
    id: u64,
    /// The new start, unless it has begun; the end stays, unless --end or --for is given too
    #[arg(long, value_name = "TIME", value_parser = when::instant, group = "terms")]
    start: Option<Timestamp>,
    /// The new end
    #[arg(long, value_name = "TIME", value_parser = when::instant, group = "terms")]
    end: Option<Timestamp>,
    /// How long it lasts from its start, or from now if it was announced with none
    #[arg(long = "for", value_name = "Q", value_parser = when::duration, group = "terms", conflicts_with = "end", allow_hyphen_values = true)]
    duration: Option<Duration>,
    /// The new note
    #[arg(long, value_name = "TEXT", group = "terms")]
    note: Option<String>,
    /// Only list the reservations that could not move
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let remote = context.remote()?;
        let (json, text) = match self {
            Self::Announce(announce) => outcome(announce.run(&remote).await?, "announced"),
            Self::Change(change) => outcome(change.run(&remote).await?, "changed"),
            Self::Cancel { id } => {
                remote.cancel_maintenance(id).await?;
                (json!({ "cancelled": id }), format!("cancelled maintenance {id}"))
            }
            Self::List(listing) => {
                let sample = json!({ "id": 0, "pathlet": "", "asn": 0, "ixp": "", "start": "", "end": "", "announcer": "", "note": "" });
                let list = List::new(&["ID", "SUBJECT", "START", "END", "BY", "NOTE"], &sample)
                    .aliases(&[("by", "announcer")])
                    .with(remote.maintenance().await?.into_iter().map(show));
                return listing.show(list, &context.output);
            }
        };
        Ok(context.output.result(json, || text)?)
    }
}

impl Announce {
    async fn run(mut self, remote: &Remote) -> anyhow::Result<AnnounceMaintenanceResponse> {
        ExchangeResolver::new(remote).ids("--ixp", &mut self.ixp).await?;
        let pathlet = self.pathlet.map(|id| Subject::PathletId(id.to_string()));
        let isp = self.asn.map(|asn| Subject::Asn(asn.number()));
        let exchange = self.ixp.map(|id| Subject::Ixp(id.to_string()));
        let start = self.start.unwrap_or_else(when::now);
        let end = self.end.unwrap_or(start + self.duration.unwrap_or_default());
        let work = Maintenance {
            subject: pathlet.or(isp).or(exchange),
            start_unix_us: self.start.map(Timestamp::micros),
            end_unix_us: end.micros(),
            note: self.note.unwrap_or_default(),
            ..Maintenance::default()
        };
        if !self.dry_run && self.confirmation.is_wanted() {
            let rehearsal = remote.announce_maintenance(work.clone(), true).await?;
            confirm(&self.confirmation, &rehearsal).await?;
        }
        Ok(remote.announce_maintenance(work, self.dry_run).await?)
    }
}

impl Change {
    async fn run(self, remote: &Remote) -> anyhow::Result<AnnounceMaintenanceResponse> {
        let end = match self.duration {
            Some(duration) => Some(self.new_start(remote).await? + duration),
            None => self.end,
        };
        if self.end == Some(when::now()) {
            let advice = format!("to end it now, run `cxp maintenance cancel {}`", self.id);
            return Err(BadValue::new(format!("--end: {advice}")).into());
        }
        let change = ChangeMaintenanceRequest {
            id: self.id,
            start_unix_us: self.start.map(Timestamp::micros),
            end_unix_us: end.map(Timestamp::micros),
            note: self.note,
            dry_run: self.dry_run,
            ..Default::default()
        };
        let has_new_window = self.start.or(end).is_some();
        if has_new_window && !self.dry_run && self.confirmation.is_wanted() {
            let rehearsal = ChangeMaintenanceRequest { dry_run: true, ..change.clone() };
            confirm(&self.confirmation, &remote.change_maintenance(rehearsal).await?).await?;
        }
        Ok(remote.change_maintenance(change).await?)
    }

    async fn new_start(&self, remote: &Remote) -> anyhow::Result<Timestamp> {
        if let Some(start) = self.start {
            return Ok(start);
        }
        let work = remote.maintenance().await?.into_iter().find(|work| work.id == self.id);
        let work =
            work.ok_or_else(|| BadValue::new(format!("there is no maintenance {}", self.id)))?;
        Ok(work.start_unix_us.map_or_else(when::now, Timestamp::from_micros))
    }
}

async fn confirm(
    confirmation: &Confirmation,
    rehearsal: &AnnounceMaintenanceResponse,
) -> anyhow::Result<()> {
    if rehearsal.stuck == 0 {
        return Ok(());
    }
    let stuck = count(rehearsal.stuck, "reservation");
    let consequence = "would fail during the maintenance, or be degraded if protected";
    confirmation.ask(&format!("{stuck} {consequence}; {} can move", rehearsal.movable)).await
}

fn outcome(response: AnnounceMaintenanceResponse, done: &str) -> (Value, String) {
    let AnnounceMaintenanceResponse { id, movable, stuck, stuck_ids } = response;
    let id = (id > 0).then_some(id);
    let what = id.map_or_else(|| "dry run".into(), |id| format!("{done} maintenance {id}"));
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
