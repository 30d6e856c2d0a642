//! The rules, and the entries that follow from them.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use cxp_proto::v1::{Link, Output, Rule};
use cxp_topology::Label;

use super::compiler::{Compiler, OwnDevices};
use super::devices::{LOOPBACK, SHAPED, SHAPERS, TUNNELS};
use super::entries::{Entries, Owner};
use super::ledger::Ledger;
use super::numbers::Numbers;
use super::pipeline::{Pipeline, Shape, loopback_match};
use super::relays::{RelayKey, Relays, relayed};
use super::site::Site;
use super::{fingerprint, nft, queues, routing};
use crate::switch::{PROBE_LABEL, Rejected};

/// What rules are compiled against.
#[derive(Default, PartialEq)]
struct Basis {
    own: OwnDevices,
    addresses: BTreeSet<IpAddr>,
    /// The index of each port's device, where it has one.
    ports: Vec<Option<u32>>,
}

pub(super) struct Wanted {
    site: Arc<Site>,
    probe_limit: u32,
    basis: Basis,
    pub rules: HashMap<u32, Rule>,
    pub rejected: Rejected,
    /// The impaired pathlets.
    pub watched_inputs: Vec<Link>,
    pub watched_outputs: Vec<Output>,
    pub nft: Ledger<nft::Key, nft::Content>,
    pub routing: Ledger<routing::Key, routing::Content>,
    pub queues: Ledger<queues::Key, queues::Content>,
    shapes: Ledger<Shape, ()>,
    pub devices: Ledger<(String, u32), ()>,
    relays: Relays,
    shapers: Numbers<u32>,
    /// Labels whose shaper is still in the kernel, with their counts.
    retired_shapers: Vec<u32>,
}

impl Wanted {
    pub fn new(site: Arc<Site>, probe_limit: u32) -> Self {
        Self {
            site,
            probe_limit,
            basis: Basis::default(),
            rules: HashMap::new(),
            rejected: Rejected::new(),
            watched_inputs: Vec::new(),
            watched_outputs: Vec::new(),
            nft: Ledger::new(nft::Content::fingerprint),
            routing: Ledger::new(fingerprint),
            queues: Ledger::new(queues::Content::fingerprint),
            shapes: Ledger::new(|()| 0),
            devices: Ledger::new(|()| 0),
            relays: Relays::default(),
            shapers: Numbers::new(queues::MAX_SHAPERS),
            retired_shapers: Vec::new(),
        }
    }

    pub fn own_devices(&self) -> OwnDevices {
        self.basis.own
    }

    pub fn port_devices(&self) -> Vec<u32> {
        self.basis.ports.iter().flatten().copied().collect()
    }

    /// The class of an ingress rule's shaper.
    pub fn class_of(&self, label: u32) -> Option<u32> {
        self.shapers.get(&label).map(|number| queues::shaper_class(number + 1))
    }

    /// Follows the inventory. Says whether every rule must be compiled again.
    pub fn rebase(&mut self) -> bool {
        let inventory = self.site.inventory.read();
        let index = |name| inventory.index_of(name).unwrap_or_default();
        let [tunnels, shapers, shaped, loopback] = [TUNNELS, SHAPERS, SHAPED, LOOPBACK].map(index);
        let basis = Basis {
            own: OwnDevices { tunnels, shapers, shaped, loopback },
            addresses: inventory.addresses.clone(),
            ports: self.site.devices.values().map(|port| inventory.index_of(&port.name)).collect(),
        };
        let has_moved = self.devices.wanted().any(|(name, known)| index(name) != *known);
        let is_outdated = std::mem::replace(&mut self.basis, basis) != self.basis || has_moved;
        if is_outdated {
            self.relays.invalidate();
        }
        is_outdated
    }

