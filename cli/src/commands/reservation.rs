//! A reservation as JSON, as a line of a table, and in full.

use cxp_proto::convert::flow_between;
use cxp_proto::v1::{Counters, Direction, Leg, PathRequest, Refusal, Reservation, Steering};
use cxp_topology::{Latency, Money, Mtu, Protection};
use itertools::Itertools;
use serde_json::{Value, json};

use crate::listing::List;
use crate::output::{count, joined, table};
use crate::quantity::{bound, delay, mtu, rate, time, units};

const HEADER: [&str; 7] = ["ID", "STATE", "FROM", "TO", "BANDWIDTH", "LATENCY", "PATHLETS"];

pub fn leg(reservation: &Reservation, direction: Direction) -> Option<&Leg> {
    reservation.legs.iter().find(|leg| leg.direction() == direction)
}

pub fn state(reservation: &Reservation) -> String {
    reservation.state().word()
}

fn held_until(reservation: &Reservation) -> Option<String> {
    let hold = reservation.request.as_ref()?.hold_us?;
    Some(time(reservation.created_unix_us.saturating_add_unsigned(hold)))
}

fn flow(reservation: &Reservation) -> Option<String> {
    let flow = reservation.request.as_ref()?.flow.as_ref()?;
    Some(flow_between(flow, None, None).ok()?.to_string())
}

fn protection(request: &PathRequest) -> Option<Protection> {
    request.protection?.try_into().ok()
}

fn place(leg: &Leg) -> Value {
    json!({ "index": leg.index, "reverse": leg.direction() == Direction::Reverse, "receiver": Some(&leg.receiver).filter(|it| !it.is_empty()) })
}

fn counters_json(Counters { packets, bytes, policed_packets }: Counters) -> Value {
    json!({ "packets": packets, "bytes": bytes, "policed_packets": policed_packets })
}

fn steering_json(steering: &Steering) -> Value {
    json!({
        "reverse": steering.direction() == Direction::Reverse,
        "asn": steering.asn,
        "means": Some(&steering.means).filter(|means| !means.is_empty()),
        "problem": Some(&steering.problem).filter(|problem| !problem.is_empty()),
    })
}

fn leg_json(leg: Option<&Leg>) -> Value {
    json!({
        "ingress": leg.map(|leg| &leg.ingress_ixp),
        "egress": leg.map(|leg| &leg.egress_ixp),
        "ingress_asn": leg.and_then(|leg| leg.ingress_asn),
        "egress_asn": leg.and_then(|leg| leg.egress_asn),
        "pathlets": leg.map_or(&[][..], |leg| &leg.pathlet_ids),
        "latency_ms": leg.map(|leg| delay(leg.latency_us).ms()),
        "mtu": leg.and_then(|leg| leg.mtu),
        "measured_latency_ms": leg.and_then(|leg| Some(delay(leg.measured_latency_us?).ms())),
        "measured_loss": leg.and_then(|leg| leg.measured_loss),
        "ingress_label": leg.and_then(|leg| leg.ingress_label),
        "egress_label": leg.and_then(|leg| leg.egress_label),
    })
}

