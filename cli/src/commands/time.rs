//! `cxp time`

use cxp_topology::Timestamp;
use serde_json::json;

use super::Context;
use crate::quantity::time;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the time that the cluster books and bills by, and what is wrong with it
    #[command(after_help = "Example:\n  cxp time show")]
    Show,
    /// Go by the controllers' clocks as they are now: confirm a jump, or put the time back
    #[command(after_help = "Example:\n  cxp time set")]
    Set {
        /// The time now, which most of those clocks must show to a minute [default: this machine's]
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
        let json = json!({ "time": now, "problem": problem });
        let text = || match &problem {
            Some(problem) => format!(
                "{now}\n{problem}\nput any wrong clock right; if this remains, run `cxp time set`"
            ),
            None => now.clone(),
        };
        Ok(context.output.result(json, text)?)
    }
}
