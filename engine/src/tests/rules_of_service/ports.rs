//! Ports, the hand-offs and Ethernet circuits on them, and consent.

use cxp_proto::v1::ReservationState::{Released, Waiting};
use cxp_topology::Handoff;

use super::*;
use crate::stored::{AcceptCircuit, PutAccess};

const ANN: &str = "client:ann";
const BOB: &str = "client:bob";
const KEY: &str = "a-key-of-some-length";

fn port(id: &str, owner: &str, number: u32) -> v1::Port {
    v1::Port {
        id: id.into(),
        ixp: id[..1].into(),
        owner: owner.into(),
        number,
        speed_kbps: 50,
        first_vlan: 10,
        last_vlan: 19,
        remote: String::new(),
    }
}

fn jumbo(id: &str) -> v1::Pathlet {
    v1::Pathlet { mtu: Some(9000), ..hop(id) }
}

fn hello(ixp: &str, ethernet: bool) -> Kind {
    let abilities = Some(v1::Abilities { polices: true, ethernet, ..Default::default() });
    Kind::RegisterAnchor(v1::Hello { ixp: ixp.into(), abilities, ..Default::default() })
}

/// Ann has the ports `a1` and `b1`, and Bob has `b2`. The first letter is the exchange.
fn rig_with_ports() -> Rig {
    let mut rig = Rig::upgraded(Vec::new());
    rig.advertise(["ab", "ba"].map(jumbo).into()).unwrap();
    for port in [port("a1", ANN, 1), port("b1", ANN, 1), port("b2", BOB, 2)] {
        rig.commit(Kind::PutPort(port)).unwrap();
    }
    for ixp in ["a", "b"] {
        rig.commit(hello(ixp, true)).unwrap();
    }
    rig
}

fn circuit(from: &str, to: &str, kbps: u64) -> v1::PathRequest {
    v1::PathRequest {
        from_port: from.into(),
        to_port: to.into(),
        bandwidth_kbps: kbps,
        max_latency_us: 9000,
        ..Default::default()
    }
}

fn with_key(request: v1::PathRequest) -> v1::PathRequest {
    v1::PathRequest { port_key: KEY.into(), ..request }
}

impl Rig {
    /// `Err` is the refusal or the rejection.
    fn ann_does(&mut self, task: Task) -> Result<Serial, String> {
        match self.call(Some(ANN), task).map_err(|rejection| rejection.to_string())? {
            Answer::Done(receipt) => Ok(Serial(receipt.serials[0])),
            Answer::Refused(refusal) => Err(refusal.to_string()),
            Answer::Quoted(_) | Answer::Moved(_) => panic!("no quote was asked for"),
        }
    }

    fn ann_books(&mut self, wire: v1::PathRequest) -> Result<Serial, String> {
        let request = self.state.read_request(&wire).map_err(|invalid| invalid.to_string())?;
        self.ann_does(admit(request))
    }

    fn ann_resizes(&mut self, serial: Serial, kbps: u64) -> Result<Serial, String> {
        self.ann_does(self.change(serial, kbps))
    }

    fn try_as(&mut self, actor: &str, command: Kind) -> Result<(), String> {
        let outcome = self.commit_as(actor, command);
        self.come_to_rest();
        outcome.map(drop).map_err(|rejection| rejection.to_string())
    }

