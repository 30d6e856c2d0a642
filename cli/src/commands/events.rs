//! `cxp events`

use cxp_proto::v1::Event;
use serde_json::{Value, json};

use super::Context;
use crate::listing::{List, Listing};
use crate::quantity::time;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cxp events --after 1200")]
pub struct Events {
    /// Only those after the event with this number
    #[arg(long, value_name = "N", default_value_t = 0)]
    after: u64,
    #[command(flatten)]
    listing: Listing,
}

impl Events {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let events = context.remote()?.events(self.after).await?;
        let list =
            List::new(&["EVENT", "TIME", "WHO", "ACTION", "SUBJECT"], &show(Event::default()).0)
                .aliases(&[("event", "number"), ("who", "actor")])
                .with(events.into_iter().map(show));
        self.listing.show(list, &context.output)
    }
}

fn show(Event { number, unix_us, actor, action, subject }: Event) -> (Value, [String; 5]) {
    let time = time(unix_us);
    let actor = if actor.is_empty() { "controller".into() } else { actor };
    let json = json!({ "number": number, "time": time, "actor": actor, "action": action, "subject": subject });
    (json, [number.to_string(), time, actor, action, subject])
}
