//! `cxp pki grant`

use std::time::Duration;

use cxp_client::Remote;
use cxp_proto::Identity;
use cxp_proto::v1::set_grant_request::Prefixes;
use cxp_proto::v1::set_limits_request::Origins;
use cxp_proto::v1::{GrantImpact, PreviewGrantRequest, SetGrantRequest, SetLimitsRequest};
use cxp_topology::{Asn, Bandwidth, parse_duration, parse_prefix};
use ipnet::IpNet;
use serde_json::{Value, json};
use tonic::Code;

use crate::confirmation::Confirmation;
use crate::output::count;
use crate::quantity::offered_bandwidth;

#[derive(clap::Args)]
pub struct Grant {
    identity: Identity,
    /// All the prefixes that it has from now on; what it holds under any other is taken away
    #[arg(long, value_name = "PREFIX,...", value_delimiter = ',', num_args = 0..=1, value_parser = parse_prefix)]
    prefixes: Option<Vec<IpNet>>,
    /// All the origins whose RPKI-valid routes an ISP may announce outside those prefixes
    #[arg(long, value_name = "ASN,...", value_delimiter = ',', num_args = 0..=1)]
    origins: Option<Vec<Asn>>,
    /// The most reservations that it may hold
    #[arg(long, value_name = "N")]
    max_reservations: Option<u64>,
    /// The most that they may add up to
    #[arg(long, value_name = "Q", value_parser = offered_bandwidth)]
    max_bandwidth: Option<Bandwidth>,
    /// How far ahead a booking may start, like 90d or 5y
    #[arg(long, value_name = "Q", value_parser = parse_duration)]
    max_advance: Option<Duration>,
    /// The most access pathlets that an ISP may have
    #[arg(long, value_name = "N")]
    max_access: Option<u64>,
    /// The most lines that it may add to the books in a month
    #[arg(long, value_name = "N")]
    max_billing_lines: Option<u64>,
    /// Take away all that it holds outside its present prefixes, whoever put it there
    #[arg(long, conflicts_with = "prefixes")]
    prune: bool,
    /// Only show what would be taken away
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

impl Grant {
    /// Returns the result as JSON and as text.
    pub async fn run(self, remote: &Remote) -> anyhow::Result<(Value, String)> {
        let identity = self.identity.to_string();
        let prefixes = self.prefixes.map(|all| all.iter().map(ToString::to_string).collect());
        let change = SetGrantRequest {
            identity: identity.clone(),
            prefixes: prefixes.map(|prefixes| Prefixes { prefixes }),
            max_reservations: self.max_reservations,
            max_bandwidth_kbps: self.max_bandwidth.map(Bandwidth::kbps),
            ..Default::default()
        };
        let origins = self.origins.map(|all| all.into_iter().map(Asn::number).collect());
        let limits = SetLimitsRequest {
            origins: origins.map(|asns| Origins { asns }),
            max_access: self.max_access,
            max_billing_lines: self.max_billing_lines,
            max_advance_us: self.max_advance.map(|span| span.as_micros() as u64),
            ..Default::default()
        };

        let mut impact = GrantImpact::default();
        if self.prune {
            if !self.dry_run && self.confirmation.is_wanted() {
                confirm(&self.confirmation, &remote.prune_grant(identity.clone(), true).await?)
                    .await?;
            }
            impact = remote.prune_grant(identity.clone(), self.dry_run).await?;
        } else if self.dry_run || change.prefixes.is_some() || limits.origins.is_some() {
            let origins = limits.origins.clone();
            let call = PreviewGrantRequest { change: Some(change.clone()), origins };
            match remote.preview_grant(call).await {
                Ok(preview) => impact = preview,
                // A leader of version 1 has no preview, and takes nothing away.
                Err(status) if status.code() == Code::FailedPrecondition && !self.dry_run => {}
                Err(status) => return Err(status.into()),
            }
            if !self.dry_run {
                confirm(&self.confirmation, &impact).await?;
            }
        }
        if !self.dry_run {
            // The limits go first, since the cluster may be too old for them.
            if limits != SetLimitsRequest::default() {
                remote
                    .set_limits(SetLimitsRequest { identity: identity.clone(), ..limits })
                    .await?;
            }
            remote.set_grant(change).await?;
        }
        Ok(show(&identity, &impact, self.dry_run))
    }
}

async fn confirm(confirmation: &Confirmation, impact: &GrantImpact) -> anyhow::Result<()> {
    let GrantImpact { ended_count, displaced_count, .. } = *impact;
    if ended_count == 0 && displaced_count == 0 {
        return Ok(());
    }
    let ended = count(ended_count, "reservation");
    confirmation.ask(&format!("{ended} would end, and {displaced_count} would move or fail")).await
}

fn show(identity: &str, impact: &GrantImpact, dry_run: bool) -> (Value, String) {
    let access = impact.access.iter().map(|it| format!("{} at {}", it.prefix, it.ixp));
    let access: Vec<_> = access.collect();
    let json = json!({
        "granted": identity,
        "dry_run": dry_run,
        "access_withdrawn": impact.access_count,
        "access": access,
        "reservations_ended": impact.ended_count,
        "ended": impact.ended_ids,
        "reservations_displaced": impact.displaced_count,
        "displaced": impact.displaced_ids,
    });
    let losses = [
        (["withdrew", "would withdraw"], impact.access_count, "access pathlet", &access),
        (["ended", "would end"], impact.ended_count, "reservation", &impact.ended_ids),
        (
            ["displaced", "would displace"],
            impact.displaced_count,
            "reservation",
            &impact.displaced_ids,
        ),
    ];
    let mut lines = Vec::new();
    if !dry_run {
        lines.push(format!("set the grant of {identity}"));
    }
    for (verbs, number, noun, names) in losses.into_iter().filter(|loss| loss.1 > 0) {
        lines.push(format!("{} {}:", verbs[usize::from(dry_run)], count(number, noun)));
        lines.extend(names.iter().map(|name| format!("  {name}")));
        if number > names.len() as u64 {
            lines.push(format!("  and {} more", number - names.len() as u64));
        }
    }
    if lines.is_empty() {
        lines.push(format!("this would take nothing from {identity}"));
    }
    (json, lines.join("\n"))
}
