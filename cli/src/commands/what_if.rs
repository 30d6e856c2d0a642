//! `cxp what-if`

use std::path::PathBuf;
use std::time::Duration;

use cxp_client::Remote;
use cxp_proto::v1::loss::Subject;
use cxp_proto::v1::what_if_response::{Change, Effect};
use cxp_proto::v1::{self, Harm, Loss};
use cxp_topology::scenario::{PATHLETS, pathlets_in};
use cxp_topology::{Asn, IxpId, Money, PathletId, RiskGroup, parse_duration};
use serde_json::{Value, json};

use super::offer::to_wire;
use super::{Context, reservation};
use crate::complaint::blame_line;
use crate::exchange_names::ExchangeResolver;
use crate::input;
use crate::output::{Output, count, joined, spinner, table};
use crate::quantity::{rate, units};

const MAX_EFFECTS_SHOWN: usize = 40;
const SUPPOSITIONS: [&str; 5] =
    ["lose_pathlet", "lose_risk_group", "lose_isp", "lose_ixp", "add_pathlets"];

#[derive(clap::Args)]
#[group(id = "question", required = true, multiple = true,
    args = ["lose_pathlet", "lose_risk_group", "lose_isp", "lose_ixp", "add_pathlets", "rank"])]
#[command(after_help = "Examples:
  cxp what-if --lose-ixp ams-ix
  cxp what-if --lose-isp 64512 --add-pathlets spare.csv
  cxp what-if --rank")]
pub struct WhatIf {
    /// These pathlets go down
    #[arg(long, value_name = "ID,...", value_delimiter = ',')]
    lose_pathlet: Vec<PathletId>,
    /// All pathlets in these risk groups go down
    #[arg(long, value_name = "GROUP,...", value_delimiter = ',')]
    lose_risk_group: Vec<RiskGroup>,
    /// All pathlets and all access of these ISPs go down
    #[arg(long, value_name = "ASN,...", value_delimiter = ',')]
    lose_isp: Vec<Asn>,
    /// The switches of these exchanges go down
    #[arg(long, value_name = "IXP,...", value_delimiter = ',')]
    lose_ixp: Vec<IxpId>,
    /// New pathlets are advertised, from a file like a scenario's pathlets.csv
    #[arg(long, value_name = "FILE")]
    add_pathlets: Option<PathBuf>,
    /// Try every single loss, and list the worst
    #[arg(long, conflicts_with_all = SUPPOSITIONS)]
    rank: bool,
    /// How many losses --rank lists
    #[arg(long, value_name = "N", default_value_t = 20, conflicts_with_all = SUPPOSITIONS)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1000))]
    top: u32,
    /// How long --rank may take, up to 10min
    #[arg(long, value_name = "Q", default_value = "60s", conflicts_with_all = SUPPOSITIONS, value_parser = parse_duration)]
    time_limit: Duration,
}

impl WhatIf {
    pub async fn run(mut self, context: &Context) -> anyhow::Result<()> {
        let remote = context.remote()?;
        if self.rank {
            return self.rank(&remote, &context.output).await;
        }
        ExchangeResolver::new(&remote).ids("--lose-ixp", &mut self.lose_ixp).await?;
        let file = self.add_pathlets.clone().unwrap_or_default();
        let (new_pathlets, lines) = match &self.add_pathlets {
            Some(file) => to_wire(pathlets_in(input::open(&remote, file, PATHLETS).await?)?),
            None => Default::default(),
        };
        let question = v1::WhatIfRequest { losses: self.losses(), new_pathlets };
        let answer = remote.what_if(question).await;
        let answer = answer.map_err(|status| blame_line(status, &file, &lines, PATHLETS))?;
        let harm = answer.harm.unwrap_or_default();
        let json = joined([
            harm_json(&harm),
            json!({
                "refusals_admitted": answer.refusals_admitted,
                "refusals_admitted_mbps": rate(answer.refusals_admitted_kbps).mbps(),
                "effects": answer.effects.iter().map(effect_json).collect::<Value>(),
            }),
        ]);
        let text = || {
            let mut text = String::new();
            if !answer.effects.is_empty() {
                let rows = answer.effects.iter().take(MAX_EFFECTS_SHOWN).filter_map(effect_row);
                text =
                    table(&["RESERVATION", "OWNER", "BANDWIDTH", "CHANGE", "THEN"], rows) + "\n\n";
            }
            text += &summary(&harm);
            if self.add_pathlets.is_some() {
                let admitted = count(answer.refusals_admitted, "recent refusal");
                text += &format!(
                    "\n{admitted} would fit, with {}",
                    rate(answer.refusals_admitted_kbps)
                );
            }
            text
        };
        Ok(context.output.result(json, text)?)
    }

    fn losses(&self) -> Vec<Loss> {
        let pathlets = self.lose_pathlet.iter().map(|id| Subject::PathletId(id.to_string()));
        let groups = self.lose_risk_group.iter().map(|id| Subject::RiskGroup(id.to_string()));
        let isps = self.lose_isp.iter().map(|asn| Subject::Asn(asn.number()));
        let exchanges = self.lose_ixp.iter().map(|id| Subject::Ixp(id.to_string()));
        let subjects = pathlets.chain(groups).chain(isps).chain(exchanges);
        subjects.map(|subject| Loss { subject: Some(subject) }).collect()
    }

