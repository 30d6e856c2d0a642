//! Pairs of features that must agree, each as a short story told to the whole [`Engine`]. The
//! simulation looks for more.

use std::cell::RefCell;
use std::rc::Rc;

use cxp_proto::v1::ReservationState::{Active, Degraded, Failed};
use cxp_proto::v1::maintenance::Subject;
use cxp_topology::{IxpKey, Money, Protection};

use super::*;
use crate::anchors::AnchorTable;
use crate::leader::{Answer, Call, Engine, Now, Round, Settings, Waiter};
use crate::view;

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Default)]
struct Reply(Rc<RefCell<Option<Result<Answer, Rejection>>>>);

impl Waiter for Reply {
    fn is_gone(&self) -> bool {
        false
    }

    fn answer(self, answer: Result<Answer, Rejection>) {
        self.0.replace(Some(answer));
    }
}

/// A pathlet of 1 Mbit/s and 1 ms, between the exchanges that its id starts with.
fn hop(id: &str) -> v1::Pathlet {
    pathlet(id, &id[..1], &id[1..2], 1000, 1)
}

fn at_price(id: &str, price: u64) -> v1::Pathlet {
    let tariff = v1::Tariff { micros_per_mbps: price * 1_000_000, ..Default::default() };
    v1::Pathlet { tariff: Some(tariff), ..hop(id) }
}

/// All are connected. It is the rig that confirms their rules.
fn anchors() -> AnchorTable {
    let mut anchors = AnchorTable::default();
    for exchange in (0..EXCHANGES.len()).map(IxpKey::new) {
        anchors.connect(exchange, Duration::ZERO);
        anchors.confirm(exchange, 0);
    }
    anchors
}

fn money(units: u64) -> Money {
    Money::from_micros(units * 1_000_000)
}

fn standby(request: PathRequest) -> PathRequest {
    PathRequest { protection: Protection::Standby, ..request }
}

impl Rig {
    /// Runs a new leader's engine, and its worker, until it has nothing more to do.
    fn lead(&mut self, call: Option<Call<Reply>>) {
        let mut engine = Engine::new(Settings::default());
        call.into_iter().for_each(|call| engine.submit(call, Duration::ZERO));
        for _ in 0..1000 {
            let now = Now { time: Some(self.now), uptime: Duration::ZERO };
            let step = engine.step(&self.state, &anchors(), now);
            let outcomes = self.apply(step.batch.commands);
            engine.committed(&self.state, outcomes);
            step.search.into_iter().for_each(|search| engine.finish_search(search.run()));
            if engine.is_idle(&self.state) {
                return;
            }
            self.confirm_once();
            self.now = self.now + Duration::from_millis(20);
        }
        panic!("the engine does not come to rest");
    }

    fn come_to_rest(&mut self) {
        for _ in 0..3 {
            self.lead(None);
            self.settle();
        }
    }

    fn call(&mut self, caller: Option<&str>, task: Task) -> Result<Answer, Rejection> {
        let reply = Reply::default();
        let caller = caller.map(|identity| identity.parse().unwrap());
        self.lead(Some(Call { caller, idempotency: None, task, waiter: reply.clone() }));
        self.come_to_rest();
        reply.0.take().expect("every call is answered")
    }

    /// `Err` is the refusal.
    fn ask(&mut self, task: Task) -> Result<Serial, String> {
        match self.call(None, task).unwrap() {
            Answer::Done(receipt) => Ok(Serial(receipt.serials[0])),
            Answer::Refused(refusal) => Err(refusal.to_string()),
            Answer::Quoted(_) => panic!("no quote was asked for"),
        }
    }

    fn book(&mut self, request: PathRequest) -> Serial {
        self.ask(admit(request)).unwrap()
    }

    fn happen(&mut self, command: Kind) {
        self.commit(command).unwrap();
        self.come_to_rest();
    }

    fn withdraw(&mut self, pathlet: &str) {
        self.happen(Kind::WithdrawPathlet(pathlet.into()));
    }

    fn set_health(&mut self, pathlet: &str, fault: Option<Fault>) {
        self.happen(Kind::SetHealth(Fault::command(fault, &pathlet.parse().unwrap())));
    }

    /// An hour of maintenance, this many hours from now.
    fn plan_work(&mut self, subject: Subject, hours: u32) {
        let start = self.now + hours * HOUR;
        self.happen(Kind::AnnounceMaintenance(v1::Maintenance {
            subject: Some(subject),
            start_unix_us: Some(start.micros()),
            end_unix_us: (start + HOUR).micros(),
            ..Default::default()
        }));
    }

