//! Setting the time back after a wrong clock.

use cxp_proto::v1::ReservationState;
use cxp_topology::Month;

use super::*;
use crate::view::state_of;

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn what_a_wrong_time_started_or_expired_is_put_back_and_billed_by_the_true_time() {
    let mut rig = Rig::upgraded(vec![priced(pathlet("ac", "a", "c", 10_000, 5))]);
    let start = rig.now;
    let mut book = |from: Option<u32>, to: Option<u32>| {
        let [from, to] = [from, to].map(|hours| hours.map(|hours| start + hours * HOUR));
        let window = Window::new(from, to).unwrap();
        rig.request(PathRequest { window, ..request("a", "c", 1000, 50) }).unwrap()
    };
    let serials =
        [book(None, None), book(None, Some(5)), book(Some(3), None), book(Some(3), Some(4))];
    rig.settle();
    let labels = rig.reservation(serials[1]).terminals.clone();
    let true_time = rig.now;
    rig.wait(24 * HOUR);
    rig.settle();

    rig.now = true_time;
    assert_eq!(rig.commit(Kind::RewindToUnixUs(true_time.micros())).unwrap().changed, 2);
    serials.into_iter().for_each(|serial| rig.repair(serial));
    rig.settle();
    rig.restart();
    use ReservationState::{Active, Scheduled};
    assert_eq!(
        serials.map(|it| state_of(rig.reservation(it))),
        [Active, Active, Scheduled, Scheduled]
    );
    assert_eq!(rig.reservation(serials[1]).terminals, labels);
    assert_eq!(rig.traffic("a").len(), 2);

    rig.wait(3 * HOUR);
    rig.settle();
    rig.wait(3 * HOUR);
    let period = Window { start: Month::of(start).window().start, end: rig.now };
    let billed_hours = |serial| {
        let (_, account) = rig.state.books().accounts_from(serial).next().unwrap();
        let charges = account.charges(None, period, rig.now).into_iter();
        let invoices = charges.filter(|charge| charge.kind() == v1::charge::Kind::Invoice);
        (invoices.map(|charge| charge.time_us).sum::<u64>() as f64 / 3600e6).round()
    };
    assert_eq!(serials.map(billed_hours), [6.0, 5.0, 3.0, 1.0]);
}

#[test]
fn a_reservation_stays_expired_and_says_why_if_it_has_lost_its_flow_or_its_grant() {
    for obstacle in ["taken its flow", "not granted"] {
        let mut rig = Rig::upgraded(vec![pathlet("ac", "a", "c", 100, 5)]);
        rig.grant("client:a", &["10.0.0.0/24"]);
        let flow = request("10.0.0.1", "10.0.2.1", 10, 50);
        let true_time = rig.now;
        let window = Window::new(None, Some(true_time + HOUR)).unwrap();
        let first = rig.request_as("client:a", PathRequest { window, ..flow.clone() }).unwrap();
        rig.wait(2 * HOUR);
        match obstacle {
            "not granted" => rig.grant("client:a", &[]),
            _ => _ = rig.request(flow).unwrap(),
        }
        rig.now = true_time;
        let receipt = rig.commit(Kind::RewindToUnixUs(true_time.micros())).unwrap();
        assert_eq!((receipt.changed, receipt.serials), (0, vec![first.0]));
        assert_eq!(state_of(rig.reservation(first)), ReservationState::Expired);
        let cause = rig.reservation(first).ended.as_ref().unwrap().cause.as_deref().unwrap();
        assert!(cause.contains(obstacle), "{cause}");
    }
}
