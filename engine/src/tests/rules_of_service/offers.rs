use cxp_proto::v1::Link;
use cxp_topology::Asn;

use super::*;
use crate::leader::{PathletSync, preview};
use crate::state::ExchangeFault;
use crate::stored::SetAccessHealth;

fn minute() -> Duration {
    Duration::from_secs(60)
}

fn plan(rig: &Rig, list: &[v1::Pathlet]) -> Result<PathletSync, Rejection> {
    let isp = "isp:64512".parse().unwrap();
    let asn = Asn::new(64512).unwrap();
    PathletSync::plan(rig.situation(), Some(&isp), asn, list.iter().cloned(), true, &minute)
}

fn offered(rig: &Rig) -> Vec<v1::Pathlet> {
    let topology = rig.state.topology();
    topology.pathlets_after(None).map(|key| (&topology[key]).into()).collect()
}

#[test]
fn a_sync_adds_before_it_withdraws_and_leaves_exactly_the_list() {
    let with_all_terms = v1::Pathlet {
        from_handoff: Some(v1::Handoff { port: 7, vlan: None }),
        risk_groups: vec!["duct".into()],
        start_unix_us: Some(1 << 51),
        end_unix_us: Some(1 << 52),
        mtu: Some(9000),
        dscp: 46,
        ..at_price("bc", 2)
    };
    let mut rig = Rig::upgraded(vec![hop("ab1"), hop("cd"), hop("da")]);
    rig.advertise(vec![with_all_terms]).unwrap();
    let [movable, stuck] = [("a", "b"), ("c", "d")].map(|(a, b)| rig.book(request(a, b, 1, 9)));
    let list = [hop("ab2"), hop("bc"), pathlet("cd", "c", "a", 1000, 1), hop("da")];
    let PathletSync { commands, report, .. } = plan(&rig, &list).unwrap();
    assert_eq!([report.added, report.changed, report.withdrawn, report.unchanged], [1, 2, 1, 1]);
    assert_eq!(report.impact, Some(v1::Impact { moved: 1, failed: 1, degraded: 0 }));
    for command in commands {
        rig.happen(command);
        assert_eq!(rig.shown(movable).state(), Active);
    }
    assert_eq!(rig.shown(stuck).state(), Failed);
    assert_eq!(offered(&rig), list);
    assert!(plan(&rig, &list).unwrap().commands.is_empty());
}

#[test]
fn a_sync_names_the_row_that_is_wrong_and_leaves_other_isps_alone() {
    let others = v1::Pathlet { asn: 7, ..hop("cd") };
    let rig = Rig::upgraded(vec![hop("ab"), others.clone()]);
    for bad in [hop("ab"), hop("cd"), hop("az"), others] {
        assert!(matches!(plan(&rig, &[hop("ab"), bad]), Err(Rejection::Item(1, _))));
    }
    assert_eq!(plan(&rig, &[]).unwrap().report.withdrawn_ids, ["ab"]);
}

#[test]
fn a_sync_finds_no_change_in_a_pathlet_whose_start_has_passed() {
    let mut rig = Rig::upgraded(Vec::new());
    let list = [v1::Pathlet { start_unix_us: Some((rig.now + HOUR).micros()), ..hop("ab") }];
    rig.advertise(list.to_vec()).unwrap();
    rig.pass(2 * HOUR);
    assert_eq!(plan(&rig, &list).unwrap().report.unchanged, 1);
}

#[test]
fn a_preview_has_its_callers_rights() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    rig.book(request("a", "b", 1000, 9));
    let as_isp = |isp: &str| {
        let commands = vec![Kind::WithdrawPathlet("ab".into())];
        preview(rig.situation(), Some(&isp.parse().unwrap()), commands, &minute)
    };
    assert_eq!(as_isp("isp:64512").unwrap().0.failed, 1);
    assert!(matches!(as_isp("isp:7"), Err(Rejection::Forbidden(_))));
}

