//! Access pathlets that follow an ISP's announcements.

use std::collections::BTreeMap;
use std::time::Duration;

use cxp_proto::convert::prefix_to_bytes;
use cxp_proto::v1::{self, RouteReport, route_report};
use cxp_topology::{Access, Asn};
use ipnet::IpNet;

use super::{Rig, access, grant, pathlet, request};
use crate::learning::{Origin, Refusal, RouteTable};
use crate::state::{AccessPoint, Rights};
use crate::stored::PutAccess;
use crate::stored::command::Kind;

const ASN: u32 = 64600;
const TICK: Duration = Duration::from_millis(100);

/// The ISP's session at `a`. It is granted 10.9.0.0/16.
struct Session {
    rig: Rig,
    table: RouteTable,
    rpki: Origin,
    uptime: Duration,
}

fn point() -> AccessPoint {
    ("a".parse().unwrap(), Asn::new(ASN).unwrap())
}

fn prefix(number: usize) -> IpNet {
    format!("10.9.{}.{}/32", number / 256, number % 256).parse().unwrap()
}

fn report(announced: &[(IpNet, Option<u32>)], withdrawn: &[IpNet]) -> RouteReport {
    let route = |&(prefix, latency_us)| route_report::Route {
        prefix: prefix_to_bytes(prefix),
        origin_asn: ASN,
        latency_us,
    };
    RouteReport {
        asn: ASN,
        announced: announced.iter().map(route).collect(),
        withdrawn: withdrawn.iter().copied().map(prefix_to_bytes).collect(),
        ..RouteReport::default()
    }
}

fn default_latency(micros: u64) -> Kind {
    Kind::SetAccessTerms(v1::SetAccessTermsRequest {
        asn: ASN,
        ixp: "a".into(),
        bgp_latency_us: Some(micros),
        ..Default::default()
    })
}

impl Session {
    fn new(max_access: u64) -> Self {
        let mut rig = Rig::upgraded(vec![pathlet("ab", "a", "b", 100, 1)]);
        rig.grant("isp:64600", &["10.9.0.0/16"]);
        let limits = v1::SetLimitsRequest {
            identity: "isp:64600".into(),
            origins: Some(v1::set_limits_request::Origins { asns: vec![ASN] }),
            max_access: Some(max_access),
            ..Default::default()
        };
        rig.commit(Kind::SetLimits(limits)).unwrap();
        rig.commit(default_latency(2000)).unwrap();
        let table = RouteTable::new(point());
        let mut session = Self { rig, table, rpki: Origin::NoData, uptime: Duration::ZERO };
        session.hear(RouteReport { starts_over: true, is_complete: true, ..report(&[], &[]) });
        session
    }

    fn hear(&mut self, report: RouteReport) {
        assert!(!self.table.hear(&report, usize::MAX / 2));
    }

    /// Returns how many prefixes have gone into the log.
    fn run_for(&mut self, time: Duration) -> usize {
        let end = self.uptime + time;
        let mut logged = 0;
        while self.uptime < end {
            self.uptime += TICK;
            let rpki = |_, _| self.rpki;
            if let Some(change) = self.table.next_change(&self.rig.state, &rpki, self.uptime) {
                logged += change.announced.len() + change.withdrawn.len();
                self.rig.commit(Kind::LearnAccess(change)).unwrap();
            }
        }
        logged
    }

    fn settle(&mut self) -> usize {
        self.run_for(Duration::from_secs(3))
    }

    /// With their latencies in microseconds.
    fn learned(&self) -> BTreeMap<IpNet, u32> {
        let (ixp, asn) = &point();
        let latency = |prefix| self.rig.state.topology().access(prefix, *asn, ixp).unwrap().latency;
        let prefixes = self.rig.state.offers().learned_after(&point(), None);
        prefixes.map(|prefix| (prefix, latency(prefix).micros())).collect()
    }

    fn refusals(&self) -> Vec<Refusal> {
        self.table.refused_after(None).map(|(.., refusal)| refusal).collect()
    }
}

#[test]
fn whatever_is_announced_and_withdrawn_the_access_pathlets_end_as_the_announcements_do() {
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut session = Session::new(1000);
        let mut expected = BTreeMap::new();
        for _ in 0..100 {
            let chosen = prefix(rng.usize(..20));
            let latency = rng.bool().then(|| rng.u32(1..4));
            match rng.u8(..20) {
                0..10 => {
                    expected.insert(chosen, latency.unwrap_or(2000));
                    session.hear(report(&[(chosen, latency)], &[]));
                }
                10..18 => {
                    expected.remove(&chosen);
                    session.hear(report(&[], &[chosen]));
                }
                // A new leader or a new agent, and a change that falls in between.
                _ => {
                    if rng.bool() {
                        session.table = RouteTable::new(point());
                        session.rig.restart();
                    }
                    expected.remove(&chosen);
                    let all: Vec<_> = expected.iter().map(|(net, us)| (*net, Some(*us))).collect();
                    session.hear(RouteReport { starts_over: true, ..report(&all, &[]) });
                    session.run_for(TICK * rng.u32(..3));
                    session.hear(RouteReport { is_complete: true, ..report(&[], &[]) });
                }
            }
            session.run_for(TICK * rng.u32(..5));
        }
        session.run_for(Duration::from_secs(1000));
        assert_eq!(session.learned(), expected, "seed {seed}");
        assert_eq!((session.refusals(), session.table.refused_count()), (vec![], 0));
    }
}

