//! Budgets, prices and payouts.

use super::*;

#[test]
fn a_budget_chooses_the_legs_of_a_protected_path() {
    let mut rig = Rig::upgraded(
        [("ab1", 50), ("ab2", 3), ("ab3", 50), ("ab4", 4)]
            .map(|(id, price)| at_price(id, price))
            .into(),
    );
    let serial =
        rig.book(PathRequest { budget: Some(money(7)), ..standby(request("a", "b", 1000, 9)) });
    assert_eq!(rig.sorted_path(serial), ["ab2", "ab4"]);
}

#[test]
fn a_round_does_not_shorten_a_path_by_making_it_dearer() {
    let mut rig = Rig::upgraded(vec![at_price("ab", 1), at_price("bc", 1), at_price("ac", 40)]);
    rig.book(PathRequest { budget: Some(money(2)), ..request("a", "c", 1000, 9) });
    let moves = |rig: &Rig| {
        let moves = Round::plan(rig.situation(), &mut Default::default()).report(None).moves;
        moves.into_iter().flat_map(|step| step.to_pathlet_ids).collect::<Vec<_>>()
    };
    assert_eq!(moves(&rig), [""; 0]);
    rig.advertise(vec![at_price("ac-cheap", 2)]).unwrap();
    assert_eq!(moves(&rig), ["ac-cheap"]);
}

#[test]
fn a_dear_repair_is_capped_costs_the_client_nothing_and_goes_back() {
    let mut rig = Rig::upgraded(vec![at_price("ab1", 2), at_price("ab2", 20), at_price("ab3", 21)]);
    let serial = rig.book(request("a", "b", 1000, 9));
    rig.set_health("ab1", Some(Fault::Down));
    assert_eq!(rig.path(serial), ["ab2"]);
    rig.set_health("ab2", Some(Fault::Down));
    assert_eq!(rig.shown(serial).state(), Failed);
    rig.set_health("ab2", None);
    rig.ask(rig.change(serial, 500)).unwrap();
    assert_eq!(rig.reservation(serial).price, Some(money(1)));
    rig.set_health("ab1", None);
    assert_eq!(rig.path(serial), ["ab1"]);
}

#[test]
fn a_pathlet_keeps_its_tariff_through_a_new_hand_off() {
    let mut rig = Rig::upgraded(vec![at_price("ab", 2)]);
    let serial = rig.book(request("a", "b", 1000, 9));
    rig.happen(Kind::UpdatePathlet(v1::UpdatePathletRequest {
        id: "ab".into(),
        tariff: at_price("ab", 9).tariff,
        from_handoff: Some(v1::Handoff { port: 7, ..Default::default() }),
        ..Default::default()
    }));
    assert_eq!((rig.shown(serial).state(), rig.reservation(serial).payout()), (Active, money(2)));
}

#[test]
fn an_extension_into_maintenance_is_priced_on_the_path_that_it_needs() {
    let mut rig = Rig::upgraded(vec![at_price("ab1", 1), at_price("ab2", 9)]);
    rig.plan_work(on("ab1"), 5);
    let window = Window { end: rig.now + HOUR, ..Window::ALWAYS };
    let serial = rig.book(PathRequest { window, ..request("a", "b", 1000, 9) });
    let id = rig.reservation(serial).id.into();
    let end_unix_us = Some((rig.now + 9 * HOUR).micros());
    let extension = Reroute { id, end_unix_us, ..Default::default() };
    let mut with_no_other_way = rig.clone();
    with_no_other_way.withdraw("ab2");
    let refusal = with_no_other_way.ask(modify(extension.clone())).unwrap_err();
    assert!(refusal.contains("ab1 has maintenance"), "{refusal}");
    rig.ask(modify(extension)).unwrap();
    assert_eq!((rig.path(serial), rig.reservation(serial).price), (vec!["ab2"], Some(money(9))));
}

