//! `cxp access`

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
                let listed = remote.access_with_problems(asn.map(Asn::number)).await?;
                let text = || {
                    table(
                        &["PREFIX", "ISP", "EXCHANGE", "LATENCY", "FAULT"],
                        listed.iter().map(row),
                    )
                };
                output.result(listed.iter().map(json).collect(), text)?;
            }
        }
        Ok(())
    }
}

fn json((access, problem): &(v1::Access, Option<String>)) -> Value {
    json!({
        "prefix": access.prefix,
        "asn": access.asn,
        "ixp": access.ixp,
        "latency_ms": delay(access.latency_us).ms(),
        "handoff": handoff(access.handoff),
        "fault": problem,
    })
}

fn row((access, problem): &(v1::Access, Option<String>)) -> [String; 5] {
    let latency = delay(access.latency_us).to_string();
    let fault = problem.clone().unwrap_or_default();
    [access.prefix.clone(), format!("AS{}", access.asn), access.ixp.clone(), latency, fault]
}
