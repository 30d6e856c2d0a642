//! `cxp access export`. Only addresses, numbers and ids that cxp has made go into the configuration.

use std::collections::BTreeMap;
use std::net::IpAddr;

use cxp_client::Remote;
use cxp_topology::{Asn, BadValue, FlowMatch, IxpId};
use ipnet::IpNet;
use serde_json::json;
use uuid::Uuid;

use super::users::flow;
use crate::exchange_names::ExchangeResolver;
use crate::output::{Output, note};

/// FRR numbers the rules of one map from 1 to this.
const MAX_FRR_RULES: usize = 700;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// BIRD 2: static routes with --next-hop, or FlowSpec rules with --redirect
    Bird,
    /// FRR: a map for policy-based routing, with --next-hop
    Frr,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cxp access export --ixp ams-ix --format frr --next-hop 198.51.100.7,2001:db8::7
  cxp access export --ixp ams-ix --format bird --redirect 64512:100")]
#[command(group(clap::ArgGroup::new("way").required(true).args(["next_hop", "redirect"])))]
pub struct Export {
    /// The access ISP [default: the caller]
    #[arg(long)]
    asn: Option<Asn>,
    /// The exchange whose anchor the router reaches
    #[arg(long)]
    ixp: IxpId,
    #[arg(long)]
    format: Format,
    /// The anchor's address; one for each IP version
    #[arg(long, value_name = "IP,...", value_delimiter = ',')]
    next_hop: Vec<IpAddr>,
    /// The route target of a VRF whose default route leads to the anchor
    #[arg(long, value_name = "ASN:NUMBER", value_parser = parse_redirect)]
    redirect: Option<[u32; 2]>,
}

/// Reads a route target as the two halves of the action `rt-redirect` (RFC 8955, section 7.4).
fn parse_redirect(text: &str) -> Result<[u32; 2], BadValue> {
    let numbers = text.split_once(':');
    match numbers.and_then(|(asn, number)| Some((asn.parse().ok()?, number.parse().ok()?))) {
        Some((asn @ 1..=0xffff, number)) => Ok([0x8008_0000 | asn, number]),
        Some((asn @ 1.., number @ ..=0xffff)) => Ok([0x8208_0000 | asn >> 16, asn << 16 | number]),
        _ => Err(BadValue::new("expected something like 64512:100, with one number under 65,536")),
    }
}

/// A flow that must be sent to the anchor now.
struct Steered {
    id: Uuid,
    flow: FlowMatch,
    route_problem: String,
    could_loop: bool,
}

impl Steered {
    fn leave_out(&self, reason: &str) {
        note(format!(
            "warning: {} is left out: {}",
            self.id,
            reason.replace(char::is_control, " ")
        ));
    }
}

impl Export {
    pub async fn run(mut self, remote: &Remote, output: &Output) -> anyhow::Result<()> {
        ExchangeResolver::new(remote).id("--ixp", &mut self.ixp).await?;
        let mut flows = Vec::new();
        for user in remote.access_users(self.asn.map(Asn::number)).await? {
            let id = user.reservation_id.parse()?;
            let here = user.uses.into_iter().filter(|it| it.ixp == self.ixp.as_str());
            flows.extend(here.filter(|it| it.is_live && !it.is_egress).filter_map(|usage| {
                let flow = flow(&usage).filter(|flow| !flow.dst.addr().is_multicast())?;
                Some(Steered {
                    id,
                    flow,
                    could_loop: usage.could_loop,
                    route_problem: usage.route_problem,
                })
            }));
        }
        let lines = match (self.format, self.redirect) {
            (Format::Bird, Some(redirect)) => bird_flows(&flows, redirect),
            (Format::Bird, None) => self.bird_routes(&flows),
            (Format::Frr, None) => self.frr_map(&flows)?,
            (Format::Frr, Some(_)) => {
                let problem =
                    "FRR cannot originate FlowSpec; give --next-hop instead of --redirect";
                return Err(BadValue::new(problem).into());
            }
        };
        let text = lines.join("\n");
        Ok(output.result(json!({ "configuration": text }), || &text)?)
    }

    fn next_hop(&self, steered: &Steered) -> Option<IpAddr> {
        let is_ipv4 = steered.flow.dst.addr().is_ipv4();
        let next_hop = self.next_hop.iter().copied().find(|it| it.is_ipv4() == is_ipv4);
        if next_hop.is_none() {
            steered.leave_out("--next-hop has no address of its IP version");
        }
        next_hop
    }

