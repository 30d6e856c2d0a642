//! A period's charges added up by party, as a table, JSON or CSV.

use std::collections::BTreeMap;

use cxp_proto::v1::charge::Kind;
use cxp_proto::v1::{Charge, ListChargesResponse};
use cxp_topology::table::as_text;
use cxp_topology::{BadValue, Basis, Timestamp};
use serde_json::{Value, json};

use crate::listing::{List, Selection};
use crate::output::table;
use crate::quantity::time;

const PARTY_COLUMNS: [&str; 6] = ["kind", "party", "amount", "credit", "commission", "total"];
const CUSTOMER_COLUMNS: [&str; 5] = ["party", "customer", "amount", "credit", "total"];
const LINE_COLUMNS: [&str; 13] = [
    "kind",
    "party",
    "reservation",
    "pathlet",
    "billed_on",
    "rate_mbps",
    "start",
    "seconds",
    "amount",
    "credit",
    "commission",
    "total",
    "customer",
];

/// In millionths.
#[derive(Clone, Copy, Default)]
struct Sum {
    amount: i128,
    deduction: i128,
}

impl Sum {
    fn of<'a>(charges: impl IntoIterator<Item = &'a Charge>) -> Self {
        charges.into_iter().fold(Self::default(), |sum, charge| Self {
            amount: sum.amount + i128::from(charge.amount_micros),
            deduction: sum.deduction + i128::from(charge.deduction_micros),
        })
    }

    fn total(self) -> i128 {
        self.amount - self.deduction
    }

    /// The last four columns.
    fn figures(self, kind: Kind) -> [i128; 4] {
        let [credit, commission] =
            [Kind::Invoice, Kind::Payout].map(|it| if it == kind { self.deduction } else { 0 });
        [self.amount, credit, commission, self.total()]
    }
}

fn decimal(millionths: i128) -> String {
    let sign = if millionths < 0 { "-" } else { "" };
    let size = millionths.abs();
    format!("{sign}{}.{:06}", size / 1_000_000, size % 1_000_000)
}

fn number(millionths: i128) -> f64 {
    millionths as f64 / 1e6
}

enum Cell {
    /// Someone else chose it.
    Name(String),
    Word(String),
    Millionths(i128),
}

impl Cell {
    fn text(&self) -> String {
        match self {
            Self::Name(text) | Self::Word(text) => text.clone(),
            Self::Millionths(millionths) => decimal(*millionths),
        }
    }

    fn csv(&self) -> String {
        if let Self::Name(name) = self { as_text(name).into() } else { self.text() }
    }

    fn json(&self) -> Value {
        if let Self::Millionths(millionths) = self {
            number(*millionths).into()
        } else {
            self.text().into()
        }
    }
}

fn row(kind: Kind, party: &str, details: Vec<Cell>, sum: Sum) -> Vec<Cell> {
    let name = if kind == Kind::Invoice { "invoice" } else { "payout" };
    let head = [Cell::Word(name.into()), Cell::Name(party.into())];
    head.into_iter().chain(details).chain(sum.figures(kind).map(Cell::Millionths)).collect()
}

fn line(charge: &Charge) -> Vec<Cell> {
    let access = charge.access.as_ref().map(|access| {
        let way = if access.is_egress { "out of" } else { "into" };
        format!("access of AS{} {way} {}", access.asn, access.ixp)
    });
    let details = vec![
        Cell::Word(charge.reservation_id.clone()),
        Cell::Name(access.unwrap_or_else(|| charge.pathlet_id.clone())),
        Cell::Word(Basis::from(charge.basis()).to_string()),
        Cell::Millionths(charge.rate_bps.into()),
        Cell::Word(time(charge.start_unix_us)),
        Cell::Millionths(charge.time_us.into()),
    ];
    let mut cells = row(charge.kind(), &charge.party, details, Sum::of([charge]));
    cells.push(Cell::Name(charge.customer.clone()));
    cells
}

fn table_of(columns: &[&str], rows: &[Vec<Cell>]) -> String {
    let header: Vec<_> = columns.iter().map(|name| name.to_uppercase().replace('_', " ")).collect();
    let header: Vec<_> = header.iter().map(String::as_str).collect();
    table(&header, rows.iter().map(|row| row.iter().map(Cell::text)))
}

fn objects((columns, rows): (&[&str], Vec<Vec<Cell>>)) -> Vec<Value> {
    let object =
        |row: &Vec<Cell>| columns.iter().copied().zip(row.iter().map(Cell::json)).collect();
    rows.iter().map(object).collect()
}

pub struct Statement {
    start: Timestamp,
    listed: ListChargesResponse,
    /// Whether the chosen rows are lines or parties, and their indexes. The totals count all rows.
    selected: Option<(bool, Vec<usize>)>,
}

impl Statement {
    pub fn new(start: Timestamp, mut listed: ListChargesResponse) -> Self {
        listed.charges.sort_by(|a, b| (a.kind, &a.party).cmp(&(b.kind, &b.party)));
        Self { start, listed, selected: None }
    }

