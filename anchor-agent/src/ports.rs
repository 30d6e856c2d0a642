//! Where ISPs and circuits meet the switch.

use std::collections::HashMap;

use cxp_proto::v1::Link;
use cxp_topology::{Asn, BadValue, Handoff};

use crate::switch::port_of;

pub(crate) type Mac = [u8; 6];

pub(crate) const BROADCAST: Mac = [0xff; 6];
/// Frames that an anchor makes come from a locally administered address, and go to all where no MAC address is known.
pub(crate) const SOURCE_MAC: Mac = [0x02, b'c', b'x', b'p', 0, 0];

/// A hand-off, and the MAC address behind it if that is known.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub(crate) handoff: Handoff,
    pub(crate) mac: Option<Mac>,
}

/// Reads `ASN=PORT[/VLAN][@MAC]`.
pub(crate) fn parse_member(text: &str) -> Result<(Asn, Place), BadValue> {
    let problem =
        || BadValue::new("expected something like 64512=7 or 64512=7/100@02:00:00:00:00:01");
    let (asn, place) = text.split_once('=').ok_or_else(problem)?;
    let (handoff, mac) =
        place.split_once('@').map_or((place, None), |(handoff, mac)| (handoff, Some(mac)));
    let octets = |mac: &str| {
        mac.split(':')
            .map(|octet| u8::from_str_radix(octet, 16).ok())
            .collect::<Option<Vec<_>>>()?
            .try_into()
            .ok()
    };
    let mac = mac.map(|mac| octets(mac).ok_or_else(problem)).transpose()?;
    Ok((asn.parse()?, Place { handoff: handoff.parse()?, mac }))
}

/// What the operator has said of the switch's ports.
pub(crate) struct Ports {
    pub members: HashMap<Asn, Place>,
    pub circuits: Option<Handoff>,
}

impl Ports {
    /// Where a link meets the switch. `None` stands for the port of circuits.
    pub(crate) fn place(&self, link: Option<&Link>) -> Result<Place, String> {
        let Some(link) = link else {
            let handoff = self.circuits.ok_or("its anchor has no --circuit-port")?;
            return Ok(Place { handoff, mac: None });
        };
        if let Some(handoff) = port_of(Some(link)) {
            return self.circuit_end(handoff.try_into().map_err(|bad| format!("{bad}"))?);
        }
        let member = Asn::new(link.asn).ok().and_then(|asn| self.members.get(&asn));
        let handoff = link
            .handoff
            .and_then(|wire| wire.try_into().ok())
            .or(member.map(|member| member.handoff));
        let handoff =
            handoff.ok_or_else(|| format!("its anchor has no --member port for AS{}", link.asn))?;
        let is_taken = || {
            self.circuits == Some(handoff) || self.members.values().any(|it| it.handoff == handoff)
        };
        if member.is_none_or(|member| member.handoff != handoff) && is_taken() {
            return Err(format!("the hand-off {handoff} does not belong to AS{}", link.asn));
        }
        Ok(Place { handoff, mac: member.and_then(|member| member.mac) })
    }

    /// With no VLAN it takes every frame of its port.
    fn circuit_end(&self, handoff: Handoff) -> Result<Place, String> {
        let mut others = self.members.values().map(|member| member.handoff).chain(self.circuits);
        if others
            .any(|other| other == handoff || (other.port == handoff.port && handoff.vlan.is_none()))
        {
            return Err(format!("its anchor has {handoff} as a --member or --circuit-port"));
        }
        Ok(Place { handoff, mac: None })
    }
}

#[test]
fn an_isp_cannot_name_the_port_of_another() {
    let members = ["64512=1", "64513=2"].map(|it| parse_member(it).unwrap());
    let ports = Ports { members: members.into_iter().collect(), circuits: "3".parse().ok() };
    let is_allowed = |port: &str| {
        let handoff = Some(port.parse::<Handoff>().unwrap().into());
        ports.place(Some(&Link { asn: 64512, handoff, ..Link::default() })).is_ok()
    };
    assert_eq!(["1", "2", "3", "4"].map(is_allowed), [true, false, false, true]);
}

#[test]
fn a_circuit_cannot_take_the_frames_of_a_member() {
    let members = [parse_member("64512=1/100").unwrap()].into();
    let ports = Ports { members, circuits: "3".parse().ok() };
    let is_allowed = |port: &str| {
        let handoff = Some(port.parse::<Handoff>().unwrap().into());
        ports.place(Some(&Link { handoff, ..Link::default() })).is_ok()
    };
    assert_eq!(
        ["1", "1/100", "1/101", "3", "4"].map(is_allowed),
        [false, false, true, false, true]
    );
}
