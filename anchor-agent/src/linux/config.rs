//! What the operator says of a Linux anchor, and the checks of that.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::path::PathBuf;

use cxp_topology::{Asn, BadValue, Bandwidth, Handoff, Rounding};

use crate::ports::{Place, Ports};

pub(crate) struct Config {
    /// The network namespace of the devices, if it is not the agent's own.
    pub namespace: Option<PathBuf>,
    pub ports: Ports,
    pub devices: BTreeMap<u32, PortDevice>,
    pub tunnel_port: u16,
    pub deliveries: HashMap<Option<Asn>, SocketAddr>,
    pub probe_rate: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct PortDevice {
    pub(super) name: String,
    /// With it, reserved traffic goes first.
    pub(super) speed: Option<Bandwidth>,
}

/// Reads `PORT=DEVICE[@SPEED]`.
pub(crate) fn parse_device(text: &str) -> Result<(u32, PortDevice), BadValue> {
    let problem = || BadValue::new("expected something like 7=eth1 or 7=eth1@10G");
    let (port, device) = text.split_once('=').ok_or_else(problem)?;
    let port = Handoff::new(port.parse().map_err(|_| problem())?, None)?.port.get();
    let (name, speed) = match device.split_once('@') {
        Some((name, speed)) => (name, Some(Bandwidth::parse(speed, Rounding::Down)?)),
        None => (device, None),
    };
    if name.is_empty() || name.len() > 15 || speed == Some(Bandwidth::ZERO) {
        return Err(problem());
    }
    if super::devices::is_own(name) {
        return Err(BadValue::new(format!("{name} is no port: the anchor uses it itself")));
    }
    Ok((port, PortDevice { name: name.into(), speed }))
}

/// Each port has one device, and each device one port.
pub(crate) fn port_devices(
    given: &[(u32, PortDevice)],
) -> Result<BTreeMap<u32, PortDevice>, BadValue> {
    let mut devices = BTreeMap::<u32, PortDevice>::new();
    for (port, device) in given {
        if devices.values().any(|other| other.name == device.name) {
            return Err(BadValue::new(format!("--device: {} is given twice", device.name)));
        }
        if devices.insert(*port, device.clone()).is_some() {
            return Err(BadValue::new(format!("--device: port {port} is given twice")));
        }
    }
    Ok(devices)
}

impl Config {
    pub fn check(&self) -> Result<(), BadValue> {
        let members =
            self.ports.members.iter().map(|(asn, place)| (format!("--member {asn}"), *place));
        let circuits = self.ports.circuits.map(|handoff| Place { handoff, mac: None });
        let mut places: Vec<_> =
            members.chain(circuits.map(|it| ("--circuit-port".into(), it))).collect();
        places.sort_by(|a, b| a.0.cmp(&b.0));
        for (index, (name, Place { handoff, mac })) in places.iter().enumerate() {
            if !self.devices.contains_key(&handoff.port.get()) {
                return Err(BadValue::new(format!(
                    "{name}: port {} has no --device",
                    handoff.port
                )));
            }
            let is_confusable = |other: &Place| {
                other.handoff == *handoff
                    && (mac.is_none() || other.mac.is_none() || other.mac == *mac)
            };
            if let Some((other, _)) = places[..index].iter().find(|(_, other)| is_confusable(other))
            {
                return Err(BadValue::new(format!(
                    "{other} and {name} share {handoff}, so each needs a MAC address of its own"
                )));
            }
        }
        if self.ports.circuits.is_some() && !self.deliveries.contains_key(&None) {
            return Err(BadValue::new("with --linux, --circuit-port needs --deliver IP:PORT"));
        }
        Ok(())
    }
}

#[test]
fn members_on_one_port_must_be_told_apart() {
    let problem = |members: &[&str], devices: &[&str]| {
        let members = members.iter().map(|it| crate::ports::parse_member(it).unwrap()).collect();
        let devices: Vec<_> = devices.iter().map(|it| parse_device(it).unwrap()).collect();
        let config = port_devices(&devices).map(|devices| Config {
            namespace: None,
            ports: Ports { members, circuits: None },
            devices,
            tunnel_port: 1,
            deliveries: HashMap::new(),
            probe_rate: 1,
        });
        config.and_then(|config| config.check()).err().map(|bad| bad.to_string())
    };
    let [first, second] = ["1=1@02:00:00:00:00:01", "2=1@02:00:00:00:00:02"];
    assert_eq!(problem(&[first, second, "3=1/5"], &["1=a@10G"]), None);
    assert!(problem(&[first, "2=1"], &["1=a"]).unwrap().contains("needs a MAC address of its own"));
    assert_eq!(problem(&[first], &["2=a"]).unwrap(), "--member AS1: port 1 has no --device");
    assert!(["1=lo", "1=cxp-vxlan", "1=cxp3.100"].iter().all(|it| parse_device(it).is_err()));
    assert_eq!(problem(&[], &["1=a", "2=a"]).unwrap(), "--device: a is given twice");
    assert_eq!(problem(&[], &["1=a", "1=b"]).unwrap(), "--device: port 1 is given twice");
}
