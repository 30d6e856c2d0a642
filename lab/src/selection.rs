//! Which trials `cxp lab test` runs.

use std::time::Duration;

use clap::ValueEnum;
use cxp_topology::parse_duration;

/// With no option, the usual trials.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Selection {
    /// Also time the sync of this many rules against ovs-ofctl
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
    Reconciliation,
    FullTable,
}

impl Selection {
    pub(crate) fn trials(&self) -> impl Iterator<Item = Trial> {
        let all = Trial::value_variants().iter().copied();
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
            self.separate_switches.then(|| "--separate-switches".into()),
        ];
        only.chain(others.into_iter().flatten()).collect()
    }
}
