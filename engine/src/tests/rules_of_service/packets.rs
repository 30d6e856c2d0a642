//! The terms about packets: MTU, burst and sender.

use cxp_topology::Mtu;

use super::*;

/// An MTU can be advertised only after the upgrade.
fn offering(pathlets: Vec<v1::Pathlet>) -> Rig {
    let mut rig = Rig::upgraded(Vec::new());
    rig.advertise(pathlets).unwrap();
    rig
}

fn with_mtu(id: &str, bytes: u32) -> v1::Pathlet {
    v1::Pathlet { mtu: Some(bytes), ..hop(id) }
}

fn needing(bytes: u32, request: PathRequest) -> PathRequest {
    PathRequest { mtu: Mtu::new(bytes).unwrap(), ..request }
}

fn a_to_b() -> PathRequest {
    request("a", "b", 10, 9)
}

fn set_mtu(id: &str, bytes: u32) -> Kind {
    let update = v1::UpdatePathletRequest { mtu: Some(bytes), ..Default::default() };
    Kind::UpdatePathlet(v1::UpdatePathletRequest { id: id.into(), ..update })
}

#[test]
fn a_path_keeps_to_pathlets_with_its_mtu_and_shows_the_least_of_them() {
    let pathlets = vec![with_mtu("ab", 1400), with_mtu("ac", 9000), with_mtu("cb", 4000)];
    let mut rig = offering(pathlets);
    let small = rig.book(needing(1400, a_to_b()));
    let plain = rig.book(a_to_b());
    rig.restart();
    assert_eq!(rig.path(small), ["ab"]);
    assert_eq!(rig.path(plain), ["ac", "cb"]);
    assert_eq!(rig.shown(plain).legs[0].mtu, Some(4000));
    let rule = rig.rules("c").remove(0);
    assert_eq!(rule.input.unwrap().mtu, 9000);
    assert_eq!(rule.outputs[0].link.as_ref().unwrap().mtu, 4000);
}

#[test]
fn a_refusal_of_any_shape_names_the_largest_mtu_that_would_fit() {
    let mut rig = offering(vec![
        with_mtu("ab1", 9000),
        with_mtu("ab2", 4000),
        with_mtu("ac", 2000),
        hop("ba"),
    ]);
    assert_eq!(
        rig.ask(admit(needing(9216, a_to_b()))).unwrap_err(),
        "with an MTU of 9216, no path has 10 kbit/s free, or any less; an MTU of 9000 would fit"
    );
    let two_way = PathRequest { bidirectional: true, ..a_to_b() };
    for (shape, largest) in [(standby(a_to_b()), 4000), (tree(&["b", "c"]), 2000), (two_way, 1500)]
    {
        let refusal = rig.ask(admit(needing(9000, shape.clone()))).unwrap_err();
        assert!(refusal.starts_with("with an MTU of 9000, "), "{refusal}");
        assert!(refusal.ends_with(&format!("an MTU of {largest} would fit")), "{refusal}");
        let serial = rig.book(needing(largest, shape));
        rig.release(serial);
    }
}

#[test]
fn a_refusal_names_the_mtu_only_if_it_would_be_another_without() {
    let wide = v1::Pathlet { bandwidth_kbps: 2000, ..with_mtu("cd2", 1400) };
    let mut rig = offering(vec![hop("ab"), hop("cd1"), wide]);
    let elsewhere = rig.ask(admit(request("a", "b", 3000, 9))).unwrap_err();
    assert!(!elsewhere.contains("MTU"), "{elsewhere}");
    assert_eq!(
        rig.ask(admit(request("c", "d", 3000, 9))).unwrap_err(),
        "with an MTU of 1500, no path has 3 Mbit/s free; 1 Mbit/s would fit within 9 ms"
    );
}

#[test]
fn an_mtu_is_offered_instead_only_if_its_path_is_within_the_budget() {
    let dear = |id, bytes| v1::Pathlet { mtu: Some(bytes), ..at_price(id, 9) };
    let mut rig = offering(vec![dear("ab1", 9000), dear("ab2", 4000), at_price("ab3", 1)]);
    let thrifty = PathRequest { budget: Some(money(2)), ..request("a", "b", 1000, 9) };
    let refusal = rig.ask(admit(needing(9000, thrifty))).unwrap_err();
    assert!(refusal.contains("budget") && refusal.ends_with("1500 would fit"), "{refusal}");
}

#[test]
fn a_lower_mtu_displaces_only_those_that_need_more_until_it_is_raised() {
    let mut rig = offering(vec![with_mtu("ab1", 9000)]);
    let jumbo = rig.book(needing(9000, a_to_b()));
    let plain = rig.book(a_to_b());
    rig.advertise(vec![with_mtu("ab2", 9000)]).unwrap();
    rig.happen(set_mtu("ab1", 1500));
    assert_eq!(rig.path(jumbo), ["ab2"]);
    assert_eq!(rig.path(plain), ["ab1"]);
    assert_eq!(rig.shown(plain).legs[0].mtu, Some(1500));

    rig.commit(set_mtu("ab2", 8999)).unwrap();
    // The leg that is on its way out must not be probed at a size that is no longer promised.
    let links = rig.rules("b").into_iter().filter_map(|rule| rule.input);
    assert_eq!(links.map(|link| link.mtu).max(), Some(8999));
    rig.come_to_rest();
    assert_eq!(rig.shown(jumbo).state(), Failed);
    assert_eq!(
        rig.shown(jumbo).reason,
        "pathlet ab2 lowered its MTU to 8999; with an MTU of 9000, no path has 10 kbit/s free within 9 ms"
    );
    rig.happen(set_mtu("ab1", 9216));
    assert_eq!(rig.shown(jumbo).state(), Active);
}

