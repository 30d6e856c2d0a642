//! `cxp events`

use cxp_proto::v1::Event;
use serde_json::json;

use super::Context;
use crate::output::table;
use crate::quantity::time;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cxp events --after 1200")]
pub struct Events {
    /// Only those after the event with this number
    #[arg(long, value_name = "N", default_value_t = 0)]
    after: u64,
}

impl Events {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let events = context.remote()?.events(self.after).await?;
        let rows = events.into_iter().map(|Event { number, unix_us, actor, action, subject }| {
            let time = time(unix_us);
            let actor = if actor.is_empty() { "controller".into() } else { actor };
            let json = json!({ "number": number, "time": time, "actor": actor, "action": action, "subject": subject });
            (json, [number.to_string(), time, actor, action, subject])
        });
        let (json, rows): (Vec<_>, Vec<_>) = rows.unzip();
        Ok(context
            .output
            .result(json.into(), || table(&["EVENT", "TIME", "WHO", "ACTION", "SUBJECT"], rows))?)
    }
}
