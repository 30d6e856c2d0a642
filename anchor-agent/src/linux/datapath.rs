//! Makes the kernel hold what is wanted. Everything here waits for the kernel, on a thread of its own.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;
use std::sync::Arc;

use cxp_proto::v1::{Counters, Rule};
use nix::errno::Errno;
use nix::libc;

use super::counts::Counts;
use super::entries::Owner;
use super::failover::Failover;
use super::ledger::Ledger;
use super::netlink::{self, Socket};
use super::pipeline::{AVOIDED, RULES, mark};
use super::site::Site;
use super::vlans::Vlans;
use super::wanted::Wanted;
use super::{devices, nft, queues, routing};
use crate::diff::Changes;
use crate::switch::Applied;

/// After a refusal the kernel is read again, since the likely cause is drift. After the second, the
/// rules that it is about are rejected.
const ATTEMPTS: usize = 4;

pub(super) struct Datapath {
    site: Arc<Site>,
    writer: Arc<nft::Writer>,
    failover: Failover,
    routes: Socket,
    tables: Socket,
    vlans: Vlans,
    pub wanted: Wanted,
    counts: Counts,
    /// What the kernel holds is known, but for what others have changed since.
    is_surveyed: bool,
    restored: u64,
}

fn unreadable(error: netlink::Error) -> String {
    format!("cannot read the kernel's tables: {error}")
}

impl Datapath {
    pub fn new(
        site: Arc<Site>,
        writer: Arc<nft::Writer>,
        failover: Failover,
        probe_limit: u32,
    ) -> netlink::Result<Self> {
        Ok(Self {
            wanted: Wanted::new(site.clone(), probe_limit),
            site,
            writer,
            failover,
            routes: Socket::open(libc::NETLINK_ROUTE)?,
            tables: Socket::open(libc::NETLINK_NETFILTER)?,
            vlans: Vlans::default(),
            counts: Counts::default(),
            is_surveyed: false,
            restored: 0,
        })
    }

    /// Checks the operator's devices, and makes the anchor's own. If that fails, those that are new are
    /// deleted again.
    pub fn start(&mut self) -> Result<(), String> {
        self.site.take_stock(&mut self.routes).map_err(unreadable)?;
        let before = self.site.inventory.read().clone();
        for (port, device) in &self.site.devices {
            if before.index_of(&device.name).is_none() {
                return Err(format!("--device {port}: there is no device {:?}", device.name));
            }
        }
        if !before.devices.get(devices::LOOPBACK).is_some_and(|device| device.is_up) {
            return Err("the device lo is down, and the anchor tests itself through it".into());
        }
        let outcome = self.prepare_devices().and_then(|()| self.try_queues());
        for name in [devices::TUNNELS, devices::SHAPERS] {
            if outcome.is_err() && before.index_of(name).is_none() {
                _ = devices::delete(&mut self.routes, name);
            }
        }
        outcome
    }

    /// Makes the anchor's own devices, and follows the machine's.
    fn prepare_devices(&mut self) -> Result<(), String> {
        let site = &self.site;
        site.take_stock(&mut self.routes).map_err(unreadable)?;
        let inventory = site.inventory.read().clone();
        let ports = site.devices.values().map(|port| port.name.as_str());
        if devices::prepare(&mut self.routes, &inventory, site.tunnel_port, ports)? {
            site.take_stock(&mut self.routes).map_err(unreadable)?;
        }
        Ok(())
    }

    /// Fails, naming it, if the kernel lacks a kind of queue. It leaves the shapers as they were.
    fn try_queues(&mut self) -> Result<(), String> {
        let device = self.site.inventory.read().index_of(devices::SHAPED).unwrap_or_default();
        let root = queues::shaper_root(device);
        let [class, leaf] = queues::shaper(device, 1, &Default::default());
        let trials = [(root, "NET_SCH_HTB"), (class, "NET_SCH_HTB"), (leaf, "NET_SCH_TBF")];
        _ = root.0.write(&mut self.routes, None);
        let outcome = trials.into_iter().try_for_each(|((key, content), feature)| {
            let failed = |error| format!("this kernel lacks a kind of queue ({feature}): {error}");
            key.write(&mut self.routes, Some(&content)).map_err(failed)
        });
        _ = root.0.write(&mut self.routes, None);
        outcome
    }