#[test]
fn a_new_leader_withdraws_nothing_until_it_has_heard_the_whole_table_and_its_cache() {
    let mut session = Session::new(1000);
    let foreign = "192.0.2.0/24".parse().unwrap();
    session.rpki = Origin::Valid;
    session.hear(report(&[(prefix(1), None), (foreign, None)], &[]));
    assert_eq!(session.settle(), 2);

    session.table = RouteTable::new(point());
    session.rpki = Origin::NotYetKnown;
    session.hear(RouteReport { starts_over: true, ..report(&[(foreign, None)], &[]) });
    assert_eq!(session.run_for(Duration::from_secs(100)), 0);
    session.hear(RouteReport { is_complete: true, ..report(&[], &[]) });
    session.settle();
    assert_eq!(session.learned(), [(foreign, 2000)].into());

    session.rpki = Origin::NoData;
    session.table.judge_again();
    session.settle();
    assert_eq!(session.refusals(), [Refusal::Rpki(Origin::NoData)]);
    assert_eq!(session.learned(), [].into());
}

#[test]
fn a_session_that_flaps_each_second_for_ten_minutes_is_logged_only_a_few_times() {
    let mut session = Session::new(1000);
    let prefixes: Vec<_> = (0..100).map(prefix).collect();
    let announced: Vec<_> = prefixes.iter().map(|prefix| (*prefix, None)).collect();
    let mut logged = 0;
    for _ in 0..600 {
        session.hear(report(&announced, &[]));
        logged += session.run_for(5 * TICK);
        session.hear(report(&[], &prefixes));
        logged += session.run_for(5 * TICK);
        assert_eq!(session.learned(), [].into(), "a withdrawal is put off");
    }
    assert!(logged <= 20 * prefixes.len(), "{logged}");
    session.hear(report(&announced, &[]));
    session.settle();
    assert_eq!(session.refusals(), [Refusal::Damped; 100]);
    session.run_for(Duration::from_secs(1000));
    assert_eq!(session.learned().len(), 100);
}

#[test]
fn ever_new_prefixes_reach_the_log_at_a_bounded_rate_and_within_the_limit() {
    let mut session = Session::new(1001);
    let mut logged = 0;
    for round in 0..30 {
        let block = |round: usize| (2000 * round..2000 * round + 2000).map(prefix);
        let announced: Vec<_> = block(round + 1).map(|prefix| (prefix, None)).collect();
        session.hear(report(&announced, &block(round).collect::<Vec<_>>()));
        logged += session.run_for(10 * TICK);
        assert!(session.learned().len() <= 1000);
    }
    // Twice the limit at first, then 200 a second, and a withdrawal for each.
    assert!(logged <= 2 * (2002 + 30 * 200), "{logged}");
    session.run_for(Duration::from_secs(600));
    assert_eq!(session.refusals().len(), 2000 - session.learned().len());
    assert!(session.refusals().contains(&Refusal::OverLimit));
}

#[test]
fn a_withdrawal_or_a_lost_grant_displaces_a_reservation_and_what_was_typed_stays() {
    let mut session = Session::new(1000);
    let typed = vec![access("10.9.0.2/32", "a", 9)];
    session.rig.commit(Kind::PutAccess(PutAccess { access: typed })).unwrap();
    session.hear(report(&[1, 2, 3].map(|number| (prefix(number), None)), &[]));
    assert_eq!(session.settle(), 2);
    let [first, second, third] = [1, 2, 3]
        .map(|host| session.rig.request(request(&format!("10.9.0.{host}"), "b", 1, 20)).unwrap());
    session.rig.settle();
    let are_whole = |rig: &Rig| [first, second, third].map(|it| rig.reservation(it).is_whole());

    session.hear(report(&[], &[prefix(1), prefix(2)]));
    session.settle();
    assert_eq!(are_whole(&session.rig), [false, true, true]);
    session.rig.grant("isp:64600", &["10.9.0.2/32", "10.0.0.0/16"]);
    session.settle();
    assert_eq!(are_whole(&session.rig), [false, true, false]);
}

#[test]
fn a_latency_that_keeps_changing_withdraws_nothing_and_is_never_sold_too_low() {
    let mut session = Session::new(1000);
    session.hear(report(&[(prefix(1), None)], &[]));
    let mut logged = 0;
    for micros in [9000, 3000].into_iter().cycle().take(100) {
        session.rig.commit(default_latency(micros.into())).unwrap();
        session.hear(report(&[(prefix(2), Some(micros))], &[]));
        logged += session.settle();
        let learned = session.learned();
        assert!(learned[&prefix(1)] == micros && learned[&prefix(2)] >= micros, "{learned:?}");
    }
    assert!(logged < 100 + 20, "{logged}");
}

#[test]
fn the_preview_of_a_grant_goes_by_the_roas_and_what_they_allow_is_never_withdrawn() {
    let mut session = Session::new(1000);
    session.rpki = Origin::Valid;
    session.hear(report(&[(prefix(1), None)], &[]));
    session.settle();
    let serial = session.rig.request(request("10.9.0.1", "b", 1, 20)).unwrap();
    let change = grant("isp:64600", &[]);
    let displaced = |origins: &[u32], rpki| {
        let is_allowed = |access: &Access, rights: &Rights| {
            session.table.would_keep(access.prefix, rights, &|_, _| rpki)
        };
        let losses = session.rig.state.losses_in_the_end(&change, origins.into(), &is_allowed);
        losses.unwrap().displaced == [serial]
    };
    assert!(!displaced(&[ASN], Origin::Valid));
    assert!(displaced(&[ASN], Origin::Invalid) && displaced(&[1], Origin::Valid));

    session.rig.commit(Kind::SetGrant(change)).unwrap();
    assert_eq!(session.settle(), 0);
    assert!(session.rig.reservation(serial).is_whole());
}