pub fn json(reservation: &Reservation) -> Value {
    let request = reservation.request.clone().unwrap_or_default();
    let head = json!({ "id": reservation.id, "name": Some(&request.name).filter(|name| !name.is_empty()), "state": state(reservation) });
    let tail = json!({
        "reverse": request.bidirectional.then(|| leg_json(leg(reservation, Direction::Reverse))),
        "legs": reservation.legs.iter().map(|leg| joined([place(leg), leg_json(Some(leg))])).collect::<Value>(),
        "counters": reservation.counters.map(counters_json),
        "reverse_counters": reservation.reverse_counters.map(counters_json),
        "owner": reservation.owner,
        "price": reservation.price_micros.map(units),
        "budget": request.budget_micros.map(units),
        "held_until": held_until(reservation),
        "from": request.src,
        "to": Some(&request.dst).filter(|to| !to.is_empty()),
        "from_port": Some(&request.from_port).filter(|port| !port.is_empty()),
        "to_port": Some(&request.to_port).filter(|port| !port.is_empty()),
        "receivers": request.receivers.iter().map(|it| json!({ "to": it.dst, "max_latency_ms": bound(it.max_latency_us.unwrap_or(request.max_latency_us)).map(Latency::ms) })).collect::<Value>(),
        "bandwidth_mbps": rate(request.bandwidth_kbps).mbps(),
        "max_latency_ms": bound(request.max_latency_us).map(Latency::ms),
        "requested_mtu": mtu(request.mtu),
        "burst_ms": request.burst_us.map(|micros| delay(micros).ms()),
        "sender": Some(&request.sender).filter(|sender| !sender.is_empty()),
        "reverse_sender": Some(&request.reverse_sender).filter(|sender| !sender.is_empty()),
        "flow": flow(reservation),
        "max_hops": request.max_hops,
        "avoid_isps": request.avoid_asns,
        "avoid_ixps": request.avoid_ixps,
        "pinned": request.pinned,
        "start": request.start_unix_us.map(time),
        "end": request.end_unix_us.map(time),
        "reason": Some(&reservation.reason).filter(|reason| !reason.is_empty()),
        "delivery_unknown": reservation.delivery_unknown,
        "missing_anchors": reservation.missing_anchors,
        "offline_anchors": reservation.offline_anchors,
        "created": time(reservation.created_unix_us),
        "ended": reservation.ended_unix_us.map(time),
    });
    let backup = reservation.legs.iter().filter(|leg| leg.direction() == Direction::Forward).nth(1);
    let protected = protection(&request).map(|protection| {
        json!({ "protection": protection.to_string(), "backup_pathlets": leg_json(backup)["pathlets"] })
    });
    let diverse = json!({
        "diverse_from": reservation.diverse_from_ids,
        "diverse_isps": request.diverse_isps,
        "diverse_ixps": request.diverse_ixps,
        "diversity_lost": reservation.diversity_lost,
    });
    let access = json!({
        "customer": Some(&request.customer).filter(|name| !name.is_empty()),
        "steering": reservation.steering.iter().map(steering_json).collect::<Value>(),
    });
    let parts = [
        head,
        leg_json(leg(reservation, Direction::Forward)),
        protected.unwrap_or_default(),
        tail,
        diverse,
        access,
    ];
    joined(parts)
}

pub fn refusal_json(refusal: &Refusal) -> Value {
    json!({
        "state": "refused",
        "reason": refusal.reason,
        "fastest_latency_ms": refusal.fastest_latency_us.map(|micros| delay(micros).ms()),
        "widest_bandwidth_mbps": refusal.widest_bandwidth_kbps.map(|kbps| rate(kbps).mbps()),
        "fewest_hops": refusal.fewest_hops,
        "largest_mtu": refusal.largest_mtu,
        "fits_without_avoiding": refusal.fits_without_avoiding,
        "gave_up": refusal.gave_up,
        "earliest_start": refusal.earliest_start_unix_us.map(time),
    })
}

fn source(request: &PathRequest) -> String {
    if request.from_port.is_empty() { &request.src } else { &request.from_port }.clone()
}

fn destination(request: &PathRequest) -> String {
    match (request.receivers.len(), request.dst.as_str()) {
        _ if !request.to_port.is_empty() => request.to_port.clone(),
        (0, dst) => dst.into(),
        (receivers, "") => count(receivers, "receiver"),
        (receivers, group) => format!("{group}, {}", count(receivers, "receiver")),
    }
}

fn name(reservation: &Reservation) -> &str {
    reservation.request.as_ref().map_or("", |request| &request.name)
}

/// The table has a last column for names if any reservation has one.
pub fn list(reservations: &[Reservation]) -> List {
    let has_names = reservations.iter().any(|reservation| !name(reservation).is_empty());
    let mut header = HEADER.to_vec();
    header.extend(has_names.then_some("NAME"));
    let cells = |reservation| {
        let mut cells = row(reservation).to_vec();
        cells.extend(has_names.then(|| name(reservation).into()));
        cells
    };
    let if_protected = json!({ "protection": null, "backup_pathlets": null });
    let sample = joined([json(&Reservation::default()), if_protected]);
    List::new(&header, &sample)
        .with(reservations.iter().map(|it| (json(it), cells(it))))
        .summarised(reservations.iter().map(summary))
}

