//! Exchanges that are dead or cannot install rules, and hand-offs that no packet can cross.

use cxp_proto::v1::{Acknowledgement, HandoffProblem, Link, charge};

use super::*;
use crate::rule_sync::RuleSync;
use crate::state::{AccessPort, Closure, ExchangeFault};

const LONG: Duration = Duration::from_secs(5);

impl Rig {
    pub(super) fn key(&self, ixp: &str) -> IxpKey {
        self.state.topology().exchange_key(&ixp.parse().unwrap()).unwrap()
    }

    fn without(&self, ixp: &str, away_for: Duration) -> AnchorTable {
        let mut anchors = anchors();
        anchors.disconnect(self.key(ixp), Duration::ZERO);
        (0..EXCHANGES.len())
            .for_each(|index| _ = anchors.hear(IxpKey::new(index), false, away_for));
        anchors.review(&self.state, away_for);
        anchors
    }

    /// Lets an engine decide all that it can, while no anchor confirms anything.
    fn lead_with(&mut self, anchors: &AnchorTable, task: Option<Task>) {
        let mut engine = Engine::new(Settings::default());
        task.into_iter().for_each(|task| _ = submit(&mut engine, None, task));
        for _ in 0..5 {
            let step =
                engine.step(&self.state, anchors, Now { time: Some(self.now), uptime: LONG });
            let outcomes = self.apply(step.batch.commands);
            engine.committed(&self.state, outcomes);
        }
    }

    fn newest(&self) -> Serial {
        self.all().last().unwrap().serial
    }

    fn set_exchange(&mut self, ixp: &str, fault: Option<ExchangeFault>) {
        self.happen(ExchangeFault::command(fault, &ixp.parse().unwrap()));
    }

    /// For each pathlet that has been paid for, and for the invoice's credit: for how many whole hours.
    fn hours_paid(&self) -> (Vec<(String, u64)>, u64) {
        let (_, account) = self.state.books().accounts_from(Serial::MIN).next().unwrap();
        let period = Window { start: self.all().next().unwrap().created, end: self.now };
        let charges = account.charges(None, period, self.now);
        let (payouts, invoice): (Vec<_>, Vec<_>) =
            charges.into_iter().partition(|it| it.kind() == charge::Kind::Payout);
        let hours = |micros: u64| micros / HOUR.as_micros() as u64;
        let credited = u128::from(invoice[0].time_us) * u128::from(invoice[0].deduction_micros)
            / u128::from(invoice[0].amount_micros);
        let paid = payouts.into_iter().map(|it| (it.pathlet_id, hours(it.time_us))).collect();
        (paid, hours(credited as u64 + 1_000_000))
    }
}

#[test]
fn a_request_and_a_repair_cross_an_anchor_that_is_away_only_if_there_is_no_other_way() {
    let mut rig = Rig::upgraded(["ab", "bd", "ac", "cb"].map(hop).into());
    rig.advertise(vec![v1::Pathlet { latency_us: 5000, ..hop("cd") }]).unwrap();
    let anchors = rig.without("b", Duration::ZERO);
    rig.lead_with(&anchors, Some(admit(request("a", "d", 10, 3))));
    assert_eq!(rig.path(rig.newest()), ["ab", "bd"]);
    rig.lead_with(&anchors, Some(admit(request("a", "d", 10, 9))));
    let serial = rig.newest();
    assert_eq!(rig.path(serial), ["ac", "cd"]);

    rig.advertise(vec![v1::Pathlet { latency_us: 6000, ..hop("cd2") }]).unwrap();
    rig.commit(Kind::WithdrawPathlet("cd".into())).unwrap();
    rig.lead_with(&anchors, None);
    assert_eq!(rig.path(serial), ["ac", "cd2"]);
}

#[test]
fn a_leg_that_is_not_confirmed_in_time_is_placed_elsewhere() {
    let mut rig = Rig::upgraded(["ab", "bd"].map(hop).into());
    let serial = rig.request(request("a", "d", 10, 9)).unwrap();
    rig.advertise(["ac", "cd"].map(hop).into()).unwrap();
    rig.lead_with(&rig.without("b", Duration::from_secs(1)), None);
    assert_eq!(rig.path(serial), ["ab", "bd"]);
    rig.lead_with(&rig.without("b", LONG), None);
    assert_eq!(rig.path(serial), ["ac", "cd"]);
}

