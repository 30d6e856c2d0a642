//! What ISPs offer, and the ledger of what is booked on it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use cxp_proto::convert::Field;
use cxp_stitching::Network;
use cxp_topology::{
    Access, Asn, Exchange, Invalid, IxpId, Pathlet, PathletId, PathletKey, Timestamp, Topology,
    Window,
};
use ipnet::IpNet;

use super::Rejection;
use super::joints::Joints;
use super::ports::Handoffs;

const MAX_PATHLETS_PER_ISP: usize = 250_000;

/// Only the topology is stored. The rest follows from it and from the reservations.
#[derive(Clone, Default)]
pub struct Offers {
    pub(super) topology: Topology,
    pub(super) network: Network,
    /// The same pathlets with nothing booked.
    pub(super) vacant: Arc<Network>,
    pub(super) pathlet_counts: HashMap<Asn, usize>,
    pub(super) access_counts: HashMap<Asn, usize>,
    pub(super) handoffs: Handoffs,
    pub(super) joints: Joints,
    /// The offers whose start is still to come.
    pub(super) openings: BTreeSet<(Timestamp, PathletId)>,
}

impl Offers {
    pub(super) fn add_exchange(&mut self, exchange: Exchange) -> Result<(), Invalid> {
        self.topology.put_exchange(exchange)?;
        self.follow_topology(|network, topology| network.set_exchanges(topology.exchange_count()));
        Ok(())
    }

    pub(super) fn follow_topology(&mut self, change: impl Fn(&mut Network, &Topology)) {
        change(&mut self.network, &self.topology);
        change(Arc::make_mut(&mut self.vacant), &self.topology);
    }

    pub(super) fn add_pathlet(&mut self, pathlet: Pathlet) -> Result<(), Invalid> {
        let key = self.topology.add_pathlet(pathlet)?;
        *self.pathlet_counts.entry(self.topology[key].asn).or_default() += 1;
        self.handoffs.add_pathlet(key, &self.topology[key]);
        self.joints.tunnel_count += usize::from(self.topology[key].tunnel.is_some());
        self.follow_topology(|network, topology| network.add(topology, key));
        if self.joints.mismatch(&self.topology[key]).is_some() {
            self.follow_joints(key);
        }
        self.await_opening(key);
        Ok(())
    }

    pub(super) fn update_pathlet(&mut self, key: PathletKey, new: Pathlet) -> Result<(), Invalid> {
        let old = self.topology[key].clone();
        self.topology.update_pathlet(key, new)?;
        self.handoffs.remove_pathlet(key, &old);
        self.handoffs.add_pathlet(key, &self.topology[key]);
        self.joints.tunnel_count += usize::from(self.topology[key].tunnel.is_some());
        self.joints.tunnel_count -= usize::from(old.tunnel.is_some());
        self.await_opening(key);
        self.restate(key);
        Ok(())
    }

    /// Has searches go by a pathlet's advertised terms again.
    pub(super) fn restate(&mut self, key: PathletKey) {
        self.follow_topology(|network, topology| network.update(topology, key));
        self.follow_joints(key);
    }

    /// When a pathlet can be used. `None` if the anchors at its ends cannot use it at all.
    pub(super) fn term(&self, key: PathletKey) -> Option<Window> {
        let pathlet = &self.topology[key];
        self.joints.mismatch(pathlet).is_none().then_some(pathlet.window)
    }

    pub(super) fn follow_joints(&mut self, key: PathletKey) {
        let term = self.term(key);
        self.follow_topology(|network, _| network.assume_term(key, term));
    }

    pub(super) fn remove_pathlet(&mut self, key: PathletKey) {
        self.follow_topology(|network, _| network.remove(key));
        let pathlet = self.topology[key].clone();
        self.pathlet_counts.entry(pathlet.asn).and_modify(|count| *count -= 1);
        self.handoffs.remove_pathlet(key, &pathlet);
        self.joints.tunnel_count -= usize::from(pathlet.tunnel.is_some());
        self.topology.remove_pathlet(&pathlet.id);
    }

    fn await_opening(&mut self, key: PathletKey) {
        let Pathlet { id, window, .. } = &self.topology[key];
        self.openings.extend(window.bounds().0.map(|start| (start, id.clone())));
    }

    pub fn pathlet_key(&self, id: &str) -> Result<PathletKey, Rejection> {
        let id: PathletId = id.parse().field("id")?;
        let missing = || Rejection::NotFound(format!("there is no pathlet \"{id}\""));
        self.topology.pathlet_key(&id).ok_or_else(missing)
    }

    pub(super) fn add_access(&mut self, access: &Access) -> Result<(), Invalid> {
        let old = self.current(access);
        self.topology.put_access(access)?;
        match old {
            Some(old) => self.handoffs.remove_access(&old),
            None => *self.access_counts.entry(access.asn).or_default() += 1,
        }
        self.handoffs.add_access(access);
        Ok(())
    }

    pub(super) fn remove_access(&mut self, prefix: IpNet, asn: Asn, ixp: &IxpId) -> Option<Access> {
        let removed = self.topology.remove_access(prefix, asn, ixp)?;
        self.access_counts.entry(asn).and_modify(|count| *count -= 1);
        self.handoffs.remove_access(&removed);
        Some(removed)
    }

    /// The same access pathlet on its present terms, unless it has been withdrawn.
    pub fn current(&self, access: &Access) -> Option<Access> {
        self.topology.access(access.prefix, access.asn, &access.ixp)
    }

    pub(super) fn check_pathlet_count(&self, asn: Asn, more: usize) -> Result<(), Rejection> {
        if self.pathlet_counts.get(&asn).copied().unwrap_or_default() + more > MAX_PATHLETS_PER_ISP
        {
            return Err(Rejection::Exhausted(format!(
                "{asn} would have more than {MAX_PATHLETS_PER_ISP} pathlets"
            )));
        }
        Ok(())
    }
}