    pub fn sync(&mut self, mut rules: Vec<Rule>) -> Result<Applied, String> {
        let mut removed: BTreeSet<_> = self.wanted.rules.keys().copied().collect();
        rules.retain(|rule| {
            removed.remove(&rule.label);
            self.wanted.rules.get(&rule.label) != Some(rule)
                || self.wanted.rejected.contains_key(&rule.label)
        });
        self.change(Changes { removed: removed.into_iter().collect(), put: rules }, true)
    }

    pub fn apply(&mut self, changes: Changes) -> Result<Applied, String> {
        self.change(changes, !self.is_surveyed)
    }

    fn change(&mut self, changes: Changes, mut compares: bool) -> Result<Applied, String> {
        let mut stale = BTreeSet::new();
        for label in changes.removed {
            self.wanted.rules.remove(&label);
            self.counts.forget(label);
            stale.insert(label);
        }
        for rule in changes.put {
            self.counts.assign(rule.label, &rule.reservation_id);
            stale.insert(rule.label);
            self.wanted.rules.insert(rule.label, rule);
        }
        let mut problem = String::new();
        for attempt in 0..ATTEMPTS {
            // If this fails, nothing is known until the next survey.
            let was_surveyed = std::mem::take(&mut self.is_surveyed);
            self.prepare(&mut stale, compares || !was_surveyed, was_surveyed)?;
            let refusals = self.write()?;
            self.is_surveyed = refusals.is_empty();
            if self.is_surveyed {
                return Ok(self.conclude());
            }
            for (owner, reason) in refusals.into_iter().filter(|_| attempt > 0) {
                match owner {
                    Owner::Rule(label) => self.wanted.reject(label, reason),
                    Owner::Relay(key) => self.wanted.reject_users(key, &reason),
                    Owner::Watch | Owner::Pipeline => problem = reason,
                }
            }
            compares = true;
        }
        // Something may have put into our table what cannot be changed into ours.
        _ = self.writer.write(&[nft::Change {
            key: &nft::Key::Table,
            is_held: true,
            content: None,
        }]);
        Err(format!("the kernel has refused the anchor's own entries: {problem}"))
    }

    /// Compiles what is stale. A comparison first reads the devices, and last the entries.
    fn prepare(
        &mut self,
        stale: &mut BTreeSet<u32>,
        compares: bool,
        was_surveyed: bool,
    ) -> Result<(), String> {
        if !compares {
            self.compile(std::mem::take(stale));
            return Ok(());
        }
        let prepared = self.prepare_devices();
        // A VLAN that no rule needs any more gets another chance. Any other is tried again below.
        self.site.vlan_problems.write().clear();
        self.vlans.prune(&self.site, &mut self.routes, |_, _| true);
        self.vlans.follow_mtus(&self.site, &mut self.routes);
        let has_moved = self.wanted.rebase();
        if has_moved {
            stale.extend(self.wanted.rules.keys());
        }
        self.compile(std::mem::take(stale));
        prepared?;
        self.survey(has_moved, was_surveyed).map_err(unreadable)
    }

    fn compile(&mut self, stale: BTreeSet<u32>) {
        let rules = stale.iter().filter_map(|label| self.wanted.rules.get(label));
        let Wanted { watched_inputs: inputs, watched_outputs: outputs, .. } = &self.wanted;
        let outputs = rules.clone().flat_map(|rule| &rule.outputs).chain(outputs);
        let inputs = rules.map(|rule| rule.input.as_ref()).chain(inputs.iter().map(Some));
        for link in inputs.chain(outputs.map(|output| output.link.as_ref())) {
            if let Ok(place) = self.site.ports.place(link) {
                self.vlans.provide(&self.site, &mut self.routes, place.handoff);
            }
        }
        // A flow may pass from a rule that goes to one that comes.
        let (kept, gone): (Vec<_>, Vec<_>) =
            stale.iter().partition(|it| self.wanted.rules.contains_key(it));
        gone.into_iter().chain(kept).for_each(|label| self.wanted.refresh(label));
        self.wanted.refresh_watched();
    }

    /// nftables is read only if it may have changed, which the kernel's count of transactions shows.
    fn survey(&mut self, has_moved: bool, was_surveyed: bool) -> netlink::Result<()> {
        let wanted = &mut self.wanted;
        let mut changed = wanted.routing.found(routing::list(&mut self.routes)?);
        let shapers = wanted.own_devices().shapers;
        let ports = wanted.port_devices();
        changed += wanted.queues.found(queues::list(&mut self.routes, shapers, &ports)?);
        if has_moved || !was_surveyed || self.writer.has_foreign_changes() {
            self.writer.forget_foreign_changes();
            changed += wanted.nft.found(nft::list(&mut self.tables, AVOIDED)?);
            self.failover.write_again_after_next_change();
        }
        // After a refusal, some of what differs is our own doing.
        self.restored += if was_surveyed { changed } else { changed.min(1) };
        Ok(())
    }