#[test]
fn a_removed_exchange_takes_its_offers_along_and_can_come_back() {
    let mut rig = Rig::upgraded(vec![hop("ab"), hop("bd")]);
    let transit = rig.book(request("a", "d", 400, 9));
    let local = rig.book(request("a", "b", 400, 9));
    let flow = rig.book(request("10.0.1.1", "10.0.3.1", 100, 9));
    rig.advertise(vec![hop("ac"), hop("cd")]).unwrap();
    let removal = || Kind::RemoveExchange("b".into());
    assert!(matches!(rig.commit(removal()), Err(Rejection::Precondition(_))));

    rig.release(local);
    assert_eq!(rig.commit(removal()).unwrap().changed, 3);
    assert_eq!(rig.rules("b"), []);
    rig.restart();
    rig.come_to_rest();
    assert_eq!(rig.path(transit), ["ac", "cd"]);
    assert_eq!([transit, flow].map(|it| rig.shown(it).state()), [Active, Failed]);
    assert_eq!(rig.state.topology().exchanges().count(), 3);
    assert!(rig.advertise(vec![hop("ab")]).is_err());

    let exchanges = vec![v1::Exchange { id: "b".into(), ..Default::default() }];
    rig.happen(Kind::PutExchanges(PutExchanges { exchanges }));
    rig.advertise(vec![hop("bd")]).unwrap();
    rig.happen(Kind::PutAccess(PutAccess { access: vec![access("10.0.1.0/24", "b", 1)] }));
    assert_eq!(rig.path(flow), ["bd"]);
}

#[test]
fn the_outages_of_a_removed_exchange_are_in_the_past() {
    let closed_port = Kind::SetAccessHealth(SetAccessHealth {
        ixp: "b".into(),
        link: Some(Link { asn: access("10.0.1.0/24", "b", 1).asn, ..Link::default() }),
        problem: Some("its port is down".into()),
    });
    let dead_switch = ExchangeFault::command(Some(ExchangeFault::Down), &"b".parse().unwrap());
    for (outage, past) in [(closed_port, "at b was closed"), (dead_switch, "of b was down")] {
        let mut rig = Rig::upgraded(vec![hop("bd")]);
        let flow = rig.book(request("10.0.1.1", "10.0.3.1", 100, 9));
        rig.happen(outage);
        rig.happen(Kind::RemoveExchange("b".into()));
        let reason = rig.shown(flow).reason;
        assert!(reason.contains(past), "{reason}");
    }
}

#[test]
fn maintenance_that_is_moved_or_lengthened_holds_in_its_new_window() {
    let mut rig = Rig::upgraded(vec![hop("ab")]);
    let serial = rig.book(request("a", "b", 1000, 9));
    rig.plan_work(on("ab"), 1);
    let began = rig.now;
    let change = |start: Option<u32>, end: u32| {
        Kind::ChangeMaintenance(v1::ChangeMaintenanceRequest {
            id: 1,
            start_unix_us: start.map(|hours| (began + hours * HOUR).micros()),
            end_unix_us: Some((began + end * HOUR).micros()),
            ..Default::default()
        })
    };
    assert!(matches!(rig.commit_as("isp:7", change(None, 9)), Err(Rejection::NotFound(_))));
    rig.happen(change(Some(3), 4));
    rig.pass(HOUR);
    assert_eq!(rig.shown(serial).state(), Active);
    rig.pass(2 * HOUR);
    assert!(matches!(rig.commit(change(Some(5), 6)), Err(Rejection::Invalid(_))));
    rig.happen(change(None, 6));
    rig.pass(2 * HOUR);
    let shown = rig.shown(serial);
    assert_eq!(shown.state(), Failed);
    assert!(!shown.reason.contains(&(began + 4 * HOUR).to_string()), "{}", shown.reason);
    rig.pass(HOUR);
    assert_eq!(rig.shown(serial).state(), Active);
}
