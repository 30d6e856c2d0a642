//! Rights that end, and limits that keep one tenant from using up what all share.

use cxp_proto::Bearer;
use prost::Message;
use uuid::Uuid;

use super::*;
use crate::state::{MAX_ENDED, MAX_EVENTS, MAX_RECEIPTS, MAX_UNDELETED_LEGS};
use crate::stored::{Admit, PostdatedCertificate};
use crate::stored::{Record, record};

const DAY: Duration = Duration::from_secs(86_400);

fn network() -> Vec<v1::Pathlet> {
    vec![pathlet("ac", "a", "c", 1_000_000, 5), pathlet("bc", "b", "c", 1_000_000, 5)]
}

fn advertise(rig: &mut Rig, asn: u32, prefix: &str, ixp: &str) -> Outcome {
    let access = vec![v1::Access { asn, ..access(prefix, ixp, 1) }];
    rig.commit_as(&format!("isp:{asn}"), Kind::PutAccess(PutAccess { access }))
}

fn set_limits(rig: &mut Rig, identity: &str, limits: v1::SetLimitsRequest) {
    let limits = v1::SetLimitsRequest { identity: identity.into(), ..limits };
    rig.commit(Kind::SetLimits(limits)).unwrap();
}

fn is_exhausted<T>(outcome: Result<T, Rejection>) -> bool {
    matches!(outcome, Err(Rejection::Exhausted(_)))
}

/// Books and releases the same path many times in one batch. Returns the outcomes.
fn churn(rig: &mut Rig, actor: &str, request: PathRequest, times: usize) -> Vec<Outcome> {
    let Ok(Ok(Kind::Admit(admit))) = rig.decide(admit(request)) else { panic!() };
    let kinds = (0..times).flat_map(|_| {
        let id: Vec<u8> = Uuid::new_v4().into();
        [Kind::Admit(Admit { id: id.clone(), ..admit.clone() }), Kind::Release(id)]
    });
    let command = |kind| Command { actor: actor.into(), idempotency: None, kind: Some(kind) };
    rig.apply(kinds.map(command).collect())
}

#[test]
fn a_prefix_takes_its_access_and_its_reservations_along_only_from_version_2() {
    for is_upgraded in [false, true] {
        let mut rig = if is_upgraded { Rig::upgraded(network()) } else { Rig::new(network()) };
        rig.grant("isp:1", &["192.0.2.0/24", "203.0.113.0/24"]);
        rig.grant("isp:2", &["192.0.2.0/24"]);
        advertise(&mut rig, 1, "192.0.2.0/25", "a").unwrap();
        advertise(&mut rig, 1, "203.0.113.0/24", "a").unwrap();
        advertise(&mut rig, 2, "192.0.2.0/24", "b").unwrap();
        let own = rig.request_as("isp:1", request("192.0.2.1", "10.0.2.1", 10, 50)).unwrap();
        let kept = rig.request_as("isp:1", request("203.0.113.1", "10.0.2.1", 10, 50)).unwrap();
        let other = rig.request(request("192.0.2.2", "10.0.2.1", 10, 50)).unwrap();
        rig.settle();

        let losses = rig.state.losses(&grant("isp:1", &["203.0.113.0/24"])).unwrap();
        assert_eq!(
            (losses.access.len(), losses.ended, losses.displaced),
            (1, vec![own], vec![other])
        );
        rig.grant("isp:1", &["203.0.113.0/24"]);
        rig.repair(other);
        rig.settle();
        rig.restart();
        let cause = rig.reservation(own).ended.as_ref().and_then(|ended| ended.cause.as_deref());
        assert_eq!(cause.is_some_and(|cause| cause.contains("no longer granted")), is_upgraded);
        assert_eq!(rig.path(other), [if is_upgraded { "bc" } else { "ac" }]);
        assert_eq!(rig.path(kept), ["ac"]);
    }
}