/// The keys of its JSON tell of the first leg only, and have no ports or receivers.
fn summary(reservation: &Reservation) -> Value {
    let request = reservation.request.clone().unwrap_or_default();
    let receivers = request.receivers.iter().map(|receiver| &receiver.dst);
    let ends = [&request.to_port, &request.dst].into_iter().chain(receivers);
    let to = match &ends.filter(|end| !end.is_empty()).collect_vec()[..] {
        [only] => json!(only),
        all => json!(all),
    };
    let pathlets = reservation.legs.iter().flat_map(|leg| &leg.pathlet_ids).unique();
    json!({
        "from": source(&request),
        "to": to,
        "latency_ms": latency(reservation).map(Latency::ms),
        "pathlets": pathlets.collect_vec(),
    })
}

/// Of a tree, the leg to each receiver. Of a protected path, the first leg that it still has.
fn main_legs(reservation: &Reservation) -> impl Iterator<Item = &Leg> {
    let first = leg(reservation, Direction::Forward).map(|leg| leg.index);
    let is_main =
        move |leg: &&Leg| leg.direction() == Direction::Forward && Some(leg.index) == first;
    reservation.legs.iter().filter(is_main)
}

fn latency(reservation: &Reservation) -> Option<Latency> {
    main_legs(reservation).map(|leg| delay(leg.latency_us)).max()
}

fn row(reservation: &Reservation) -> [String; 7] {
    let request = reservation.request.clone().unwrap_or_default();
    [
        reservation.id.clone(),
        state(reservation),
        source(&request),
        destination(&request),
        rate(request.bandwidth_kbps).to_string(),
        latency(reservation).map(|it| it.to_string()).unwrap_or_default(),
        main_legs(reservation).flat_map(|leg| &leg.pathlet_ids).unique().join(" "),
    ]
}

/// Its row, and whatever else can change in it.
pub fn line(reservation: &Reservation) -> String {
    let request = reservation.request.clone().unwrap_or_default();
    let others = reservation.legs.iter().skip(1).filter(|leg| leg.receiver.is_empty()).map(|leg| {
        let role = if leg.direction() == Direction::Reverse { "back" } else { "also" };
        format!("{role}: {}", leg.pathlet_ids.join(" "))
    });
    let anchors = |what, names: &[String]| {
        (!names.is_empty()).then(|| format!("{what}: {}", names.join(" ")))
    };
    let mut parts = row(reservation).to_vec();
    parts.extend(others);
    let bound = bound(request.max_latency_us).map_or("none".into(), |bound| bound.to_string());
    parts.push(format!("bound: {bound}"));
    parts.extend((!request.name.is_empty()).then(|| format!("name: {}", request.name)));
    let mtus = reservation.legs.iter().filter_map(|leg| leg.mtu);
    if mtus.clone().any(|bytes| bytes != Mtu::DEFAULT.bytes()) {
        parts.push(format!("leg MTU: {}", mtus.format(" ")));
    }
    parts.extend(protection(&request).map(|protection| protection.to_string()));
    parts.extend(request.end_unix_us.map(|end| format!("end: {}", time(end))));
    parts.extend(
        reservation
            .price_micros
            .filter(|micros| *micros > 0)
            .map(|micros| format!("price: {}", Money::from_micros(micros))),
    );
    parts.extend(Some(conditions(&request)).filter(|text| !text.is_empty()));
    parts.extend(anchors("waiting for", &reservation.missing_anchors));
    parts.extend(anchors("anchors away", &reservation.offline_anchors));
    parts.push(reservation.reason.clone());
    parts.join("  ").trim_end().into()
}

pub fn route(leg: &Leg) -> String {
    let Leg { ingress_ixp: ingress, egress_ixp: egress, .. } = leg;
    let latency = delay(leg.latency_us);
    match leg.pathlet_ids.join(", ").as_str() {
        "" => format!("within {ingress}, {latency}"),
        pathlets => format!("{ingress} to {egress} in {latency}, over {pathlets}"),
    }
}