    fn acceptance(&self, serial: Serial, max_bandwidth_kbps: Option<u64>) -> Kind {
        Kind::AcceptCircuit(AcceptCircuit {
            id: self.reservation(serial).id.into(),
            max_bandwidth_kbps,
            until_unix_us: None,
        })
    }
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(outcome: Result<T, String>, words: &str) {
    let problem = outcome.unwrap_err();
    assert!(problem.contains(words), "{problem}");
}

#[test]
fn a_circuit_swaps_its_vlans_and_is_policed_at_both_ends() {
    let mut rig = rig_with_ports();
    let serial = rig.ann_books(circuit("a1/10", "b1/11", 20)).unwrap();
    rig.restart();
    assert_eq!(rig.shown(serial).state(), Active);
    for (ixp, vlan) in [("a", 10), ("b", 11)] {
        let here = Some(v1::Handoff { port: 1, vlan: Some(vlan) });
        let [ingress, egress] = &rig.rules(ixp)[..] else { panic!("two rules") };
        assert_eq!(ingress.input.as_ref().unwrap().handoff, here);
        assert_eq!(ingress.classifier.as_ref().unwrap().police_kbps, 20);
        let output = &egress.outputs[0];
        assert_eq!((output.link.as_ref().unwrap().handoff, output.label), (here, None));
    }
}

#[test]
fn a_bad_circuit_is_told_what_is_wrong_and_changes_nothing() {
    let mut rig = rig_with_ports();
    rig.ann_books(circuit("a1/10", "b1/10", 30)).unwrap();
    let with_mtu = |mtu| v1::PathRequest { mtu: Some(mtu), ..circuit("a1/11", "b1/11", 1) };
    for (request, words) in [
        (circuit("a9", "b1", 1), "from_port: there is no port \"a9\""),
        (circuit("b2/10", "a1/11", 1), "port b2 is another tenant's"),
        (circuit("a1/11", "b1/10", 1), "to_port: VLAN 10 of port b1 is in use by a circuit"),
        (circuit("a1/20", "b1/11", 1), "VLAN 20 is outside the range of port a1, 10-19"),
        (circuit("a1", "b1/11", 1), "an untagged circuit needs all of port a1"),
        (circuit("a1/11", "b1/11", 21), "port a1 has only 20 kbit/s of its 50 kbit/s free"),
        (circuit("a1/11", "a1/12", 11), "port a1 has only 9 kbit/s"),
        (circuit("a1/11", "a1/11", 1), "two ends on one port need a VLAN each"),
        (with_key(circuit("a1/11", "b2/11", 1)), "that is no key for port b2"),
        (with_mtu(9000), "Ethernet needs 9026 of each pathlet"),
        (with_mtu(9000), "an MTU of 8974 would fit"),
        (with_mtu(9216), "an Ethernet circuit has 9190 at most"),
    ] {
        assert_fails(rig.ann_books(request), words);
    }
    assert_eq!((rig.all().count(), rig.booked("ab")), (1, 30));
}

#[test]
fn a_port_and_its_vlans_are_booked_over_time() {
    let mut rig = rig_with_ports();
    let now = rig.now;
    let at = |hours: u32| Some((now + hours * HOUR).micros());
    let during = |start, end| v1::PathRequest {
        start_unix_us: at(start),
        end_unix_us: at(end),
        ..circuit("a1", "b1", 50)
    };
    let first = rig.ann_books(during(1, 2)).unwrap();
    rig.ann_books(during(2, 3)).unwrap();
    assert_fails(
        rig.ann_books(circuit("a1/10", "b1/10", 1)),
        "an untagged circuit has all of port a1",
    );
    let id = rig.reservation(first).id.into();
    let longer = modify(Reroute { id, end_unix_us: at(3), ..Reroute::default() });
    assert_fails(rig.ann_does(longer), "has all of port a1");
    rig.pass(3 * HOUR);
    rig.ann_books(circuit("a1/10", "b1/10", 50)).unwrap();
}

#[test]
fn a_circuit_takes_nothing_of_anothers_port_until_its_owner_consents() {
    let mut rig = rig_with_ports();
    let first = rig.ann_books(circuit("a1/10", "b2/10", 20)).unwrap();
    let second = rig.ann_books(circuit("a1/11", "b2/10", 20)).unwrap();
    rig.restart();
    let shown = rig.shown(first);
    assert_eq!((shown.state(), rig.booked("ab")), (Waiting, 0));
    assert_eq!(shown.reason, "it is waiting for the consent of the owner of port b2");
    assert_fails(rig.ann_resizes(first, 30), "it cannot change while it waits for consent");
    assert_fails(rig.try_as(ANN, rig.acceptance(first, None)), "there is no circuit");

    rig.try_as(BOB, rig.acceptance(first, None)).unwrap();
    assert_eq!(rig.shown(first).state(), Active);
    assert_fails(rig.try_as(BOB, rig.acceptance(second, None)), "VLAN 10 of port b2 is in use");
    assert_fails(rig.ann_resizes(first, 21), "the owner of port b2 has allowed 20 kbit/s at most");
    rig.try_as(BOB, rig.acceptance(first, Some(25))).unwrap();
    rig.restart();
    rig.ann_resizes(first, 25).unwrap();

    for (serial, reason) in [(first, "ended it"), (second, "turned it down")] {
        let end = Kind::EndCircuit(rig.reservation(serial).id.into());
        assert_fails(rig.try_as("client:eve", end.clone()), "there is no circuit");
        rig.try_as(BOB, end).unwrap();
        let shown = rig.shown(serial);
        assert_eq!(
            (shown.state(), shown.reason),
            (Released, format!("the owner of port b2 has {reason}"))
        );
    }
}

#[test]
fn a_circuit_lasts_no_longer_than_its_far_ports_owner_has_allowed() {
    let mut rig = rig_with_ports();
    let in_hours = |hours: i64| rig.state.now().time.micros() + hours * 3_600_000_000;
    let [end, later] = [1, 2].map(in_hours).map(Some);
    let request = v1::PathRequest { end_unix_us: end, ..circuit("a1/10", "b2/10", 20) };
    let serial = rig.ann_books(request).unwrap();
    rig.try_as(BOB, rig.acceptance(serial, None)).unwrap();
    rig.restart();
    let id: Vec<u8> = rig.reservation(serial).id.into();
    let extension = Reroute { id: id.clone(), end_unix_us: later, ..Default::default() };
    assert_fails(rig.ann_does(Task::Change(extension.clone().into())), "has allowed it only until");

    let until = |until_unix_us| {
        Kind::AcceptCircuit(AcceptCircuit { id: id.clone(), until_unix_us, ..Default::default() })
    };
    rig.try_as(BOB, until(later)).unwrap();
    rig.ann_does(Task::Change(extension.into())).unwrap();
    assert_fails(rig.try_as(BOB, until(end)), "booked for longer already");
}

#[test]
fn a_refusal_does_not_tell_how_full_anothers_port_is() {
    let mut rig = rig_with_ports();
    rig.commit(Kind::PutPort(v1::Port { speed_kbps: 15, ..port("b2", BOB, 2) })).unwrap();
    let key = v1::PortKey { key: KEY.into(), port: "b2".into(), ..Default::default() };
    rig.try_as(BOB, Kind::AddPortKey(key)).unwrap();
    let refusal = rig.ann_books(with_key(circuit("a1/10", "b2/10", 20))).unwrap_err();
    assert_eq!(refusal, "port b2 has no room for it");
}

#[test]
fn a_duplicated_circuit_needs_room_for_the_header_of_each_copy() {
    let rig = rig_with_ports();
    let plain = rig.state.read_request(&circuit("a1/10", "b1/10", 20)).unwrap();
    let needed = |protection| PathRequest { protection, ..plain.clone() }.mtu_per_leg().bytes();
    let fec = |data| Protection::fec(data, 1).unwrap();
    let protections = [Protection::Standby, Protection::Duplicate, fec(1), fec(2)];
    assert_eq!(protections.map(needed), [1526, 1539, 1539, 1526]);
}

#[test]
fn a_key_allows_only_what_it_was_made_for() {
    let mut rig = rig_with_ports();
    let key = v1::PortKey {
        key: KEY.into(),
        port: "b2/12".into(),
        max_bandwidth_kbps: Some(10),
        once: true,
    };
    assert_fails(rig.try_as(ANN, Kind::AddPortKey(key.clone())), "you have no port");
    rig.try_as(BOB, Kind::AddPortKey(key.clone())).unwrap();
    rig.restart();
    assert_fails(
        rig.ann_books(with_key(circuit("a1/10", "b2/13", 5))),
        "that key is only for b2/12",
    );
    assert_fails(
        rig.ann_books(with_key(circuit("a1/10", "b2/12", 11))),
        "allowed 10 kbit/s at most",
    );
    let serial = rig.ann_books(with_key(circuit("a1/10", "b2/12", 5))).unwrap();
    let shown = rig.shown(serial);
    assert_eq!((shown.state(), shown.request.unwrap().port_key), (Active, String::new()));
    rig.release(serial);
    assert_fails(rig.ann_books(with_key(circuit("a1/10", "b2/12", 5))), "used up or revoked");

    rig.try_as(BOB, Kind::AddPortKey(v1::PortKey { once: false, ..key })).unwrap();
    let which =
        v1::RevokePortKeyRequest { port_id: "b2".into(), key: KEY.into(), ..Default::default() };
    rig.try_as(BOB, Kind::RevokePortKey(which)).unwrap();
    assert_fails(rig.ann_books(with_key(circuit("a1/10", "b2/12", 5))), "used up or revoked");
}

#[test]
fn one_requester_cannot_bury_a_port_in_waiting_circuits() {
    let mut rig = rig_with_ports();
    rig.commit(Kind::PutPort(v1::Port { last_vlan: 99, ..port("a1", ANN, 1) })).unwrap();
    let mut ask = |vlan| rig.ann_books(circuit(&format!("a1/{vlan}"), "b2/10", 1));
    let waiting = (10..26).map(|vlan| ask(vlan).unwrap()).last().unwrap();
    assert_fails(ask(26), "16 of your circuits are waiting for the owner of port b2");
    rig.try_as("", Kind::RemovePort("b2".into())).unwrap();
    assert_eq!(rig.shown(waiting).reason, "port b2 was removed");
}

#[test]
fn where_an_exchange_has_ports_a_hand_off_is_on_its_isps_own() {
    let mut rig = rig_with_ports();
    let asn = hop("ac").asn;
    let isp = format!("isp:{asn}");
    rig.commit(Kind::PutPort(port("a7", &isp, 7))).unwrap();
    let at = |text: &str| Some(text.parse::<Handoff>().unwrap().into());
    let offer = |id, handoff, bandwidth_kbps| v1::Pathlet {
        from_handoff: at(handoff),
        to_handoff: at("99"),
        bandwidth_kbps,
        ..hop(id)
    };
    let advertise = |rig: &mut Rig, offers: &[v1::Pathlet]| {
        rig.advertise(offers.into()).map_err(|it| it.to_string())
    };
    assert_fails(advertise(&mut rig, &[offer("ac", "1", 1)]), "has no port 1 at a");
    assert_fails(advertise(&mut rig, &[offer("ac", "8", 1)]), "has no port 8 at a");
    assert_fails(advertise(&mut rig, &[offer("ac", "7/9", 1)]), "VLAN 9 is outside");
    let pair = [offer("ac", "7/10", 30), offer("ad", "7/10", 30)];
    assert_fails(advertise(&mut rig, &pair), "item 1: port a7 has only 20 kbit/s");
    advertise(&mut rig, &pair[..1]).unwrap();
    rig.restart();
    let wider = v1::UpdatePathletRequest {
        id: "ac".into(),
        bandwidth_kbps: Some(51),
        ..Default::default()
    };
    assert_fails(rig.try_as(&isp, Kind::UpdatePathlet(wider)), "port a7 has only 50 kbit/s");
    let access = v1::Access { handoff: at("1"), ..access("10.9.0.0/16", "a", 1) };
    assert_fails(
        rig.try_as("", Kind::PutAccess(PutAccess { access: vec![access] })),
        "has no port 1 at a",
    );

    let beside = rig.state.read_request(&circuit("a7/10", "b1/10", 1)).unwrap();
    assert_fails(
        rig.call(None, admit(beside)).map_err(|it| it.to_string()),
        "by a pathlet's hand-off",
    );
    assert_fails(rig.try_as("", Kind::RemovePort("a7".into())), "hand-offs: 1");
    assert_fails(
        rig.try_as("", Kind::PutPort(port("c9", BOB, 99))),
        "has a hand-off on port 99 at c",
    );
    rig.withdraw("ac");
    rig.try_as("", Kind::RemovePort("a7".into())).unwrap();
}

#[test]
fn a_port_changes_only_in_ways_that_keep_its_circuits() {
    let mut rig = rig_with_ports();
    rig.ann_books(circuit("a1/10", "b1/10", 30)).unwrap();
    let old = port("a1", ANN, 1);
    for (new, words) in [
        (v1::Port { speed_kbps: 29, ..old.clone() }, "30 kbit/s is booked"),
        (v1::Port { first_vlan: 11, ..old.clone() }, "VLAN 10 is in use"),
        (v1::Port { owner: BOB.into(), ..old.clone() }, "remove it first"),
        (v1::Port { id: "a2".into(), ..old.clone() }, "port 1 at a is \"a1\" already"),
        (v1::Port { remote: "192.0.2.1".into(), ..old.clone() }, "it needs a UDP port too"),
    ] {
        assert_fails(rig.try_as("", Kind::PutPort(new)), words);
    }
    assert_fails(rig.try_as(ANN, Kind::PutPort(old.clone())), "only an operator");
    assert_fails(rig.try_as("", Kind::RemovePort("a1".into())), "circuit ends: 1");
    rig.try_as("", Kind::PutPort(v1::Port { remote: "192.0.2.1:4789".into(), ..old })).unwrap();
    assert_eq!(rig.rules("a")[0].classifier.as_ref().unwrap().sender, "192.0.2.1");
}

#[test]
fn a_circuit_fails_while_an_end_has_an_anchor_that_cannot_carry_it() {
    let mut rig = rig_with_ports();
    let serial = rig.ann_books(circuit("a1", "b1", 1)).unwrap();
    for (ethernet, state) in [(false, Failed), (true, Active)] {
        rig.happen(hello("b", ethernet));
        let shown = rig.shown(serial);
        assert_eq!(shown.state(), state);
        assert_eq!(shown.reason.contains("cannot be an end of an Ethernet circuit"), !ethernet);
    }
}
