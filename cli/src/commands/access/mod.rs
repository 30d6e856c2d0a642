//! `cxp access`

mod export;
mod sessions;
mod terms;
mod users;

use std::collections::HashMap;
use std::path::PathBuf;

use cxp_client::Remote;
use cxp_proto::convert::without_item;
use cxp_proto::v1::{self, PreviewImpactRequest, WithdrawAccessRequest};
use cxp_topology::scenario::{ACCESS, access_in};
use cxp_topology::{Access, Asn, Handoff, IxpId, Latency, parse_prefix};
use ipnet::IpNet;
use serde_json::{Value, json};

use super::Context;
use super::offer::{handoff, show_impact, show_stored, to_wire};
use crate::complaint::blame_line;
use crate::confirmation::Confirmation;
use crate::exchange_names::ExchangeResolver;
use crate::input;
use crate::listing::{List, Listing};
use crate::quantity::{delay, offered_latency};

/// The most changes that one preview may have.
const MAX_PREVIEWED: usize = 1000;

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
        #[command(flatten)]
        confirmation: Confirmation,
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
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// List access pathlets
    #[command(after_help = "Example:\n  cxp access list --asn 64512")]
    List {
        /// Only this ISP's
        #[arg(long)]
        asn: Option<Asn>,
        #[command(flatten)]
        listing: Listing,
    },
    /// Set what holds for all of an ISP's access pathlets at one exchange
    Set(terms::Change),
    /// List those terms, with what is booked and measured
    #[command(after_help = "Example:\n  cxp access terms --asn 64512")]
    Terms {
        /// Only this ISP's
        #[arg(long)]
        asn: Option<Asn>,
        #[command(flatten)]
        listing: Listing,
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
        #[command(flatten)]
        listing: Listing,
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
        #[command(flatten)]
        listing: Listing,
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
        let exchanges = ExchangeResolver::new(&remote);
        match self {
            Self::Advertise { one: Some(one), confirmation, .. } => {
                let One { prefix, asn, mut ixp, latency, handoff } = one;
                exchanges.id("--ixp", &mut ixp).await?;
                let access = vec![(&Access { prefix, asn, ixp, latency, handoff }).into()];
                confirm_offers(&confirmation, &remote, &access).await?;
                let stored = remote.advertise_access(access).await;
                show_stored(
                    output,
                    stored.map_err(|status| without_item(&status))?,
                    "access pathlet",
                )?;
            }
            Self::Advertise { file, confirmation, .. } => {
                let file = file.unwrap_or_default();
                let table = input::open(&remote, &file, ACCESS).await?;
                let (access, lines) = to_wire(access_in(table)?);
                confirm_offers(&confirmation, &remote, &access).await?;
                let stored = remote.advertise_access(access).await;
                let stored = stored.map_err(|status| blame_line(status, &file, &lines, ACCESS))?;
                show_stored(output, stored, "access pathlet")?;
            }
            Self::Withdraw { prefix, asn, mut ixp, confirmation } => {
                exchanges.id("--ixp", &mut ixp).await?;
                let done = format!("withdrew {prefix} at {ixp}");
                let prefix = prefix.to_string();
                let asn = asn.number();
                let ixp = ixp.to_string();
                let which = WithdrawAccessRequest { prefix, asn, ixp, ..Default::default() };
                let changes = PreviewImpactRequest {
                    withdraw_access: vec![which.clone()],
                    ..Default::default()
                };
                confirmation.for_changes(&remote, changes).await?;
                show_impact(output, remote.withdraw_access(which).await?, &done)?;
            }
            Self::List { asn, listing } => {
                let pages = remote.access_pages(asn.map(Asn::number)).await?;
                let header = ["PREFIX", "ISP", "EXCHANGE", "LATENCY", "FAULT", "SOURCE"];
                let blank = v1::Access::default();
                let sample =
                    Entry { access: &blank, problem: None, slow_latency: None, source: "" };
                let list = List::new(&header, &sample.json())
                    .readable_again()
                    .with(pages.iter().flat_map(entries).map(|entry| (entry.json(), entry.row())));
                listing.show(list, output)?;
            }
            Self::Set(change) => change.run(&remote, output).await?,
            Self::Terms { asn, listing } => {
                listing.show(terms::list(&remote, asn).await?, output)?
            }
            Self::Users(users) => users.run(&remote, output).await?,
            Self::Export(export) => export.run(&remote, output).await?,
            Self::Sessions { asn, listing } => {
                listing.show(sessions::list(&remote, asn).await?, output)?;
            }
            Self::Refused { asn, mut ixp, listing } => {
                exchanges.ids("--ixp", &mut ixp).await?;
                listing.show(sessions::list_refused(&remote, asn, ixp).await?, output)?;
            }
        }
        Ok(())
    }
}

/// Of a file too long for one preview, only the rows that change a present access pathlet are tried.
async fn confirm_offers(
    confirmation: &Confirmation,
    remote: &Remote,
    offers: &[v1::Access],
) -> anyhow::Result<()> {
    fn key(access: &v1::Access) -> (&str, u32, &str) {
        (&access.prefix, access.asn, &access.ixp)
    }
    if !confirmation.is_wanted() {
        return Ok(());
    }
    let mut tried: Vec<_> = offers.iter().collect();
    if tried.len() > MAX_PREVIEWED {
        let present = remote.access(None).await?;
        let present: HashMap<_, _> = present.iter().map(|old| (key(old), old)).collect();
        tried.retain(|new| present.get(&key(new)).is_some_and(|old| old != new));
    }
    if tried.is_empty() {
        return Ok(());
    }
    if tried.len() > MAX_PREVIEWED {
        let reason = format!("more than {MAX_PREVIEWED} access pathlets change");
        return confirmation.without_count(&reason).await;
    }
    let advertise_access = tried.into_iter().cloned().collect();
    let changes = PreviewImpactRequest { advertise_access, ..Default::default() };
    confirmation.for_changes(remote, changes).await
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
