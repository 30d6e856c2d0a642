use cxp_proto::v1::loss::Subject as Lost;

use super::*;
use crate::leader::{Depth, Refusals, Signals, rank_failures, what_if};

fn minute() -> Duration {
    Duration::from_secs(60)
}

fn loss(subject: Lost) -> v1::Loss {
    v1::Loss { subject: Some(subject) }
}

fn losing(rig: &Rig, subject: Lost) -> Result<v1::Harm, Rejection> {
    let question = v1::WhatIfRequest { losses: vec![loss(subject)], ..Default::default() };
    Ok(what_if(rig.situation(), &question, &Refusals::default(), &minute)?.harm.unwrap())
}

#[test]
fn losses_are_ranked_by_what_fails_and_each_is_tried_on_the_same_state() {
    let mut rig = Rig::upgraded(vec![at_price("ab1", 1), at_price("ab2", 3), hop("cd")]);
    rig.book(request("a", "b", 1000, 9));
    rig.book(request("c", "d", 400, 9));
    let ranking = rank_failures(rig.situation(), 0, &minute).unwrap();
    assert_eq!((ranking.tried, ranking.untried), (7, 0));
    assert_eq!(ranking.failures[0].loss, Some(loss(Lost::Asn(64512))));
    let last = ranking.failures[6].harm.unwrap();
    assert_eq!((last.failed, last.moved, last.payout_change_micros), (0, 1, 2_000_000));
    for failure in ranking.failures {
        assert_eq!(losing(&rig, failure.loss.unwrap().subject.unwrap()).ok(), failure.harm);
    }
}

#[test]
fn the_loss_of_an_access_isp_fails_its_flows_and_an_unknown_name_is_an_error() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    rig.book(request("10.0.0.1", "10.0.1.1", 1000, 9));
    assert_eq!(losing(&rig, Lost::Asn(64600)).unwrap().failed_kbps, 1000);
    for unknown in [
        Lost::Asn(1),
        Lost::RiskGroup("x".into()),
        Lost::Ixp("x".into()),
        Lost::PathletId("x".into()),
    ] {
        assert!(losing(&rig, unknown).is_err());
    }
}

/// Each client has been refused from a to c, where only the second hop is lacking.
fn refused(sizes: &[(&str, u64)]) -> (Rig, Refusals) {
    let wide = v1::Pathlet { bandwidth_kbps: 100_000, ..hop("bc") };
    let mut rig = Rig::upgraded(vec![v1::Pathlet { bandwidth_kbps: 100_000, ..hop("ab") }, wide]);
    rig.book(PathRequest { pinned: true, ..request("b", "c", 100_000, 9) });
    let mut refusals = Refusals::default();
    for &(caller, kbps) in sizes.iter().chain(sizes) {
        refusals.record(&caller.parse().unwrap(), request("a", "c", kbps, 43), rig.now);
    }
    (rig, refusals)
}

#[test]
fn a_new_pathlet_admits_as_many_recent_refusals_as_it_has_room_for() {
    let (rig, refusals) = refused(&[("client:a", 600), ("client:b", 300), ("client:c", 200)]);
    let question = v1::WhatIfRequest { new_pathlets: vec![hop("bc2")], ..Default::default() };
    let answer = what_if(rig.situation(), &question, &refusals, &minute).unwrap();
    assert_eq!((answer.refusals_admitted, answer.refusals_admitted_kbps), (2, 900));
}

#[test]
fn an_isp_sees_a_signal_only_if_three_others_ask_and_cannot_read_the_largest_from_it() {
    let shown = |sizes: &[(&str, u64)], viewer: &str| {
        let (rig, refusals) = refused(sizes);
        let signals = Signals::find(rig.situation(), &Default::default(), &refusals, Depth::Full);
        let shown = signals.shown_to(Some(&viewer.parse().unwrap()));
        shown
            .into_iter()
            .map(|it| (it.to_ixp, it.max_latency_us, it.demand_kbps, it.requests))
            .collect::<Vec<_>>()
    };
    let sizes = [("client:a", 9100), ("client:b", 310), ("isp:7", 200)];
    assert_eq!(shown(&sizes, "operator:o"), [("c".into(), 40_000, 9610, Some(3))]);
    assert_eq!(shown(&sizes, "isp:8"), [("c".into(), 40_000, 800, None)]);
    assert_eq!(shown(&sizes, "isp:7"), []);
    assert_eq!(shown(&sizes[..2], "isp:8"), []);
}

#[test]
fn an_isp_is_not_shown_a_latency_that_only_one_client_asks_for() {
    let (rig, mut refusals) = refused(&[("client:a", 100), ("client:b", 100), ("client:c", 100)]);
    refusals.record(&"client:d".parse().unwrap(), request("a", "c", 700, 17), rig.now);
    let signals = Signals::find(rig.situation(), &Default::default(), &refusals, Depth::Full);
    let [operator, isp] =
        ["operator:o", "isp:8"].map(|it| signals.shown_to(Some(&it.parse().unwrap())).remove(0));
    assert_eq!((operator.max_latency_us, operator.demand_kbps), (15_000, 1000));
    assert_eq!((isp.max_latency_us, isp.demand_kbps), (40_000, 300));
}
