//! Test packets. Each is sent as a client would send it, takes each pathlet's real delay, and meets
//! the rules that each switch has when it gets there.

use std::collections::{BTreeMap, BTreeSet};

use cxp_proto::v1::{self, Direction, Output, Rule, protection};

use crate::client::{self, carries, is_flow, is_open, leg_counts, step_of, terms};
use crate::heartbeats::is_standby_ingress;
use crate::ports::handoffs;
use crate::report::{Verdict, require};
use crate::truth::TOLERANCE;
use crate::world::{Event, World, exchange_index, exchange_name};

/// One copy, or coded part, of a packet that is arriving at an exchange.
pub struct Copy {
    packet: u64,
    exchange: usize,
    label: u32,
    /// The leg that it entered.
    part: u32,
    age: u64,
}

/// A copy that has left the last switch.
struct Delivery {
    exchange: usize,
    output: Output,
    part: u32,
    age: u64,
    protection: Option<v1::Protection>,
}

struct Packet {
    step: usize,
    /// The reservation as its client knew it.
    promise: v1::Reservation,
    direction: Direction,
    /// 1 for a reservation that says that it carries packets, and 8 for one that did and has no cause to stop.
    rule: u8,
    /// All was quiet, so nothing excuses its loss.
    is_strict: bool,
    is_excused: bool,
    /// Its source and destination, if a router has sent it by an announcement.
    drawn: Option<[String; 2]>,
    protection: Option<v1::Protection>,
    copies: usize,
    deliveries: Vec<Delivery>,
}

#[derive(Default)]
pub struct Packets {
    in_flight: BTreeMap<u64, Packet>,
    sent: u64,
}

impl Packets {
    pub fn are_in_flight(&self) -> bool {
        !self.in_flight.is_empty()
    }
}

impl World {
    pub fn send_to_all(&mut self) {
        let ids: Vec<_> = self.clients.open().map(|(_, watched)| watched.view.id.clone()).collect();
        ids.iter().for_each(|id| self.send_to(id));
    }

    /// Sends a packet into each direction of a reservation that must carry it.
    pub fn send_to(&mut self, id: &str) {
        let step = step_of(id.parse().expect("an id"));
        let Some(watched) = self
            .clients
            .reservations
            .get(&step)
            .filter(|it| is_open(&it.view) && !self.is_disturbed)
        else {
            return;
        };
        let earlier = watched.quiet.as_ref().map(|(view, _)| view).filter(|view| carries(view));
        let mut promises =
            Vec::from_iter(carries(&watched.view).then(|| (1, watched.view.clone())));
        promises
            .extend(earlier.filter(|view| **view != watched.view).map(|view| (8, view.clone())));
        for (rule, promise) in promises {
            for direction in [Direction::Forward, Direction::Reverse] {
                if promise.legs.iter().any(|leg| leg.direction() == direction) {
                    self.send_packet(step, rule, promise.clone(), direction);
                }
            }
        }
    }

    fn send_packet(
        &mut self,
        step: usize,
        rule: u8,
        promise: v1::Reservation,
        direction: Direction,
    ) {
        let request = terms(&promise);
        let Some(leg) = promise.legs.iter().find(|leg| leg.direction() == direction) else {
            return;
        };
        let exchange = exchange_index(&leg.ingress_ixp);
        let mut addresses = [&request.src, &request.dst].map(|address| format!("{address}/32"));
        if direction == Direction::Reverse {
            addresses.reverse();
        }
        let port = handoffs(request, direction).map(|[entry, _]| entry);
        let takes_frame = |rule: &Rule| {
            let input =
                rule.input.as_ref().filter(|link| link.asn == 0).and_then(|link| link.handoff);
            input.zip(port).is_some_and(|(taken, sent)| {
                taken == sent || taken == v1::Handoff { vlan: None, ..sent }
            })
        };
        let takes_it =
            |rule: &&Rule| match rule.classifier.as_ref().map(|classifier| &classifier.flow) {
                Some(Some(flow)) => {
                    is_flow(request) && [&flow.src_prefix, &flow.dst_prefix] == addresses.each_ref()
                }
                Some(None) => leg.ingress_label == Some(rule.label) || takes_frame(rule),
                None => false,
            };
        let entry =
            self.anchors[exchange].rules.values().find(takes_it).cloned().unwrap_or_default();
        let packet = Packet { rule, ..self.packet(step, promise, direction) };
        self.launch(packet, exchange, entry);
    }

