//! `cxp pathlet`

mod sync;

use std::path::PathBuf;
use std::time::Duration;

use cxp_proto::v1::list_pathlets_response::Entry;
use cxp_proto::v1::update_pathlet_request::RiskGroups;
use cxp_proto::v1::{ListPathletsRequest, PreviewImpactRequest, UpdatePathletRequest};
use cxp_topology::scenario::{PATHLETS, pathlets_in};
use cxp_topology::{
    Asn, BadValue, Bandwidth, Dscp, Handoff, IxpId, Latency, Mtu, Pathlet, PathletId, RiskGroup,
    Timestamp, Tunnel, Window,
};
use serde_json::{Value, json};

use super::Context;
use super::offer::{Price, handoff, show_impact, show_stored, tariff_json, to_wire};
use crate::complaint::blame_line;
use crate::confirmation::Confirmation;
use crate::exchange_names::ExchangeResolver;
use crate::input;
use crate::listing::{List, Listing};
use crate::output::joined;
use crate::quantity::{delay, mtu, new_end, offered_bandwidth, offered_latency, rate, time};
use crate::when;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Offer one pathlet, or all those in a CSV file
    #[command(override_usage = "cxp pathlet advertise <FILE>
       cxp pathlet advertise --id <ID> --asn <ASN> --from <IXP> --to <IXP> --bandwidth <Q> --latency <Q>")]
    #[command(after_help = "Example:
  cxp pathlet advertise --id p1 --asn 64512 --from ams-ix --to linx --bandwidth 10G --latency 4ms")]
    Advertise {
        /// A file like a scenario's pathlets.csv
        #[arg(required_unless_present = "One", conflicts_with_all = ["One", "Terms"])]
        file: Option<PathBuf>,
        #[command(flatten)]
        one: Option<One>,
        #[command(flatten)]
        terms: Terms,
    },
    /// Change a pathlet's terms; reservations that no longer fit are moved
    #[command(after_help = "Example:\n  cxp pathlet update p1 --bandwidth 5G")]
    #[command(mut_group("Terms", |group| group.required(true)))]
    Update {
        id: PathletId,
        #[command(flatten)]
        terms: Terms,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Take a pathlet back; its reservations are moved
    #[command(after_help = "Example:\n  cxp pathlet withdraw p1")]
    Withdraw {
        id: PathletId,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Make an ISP's pathlets equal to a file: add, change and withdraw
    #[command(after_help = "Example:\n  cxp pathlet sync pathlets.csv --dry-run")]
    Sync(sync::Synchronize),
    /// List pathlets and what is booked on them
    #[command(after_help = "Example:\n  cxp pathlet list --from ams-ix")]
    List {
        /// Only this ISP's
        #[arg(long)]
        asn: Option<Asn>,
        /// Only those that start at this exchange
        #[arg(long, value_name = "IXP")]
        from: Option<IxpId>,
        /// Only those that end at this exchange
        #[arg(long, value_name = "IXP")]
        to: Option<IxpId>,
        #[command(flatten)]
        listing: Listing,
    },
}

#[derive(clap::Args)]
#[group(requires_all = ["id", "asn", "from", "to", "bandwidth", "latency"])]
pub struct One {
    /// A name for it, unique among all ISPs
    #[arg(long, required = false)]
    id: PathletId,
    /// The ISP's AS number
    #[arg(long, required = false)]
    asn: Asn,
    /// The exchange where it starts
    #[arg(long, value_name = "IXP", required = false)]
    from: IxpId,
    /// The exchange where it ends
    #[arg(long, value_name = "IXP", required = false)]
    to: IxpId,
}

#[derive(clap::Args)]
// clap leaves the group of a struct empty if that flattens another.
#[group(args = ["bandwidth", "latency", "mtu", "from_handoff", "to_handoff", "tunnel_from", "tunnel_to",
    "no_tunnel", "dscp", "price", "risk_groups", "start", "end", "duration"])]
