//! States, reasons and quotes say what is so.

use super::*;

#[test]
fn a_booking_that_keeps_one_of_two_legs_has_not_failed() {
    let mut rig = Rig::upgraded(vec![hop("ab1"), hop("ab2")]);
    let window = Window { start: rig.now + HOUR, ..Window::ALWAYS };
    let serial = rig.book(PathRequest { window, ..standby(request("a", "b", 10, 9)) });
    rig.withdraw("ab1");
    assert_eq!(rig.shown(serial).state(), v1::ReservationState::Scheduled);
    rig.pass(HOUR);
    assert_eq!(rig.shown(serial).state(), Degraded);
}

#[test]
fn a_two_way_reservation_that_loses_one_way_keeps_no_rule() {
    let mut rig = Rig::upgraded(vec![hop("ab"), hop("ba")]);
    let serial = rig.book(PathRequest { bidirectional: true, ..request("a", "b", 10, 9) });
    rig.withdraw("ba");
    assert_eq!(rig.shown(serial).state(), Failed);
    assert_eq!((rig.rules("a"), rig.rules("b"), rig.booked("ab")), (vec![], vec![], 0));
}

#[test]
fn a_leg_that_gives_way_before_it_is_confirmed_makes_nothing_active() {
    let mut rig = Rig::upgraded(vec![hop("ab1")]);
    let serial = rig.request(request("a", "b", 10, 9)).unwrap();
    rig.confirm_once();
    rig.advertise(vec![hop("ab2")]).unwrap();
    let work = v1::Maintenance {
        subject: Some(on("ab1")),
        start_unix_us: Some((rig.now + HOUR).micros()),
        end_unix_us: (rig.now + 2 * HOUR).micros(),
        ..Default::default()
    };
    rig.commit(Kind::AnnounceMaintenance(work)).unwrap();
    let evacuation = rig.evacuation(serial).unwrap();
    rig.commit(evacuation).unwrap();
    rig.restart();
    assert_eq!(rig.shown(serial).state(), v1::ReservationState::Pending);
    rig.settle();
    assert_eq!((rig.shown(serial).state(), rig.path(serial)), (Active, vec!["ab2"]));
}

#[test]
fn a_refusal_names_the_dead_pathlet_or_the_offer_that_ends() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    let offer_end = Some((rig.now + HOUR).micros());
    rig.advertise(vec![v1::Pathlet { end_unix_us: offer_end, ..hop("cd") }]).unwrap();
    rig.set_health("ab", Some(Fault::Down));
    let dead = rig.ask(admit(request("a", "b", 10, 9))).unwrap_err();
    assert!(dead.contains("ab") && dead.contains("down") && !dead.contains("free"), "{dead}");
    let ending = rig.ask(admit(request("c", "d", 10, 9))).unwrap_err();
    assert!(
        ending.contains("cd") && ending.contains("offer") && !ending.contains("free"),
        "{ending}"
    );
}

#[test]
fn a_refusal_does_not_take_maintenance_for_the_clients_own_exclusion() {
    let mut rig =
        Rig::upgraded(vec![hop("ab1"), v1::Pathlet { bandwidth_kbps: 100, ..hop("ab2") }]);
    rig.plan_work(on("ab1"), 5);
    let refusal = rig.ask(admit(request("a", "b", 200, 9))).unwrap_err();
    assert!(refusal.contains("ab1 has maintenance") && !refusal.contains("to avoid"), "{refusal}");
}

#[test]
fn a_slow_pathlet_is_quoted_at_its_measured_latency() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    rig.set_health("ab", Some(Fault::Slow(Latency::from_micros(7000))));
    let answer = rig.call(None, Task::Quote(request("a", "b", 10, 9).into())).unwrap();
    let Answer::Quoted(front) = answer else { panic!("{answer:?}") };
    assert_eq!(front.quotes[0].leg.as_ref().unwrap().latency_us, 7000);
}

#[test]
fn a_standby_path_is_pending_while_its_ingress_may_send_into_a_leg_that_is_too_slow() {
    let slow = v1::Pathlet { latency_us: 8000, ..hop("ab2") };
    let mut rig = Rig::upgraded(vec![hop("ab1"), slow]);
    let serial = rig.book(standby(request("a", "b", 10, 9)));
    rig.advertise(vec![hop("ab3")]).unwrap();
    let id = rig.reservation(serial).id.into();
    let tighter = Reroute { id, max_latency_us: Some(2000), ..Reroute::default() };
    let command = rig.decide(modify(tighter)).unwrap().unwrap();
    rig.commit(command).unwrap();
    assert_eq!(rig.shown(serial).state(), v1::ReservationState::Pending);
    rig.settle();
    assert_eq!(rig.shown(serial).state(), Active);
}

#[test]
fn watchers_hear_of_a_warning_of_maintenance_and_of_its_end() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    let serial = rig.book(request("a", "b", 10, 9));
    let is_announced =
        |rig: &mut Rig| rig.state.take_changes().iter().any(|it| it.serial == Some(serial));
    rig.state.take_changes();
    rig.plan_work(on("ab"), 5);
    assert!(is_announced(&mut rig) && rig.shown(serial).reason.contains("has maintenance"));
    rig.happen(Kind::CancelMaintenance(1));
    assert!(is_announced(&mut rig) && rig.shown(serial).reason.is_empty());
}

#[test]
fn a_protected_path_that_could_have_one_dear_leg_names_the_cap() {
    let mut rig = Rig::upgraded(vec![at_price("ab1", 1), at_price("ab2", 1), at_price("ab3", 99)]);
    let serial = rig.book(standby(request("a", "b", 1000, 9)));
    rig.withdraw("ab1");
    rig.withdraw("ab2");
    let shown = rig.shown(serial);
    assert_eq!(shown.state(), Failed);
    assert!(shown.reason.contains("more than the operator pays"), "{}", shown.reason);
}

fn submit_twice(engine: &mut Engine<Reply>, request: &PathRequest) -> [Reply; 2] {
    [(); 2].map(|()| {
        let waiter = Reply::default();
        let idempotency = Some(IdempotencyKey { key: "once".into(), fingerprint: 0 });
        let task = admit(request.clone());
        engine.submit(
            Call { caller: None, idempotency, task, waiter: waiter.clone() },
            Duration::ZERO,
        );
        waiter
    })
}

#[test]
fn a_repeat_is_not_refused_the_path_that_is_being_cleared_for_its_original() {
    let mut rig = Rig::upgraded(["ab", "ac", "cb"].map(hop).into());
    rig.book(request("a", "b", 1000, 9));
    let mut engine = Engine::new(Settings::default());
    let replies = submit_twice(&mut engine, &request("a", "b", 1000, 1));
    rig.lead(&mut engine);
    let [first, second] = replies.map(|reply| match reply.0.take() {
        Some(Ok(Answer::Done(receipt))) => receipt.serials,
        other => panic!("{other:?}"),
    });
    assert_eq!((first, rig.all().count()), (second, 2));
}

#[test]
fn a_repeat_takes_no_capacity_from_the_next_request() {
    let mut rig = Rig::upgraded(["ab1", "ab2"].map(hop).into());
    let mut engine = Engine::new(Settings::default());
    let whole = request("a", "b", 1000, 9);
    submit_twice(&mut engine, &whole);
    submit(&mut engine, None, admit(PathRequest { max_wait: Some(HOUR), ..whole }));
    rig.step(&mut engine);
    assert_eq!((rig.booked("ab1"), rig.booked("ab2")), (1000, 1000));
}
