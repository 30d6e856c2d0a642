//! A fault of release `a4f697a`, which tests of upgrades must get past. A node of it reads its own id
//! from Raft's metrics, and now and then does so before they are filled in. It then takes itself for
//! node 0, and refuses all messages until it is restarted.

use cxp_proto::is_transient;
use tokio::runtime::Handle;
use tokio::task::block_in_place;

use super::Rig;
use crate::cluster::wire::{call, fields};
use crate::harness::eventually;

/// A rig with such nodes must give them this `--cluster-id`.
pub const CLUSTER_ID: &str = "test";

impl Rig {
    /// Waits until the node answers or stops.
    pub(super) fn mistakes_its_id(&mut self, node: usize) -> bool {
        let addressee = format!("{node} {CLUSTER_ID}");
        eventually(&format!("node {node} answers"), || {
            if !self.is_running(node) {
                return Some(false);
            }
            let channel = self.channel(&format!("controller-{node}.toml"), node);
            let empty_vote = call(channel, &addressee, "RequestVote", fields());
            let refusal = block_in_place(|| Handle::current().block_on(empty_vote)).unwrap_err();
            (!is_transient(&refusal)).then(|| refusal.message().contains("this is another node"))
        })
    }
}
