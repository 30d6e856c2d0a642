//! Invoices and payouts. The first test is the month worked out in `docs/billing.md`.

use cxp_proto::v1::charge::Kind as Side;
use cxp_proto::v1::usage_report::Sample;
use cxp_topology::{Basis, Month, Tariff, parse_step};

use super::*;
use crate::stored::RecordUsage;

const DAY: Duration = Duration::from_secs(86_400);

fn priced(pathlet: v1::Pathlet, asn: u32, terms: &str) -> v1::Pathlet {
    let [rate, step, discount, basis] = terms.split(',').collect::<Vec<_>>()[..] else { panic!() };
    let tariff = Tariff::new(
        rate.parse().unwrap(),
        parse_step(step).into_iter().collect(),
        discount.parse().unwrap(),
    );
    let tariff = tariff.unwrap().billed_on(basis.parse::<Basis>().unwrap());
    v1::Pathlet { asn, tariff: Some((&tariff).into()), ..pathlet }
}

fn april() -> Window {
    "2030-04".parse::<Month>().unwrap().window()
}

impl Rig {
    fn in_april(pathlets: Vec<v1::Pathlet>) -> Self {
        Self { now: april().start, ..Self::new(pathlets) }
    }

    fn activate(&mut self, request: PathRequest) -> Serial {
        let serial = self.request(request).unwrap();
        (0..2).for_each(|_| self.confirm_once());
        serial
    }

    fn restore(&mut self, serial: Serial) {
        self.repair(serial);
        (0..2).for_each(|_| self.confirm_once());
    }

    /// Megabits a second, for each sample of April from the first.
    fn report(&mut self, serial: Serial, run: u64, mbps: impl IntoIterator<Item = u64>) {
        let reservation = self.reservation(serial);
        let first = (april().start.micros() / 300_000_000) as u32;
        let entry =
            reservation.terminals.iter().find(|it| it.side == crate::state::Side::Entry).unwrap();
        let sample = |(interval, mbps)| Sample {
            reservation_id: reservation.id.to_string(),
            label: entry.label.value(),
            interval,
            bytes: mbps * 37_500_000,
        };
        let report = Some(v1::UsageReport {
            run,
            number: 0,
            samples: (first..).zip(mbps).map(sample).collect(),
        });
        self.commit(Kind::RecordUsage(RecordUsage { ixp: entry.ixp.to_string(), report })).unwrap();
    }

    fn charges(&self, period: Window, side: Side) -> Vec<(String, u64, u64)> {
        let accounts = self.state.books().accounts_from(Serial::MIN);
        let charges = accounts.flat_map(|(_, account)| account.charges(None, period, self.now));
        charges
            .filter(|it| it.kind() == side)
            .map(|it| (it.pathlet_id, it.amount_micros, it.deduction_micros))
            .collect()
    }
}

