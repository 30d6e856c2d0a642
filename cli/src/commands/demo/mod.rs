//! `cxp demo`

mod background_traffic;

use std::path::Path;
use std::time::Instant;

use anyhow::{Context as _, ensure};
use cxp_client::Remote;
use cxp_local::{Cluster, Shape};
use cxp_proto::v1::{Direction, Leg, PathRequest, PingPathRequest, Reservation};
use cxp_topology::scenario::load_topology;
use serde_json::{Value, json};

use super::path::{Ping, activated, admitted};
use super::{Context, reservation, told_to_stop};
use crate::output::{Output, count};

const SCENARIO: [(&str, &str); 3] = [
    ("ixps.csv", include_str!("../../../../examples/demo/ixps.csv")),
    ("pathlets.csv", include_str!("../../../../examples/demo/pathlets.csv")),
    ("access.csv", include_str!("../../../../examples/demo/access.csv")),
];

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cxp demo --once")]
pub struct Demo {
    /// Stop the cluster at the end, instead of leaving it up until Ctrl-C
    #[arg(long)]
    once: bool,
}

impl Demo {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let folder = tempfile::Builder::new().prefix("cxp-demo-").tempdir()?;
        let stop = told_to_stop()?;
        let output = &context.output;
        let shown = async {
            let summary = show(folder.path(), output).await?;
            output.json_only(summary)?;
            if !self.once {
                invite(folder.path(), output).await?;
            }
            Ok(())
        };
        let outcome = tokio::select! {
            outcome = shown => outcome,
            () = stop => Ok(()),
        };
        if let Ok(cluster) = Cluster::open(folder.path()) {
            cluster.down().await?;
            output.narrate("\nThe cluster is stopped and its data deleted.");
        }
        outcome
    }
}

async fn show(folder: &Path, output: &Output) -> anyhow::Result<Value> {
    for (name, content) in SCENARIO {
        std::fs::write(folder.join(name), content)?;
    }
    let topology = load_topology(folder)?;
    let exchanges = topology.exchange_count();
    output.narrate(format!(
        "1. Starting 3 controllers, and an anchor for each of {exchanges} exchanges."
    ));
    output.narrate(format!(
        "   The exchanges are real. The ISPs and their {} pathlets are made up.",
        topology.pathlet_count()
    ));
    let cluster = Cluster::up(folder, Shape::default(), Some(&topology)).await?;
    let remote = cluster.remote()?;

    output.narrate(
        "\n2. A hospital near Frankfurt asks for 200 Mbit/s to one in Seattle, within 75 ms.",
    );
    let request = PathRequest {
        src: "192.0.2.10".into(),
        dst: "198.51.100.20".into(),
        bandwidth_kbps: 200_000,
        max_latency_us: 75_000,
        ..PathRequest::default()
    };
    let booked = admitted(remote.request_path(request, cxp_proto::new_key()).await?, output)?;
    let (first, first_leg) = check(&remote, &booked.id, output).await?;

    let pathlet = first_leg.pathlet_ids.first().context("the path has no pathlet")?;
    output.narrate(format!("\n3. An ISP withdraws {pathlet} from under it."));
    remote.withdraw_pathlet(pathlet.clone()).await?;
    let (after_withdrawal, _) = check(&remote, &booked.id, output).await?;

    let killed = Instant::now();
    output
        .narrate(format!("\n4. Killing the leader, controller {}.", cluster.kill_leader().await?));
    let leader = cluster.status().await?.leader().context("no new leader was elected")?.id;
    output.narrate(format!(
        "   Controller {leader} leads, {:.1} s later.",
        killed.elapsed().as_secs_f64()
    ));
    let (after_failover, _) = check(&remote, &booked.id, output).await?;

    let audit = remote.audit().await?;
    ensure!(audit.violations.is_empty(), "the audit failed: {}", audit.violations.join("; "));
    let switches = count(audit.switches_checked, "anchor");
    output.narrate(format!(
        "\n5. The path survived both. The audit of the ledger and {switches} is clean."
    ));
    Ok(json!({
        "ok": true,
        "requested": first,
        "after_withdrawal": after_withdrawal,
        "after_failover": after_failover,
    }))
}

/// Shows where the reservation runs, and that packets cross it.
async fn check(remote: &Remote, id: &str, output: &Output) -> anyhow::Result<(Value, Leg)> {
    let held: Reservation = activated(remote, remote.path(id.into()).await?).await;
    let leg = reservation::leg(&held, Direction::Forward).context("the reservation has no path")?;
    output.narrate(format!("   {}: {}", reservation::state(&held), reservation::route(leg)));
    let ping = PingPathRequest { id: id.into(), ..PingPathRequest::default() };
    let ping = Ping::from(remote.ping_path(ping).await?);
    output.narrate(format!("   ping: {ping}"));
    ensure!(ping.latencies.len() == ping.sent as usize, "probes were lost");
    Ok((json!({ "path": reservation::json(&held), "ping": ping.json() }), leg.clone()))
}

async fn invite(folder: &Path, output: &Output) -> anyhow::Result<()> {
    let cluster = Cluster::up(folder, Shape::default(), None).await?;
    let profile = cluster.profile();
    let link = cluster.remote()?.open_console().await?.url;
    let cxp = std::env::args().next().unwrap_or_else(|| "cxp".into());
    output.narrate(format!(
        "\nThe dead controller is back, and the cluster stays up until Ctrl-C, with some made-up traffic.
Open the console within five minutes:\n
   {link}\n
Or in another terminal:\n
   export CXP_PROFILE={}
   {cxp} path request --from linx --to jpnap --bandwidth 1G --latency 120ms
   {cxp} path list
   {cxp} console",
        profile.display()
    ));
    background_traffic::keep_up(&cluster).await
}