#[test]
fn a_flood_of_writes_evicts_only_its_own_keys_and_events_from_version_2() {
    for is_upgraded in [false, true] {
        let mut rig = if is_upgraded { Rig::upgraded(network()) } else { Rig::new(network()) };
        let keyed = |actor: &str, key: usize, kind: Kind| Command {
            actor: actor.into(),
            idempotency: Some(IdempotencyKey { key: format!("{actor}\0{key}"), fingerprint: 0 }),
            kind: Some(kind),
        };
        let admission = rig.decide(admit(request("a", "c", 10, 50))).unwrap().unwrap();
        let modest = keyed("client:modest", 0, admission);
        rig.apply(vec![modest.clone()]);
        let serial = rig.request_as("client:greedy", request("a", "c", 10, 50)).unwrap();
        let release = Kind::Release(rig.reservation(serial).id.into());
        let flood = (0..=MAX_RECEIPTS).map(|key| keyed("client:greedy", key, release.clone()));
        let flood: Vec<_> = flood.collect();
        let tickets = [&modest, &flood[0], &flood[1]].map(|it| it.idempotency.clone().unwrap());
        rig.apply(flood);

        let recalled = tickets.map(|idempotency| rig.state.recall(&idempotency).is_some());
        assert_eq!(recalled, [is_upgraded, false, true]);
        let events_of =
            |actor| rig.state.history().events_after(0).filter(|it| it.actor == actor).count();
        assert_eq!(events_of("client:modest"), usize::from(is_upgraded));
        assert_eq!(events_of("client:greedy"), MAX_EVENTS);
    }
}

#[test]
fn what_the_controller_does_for_a_tenant_counts_against_that_tenant() {
    let mut rig = Rig::upgraded(network());
    let brief = PathRequest { hold: Some(Duration::from_secs(1)), ..request("a", "c", 10, 50) };
    rig.request_as("client:a", brief).unwrap();
    rig.wait(Duration::from_secs(2));
    rig.restart();
    let snapshot = rig.state.encode();
    let mut rest = snapshot.as_slice();
    let records = std::iter::from_fn(|| Record::decode_length_delimited(&mut rest).ok());
    let filed = records.filter_map(|record| match record.kind? {
        record::Kind::TenantEvent(filed) => Some([filed.identity, filed.event?.action]),
        _ => None,
    });
    assert_eq!(filed.collect::<Vec<_>>(), [["client:a", "expire_path"]]);
}

#[test]
fn ended_reservations_are_forgotten_owner_by_owner() {
    let mut rig = Rig::upgraded(network());
    let later = Window::new(Some(rig.now + DAY), None).unwrap();
    let booking = PathRequest { window: later, ..request("a", "c", 10, 50) };
    churn(&mut rig, "client:modest", booking.clone(), 1);
    churn(&mut rig, "client:greedy", booking, MAX_ENDED + 5);
    let owners = rig.all().map(|reservation| reservation.owner.as_ref().unwrap().to_string());
    let modest = owners.filter(|owner| owner == "client:modest").count();
    assert_eq!((modest, rig.all().count()), (1, MAX_ENDED + 1));
}

#[test]
fn a_tenant_cannot_pile_up_labels_while_an_anchor_is_away() {
    let mut rig = Rig::upgraded(network());
    let limit = MAX_UNDELETED_LEGS as usize;
    let mut outcomes = churn(&mut rig, "client:greedy", request("a", "c", 10, 50), limit + 1);
    assert!(is_exhausted(outcomes.swap_remove(2 * limit)) && outcomes[2 * limit - 2].is_ok());
    rig.request_as("client:modest", request("a", "c", 10, 50)).unwrap();
}

#[test]
fn an_isp_keeps_and_may_change_the_access_that_is_past_its_limit() {
    let mut rig = Rig::upgraded(network());
    rig.grant("isp:1", &["192.0.2.0/24"]);
    rig.grant("isp:2", &["192.0.2.0/24"]);
    for ixp in ["a", "b"] {
        advertise(&mut rig, 1, "192.0.2.0/24", ixp).unwrap();
    }
    set_limits(
        &mut rig,
        "isp:1",
        v1::SetLimitsRequest { max_access: Some(1), ..Default::default() },
    );
    rig.restart();
    assert!(is_exhausted(advertise(&mut rig, 1, "192.0.2.0/24", "c")));
    advertise(&mut rig, 1, "192.0.2.0/24", "b").unwrap();
    advertise(&mut rig, 2, "192.0.2.0/24", "c").unwrap();
}