    fn pass(&mut self, time: Duration) {
        self.wait(time);
        self.come_to_rest();
    }

    fn shown(&self, serial: Serial) -> v1::Reservation {
        view::reservation(self.reservation(serial), &self.state, &anchors())
    }

    fn sorted_path(&self, serial: Serial) -> Vec<&str> {
        let mut pathlets = self.path(serial);
        pathlets.sort_unstable();
        pathlets
    }
}

fn on(pathlet: &str) -> Subject {
    Subject::PathletId(pathlet.into())
}

#[test]
fn many_equal_pathlets_do_not_hide_the_one_disjoint_pair() {
    let in_ducts = |id: &str, ducts: &[&str]| v1::Pathlet {
        risk_groups: ducts.iter().map(ToString::to_string).collect(),
        ..hop(id)
    };
    let mut pathlets = Vec::new();
    for number in 0..60 {
        pathlets.push(in_ducts(&format!("bc{number}"), &["east", "west"]));
        pathlets.extend(["ab", "cd"].map(|ends| hop(&format!("{ends}{number}"))));
    }
    pathlets.extend([in_ducts("bc-east", &["east"]), in_ducts("bc-west", &["west"])]);
    let mut rig = Rig::upgraded(pathlets);
    let serial = rig.book(standby(request("a", "d", 1000, 3)));
    assert_eq!(rig.sorted_path(serial)[2..4], ["bc-east", "bc-west"]);
}

#[test]
fn the_directions_of_a_two_way_request_are_searched_together() {
    // Each direction's fastest path takes both `bc` and what the other needs to avoid it.
    let slow = |id: &str| v1::Pathlet { latency_us: 5000, ..hop(id) };
    let pathlets = vec![hop("ab"), hop("bc"), hop("cd"), hop("db"), hop("ca"), slow("bd")];
    let mut rig = Rig::upgraded(pathlets);
    let serial = rig.book(PathRequest { bidirectional: true, ..request("a", "d", 1000, 6) });
    assert_eq!(rig.path(serial), ["ab", "bd", "db", "bc", "ca"]);
}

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
fn a_protected_reservation_grows_over_what_it_holds_itself() {
    let narrow = |id: &str| v1::Pathlet { bandwidth_kbps: 600, ..hop(id) };
    let mut rig = Rig::upgraded(vec![hop("ab1"), hop("ab2"), narrow("bc1"), narrow("bc2")]);
    let serial = rig.book(standby(request("a", "c", 600, 9)));
    rig.advertise(vec![hop("bc3"), hop("bc4")]).unwrap();
    rig.ask(rig.change(serial, 900)).unwrap();
    assert_eq!(rig.sorted_path(serial), ["ab1", "ab2", "bc3", "bc4"]);
}

#[test]
fn the_nearest_maintenance_is_avoided_first() {
    let mut rig = Rig::upgraded(vec![hop("ab1")]);
    let serial = rig.book(request("a", "b", 10, 9));
    rig.advertise(vec![hop("ab2")]).unwrap();
    rig.plan_work(on("ab2"), 100);
    rig.plan_work(on("ab1"), 1);
    assert_eq!(rig.path(serial), ["ab2"]);
    rig.pass(2 * HOUR);
    assert_eq!(rig.path(serial), ["ab1"]);
}

#[test]
fn a_reservation_that_sits_out_maintenance_keeps_its_claim() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    let serial = rig.book(request("a", "b", 1000, 9));
    rig.plan_work(on("ab"), 1);
    rig.pass(HOUR);
    assert_eq!(rig.shown(serial).state(), Failed);
    let window = Window { start: rig.now + 50 * HOUR, end: rig.now + 51 * HOUR };
    assert!(rig.ask(admit(PathRequest { window, ..request("a", "b", 1, 9) })).is_err());
    rig.pass(HOUR);
    assert_eq!(rig.shown(serial).state(), Active);
}

#[test]
fn maintenance_changes_the_ingress_only_when_it_starts_and_says_so_before() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    let serial = rig.book(request("10.0.0.9", "10.0.1.9", 10, 9));
    rig.happen(Kind::PutAccess(PutAccess { access: vec![access("10.0.0.0/24", "c", 1)] }));
    rig.advertise(vec![hop("cb")]).unwrap();
    rig.plan_work(on("ab"), 5);
    assert_eq!(rig.traffic("a"), [["ab"]]);
    assert!(rig.shown(serial).reason.contains("its ingress may change"));
    rig.pass(5 * HOUR);
    assert_eq!(rig.traffic("c"), [["cb"]]);
}

