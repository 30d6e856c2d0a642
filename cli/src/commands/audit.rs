//! `cxp audit`

use anyhow::ensure;
use serde_json::json;

use super::Context;
use crate::output::count;

pub async fn run(context: &Context) -> anyhow::Result<()> {
    let audit = context.remote()?.audit().await?;
    let ok = audit.violations.is_empty();
    let json = json!({
        "ok": ok,
        "reservations": audit.reservations,
        "violations": audit.violations,
        "switches_checked": audit.switches_checked,
        "switches_away": audit.switches_away,
    });
    let away = match audit.switches_away.join(", ").as_str() {
        "" => String::new(),
        names => format!("; away, and not checked: {names}"),
    };
    context.output.result(json, || match ok {
        true => format!(
            "ok: {}, {} checked{away}",
            count(audit.reservations, "reservation"),
            count(audit.switches_checked, "anchor")
        ),
        false => audit.violations.join("\n"),
    })?;
    ensure!(ok, "the audit found {}", count(audit.violations.len(), "violation"));
    Ok(())
}
