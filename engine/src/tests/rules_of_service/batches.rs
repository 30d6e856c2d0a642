use cxp_proto::Identity;

use super::*;
use crate::leader::{Packing, RequestBatch, Setback};

const ACME: &str = "client:acme";

fn second() -> Duration {
    Duration::from_secs(1)
}

fn with_batch<T>(requests: Vec<PathRequest>, work: impl FnOnce(RequestBatch<'_>) -> T) -> T {
    let caller: Identity = ACME.parse().unwrap();
    let requests: Vec<_> = requests.into_iter().map(|it| (uuid::Uuid::new_v4(), it)).collect();
    work(RequestBatch { caller: Some(&caller), requests: &requests })
}

/// The indexes of the requests that are booked.
fn book(rig: &mut Rig, packing: Packing) -> Vec<usize> {
    let is_booked = |(index, task)| rig.call(Some(ACME), task).is_ok().then_some(index);
    packing.tasks.into_iter().filter_map(is_booked).collect()
}

/// One at a time, the long request would keep both short ones out.
fn line() -> (Rig, Vec<PathRequest>) {
    let requests =
        [("a", "c"), ("a", "b"), ("b", "c")].map(|(from, to)| request(from, to, 1000, 9));
    (Rig::upgraded(vec![hop("ab"), hop("bc")]), requests.into())
}

#[test]
fn a_batch_leaves_out_one_request_to_accept_two() {
    let (mut rig, requests) = line();
    let packing = with_batch(requests, |batch| batch.pack(rig.situation(), &second));
    assert_eq!(packing.upper_bound, 2);
    assert_eq!(book(&mut rig, packing), [1, 2]);
}

#[test]
fn all_or_nothing_names_the_request_that_does_not_fit() {
    let (rig, requests) = line();
    let setback = with_batch(requests, |batch| batch.pack_all(rig.situation(), &second));
    assert!(matches!(setback, Err(Setback::Refused(0, _))));
}

#[test]
fn all_or_nothing_leaves_no_trace_if_one_path_has_been_taken_meanwhile() {
    let (mut rig, mut requests) = line();
    requests.remove(0);
    let task = with_batch(requests, |batch| batch.pack_all(rig.situation(), &second)).unwrap();
    let rival = rig.book(request("b", "c", 1000, 9));
    let rejection = rig.call(Some(ACME), task).unwrap_err();
    assert!(matches!(rejection, Rejection::Item(1, _)), "{rejection}");
    assert_eq!(rig.book(request("a", "b", 1000, 9)), Serial(rival.0 + 1));
}

#[test]
fn a_quota_goes_to_the_first_requests_and_stops_all_or_nothing_before_any_search() {
    let (mut rig, _) = line();
    rig.happen(Kind::SetGrant(v1::SetGrantRequest {
        max_reservations: Some(2),
        ..grant(ACME, &[])
    }));
    with_batch(vec![request("a", "b", 1, 9); 3], |batch| {
        let tasks = batch.pack(rig.situation(), &second).tasks;
        assert_eq!(tasks.iter().map(|(index, _)| *index).collect::<Vec<_>>(), [0, 1]);
        let Err(Setback::Rejected(rejection)) = batch.pack_all(rig.situation(), &second) else {
            panic!()
        };
        assert!(rejection.to_string().starts_with("item 2: the quota"), "{rejection}");
    });
}

#[test]
fn packed_legs_are_not_booked_into_maintenance_that_has_been_announced_since() {
    let (mut rig, mut requests) = line();
    requests.truncate(1);
    let task = with_batch(requests, |batch| batch.pack(rig.situation(), &second)).tasks.remove(0);
    rig.plan_work(on("bc"), 5);
    assert!(matches!(rig.call(Some(ACME), task.1), Err(Rejection::Stale(_))));
}

#[test]
fn requests_with_no_path_use_up_no_quota() {
    let (mut rig, requests) = line();
    rig.happen(Kind::SetGrant(v1::SetGrantRequest {
        max_reservations: Some(3),
        ..grant(ACME, &[])
    }));
    let requests = [vec![request("a", "d", 1, 9); 3], requests].concat();
    let packing = with_batch(requests, |batch| batch.pack(rig.situation(), &second));
    assert_eq!(book(&mut rig, packing), [4, 5]);
}

#[test]
fn narrow_access_goes_to_the_smallest_requests() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    rig.happen(Kind::SetGrant(grant(ACME, &["10.0.0.0/24"])));
    rig.happen(Kind::SetAccessTerms(v1::SetAccessTermsRequest {
        ixp: "a".into(),
        asn: 64600,
        capacity_kbps: Some(100),
        ..Default::default()
    }));
    let requests = [(1, 100), (2, 50), (3, 50)]
        .map(|(host, kbps)| request(&format!("10.0.0.{host}"), "10.0.1.1", kbps, 9));
    let packing = with_batch(requests.into(), |batch| batch.pack(rig.situation(), &second));
    assert_eq!(book(&mut rig, packing), [1, 2]);
}

#[test]
fn two_requests_for_one_flow_are_not_blamed_on_a_reservation_that_never_was() {
    let (mut rig, _) = line();
    rig.happen(Kind::SetGrant(grant(ACME, &["10.0.0.0/24"])));
    let twice = vec![request("10.0.0.1", "10.0.1.1", 1, 9); 2];
    let Err(Setback::Rejected(rejection)) =
        with_batch(twice, |it| it.pack_all(rig.situation(), &second))
    else {
        panic!()
    };
    assert!(rejection.to_string().ends_with("another request of this batch"), "{rejection}");
}
