//! `cxp reconfigure`

use cxp_proto::v1::Direction;
use cxp_proto::v1::reconfigure_response::Move;
use serde_json::{Value, json};

use super::Context;
use crate::output::{count, table};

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
        });
        let text = || {
            let planned =
                count(round.moves.iter().filter(|step| !step.had_no_path).count(), "move");
            let plan = table(&["RESERVATION", "FROM", "TO"], round.moves.iter().map(row));
            let cut_short = if round.out_of_time { "; the search ran out of time" } else { "" };
            match (round.moves.is_empty(), self.dry_run) {
                (true, _) => format!("nothing to improve{cut_short}"),
                (_, true) => format!("{plan}\n\nwould make {planned}{cut_short}"),
                (_, false) => format!("{plan}\n\nmade {} of {planned}{cut_short}", round.moved),
            }
        };
        Ok(context.output.result(json, text)?)
    }
}

fn json(step: &Move) -> Value {
    json!({
        "id": step.reservation_id,
        "reverse": step.direction() == Direction::Reverse,
        "from_pathlets": (!step.had_no_path).then_some(&step.from_pathlet_ids),
        "to_pathlets": step.to_pathlet_ids,
    })
}

fn row(step: &Move) -> [String; 3] {
    let from = if step.had_no_path { "(no path)".into() } else { step.from_pathlet_ids.join(" ") };
    [step.reservation_id.clone(), from, step.to_pathlet_ids.join(" ")]
}
