//! One port, with the keys that its owner has made.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroU32};

use cxp_proto::convert::{Field, sender};
use cxp_proto::{Identity, v1};
use cxp_topology::{BadValue, Bandwidth, Handoff, Invalid, IxpId, PortId, VlanRange};

use crate::state::{Actor, tenant};

/// A software switch uses the number as a VXLAN network identifier.
const MAX_NUMBER: u32 = 0xff_ffff;

#[derive(Clone, Debug, PartialEq)]
pub struct Port {
    pub id: PortId,
    pub ixp: IxpId,
    pub owner: Identity,
    pub number: NonZeroU32,
    pub speed: Bandwidth,
    pub vlans: VlanRange,
    /// Where a software switch sends its frames, and the only host that it takes them from.
    pub remote: Option<SocketAddr>,
    /// By their text.
    pub keys: BTreeMap<String, v1::PortKey>,
}

impl Port {
    /// An operator may use any port.
    pub fn is_open_to(&self, actor: Actor<'_>) -> bool {
        tenant(actor).is_none_or(|identity| *identity == self.owner)
    }

    pub fn handoff(&self, vlan: Option<NonZeroU16>) -> Handoff {
        Handoff { port: self.number, vlan }
    }

    pub(super) fn check_range(&self, vlan: Option<NonZeroU16>) -> Result<(), BadValue> {
        match vlan {
            Some(vlan) if !self.vlans.contains(vlan) => Err(BadValue::new(format!(
                "VLAN {vlan} is outside the range of port {}, {}",
                self.id, self.vlans
            ))),
            _ => Ok(()),
        }
    }
}

fn remote(text: &str) -> Result<Option<SocketAddr>, BadValue> {
    // The same addresses make sense as for a sender.
    let Some(host) = sender(text)? else { return Ok(None) };
    let socket = host.to_string().parse();
    socket.map(Some).map_err(|_| BadValue::new("it needs a UDP port too, like 192.0.2.1:4789"))
}

impl TryFrom<&v1::Port> for Port {
    type Error = Invalid;

    fn try_from(wire: &v1::Port) -> Result<Self, Invalid> {
        let owner = wire.owner.parse().field("owner")?;
        if !matches!(owner, Identity::Client(_) | Identity::Isp(_)) {
            return Err(Invalid::new("owner", "a port belongs to a client or an ISP"));
        }
        let Some(number) = NonZeroU32::new(wire.number).filter(|it| it.get() <= MAX_NUMBER) else {
            return Err(Invalid::new("number", format!("it must be from 1 to {MAX_NUMBER}")));
        };
        Ok(Self {
            id: wire.id.parse().field("id")?,
            ixp: wire.ixp.parse().field("ixp")?,
            owner,
            number,
            speed: Bandwidth::checked(wire.speed_kbps).field("speed_kbps")?,
            vlans: VlanRange::new(wire.first_vlan, wire.last_vlan).field("vlans")?,
            remote: remote(&wire.remote).field("remote")?,
            keys: BTreeMap::new(),
        })
    }
}

impl From<&Port> for v1::Port {
    fn from(port: &Port) -> Self {
        let (first_vlan, last_vlan) = port.vlans.bounds();
        Self {
            id: port.id.to_string(),
            ixp: port.ixp.to_string(),
            owner: port.owner.to_string(),
            number: port.number.get(),
            speed_kbps: port.speed.kbps(),
            first_vlan,
            last_vlan,
            remote: port.remote.map(|address| address.to_string()).unwrap_or_default(),
        }
    }
}
