//! Changes of protection, and of a tree's receivers.

use cxp_proto::convert::protection_to_wire;
use cxp_topology::Receiver;

use super::*;

impl Rig {
    fn amend(&mut self, serial: Serial, change: Reroute) -> Result<(), String> {
        let task = modify(Reroute { id: self.reservation(serial).id.into(), ..change });
        let command = self.decide(task).unwrap().map_err(|refusal| refusal.to_string())?;
        self.commit(command).map(drop).map_err(|rejection| format!("{rejection:?}"))
    }

    fn protect(&mut self, serial: Serial, how: &str) -> Result<(), String> {
        let protection = Some(protection_to_wire(how.parse().unwrap(), Default::default()));
        self.amend(serial, Reroute { protection, ..Reroute::default() })
    }

    fn join(&mut self, serial: Serial, receiver: &str) -> Result<(), String> {
        let join = vec![(&receiver.parse::<Receiver>().unwrap()).into()];
        self.amend(serial, Reroute { join, ..Reroute::default() })
    }

    fn plant(&mut self, receivers: &str) -> Serial {
        let receivers = receivers.split(' ').map(|it| it.parse().unwrap()).collect();
        let serial = self.request(PathRequest { receivers, ..request("a", "a", 10, 50) }).unwrap();
        self.settle();
        serial
    }
}

#[test]
fn a_change_of_protection_needs_no_spare_capacity_and_never_interrupts_the_ingress_rule() {
    let mut rig = Rig::new(["x", "y", "z"].map(|id| pathlet(id, "a", "b", 10, 1)).into());
    let serial = rig.request(request("a", "b", 10, 5)).unwrap();
    rig.settle();
    let label = rig.rules("a")[0].label;
    for (how, booked) in [("standby", 20), ("fec:2+1", 15), ("duplicate", 20), ("none", 10)] {
        rig.protect(serial, how).unwrap();
        while let Some(step) = rig.confirmations().pop() {
            rig.commit(step).unwrap();
            let [rule] = &rig.rules("a")[..] else { panic!("no ingress rule on the way to {how}") };
            assert_eq!((rule.label, rule.classifier.as_ref().unwrap().police_kbps), (label, 10));
            rig.traffic("a");
        }
        rig.settle();
        assert_eq!(["x", "y", "z"].map(|id| rig.booked(id)).iter().sum::<u64>(), booked, "{how}");
    }
    let before = rig.reservation(serial).clone();
    assert!(rig.protect(serial, "fec:3+1").unwrap_err().contains("needs 4 disjoint paths"));
    assert_eq!(*rig.reservation(serial), before);
}

#[test]
fn protection_moves_a_path_that_is_in_the_way_of_every_second_one() {
    let slow = [pathlet("ac", "a", "c", 10, 5), pathlet("bd", "b", "d", 10, 5)];
    let fast = [("ab", "a", "b"), ("bc", "b", "c"), ("cd", "c", "d")];
    let mut rig = Rig::new(fast.map(|(id, from, to)| pathlet(id, from, to, 10, 1)).into());
    let serial = rig.request(request("a", "d", 10, 9)).unwrap();
    rig.advertise(slow.into()).unwrap();
    rig.protect(serial, "standby").unwrap();
    assert!(!rig.path(serial).contains(&"bc"));
}

fn fork() -> Rig {
    let hops = [("ab", "a", "b"), ("bc", "b", "c"), ("bd", "b", "d")];
    Rig::new(hops.map(|(id, from, to)| pathlet(id, from, to, 10, 5)).into())
}

#[test]
fn receivers_join_and_leave_a_full_trunk_without_touching_the_others() {
    let mut rig = fork();
    let serial = rig.plant("c");
    let first = (rig.reservation(serial).legs[0].clone(), rig.rules("a"), rig.rules("c"));
    assert!(rig.join(serial, "d=9ms").unwrap_err().starts_with("for the receiver d"));
    rig.join(serial, "d").unwrap();
    rig.join(serial, "b").unwrap();
    rig.settle();
    assert_eq!(
        (["ab", "bc", "bd"].map(|id| rig.booked(id)), rig.deliveries(serial).len()),
        ([10; 3], 3)
    );
    rig.amend(serial, Reroute { leave: vec!["d".into(), "b".into()], ..Reroute::default() })
        .unwrap();
    rig.settle();
    assert_eq!((rig.reservation(serial).legs[0].clone(), rig.rules("a"), rig.rules("c")), first);
    assert_eq!((rig.booked("bd"), rig.reservation(serial).terminals.len()), (0, 2));
}

#[test]
fn a_receiver_that_the_tree_is_too_slow_for_gets_a_way_of_its_own() {
    let mut rig = fork();
    let serial = rig.plant("c");
    rig.advertise(vec![pathlet("express", "a", "b", 10, 1)]).unwrap();
    rig.join(serial, "d=6ms").unwrap();
    assert_eq!(rig.path(serial), ["ab", "bc", "express", "bd"]);
}

#[test]
fn a_broken_trunk_is_replaced_once_for_all_its_receivers() {
    let mut rig = fork();
    let serial = rig.plant("c d");
    rig.advertise(vec![pathlet("spare", "a", "b", 10, 9)]).unwrap();
    rig.commit(Kind::WithdrawPathlet("ab".into())).unwrap();
    rig.repair(serial);
    rig.settle();
    assert_eq!(rig.traffic("a"), [["spare", "bc"], ["spare", "bd"]]);
    assert!(rig.modify(serial, 5) && rig.modify(serial, 10) && !rig.modify(serial, 11));

    rig.commit(Kind::WithdrawPathlet("bd".into())).unwrap();
    rig.repair(serial);
    rig.settle();
    assert_eq!(rig.traffic("a"), [["spare", "bc"]]);
    rig.amend(serial, Reroute { leave: vec!["d".into()], ..Reroute::default() }).unwrap();
    assert_eq!(rig.reservation(serial).failure, None);
}
