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

/// An engine in which ten calls of one tenant wait, with a share that has room for a few.
fn with_a_greedy_tenant() -> (Rig, Engine<Reply>, Vec<Reply>) {
    let rig = Rig::upgraded(vec![hop("ab")]);
    let mut engine = Engine::new(Settings { turn_steps: 1000, ..Settings::default() });
    let mut book = || submit(&mut engine, Some("client:one"), admit(request("a", "b", 1, 9)));
    let replies = (0..10).map(|_| book()).collect();
    (rig, engine, replies)
}

fn take_answers(replies: &[Reply]) -> Vec<Result<Answer, Rejection>> {
    replies.iter().filter_map(|reply| reply.0.take()).collect()
}

#[test]
fn a_tenant_that_has_used_up_its_share_sits_out_one_step_for_another() {
    let (mut rig, mut engine, greedy) = with_a_greedy_tenant();
    let answered = [false, false, true, true].map(|has_rival| {
        let book = || submit(&mut engine, Some("client:two"), admit(request("a", "b", 1, 9)));
        let modest = has_rival.then(book);
        rig.step(&mut engine);
        assert!(modest.is_none_or(|reply| matches!(reply.0.take(), Some(Ok(Answer::Done(_))))));
        !take_answers(&greedy).is_empty()
    });
    assert_eq!(answered, [true, true, false, true]);
}

#[test]
fn searches_that_wait_too_long_behind_their_tenants_others_are_told_so() {
    let (mut rig, mut engine, greedy) = with_a_greedy_tenant();
    rig.step_at(&mut engine, Duration::from_secs(4));
    let answers = take_answers(&greedy);
    assert_eq!(answers.len(), greedy.len());
    assert!(matches!(answers.first(), Some(Ok(Answer::Done(_)))));
    assert!(matches!(answers.last(), Some(Err(Rejection::Exhausted(_)))));
}

#[test]
fn a_search_that_waits_too_long_for_a_busy_worker_is_told_so() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    let mut engine = Engine::new(Settings { turn_steps: 0, ..Settings::default() });
    let [first, second] = ["client:one", "client:two"]
        .map(|caller| submit(&mut engine, Some(caller), admit(request("a", "b", 1, 9))));
    let _never_finished = rig.step(&mut engine).expect("the first goes to the worker");
    rig.step(&mut engine);
    rig.step_at(&mut engine, Duration::from_secs(4));
    assert!(first.0.take().is_none());
    assert!(matches!(second.0.take(), Some(Err(Rejection::Exhausted(_)))));
}

#[test]
fn an_overdue_repeat_of_a_booking_still_gets_its_receipt() {
    let (mut rig, mut engine, _) = with_a_greedy_tenant();
    let idempotency = Some(IdempotencyKey { key: "once".into(), fingerprint: 0 });
    let task = || admit(request("a", "b", 1, 9));
    let original = rig.decide(task()).unwrap().unwrap();
    rig.commit_with(idempotency.clone(), original).unwrap();
    let repeat = Reply::default();
    let caller = Some("client:one".parse().unwrap());
    engine
        .submit(Call { caller, idempotency, task: task(), waiter: repeat.clone() }, Duration::ZERO);
    for _ in 0..2 {
        rig.step_at(&mut engine, Duration::from_secs(4));
    }
    assert!(matches!(repeat.0.take(), Some(Ok(Answer::Done(_)))));
}