    fn bird_routes(&self, flows: &[Steered]) -> Vec<String> {
        let mut routes = BTreeMap::new();
        for steered in flows {
            if !steered.route_problem.is_empty() {
                steered.leave_out(&steered.route_problem);
            } else if let Some(next_hop) = self.next_hop(steered) {
                routes.insert(steered.flow.dst, next_hop);
            }
        }
        // The community is NO_EXPORT.
        let route = |(prefix, next_hop): (&IpNet, &IpAddr)| {
            (*prefix, format!("{prefix} via {next_hop} {{ bgp_community.add((65535, 65281)); }};"))
        };
        bird_protocols("ipv", routes.iter().map(route).collect())
    }

    fn frr_map(&self, flows: &[Steered]) -> Result<Vec<String>, BadValue> {
        let rule = |steered| Some((steered, frr_protocol(steered)?, self.next_hop(steered)?));
        let rules: Vec<_> = flows.iter().filter_map(rule).collect();
        if rules.len() > MAX_FRR_RULES {
            let count = rules.len();
            return Err(BadValue::new(format!(
                "there are {count} flows, and a map of FRR holds {MAX_FRR_RULES}; peer with the anchor"
            )));
        }
        let mut lines = Vec::new();
        for ((Steered { id, flow, .. }, protocol, next_hop), number) in rules.into_iter().zip(1..) {
            lines.extend([format!("! {id}"), format!("pbr-map cxp seq {number}")]);
            lines.push(format!(" match src-ip {}", flow.src));
            lines.push(format!(" match dst-ip {}", flow.dst));
            lines.extend(protocol.map(String::from));
            lines.extend(flow.src_port.map(|port| format!(" match src-port {port}")));
            lines.extend(flow.dst_port.map(|port| format!(" match dst-port {port}")));
            lines.extend([format!(" set nexthop {next_hop}"), "exit".into()]);
        }
        Ok(lines)
    }
}

/// Its line of a map, if it needs one. FRR 8 knows no other protocols.
fn frr_protocol(steered: &Steered) -> Option<Option<&'static str>> {
    match steered.flow.protocol {
        None => Some(None),
        Some(6) => Some(Some(" match ip-protocol tcp")),
        Some(17) => Some(Some(" match ip-protocol udp")),
        Some(_) => {
            steered.leave_out("FRR matches only TCP and UDP");
            None
        }
    }
}

fn bird_flows(flows: &[Steered], [high, low]: [u32; 2]) -> Vec<String> {
    let actions = format!(
        "bgp_community.add((65535, 65281)); bgp_ext_community.add((generic, {high:#x}, {low:#x}));"
    );
    let rule = |Steered { id, flow, .. }: &Steered| {
        let (kind, protocol) = match flow.dst {
            IpNet::V4(_) => ("flow4", "proto"),
            IpNet::V6(_) => ("flow6", "next header"),
        };
        let mut parts = vec![format!("dst {};", flow.dst), format!("src {};", flow.src)];
        parts.extend(flow.protocol.map(|number| format!("{protocol} {number};")));
        parts.extend(flow.dst_port.map(|port| format!("dport {port};")));
        parts.extend(flow.src_port.map(|port| format!("sport {port};")));
        (flow.dst, format!("{kind} {{ {} }} {{ {actions} }}; # {id}", parts.join(" ")))
    };
    for Steered { id, route_problem, .. } in flows.iter().filter(|it| it.could_loop) {
        let problem = route_problem.replace(char::is_control, " ");
        note(format!(
            "warning: apply the rule of {id} only to what comes from customers: {problem}"
        ));
    }
    bird_protocols("flow", flows.iter().map(rule).collect())
}

/// One static protocol for each IP version. Each route comes with its destination.
fn bird_protocols(channel: &str, routes: Vec<(IpNet, String)>) -> Vec<String> {
    let mut lines = Vec::new();
    for version in [4, 6] {
        lines.extend([
            format!("protocol static cxp_{channel}{version} {{"),
            format!("  {channel}{version};"),
        ]);
        let own = routes.iter().filter(|(prefix, _)| prefix.addr().is_ipv4() == (version == 4));
        lines.extend(own.map(|(_, route)| format!("  route {route}")));
        lines.push("}".into());
    }
    lines
}
