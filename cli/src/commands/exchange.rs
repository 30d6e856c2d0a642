//! `cxp exchange`

use std::path::PathBuf;

use cxp_client::Remote;
use cxp_proto::convert::{flow_between, without_item};
use cxp_proto::v1::{self, InstalledRule, Link, Output, Rule};
use cxp_topology::IxpId;
use cxp_topology::scenario::{EXCHANGES, read_exchanges};
use serde_json::{Value, json};

use super::Context;
use super::offer::{impact_json, impact_text, show_stored, to_wire};
use crate::complaint::blame_line;
use crate::confirmation::Confirmation;
use crate::exchange_names::ExchangeResolver;
use crate::listing::{List, Listing};
use crate::output::{count, joined};
use crate::quantity::rate;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add one exchange, or all those in a CSV file, or change their names and places
    #[command(
        after_help = "Example:\n  cxp exchange add --id ams-ix --name AMS-IX --latitude 52.36 --longitude 4.95"
    )]
    Add {
        /// A file like a scenario's ixps.csv
        #[arg(required_unless_present = "id", conflicts_with_all = ["id", "name", "latitude"])]
        file: Option<PathBuf>,
        /// The short name that pathlets and requests use
        #[arg(long)]
        id: Option<IxpId>,
        /// The name for people
        #[arg(long)]
        name: Option<String>,
        #[arg(long, value_name = "DEGREES", requires = "longitude", allow_hyphen_values = true)]
        latitude: Option<f64>,
        #[arg(long, value_name = "DEGREES", requires = "latitude", allow_hyphen_values = true)]
        longitude: Option<f64>,
    },
    /// Remove an exchange with its pathlets and access; the reservations that cross it are moved
    #[command(after_help = "Example:\n  cxp exchange remove sgix --dry-run")]
    Remove(Remove),
    /// List the exchanges and their anchors
    #[command(after_help = "Example:\n  cxp exchange list")]
    List(Listing),
    /// Show the rules that an exchange's switch holds, with their counters
    #[command(after_help = "Example:\n  cxp exchange rules ams-ix")]
    Rules {
        /// Its id or name
        ixp: IxpId,
        #[command(flatten)]
        listing: Listing,
    },
}

#[derive(clap::Args)]
pub struct Remove {
    /// Its id or name
    ixp: IxpId,
    /// Only say what would happen
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

impl Remove {
    async fn run(mut self, remote: &Remote, context: &Context) -> anyhow::Result<()> {
        ExchangeResolver::new(remote).id("<IXP>", &mut self.ixp).await?;
        let Self { ixp, dry_run, confirmation } = self;
        if !dry_run && confirmation.is_wanted() {
            let preview = remote.remove_exchange(ixp.to_string(), true).await;
            confirmation.for_preview(preview.map(|it| it.impact.unwrap_or_default())).await?;
        }
        let removal = remote.remove_exchange(ixp.to_string(), dry_run).await?;
        let impact = removal.impact.unwrap_or_default();
        let json =
            json!({ "ixp": ixp.as_str(), "dry_run": dry_run, "withdrawn": removal.withdrawn });
        let text = format!(
            "{} {ixp} and {}: {}",
            if dry_run { "would remove" } else { "removed" },
            count(removal.withdrawn, "pathlet"),
            impact_text(impact, dry_run)
        );
        Ok(context.output.result(joined([json, impact_json(impact)]), || text)?)
    }
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let remote = context.remote()?;
        let output = &context.output;
        match self {
            Self::Add { id: Some(id), name, latitude, longitude, .. } => {
                let location = latitude
                    .zip(longitude)
                    .map(|(latitude, longitude)| v1::Location { latitude, longitude });
                let exchange =
                    v1::Exchange { id: id.to_string(), name: name.unwrap_or_default(), location };
                let stored = remote.put_exchanges(vec![exchange]).await;
                show_stored(output, stored.map_err(|status| without_item(&status))?, "exchange")?;
            }
            Self::Add { file, .. } => {
                let file = file.unwrap_or_default();
                let (exchanges, lines) = to_wire(read_exchanges(&file)?);
                let stored = remote.put_exchanges(exchanges).await;
                let stored =
                    stored.map_err(|status| blame_line(status, &file, &lines, EXCHANGES))?;
                show_stored(output, stored, "exchange")?;
            }
            Self::Remove(remove) => remove.run(&remote, context).await?,
            Self::List(listing) => {
                let header = ["ID", "NAME", "ANCHOR", "SWITCH", "VERSION"];
                let list = List::new(&header, &exchange(Default::default()).0)
                    .aliases(&[("switch", "data_address"), ("version", "anchor_version")])
                    .with(remote.exchanges().await?.into_iter().map(exchange));
                listing.show(list, output)?;
            }
            Self::Rules { mut ixp, listing } => {
                ExchangeResolver::new(&remote).id("<IXP>", &mut ixp).await?;
                let header = ["RESERVATION", "MATCH", "ACTION", "PACKETS", "BYTES", "POLICED"];
                let list = List::new(&header, &rule(InstalledRule::default()).0)
                    .aliases(&[("policed", "policed_packets")])
                    .with(remote.rules(ixp.to_string()).await?.into_iter().map(rule));
                listing.show(list, output)?;
            }
        }
        Ok(())
    }
}

