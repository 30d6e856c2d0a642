use uuid::Uuid;

use super::*;

const ALICE: &str = "client:alice";
const BOB: &str = "client:bob";

/// Books from a to b under an id that starts with these twelve digits.
fn book(rig: &mut Rig, owner: &str, name: &str, digits: u64) -> Result<Uuid, Rejection> {
    let id = Uuid::from_u128(u128::from(digits) << 80);
    let named = PathRequest { name: name.parse().ok(), ..request("a", "b", 1, 9) };
    rig.call(Some(owner), Task::Request(id, named.into())).map(|_| id)
}

fn resolve(rig: &Rig, caller: &str, text: &str) -> Result<Uuid, String> {
    rig.state.resolve(Some(&caller.parse().unwrap()), text).map_err(|it| it.to_string())
}

#[test]
fn a_name_is_one_owners_until_its_reservation_ends_and_then_stands_for_the_newest() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    let first = book(&mut rig, ALICE, "web", 1).unwrap();
    assert!(matches!(book(&mut rig, ALICE, "web", 2), Err(Rejection::Taken(_))));
    assert!(resolve(&rig, BOB, "web").unwrap_err().contains("no reservation has that name"));
    let bobs = book(&mut rig, BOB, "web", 3).unwrap();
    assert!(resolve(&rig, "operator:o", "web").unwrap_err().contains("fits 2 reservations"));

    rig.happen(Kind::Release(first.into()));
    assert_eq!(resolve(&rig, ALICE, "web"), Ok(first));
    assert_eq!(resolve(&rig, "operator:o", "web"), Ok(bobs));
    let second = book(&mut rig, ALICE, "web", 4).unwrap();
    rig.restart();
    assert_eq!([ALICE, BOB].map(|owner| resolve(&rig, owner, "web")), [Ok(second), Ok(bobs)]);
}

#[test]
fn every_replica_refuses_a_name_that_was_taken_after_the_decision() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    let named = PathRequest { name: "web".parse().ok(), ..request("a", "b", 1, 9) };
    let [first, second] = [(); 2].map(|()| rig.decide(admit(named.clone())).unwrap().unwrap());
    rig.commit_as(ALICE, first).unwrap();
    assert!(matches!(rig.commit_as(ALICE, second), Err(Rejection::Taken(_))));
}

#[test]
fn a_short_id_is_ambiguous_only_among_the_callers_own() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    let alices = book(&mut rig, ALICE, "", 0xabcd_ef01_1000).unwrap();
    assert!(resolve(&rig, BOB, "abcdef01").unwrap_err().starts_with("there is no reservation"));
    let bobs = book(&mut rig, BOB, "", 0xabcd_ef01_2000).unwrap();
    assert_eq!(resolve(&rig, ALICE, "ABCDEF01"), Ok(alices));

    book(&mut rig, ALICE, "", 0xabcd_ef01_3000).unwrap();
    let problem = resolve(&rig, ALICE, "abcdef01").unwrap_err();
    assert!(problem.contains("fits 2") && !problem.contains(&bobs.to_string()), "{problem}");
    assert_eq!(resolve(&rig, ALICE, "abcdef01-1"), Ok(alices));
    assert!(resolve(&rig, ALICE, "abcdef0").unwrap_err().contains("at least 8 characters"));
}

#[test]
fn a_bound_can_be_taken_away_and_ten_minutes_remain_a_bound() {
    let mut rig = Rig::upgraded(vec![hop("ab"), pathlet("slow", "a", "b", 1000, 5000)]);
    let serial = rig.book(request("a", "b", 1000, 9));
    let bound = |rig: &Rig| rig.shown(serial).request.unwrap().max_latency_us;
    for micros in [Latency::MAX.micros().into(), 0] {
        let change = Reroute { max_latency_us: Some(micros), ..Reroute::default() };
        rig.ask_for(serial, change).unwrap();
        rig.restart();
        assert_eq!(bound(&rig), micros);
    }
    rig.withdraw("ab");
    assert_eq!(rig.path(serial), ["slow"]);
    rig.set_health("slow", Some(Fault::Down));
    assert_eq!(rig.shown(serial).state(), Failed);
}