#[test]
fn a_receiver_that_leaves_a_degraded_tree_is_no_longer_paid_for() {
    let mut rig = Rig::upgraded(vec![at_price("ab", 1), at_price("ac", 2), at_price("ad", 30)]);
    let serial = rig.book(tree(&["b", "c", "d"]));
    rig.withdraw("ac");
    rig.ask_for(serial, leaving("d")).unwrap();
    assert_eq!(rig.reservation(serial).price, Some(money(3)));
}

#[test]
fn a_receiver_that_leaves_takes_its_agreed_share_along_wherever_its_leg_is() {
    let mut rig = Rig::upgraded(vec![at_price("ab", 1), at_price("ac", 2), at_price("ad", 30)]);
    let serial = rig.book(tree(&["b", "c", "d"]));
    rig.advertise(vec![at_price("ac2", 50), at_price("ad2", 60)]).unwrap();
    rig.withdraw("ac");
    rig.withdraw("ad");
    rig.restart();
    rig.ask_for(serial, leaving("d")).unwrap();
    assert_eq!(rig.reservation(serial).price, Some(money(3)));
    rig.withdraw("ab");
    rig.withdraw("ac2");
    rig.ask_for(serial, leaving("c")).unwrap();
    assert_eq!(rig.shown(serial).state(), Failed);
    assert_eq!(rig.reservation(serial).price, Some(money(1)));
}

#[test]
fn a_trunk_is_paid_for_until_its_last_receiver_leaves() {
    for is_repaired in [false, true] {
        let mut rig = Rig::upgraded(vec![at_price("ab", 10), at_price("bc", 1)]);
        let serial = rig.book(tree(&["b"]));
        if is_repaired {
            rig.advertise(vec![at_price("ab2", 20)]).unwrap();
            rig.withdraw("ab");
        }
        rig.ask_for(serial, joining("c")).unwrap();
        rig.ask_for(serial, leaving("b")).unwrap();
        assert_eq!(rig.reservation(serial).price, Some(money(11)));
    }
}

#[test]
fn a_receiver_that_needs_a_faster_trunk_pays_for_it() {
    let slow = v1::Pathlet { latency_us: 8000, ..at_price("bc-slow", 1) };
    let mut rig = Rig::upgraded(vec![at_price("ab", 1), slow, at_price("cd", 1)]);
    let serial = rig.book(tree(&["c"]));
    rig.advertise(vec![at_price("bc-fast", 20)]).unwrap();
    rig.ask_for(serial, joining("d")).unwrap();
    let reservation = rig.reservation(serial);
    assert!(reservation.payout() >= money(22));
    assert_eq!(reservation.price, Some(reservation.payout()));
}

#[test]
fn less_protection_keeps_the_cheaper_leg_and_its_price() {
    let fast = v1::Pathlet { latency_us: 1, ..at_price("ab1", 5) };
    let mut rig = Rig::upgraded(vec![fast, at_price("ab2", 2)]);
    let serial = rig.book(standby(request("a", "b", 1000, 9)));
    let mut failed = rig.clone();
    failed.withdraw("ab1");
    failed.withdraw("ab2");
    for rig in [&mut rig, &mut failed] {
        rig.ask_for(serial, Reroute { protection: Some(Default::default()), ..Reroute::default() })
            .unwrap();
        assert_eq!(rig.reservation(serial).price, Some(money(2)));
    }
    assert_eq!(rig.path(serial), ["ab2"]);
}

#[test]
fn a_budget_below_the_price_needs_a_cheaper_path() {
    let mut rig = Rig::upgraded(vec![at_price("ab1", 5)]);
    let serial = rig.book(request("a", "b", 1000, 9));
    let budget = Reroute { budget_micros: Some(money(3).micros()), ..Reroute::default() };
    let refusal = rig.ask_for(serial, budget.clone()).unwrap_err();
    assert!(refusal.contains("budget"), "{refusal}");
    let halved = Reroute { bandwidth_kbps: Some(500), ..budget.clone() };
    rig.clone().ask_for(serial, halved).unwrap();
    rig.advertise(vec![at_price("ab2", 3)]).unwrap();
    rig.ask_for(serial, budget).unwrap();
    assert_eq!((rig.path(serial), rig.reservation(serial).price), (vec!["ab2"], Some(money(3))));
}
