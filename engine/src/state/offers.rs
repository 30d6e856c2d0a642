//! What ISPs offer, and the ledger of what is booked on it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use cxp_proto::convert::Field;
use cxp_stitching::Network;
use cxp_topology::{
    Asn, Exchange, Invalid, Pathlet, PathletId, PathletKey, Timestamp, Topology, Window,
};
use ipnet::IpNet;

use super::Rejection;
use super::access::AccessOffers;
use super::joints::Joints;
use super::ports::Handoffs;

const MAX_PATHLETS_PER_ISP: usize = 250_000;

/// Only the topology and `access` are stored. The rest follows from them and from the reservations.
#[derive(Clone, Default)]
pub struct Offers {
    pub(super) topology: Topology,
    pub(super) network: Network,
    /// The same pathlets with nothing booked.
    pub(super) vacant: Arc<Network>,
    pub(super) pathlet_counts: HashMap<Asn, usize>,
    pub(super) access_counts: HashMap<Asn, usize>,
    pub(super) access: AccessOffers,
    /// How many tunnels each ISP has to each address.
    tunnel_ends: BTreeMap<(Asn, IpAddr), usize>,
    pub(super) handoffs: Handoffs,
    pub(super) joints: Joints,
    /// The offers whose start is still to come.
    pub(super) openings: BTreeSet<(Timestamp, PathletId)>,
}

pub(super) fn tunnel_end(pathlet: &Pathlet) -> Option<(Asn, IpAddr)> {
    Some((pathlet.asn, pathlet.tunnel.as_ref()?.destination().ip()))
}

impl Offers {
    /// A copy whose `network` is empty.
    pub(super) fn without_ledger(&self) -> Self {
        Self {
            topology: self.topology.clone(),
            network: Network::default(),
            vacant: self.vacant.clone(),
            pathlet_counts: self.pathlet_counts.clone(),
            access_counts: self.access_counts.clone(),
            access: self.access.clone(),
            tunnel_ends: self.tunnel_ends.clone(),
            handoffs: self.handoffs.clone(),
            joints: self.joints.clone(),
            openings: self.openings.clone(),
        }
    }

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
        self.add_tunnel(key);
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
        self.add_tunnel(key);
        self.remove_tunnel(&old);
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
        self.remove_tunnel(&pathlet);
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

    fn add_tunnel(&mut self, key: PathletKey) {
        let Some(end) = tunnel_end(&self.topology[key]) else { return };
        self.joints.tunnel_count += 1;
        *self.tunnel_ends.entry(end).or_default() += 1;
    }

    fn remove_tunnel(&mut self, pathlet: &Pathlet) {
        let Some(end) = tunnel_end(pathlet) else { return };
        self.joints.tunnel_count -= 1;
        if let Some(count @ 2..) = self.tunnel_ends.remove(&end) {
            self.tunnel_ends.insert(end, count - 1);
        }
    }

    pub(super) fn has_tunnel_into(&self, asn: Asn, prefix: IpNet) -> bool {
        self.tunnel_ends.range((asn, prefix.network())..=(asn, prefix.broadcast())).next().is_some()
    }

    pub(super) fn check_pathlet_count(&self, asn: Asn, more: usize) -> Result<(), Rejection> {
        let present = self.pathlet_counts.get(&asn).copied().unwrap_or_default();
        Self::check_pathlet_total(asn, present + more)
    }

    pub(crate) fn check_pathlet_total(asn: Asn, total: usize) -> Result<(), Rejection> {
        if total > MAX_PATHLETS_PER_ISP {
            return Err(Rejection::Exhausted(format!(
                "{asn} would have more than {MAX_PATHLETS_PER_ISP} pathlets"
            )));
        }
        Ok(())
    }
}
