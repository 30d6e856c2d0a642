//! Random histories, in which decisions are often applied long after they were made.

use std::collections::BTreeSet;

use cxp_proto::v1::maintenance::Subject;
use cxp_topology::{Money, Protection, Receiver};
use fastrand::Rng;

use super::*;
use crate::state::Side;
use crate::stored::{Reject, SetHealth};

fn random_pathlet(rng: &mut Rng) -> v1::Pathlet {
    let [from, to] = [(); 2].map(|()| rng.choice(EXCHANGES).unwrap());
    let [start_unix_us, end_unix_us] =
        [0, 8000].map(|ms| (rng.u8(..8) == 0).then(|| (1 << 50) + 1000 * rng.i64(ms..ms + 8000)));
    v1::Pathlet {
        tariff: Some(v1::Tariff { micros_per_mbps: rng.u64(..5000), ..Default::default() }),
        start_unix_us,
        end_unix_us,
        ..pathlet(&format!("p{}", rng.u8(..24)), from, to, rng.u64(10..100), rng.u64(1..20))
    }
}

fn random_endpoint(rng: &mut Rng) -> String {
    match rng.bool() {
        true => rng.choice(EXCHANGES).unwrap().into(),
        false => format!("10.0.{}.{}", rng.u8(..4), rng.u8(..3)),
    }
}

fn random_receiver(rng: &mut Rng) -> Receiver {
    let bound = rng.bool().then(|| Latency::from_micros(1000 * rng.u32(5..40)));
    Receiver::new(random_endpoint(rng).parse().unwrap(), bound)
}

fn random_request(rng: &mut Rng, now: Timestamp) -> PathRequest {
    let [from, to] = [(); 2].map(|()| random_endpoint(rng));
    if rng.u8(..4) == 0 {
        let receivers = (0..rng.u8(1..4)).map(|_| random_receiver(rng)).collect();
        return PathRequest { receivers, ..request(&from, &from, rng.u64(1..30), rng.u32(20..60)) };
    }
    let mut soon = || (rng.u8(..4) == 0).then(|| now + Duration::from_millis(rng.u64(1..5000)));
    let window = Window::new(soon(), soon()).unwrap_or(Window::ALWAYS);
    PathRequest {
        window,
        protection: *[Protection::Standby, Protection::Fec { data: 2, parity: 1 }]
            .get(rng.usize(..6))
            .unwrap_or(&Protection::None),
        bidirectional: rng.u8(..4) == 0,
        hold: (rng.u8(..6) == 0).then(|| Duration::from_millis(rng.u64(1..5000))),
        budget: (rng.u8(..4) == 0).then(|| Money::from_micros(rng.u64(..200))),
        max_wait: (rng.u8(..4) == 0).then(|| Duration::from_millis(rng.u64(1..5000))),
        ..request(&from, &to, rng.u64(1..50), rng.u32(5..50))
    }
}

