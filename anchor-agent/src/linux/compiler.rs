//! From a rule to what the kernel needs for it.

use std::net::{IpAddr, SocketAddr};

use compact_str::format_compact;
use cxp_proto::v1::{self, Link, Output};
use cxp_topology::{Asn, FlowMatch};

use super::entries::Entries;
use super::fingerprint;
use super::nft::{Chain, Content, Field, Key, Rule, Tunnel, Value, Verdict};
use super::pipeline::{
    AVOIDED, AVOIDED_KEY, CLASSES, MARKS_PER_RULE, Match, NEXT_LABELS, PROBES, RULES, Traffic,
    by_mark, mark,
};
use super::queues::{self, RESERVED};
use super::relays::Relay;
use super::site::{Attachment, Site};
use crate::switch::{PROBE_LABEL, classified_flow, is_coded, is_standby_ingress, port_of};
use crate::tunnel::{PROBE_MAC, dscp_of};

/// The indexes of the anchor's own devices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct OwnDevices {
    pub tunnels: u32,
    pub shapers: u32,
    pub shaped: u32,
    pub loopback: u32,
}

pub(super) struct Compiler<'a> {
    pub site: &'a Site,
    pub own: OwnDevices,
}

/// How packets leave by one output.
enum Exit {
    /// With the mark that chooses its route.
    Tunnel {
        tunnel: Tunnel,
        mark: u32,
    },
    /// The frame as it is.
    Device(u32),
    Router(u32, IpAddr),
}

/// The two halves of a sequence, as they stand in the set of those that are avoided.
pub(super) fn sequence_key(sequence: u64) -> [u32; 2] {
    [(sequence >> 32) as u32, sequence as u32]
}

