//! No tenant can hurt another.

use super::*;

#[test]
fn a_clash_of_flows_does_not_name_a_strangers_reservation() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    rig.grant("client:wide", &["10.0.0.0/24"]);
    rig.grant("client:narrow", &["10.0.0.0/28"]);
    let flow = request("10.0.0.9", "10.0.1.9", 10, 9);
    let serial = rig.request_as("client:wide", flow.clone()).unwrap();
    let id = rig.reservation(serial).id.to_string();
    for (caller, is_told) in [("client:narrow", false), ("client:wide", true)] {
        let rejection = rig.call(Some(caller), admit(flow.clone())).unwrap_err();
        assert_eq!(format!("{rejection:?}").contains(&id), is_told, "{rejection:?}");
    }
}

#[test]
fn a_change_that_asks_for_more_needs_the_grant_of_today() {
    // At version 1 a reservation outlives its grant.
    let mut rig = Rig::new(vec![hop("ab")]);
    rig.grant("client:one", &["10.0.0.0/24"]);
    let serial = rig.request_as("client:one", request("10.0.0.9", "10.0.1.9", 10, 9)).unwrap();
    rig.grant("client:one", &[]);
    assert!(rig.call(Some("client:one"), rig.change(serial, 20)).is_err());
    assert!(rig.call(Some("client:one"), rig.change(serial, 5)).is_ok());
}

#[test]
fn a_huge_front_is_quoted_in_short_while_another_tenant_is_served() {
    let mut pathlets = Vec::new();
    for (ends, weight) in [("ab", 1), ("bc", 120), ("cd", 14_400)] {
        for number in 0..120 {
            let latency_us = 1 + (119 - number) * weight;
            let priced = at_price(&format!("{ends}{number}"), 1 + number * weight);
            pathlets.push(v1::Pathlet { latency_us, ..priced });
        }
    }
    let mut rig = Rig::upgraded(pathlets);
    let mut engine = Engine::new(Settings::default());
    let quote =
        submit(&mut engine, Some("client:one"), Task::Quote(request("a", "d", 1000, 9000).into()));
    let booking = submit(&mut engine, Some("client:two"), admit(request("a", "b", 1, 9)));
    let search = rig.step(&mut engine).expect("the quote goes to the worker");
    assert!(matches!(booking.0.take(), Some(Ok(Answer::Done(_)))));
    engine.finish_search(search.run());
    rig.lead(&mut engine);
    let Some(Ok(Answer::Quoted(front))) = quote.0.take() else { panic!("no quotes") };
    assert!(front.approximate && front.quotes.len() <= 16);
    let prices = front.quotes.iter().map(|quote| quote.price_micros / 1_000_000);
    assert_eq!((prices.clone().min(), prices.max()), (Some(3), Some(1_728_002)));
}

#[test]
fn one_tenants_refusals_do_not_stop_room_being_made_for_another() {
    let mut rig = Rig::upgraded(["ab", "ac", "cb"].map(hop).into());
    let in_the_way = rig.book(request("a", "b", 1000, 9));
    let mut engine = Engine::new(Settings::default());
    for _ in 0..20 {
        submit(&mut engine, Some("client:one"), admit(request("d", "a", 1, 9)));
    }
    rig.lead(&mut engine);
    let reply = submit(&mut engine, Some("client:two"), admit(request("a", "b", 1000, 1)));
    rig.lead(&mut engine);
    assert!(matches!(reply.0.take(), Some(Ok(Answer::Done(_)))));
    assert_eq!(rig.path(in_the_way), ["ac", "cb"]);
}