#[test]
fn an_anchor_that_leaves_an_update_unconfirmed_is_away_until_it_confirms() {
    let rig = Rig::upgraded(vec![]);
    let mut anchors = anchors();
    let slow = rig.key("b");
    anchors.await_confirmation(slow, Duration::ZERO);
    (0..EXCHANGES.len()).for_each(|index| _ = anchors.hear(IxpKey::new(index), false, LONG));
    assert!(anchors.review(&rig.state, LONG));
    assert!(anchors.away(&rig.state) == [slow] && anchors.is_overdue(slow));
    anchors.confirm(slow, 1, LONG);
    assert!(anchors.away(&rig.state).is_empty() && !anchors.is_overdue(slow));
}

#[test]
fn an_outage_earns_the_client_its_credit_and_costs_the_isps_at_that_exchange_nothing() {
    let mut rig = Rig::upgraded(["ab", "bc", "cd"].map(|id| at_price(id, 1000)).into());
    let serial = rig.book(request("a", "d", 1000, 9));
    rig.pass(HOUR);
    rig.set_exchange("b", Some(ExchangeFault::Down));
    rig.restart();
    rig.pass(2 * HOUR);
    rig.withdraw("bc");
    rig.pass(HOUR);
    rig.set_exchange("b", None);
    rig.pass(HOUR);
    let paid = [("ab", 4), ("bc", 3), ("cd", 1)].map(|(id, hours)| (id.to_owned(), hours));
    assert_eq!(rig.hours_paid(), (paid.into(), 4));
    assert_eq!(rig.state.compliance(rig.now), []);
    assert!(rig.shown(serial).reason.starts_with("the switch of b was down"));
}

fn rig_with_two_ways_in() -> (Rig, Serial) {
    let mut rig = Rig::upgraded(["ad", "bd"].map(hop).into());
    let access = |ixp: &str| v1::Access {
        prefix: "192.0.2.0/24".into(),
        asn: 9,
        ixp: ixp.into(),
        ..Default::default()
    };
    rig.happen(Kind::PutAccess(PutAccess { access: vec![access("a")] }));
    let serial = rig.book(request("192.0.2.1", "d", 10, 9));
    rig.happen(Kind::PutAccess(PutAccess { access: vec![access("b")] }));
    (rig, serial)
}

fn problem(link: Link) -> HandoffProblem {
    HandoffProblem { link: Some(link), reason: "its port is down".into() }
}

#[test]
fn a_dead_access_port_moves_the_ingress_and_leaves_the_exchange_open() {
    let (mut rig, serial) = rig_with_two_ways_in();
    let down = problem(Link { asn: 9, ..Link::default() });
    let [at_a, at_b] = ["a", "b"].map(|ixp| AccessPort::of(&ixp.parse().unwrap(), &down).unwrap());
    rig.happen(at_a.command(Some(&Closure::of(&down))));
    assert_eq!(rig.path(serial), ["bd"]);
    rig.book(request("a", "d", 10, 9));
    rig.happen(at_b.command(Some(&Closure::of(&down))));
    rig.restart();
    let shown = rig.shown(serial);
    assert!(
        shown.state() == Failed && shown.reason.contains("AS9 at b is closed: its port is down")
    );
    rig.happen(at_a.command(None));
    assert_eq!((rig.shown(serial).state(), rig.path(serial)), (Active, vec!["ad"]));
}

#[test]
fn a_narrow_access_port_is_closed_only_to_larger_packets_also_after_a_restart() {
    let (mut rig, serial) = rig_with_two_ways_in();
    let narrow = |mtu| problem(Link { asn: 9, mtu, ..Link::default() });
    let ixp = "a".parse().unwrap();
    let port = AccessPort::of(&ixp, &narrow(0)).unwrap();
    rig.happen(port.command(Some(&Closure::of(&narrow(1501)))));
    rig.restart();
    assert_eq!(rig.path(serial), ["ad"]);
    assert_eq!(rig.state.health().closed_access().count(), 0);
    assert_eq!(rig.state.closed_access_at(&ixp)[0].mtu, 1501);
    rig.happen(port.command(Some(&Closure::of(&narrow(1401)))));
    assert_eq!(rig.path(serial), ["bd"]);
}

