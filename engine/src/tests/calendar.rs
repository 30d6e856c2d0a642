//! Windows of reservations, of offers and of maintenance.

use cxp_proto::v1::maintenance::Subject;
use cxp_topology::Protection;

use super::*;

const HOUR: Duration = Duration::from_secs(3600);

/// The rig's clock starts at hour 0.
fn hour(number: u32) -> Timestamp {
    Timestamp::from_micros(1 << 50) + number * HOUR
}

fn during(start: u32, end: u32, request: PathRequest) -> PathRequest {
    PathRequest { window: Window { start: hour(start), end: hour(end) }, ..request }
}

fn two_ways() -> Rig {
    Rig::new(vec![pathlet("fast", "a", "b", 10, 5), pathlet("slow", "a", "b", 10, 20)])
}

impl Rig {
    fn refusal(&mut self, request: PathRequest) -> Refusal {
        self.decide(admit(request)).unwrap().unwrap_err()
    }

    fn announce(&mut self, subject: Subject, start: u32, end: u32) -> u64 {
        let start_unix_us = Some(hour(start).micros());
        let end_unix_us = hour(end).micros();
        let work = v1::Maintenance {
            subject: Some(subject),
            start_unix_us,
            end_unix_us,
            ..Default::default()
        };
        self.commit(Kind::AnnounceMaintenance(work)).unwrap().maintenance
    }

    fn end_at(&mut self, serial: Serial, end: u32) -> Result<bool, Rejection> {
        let id = self.reservation(serial).id.into();
        let end_unix_us = Some(hour(end).micros());
        let decided = self.decide(modify(Reroute { id, end_unix_us, ..Default::default() }))?;
        Ok(decided.map(|command| self.commit(command).unwrap()).is_ok())
    }
}

#[test]
fn a_refusal_names_the_first_gap_that_is_long_enough() {
    let mut rig = two_ways();
    let tight = || request("a", "b", 10, 5);
    rig.request(during(1, 3, tight())).unwrap();
    rig.request(during(4, 6, tight())).unwrap();
    assert_eq!(rig.refusal(during(1, 2, tight())).earliest_start, Some(hour(3)));
    assert_eq!(rig.refusal(during(1, 3, tight())).earliest_start, Some(hour(6)));
    assert_eq!(rig.refusal(tight()).earliest_start, Some(hour(6)));
    assert_eq!(rig.refusal(request("a", "b", 11, 5)).earliest_start, None);
    let standby = PathRequest { protection: Protection::Standby, ..request("a", "b", 10, 20) };
    assert_eq!(rig.refusal(during(1, 3, standby)).earliest_start, Some(hour(6)));
    rig.announce(Subject::Asn(64512), 7, 9);
    assert_eq!(rig.refusal(during(1, 3, tight())).earliest_start, Some(hour(9)));
}

#[test]
fn an_offer_serves_only_what_lies_inside_its_window() {
    let start_unix_us = Some(hour(2).micros());
    let end_unix_us = Some(hour(5).micros());
    let offer = v1::Pathlet { start_unix_us, end_unix_us, ..pathlet("p", "a", "b", 10, 5) };
    let mut rig = Rig::new(vec![offer.clone()]);
    let small = || request("a", "b", 1, 5);
    assert_eq!(rig.refusal(during(1, 3, small())).earliest_start, Some(hour(2)));
    assert_eq!(rig.refusal(during(2, 6, small())).earliest_start, None);
    let whole = rig.request(during(2, 5, small())).unwrap();
    rig.wait(3 * HOUR);
    let from_now = PathRequest { window: Window::new(None, Some(hour(4))).unwrap(), ..small() };
    let brief = rig.request(from_now).unwrap();
    assert_eq!(rig.advertise(vec![offer]).unwrap().unchanged, 1);
    let shorter = v1::UpdatePathletRequest {
        id: "p".into(),
        end_unix_us: Some(hour(4).micros()),
        ..Default::default()
    };
    assert_eq!(rig.commit(Kind::UpdatePathlet(shorter)).unwrap().serials, [whole.0]);
    assert_eq!(rig.path(brief), ["p"]);
}

#[test]
fn an_extension_moves_if_it_must_and_a_refused_one_changes_nothing() {
    let mut rig = Rig::new(vec![pathlet("fast", "a", "b", 10, 5)]);
    let flow = || request("10.0.0.1", "10.0.1.1", 10, 30);
    let own = rig.request(during(0, 2, flow())).unwrap();
    rig.request(during(2, 4, request("a", "b", 10, 5))).unwrap();
    rig.advertise(vec![pathlet("slow", "a", "b", 10, 20)]).unwrap();
    rig.settle();

    assert!(rig.end_at(own, 4).unwrap());
    assert_eq!(rig.path(own), ["slow"]);
    assert_eq!(rig.traffic("a"), [["fast"]], "the old leg carries on meanwhile");
    rig.settle();
    assert_eq!(rig.traffic("a"), [rig.path(own)]);

    (0..2).for_each(|_| _ = rig.request(during(4, 5, request("a", "b", 10, 20))).unwrap());
    let before = rig.reservation(own).clone();
    assert!(!rig.end_at(own, 5).unwrap() && *rig.reservation(own) == before);
    rig.request(during(6, 7, flow())).unwrap();
    assert!(matches!(rig.end_at(own, 7), Err(Rejection::Taken(_))));
    assert!(rig.end_at(own, 1).unwrap());
    rig.wait(HOUR);
    assert!(rig.reservation(own).ended.is_some());
}

#[test]
fn maintenance_moves_what_it_can_and_stops_the_rest_only_while_it_lasts() {
    let mut rig = Rig::new(vec![pathlet("fast", "a", "b", 10, 5)]);
    let [lax, tight] = [20, 5].map(|ms| rig.request(request("a", "b", 2, ms)).unwrap());
    let early = rig.request(during(0, 2, request("a", "b", 2, 5))).unwrap();
    rig.advertise(vec![pathlet("slow", "a", "b", 10, 20)]).unwrap();
    rig.settle();
    rig.announce(Subject::PathletId("fast".into()), 2, 3);
    let second = rig.announce(Subject::PathletId("fast".into()), 5, 6);
    assert!(
        rig.state
            .calendar()
            .threatened_from((Timestamp::MIN, Serial::MIN))
            .map(|(_, serial)| serial)
            .eq([lax, tight])
    );
    assert!(rig.refusal(request("a", "b", 1, 5)).to_string().contains("fast has maintenance"));
    assert!(rig.evacuation(tight).is_none());
    let evacuation = rig.evacuation(lax).unwrap();
    rig.commit(evacuation).unwrap();
    rig.settle();
    assert_eq!([lax, tight, early].map(|serial| rig.path(serial)), [["slow"], ["fast"], ["fast"]]);

    rig.wait(2 * HOUR);
    rig.repair(tight);
    assert!(rig.path(tight).is_empty());
    rig.wait(HOUR);
    rig.repair(tight);
    assert_eq!(rig.path(tight), ["fast"], "later maintenance must not keep it down");
    rig.commit(Kind::CancelMaintenance(second)).unwrap();
    assert_eq!(rig.state.calendar().threatened_from((Timestamp::MIN, Serial::MIN)).count(), 0);
}
