//! `cxp console`

use serde_json::json;

use super::Context;
use crate::output::note;
use crate::quantity::time;

pub async fn run(context: &Context) -> anyhow::Result<()> {
    let link = context.remote()?.open_console().await?;
    let expires = time(link.expires_unix_us);
    context.output.result(json!({ "url": link.url, "expires": expires }), || &link.url)?;
    note(format!("it works once, until {expires}"));
    Ok(())
}
