//! What only Open vSwitch has: flows, meters and a table that can be full.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::ensure;
use cxp_local::stop;
use cxp_proto::v1::ReservationState;

use super::{Trials, note, pair};
use crate::inside::run;
use crate::plan::EXCHANGES;
use crate::traffic::pings;
use crate::vswitch::Vswitch;
use crate::wait_until;

const OFCTL: &str = "ovs-ofctl -O OpenFlow14";
const FOREIGN_FLOW: &str = "cookie=0x7,priority=100,ip,nw_dst=10.9.9.9,actions=drop";
const FIRST_RULE_LABEL: u32 = 16;

impl Trials<'_> {
    pub(super) fn disturb_flows(&self) -> anyhow::Result<()> {
        run(&format!("{OFCTL} del-flows hill"))?;
        run(&format!("{OFCTL} del-meters west")).map(drop)
    }

    /// Waits until each switch's flows are for just the rules that it should have, and the foreign one.
    async fn expect_flows(&self, rules_each: usize) -> anyhow::Result<()> {
        for exchange in EXCHANGES {
            let agree = async || {
                let (Ok(dump), Ok(rules)) = (
                    run(&format!("{OFCTL} --no-stats dump-flows {exchange}")),
                    self.remote.rules(exchange.into()).await,
                ) else {
                    return false;
                };
                let labels: Vec<_> = dump.lines().filter_map(label_of).collect();
                let wanted = rules.iter().flat_map(|held| &held.rule).map(|rule| rule.label);
                let rule_flows = labels.iter().filter(|&&label| label >= FIRST_RULE_LABEL).count();
                // Each rule has two flows, except at an ingress.
                let ingress = if [EXCHANGES[0], EXCHANGES[3]].contains(&exchange) {
                    rules_each / 2
                } else {
                    0
                };
                // The others are the exchange's mark, the foreign flow, and those for probes.
                BTreeSet::from_iter(labels) == wanted.chain([1, 7, 13]).collect()
                    && rule_flows == 2 * rules_each - ingress
            };
            wait_until(&format!("{exchange} holds exactly its flows"), agree).await?;
        }
        self.expect_sound_audit().await
    }

    pub(super) async fn openflow_reconciliation(&self) -> anyhow::Result<()> {
        note(
            "switches restart, a path is released while an agent is down, and a bridge is deleted",
        );
        let add_foreign = || {
            EXCHANGES
                .iter()
                .try_for_each(|at| run(&format!("{OFCTL} add-flow {at} {FOREIGN_FLOW}")).map(drop))
        };
        let kept = self.book(pair(1, 10, None)).await?;
        let released = self.book(pair(2, 10, None)).await?;
        stop(&[Vswitch::Shared.daemon(self.lab)]).await?;
        Vswitch::Shared.start(self.lab).await?;
        add_foreign()?;
        self.expect_flows(4).await?;

        stop(&[self.lab.anchor("west")]).await?;
        self.remote.release_path(released.id).await?;
        self.lab.start().await?;
        self.reaches(&kept.id, ReservationState::Active).await?;
        self.expect_flows(2).await?;
        let has_only_used_meters = async || {
            let stats = run(&format!("{OFCTL} meter-stats west"));
            stats
                .is_ok_and(|stats| stats.contains("flow_count:") && !stats.contains("flow_count:0"))
        };
        wait_until("no meter is left behind", has_only_used_meters).await?;
        wait_until("the kept path carries pings", async || pings("west1", "10.2.0.1")).await?;

        run("ovs-vsctl del-br hill")?;
        self.lab.start().await?;
        wait_until("a deleted bridge is back", async || pings("west1", "10.2.0.1")).await?;
        self.clear().await
    }

    pub(super) async fn full_table(&self) -> anyhow::Result<()> {
        note("a switch's table is full");
        run(
            "ovs-vsctl -- --id=@t create flow_table flow_limit=2 overflow_policy=refuse -- set bridge west flow_tables:0=@t",
        )?;
        let id = self.request(pair(1, 10, None)).await?;
        let reason = self.reaches(&id, ReservationState::Failed).await?.reason;
        ensure!(
            reason.contains("the switch of west rejected a rule: its flow table is full"),
            "it failed because {reason}"
        );
        run("ovs-vsctl clear bridge west flow_tables")?;
        self.clear().await
    }

    /// Seconds from an agent's start to its acknowledgement, and for ovs-ofctl to add the same flows.
    pub(super) async fn openflow_sync(&self, count: u32) -> anyhow::Result<(f64, f64)> {
        let empty_switch = async || {
            stop(&[self.lab.anchor("vale"), Vswitch::Shared.daemon(self.lab)]).await?;
            Vswitch::Shared.start(self.lab).await
        };

        empty_switch().await?;
        let ours = self.time_start_of_vale().await?;

        let dump = run(&format!("{OFCTL} --no-stats dump-flows vale"))?;
        let is_for_rule =
            |flow: &&str| label_of(flow).is_some_and(|label| label >= FIRST_RULE_LABEL);
        let flows: Vec<_> = dump.lines().filter(is_for_rule).collect();
        ensure!(flows.len() == 2 * count as usize, "the switch holds {} flows", flows.len());
        std::fs::write("/run/flows", flows.join("\n"))?;
        empty_switch().await?;
        let started = Instant::now();
        run(&format!("{OFCTL} --bundle add-flows vale /run/flows"))?;
        Ok((ours, started.elapsed().as_secs_f64()))
    }
}

/// The label in the cookie of a flow that `ovs-ofctl` has printed.
fn label_of(flow: &str) -> Option<u32> {
    let digits = flow.split_once("cookie=0x")?.1.split(',').next()?;
    Some(u64::from_str_radix(digits, 16).ok()? as u32 & 0xf_ffff)
}