fn random_command(rig: &mut Rig, rng: &mut Rng) -> Option<Kind> {
    let id = format!("p{}", rng.u8(..24));
    let prefix = format!("10.0.{}.0/24", rng.u8(..4));
    let ixp = rng.choice(EXCHANGES)?;
    let someone = rng.choice(
        rig.all().map(|reservation| (reservation.serial, reservation.id)).collect::<Vec<_>>(),
    );
    let [soon, later] = [0, 1500].map(|ms| rig.now.micros() + 1000 * rng.i64(ms..ms + 1500));
    Some(match rng.u8(..37) {
        36 if rng.bool() => Kind::RaiseVersion(2),
        36 if rng.bool() => {
            let prefixes: &[&str] = if rng.bool() { &["10.0.0.0/16"] } else { &[&prefix] };
            Kind::SetGrant(grant("isp:64600", prefixes))
        }
        36 => {
            rig.now = Timestamp::from_micros(rig.now.micros() - 1000 * rng.i64(0..5000));
            Kind::RewindToUnixUs(rig.now.micros())
        }
        30..36 => {
            let mut change = Reroute { id: someone?.1.into(), ..Default::default() };
            let reservation = rig.reservation(someone?.0);
            match rng.choice(&reservation.request.receivers) {
                Some(leaving) if rng.bool() => change.leave.push(leaving.endpoint().to_string()),
                Some(_) => change.join.push((&random_receiver(rng)).into()),
                None => {
                    let protection =
                        rng.choice(["none", "standby", "duplicate", "fec:2+1"])?.parse().ok()?;
                    change.protection = Some(cxp_proto::convert::protection_to_wire(
                        protection,
                        Default::default(),
                    ));
                }
            }
            rig.decide(modify(change)).ok()?.ok()?
        }
        24 => {
            let subjects = [Subject::Ixp(ixp.into()), Subject::Asn(64600), Subject::PathletId(id)];
            let subject = subjects.into_iter().nth(rng.usize(..6).min(2));
            Kind::AnnounceMaintenance(v1::Maintenance {
                subject,
                start_unix_us: rng.bool().then_some(soon),
                end_unix_us: later,
                ..Default::default()
            })
        }
        25 if rng.bool() => Kind::CancelMaintenance(rng.u64(..8)),
        25 => Kind::UpdatePathlet(v1::UpdatePathletRequest {
            id,
            start_unix_us: rng.bool().then_some(soon),
            end_unix_us: rng.bool().then_some(later),
            ..Default::default()
        }),
        26 => rig.evacuation(
            rng.choice(
                rig.state
                    .calendar()
                    .threatened_from((Timestamp::MIN, Serial::MIN))
                    .map(|(_, serial)| serial)
                    .collect::<Vec<_>>(),
            )?,
        )?,
        27..30 => {
            let id = someone?.1.into();
            let endless = rng.bool();
            let change = Reroute {
                id,
                endless,
                end_unix_us: (!endless).then_some(later),
                bandwidth_kbps: rng.bool().then(|| rng.u64(1..60)),
                ..Default::default()
            };
            rig.decide(modify(change)).ok()?.ok()?
        }
        0..2 => Kind::AddPathlets(AddPathlets { pathlets: vec![random_pathlet(rng)] }),
        2 => Kind::WithdrawPathlet(id),
        3 => Kind::UpdatePathlet(v1::UpdatePathletRequest {
            id,
            bandwidth_kbps: rng.bool().then(|| rng.u64(1..100)),
            latency_us: rng.bool().then(|| rng.u64(1..30_000)),
            risk_groups: rng.bool().then(|| v1::update_pathlet_request::RiskGroups {
                groups: vec![rng.u8(..3).to_string()],
            }),
            to_handoff: (rng.u8(..4) == 0).then(|| v1::Handoff { port: rng.u32(..3), vlan: None }),
            ..Default::default()
        }),
        4 => Kind::PutAccess(PutAccess { access: vec![access(&prefix, ixp, rng.u64(..10))] }),
        5 => Kind::WithdrawAccess(v1::WithdrawAccessRequest {
            prefix,
            asn: 64600,
            ixp: ixp.into(),
            ..Default::default()
        }),
        6 if rng.bool() => Kind::SetHealth(SetHealth {
            pathlet_id: id,
            blameless: false,
            cause: 0,
            problem: String::new(),
            down: rng.u8(..3) == 0,
            slow_latency_us: rng.bool().then(|| rng.u64(20_000..40_000)),
        }),
        6 if rng.u8(..8) == 0 => Kind::Reject(Reject {
            ixp: ixp.into(),
            reason: "full".into(),
            reservation_ids: vec![someone?.1.into()],
            handoff_problems: Vec::new(),
        }),
        6 if rng.bool() => Kind::Commit(someone?.1.into()),
        6 => Kind::Release(someone?.1.into()),
        7..9 => rig.decide(rig.change(someone?.0, rng.u64(1..60))).ok()?.ok()?,
        9..12 => alone::attend(&rig.state, rig.now, (someone?.0, Purpose::Repair))?,
        12..16 => {
            let request = Some(random_request(rng, rig.now))
                .filter(|it| it.hold.is_none() || it.max_wait.is_none())?;
            rig.decide(admit(request)).ok()?.ok()?
        }
        _ => rng.choice(rig.confirmations())?,
    })
}