#[test]
fn a_rule_that_is_rejected_for_its_hand_off_closes_only_that_pathlet() {
    for is_of_handoff in [true, false] {
        let mut rig = Rig::upgraded(vec![hop("ab1")]);
        let serial = rig.request(request("a", "b", 10, 9)).unwrap();
        rig.advertise(vec![hop("ab2")]).unwrap();
        let mut sync = RuleSync::new(rig.key("b"), 1, cxp_proto::VERSION);
        let rule =
            sync.next_update(&rig.state, Default::default(), |_| None).unwrap().rules.remove(0);
        let acknowledgement = Acknowledgement {
            rejected: [(rule.label, "no".into())].into(),
            handoff_problems: Vec::from_iter(is_of_handoff.then(|| problem(rule.input.unwrap()))),
            version: 0,
        };
        for reject in sync.rejections(&rig.state, &acknowledgement) {
            rig.happen(Kind::Reject(reject));
        }
        assert_eq!(rig.path(serial), if is_of_handoff { vec!["ab2"] } else { vec![] });
        assert_eq!(rig.state.compliance(rig.now), []);
    }
}

#[test]
fn an_anchor_of_version_1_is_sent_nothing_newer() {
    let mut rig = Rig::upgraded(["ab1", "ab2"].map(hop).into());
    rig.book(standby(PathRequest {
        burst: Some(Duration::from_millis(5)),
        ..request("a", "b", 10, 9)
    }));
    let newer_fields = |version| {
        let update = RuleSync::new(rig.key("a"), 1, version).next_update(
            &rig.state,
            Default::default(),
            |_| None,
        );
        let rule = update.unwrap().rules.remove(0);
        let output = &rule.outputs[0];
        [
            output.sequence,
            output.link.as_ref().unwrap().mtu.into(),
            rule.classifier.unwrap().burst_us,
        ]
    };
    assert_eq!((newer_fields(1), newer_fields(2).contains(&0)), ([0; 3], false));
}

impl Rig {
    /// It starts after so many hours, and lasts one.
    fn later(&self, hours: u32, request: PathRequest) -> PathRequest {
        let start = self.now + hours * HOUR;
        PathRequest { window: Window { start, end: start + HOUR }, ..request }
    }
}

#[test]
fn a_fault_leaves_a_booking_alone_until_it_is_imminent() {
    for is_exchange_down in [false, true] {
        let mut rig = Rig::upgraded(["ab", "bd"].map(hop).into());
        let serial = rig.book(rig.later(24, request("a", "d", 10, 9)));
        let cause = if is_exchange_down {
            rig.set_exchange("b", Some(ExchangeFault::Down));
            "the switch of b is down"
        } else {
            rig.set_health("ab", Some(Fault::Down));
            "pathlet ab is down"
        };
        let second = rig.book(rig.later(48, request("a", "d", 10, 9)));
        assert_eq!(rig.ask(admit(request("a", "d", 10, 9))).unwrap_err(), cause);
        rig.pass(22 * HOUR);
        let shown = rig.shown(serial);
        assert_eq!(shown.state(), Scheduled);
        assert!(shown.reason.starts_with(cause), "{}", shown.reason);

        rig.pass(HOUR);
        assert_eq!(rig.shown(serial).state(), Failed);
        assert_eq!(rig.shown(second).state(), Scheduled);
        rig.set_exchange("b", None);
        rig.set_health("ab", None);
        assert_eq!(rig.shown(serial).state(), Scheduled);
        assert_eq!(rig.shown(second).reason, "");
    }
}

#[test]
fn a_distant_booking_prefers_a_sound_way_and_an_imminent_one_moves_to_it() {
    let mut rig = Rig::upgraded(["ad", "ab", "bd"].map(hop).into());
    let first = rig.book(rig.later(24, request("a", "d", 10, 9)));
    rig.set_health("ad", Some(Fault::Lossy));
    let second = rig.book(rig.later(24, request("a", "d", 10, 9)));
    rig.ask_for(first, Reroute { bandwidth_kbps: Some(20), ..Reroute::default() }).unwrap();
    assert_eq!(rig.path(first), ["ad"]);
    assert_eq!(rig.path(second), ["ab", "bd"]);
    rig.pass(23 * HOUR);
    assert_eq!(rig.path(first), ["ab", "bd"]);
}

#[test]
fn a_refusal_names_no_dead_exchange_that_is_out_of_its_way() {
    let mut rig = Rig::upgraded(["ab", "bd"].map(hop).into());
    rig.set_exchange("b", Some(ExchangeFault::Down));
    rig.set_exchange("c", Some(ExchangeFault::Down));
    assert_eq!(rig.ask(admit(request("a", "d", 10, 9))).unwrap_err(), "the switch of b is down");
}