pub struct Terms {
    /// Such as 500M or 10Gbps
    #[arg(long, value_name = "Q", value_parser = offered_bandwidth, allow_hyphen_values = true)]
    bandwidth: Option<Bandwidth>,
    /// One way, such as 12ms
    #[arg(long, value_name = "Q", value_parser = offered_latency, allow_hyphen_values = true)]
    latency: Option<Latency>,
    /// The largest IP packet that it carries, under one MPLS label or as the tunnel's own, from 1280 to 9216 [default: 1500]
    #[arg(long, value_name = "BYTES", allow_hyphen_values = true)]
    mtu: Option<Mtu>,
    /// Where the first exchange hands packets over [default: the ISP's member port]
    #[arg(long, value_name = "PORT[/VLAN]")]
    from_handoff: Option<Handoff>,
    /// Where the second exchange takes them back
    #[arg(long, value_name = "PORT[/VLAN]")]
    to_handoff: Option<Handoff>,
    /// Deliver it as a VXLAN tunnel, from this address of the first exchange's anchor
    #[arg(long, value_name = "IP", requires = "tunnel_to")]
    tunnel_from: Option<String>,
    /// To this address of the second one's [default port: 4789]
    #[arg(long, value_name = "IP[:PORT]", requires = "tunnel_from")]
    tunnel_to: Option<String>,
    /// Deliver it as MPLS [default]
    #[arg(long, conflicts_with_all = ["tunnel_from", "tunnel_to"])]
    no_tunnel: bool,
    /// The mark for its packets: 0 to 63, or a name like ef or cs5; in MPLS, the upper three bits
    #[arg(long, value_name = "DSCP", allow_hyphen_values = true)]
    dscp: Option<Dscp>,
    #[command(flatten)]
    price: Price,
    /// Ducts, cables or routers that it shares with other pathlets
    #[arg(long, value_name = "GROUP,...", value_delimiter = ',', num_args = 0..=1)]
    risk_groups: Option<Vec<RiskGroup>>,
    /// When the offer begins, like "2030-01-31 09:00 Europe/Berlin" or +2h [default: now]
    #[arg(long, value_name = "TIME", value_parser = when::instant)]
    start: Option<Timestamp>,
    /// When it ends [default: never]
    #[arg(long, value_name = "TIME", value_parser = when::end_or_never)]
    end: Option<Timestamp>,
    /// How long it lasts from --start, or else from now
    #[arg(long = "for", value_name = "Q", value_parser = when::duration, conflicts_with = "end", allow_hyphen_values = true)]
    duration: Option<Duration>,
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let remote = context.remote()?;
        let output = &context.output;
        let exchanges = ExchangeResolver::new(&remote);
        match self {
            Self::Advertise { one: Some(mut one), terms, .. } => {
                exchanges.id("--from", &mut one.from).await?;
                exchanges.id("--to", &mut one.to).await?;
                let stored = remote.advertise_pathlet((&terms.of(one)?).into()).await?;
                show_stored(output, stored, "pathlet")?;
            }
            Self::Advertise { file, .. } => {
                let file = file.unwrap_or_default();
                let table = input::open(&remote, &file, PATHLETS).await?;
                let (pathlets, lines) = to_wire(pathlets_in(table)?);
                let stored = remote.advertise_pathlets(pathlets).await;
                let stored =
                    stored.map_err(|status| blame_line(status, &file, &lines, PATHLETS))?;
                show_stored(output, stored, "pathlet")?;
            }
            Self::Update { id, terms, confirmation } => {
                let change = terms.as_change_to(&id)?;
                let changes = PreviewImpactRequest {
                    update_pathlets: vec![change.clone()],
                    ..Default::default()
                };
                confirmation.for_changes(&remote, changes).await?;
                let impact = remote.update_pathlet(change).await?;
                show_impact(output, impact, &format!("updated {id}"))?;
            }
            Self::Withdraw { id, confirmation } => {
                let changes = PreviewImpactRequest {
                    withdraw_pathlet_ids: vec![id.to_string()],
                    ..Default::default()
                };
                confirmation.for_changes(&remote, changes).await?;
                let impact = remote.withdraw_pathlet(id.to_string()).await?;
                show_impact(output, impact, &format!("withdrew {id}"))?;
            }
            Self::Sync(sync) => sync.run(&remote, output).await?,
            Self::List { asn, mut from, mut to, listing } => {
                exchanges.ids("--from", &mut from).await?;
                exchanges.ids("--to", &mut to).await?;
                let [from_ixp, to_ixp] = [from, to].map(|id| id.map(|id| id.to_string()));
                let asn = asn.map(Asn::number);
                let filter = ListPathletsRequest { asn, from_ixp, to_ixp, ..Default::default() };
                let listed = remote.pathlets(filter).await?;
                let header = ["ID", "ISP", "FROM", "TO", "BANDWIDTH", "BOOKED", "LATENCY", "FAULT"];
                let list = List::new(&header, &json(&Entry::default()))
                    .readable_again()
                    .with(listed.iter().map(|entry| (json(entry), row(entry))));
                listing.show(list, output)?;
            }
        }
        Ok(())
    }
}

impl Terms {
    fn end(&self) -> Option<Timestamp> {
        let start = self.start.unwrap_or_else(when::now);
        self.end.or(self.duration.map(|duration| start + duration))
    }

    fn tunnel(&self) -> Result<Option<Tunnel>, BadValue> {
        let ends = self.tunnel_from.as_ref().zip(self.tunnel_to.as_ref());
        let tunnel = ends.map(|(from, to)| Tunnel::new(from, to)).transpose();
        tunnel.map_err(|bad| {
            BadValue::new(format!("--{}: {}", bad.field.replace('_', "-"), bad.problem))
        })
    }

