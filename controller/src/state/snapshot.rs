//! The whole state as bytes. Replicas with the same state give the same bytes.

use cxp_proto::convert::{Field, required};
use cxp_topology::{Asn, Invalid, Label, Timestamp};
use prost::Message;

use super::footprint::Footprint;
use super::{Fault, Moment, Reservation, Serial, State};
use crate::stored::record::Kind;
use crate::stored::{ExchangeRecord, FORMAT_VERSION, FaultRecord, Header, Record, Shunned};

#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    #[error("it has format version {0}, and this cxp reads up to {FORMAT_VERSION}; upgrade cxp")]
    TooNew(u32),
    #[error("it is damaged: {0}")]
    Undecodable(#[from] prost::DecodeError),
    #[error("it is damaged: {0}")]
    Invalid(#[from] Invalid),
}

impl State {
    pub fn encode(&self) -> Vec<u8> {
        let topology = &self.topology;
        let header = Kind::Header(Header {
            format_version: FORMAT_VERSION,
            version: self.now.version,
            now_unix_us: self.now.time.micros(),
            next_serial: self.next_serial.0,
            last_maintenance: self.last_maintenance,
            commission_ppm: self.books.commission_ppm,
        });
        let exchanges = topology.exchanges().zip(&self.next_labels).map(|(exchange, next)| {
            Kind::Exchange(ExchangeRecord {
                exchange: Some(exchange.into()),
                next_label: next.value(),
            })
        });
        let records = std::iter::once(header)
            .chain(exchanges)
            .chain(topology.pathlets_after(None).map(|key| Kind::Pathlet((&topology[key]).into())))
            .chain(topology.access_after(None).map(|access| Kind::Access((&access).into())))
            .chain(self.anchors.values().cloned().map(Kind::Anchor))
            .chain(self.faults.iter().map(|(id, (fault, since))| {
                Kind::Fault(FaultRecord {
                    health: Some(Fault::command(Some(*fault), id)),
                    since_unix_us: since.micros(),
                })
            }))
            .chain(self.compliance.values().copied().map(Kind::Compliance))
            .chain(self.shunned.iter().map(|(ixp, (until, cause))| {
                Kind::Shunned(Shunned {
                    ixp: ixp.to_string(),
                    until_unix_us: until.micros(),
                    cause: cause.clone(),
                })
            }))
            .chain(self.grants().map(Kind::Grant))
            .chain(self.maintenance.values().map(|work| Kind::Maintenance(work.announced.clone())))
            .chain(self.events.iter().cloned().map(Kind::Event))
            .chain(self.reservations.values().map(|held| Kind::Reservation(held.into())))
            .chain(self.books.records().map(Kind::Account))
            .chain(self.receipts.iter().cloned().map(Kind::Receipt));
        let mut bytes = Vec::new();
        for kind in records {
            let record = Record { kind: Some(kind) };
            record.encode_length_delimited(&mut bytes).expect("a vector grows to fit");
        }
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, SnapshotError> {
        let mut state = Self::default();
        while !bytes.is_empty() {
            state
                .restore(required(Record::decode_length_delimited(&mut bytes)?.kind, "record")?)?;
        }
        state.changes = Vec::new();
        Ok(state)
    }

    fn restore(&mut self, record: Kind) -> Result<(), SnapshotError> {
        match record {
            Kind::Header(header) if header.format_version > FORMAT_VERSION => {
                return Err(SnapshotError::TooNew(header.format_version));
            }
            Kind::Header(Header {
                version,
                now_unix_us,
                next_serial,
                last_maintenance,
                commission_ppm,
                ..
            }) => {
                self.last_maintenance = last_maintenance;
                self.books.commission_ppm = commission_ppm;
                self.now = Moment { version, time: Timestamp::from_micros(now_unix_us) };
                self.next_serial = Serial(next_serial);
            }
            Kind::Exchange(ExchangeRecord { exchange, next_label }) => {
                let exchange = required(exchange.as_ref(), "exchange")?.try_into()?;
                self.add_exchange(exchange, Label::new(next_label).field("next_label")?)?;
            }
            Kind::Pathlet(pathlet) => self.add_pathlet((&pathlet).try_into()?)?,
            Kind::Access(access) => self.topology.put_access(&(&access).try_into()?)?,
            Kind::Anchor(hello) => _ = self.anchors.insert(hello.ixp.parse().field("ixp")?, hello),
            Kind::Fault(FaultRecord { health, since_unix_us }) => {
                let health = required(health, "health")?;
                let key = required(self.pathlet_key(&health.pathlet_id).ok(), "pathlet_id")?;
                self.impair(
                    key,
                    required(Fault::of(&health), "health")?,
                    Timestamp::from_micros(since_unix_us),
                );
            }
            Kind::Compliance(record) => {
                _ = self.compliance.insert(Asn::new(record.asn).field("asn")?, record)
            }
            Kind::Shunned(Shunned { ixp, until_unix_us, cause }) => {
                self.shunned.insert(
                    ixp.parse().field("ixp")?,
                    (Timestamp::from_micros(until_unix_us), cause),
                );
            }
            Kind::Grant(grant) => self.put_grant(grant)?,
            Kind::Maintenance(wire) => _ = self.maintenance.insert(wire.id, wire.try_into()?),
            Kind::Event(event) => self.events.push_back(event),
            Kind::Reservation(stored) => {
                let reservation = Reservation::try_from(stored)?;
                let footprint = Footprint::of(&reservation, &self.topology);
                self.insert(reservation, &Footprint::default(), &footprint);
            }
            Kind::Account(account) => self.books.restore(account)?,
            Kind::Receipt(kept) => self.receipts.keep(kept),
        }
        Ok(())
    }
}
