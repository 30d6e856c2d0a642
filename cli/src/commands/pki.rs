//! `cxp pki`

use std::path::PathBuf;
use std::time::Duration;

use cxp_client::Remote;
use cxp_pki::Authority;
use cxp_proto::v1::Grant;
use cxp_proto::{Client, Credentials, Identity, Profile};
use cxp_topology::{BadValue, Timestamp, parse_duration};
use serde_json::{Value, json};

use super::{Context, grant};
use crate::listing::{List, Listing};
use crate::output::note;
use crate::quantity::{rate, time};

/// A cluster that takes longer to tell its time is taken to be down.
const TIME_TIMEOUT: Duration = Duration::from_secs(2);
/// The most certificates that one call may name.
const MAX_NOTED: usize = 256;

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
    /// Set an ISP's or a client's prefixes, quota and limits; what is left out stays as it is
    #[command(
        after_help = "Example:\n  cxp pki grant client:acme --prefixes 192.0.2.0/24 --max-bandwidth 2G"
    )]
    Grant(grant::Grant),
    /// Refuse every certificate issued to an identity so far
    #[command(after_help = "Example:\n  cxp pki revoke client:acme")]
    Revoke {
        identity: Identity,
        /// The authority's folder, whose record covers certificates that a fast clock has dated
        /// [default: the folder pki beside the profile]
        #[arg(long, value_name = "DIR")]
        ca: Option<PathBuf>,
    },
    /// List grants and revocations
    #[command(after_help = "Example:\n  cxp pki list")]
    List(Listing),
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
                let mut authority = Authority::open(&ca)?;
                if let Some(now) = cluster_time(context, &authority).await {
                    authority.date_by(now);
                }
                authority.issue(&identity, controllers, lifetime, &hosts, &out)?;
                (
                    json!({ "identity": identity.to_string(), "profile": out }),
                    format!("wrote {} for {identity}", out.display()),
                )
            }
            Self::Grant(grant) => grant.run(&context.remote()?).await?,
            Self::Revoke { identity, ca } => {
                let remote = context.remote()?;
                let name = identity.to_string();
                let is_tenant = matches!(identity, Identity::Isp(_) | Identity::Client(_));
                if is_tenant && remote.grants().await?.iter().all(|grant| grant.identity != name) {
                    note(format!("{name} has no grant; check that the name is right"));
                }
                let postdated = postdated(context, &remote, ca, &identity).await?;
                if !postdated.is_empty()
                    && let Err(status) = remote.note_certificates(name.clone(), postdated).await
                {
                    note(format!(
                        "unused postdated certificates are not covered: {}",
                        status.message()
                    ));
                }
                remote.revoke(name).await?;
                (json!({ "revoked": identity.to_string() }), format!("revoked {identity}"))
            }
            Self::List(listing) => {
                let grants = context.remote()?.grants().await?;
                let list = List::new(&HEADER, &show(Grant::default()).0)
                    .aliases(&[("void_if_issued_by", "revoked")])
                    .with(grants.into_iter().map(show));
                return listing.show(list, &context.output);
            }
        };
        Ok(context.output.result(json, || text)?)
    }
}

/// The latest times of issue in the authority's record that are still to come.
async fn postdated(
    context: &Context,
    remote: &Remote,
    ca: Option<PathBuf>,
    identity: &Identity,
) -> anyhow::Result<Vec<i64>> {
    if let Some(folder) = &ca {
        Authority::open(folder)?;
    }
    let beside_profile = || Some(context.profile.as_ref()?.with_file_name("pki"));
    let Some(folder) = ca.or_else(beside_profile) else { return Ok(Vec::new()) };
    let mut times = Authority::times_of_issue(&folder, identity)?;
    if !times.is_empty() {
        // A leader of version 1 does not tell its time.
        let now = remote.time().await.map_or(Timestamp::now().micros(), |time| time.unix_us);
        times.retain(|issued| *issued > now);
    }
    times.sort_unstable_by(|a, b| b.cmp(a));
    times.truncate(MAX_NOTED);
    Ok(times)
}

/// The time of the cluster in the caller's profile, if it trusts this authority and tells it.
async fn cluster_time(context: &Context, authority: &Authority) -> Option<Timestamp> {
    let path = context.profile.as_ref()?;
    if !authority.has_certificate(&Profile::load(path).ok()?.tls?.ca) {
        return None;
    }
    let (credentials, controllers) = Credentials::load(path).ok()?;
    // A clock that is behind would find the controllers' certificates not yet valid.
    let own_issue = credentials.bearer()?.issued;
    credentials.use_clock(move || Timestamp::now().max(own_issue));
    let client = Client::new(&controllers, &credentials).ok()?;
    // Long enough to pass over nodes that are down.
    let remote = Remote::from(client.with_patience(TIME_TIMEOUT / 20));
    let Ok(Ok(answer)) = tokio::time::timeout(TIME_TIMEOUT, remote.time()).await else {
        note("the cluster did not tell its time, so this machine's clock dates the certificate");
        return None;
    };
    Some(Timestamp::from_micros(answer.unix_us))
}

const HEADER: [&str; 6] = [
    "IDENTITY",
    "MAX RESERVATIONS",
    "MAX BANDWIDTH",
    "OTHER LIMITS",
    "VOID IF ISSUED BY",
    "PREFIXES",
];

fn show(grant: Grant) -> (Value, [String; 6]) {
    let revoked = grant.revoked_unix_us.map(time);
    let advance_days = grant.max_advance_us.map(|micros| micros as f64 / 86_400e6);
    let json = json!({
        "identity": grant.identity,
        "prefixes": grant.prefixes,
        "origins": grant.origin_asns,
        "max_reservations": grant.max_reservations,
        "max_bandwidth_mbps": grant.max_bandwidth_kbps.map(|kbps| rate(kbps).mbps()),
        "max_advance_days": advance_days,
        "max_access": grant.max_access,
        "max_billing_lines": grant.max_billing_lines,
        "revoked": revoked,
    });
    let or_default = |limit: Option<String>| limit.unwrap_or_else(|| "default".into());
    let other_limits = [
        advance_days.map(|days| format!("{days:.1} days ahead")),
        grant.max_access.map(|limit| format!("{limit} access")),
        grant.max_billing_lines.map(|limit| format!("{limit} billing lines")),
    ];
    let origins = grant.origin_asns.iter().map(|asn| format!("AS{asn}"));
    let row = [
        grant.identity,
        or_default(grant.max_reservations.map(|limit| limit.to_string())),
        or_default(grant.max_bandwidth_kbps.map(|kbps| rate(kbps).to_string())),
        other_limits.into_iter().flatten().collect::<Vec<_>>().join(", "),
        revoked.unwrap_or_default(),
        grant.prefixes.into_iter().chain(origins).collect::<Vec<_>>().join(" "),
    ];
    (json, row)
}
