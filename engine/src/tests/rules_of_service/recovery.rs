//! A reservation that lacks a leg gets it back, and can be changed meanwhile.

use super::*;

#[test]
fn a_degraded_reservation_can_ask_for_less_and_change_its_end() {
    let mut rig = Rig::upgraded(vec![hop("ab1"), hop("ab2")]);
    let serial = rig.book(standby(request("a", "b", 800, 9)));
    rig.withdraw("ab1");
    let id: Vec<u8> = rig.reservation(serial).id.into();
    rig.ask(rig.change(serial, 300)).unwrap();
    for hours in [2, 9, 1] {
        let end_unix_us = Some((rig.now + hours * HOUR).micros());
        rig.ask(modify(Reroute { id: id.clone(), end_unix_us, ..Default::default() })).unwrap();
    }
    assert_eq!((rig.shown(serial).state(), rig.booked("ab2")), (Degraded, 300));
}

#[test]
fn a_longer_prefix_does_not_stand_in_the_way_of_a_repair() {
    let mut rig = Rig::upgraded(vec![hop("ab1"), hop("ab2")]);
    let serial = rig.book(standby(request("10.0.0.9", "10.0.1.9", 10, 9)));
    let access = vec![v1::Access { asn: 64999, ..access("10.0.0.0/28", "a", 1) }];
    rig.happen(Kind::PutAccess(PutAccess { access }));
    rig.advertise(vec![hop("ab3")]).unwrap();
    rig.withdraw("ab1");
    assert_eq!((rig.shown(serial).state(), rig.sorted_path(serial)), (Active, vec!["ab2", "ab3"]));
}

#[test]
fn a_sound_leg_moves_so_that_protection_can_return() {
    let mut rig = Rig::upgraded(["ab", "bd", "ac", "cd", "bc"].map(hop).into());
    let serial = rig.book(standby(request("a", "d", 1000, 9)));
    for fault in [Some(Fault::Down), None] {
        ["bd", "ac"].into_iter().for_each(|id| rig.set_health(id, fault));
        let expected = if fault.is_some() { Degraded } else { Active };
        assert_eq!(rig.shown(serial).state(), expected);
    }
    assert_eq!(rig.sorted_path(serial), ["ab", "ac", "bd", "cd"]);
}

#[test]
fn a_receiver_can_join_a_tree_that_has_failed() {
    let mut rig = Rig::upgraded(vec![at_price("ab", 1), at_price("ac", 2)]);
    let serial = rig.book(tree(&["b"]));
    rig.withdraw("ab");
    rig.ask_for(serial, joining("c")).unwrap();
    assert_eq!((rig.shown(serial).state(), rig.path(serial)), (Degraded, vec!["ac"]));
    assert_eq!(rig.reservation(serial).price, Some(money(3)));
}

#[test]
fn a_receiver_gets_a_new_bound_by_leaving_and_joining_in_one_change() {
    let mut rig = Rig::upgraded(vec![hop("ab"), hop("bc"), hop("ad")]);
    let serial = rig.book(tree(&["c", "d"]));
    rig.advertise(vec![hop("ac")]).unwrap();
    for (ms, expected) in [(20, vec!["ab", "bc"]), (2, vec!["ab", "bc"]), (1, vec!["ac"])] {
        let receiver = v1::Receiver { dst: "c".into(), max_latency_us: Some(ms * 1000) };
        rig.ask_for(serial, Reroute { join: vec![receiver], ..leaving("c") }).unwrap();
        let legs = rig.shown(serial).legs;
        let leg = legs.iter().find(|leg| leg.receiver == "c").unwrap();
        assert_eq!(leg.pathlet_ids, expected, "within {ms} ms");
    }
}

#[test]
fn a_request_that_may_wait_gets_the_path_that_appears_during_its_search() {
    let mut rig = Rig::upgraded(["ab1", "bc1", "bc2"].map(hop).into());
    let mut engine = Engine::new(Settings { turn_steps: 0, ..Settings::default() });
    let request = PathRequest { max_wait: Some(HOUR), ..standby(request("a", "c", 10, 9)) };
    submit(&mut engine, None, admit(request));
    let search = rig.step(&mut engine).expect("it goes to the worker");
    rig.advertise(vec![hop("ab2")]).unwrap();
    rig.step(&mut engine);
    engine.finish_search(search.run());
    rig.lead(&mut engine);
    assert!(rig.all().next().unwrap().is_whole());
}

/// A reservation on `ab1` can grow only on `ab2`, where others stand in its way.
fn growth_behind(others: &[u64], detour: &[&str]) -> (Rig, Serial) {
    let mut rig = Rig::upgraded(vec![hop("ab2")]);
    for &kbps in others {
        rig.book(request("a", "b", kbps, 9));
    }
    rig.advertise(vec![v1::Pathlet { bandwidth_kbps: 900, ..hop("ab1") }]).unwrap();
    let growing = rig.book(request("a", "b", 600, 1));
    rig.advertise(detour.iter().copied().map(hop).collect()).unwrap();
    (rig, growing)
}

#[test]
fn no_one_is_sent_to_capacity_that_a_change_has_yet_to_give_up() {
    let (mut rig, growing) = growth_behind(&[500], &["ac", "cb"]);
    rig.ask(rig.change(growing, 1000)).unwrap();
    assert_eq!((rig.path(growing), rig.booked("ac")), (vec!["ab2"], 500));

    let (mut rig, growing) = growth_behind(&[500], &[]);
    rig.ask(rig.change(growing, 1000)).unwrap_err();
    assert_eq!((rig.booked("ab1"), rig.booked("ab2")), (600, 500));
}

#[test]
fn a_change_is_refused_at_once_if_those_in_its_way_fit_elsewhere_only_one_by_one() {
    let (mut rig, growing) = growth_behind(&[250, 250], &[]);
    rig.ask(rig.change(growing, 1000)).unwrap_err();
    assert_eq!((rig.booked("ab1"), rig.booked("ab2")), (600, 500));
}