/// Adds up the promises on each pathlet at every instant where one begins, with no ledger.
fn assert_capacity_holds(rig: &Rig) {
    let promises: Vec<_> = rig
        .all()
        .flat_map(|reservation| {
            // A tree's legs carry one copy for as far as they go alike.
            let ways = reservation.targets().flat_map(|leg| {
                let hops = &leg.route.pathlets;
                let ids = |end| hops[..=end].iter().map(|hop| &hop.id).collect::<Vec<_>>();
                (0..hops.len())
                    .map(move |end| (leg.slot.direction.stream(), leg.slot.index, ids(end)))
            });
            ways.collect::<BTreeSet<_>>().into_iter().map(|(.., ids)| {
                (
                    ids[ids.len() - 1],
                    reservation.request.window,
                    reservation.request.bandwidth_per_leg(),
                )
            })
        })
        .collect();
    for &(id, window, _) in &promises {
        let offer = rig.state.topology().pathlet(id).unwrap();
        let at_once = promises.iter().filter(|(other, span, _)| {
            *other == id && (span.start..span.end).contains(&window.start)
        });
        let total: Bandwidth = at_once.map(|(.., bandwidth)| *bandwidth).sum();
        assert!(total <= offer.bandwidth && offer.window.covers(window), "{id}");
    }
}

fn assert_trees_deliver_once(rig: &Rig) {
    for reservation in rig.all().filter(|reservation| reservation.request.is_tree()) {
        let delivered = rig.deliveries(reservation.serial);
        for leg in reservation.targets().filter(|leg| leg.is_steered()) {
            let egress = &leg.route.egress.ixp;
            let label =
                reservation.terminal(leg.slot.direction, Side::Exit, egress).unwrap().value();
            let copies = delivered.iter().filter(|it| **it == (egress.to_string(), Some(label)));
            assert_eq!(copies.count(), 1);
        }
    }
}

fn random_history(seed: u64) -> Rig {
    let mut rig = Rig::new(Vec::new());
    let mut rng = Rng::with_seed(seed);
    let mut delayed = Vec::new();
    (0..20).for_each(|_| _ = rig.advertise(vec![random_pathlet(&mut rng)]));
    for _ in 0..350 {
        delayed.extend(random_command(&mut rig, &mut rng));
        while !delayed.is_empty() && rng.u8(..3) > 0 {
            rig.wait(Duration::from_millis(rng.u64(..100)));
            let before: Vec<_> = rig.all().cloned().collect();
            let idempotency =
                rng.bool().then(|| IdempotencyKey { key: rng.u16(..).to_string(), fingerprint: 0 });
            if rig
                .commit_with(idempotency, delayed.swap_remove(rng.usize(..delayed.len())))
                .is_err()
            {
                assert!(rig.all().eq(&before), "seed {seed}: a refused command changed something");
            }
            assert_capacity_holds(&rig);
            assert_trees_deliver_once(&rig);
            // This follows every ingress rule to its egress.
            EXCHANGES.iter().for_each(|ixp| _ = rig.traffic(ixp));
        }
    }
    rig
}

#[test]
fn every_history_keeps_the_invariants_and_can_be_undone_completely() {
    let mut admitted = 0;
    for seed in 0..24 {
        let mut rig = random_history(seed);
        let serials: Vec<_> = rig.all().map(|reservation| reservation.serial).collect();
        admitted += serials.len();
        serials.into_iter().for_each(|serial| rig.release(serial));
        // The clock may have been set back further than the state.
        rig.now = rig.state.now().time;
        rig.settle();
        assert!(
            rig.state
                .topology()
                .pathlets()
                .all(|(_, pathlet)| rig.booked(pathlet.id.as_str()) == 0)
        );
        assert!(rig.state.index().labels.is_empty(), "seed {seed}");
    }
    assert!(admitted > 150, "{admitted} are too few to prove anything");
}

#[test]
fn a_replica_that_restarts_from_snapshots_ends_in_the_same_state() {
    for seed in 100..108 {
        let rig = random_history(seed);
        let mut replica = State::default();
        for (version, batch) in (1..).zip(&rig.log) {
            replica.apply(version, batch);
            if version % 7 == 0 {
                replica = State::decode(&replica.encode()).unwrap();
            }
        }
        assert!(replica.encode() == rig.state.encode(), "seed {seed}");
        assert_eq!(replica.audit(), [""; 0]);
    }
}
