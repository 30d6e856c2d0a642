//! What the agent needs of a data plane.

use cxp_proto::v1::{InstalledRule, ProbeArrival, SendProbe};

use crate::diff::Changes;

pub(crate) trait Switch {
    /// Returns once the switch holds the changes.
    async fn apply(&mut self, changes: Changes);

    /// What the switch holds now, with counters.
    async fn dump(&mut self) -> Vec<InstalledRule>;

    /// Sends a probe along the leg that an ingress rule starts.
    async fn send_probe(&mut self, probe: SendProbe);

    /// The next probe to reach the end of its leg here. Safe to cancel.
    async fn probe_arrival(&mut self) -> ProbeArrival;
}
