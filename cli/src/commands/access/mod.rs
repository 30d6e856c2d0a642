//! `cxp access`

mod export;
mod sessions;
mod terms;
mod users;

use std::path::PathBuf;

use cxp_proto::convert::without_item;
use cxp_proto::v1::{self, WithdrawAccessRequest};
use cxp_topology::scenario::{ACCESS, read_access};
use cxp_topology::{Access, Asn, Handoff, IxpId, Latency, parse_prefix};
use ipnet::IpNet;
use serde_json::{Value, json};

use super::Context;
use super::offer::{handoff, show_impact, show_stored, to_wire};
use crate::complaint::blame_line;
use crate::output::table;
use crate::quantity::{delay, offered_latency};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Offer one access pathlet, or all those in a CSV file, or change their terms
    #[command(override_usage = "cxp access advertise <FILE>
       cxp access advertise --prefix <PREFIX> --asn <ASN> --ixp <IXP> --latency <Q>")]
    #[command(after_help = "Example:
  cxp access advertise --prefix 192.0.2.0/24 --asn 64512 --ixp ams-ix --latency 3ms")]
    Advertise {
        /// A file like a scenario's access.csv
        #[arg(required_unless_present = "One", conflicts_with = "One")]
        file: Option<PathBuf>,
        #[command(flatten)]
        one: Option<One>,
    },
    /// Take an access pathlet back; its reservations are moved
    #[command(
        after_help = "Example:\n  cxp access withdraw --prefix 192.0.2.0/24 --asn 64512 --ixp ams-ix"
    )]
    Withdraw {
        #[arg(long, value_parser = parse_prefix)]
        prefix: IpNet,
        #[arg(long)]
        asn: Asn,
        #[arg(long)]
        ixp: IxpId,
    },
    /// List access pathlets
    #[command(after_help = "Example:\n  cxp access list --asn 64512")]
    List {
        /// Only this ISP's
        #[arg(long)]
        asn: Option<Asn>,
    },
    /// Set what holds for all of an ISP's access pathlets at one exchange
    Set(terms::Change),
    /// List those terms, with what is booked and measured
    #[command(after_help = "Example:\n  cxp access terms --asn 64512")]
    Terms {
        /// Only this ISP's
        #[arg(long)]
        asn: Option<Asn>,
    },
    /// List the reservations that use an ISP's access
    Users(users::Users),
    /// Print router configuration that sends those reservations' packets to the anchor
    Export(export::Export),
    /// List the anchors' BGP sessions
    #[command(after_help = "Example:\n  cxp access sessions")]
    Sessions {
        /// Only this ISP's
        #[arg(long)]
        asn: Option<Asn>,
    },
    /// List the announcements that have not become access pathlets, and why
    #[command(after_help = "Example:\n  cxp access refused --asn 64512")]
    Refused {
        /// Only this ISP's
        #[arg(long)]
        asn: Option<Asn>,
        /// Only those at this exchange
        #[arg(long)]
        ixp: Option<IxpId>,
    },
}

#[derive(clap::Args)]
#[group(requires_all = ["prefix", "asn", "ixp", "latency"])]
pub struct One {
    /// IPv4 or IPv6
    #[arg(long, value_parser = parse_prefix, required = false)]
    prefix: IpNet,
    /// The access ISP's AS number
    #[arg(long, required = false)]
    asn: Asn,
    /// The exchange that the prefix reaches
    #[arg(long, required = false)]
    ixp: IxpId,
    /// One way, such as 3ms
    #[arg(long, value_name = "Q", value_parser = offered_latency, allow_hyphen_values = true, required = false)]
    latency: Latency,
    /// Where the exchange meets the ISP [default: its member port]
    #[arg(long, value_name = "PORT[/VLAN]")]
    handoff: Option<Handoff>,
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let remote = context.remote()?;
        let output = &context.output;
        match self {
            Self::Advertise { one: Some(One { prefix, asn, ixp, latency, handoff }), .. } => {
                let access = Access { prefix, asn, ixp, latency, handoff };
                let stored = remote.advertise_access(vec![(&access).into()]).await;
                show_stored(
                    output,
                    stored.map_err(|status| without_item(&status))?,
                    "access pathlet",
                )?;
            }
            Self::Advertise { file, .. } => {
                let file = file.unwrap_or_default();
                let (access, lines) = to_wire(read_access(&file)?);
                let stored = remote.advertise_access(access).await;
                let stored = stored.map_err(|status| blame_line(status, &file, &lines, ACCESS))?;
                show_stored(output, stored, "access pathlet")?;
            }
            Self::Withdraw { prefix, asn, ixp } => {
                let done = format!("withdrew {prefix} at {ixp}");
                let prefix = prefix.to_string();
                let asn = asn.number();
                let ixp = ixp.to_string();
                let which = WithdrawAccessRequest { prefix, asn, ixp, ..Default::default() };
                show_impact(output, remote.withdraw_access(which).await?, &done)?;
            }
            Self::List { asn } => {
                let pages = remote.access_pages(asn.map(Asn::number)).await?;
                let listed: Vec<_> = pages.iter().flat_map(entries).collect();
                let header = ["PREFIX", "ISP", "EXCHANGE", "LATENCY", "FAULT", "SOURCE"];
                let text = || table(&header, listed.iter().map(Entry::row));
                output.result(listed.iter().map(Entry::json).collect(), text)?;
            }
            Self::Set(change) => change.run(&remote, output).await?,
            Self::Terms { asn } => terms::list(&remote, asn, output).await?,
            Self::Users(users) => users.run(&remote, output).await?,
            Self::Export(export) => export.run(&remote, output).await?,
            Self::Sessions { asn } => sessions::list(&remote, asn, output).await?,
            Self::Refused { asn, ixp } => sessions::list_refused(&remote, asn, ixp, output).await?,
        }
        Ok(())
    }
}

struct Entry<'a> {
    access: &'a v1::Access,
    problem: Option<&'a String>,
    slow_latency: Option<Latency>,
    source: &'static str,
}

fn entries(page: &v1::ListAccessResponse) -> impl Iterator<Item = Entry<'_>> {
    (0..).zip(&page.access).map(|(index, access)| Entry {
        access,
        problem: page.problems.get(&index),
        slow_latency: page.slow_latency_us.get(&index).copied().map(delay),
        source: if page.from_bgp.binary_search(&index).is_ok() { "bgp" } else { "hand" },
    })
}

impl Entry<'_> {
    fn json(&self) -> Value {
        let access = self.access;
        json!({
            "prefix": access.prefix,
            "asn": access.asn,
            "ixp": access.ixp,
            "latency_ms": delay(access.latency_us).ms(),
            "handoff": handoff(access.handoff),
            "fault": self.problem,
            "slow_latency_ms": self.slow_latency.map(Latency::ms),
            "source": self.source,
        })
    }

    fn row(&self) -> [String; 6] {
        let v1::Access { prefix, asn, ixp, latency_us, .. } = self.access.clone();
        let slowed = self.slow_latency.map(|latency| format!("slowed to {latency}"));
        let fault = self.problem.cloned().or(slowed).unwrap_or_default();
        [prefix, format!("AS{asn}"), ixp, delay(latency_us).to_string(), fault, self.source.into()]
    }
}