#[test]
fn billing_lines_count_against_whoever_causes_them_for_a_month() {
    let mut rig = Rig::upgraded(vec![
        priced(pathlet("ac", "a", "c", 100, 5)),
        pathlet("bc", "b", "c", 100, 5),
    ]);
    let limit =
        |lines| v1::SetLimitsRequest { max_billing_lines: Some(lines), ..Default::default() };
    set_limits(&mut rig, "client:a", limit(4));
    set_limits(&mut rig, "isp:64512", limit(2));
    let serials = [(); 2].map(|()| rig.request_as("client:a", request("a", "c", 10, 50)).unwrap());
    rig.settle();
    rig.restart();
    assert!(is_exhausted(rig.request_as("client:a", request("a", "c", 10, 50))));
    rig.request_as("client:a", request("b", "c", 10, 50)).expect("a free path adds no line");

    let resize = |kbps| {
        let update = v1::UpdatePathletRequest { bandwidth_kbps: Some(kbps), ..Default::default() };
        Kind::UpdatePathlet(v1::UpdatePathletRequest { id: "ac".into(), ..update })
    };
    rig.commit_as("isp:64512", resize(1)).unwrap();
    assert!(is_exhausted(rig.commit_as("isp:64512", resize(100))));
    rig.commit_as("isp:64512", Kind::WithdrawPathlet("bc".into())).unwrap();
    rig.commit_as("client:a", Kind::Release(rig.reservation(serials[0]).id.into())).unwrap();

    rig.wait(31 * DAY);
    rig.commit_as("isp:64512", resize(100)).unwrap();
    rig.request_as("client:a", request("a", "c", 10, 50)).unwrap();
}

#[test]
fn a_tenant_books_three_years_ahead_unless_its_grant_says_otherwise() {
    let mut rig = Rig::new(network());
    let ahead = |rig: &Rig, days| {
        let window = Window::new(Some(rig.now + days * DAY), None).unwrap();
        PathRequest { window, ..request("a", "c", 10, 50) }
    };
    let stored = rig.request_as("client:a", ahead(&rig, 900_000)).unwrap();
    rig.commit(Kind::RaiseVersion(2)).unwrap();
    assert!(rig.modify(stored, 5), "what was stored stays, and can be changed");
    rig.request_as("client:a", ahead(&rig, 1095)).unwrap();
    let refusal = rig.request_as("client:a", ahead(&rig, 1100)).unwrap_err();
    assert!(refusal.to_string().contains("start_unix_us"), "{refusal}");
    rig.request_as("operator:x", ahead(&rig, 1100)).unwrap();
    let max_advance_us = Some((2000 * DAY).as_micros() as u64);
    set_limits(&mut rig, "client:a", v1::SetLimitsRequest { max_advance_us, ..Default::default() });
    rig.request_as("client:a", ahead(&rig, 1100)).unwrap();
}

#[test]
fn a_revocation_covers_a_postdated_certificate_for_good() {
    let mut rig = Rig::upgraded(Vec::new());
    let issued_in = |minutes: u64| Bearer {
        identity: "client:a".parse().unwrap(),
        issued: rig.now + Duration::from_secs(60 * minutes),
        expires: Timestamp::MAX,
    };
    let [seen, unseen, later] = [30, 40, 5].map(issued_in);
    assert!(rig.state.bans().would_miss(&seen, rig.now));
    let note =
        PostdatedCertificate { identity: "client:a".into(), issued_unix_us: seen.issued.micros() };
    rig.commit(Kind::NoteCertificate(note)).unwrap();
    assert!(rig.state.bans().check(&seen, rig.now).is_ok());
    rig.commit(Kind::Revoke("client:a".into())).unwrap();
    rig.restart();
    let bans = rig.state.bans();
    assert!(bans.check(&unseen, rig.now).is_err());
    assert!(bans.check(&seen, rig.now + DAY).is_err());
    assert!(bans.check(&later, later.issued).is_ok());
}