    /// Sends a packet that a router has brought to an ingress rule.
    pub fn send_drawn(&mut self, exchange: usize, flow: [String; 2], entry: Rule) {
        let step = step_of(entry.reservation_id.parse().expect("an id"));
        let promise = self.clients.reservations[&step].view.clone();
        let packet = Packet { drawn: Some(flow), ..self.packet(step, promise, Direction::Forward) };
        self.tally.drawn_packets += 1;
        self.launch(packet, exchange, entry);
    }

    fn packet(&self, step: usize, promise: v1::Reservation, direction: Direction) -> Packet {
        Packet {
            step,
            promise,
            direction,
            rule: 8,
            is_strict: self.is_quiet,
            is_excused: false,
            drawn: None,
            protection: None,
            copies: 1,
            deliveries: Vec::new(),
        }
    }

    fn launch(&mut self, packet: Packet, exchange: usize, entry: Rule) {
        let mut outputs = entry.outputs.clone();
        if is_standby_ingress(&entry) {
            outputs = vec![self.chosen_output(exchange, &entry).clone()];
        }
        self.tally.packets += 1;
        self.packets.sent += 1;
        let number = self.packets.sent;
        let protection = entry.protection;
        self.packets.in_flight.insert(number, Packet { protection, ..packet });
        let age = entry.input.map_or(0, |link| link.latency_us);
        for output in outputs {
            self.emit(
                Copy { packet: number, exchange, label: 0, part: output.leg_index, age },
                output,
                protection,
            );
        }
        // This copy meets no rule. It has the packet judged even if no other has left.
        self.schedule(
            self.now,
            Event::Packet(Copy { packet: number, exchange, label: 0, part: 0, age }),
        );
    }

    fn emit(&mut self, copy: Copy, output: Output, protection: Option<v1::Protection>) {
        let Some(packet) = self.packets.in_flight.get_mut(&copy.packet) else { return };
        let (Some(link), Some(next)) = (&output.link, &output.next_hop) else {
            let age = copy.age + output.link.as_ref().map_or(0, |link| link.latency_us);
            return packet.deliveries.push(Delivery {
                exchange: copy.exchange,
                output,
                part: copy.part,
                age,
                protection,
            });
        };
        let ends = [&exchange_name(copy.exchange), &next.ixp];
        let is_understood = self.truth.can_cross(ends, link.tunnel.is_some());
        let delay = self.truth.delay(link, self.now).filter(|_| is_understood);
        // A fault that has not been found yet.
        packet.is_excused |= delay != Some(link.latency_us) && !packet.is_strict;
        if let Some(delay) = delay {
            packet.copies += 1;
            let onward = Copy {
                exchange: exchange_index(&next.ixp),
                label: output.label.unwrap_or(0),
                age: copy.age + delay,
                ..copy
            };
            self.schedule(self.now + delay as i64, Event::Packet(onward));
        }
    }

    pub fn forward(&mut self, copy: Copy) -> Verdict {
        let rule = self.anchors[copy.exchange].rules.get(&copy.label).cloned().unwrap_or_default();
        let own_id = &self.packets.in_flight[&copy.packet].promise.id;
        require!(
            14,
            rule.outputs.is_empty() || rule.reservation_id == *own_id || self.is_disturbed,
            "a packet enters another's reservation"
        );
        for output in rule.outputs {
            self.emit(Copy { ..copy }, output, rule.protection);
        }
        let Some(packet) = self.packets.in_flight.get_mut(&copy.packet) else { return Ok(()) };
        packet.copies -= 1;
        if packet.copies > 0 {
            return Ok(());
        }
        let Some(packet) = self.packets.in_flight.remove(&copy.packet) else { return Ok(()) };
        match &packet.drawn {
            Some(flow) => self.judge_drawn(&packet, flow),
            None => self.judge(&packet),
        }
    }

