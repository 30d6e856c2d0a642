//! `cxp reconfigure`

use cxp_proto::v1::reconfigure_response::{Move, Score};
use cxp_proto::v1::{Direction, ReconfigureResponse};
use cxp_topology::Money;
use serde_json::{Value, json};

use super::Context;
use crate::output::{count, table};
use crate::quantity::{rate, units};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cxp reconfigure --dry-run")]
pub struct Reconfigure {
    /// Show the plan and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Reconfigure {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let round = context.remote()?.reconfigure(self.dry_run).await?;
        let json = json!({
            "dry_run": self.dry_run,
            "moves": round.moves.iter().map(json).collect::<Value>(),
            "moved": round.moved,
            "out_of_time": round.out_of_time,
            "partial": round.is_partial,
            "reservations": round.reservations,
            "unrestored": score_json(round.unrestored, |count| count.into()),
            "waiting": score_json(round.waiting, |count| count.into()),
            "payout": score_json(round.payout_micros, |micros| units(micros).into()),
            "booked_mbps": score_json(round.booked_kbps, |kbps| rate(kbps).mbps().into()),
        });
        let text = || {
            let planned =
                count(round.moves.iter().filter(|step| !step.had_no_path).count(), "move");
            let plan = table(&["RESERVATION", "FROM", "TO"], round.moves.iter().map(row));
            let cut_short = match (round.is_partial, round.out_of_time) {
                (true, _) => "; the next round takes other reservations",
                (_, true) => "; the search ran out of time",
                _ => "",
            };
            let outcome = match (round.moves.is_empty(), self.dry_run) {
                (true, _) => format!("nothing to improve{cut_short}"),
                (_, true) => format!("{plan}\n\nwould make {planned}{cut_short}"),
                (_, false) => format!("{plan}\n\nmade {} of {planned}{cut_short}", round.moved),
            };
            [Some(outcome), scores(&round)].into_iter().flatten().collect::<Vec<_>>().join("\n\n")
        };
        Ok(context.output.result(json, text)?)
    }
}

fn score_json(score: Option<Score>, value: impl Fn(u64) -> Value) -> Value {
    let Some(Score { before, after, bound }) = score else { return Value::Null };
    json!({ "before": value(before), "after": value(after), "bound": value(bound) })
}

/// A row for each objective that is not zero anyway.
fn scores(round: &ReconfigureResponse) -> Option<String> {
    let row = |name: &str, score: Option<Score>, show: fn(u64) -> String| {
        let Score { before, after, bound } = score.filter(|it| it.before + it.after > 0)?;
        let gap = 100.0 * after.saturating_sub(bound) as f64 / after.max(1) as f64;
        Some([name.into(), show(before), show(after), show(bound), format!("{gap:.2}%")])
    };
    let rows = [
        row("failed or degraded", round.unrestored, |count| count.to_string()),
        row("waiting", round.waiting, |count| count.to_string()),
        row("payout a month", round.payout_micros, |micros| Money::from_micros(micros).to_string()),
        row("booked", round.booked_kbps, |kbps| rate(kbps).to_string()),
    ];
    let header = ["OBJECTIVE", "BEFORE", "AFTER", "BOUND", "GAP"];
    rows.iter().any(Option::is_some).then(|| table(&header, rows.into_iter().flatten()))
}

fn json(step: &Move) -> Value {
    let mut json = json!({
        "id": step.reservation_id,
        "reverse": step.direction() == Direction::Reverse,
        "from_pathlets": (!step.had_no_path).then_some(&step.from_pathlet_ids),
        "to_pathlets": step.to_pathlet_ids,
    });
    if !step.receiver.is_empty() {
        json["receiver"] = step.receiver.clone().into();
    }
    json
}

fn row(step: &Move) -> [String; 3] {
    let from = if step.had_no_path { "(no path)".into() } else { step.from_pathlet_ids.join(" ") };
    [step.reservation_id.clone(), from, step.to_pathlet_ids.join(" ")]
}
