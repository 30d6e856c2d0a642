//! The searches find legs where there are any.

use super::*;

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
fn a_protected_reservation_grows_over_what_it_holds_itself() {
    let narrow = |id: &str| v1::Pathlet { bandwidth_kbps: 600, ..hop(id) };
    let mut rig = Rig::upgraded(vec![hop("ab1"), hop("ab2"), narrow("bc1"), narrow("bc2")]);
    let serial = rig.book(standby(request("a", "c", 600, 9)));
    rig.advertise(vec![hop("bc3"), hop("bc4")]).unwrap();
    rig.ask(rig.change(serial, 900)).unwrap();
    assert_eq!(rig.sorted_path(serial), ["ab1", "ab2", "bc3", "bc4"]);
}
