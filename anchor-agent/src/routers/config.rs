//! The file of BGP neighbours.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use cxp_bgp::{Config, Neighbour, RouteTarget};
use cxp_topology::{Asn, BadValue, parse_duration, read_settings};
use serde::Deserialize;

const BGP_PORT: u16 = 179;
/// When an anchor's machine dies, routers go on sending to it for this long.
const HOLD_TIME: Duration = Duration::from_secs(9);
const MAX_NEIGHBOURS: usize = 2000;

/// `cxp anchor --bgp FILE` reads this file when it starts.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    /// The anchor's own AS number.
    asn: u32,
    /// Its BGP identifier, as an IPv4 address.
    router_id: Ipv4Addr,
    /// One table `[[neighbour]]` or `[[neighbor]]` for each router, up to 2,000.
    #[serde(default, rename = "neighbour", alias = "neighbor")]
    neighbours: Vec<Entry>,
}

/// Each table `[[neighbour]]` describes one router.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    /// The router's AS number. It must differ from the anchor's.
    asn: u32,
    /// The router's address, as `IP` or `IP:PORT`. The default port is 179.
    address: String,
    /// The anchor's address, in the same form. The anchor both listens and connects. Port 179 needs
    /// `CAP_NET_BIND_SERVICE`. With port 0, the router must accept the anchor's connection.
    local: String,
    /// For TCP MD5 signatures, 1 to 80 bytes.
    password: Option<String>,
    /// A router that announces more is blocked for five minutes. The default is 10,000.
    max_prefixes: Option<usize>,
    /// If the anchor's machine dies, the router keeps sending packets to it for this long. The default
    /// is `"9s"`.
    hold_time: Option<String>,
    /// The next hop of plain IPv4 routes. The default is `local`, if that is IPv4.
    ipv4_next_hop: Option<Ipv4Addr>,
    /// The next hop of plain IPv6 routes. The default is `local`, if that is IPv6.
    ipv6_next_hop: Option<Ipv6Addr>,
    /// The route target for FlowSpec, such as `"64512:100"`. Without it, the router gets no FlowSpec.
    redirect: Option<String>,
    /// Whether the router gets plain routes when it does not use FlowSpec. Only a Linux anchor allows
    /// `true`, and there it is the default.
    plain_routes: Option<bool>,
}

/// Reads `IP` or `IP:PORT`.
pub(crate) fn parse_address(text: &str, default_port: u16) -> Result<SocketAddr, BadValue> {
    let bare = text.parse::<IpAddr>().map(|ip| SocketAddr::new(ip, default_port));
    bare.or_else(|_| text.parse())
        .map_err(|_| BadValue::new(format!("{text:?} is not IP or IP:PORT")))
}

fn parse_route_target(text: &str) -> Result<RouteTarget, BadValue> {
    let target = text.split_once(':').and_then(|(asn, number)| {
        Some(RouteTarget { asn: asn.parse().ok()?, number: number.parse().ok()? })
    });
    target.ok_or_else(|| BadValue::new(format!("{text:?} is not a route target like 64512:100")))
}

impl Entry {
    /// A neighbour that must get no plain routes gets no next hops.
    fn neighbour(self, can_pass_on: bool) -> Result<Neighbour, BadValue> {
        let named = |key: &'static str| move |bad| BadValue::new(format!("{key}: {bad}"));
        let address = parse_address(&self.address, BGP_PORT).map_err(named("address"))?;
        let local = parse_address(&self.local, BGP_PORT).map_err(named("local"))?;
        let hold_time = self.hold_time.as_deref().map(parse_duration).transpose();
        let redirect = self.redirect.as_deref().map(parse_route_target).transpose();
        if self.plain_routes == Some(true) && !can_pass_on {
            return Err(BadValue::new(
                "plain_routes: they also draw others' packets, which only a Linux anchor can pass on",
            ));
        }
        let has_routes = self.plain_routes.unwrap_or(can_pass_on);
        let usual = Neighbour::new(Asn::new(self.asn).map_err(named("asn"))?, address, local);
        Ok(Neighbour {
            password: self.password,
            max_prefixes: self.max_prefixes.unwrap_or(usual.max_prefixes),
            hold_time: hold_time.map_err(named("hold_time"))?.unwrap_or(HOLD_TIME),
            ipv4_next_hop: self.ipv4_next_hop.or(usual.ipv4_next_hop).filter(|_| has_routes),
            ipv6_next_hop: self.ipv6_next_hop.or(usual.ipv6_next_hop).filter(|_| has_routes),
            redirect: redirect.map_err(named("redirect"))?,
            prefers_flowspec: true,
            ..usual
        })
    }
}

