use super::*;

fn slow(pathlet: v1::Pathlet) -> v1::Pathlet {
    v1::Pathlet { latency_us: 5000, ..pathlet }
}

impl Rig {
    fn plan_round(&self) -> Round {
        Round::plan(self.situation(), &mut Default::default())
    }

    fn carry_out(&mut self, round: &Round) -> v1::ReconfigureResponse {
        let made = match round.task().map(|task| self.call(None, task)) {
            Some(Ok(Answer::Moved(made))) => made,
            other => other.map_or(Vec::new(), |other| panic!("{other:?}")),
        };
        round.report(Some(&made))
    }

    fn round(&mut self) -> v1::ReconfigureResponse {
        self.carry_out(&self.plan_round())
    }
}

/// A loose reservation has the cheap fast pathlet, and a tight one the dear. Then a slow one appears.
fn with_a_trade_to_make() -> (Rig, [Serial; 2]) {
    let mut rig = Rig::upgraded(vec![at_price("ab-cheap", 1), at_price("ab-dear", 10)]);
    let serials = [9, 1].map(|ms| rig.book(request("a", "b", 1000, ms)));
    rig.advertise(vec![slow(at_price("ab-slow", 2))]).unwrap();
    (rig, serials)
}

#[test]
fn one_reservation_pays_a_little_more_so_that_another_pays_much_less() {
    let (mut rig, [loose, tight]) = with_a_trade_to_make();
    let payout = rig.round().payout_micros.unwrap();
    assert_eq!((rig.path(loose), rig.path(tight)), (vec!["ab-slow"], vec!["ab-cheap"]));
    assert_eq!((payout.before, payout.after), (11_000_000, 3_000_000));
    assert!((2_900_000..=3_000_000).contains(&payout.bound), "{payout:?}");
    assert_eq!(rig.reservation(loose).price, Some(money(1)));
    assert_eq!(rig.round().moves, []);
}

#[test]
fn a_trade_is_dropped_whole_if_its_gain_has_gone_since_it_was_planned() {
    let (mut rig, [loose, tight]) = with_a_trade_to_make();
    let round = rig.plan_round();
    rig.happen(Kind::Release(rig.reservation(tight).id.into()));
    let report = rig.carry_out(&round);
    assert_eq!((report.moved, rig.path(loose)), (0, vec!["ab-cheap"]));
    assert_eq!(report.payout_micros.map(|it| it.before - it.after), Some(0));
}

#[test]
fn a_move_is_not_made_to_what_has_become_dearer_gone_or_due_for_maintenance() {
    let changes: [fn(&mut Rig); 3] = [
        |rig| rig.withdraw("ab-new"),
        |rig| rig.plan_work(on("ab-new"), 5),
        |rig| {
            rig.withdraw("ab-new");
            rig.advertise(vec![at_price("ab-in-its-place", 9)]).unwrap();
        },
    ];
    for change in changes {
        let mut rig = Rig::upgraded(vec![at_price("ab", 5)]);
        let serial = rig.book(request("a", "b", 1000, 9));
        rig.advertise(vec![at_price("ab-new", 1)]).unwrap();
        let round = rig.plan_round();
        change(&mut rig);
        assert_eq!((rig.carry_out(&round).moved, rig.path(serial)), (0, vec!["ab"]));
    }
}

#[test]
fn protected_paths_two_way_paths_and_trees_move_to_cheaper_pathlets() {
    let two_way = PathRequest { bidirectional: true, ..request("a", "b", 1000, 9) };
    for (wanted, legs) in
        [(standby(request("a", "b", 1000, 9)), 2), (two_way, 2), (tree(&["b", "c"]), 2)]
    {
        let offers = |suffix, price| {
            ["ab1", "ab2", "ba", "ac"].map(|id| at_price(&format!("{id}{suffix}"), price))
        };
        let mut rig = Rig::upgraded(offers("", 5).into());
        let serial = rig.book(wanted);
        rig.advertise(offers("-cheap", 1).into()).unwrap();
        assert_eq!(rig.round().moved, legs);
        assert_eq!(
            (rig.reservation(serial).payout(), rig.shown(serial).state()),
            (money(2), Active)
        );
    }
}

#[test]
fn a_failed_reservation_is_restored_before_a_waiting_one_is_admitted() {
    let mut rig = Rig::upgraded(vec![hop("ab1"), hop("ab2"), hop("ab3")]);
    let protected = rig.book(standby(request("a", "b", 1000, 9)));
    let tight = || request("a", "b", 1000, 1);
    let failing = rig.book(tight());
    let waiting = rig.book(PathRequest { max_wait: Some(HOUR), ..tight() });
    let lost = rig.path(failing).concat();
    rig.withdraw(&lost);
    rig.advertise(vec![slow(hop("ab-slow"))]).unwrap();
    assert_eq!(rig.shown(failing).state(), Failed);

    let report = rig.round();
    assert_eq!([report.unrestored, report.waiting].map(|it| it.unwrap().after), [0, 1]);
    assert_eq!([protected, failing].map(|it| rig.shown(it).state()), [Active; 2]);
    assert!(rig.path(waiting).is_empty());
}

#[test]
fn bookings_for_different_days_share_one_cheap_pathlet() {
    let mut rig = Rig::upgraded(vec![at_price("ab", 5)]);
    let serials = [1, 2, 3].map(|day| {
        let start = rig.now + 24 * day * HOUR;
        let window = cxp_topology::Window { start, end: start + 24 * HOUR };
        rig.book(PathRequest { window, ..request("a", "b", 1000, 9) })
    });
    rig.advertise(vec![at_price("ab-cheap", 1)]).unwrap();
    let payout = rig.round().payout_micros.unwrap();
    assert_eq!(serials.map(|serial| rig.path(serial)[0]), ["ab-cheap"; 3]);
    // Three days of a month of thirty.
    assert_eq!((payout.before, payout.after, payout.bound), (500_000, 100_000, 100_000));
}

#[test]
fn a_reservation_with_more_legs_than_the_limit_gets_a_round_to_itself() {
    let offers =
        |suffix, price| ["ab1", "ab2", "cd"].map(|id| at_price(&format!("{id}{suffix}"), price));
    let mut rig = Rig::upgraded(offers("", 5).into());
    rig.book(standby(request("a", "b", 1000, 9)));
    rig.book(request("c", "d", 1000, 9));
    rig.advertise(offers("-cheap", 1).into()).unwrap();
    let settings = Settings { max_moves: 1, ..Settings::default() };
    let moved = [(); 3].map(|()| {
        let situation = Situation::new(&rig.state, &anchors(), &settings, rig.now);
        rig.carry_out(&Round::plan(situation, &mut Default::default())).moved
    });
    assert_eq!(moved, [2, 1, 0]);
}
