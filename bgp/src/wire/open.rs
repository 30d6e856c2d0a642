//! OPEN, with the capabilities for families (RFC 4760), AS numbers of four bytes (RFC 6793), route
//! refresh (RFC 2918) and graceful restart (RFC 4724).

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use bgpkit_parser::bgp::messages::parse_bgp_open_message;
use bgpkit_parser::models::capabilities::{
    BgpCapabilityType as Kind, FourOctetAsCapability, GracefulRestartAddressFamily,
    GracefulRestartCapability, MultiprotocolExtensionsCapability, RouteRefreshCapability,
};
use bgpkit_parser::models::{
    Asn, BgpOpenMessage, Capability, CapabilityValue as Value, OptParam, ParamValue,
};
use bytes::{Bytes, BytesMut};

use super::{Family, Notification, OPEN, put_message};

const VERSION: u8 = 4;
const CAPABILITIES: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Open {
    pub asn: u32,
    pub has_four_byte_asns: bool,
    pub router_id: Ipv4Addr,
    pub hold_time: Duration,
    pub families: BTreeSet<Family>,
    pub restart: Option<Restart>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Restart {
    pub is_restarting: bool,
    /// For how long its routes are to be kept once its connection is lost.
    pub time: Duration,
    /// Those that are to be kept, each with whether it has gone on forwarding them.
    pub families: BTreeMap<Family, bool>,
}

/// The number as a speaker with AS numbers of two bytes sees it.
pub(super) fn two_byte(asn: u32) -> Asn {
    u16::try_from(asn).map_or(Asn::TRANSITION, Asn::new_16bit)
}

impl Open {
    pub(super) fn decode(mut body: Bytes) -> Result<Self, Notification> {
        if body[0] != VERSION {
            return Err(Notification::BAD_VERSION.with(&[0, VERSION]));
        }
        // The type 255 announces a longer length (RFC 9072).
        let is_extended = body[9] != 0 && body.get(10) == Some(&255);
        if !is_extended && body.len() != 10 + usize::from(body[9]) {
            return Err(Notification::MALFORMED_OPEN);
        }
        let message = parse_bgp_open_message(&mut body).or(Err(Notification::MALFORMED_OPEN))?;
        if matches!(message.hold_time, 1 | 2) {
            return Err(Notification::BAD_HOLD_TIME);
        }
        if message.bgp_identifier.is_unspecified() {
            return Err(Notification::BAD_IDENTIFIER);
        }
        let mut open = Self {
            asn: message.asn.into(),
            has_four_byte_asns: false,
            router_id: message.bgp_identifier,
            hold_time: Duration::from_secs(message.hold_time.into()),
            families: BTreeSet::new(),
            restart: None,
        };
        let mut names_families = false;
        for parameter in message.opt_params {
            let ParamValue::Capacities(capabilities) = parameter.param_value else {
                return Err(Notification::BAD_PARAMETER);
            };
            for capability in capabilities {
                names_families |= capability.ty == Kind::MULTIPROTOCOL_EXTENSIONS_FOR_BGP_4;
                open.note(capability.value);
            }
        }
        if !names_families {
            open.families.insert(Family::Ipv4);
        }
        Ok(open)
    }

    fn note(&mut self, capability: Value) {
        match capability {
            Value::MultiprotocolExtensions(it) => {
                self.families.extend(Family::of(it.afi as u16, it.safi as u8));
            }
            Value::FourOctetAs(it) => {
                self.asn = it.asn;
                self.has_four_byte_asns = true;
            }
            Value::GracefulRestart(it) => {
                let families = it.address_families.iter().filter_map(|it| {
                    Some((Family::of(it.afi as u16, it.safi as u8)?, it.forwarding_state))
                });
                self.restart = Some(Restart {
                    is_restarting: it.restart_state,
                    time: Duration::from_secs(it.restart_time.into()),
                    families: families.collect(),
                });
            }
            _ => {}
        }
    }

    pub fn encode(&self, out: &mut BytesMut) {
        let mut capabilities = Vec::new();
        let mut add = |ty, value| capabilities.push(Capability { ty, value });
        for family in &self.families {
            let family = MultiprotocolExtensionsCapability::new(family.afi(), family.safi());
            add(Kind::MULTIPROTOCOL_EXTENSIONS_FOR_BGP_4, Value::MultiprotocolExtensions(family));
        }
        add(Kind::ROUTE_REFRESH_CAPABILITY_FOR_BGP_4, Value::RouteRefresh(RouteRefreshCapability));
        if self.has_four_byte_asns {
            let asn = FourOctetAsCapability::new(self.asn);
            add(Kind::SUPPORT_FOR_4_OCTET_AS_NUMBER_CAPABILITY, Value::FourOctetAs(asn));
        }
        if let Some(restart) = &self.restart {
            add(Kind::GRACEFUL_RESTART_CAPABILITY, Value::GracefulRestart(restart.capability()));
        }
        let param_value = ParamValue::Capacities(capabilities);
        let message = BgpOpenMessage {
            version: VERSION,
            asn: two_byte(self.asn),
            hold_time: self.hold_time.as_secs() as u16,
            bgp_identifier: self.router_id,
            extended_length: false,
            opt_params: vec![OptParam { param_type: CAPABILITIES, param_value }],
        };
        put_message(OPEN, &message.encode().expect("these capabilities are short"), out);
    }
}

impl Restart {
    fn capability(&self) -> GracefulRestartCapability {
        let families =
            self.families.iter().map(|(family, &forwarding_state)| GracefulRestartAddressFamily {
                afi: family.afi(),
                safi: family.safi(),
                forwarding_state,
            });
        let seconds = self.time.as_secs() as u16;
        GracefulRestartCapability::new(self.is_restarting, seconds, families.collect())
    }
}
