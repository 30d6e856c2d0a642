//! Which encapsulations each anchor speaks. A pathlet is on offer only while the anchors at both its
//! ends speak its own, so no path has a joint that packets cannot cross.

use std::collections::BTreeMap;

use cxp_proto::v1::Hello;
use cxp_topology::{IxpId, Pathlet, PathletKey};

use super::{State, Version};

/// What carries the labels of a pathlet that is no tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mpls {
    OnEthernet,
    InUdp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Encapsulations {
    mpls: Option<Mpls>,
    tunnels: bool,
}

impl From<&Hello> for Encapsulations {
    fn from(hello: &Hello) -> Self {
        let abilities = hello.abilities.unwrap_or_default();
        let mpls = if hello.data_address.is_empty() { Mpls::OnEthernet } else { Mpls::InUdp };
        Self { mpls: (!abilities.lacks_mpls).then_some(mpls), tunnels: abilities.tunnels }
    }
}

/// It follows from the anchors and the pathlets, and is not stored. An exchange that has had no anchor
/// is taken to speak everything.
#[derive(Clone, Default)]
pub(super) struct Joints {
    anchors: BTreeMap<IxpId, Encapsulations>,
    pub tunnel_count: usize,
}

impl Joints {
    /// Why the anchors at its ends cannot use a pathlet, if they cannot.
    pub fn mismatch(&self, pathlet: &Pathlet) -> Option<String> {
        let Pathlet { id, from, to, .. } = pathlet;
        let [start, end] = [from, to].map(|ixp| self.anchors.get(ixp));
        let lacking = |speaks: fn(&Encapsulations) -> bool| {
            let mut ends = [(from, start), (to, end)].into_iter();
            ends.find(|(_, anchor)| anchor.is_some_and(|it| !speaks(it))).map(|(ixp, _)| ixp)
        };
        if pathlet.tunnel.is_some() {
            let ixp = lacking(|anchor| anchor.tunnels)?;
            return Some(format!("pathlet {id} is a tunnel, and the anchor of {ixp} takes none"));
        }
        if let Some(ixp) = lacking(|anchor| anchor.mpls.is_some()) {
            return Some(format!(
                "pathlet {id} is no tunnel, and the anchor of {ixp} takes only tunnels"
            ));
        }
        (start?.mpls != end?.mpls)
            .then(|| format!("pathlet {id} joins a software switch and an OpenFlow switch"))
    }

    pub fn forget(&mut self, ixp: &IxpId) {
        self.anchors.remove(ixp);
    }

    /// If so, no pathlet has a mismatch.
    fn are_alike(&self) -> bool {
        let first = self.anchors.values().next().and_then(|anchor| anchor.mpls);
        self.anchors.values().all(|anchor| {
            first.is_some() && anchor.mpls == first && (anchor.tunnels || self.tunnel_count == 0)
        })
    }
}

impl State {
    pub fn mismatch(&self, pathlet: &Pathlet) -> Option<String> {
        self.offers.joints.mismatch(pathlet)
    }

    /// Takes the pathlets at an exchange off offer or puts them back, as its anchor requires.
    /// Returns those that may have changed.
    pub(super) fn learn_encapsulations(&mut self, ixp: &IxpId) -> Vec<PathletKey> {
        let Some(hello) = self.anchors.get(ixp).filter(|_| self.version >= Version::V2) else {
            return Vec::new();
        };
        let joints = &mut self.offers.joints;
        let were_alike = joints.are_alike();
        let before = joints.anchors.insert(ixp.clone(), hello.into());
        if before == Some(hello.into()) || (were_alike && joints.are_alike()) {
            return Vec::new();
        }
        let pathlets = self.offers.topology.pathlets();
        let here = pathlets.filter(|(_, pathlet)| pathlet.from == *ixp || pathlet.to == *ixp);
        let mut keys: Vec<_> = here.map(|(key, _)| key).collect();
        // Replicas agree on ids, and not on keys.
        keys.sort_unstable_by_key(|key| &self.offers.topology[*key].id);
        keys.iter().for_each(|&key| self.offers.follow_joints(key));
        keys
    }

    /// The same, and takes the legs off the pathlets that can no longer be used.
    pub(super) fn follow_anchor(&mut self, ixp: &IxpId) {
        for key in self.learn_encapsulations(ixp) {
            self.revision += 1;
            let pathlet = &self.offers.topology[key];
            if self.mismatch(pathlet).is_some() {
                self.displace_by_mismatch(
                    key,
                    &format!("an anchor of pathlet {} changed", pathlet.id),
                );
            }
        }
    }

    /// No one can probe such a pathlet, so any fault of it ends too.
    pub(super) fn displace_by_mismatch(&mut self, key: PathletKey, cause: &str) {
        self.clear_fault(key);
        let id = self.offers.topology[key].id.clone();
        let users: Vec<_> = self.reservations.index.users.under(key).collect();
        self.reassess(&users, cause);
        for serial in users {
            self.edit(serial, |reservation, _| reservation.drop_suspended(|hop, _| hop.id == id));
        }
    }
}