    async fn rank(&self, remote: &Remote, output: &Output) -> anyhow::Result<()> {
        let waiting = spinner("trying losses");
        let time_limit_us = self.time_limit.as_micros().try_into().unwrap_or(u64::MAX);
        let ranking = remote
            .rank_failures(v1::RankFailuresRequest { limit: self.top, time_limit_us })
            .await?;
        waiting.finish_and_clear();
        let failures = || {
            ranking.failures.iter().map(|it| (named(it.loss.as_ref()), it.harm.unwrap_or_default()))
        };
        let entry = |((kind, name), harm)| {
            joined([json!({ "kind": kind, "name": name }), harm_json(&harm)])
        };
        let json = json!({
            "failures": failures().map(entry).collect::<Value>(),
            "tried": ranking.tried,
            "untried": ranking.untried,
        });
        let row = |((kind, name), harm): ((&str, String), Harm)| {
            [
                format!("{} {name}", kind.replace('_', " ")),
                harm.failed.to_string(),
                rate(harm.failed_kbps).to_string(),
                harm.degraded.to_string(),
                harm.moved.to_string(),
                signed(harm.payout_change_micros),
            ]
        };
        let text = || {
            let header = ["LOSS OF", "FAIL", "BANDWIDTH", "DEGRADE", "MOVE", "PAYOUT"];
            let tried = format!(
                "tried {} of {}",
                ranking.tried,
                count(ranking.tried + ranking.untried, "single failure")
            );
            match (ranking.tried, ranking.untried) {
                (0, 0) => "no reservation has a leg".into(),
                (_, 0) => format!("{}\n\n{tried}", table(&header, failures().map(row))),
                _ => format!(
                    "{}\n\n{tried}, the busiest; raise --time-limit for more",
                    table(&header, failures().map(row))
                ),
            }
        };
        Ok(output.result(json, text)?)
    }
}

fn named(loss: Option<&Loss>) -> (&'static str, String) {
    match loss.and_then(|loss| loss.subject.as_ref()) {
        Some(Subject::PathletId(id)) => ("pathlet", id.clone()),
        Some(Subject::RiskGroup(group)) => ("risk_group", group.clone()),
        Some(Subject::Asn(asn)) => ("isp", asn.to_string()),
        Some(Subject::Ixp(id)) => ("ixp", id.clone()),
        None => ("unknown", String::new()),
    }
}

fn signed(micros: i64) -> String {
    let sign = ["-", "", "+"][(micros.signum() + 1) as usize];
    format!("{sign}{}", Money::from_micros(micros.unsigned_abs()))
}

fn harm_json(harm: &Harm) -> Value {
    json!({
        "failed": harm.failed,
        "failed_mbps": rate(harm.failed_kbps).mbps(),
        "degraded": harm.degraded,
        "degraded_mbps": rate(harm.degraded_kbps).mbps(),
        "moved": harm.moved,
        "gained": harm.gained,
        "at_risk": harm.at_risk,
        "lost_revenue": units(harm.lost_revenue_micros),
        "gained_revenue": units(harm.gained_revenue_micros),
        "payout_change": harm.payout_change_micros as f64 / 1e6,
    })
}

fn summary(harm: &Harm) -> String {
    let Harm { failed, degraded, moved, gained, at_risk, .. } = *harm;
    let mut text = format!(
        "{} would fail, with {}; {degraded} would be degraded, {moved} move, and {gained} gain legs",
        count(failed, "reservation"),
        rate(harm.failed_kbps)
    );
    if at_risk > 0 {
        text +=
            &format!("\n{at_risk} more start later, and must move if the loss lasts until then");
    }
    let revenue =
        (harm.gained_revenue_micros as i64).saturating_sub_unsigned(harm.lost_revenue_micros);
    if revenue != 0 || harm.payout_change_micros != 0 {
        text += &format!(
            "\na month: revenue {}, payout {}",
            signed(revenue),
            signed(harm.payout_change_micros)
        );
    }
    text
}

fn word(change: Change) -> &'static str {
    match change {
        Change::Fails => "fails",
        Change::Degrades => "degrades",
        Change::AtRisk => "at_risk",
        Change::GainsLegs => "gains_legs",
        Change::Moves => "moves",
        Change::Unspecified => "unknown",
    }
}

fn effect_json(effect: &Effect) -> Value {
    let change = json!({ "change": word(effect.change()) });
    joined([change].into_iter().chain(effect.reservation.as_ref().map(reservation::json)))
}

fn effect_row(effect: &Effect) -> Option<[String; 5]> {
    let then = effect.reservation.as_ref()?;
    let routes = || then.legs.iter().map(reservation::route).collect::<Vec<_>>().join(", ");
    Some([
        then.id.clone(),
        then.owner.clone(),
        rate(then.request.as_ref()?.bandwidth_kbps).to_string(),
        word(effect.change()).replace('_', " "),
        if then.reason.is_empty() { routes() } else { then.reason.clone() },
    ])
}
