//! A device for each VLAN in use: the operator's, or one that the anchor makes.

use std::collections::HashMap;

use cxp_topology::Handoff;
use nix::errno::Errno;

use super::devices::{self, vlan_name, vlan_named};
use super::netlink::{Result, Socket};
use super::site::Site;
use super::tagger::{self, Tagger, trunk_name};

#[derive(Default)]
pub(super) struct Vlans {
    /// Started when the kernel turns out to have no VLAN devices.
    tagger: Option<Tagger>,
}

impl Vlans {
    /// Gives a hand-off a device, unless it has one. The site then knows of it, or of the problem.
    pub fn provide(&mut self, site: &Site, socket: &mut Socket, handoff: Handoff) {
        let (Some(id), Ok((_, port))) = (handoff.vlan, site.port_device(handoff)) else { return };
        if site.inventory.read().vlan(port.index, id.get()).is_some() {
            return;
        }
        let _alone = site.stocktaking.lock();
        if let Err(error) = self.create(site, socket, port.index, id.get()) {
            let problem = format!("cannot make a device for {handoff}: {error}");
            site.vlan_problems.write().insert(handoff, problem);
        }
    }

    fn create(&mut self, site: &Site, socket: &mut Socket, port: u32, id: u16) -> Result<()> {
        let mut made = vec![vlan_name(port, id)];
        let mut mtu = None;
        match devices::create_vlan(socket, port, id) {
            Err(error) if error.errno == Errno::EOPNOTSUPP => {
                self.tagger()?.add(port, id)?;
                made.push(trunk_name(port));
                mtu = Some(tagger::MTU);
            }
            outcome => outcome?,
        }
        for name in made {
            devices::raise(socket, &name, mtu)?;
            let device = devices::read_device(socket, &name)?;
            site.inventory.write().devices.insert(name, device);
        }
        Ok(())
    }

    fn tagger(&mut self) -> Result<&mut Tagger> {
        let tagger = match self.tagger.take() {
            Some(tagger) => tagger,
            None => {
                tracing::warn!(
                    "this kernel has no VLAN devices (VLAN_8021Q), so tagged frames pass through the agent"
                );
                Tagger::start()?
            }
        };
        Ok(self.tagger.insert(tagger))
    }

    /// Each port whose tags the agent handles, and its trunk. Both are a name with an index.
    pub fn trunks(&self, site: &Site) -> Vec<[(String, u32); 2]> {
        let inventory = site.inventory.read();
        let with_trunk = |port| {
            let (name, _) = inventory.devices.iter().find(|(_, device)| device.index == port)?;
            let trunk = trunk_name(port);
            let index = inventory.index_of(&trunk)?;
            Some([(name.clone(), port), (trunk, index)])
        };
        self.tagger.iter().flat_map(Tagger::ports).filter_map(with_trunk).collect()
    }

    /// The kernel lowers a VLAN device's MTU with its port's, and never raises it again.
    pub fn follow_mtus(&self, site: &Site, socket: &mut Socket) {
        let inventory = site.inventory.read();
        let mtus: HashMap<_, _> = inventory.devices.values().map(|it| (it.index, it.mtu)).collect();
        for (name, device) in &inventory.devices {
            let port_mtu = vlan_named(name).and_then(|(port, _)| mtus.get(&port).copied());
            if port_mtu > Some(device.mtu) {
                _ = devices::raise(socket, name, port_mtu);
            }
        }
    }

    /// Deletes the devices of ours that are not wanted, and those that something else has broken.
    pub fn prune(
        &mut self,
        site: &Site,
        socket: &mut Socket,
        is_wanted: impl Fn(&str, u32) -> bool,
    ) {
        let _alone = site.stocktaking.lock();
        let inventory = site.inventory.read();
        let is_up = |name: &str| inventory.devices.get(name).is_some_and(|device| device.is_up);
        let unwanted =
            inventory.devices.iter().filter(|(name, it)| !it.is_up || !is_wanted(name, it.index));
        let mut unwanted: Vec<_> = unwanted.filter_map(|(name, _)| vlan_named(name)).collect();
        if let Some(tagger) = &self.tagger {
            for port in tagger.ports() {
                let is_broken =
                    |id: &u16| !is_up(&trunk_name(port)) || !is_up(&vlan_name(port, *id));
                unwanted
                    .extend(tagger.vlans(port).into_iter().filter(is_broken).map(|id| (port, id)));
            }
        }
        drop(inventory);
        for &(port, id) in &unwanted {
            self.tagger.iter_mut().for_each(|tagger| tagger.remove(port, id));
            _ = devices::delete(socket, &vlan_name(port, id));
            let mut inventory = site.inventory.write();
            inventory.devices.remove(&vlan_name(port, id));
            if self.tagger.as_ref().is_none_or(|tagger| tagger.vlans(port).is_empty()) {
                inventory.devices.remove(&trunk_name(port));
            }
        }
    }
}