fn parse(text: &str, outlives_agent: bool, can_pass_on: bool) -> Result<Config, BadValue> {
    let file: File = toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        // The library's own message would show the line, which may hold a password.
        BadValue::new(format!("line {}: {}", 1 + before.matches('\n').count(), error.message()))
    })?;
    if file.neighbours.len() > MAX_NEIGHBOURS {
        return Err(BadValue::new(format!("more than {MAX_NEIGHBOURS} neighbours")));
    }
    let neighbours = (1..).zip(file.neighbours).map(|(number, entry): (usize, Entry)| {
        let neighbour = entry.neighbour(can_pass_on);
        neighbour.map_err(|bad| BadValue::new(format!("neighbour {number}: {bad}")))
    });
    let config = Config {
        asn: Asn::new(file.asn).map_err(|bad| BadValue::new(format!("asn: {bad}")))?,
        router_id: file.router_id,
        preserves_forwarding: outlives_agent,
        neighbours: neighbours.collect::<Result<_, _>>()?,
    };
    config.check().map(|()| config)
}

/// `can_pass_on` says that the switch hands the packets of no reservation to its machine's routes.
pub(crate) fn read(
    path: &Path,
    outlives_agent: bool,
    can_pass_on: bool,
) -> Result<Config, BadValue> {
    let text = read_settings(path).map_err(BadValue::new);
    let config = text.and_then(|text| parse(&text, outlives_agent, can_pass_on));
    config.map_err(|bad| BadValue::new(format!("{}: {bad}", path.display())))
}

pub(super) fn takes_routes(neighbour: &Neighbour) -> bool {
    neighbour.ipv4_next_hop.is_some() || neighbour.ipv6_next_hop.is_some()
}

pub(super) fn is_steered(neighbour: &Neighbour) -> bool {
    takes_routes(neighbour) || neighbour.redirect.is_some()
}

/// The ISPs whose routers are told of flows.
pub(crate) fn steered_isps(config: &Config) -> BTreeSet<Asn> {
    config.neighbours.iter().filter(|it| is_steered(it)).map(|it| it.asn).collect()
}

#[test]
fn only_an_anchor_that_can_pass_packets_on_announces_plain_routes() {
    let read = |more: &str, can_pass_on| {
        let text = format!(
            "asn = 1\nrouter_id = '192.0.2.1'\n[[neighbour]]\nasn = 2\naddress = '192.0.2.2'\nlocal = '192.0.2.1'\n{more}"
        );
        let config = parse(&text, true, can_pass_on).map_err(|bad| bad.to_string())?;
        Ok::<_, String>((takes_routes(&config.neighbours[0]), steered_isps(&config).len()))
    };
    assert_eq!(read("", true), Ok((true, 1)));
    assert_eq!(read("", false), Ok((false, 0)));
    assert_eq!(read("plain_routes = false\nredirect = '2:7'", true), Ok((false, 1)));
    assert!(read("plain_routes = true", false).unwrap_err().contains("only a Linux anchor"));
    assert!(read("redirect = '7'", true).unwrap_err().starts_with("neighbour 1: redirect: "));
    let problem = read("pasword = 'secret'", true).unwrap_err();
    assert!(
        problem.starts_with("line 7: unknown field") && !problem.contains("secret"),
        "{problem}"
    );
}
