//! `cxp time`

use cxp_topology::Timestamp;
use serde_json::json;

use super::Context;
use crate::output::count;
use crate::quantity::time;
use crate::when;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the time that the cluster books and bills by, and what is wrong with it
    #[command(after_help = "Example:\n  cxp time show")]
    Show,
    /// Go by the controllers' clocks as they are now: confirm a jump, or put the time back
    #[command(after_help = "Example:\n  cxp time set")]
    Set {
        /// The time now, which most of those clocks must show to a minute [default: this machine's]
        #[arg(value_parser = when::instant)]
        time: Option<Timestamp>,
    },
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let remote = context.remote()?;
        let cluster = match self {
            Self::Show => remote.time().await?,
            Self::Set { time } => {
                remote.set_time(time.unwrap_or_else(Timestamp::now).micros()).await?
            }
        };
        let now = time(cluster.unix_us);
        let problem = Some(cluster.problem).filter(|problem| !problem.is_empty());
        let json = json!({
            "time": now,
            "problem": problem,
            "reservations_reopened": cluster.reopened,
            "reservations_not_reopened": cluster.not_reopened,
            "not_reopened": cluster.not_reopened_ids,
        });
        let mut lines = vec![now];
        if cluster.reopened > 0 {
            lines.push(format!("reopened {}", count(cluster.reopened, "reservation")));
        }
        if cluster.not_reopened > 0 {
            let reservations = count(cluster.not_reopened, "reservation");
            lines.push(format!("could not reopen {reservations}; `cxp path show` says why:"));
            lines.extend(cluster.not_reopened_ids.iter().map(|id| format!("  {id}")));
        }
        if let Some(problem) = problem {
            lines.push(problem);
            lines.push("put any wrong clock right; if this remains, run `cxp time set`".into());
        }
        Ok(context.output.result(json, || lines.join("\n"))?)
    }
}