    pub fn select(&mut self, lines: bool, selection: &Selection) -> Result<(), BadValue> {
        let (columns, rows) = self.rows(lines);
        let sample = columns.iter().map(|column| (*column, Value::Null)).collect();
        let list = List::of_records(&sample, objects((columns, rows)));
        self.selected = Some((lines, selection.rows_of(&list)?));
        Ok(())
    }

    fn parties(&self) -> Vec<Vec<Cell>> {
        let parties = self.listed.charges.chunk_by(|a, b| (a.kind, &a.party) == (b.kind, &b.party));
        parties.map(|own| row(own[0].kind(), &own[0].party, Vec::new(), Sum::of(own))).collect()
    }

    /// Each customer's share of its party's invoice.
    fn customers(&self) -> Vec<Vec<Cell>> {
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        for charge in self.listed.charges.iter().filter(|charge| !charge.customer.is_empty()) {
            shares.entry([&charge.party, &charge.customer]).or_default().push(charge);
        }
        let row = |(names, charges): ([&String; 2], Vec<&Charge>)| {
            let sum = Sum::of(charges);
            let figures = [sum.amount, sum.deduction, sum.total()].map(Cell::Millionths);
            names.into_iter().cloned().map(Cell::Name).chain(figures).collect()
        };
        shares.into_iter().map(row).collect()
    }

    fn rows(&self, lines: bool) -> (&[&str], Vec<Vec<Cell>>) {
        let (columns, mut rows): (&[&str], Vec<_>) = match lines {
            true => (&LINE_COLUMNS, self.listed.charges.iter().map(line).collect()),
            false => (&PARTY_COLUMNS, self.parties()),
        };
        if let Some((_, indexes)) = self.selected.as_ref().filter(|(kind, _)| *kind == lines) {
            rows = indexes.iter().map(|index| std::mem::take(&mut rows[*index])).collect();
        }
        (columns, rows)
    }

    fn sum(&self, kind: Kind) -> Sum {
        Sum::of(self.listed.charges.iter().filter(|charge| charge.kind() == kind))
    }

    /// The margin and its parts, for a reader who sees both sides.
    fn margin(&self) -> Option<BTreeMap<&str, i128>> {
        let invoiced = self.sum(Kind::Invoice);
        let paid = self.sum(Kind::Payout);
        let parts = [
            ("commission", paid.deduction),
            ("credits", -invoiced.deduction),
            ("moves", invoiced.amount - paid.amount),
        ];
        self.listed.complete.then(|| parts.into())
    }

    pub fn json(&self, lines: bool) -> Value {
        let (invoices, payouts): (Vec<_>, Vec<_>) =
            objects(self.rows(false)).into_iter().partition(|it| it["kind"] == "invoice");
        let margin = self.margin();
        json!({
            "start": self.start.to_string(),
            "end": time(self.listed.end_unix_us),
            "invoices": invoices,
            "payouts": payouts,
            "customers": objects((&CUSTOMER_COLUMNS, self.customers())),
            "invoiced": number(self.sum(Kind::Invoice).total()),
            "paid_out": number(self.sum(Kind::Payout).total()),
            "margin": margin.as_ref().map(|parts| number(parts.values().sum())),
            "margin_parts": margin.map(|parts| parts.into_iter().map(|(name, part)| (name, number(part))).collect::<Value>()),
            "commission_percent": self.listed.commission_ppm.map(|ppm| f64::from(ppm) / 1e4),
            "lines": lines.then(|| objects(self.rows(true))),
        })
    }

    pub fn text(&self, lines: bool) -> String {
        let period = format!("{} to {}", self.start, time(self.listed.end_unix_us));
        let (columns, rows) = self.rows(lines);
        if self.listed.charges.is_empty() {
            return format!("nothing is owed for {period}");
        }
        let mut rows = table_of(columns, &rows);
        let customers = self.customers();
        if !customers.is_empty() {
            rows += &format!("\n\n{}", table_of(&CUSTOMER_COLUMNS, &customers));
        }
        let margin = self.margin().map(|parts| {
            let [invoiced, paid] =
                [Kind::Invoice, Kind::Payout].map(|kind| decimal(self.sum(kind).total()));
            let margin = decimal(parts.values().sum());
            let parts = parts.iter().map(|(name, part)| format!("{name} {}", decimal(*part)));
            format!(
                "invoiced {invoiced} = paid out {paid} + margin {margin} ({})",
                parts.collect::<Vec<_>>().join(", ")
            )
        });
        format!("{period}\n\n{rows}\n\n{}", margin.unwrap_or_default())
    }

    pub fn csv(&self, lines: bool) -> anyhow::Result<String> {
        let (columns, rows) = self.rows(lines);
        let mut file = csv::Writer::from_writer(Vec::new());
        file.write_record(columns)?;
        rows.iter().try_for_each(|row| file.write_record(row.iter().map(Cell::csv)))?;
        Ok(String::from_utf8(file.into_inner()?)?)
    }
}