#[test]
fn no_one_is_moved_onto_too_small_an_mtu_for_maintenance_or_for_a_newcomer() {
    let mut rig = offering(vec![with_mtu("ab1", 9000), hop("ab2")]);
    let jumbo = rig.book(needing(9000, request("a", "b", 1000, 9)));
    assert!(rig.ask(admit(needing(9000, a_to_b()))).is_err());
    rig.plan_work(on("ab1"), 1);
    assert_eq!(rig.path(jumbo), ["ab1"]);
}

#[test]
fn a_plain_path_makes_room_for_one_that_needs_its_pathlets_mtu() {
    let mut rig = offering(vec![with_mtu("ab1", 9000)]);
    let plain = rig.book(request("a", "b", 1000, 9));
    rig.advertise(vec![hop("ab2")]).unwrap();
    let jumbo = rig.book(needing(9000, a_to_b()));
    assert_eq!(rig.path(jumbo), ["ab1"]);
    assert_eq!(rig.path(plain), ["ab2"]);
}

#[test]
fn a_claim_through_maintenance_ends_when_the_mtu_no_longer_serves_it() {
    let mut rig = offering(vec![with_mtu("ab", 9000)]);
    rig.book(needing(9000, a_to_b()));
    rig.plan_work(on("ab"), 1);
    rig.pass(HOUR);
    assert_eq!(rig.booked("ab"), 10);
    rig.happen(set_mtu("ab", 1500));
    assert_eq!(rig.booked("ab"), 0);
}

#[test]
fn a_replica_refuses_a_leg_whose_mtu_has_been_lowered_since_the_search() {
    let mut rig = offering(vec![with_mtu("ab", 9000)]);
    let admission = rig.decide(admit(needing(9000, a_to_b()))).unwrap().unwrap();
    rig.commit(set_mtu("ab", 4000)).unwrap();
    let rejection = rig.commit(admission).unwrap_err().to_string();
    assert!(rejection.contains("too small an MTU"), "{rejection}");
}

#[test]
fn each_ingress_gets_the_burst_and_its_own_sender() {
    let mut rig = offering(["ab", "ba", "ac"].map(hop).into());
    let limited = |request| PathRequest {
        burst: Some(Duration::from_millis(50)),
        sender: "192.0.2.1:7".parse().ok(),
        ..request
    };
    let reverse_sender = "2001:db8::1".parse().ok();
    let two_way =
        rig.book(limited(PathRequest { bidirectional: true, reverse_sender, ..a_to_b() }));
    let tree = rig.book(limited(tree(&["c"])));
    let plain = rig.book(a_to_b());
    rig.ask_for(two_way, Reroute { bandwidth_kbps: Some(20), ..Reroute::default() }).unwrap();
    rig.restart();
    for (serial, ixp, burst_us, sender) in [
        (two_way, "a", 50_000, "192.0.2.1:7"),
        (two_way, "b", 50_000, "2001:db8::1"),
        (tree, "a", 50_000, "192.0.2.1:7"),
        (plain, "a", 0, ""),
    ] {
        let rules = rig.state.rules(serial, &ixp.parse().unwrap());
        let classifier = rules.into_iter().find_map(|rule| rule.classifier).unwrap();
        assert_eq!(classifier.burst_us, burst_us);
        assert_eq!(classifier.sender, sender);
    }
}

#[test]
fn a_change_to_a_larger_mtu_moves_the_path_or_is_refused() {
    let mut rig = offering(vec![hop("ab"), with_mtu("ac", 4000), with_mtu("cb", 9000)]);
    let serial = rig.book(a_to_b());
    let to = |bytes| Reroute { mtu: Some(bytes), ..Reroute::default() };
    assert!(rig.ask_for(serial, to(9000)).unwrap_err().starts_with("with an MTU of 9000"));
    assert_eq!(rig.path(serial), ["ab"]);
    for bytes in [4000, 1400] {
        rig.ask_for(serial, to(bytes)).unwrap();
        assert_eq!(rig.path(serial), ["ac", "cb"]);
        assert_eq!(rig.reservation(serial).request.mtu.bytes(), bytes);
    }
}

#[test]
fn a_change_of_burst_or_sender_reaches_the_ingress() {
    let mut rig = offering(vec![hop("ab")]);
    let serial = rig.book(a_to_b());
    for (burst_us, sender) in [(50_000, "192.0.2.1:7"), (0, "")] {
        let change =
            Reroute { burst_us: Some(burst_us), sender: Some(sender.into()), ..Reroute::default() };
        rig.ask_for(serial, change).unwrap();
        let classifier = rig.rules("a").remove(0).classifier.unwrap();
        assert_eq!((classifier.burst_us, classifier.sender.as_str()), (burst_us, sender));
        assert_eq!(rig.shown(serial).state(), Active);
    }
}

#[test]
fn a_larger_mtu_costs_what_its_path_does() {
    let jumbo = v1::Pathlet { mtu: Some(9000), ..at_price("ab2", 2) };
    let mut rig = offering(vec![at_price("ab1", 1), jumbo]);
    let serial = rig.book(request("a", "b", 1000, 9));
    rig.ask_for(serial, Reroute { mtu: Some(9000), ..Reroute::default() }).unwrap();
    assert_eq!(rig.reservation(serial).price, Some(money(2)));
}