impl Compiler<'_> {
    /// `shaper` is the number of its shaper, which an ingress must have.
    pub fn compile(&self, rule: &v1::Rule, shaper: Option<u32>) -> Result<Entries, String> {
        if is_coded(rule) {
            return Err("a Linux anchor cannot duplicate or code packets".into());
        }
        let mut entries = Entries::default();
        match (&rule.classifier, &rule.input) {
            (Some(classifier), _) => {
                let number = shaper.ok_or("its anchor has as many shapers as the kernel allows")?;
                entries.queues.extend(queues::shaper(self.own.shapers, number, classifier));
                let class = Value::Number(queues::shaper_class(number));
                entries.nft(by_mark(CLASSES, mark(rule.label, 0)), Content::Element(class));
                self.enter(rule, &classifier.sender, &mut entries)?;
            }
            (None, Some(input)) => self
                .listen(input, &mut entries)?
                .labelled(rule.label)
                .add_to(&mut entries, rule.label),
            (None, None) => return Err("it has no input".into()),
        }
        let exits = self.exits(&rule.outputs, &mut entries)?;
        let rules = match is_standby_ingress(rule) {
            true => self.choose(&exits),
            false => self.copy(rule, &exits, &mut entries)?,
        };
        add_chain(&mut entries, rule.label, 0, rules);
        Ok(entries)
    }

    /// What all the rules share that lead from this input to this output, whatever their labels.
    pub fn relay(&self, input: &Link, output: &Output) -> Result<(Relay, Entries), String> {
        let mut entries = Entries::default();
        let arrival = self.listen(input, &mut entries)?;
        let exit = self.exit(output, &mut entries)?;
        let mut rules = Vec::new();
        if output.next_hop.is_none() {
            rules.push(
                Rule::new().when(Field::DestinationMac, &PROBE_MAC).end(Verdict::Goto(PROBES)),
            );
        }
        let tunnel = match exit {
            Exit::Tunnel { tunnel, mark } => {
                let rule = Rule::new().tunnel_from(&[Field::Mark], NEXT_LABELS);
                let rule = rule.set(Field::Priority, RESERVED).set(Field::Mark, mark);
                rules.push(rule.forward_to(self.own.tunnels));
                Some(tunnel)
            }
            _ => {
                rules.push(self.send(Rule::new(), &exit, false));
                None
            }
        };
        let chain = format_compact!("relay-{:016x}", fingerprint(&rules));
        entries.nft(Key::Chain(chain.clone()), Content::Chain(Chain { hook: None, rules }));
        Ok((Relay { arrival, chain, tunnel }, entries))
    }

    /// Lets the probes of pathlets in and out, and those of access pathlets out. One with a bad hand-off is left out.
    pub fn watch(&self, inputs: &[Link], outputs: &[Output]) -> Entries {
        let mut entries = Entries::default();
        for input in inputs {
            _ = self.listen(input, &mut entries);
        }
        for output in outputs {
            match &output.link {
                Some(link) if link.pathlet_id.is_empty() => {
                    _ = self.way_out(link, output.ipv6, &mut entries)
                }
                Some(link) => _ = self.route(link, &mut entries),
                None => {}
            }
        }
        entries
    }

    /// Returns the mark that leads to a hand-off.
    fn way_out(&self, link: &Link, is_ipv6: bool, entries: &mut Entries) -> Result<u32, String> {
        let gateway = self.site.gateway(&self.attach(Some(link), entries)?, is_ipv6)?;
        entries.routing.extend(gateway.entries());
        Ok(gateway.mark)
    }

    fn attach(&self, link: Option<&Link>, entries: &mut Entries) -> Result<Attachment, String> {
        let attachment = self.site.attachment(link)?;
        entries.devices.push(((attachment.name.clone(), attachment.device), ()));
        Ok(attachment)
    }

    /// Takes a pathlet's probes, and returns the match for its other packets. They must come in at its
    /// hand-off, from its ISP's router, and between its tunnel's two addresses.
    fn listen(&self, link: &Link, entries: &mut Entries) -> Result<Match, String> {
        let ends = self.site.tunnel(link)?;
        let Attachment { place, device, .. } = self.attach(Some(link), entries)?;
        let traffic = Traffic::Vxlan { is_ipv6: ends.local.is_ipv6() };
        let arrival =
            Match::new(traffic, device, place.mac).from(ends.remote.ip()).to(ends.local.ip());
        arrival.clone().labelled(PROBE_LABEL).add_to(entries, PROBE_LABEL);
        Ok(arrival)
    }

    /// Takes a client's packets.
    fn enter(&self, rule: &v1::Rule, sender: &str, entries: &mut Entries) -> Result<(), String> {
        let Attachment { place, device, .. } = self.attach(rule.input.as_ref(), entries)?;
        let arriving = |traffic| Match::new(traffic, device, place.mac);
        if let Some(FlowMatch { src, dst, protocol, src_port, dst_port }) = classified_flow(rule)? {
            arriving(Traffic::Flow { is_ipv6: src.addr().is_ipv6() })
                .from(src)
                .to(dst)
                .with(Field::Protocol, protocol.map(|protocol| [protocol]))
                .with(Field::SourcePort, src_port.map(u16::to_be_bytes))
                .with(Field::DestinationPort, dst_port.map(u16::to_be_bytes))
                .add_to(entries, rule.label);
        } else if port_of(rule.input.as_ref()).is_some() {
            arriving(Traffic::Frames).add_to(entries, rule.label);
        } else if sender.is_empty() {
            for is_ipv6 in [false, true] {
                arriving(Traffic::Vxlan { is_ipv6 })
                    .labelled(rule.label)
                    .add_to(entries, rule.label);
            }
        } else {
            let socket = sender.parse::<SocketAddr>().ok();
            let host = socket.map(|socket| socket.ip()).or(sender.parse().ok());
            let host = host.ok_or("its sender is no address")?;
            arriving(Traffic::Vxlan { is_ipv6: host.is_ipv6() })
                .from(host)
                .with(Field::SourcePort, socket.map(|socket| socket.port().to_be_bytes()))
                .labelled(rule.label)
                .add_to(entries, rule.label);
        }
        Ok(())
    }

    /// Returns the mark that leads to a pathlet's hand-off, and the tunnel with no label yet.
    fn route(&self, link: &Link, entries: &mut Entries) -> Result<(u32, Tunnel), String> {
        let ends = self.site.tunnel(link)?;
        let mark = self.way_out(link, ends.local.is_ipv6(), entries)?;
        let source = Some(ends.local.ip());
        let dscp = dscp_of(Some(link));
        Ok((mark, Tunnel { identifier: 0, source, destination: ends.remote, dscp }))
    }

    /// An output with a bad hand-off is left out while another works. The monitor reports it.
    fn exits<'a>(
        &self,
        outputs: &'a [Output],
        entries: &mut Entries,
    ) -> Result<Vec<(&'a Output, Exit)>, String> {
        let mut exits = Vec::new();
        let mut problem = None;
        for output in outputs {
            match self.exit(output, entries) {
                Ok(exit) => {
                    if let Exit::Tunnel { tunnel, .. } = &exit {
                        entries.nft(Key::Tunnel(tunnel.name()), Content::Tunnel(tunnel.clone()));
                    }
                    exits.push((output, exit));
                }
                Err(reason) => problem = Some(reason),
            }
        }
        match problem {
            Some(reason) if exits.is_empty() => Err(reason),
            _ => Ok(exits),
        }
    }

    fn exit(&self, output: &Output, entries: &mut Entries) -> Result<Exit, String> {
        let link = output.link.as_ref();
        let (mark, tunnel) = match (link, output.label) {
            (Some(link), Some(_)) if output.next_hop.is_some() => self.route(link, entries)?,
            (_, Some(_)) => (0, self.delivery(link)?),
            (_, None) => {
                let attachment = self.attach(link, entries)?;
                let gateway = self.site.gateway(&attachment, output.ipv6)?;
                entries.routing.extend(gateway.neighbour());
                return Ok(match gateway.next_hop() {
                    Some(router) => Exit::Router(gateway.device, router),
                    None => Exit::Device(gateway.device),
                });
            }
        };
        Ok(Exit::Tunnel { tunnel: Tunnel { identifier: output.label(), ..tunnel }, mark })
    }

    /// The tunnel to a client that receives with labels.
    fn delivery(&self, link: Option<&Link>) -> Result<Tunnel, String> {
        self.site.ports.place(link)?;
        let asn = link.and_then(|link| Asn::new(link.asn).ok());
        let given = self.site.deliveries.get(&asn).or(self.site.deliveries.get(&None));
        let destination = *given.ok_or("its anchor has no --deliver")?;
        Ok(Tunnel { identifier: 0, source: None, destination, dscp: Default::default() })
    }

    /// Adds the sending to a rule. After a copy, the packet goes on to the next rule.
    fn send(&self, rule: Rule, exit: &Exit, is_copy: bool) -> Rule {
        let rule = rule.set(Field::Priority, RESERVED);
        let (rule, device) = match exit {
            Exit::Tunnel { tunnel, mark } => {
                (rule.tunnel(&tunnel.name()).set(Field::Mark, *mark), self.own.tunnels)
            }
            Exit::Device(device) => (rule, *device),
            Exit::Router(device, router) => return rule.forward_via(*device, *router),
        };
        if is_copy { rule.copy_to(device) } else { rule.forward_to(device) }
    }

    /// Sends by the first leg whose sequence is not avoided, or else by the first.
    fn choose(&self, exits: &[(&Output, Exit)]) -> Vec<Rule> {
        let if_live = |(output, exit): &(&Output, Exit)| {
            let [high, low] = sequence_key(output.sequence);
            let with_key = Rule::new().set(AVOIDED_KEY[0], high).set(AVOIDED_KEY[1], low);
            self.send(with_key.unless_in(&AVOIDED_KEY, AVOIDED), exit, false)
        };
        let last_resort = exits.first().map(|(_, exit)| self.send(Rule::new(), exit, false));
        exits.iter().map(if_live).chain(last_resort).collect()
    }

    /// Sends by every output. Probes go on to the next anchors, and never to a receiver.
    fn copy(
        &self,
        rule: &v1::Rule,
        exits: &[(&Output, Exit)],
        entries: &mut Entries,
    ) -> Result<Vec<Rule>, String> {
        let (onward, local): (Vec<_>, Vec<_>) =
            exits.iter().partition(|it| it.0.next_hop.is_some());
        if local.len() >= MARKS_PER_RULE as usize {
            return Err("it has too many receivers at one exchange".into());
        }
        let mut rules = Vec::new();
        for (index, (_, exit)) in onward.iter().enumerate() {
            rules.push(self.send(Rule::new(), exit, index + 1 < exits.len()));
        }
        if rule.classifier.is_none() && !local.is_empty() {
            let probe = Rule::new().when(Field::DestinationMac, &PROBE_MAC);
            rules.push(probe.set(Field::Mark, mark(rule.label, 0)).end(Verdict::Goto(PROBES)));
        }
        for ((_, exit), copy) in local.iter().zip(1..) {
            let is_copy = (copy as usize) < local.len();
            if is_copy && matches!(exit, Exit::Router(..)) {
                // The kernel cannot copy and route in one step, so the copy passes the shapers' cable.
                add_chain(entries, rule.label, copy, vec![self.send(Rule::new(), exit, false)]);
                let marked = Rule::new().set(Field::Mark, mark(rule.label, copy));
                rules.push(self.send(marked, &Exit::Device(self.own.shapers), true));
            } else {
                rules.push(self.send(Rule::new(), exit, is_copy));
            }
        }
        Ok(rules)
    }
}

fn add_chain(entries: &mut Entries, label: u32, copy: u32, rules: Vec<Rule>) {
    let name = if copy == 0 {
        format_compact!("label-{label}")
    } else {
        format_compact!("label-{label}-{copy}")
    };
    entries.nft(by_mark(RULES, mark(label, copy)), Content::Element(Value::Goto(name.clone())));
    entries.nft(Key::Chain(name), Content::Chain(Chain { hook: None, rules }));
}