fn conditions(request: &PathRequest) -> String {
    let isps = request.avoid_asns.iter().map(|asn| format!("AS{asn}"));
    let avoided = isps.chain(request.avoid_ixps.iter().cloned()).map(|name| format!("not {name}"));
    let hops = request.max_hops.map(|most| format!("hop limit {most}"));
    let budget =
        request.budget_micros.map(|micros| format!("budget {}", Money::from_micros(micros)));
    let pinned = request.pinned.then(|| "pinned".into());
    let mtu = request.mtu.map(|bytes| format!("MTU {bytes}"));
    let burst = request.burst_us.map(|micros| format!("burst {}", delay(micros)));
    let named = |role, address: &str| (!address.is_empty()).then(|| format!("{role} {address}"));
    let sender = named("sender", &request.sender);
    let reverse_sender = named("reverse sender", &request.reverse_sender);
    let isps_apart = request.diverse_isps.then(|| "diverse in ISPs".into());
    let ixps_apart = request.diverse_ixps.then(|| "diverse in exchanges".into());
    let all = [pinned, hops, budget, mtu, burst, sender, reverse_sender, isps_apart, ixps_apart]
        .into_iter()
        .flatten()
        .chain(avoided);
    all.collect::<Vec<_>>().join(", ")
}

pub fn details(reservation: &Reservation) -> String {
    let request = reservation.request.clone().unwrap_or_default();
    let bandwidth = rate(request.bandwidth_kbps);
    let within = match bound(request.max_latency_us) {
        Some(bound) => format!(" within {bound}"),
        None => ", no latency bound".into(),
    };
    let mut lines = vec![
        ("id", reservation.id.clone()),
        ("name", request.name.clone()),
        ("state", state(reservation)),
        ("reason", reservation.reason.clone()),
        ("waiting for", reservation.missing_anchors.join(", ")),
        ("anchors away", reservation.offline_anchors.join(", ")),
        (
            "request",
            format!("{} to {}, {bandwidth}{within}", source(&request), destination(&request)),
        ),
        (
            "price",
            reservation
                .price_micros
                .map(|micros| format!("{} a month", Money::from_micros(micros)))
                .unwrap_or_default(),
        ),
        ("customer", request.customer.clone()),
        ("held until", held_until(reservation).unwrap_or_default()),
        ("protection", protection(&request).map(|it| it.to_string()).unwrap_or_default()),
        ("diverse from", reservation.diverse_from_ids.join(", ")),
        ("conditions", conditions(&request)),
        ("flow", flow(reservation).unwrap_or_default()),
        ("start", request.start_unix_us.map(time).unwrap_or_default()),
        ("end", reservation.ended_unix_us.or(request.end_unix_us).map(time).unwrap_or_default()),
    ];
    for leg in &reservation.legs {
        lines.push((
            if leg.direction() == Direction::Reverse { "path back" } else { "path" },
            if leg.receiver.is_empty() {
                route(leg)
            } else {
                format!("for {}, {}", leg.receiver, route(leg))
            },
        ));
        lines.extend(leg.mtu.map(|bytes| ("  MTU", bytes.to_string())));
        if let (Some(micros), Some(loss)) = (leg.measured_latency_us, leg.measured_loss) {
            lines.push((
                "  measured",
                format!("{}, {:.0}% of probes lost", delay(micros), loss * 100.0),
            ));
        }
        if let (Some(entry), Some(exit), 0) = (leg.ingress_label, leg.egress_label, leg.index) {
            lines.push(("hand-off", format!("send with label {entry}, receive with label {exit}")));
        }
    }
    for steering @ Steering { asn, means, problem, .. } in &reservation.steering {
        let name =
            if steering.direction() == Direction::Reverse { "steering back" } else { "steering" };
        lines.push(match means.as_str() {
            "flowspec" => (name, format!("AS{asn} is told by FlowSpec")),
            "route" => (name, format!("AS{asn} is told by a plain route")),
            _ => (name, format!("AS{asn} is NOT told to send the packets: {problem}")),
        });
    }
    let traffic =
        [("traffic", reservation.counters), ("traffic back", reservation.reverse_counters)];
    for (name, counted) in traffic {
        let Some(counted) = counted else { continue };
        lines.push((
            name,
            format!(
                "{} packets, {} bytes, {} more dropped as over the rate",
                counted.packets, counted.bytes, counted.policed_packets
            ),
        ));
    }
    let filled = lines.into_iter().filter(|(_, value)| !value.is_empty());
    table(&[], filled.map(|(name, value)| [name.to_owned(), value]))
}
