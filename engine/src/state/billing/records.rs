//! Accounts to and from their stored form.

use cxp_proto::convert::{Field, required};
use cxp_topology::{Asn, BadValue, Bandwidth, Invalid, Timestamp, Window};
use uuid::Uuid;

use super::account::Line;
use super::usage::{Cursor, Usage};
use super::{Account, Books, Item, Subject};
use crate::state::authority::stored_identity;
use crate::state::records::all;
use crate::state::{Serial, Side};
use crate::stored::{self, account};

fn span(window: Window) -> account::Span {
    account::Span { start_unix_us: window.start.micros(), end_unix_us: window.end.micros() }
}

fn window(span: account::Span) -> Window {
    let [start, end] = [span.start_unix_us, span.end_unix_us].map(Timestamp::from_micros);
    Window { start, end }
}

impl From<&Item> for stored::Item {
    fn from(item: &Item) -> Self {
        let (pathlet_id, access) = item.subject_to_wire();
        Self {
            pathlet_id,
            access,
            asn: item.asn.number(),
            tariff: Some((&item.tariff).into()),
            bandwidth_kbps: item.bandwidth.kbps(),
            reverse: item.reverse,
            parts: item.parts,
        }
    }
}

impl TryFrom<&stored::Item> for Item {
    type Error = Invalid;

    fn try_from(item: &stored::Item) -> Result<Self, Invalid> {
        let subject = match &item.access {
            Some(access) => {
                let side = if access.is_egress { Side::Exit } else { Side::Entry };
                Subject::Access(access.ixp.parse().field("ixp")?, side)
            }
            None => Subject::Pathlet(item.pathlet_id.parse().field("pathlet_id")?),
        };
        Ok(Self {
            subject,
            asn: Asn::new(item.asn).field("asn")?,
            tariff: required(item.tariff.as_ref(), "tariff")?.try_into().field("tariff")?,
            bandwidth: Bandwidth::from_kbps(item.bandwidth_kbps),
            reverse: item.reverse,
            parts: item.parts,
        })
    }
}

impl Books {
    pub(in crate::state) fn records(&self) -> impl Iterator<Item = stored::Account> {
        self.accounts.onwards_from(Serial::MIN).map(|(serial, entry)| {
            let line = |line: &Line| account::Line {
                item: Some((&line.item).into()),
                commission_ppm: line.commission_ppm,
                spans: line.spans.iter().copied().map(span).collect(),
            };
            let [forward, reverse] = entry.usage.bytes.each_ref().map(|samples| {
                let (intervals, bytes) = samples.iter().unzip();
                Some(account::Samples { intervals, bytes })
            });
            let outages = entry.outages.iter().map(|&(time, (lost, out_of))| account::Outage {
                span: Some(span(time)),
                lost,
                out_of,
            });
            let cursors = entry.usage.cursors.iter().map(
                |((ixp, label), &Cursor { run, interval, bytes })| account::Cursor {
                    ixp: ixp.to_string(),
                    label: *label,
                    run,
                    interval,
                    bytes,
                },
            );
            let compensated = entry.compensated.iter().map(|(ixp, item)| account::Compensation {
                ixp: ixp.to_string(),
                item: Some(item.into()),
            });
            stored::Account {
                serial: serial.0,
                id: entry.id.into(),
                owner: entry.owner.as_ref().map(ToString::to_string).unwrap_or_default(),
                customer: entry.customer.as_ref().map(ToString::to_string).unwrap_or_default(),
                service: Some(span(entry.service)),
                lines: entry.lines.iter().map(line).collect(),
                outages: outages.collect(),
                forward,
                reverse,
                cursors: cursors.collect(),
                compensated: compensated.collect(),
            }
        })
    }

    pub(in crate::state) fn restore(&mut self, entry: stored::Account) -> Result<(), Invalid> {
        let line = |line: &account::Line| {
            Ok(Line {
                item: required(line.item.as_ref(), "item")?.try_into()?,
                commission_ppm: line.commission_ppm,
                spans: line.spans.iter().copied().map(window).collect(),
            })
        };
        let outage =
            |it: &account::Outage| Ok((window(required(it.span, "span")?), (it.lost, it.out_of)));
        let cursors =
            all(&entry.cursors, |&account::Cursor { ref ixp, label, run, interval, bytes }| {
                Ok(((ixp.parse().field("ixp")?, label), Cursor { run, interval, bytes }))
            })?;
        let bytes = [entry.forward, entry.reverse]
            .map(Option::unwrap_or_default)
            .map(|it| it.intervals.into_iter().zip(it.bytes).collect());
        let compensation = |it: &account::Compensation| {
            Ok((it.ixp.parse().field("ixp")?, required(it.item.as_ref(), "item")?.try_into()?))
        };
        let customer = (!entry.customer.is_empty()).then(|| entry.customer.parse());
        let account = Account {
            customer: customer.transpose().field("customer")?,
            id: Uuid::from_slice(&entry.id).map_err(BadValue::new).field("id")?,
            owner: stored_identity(&entry.owner, "owner")?,
            service: window(required(entry.service, "service")?),
            lines: all(&entry.lines, line)?,
            outages: all(&entry.outages, outage)?,
            usage: Usage { bytes, cursors: cursors.into_iter().collect() },
            compensated: all(&entry.compensated, compensation)?,
        };
        self.accounts.insert(Serial(entry.serial), account);
        Ok(())
    }
}