    /// The parser has made sure of the bandwidth and the latency.
    fn of(self, One { id, asn, from, to }: One) -> Result<Pathlet, BadValue> {
        let bandwidth = self.bandwidth.unwrap_or_default();
        let latency = self.latency.unwrap_or_default();
        Ok(Pathlet {
            from_handoff: self.from_handoff,
            to_handoff: self.to_handoff,
            tariff: self.price.tariff()?.unwrap_or_default(),
            tunnel: self.tunnel()?.map(Box::new),
            dscp: self.dscp.unwrap_or_default(),
            window: Window {
                start: self.start.unwrap_or(Timestamp::MIN),
                end: self.end().unwrap_or(Timestamp::MAX),
            },
            risk_groups: self.risk_groups.unwrap_or_default().into(),
            mtu: self.mtu.unwrap_or_default(),
            ..Pathlet::new(id, asn, (from, to), bandwidth, latency)
        })
    }

    fn as_change_to(&self, id: &PathletId) -> Result<UpdatePathletRequest, BadValue> {
        let names = |groups: &Vec<RiskGroup>| groups.iter().map(ToString::to_string).collect();
        let (end_unix_us, endless) = new_end(self.end());
        Ok(UpdatePathletRequest {
            id: id.to_string(),
            start_unix_us: self.start.map(Timestamp::micros),
            end_unix_us,
            endless,
            bandwidth_kbps: self.bandwidth.map(Bandwidth::kbps),
            latency_us: self.latency.map(|latency| latency.micros().into()),
            mtu: self.mtu.map(Mtu::bytes),
            tunnel: self
                .tunnel()?
                .as_ref()
                .map(Into::into)
                .or(self.no_tunnel.then(Default::default)),
            dscp: self.dscp.map(Dscp::value),
            from_handoff: self.from_handoff.map(Into::into),
            to_handoff: self.to_handoff.map(Into::into),
            tariff: self.price.tariff()?.as_ref().map(Into::into),
            risk_groups: self
                .risk_groups
                .as_ref()
                .map(|groups| RiskGroups { groups: names(groups) }),
            ..Default::default()
        })
    }
}

fn health(entry: &Entry) -> String {
    let end = entry.pathlet.as_ref().and_then(|pathlet| pathlet.end_unix_us);
    match entry.slow_latency_us {
        _ if end.is_some_and(|end| end <= when::now().micros()) => "has ended".into(),
        _ if !entry.mismatch.is_empty() => entry.mismatch.clone(),
        _ if entry.fault == "lossy" => "loses packets".into(),
        _ if entry.fault == "mtu" => "drops full-size packets".into(),
        _ if !entry.handoff_problem.is_empty() => format!("hand-off {}", entry.handoff_problem),
        _ if entry.fault == "handoff" => "hand-off down or wrong".into(),
        _ if entry.down => "down".into(),
        Some(micros) => format!("slowed to {}", delay(micros)),
        None => String::new(),
    }
}

fn json(entry: &Entry) -> Value {
    let pathlet = entry.pathlet.clone().unwrap_or_default();
    let terms = json!({
        "id": pathlet.id,
        "asn": pathlet.asn,
        "from": pathlet.from_ixp,
        "to": pathlet.to_ixp,
        "bandwidth_mbps": rate(pathlet.bandwidth_kbps).mbps(),
        "booked_mbps": rate(entry.booked_kbps).mbps(),
        "latency_ms": delay(pathlet.latency_us).ms(),
        "mtu": mtu(pathlet.mtu),
        "capacity_mbps": rate(entry.capacity_kbps.unwrap_or(pathlet.bandwidth_kbps)).mbps(),
        "tunnel_from": pathlet.tunnel.as_ref().map(|tunnel| &tunnel.from),
        "tunnel_to": pathlet.tunnel.as_ref().map(|tunnel| &tunnel.to),
        "dscp": pathlet.dscp,
        "mismatch": Some(&entry.mismatch).filter(|mismatch| !mismatch.is_empty()),
        "handoff_problem": Some(&entry.handoff_problem).filter(|problem| !problem.is_empty()),
        "from_handoff": handoff(pathlet.from_handoff),
        "to_handoff": handoff(pathlet.to_handoff),
    });
    let rest = json!({
        "risk_groups": pathlet.risk_groups,
        "start": pathlet.start_unix_us.map(time),
        "end": pathlet.end_unix_us.map(time),
        "down": entry.down,
        "fault": Some(&entry.fault).filter(|fault| !fault.is_empty()),
        "slow_latency_ms": entry.slow_latency_us.map(|micros| delay(micros).ms()),
    });
    joined([terms, tariff_json(pathlet.tariff), rest])
}

fn row(entry: &Entry) -> [String; 8] {
    let pathlet = entry.pathlet.clone().unwrap_or_default();
    [
        pathlet.id.clone(),
        format!("AS{}", pathlet.asn),
        pathlet.from_ixp.clone(),
        pathlet.to_ixp.clone(),
        match entry.capacity_kbps {
            Some(kbps) => format!("{} in a tunnel of {}", rate(kbps), rate(pathlet.bandwidth_kbps)),
            None => rate(pathlet.bandwidth_kbps).to_string(),
        },
        rate(entry.booked_kbps).to_string(),
        delay(pathlet.latency_us).to_string(),
        health(entry),
    ]
}