    fn compiler(&self) -> Compiler<'_> {
        Compiler { site: &self.site, own: self.basis.own }
    }

    fn replace(&mut self, owner: Owner, entries: Entries) {
        self.nft.set(owner, entries.nft);
        self.routing.set(owner, entries.routing);
        self.queues.set(owner, entries.queues);
        self.shapes.set(owner, entries.shapes);
        self.devices.set(owner, entries.devices);
    }

    /// Brings a label's entries up to date with its rule, or with its having none.
    pub fn refresh(&mut self, label: u32) {
        self.rejected.remove(&label);
        let rule = self.rules.get(&label);
        let mut shaper = None;
        if rule.is_some_and(|rule| rule.classifier.is_some()) {
            shaper = self.shapers.take(label, label.into()).map(|number| number + 1);
        } else {
            self.retired_shapers.extend(self.shapers.get(&label).map(|_| label));
        }
        match self.compile(label, shaper) {
            Ok((entries, relay)) => self.replace_rule(label, entries, relay),
            Err(reason) => self.reject(label, reason),
        }
    }

    /// A label's own entries, and the relay that it uses. That is compiled too, if it is new.
    fn compile(
        &mut self,
        label: u32,
        shaper: Option<u32>,
    ) -> Result<(Entries, Option<RelayKey>), String> {
        let Some(rule) = self.rules.get(&label) else { return Ok(Default::default()) };
        Label::new(label).map_err(|_| format!("{label} is no label for a rule"))?;
        let Some((input, output)) = relayed(rule) else {
            return Ok((self.compiler().compile(rule, shaper)?, None));
        };
        let key = RelayKey::new(input, output);
        if let Some(relay) = self.relays.get(key) {
            return Ok((relay.entries(label, output.label()), Some(key)));
        }
        let (relay, shared) = self.compiler().relay(input, output)?;
        let entries = relay.entries(label, output.label());
        self.relays.insert(key, relay);
        self.replace(Owner::Relay(key), shared);
        Ok((entries, Some(key)))
    }

    fn replace_rule(&mut self, label: u32, entries: Entries, relay: Option<RelayKey>) {
        self.replace(Owner::Rule(label), entries);
        if let Some(unused) = self.relays.assign(label, relay) {
            self.replace(Owner::Relay(unused), Entries::default());
        }
    }

    /// Half a rule is worse than none, so nothing of it is wanted until it is refreshed.
    pub fn reject(&mut self, label: u32, reason: String) {
        self.rejected.insert(label, reason);
        self.replace_rule(label, Entries::default(), None);
    }

    pub fn reject_users(&mut self, relay: RelayKey, reason: &str) {
        for label in self.relays.labels_of(relay) {
            self.reject(label, reason.into());
        }
    }

    pub fn refresh_watched(&mut self) {
        let mut entries = self.compiler().watch(&self.watched_inputs, &self.watched_outputs);
        loopback_match(self.basis.own.loopback).add_to(&mut entries, PROBE_LABEL);
        self.replace(Owner::Watch, entries);
    }

    /// To be called after the rules have changed.
    pub fn refresh_pipeline(&mut self, trunks: Vec<[(String, u32); 2]>) {
        let mut entries = Entries::default();
        let own = self.basis.own;
        entries.queues.push(queues::shaper_root(own.shapers));
        let mut prioritised = Vec::new();
        for (port, index) in self.site.devices.values().zip(&self.basis.ports) {
            if let (Some(speed), Some(index)) = (port.speed, *index) {
                entries.queues.extend(queues::priority(index, speed));
                prioritised.push((port.name.clone(), index));
            }
        }
        let tagged_ports = trunks.iter().map(|[port, _]| port);
        let pipeline = Pipeline {
            shapes: self.shapes.wanted().collect(),
            inputs: self.devices.wanted().chain(tagged_ports).cloned().collect(),
            trunks,
            prioritised,
            shapers: own.shapers,
            loopback: own.loopback,
            tunnel_port: self.site.tunnel_port,
            probe_limit: self.probe_limit,
        };
        pipeline.add_to(&mut entries);
        self.replace(Owner::Pipeline, entries);
    }

    /// To be called once the kernel holds just what is wanted.
    pub fn forget_the_past(&mut self) {
        for label in std::mem::take(&mut self.retired_shapers) {
            if self.rules.get(&label).is_none_or(|rule| rule.classifier.is_none()) {
                self.shapers.release(&label);
            }
        }
        self.shapes.settle(&HashMap::new());
        self.devices.settle(&HashMap::new());
    }
}