    /// It must arrive, even if its reservation has ended or moved, and must not be sent back.
    fn judge_drawn(&self, packet: &Packet, flow: &[String; 2]) -> Verdict {
        if packet.is_excused || self.routers.had_accident {
            return Ok(());
        }
        let is_coded = packet.protection.is_some_and(|it| it.kind() != protection::Kind::Standby);
        let needed = if is_coded { leg_counts(packet.protection).1 } else { 1 };
        let step = packet.step;
        require!(8, packet.deliveries.len() >= needed, "{flow:?} is drawn into #{step}, and lost");
        for link in packet.deliveries.iter().flat_map(|delivery| &delivery.output.link) {
            let returns = self.routers.divert(link.asn, flow) && !self.routers.has_new_access;
            require!(8, !returns, "{flow:?} loops through #{step} and AS{}", link.asn);
        }
        Ok(())
    }

    fn judge(&self, packet: &Packet) -> Verdict {
        let Packet { step, promise, rule, .. } = packet;
        let watched = &self.clients.reservations[step];
        if packet.is_excused || self.is_disturbed || !is_open(&watched.view) {
            return Ok(());
        }
        let present = terms(&watched.view);
        let is_still_wanted = |leg: &&v1::Leg| {
            let has_stayed = !watched.leavers.contains(&leg.receiver);
            // A degraded tree may show a receiver whose leg is still being installed.
            let is_promised = promise.state() == v1::ReservationState::Active
                || leg.ixps.iter().all(|ixp| !promise.missing_anchors.contains(ixp));
            leg.direction() == packet.direction
                && (leg.receiver.is_empty() || (has_stayed && is_promised))
        };
        for leg in promise.legs.iter().filter(is_still_wanted) {
            let is_for_it = |delivery: &&Delivery| match leg.receiver.as_str() {
                "" => true,
                receiver if receiver.contains('.') => delivery.output.link.is_some(),
                receiver => {
                    delivery.output.link.is_none() && delivery.exchange == exchange_index(receiver)
                }
            };
            let mut arrived: Vec<_> = packet.deliveries.iter().filter(is_for_it).collect();
            arrived.sort_by_key(|delivery| delivery.age);
            let name = format!("a packet of #{step} {:?} {}", packet.direction, leg.receiver);
            let is_coded =
                packet.protection.is_some_and(|it| it.kind() != protection::Kind::Standby);
            let needed = leg_counts(packet.protection).1;
            let parts: BTreeSet<_> = arrived.iter().map(|delivery| delivery.part).collect();
            require!(
                *rule,
                parts.len() >= needed,
                "{name} is lost while it is {}",
                promise.state().word()
            );
            require!(
                *rule,
                arrived.len() == if is_coded { parts.len() } else { 1 },
                "{name} arrives twice"
            );
            require!(
                *rule,
                arrived.iter().all(|it| it.protection == packet.protection),
                "the two ends of {name} frame it differently"
            );
            let age = arrived[needed - 1].age;
            let bound = client::bound_to(terms(promise), &leg.receiver)
                .max(client::bound_to(present, &leg.receiver))
                .max(watched.loosest_bound * u64::from(*rule == 8));
            let is_late = self.truth.impaired.keys().any(|id| self.truth.extra_delay(id) > 0);
            let bound = if is_late { bound + TOLERANCE } else { bound };
            require!(*rule, age <= bound, "{name} takes {age} us");
            let first = arrived[0];
            let port = first
                .output
                .link
                .as_ref()
                .filter(|link| link.asn == 0)
                .and_then(|link| link.handoff);
            let own_port = handoffs(present, packet.direction).map(|[_, exit]| exit);
            require!(14, port == own_port, "{name} leaves at the port {port:?}");
            let is_as_shown = first.exchange == exchange_index(&leg.egress_ixp)
                && first.output.label == leg.egress_label;
            require!(
                1,
                is_as_shown || !packet.is_strict || watched.view != *promise,
                "{name} leaves elsewhere than is shown"
            );
        }
        Ok(())
    }
}