#[test]
fn maintenance_ends_with_its_pathlet() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    rig.plan_work(on("ab"), 5);
    rig.withdraw("ab");
    rig.advertise(vec![v1::Pathlet { asn: 64999, ..hop("ab") }]).unwrap();
    let serial = rig.book(request("a", "b", 10, 9));
    assert_eq!(rig.shown(serial).reason, "");
}

#[test]
fn one_leg_moves_ahead_of_maintenance_when_both_cannot() {
    let mut rig = Rig::upgraded(vec![hop("ab1"), hop("ab2")]);
    let serial = rig.book(standby(request("a", "b", 10, 9)));
    rig.advertise(vec![v1::Pathlet { asn: 64999, ..hop("ab3") }]).unwrap();
    rig.plan_work(Subject::Asn(64512), 5);
    assert!(rig.path(serial).contains(&"ab3"));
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
        let (plan, _) = Round::new(&rig.state, &anchors(), &Settings::default()).plan();
        let moves = plan.describe(&rig.state).unwrap();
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
    let [quote, booking] = [Reply::default(), Reply::default()];
    let tasks = [Task::Quote(request("a", "d", 1000, 9000).into()), admit(request("a", "b", 1, 9))];
    for ((caller, task), waiter) in
        ["client:one", "client:two"].iter().zip(tasks).zip([&quote, &booking])
    {
        let caller = Some(caller.parse().unwrap());
        engine.submit(
            Call { caller, idempotency: None, task, waiter: waiter.clone() },
            Duration::ZERO,
        );
    }
    let mut searches = Vec::new();
    let mut run_until_answered = |rig: &mut Rig, reply: &Reply, has_worker: bool| {
        for _ in 0..20 {
            let now = Now { time: Some(rig.now), uptime: Duration::ZERO };
            let step = engine.step(&rig.state, &anchors(), now);
            let outcomes = rig.apply(step.batch.commands);
            engine.committed(&rig.state, outcomes);
            searches.extend(step.search);
            if has_worker {
                searches.drain(..).for_each(|search| engine.finish_search(search.run()));
            }
        }
        reply.0.take().expect("an answer").unwrap()
    };
    assert!(matches!(run_until_answered(&mut rig, &booking, false), Answer::Done(_)));
    let Answer::Quoted(front) = run_until_answered(&mut rig, &quote, true) else {
        panic!("refused")
    };
    assert!(front.approximate && front.quotes.len() <= 16);
    let prices = front.quotes.iter().map(|quote| quote.price_micros / 1_000_000);
    assert_eq!((prices.clone().min(), prices.max()), (Some(3), Some(1_728_002)));
}

#[test]
fn a_claim_within_one_exchange_ends_with_the_maintenance() {
    let mut rig = Rig::upgraded(vec![hop("cd")]);
    let access =
        [("10.9.0.0/24", "a"), ("10.9.0.0/24", "c"), ("10.8.0.0/24", "a"), ("10.8.0.0/24", "d")];
    let access = access.map(|(prefix, ixp)| super::access(prefix, ixp, 1)).into();
    rig.happen(Kind::PutAccess(PutAccess { access }));
    let serial = rig.book(standby(request("10.9.0.1", "10.8.0.1", 10, 9)));
    rig.plan_work(Subject::Ixp("a".into()), 1);
    rig.pass(HOUR);
    assert_eq!((rig.shown(serial).state(), rig.path(serial)), (Degraded, vec!["cd"]));
    rig.pass(HOUR);
    assert_eq!(rig.reservation(serial).suspended_legs(), []);
}

#[test]
fn a_branch_does_not_move_to_and_fro_on_a_trunk_that_cannot_move() {
    let mut rig = Rig::upgraded(["ab", "bc", "bd1", "bd2"].map(hop).into());
    let receivers = vec!["c".parse().unwrap(), "d".parse().unwrap()];
    let serial = rig.book(PathRequest { receivers, ..request("a", "a", 10, 9) });
    rig.plan_work(on("bd1"), 9);
    rig.plan_work(Subject::Ixp("a".into()), 5);
    assert_eq!(rig.sorted_path(serial), ["ab", "ab", "bc", "bd2"]);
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
    let receivers = ["b", "c", "d"].map(|it| it.parse().unwrap()).into();
    let serial = rig.book(PathRequest { receivers, ..request("a", "a", 1000, 9) });
    rig.withdraw("ac");
    let id = rig.reservation(serial).id.into();
    let leave = vec!["d".into()];
    rig.ask(modify(Reroute { id, leave, ..Default::default() })).unwrap();
    assert_eq!(rig.reservation(serial).price, Some(money(3)));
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
