//! `cxp pki`

use std::path::PathBuf;
use std::time::Duration;

use cxp_proto::v1::set_grant_request::Prefixes;
use cxp_proto::v1::{Grant, SetGrantRequest};
use cxp_proto::{Credentials, Identity, Profile};
use cxp_topology::{BadValue, Bandwidth, parse_duration, parse_prefix};
use ipnet::IpNet;
use serde_json::{Value, json};

use super::Context;
use crate::output::{note, table};
use crate::pki::Authority;
use crate::quantity::{offered_bandwidth, rate, time};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a certificate authority
    #[command(after_help = "Example:\n  cxp pki init --ca pki")]
    Init {
        /// The folder for its certificate and key
        #[arg(long, value_name = "DIR")]
        ca: PathBuf,
    },
    /// Write a profile for an identity; run it again to renew one
    #[command(after_help = "Example:\n  cxp pki issue isp:64512 --ca lab/pki --out isp.toml")]
    Issue {
        /// operator:NAME, controller:ID, anchor:IXP, isp:ASN or client:NAME
        identity: Identity,
        /// The authority's folder
        #[arg(long, value_name = "DIR")]
        ca: PathBuf,
        /// The profile to write
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// The controllers' addresses [default: those of the file being renewed, or of --profile]
        #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',')]
        controllers: Vec<String>,
        /// How long it is valid
        #[arg(long, value_name = "Q", default_value = "365d", value_parser = parse_duration)]
        lifetime: Duration,
        /// For a controller: further names or addresses by which other gRPC clients know it
        #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
        hosts: Vec<String>,
    },
    /// Set an ISP's or a client's prefixes and quota; what is left out stays as it is
    #[command(
        after_help = "Example:\n  cxp pki grant client:acme --prefixes 192.0.2.0/24 --max-bandwidth 2G"
    )]
    Grant {
        identity: Identity,
        /// All the prefixes that it has from now on
        #[arg(long, value_name = "PREFIX,...", value_delimiter = ',', num_args = 0..=1, value_parser = parse_prefix)]
        prefixes: Option<Vec<IpNet>>,
        /// The most reservations that it may hold
        #[arg(long, value_name = "N")]
        max_reservations: Option<u64>,
        /// The most that they may add up to
        #[arg(long, value_name = "Q", value_parser = offered_bandwidth)]
        max_bandwidth: Option<Bandwidth>,
    },
    /// Refuse every certificate issued to an identity so far
    #[command(after_help = "Example:\n  cxp pki revoke client:acme")]
    Revoke { identity: Identity },
    /// List grants and revocations
    #[command(after_help = "Example:\n  cxp pki list")]
    List,
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let (json, text) = match self {
            Self::Init { ca } => {
                Authority::create(&ca)?;
                (
                    json!({ "ca": ca }),
                    format!("made an authority in {}; keep ca.key secret", ca.display()),
                )
            }
            Self::Issue { identity, ca, out, mut controllers, lifetime, hosts } => {
                let renewed = out.exists().then(|| Profile::load(&out)).transpose()?;
                let holder = Credentials::load(&out).ok().and_then(|(old, _)| old.bearer());
                if let Some(holder) = holder.filter(|holder| holder.identity != identity) {
                    return Err(BadValue::new(format!(
                        "{} holds the key of {}; choose another file",
                        out.display(),
                        holder.identity
                    ))
                    .into());
                }
                if controllers.is_empty() {
                    let known = renewed.or_else(|| Profile::load(context.profile.as_ref()?).ok());
                    controllers = known.map(|profile| profile.controllers).unwrap_or_default();
                }
                if controllers.is_empty() && !matches!(identity, Identity::Controller(_)) {
                    return Err(
                        BadValue::new("give the cluster's addresses with --controllers").into()
                    );
                }
                Authority::open(&ca)?.issue(&identity, controllers, lifetime, &hosts, &out)?;
                (
                    json!({ "identity": identity.to_string(), "profile": out }),
                    format!("wrote {} for {identity}", out.display()),
                )
            }
            Self::Grant { identity, prefixes, max_reservations, max_bandwidth } => {
                let prefixes = prefixes.map(|all| Prefixes {
                    prefixes: all.iter().map(ToString::to_string).collect(),
                });
                let (identity, max_bandwidth_kbps) =
                    (identity.to_string(), max_bandwidth.map(Bandwidth::kbps));
                let done = (json!({ "granted": identity }), format!("set the grant of {identity}"));
                let change = SetGrantRequest {
                    identity,
                    prefixes,
                    max_reservations,
                    max_bandwidth_kbps,
                    ..Default::default()
                };
                context.remote()?.set_grant(change).await.map(|()| done)?
            }
            Self::Revoke { identity } => {
                let (remote, name) = (context.remote()?, identity.to_string());
                let is_tenant = matches!(identity, Identity::Isp(_) | Identity::Client(_));
                if is_tenant && remote.grants().await?.iter().all(|grant| grant.identity != name) {
                    note(format!("{name} has no grant; check that the name is right"));
                }
                remote.revoke(name).await?;
                (json!({ "revoked": identity.to_string() }), format!("revoked {identity}"))
            }
            Self::List => {
                let (json, rows): (Vec<_>, Vec<_>) =
                    context.remote()?.grants().await?.into_iter().map(show).unzip();
                (
                    json.into(),
                    table(
                        &[
                            "IDENTITY",
                            "MAX RESERVATIONS",
                            "MAX BANDWIDTH",
                            "VOID IF ISSUED BY",
                            "PREFIXES",
                        ],
                        rows,
                    ),
                )
            }
        };
        Ok(context.output.result(json, || text)?)
    }
}

fn show(grant: Grant) -> (Value, [String; 5]) {
    let revoked = grant.revoked_unix_us.map(time);
    let json = json!({
        "identity": grant.identity,
        "prefixes": grant.prefixes,
        "max_reservations": grant.max_reservations,
        "max_bandwidth_mbps": grant.max_bandwidth_kbps.map(|kbps| rate(kbps).mbps()),
        "revoked": revoked,
    });
    let most = grant.max_reservations.map_or_else(|| "default".into(), |most| most.to_string());
    let widest =
        grant.max_bandwidth_kbps.map_or_else(|| "default".into(), |kbps| rate(kbps).to_string());
    (json, [grant.identity, most, widest, revoked.unwrap_or_default(), grant.prefixes.join(" ")])
}
