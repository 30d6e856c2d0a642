//! Which trials `cxp lab test` runs.

use std::time::Duration;

use clap::ValueEnum;
use cxp_topology::{BadValue, parse_duration};

use crate::Switch;

/// With no option, the usual trials.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Selection {
    /// The kind of switch [default: openflow]
    #[arg(long)]
    pub(crate) switch: Option<Switch>,

    /// Instead, measure how fast one TCP flow can go
    #[arg(long, conflicts_with_all = ["sync_rules", "only", "standby_paths"])]
    pub(crate) throughput: bool,

    /// Instead, have BIRD routers steer the hosts' traffic; needs --switch linux
    #[arg(long, conflicts_with_all = ["throughput", "sync_rules", "only", "standby_paths"])]
    pub(crate) routers: bool,

    /// Also time the sync of this many rules; with OpenFlow, against ovs-ofctl
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    pub(crate) sync_rules: Option<u32>,

    /// Run only this one of the usual trials; may be repeated
    #[arg(long, value_name = "TRIAL", value_delimiter = ',')]
    pub(crate) only: Vec<Trial>,

    /// Instead, count the false faults of this many two-way standby paths, and then cut them
    #[arg(long, value_name = "N", conflicts_with_all = ["sync_rules", "only"])]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=10_000))]
    pub(crate) standby_paths: Option<u16>,

    /// For how long those paths are watched [default: 600s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, requires = "standby_paths")]
    pub(crate) standby_time: Option<Duration>,

    /// Meanwhile, let each switch send its agent only this many packets a second
    #[arg(long, value_name = "N", requires = "standby_paths")]
    #[arg(value_parser = clap::value_parser!(u32).range(100..))]
    pub(crate) controller_rate_limit: Option<u32>,

    /// Meanwhile, give each exchange an Open vSwitch of its own
    #[arg(long, requires = "standby_paths")]
    pub(crate) separate_switches: bool,
}

/// In the order in which they run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Trial {
    Carriage,
    Policing,
    Tcp,
    Move,
    AgentRestart,
    Failover,
    Repair,
    Billing,
    Drift,
    AccessPort,
    Loss,
    Ethernet,
    /// With Linux anchors
    Tunnels,
    /// With Linux anchors
    Priority,
    /// With Linux anchors
    Machine,
    Reconciliation,
    FullTable,
}

impl Trial {
    fn needs_linux(self) -> bool {
        matches!(self, Self::Tunnels | Self::Priority | Self::Machine)
    }
}

impl Selection {
    pub(crate) fn check(&self) -> Result<(), BadValue> {
        let needs_openflow = self.controller_rate_limit.is_some() || self.separate_switches;
        match self.switch.unwrap_or_default() {
            Switch::Linux if needs_openflow => Err(BadValue::new(
                "--controller-rate-limit and --separate-switches are for --switch openflow",
            )),
            Switch::Openflow if self.only.iter().any(|trial| trial.needs_linux()) => {
                Err(BadValue::new("the trials of tunnels and priority are for --switch linux"))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn trials(&self, switch: Switch) -> impl Iterator<Item = Trial> {
        let all = Trial::value_variants().iter().copied();
        let all = all.filter(move |trial| switch == Switch::Linux || !trial.needs_linux());
        all.filter(|trial| self.only.is_empty() || self.only.contains(trial))
    }

    /// The options that give the same selection to the step inside the lab.
    pub(crate) fn arguments(&self) -> Vec<String> {
        let only = self.only.iter().filter_map(ValueEnum::to_possible_value);
        let only = only.map(|trial| format!("--only={}", trial.get_name()));
        let others = [
            self.sync_rules.map(|count| format!("--sync-rules={count}")),
            self.standby_paths.map(|count| format!("--standby-paths={count}")),
            self.standby_time.map(|time| format!("--standby-time={}us", time.as_micros())),
            self.controller_rate_limit.map(|rate| format!("--controller-rate-limit={rate}")),
            self.throughput.then(|| "--throughput".into()),
            self.separate_switches.then(|| "--separate-switches".into()),
        ];
        only.chain(others.into_iter().flatten()).collect()
    }
}