fn exchange(entry: v1::list_exchanges_response::Entry) -> (Value, [String; 5]) {
    let v1::Exchange { id, name, location } = entry.exchange.unwrap_or_default();
    let json = json!({
        "id": id,
        "name": name,
        "latitude": location.map(|at| at.latitude),
        "longitude": location.map(|at| at.longitude),
        "anchor_connected": entry.anchor_connected,
        "fault": Some(&entry.fault).filter(|fault| !fault.is_empty()),
        "anchor_version": entry.anchor_version,
        "data_address": Some(&entry.data_address).filter(|address| !address.is_empty()),
    });
    let anchor = match entry.fault.as_str() {
        "down" => "lost, switch down",
        "unknown" => "lost",
        _ if entry.anchor_connected => "connected",
        _ => "away",
    };
    let version = entry.anchor_version.map(|version| version.to_string()).unwrap_or_default();
    (json, [id, name, anchor.into(), entry.data_address, version])
}

fn rule(installed: InstalledRule) -> (Value, [String; 6]) {
    let InstalledRule { rule, counters } = installed;
    let v1::Counters { packets, bytes, policed_packets } = counters.unwrap_or_default();
    let Rule { label, reservation_id, classifier, outputs, .. } = rule.unwrap_or_default();
    let flow = classifier
        .as_ref()
        .and_then(|classifier| flow_between(classifier.flow.as_ref()?, None, None).ok());
    let matched = flow.map_or_else(|| format!("label {label}"), |flow| flow.to_string());
    let policing = classifier.map(|classifier| format!("police {}", rate(classifier.police_kbps)));
    let action =
        policing.into_iter().chain(outputs.iter().map(action)).collect::<Vec<_>>().join(", ");
    let json = json!({
        "label": label,
        "reservation": reservation_id,
        "match": matched,
        "action": action,
        "packets": packets,
        "bytes": bytes,
        "policed_packets": policed_packets,
    });
    (
        json,
        [
            reservation_id,
            matched,
            action,
            packets.to_string(),
            bytes.to_string(),
            policed_packets.to_string(),
        ],
    )
}

fn action(output: &Output) -> String {
    let packet = output.label.map_or_else(|| "plain IP".into(), |label| format!("label {label}"));
    match (&output.link, &output.next_hop) {
        (Some(link), Some(next)) => format!("{packet} over {} to {}", link.pathlet_id, next.ixp),
        (Some(link @ Link { handoff: Some(handoff), .. }), None) if link.is_port() => {
            format!("frames to port {}", super::offer::handoff(Some(*handoff)).unwrap_or_default())
        }
        (Some(link), None) => format!("{packet} to AS{}", link.asn),
        (None, _) => format!("{packet} to the client"),
    }
}