#[test]
fn the_month_in_the_manual_comes_out_to_the_millionth() {
    let north = priced(pathlet("north", "a", "b", 9_000_000, 5), 1, "0.5,1G=0.3,0,reserved");
    let burst = priced(pathlet("burst", "c", "d", 9_000_000, 5), 2, "1,,0.1,p95");
    let bulk = priced(pathlet("bulk", "d", "a", 9_000_000, 5), 3, "0.7,,0,volume");
    let mut rig = Rig::in_april(vec![north, burst, bulk]);
    rig.commit(Kind::SetCommissionPpm(100_000)).unwrap();
    let steady = rig.activate(request("a", "b", 2_000_000, 50));
    let bursty = rig.activate(request("c", "a", 1_000_000, 50));
    rig.wait(10 * DAY);
    rig.commit(Kind::WithdrawPathlet("north".into())).unwrap();
    rig.repair(steady);
    rig.wait(DAY / 4);
    rig.advertise(vec![priced(pathlet("south", "a", "b", 9_000_000, 9), 3, "0.45,,0,reserved")])
        .unwrap();
    rig.restore(steady);
    rig.wait(20 * DAY - DAY / 4);
    rig.report(bursty, 1, [[900].repeat(432), [400].repeat(1000), [100].repeat(7000)].concat());

    let manual = include_str!("../../../docs/billing.md");
    let money = |micros| cxp_topology::Money::from_micros(micros).to_string();
    let mut totals = Vec::new();
    for side in [Side::Invoice, Side::Payout] {
        let charges = rig.charges(april(), side);
        for (pathlet, amount, deduction) in &charges {
            let figures = format!(
                "| {} | {} | {} |",
                money(*amount),
                money(*deduction),
                money(amount - deduction)
            );
            assert!(
                manual.lines().any(|row| row.contains(pathlet) && row.ends_with(&figures)),
                "{pathlet} {figures}"
            );
        }
        totals.push(charges.iter().map(|(_, amount, deduction)| amount - deduction).sum::<u64>());
    }
    let [invoiced, paid, margin] = [totals[0], totals[1], totals[0] - totals[1]].map(money);
    assert!(
        manual.contains(&format!("{invoiced} = {paid} + {margin}")),
        "{invoiced} {paid} {margin}"
    );
}

#[test]
fn a_report_counts_once_however_often_it_comes_and_a_new_run_adds_to_it() {
    let mut rig =
        Rig::in_april(vec![priced(pathlet("x", "a", "b", 900_000, 5), 1, "8640,,0,volume")]);
    let serial = rig.activate(request("a", "b", 900_000, 50));
    rig.wait(30 * DAY);
    for (run, samples) in
        [(1, &[3][..]), (1, &[5, 7]), (1, &[5]), (1, &[5, 7]), (1, &[5, 8]), (2, &[0, 14])]
    {
        rig.report(serial, run, samples.iter().copied());
        rig.state = State::decode(&rig.state.encode()).unwrap();
    }
    assert_eq!(rig.charges(april(), Side::Invoice), [("x".into(), 27_000_000, 0)]);
}

#[test]
fn a_bill_runs_from_activation_to_the_end_even_if_no_leader_saw_that() {
    let mut rig = Rig::in_april(vec![priced(pathlet("x", "a", "b", 9000, 5), 1, "30,,0,reserved")]);
    let window = Window::new(None, Some(april().start + 3 * DAY)).unwrap();
    rig.request(PathRequest { window, ..request("a", "b", 1000, 50) }).unwrap();
    rig.wait(DAY);
    (0..2).for_each(|_| rig.confirm_once());
    rig.wait(100 * DAY);
    assert_eq!(rig.charges(april(), Side::Invoice), [("x".into(), 2_000_000, 0)]);
    rig.wait(30 * DAY);
    assert_eq!(rig.state.books().accounts_from(Serial::MIN).count(), 0);
}

#[test]
fn a_tree_pays_once_for_its_trunk_and_is_credited_for_the_receiver_that_it_lost() {
    let hops = [("ab", "a", "b"), ("bc", "b", "c"), ("bd", "b", "d")];
    let mut rig = Rig::in_april(
        hops.map(|(id, from, to)| priced(pathlet(id, from, to, 9000, 5), 1, "30,,0,reserved"))
            .into(),
    );
    let receivers = ["c", "d"].map(|it| it.parse().unwrap()).into();
    rig.activate(PathRequest { receivers, ..request("a", "a", 1000, 50) });
    rig.wait(10 * DAY);
    rig.commit(Kind::WithdrawPathlet("bd".into())).unwrap();
    rig.wait(20 * DAY);
    assert_eq!(
        rig.charges(april(), Side::Invoice),
        hops.map(|(id, ..)| (id.into(), 30_000_000, 10_000_000))
    );
    let paid: Vec<_> =
        rig.charges(april(), Side::Payout).iter().map(|it| it.1 / 1_000_000).collect();
    assert_eq!(paid, [30, 30, 10]);
}