    /// Returns the owners of the entries that the kernel has refused.
    fn write(&mut self) -> Result<Vec<(Owner, String)>, String> {
        let wanted = &mut self.wanted;
        let is_tagged = |port: u32| {
            let mut vlans =
                wanted.devices.wanted().filter_map(|(name, _)| devices::vlan_named(name));
            vlans.any(|(parent, _)| parent == port)
        };
        let mut trunks = self.vlans.trunks(&self.site);
        trunks.retain(|[(_, port), _]| is_tagged(*port));
        wanted.refresh_pipeline(trunks);

        let routes = &mut self.routes;
        // A route fails while its device is down. The monitor reports that, and a later survey adds it.
        let failed_routes =
            write_each(&wanted.routing, true, |key, it| key.write(routes, it.copied()));
        let failed_queues = write_each(&wanted.queues, true, |key, it| key.write(routes, it));

        let failed = self.writer.write(&wanted.nft.differences());
        let failed =
            failed.map_err(|error| format!("nftables has refused a transaction: {error}"))?;
        let mut refusals = wanted.queues.owners_of(&failed_queues);
        if let Some((_, first)) = failed.first() {
            let reason = |error| format!("nftables has refused it: {error}");
            let failed = failed.iter().map(|(key, error)| (key.clone(), reason(error))).collect();
            refusals.extend(wanted.nft.owners_of(&failed));
            // What was to be deleted has no owner.
            refusals.push((Owner::Pipeline, reason(first)));
        }
        if !refusals.is_empty() {
            return Ok(refusals);
        }
        wanted.nft.settle(&HashMap::new());
        let stuck_queues = write_each(&wanted.queues, false, |key, _| key.write(routes, None));
        wanted.queues.settle(&stuck_queues);
        let mut stuck_routes = write_each(&wanted.routing, false, |key, _| key.write(routes, None));
        stuck_routes.extend(failed_routes);
        wanted.routing.settle(&stuck_routes);
        Ok(Vec::new())
    }

    fn conclude(&mut self) -> Applied {
        self.failover.follow_change();
        let wanted = &mut self.wanted;
        self.vlans.prune(&self.site, &mut self.routes, |name, index| {
            wanted.devices.wants(&(name.into(), index))
        });
        wanted.forget_the_past();
        Applied { rejected: wanted.rejected.clone(), restored: std::mem::take(&mut self.restored) }
    }

    /// An ingress counts what has passed its shaper.
    pub fn counters(&mut self) -> Result<HashMap<u32, Counters>, String> {
        let shapers = self.wanted.own_devices().shapers;
        let shaped = queues::counters(&mut self.routes, shapers).map_err(unreadable)?;
        let passed = nft::counters(&mut self.tables, RULES).map_err(unreadable)?;
        let mut counters = HashMap::new();
        for &label in self.wanted.rules.keys() {
            let Some(passed) = passed.get(&mark(label, 0)) else { continue };
            let reading =
                self.wanted.class_of(label).map_or(Some(passed), |class| shaped.get(&class));
            counters.extend(reading.map(|reading| (label, self.counts.follow(label, *reading))));
        }
        Ok(counters)
    }
}

/// Writes the entries that are wanted, or else deletes the others, last first. Returns those that fail.
fn write_each<K: Clone + Ord + Hash, C: PartialEq>(
    ledger: &Ledger<K, C>,
    adds: bool,
    mut write: impl FnMut(&K, Option<&C>) -> netlink::Result<()>,
) -> HashMap<K, String> {
    let mut differences = ledger.differences();
    differences.retain(|difference| difference.content.is_some() == adds);
    if !adds {
        differences.reverse();
    }
    let mut failed = HashMap::new();
    for difference in differences {
        match write(difference.key, difference.content) {
            Err(error)
                if adds || ![Errno::ENOENT, Errno::ESRCH, Errno::ENODEV].contains(&error.errno) =>
            {
                failed
                    .insert(difference.key.clone(), format!("the kernel has refused it: {error}"));
            }
            _ => {}
        }
    }
    failed
}
