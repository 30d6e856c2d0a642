//! Legs make way for maintenance, or keep their claim through it.

use super::*;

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
