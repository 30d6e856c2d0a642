//! Reservations that share nothing with each other.

use cxp_topology::{DiverseFrom, Diversity};
use uuid::Uuid;

use super::*;

fn a_to_d() -> PathRequest {
    request("a", "d", 10, 20)
}

fn diverse_from(id: Uuid, diversity: Diversity, request: PathRequest) -> PathRequest {
    PathRequest {
        diverse_from: Some(DiverseFrom { id: id.as_u128(), diversity }.into()),
        ..request
    }
}

fn pair(first: PathRequest, second: PathRequest) -> Task {
    let id = Uuid::new_v4();
    Task::Pair(
        [(id, first), (Uuid::new_v4(), diverse_from(id, Diversity::default(), second))].into(),
    )
}

fn in_duct(pathlet: v1::Pathlet) -> v1::Pathlet {
    v1::Pathlet { risk_groups: vec!["duct".into()], ..pathlet }
}

impl Rig {
    fn beside(&mut self, other: Serial, diversity: Diversity) -> Result<Serial, String> {
        self.ask(admit(diverse_from(self.reservation(other).id, diversity, a_to_d())))
    }

    fn have_lost_diversity(&self, serials: [Serial; 2]) -> [bool; 2] {
        serials.map(|serial| self.shown(serial).diversity_lost)
    }
}

#[test]
fn a_request_keeps_off_what_the_named_one_uses_or_is_told_why_not() {
    let by = |asn, id| v1::Pathlet { asn, ..hop(id) };
    let mut rig = Rig::upgraded(vec![in_duct(by(1, "ab1")), by(1, "bd1")]);
    let first = rig.book(a_to_d());
    let cases = [
        (vec![in_duct(by(2, "ad"))], None),
        (vec![by(1, "ab2"), by(1, "bd2")], Some(Diversity::default())),
        (vec![by(3, "ab3"), by(3, "bd3")], Some(Diversity { isps: true, exchanges: false })),
        (vec![by(4, "ac"), by(4, "cd")], Some(Diversity { isps: true, exchanges: true })),
    ];
    for (more, newly_met) in cases {
        let refusal = rig.beside(first, newly_met.unwrap_or_default()).unwrap_err();
        assert!(refusal.starts_with("every path that fits shares something"), "{refusal}");
        rig.advertise(more.clone()).unwrap();
        if let Some(diversity) = newly_met {
            let second = rig.beside(first, diversity).unwrap();
            assert_eq!(rig.path(second), more.iter().map(|it| it.id.as_str()).collect::<Vec<_>>());
        }
    }
}

#[test]
fn a_repair_of_either_keeps_them_diverse_or_says_so_until_it_can() {
    let mut rig = Rig::upgraded(["ad1"].map(hop).into());
    let first = rig.book(a_to_d());
    rig.advertise(vec![hop("ad2")]).unwrap();
    let second = rig.beside(first, Diversity::default()).unwrap();
    rig.advertise(["ab", "bd"].map(hop).into()).unwrap();
    rig.withdraw("ad1");
    assert_eq!(rig.path(first), ["ab", "bd"]);

    rig.withdraw("ab");
    rig.restart();
    let shown = rig.shown(second);
    let other = rig.reservation(first).id;
    assert_eq!(shown.reason, format!("it is no longer diverse from {other}: both use pathlet ad2"));
    assert_eq!(
        (rig.shown(first).state(), rig.have_lost_diversity([first, second])),
        (Active, [true; 2])
    );

    rig.ask(rig.change(second, 20)).unwrap();

    rig.advertise(vec![hop("ab")]).unwrap();
    rig.come_to_rest();
    assert_eq!(rig.have_lost_diversity([first, second]), [false; 2]);
}

#[test]
fn a_pair_is_found_where_the_best_single_path_leaves_no_second() {
    // The cheapest path, a-b-c-d, takes a pathlet from each of the only two that are diverse.
    let prices = [("ab", 1), ("bc", 1), ("cd", 1), ("ac", 9), ("bd", 9)];
    let mut rig = Rig::upgraded(prices.map(|(id, price)| at_price(id, price)).into());
    let cheapest = || PathRequest { gamma: Some(money(0)), ..request("a", "d", 1000, 20) };
    let Answer::Done(receipt) = rig.call(None, pair(cheapest(), cheapest())).unwrap() else {
        panic!()
    };
    let mut paths: Vec<_> =
        receipt.serials.iter().map(|serial| rig.path(Serial(*serial))).collect();
    paths.sort();
    assert_eq!(paths, [["ab", "bd"], ["ac", "cd"]]);
}

#[test]
fn a_refused_pair_says_which_of_the_two_is_the_cause() {
    let mut rig = Rig::upgraded(vec![hop("ad")]);
    let mut refusal = |first, second| rig.ask(pair(first, second)).unwrap_err();
    assert_eq!(refusal(a_to_d(), a_to_d()), "each has a path, and no two of those are diverse");
    assert!(refusal(request("d", "a", 10, 20), a_to_d()).starts_with("no path"));
    assert!(refusal(a_to_d(), request("d", "a", 10, 20)).starts_with("for the second, no path"));
}

#[test]
fn bad_terms_of_the_second_are_named_as_its_own() {
    let mut rig = Rig::upgraded(["ad1", "ad2"].map(hop).into());
    let rejection = rig.call(None, pair(a_to_d(), request("a", "nowhere", 10, 20))).unwrap_err();
    assert!(rejection.to_string().starts_with("second.dst: for the second, "), "{rejection}");
}

#[test]
fn a_pair_whose_second_is_rejected_leaves_no_trace() {
    let mut rig = Rig::upgraded(vec![at_price("ad1", 1), at_price("ad2", 1)]);
    let Ok(Ok(Kind::AdmitPair(mut both))) = rig.decide(pair(a_to_d(), a_to_d())) else { panic!() };
    both.members[1].placements[0].pathlet_ids = vec!["gone".into()];
    let mut untouched = rig.state.clone();
    let command = Kind::AdmitPair(both);
    assert!(matches!(rig.commit_as("client:ann", command), Err(Rejection::Stale(_))));
    let Batch { now_unix_us, .. } = *rig.log.last().unwrap();
    untouched.apply(rig.log.len() as u64, &Batch { now_unix_us, commands: Vec::new() });
    assert!(rig.state.encode() == untouched.encode());
}

#[test]
fn only_an_open_reservation_of_the_same_owner_can_be_named() {
    let mut rig = Rig::upgraded(["ad1", "ad2"].map(hop).into());
    let anns = rig.request_as("client:ann", a_to_d()).unwrap();
    let id = rig.reservation(anns).id;
    let problem = |rig: &mut Rig, caller| {
        let request = diverse_from(id, Diversity::default(), a_to_d());
        rig.call(caller, admit(request)).unwrap_err().to_string()
    };
    assert_eq!(problem(&mut rig, Some("client:bob")), format!("there is no reservation {id}"));
    assert!(problem(&mut rig, None).ends_with("has another owner"));
    rig.release(anns);
    assert!(problem(&mut rig, Some("client:ann")).ends_with("has ended"));
}
