//! The whole state as bytes. Replicas with the same state give the same bytes.

use cxp_proto::convert::{Field, required};
use cxp_proto::{Identity, Unreadable, VERSION, decode_exact};
use cxp_topology::{Asn, Exchange, Invalid, IxpId, IxpKey, Label, Timestamp};
use prost::Message;

use super::footprint::Footprint;
use super::{
    AccessPort, Closure, ExchangeFault, Fault, Frozen, Moment, Reservation, Serial, State, Version,
    access_id,
};
use crate::stored::record::Kind;
use crate::stored::{
    BillingLoad, ExchangeRecord, FaultRecord, Header, Quarantine, Record, SetAccessDelay, SetHealth,
};

#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    #[error("it has format version {0}, and this cxp reads up to {VERSION}; upgrade cxp")]
    TooNew(u32),
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    #[error("it is damaged: {0}")]
    Invalid(#[from] Invalid),
}

/// Takes the first record's bytes off the front.
fn split_record<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8], SnapshotError> {
    let length = prost::decode_length_delimiter(&mut *bytes).map_err(Unreadable::from)?;
    Ok(bytes.split_off(..length).ok_or_else(|| Invalid::new("record", "it is cut short"))?)
}

/// More than a pathlet's record usually takes, or a quarter of a reservation's.
const RECORD_BYTES: usize = 128;

fn append(bytes: &mut Vec<u8>, records: impl Iterator<Item = Kind>) {
    for kind in records {
        let record = Record { kind: Some(kind) };
        record.encode_length_delimited(bytes).expect("a vector grows to fit");
    }
}

/// A state that can be encoded while the original changes.
pub struct Snapshot {
    frozen: Frozen,
    /// The parts that a frozen state lacks, already encoded.
    events: Vec<u8>,
    receipts: Vec<u8>,
}

impl Snapshot {
    pub fn encode(self) -> Vec<u8> {
        self.encode_after(Vec::new())
    }

    pub fn encode_after(self, mut bytes: Vec<u8>) -> Vec<u8> {
        let state = self.frozen.0;
        // Growing it would hold two copies for a moment. What is never written takes no memory.
        let records = state.offers.topology.pathlet_count()
            + 4 * state.reservations.by_serial.values().count();
        bytes.reserve(RECORD_BYTES * records + self.events.len() + self.receipts.len());
        append(&mut bytes, state.records_before_history());
        bytes.extend(self.events);
        let reservations = state.reservations.by_serial.values();
        append(&mut bytes, reservations.map(|reservation| Kind::Reservation(reservation.into())));
        append(&mut bytes, state.books.records().map(Kind::Account));
        let load = |(identity, &lines): (&Identity, _)| BillingLoad {
            identity: identity.to_string(),
            lines,
        };
        append(&mut bytes, state.books.lines_added.iter().map(load).map(Kind::BillingLoad));
        bytes.extend(self.receipts);
        bytes
    }
}

impl State {
    pub fn encode(&self) -> Vec<u8> {
        self.snapshot().encode()
    }

    pub fn snapshot(&self) -> Snapshot {
        let mut snapshot =
            Snapshot { frozen: self.freeze(), events: Vec::new(), receipts: Vec::new() };
        append(&mut snapshot.events, self.history.event_records());
        append(&mut snapshot.receipts, self.receipts.iter().cloned().map(Kind::Receipt));
        snapshot
    }

    fn records_before_history(&self) -> impl Iterator<Item = Kind> {
        let topology = &self.offers.topology;
        let header = Kind::Header(Header {
            format_version: self.cluster_version(),
            version: self.now.version,
            now_unix_us: self.now.time.micros(),
            next_serial: self.reservations.next_serial.0,
            last_maintenance: self.calendar.last_id,
            commission_ppm: self.books.commission_ppm,
            removed_nodes: self.grants.bans.removed_nodes.iter().copied().collect(),
        });
        let exchanges = self.reservations.next_labels.iter().enumerate().map(|(index, next)| {
            let exchange = &topology[IxpKey::new(index)];
            Kind::Exchange(ExchangeRecord {
                exchange: Some(exchange.into()),
                next_label: next.value(),
                is_removed: topology.exchange(&exchange.id).is_none(),
            })
        });
        std::iter::once(header)
            .chain(exchanges)
            .chain(topology.pathlets_after(None).map(|key| Kind::Pathlet((&topology[key]).into())))
            .chain(topology.access_after(None).map(|access| {
                let is_learned = self.offers.is_learned(&access);
                let wire = (&self.offers.as_advertised(access)).into();
                if is_learned { Kind::LearnedAccess(wire) } else { Kind::Access(wire) }
            }))
            .chain(self.offers.slow_access().map(|access| {
                Kind::AccessDelay(SetAccessDelay::new(&access_id(&access), Some(access.latency)))
            }))
            .chain(
                self.offers
                    .access_terms_after(None)
                    .map(|(point, terms)| Kind::AccessTerms(terms.to_wire(point))),
            )
            .chain(self.ports.after(None).flat_map(|port| {
                let keys = port.keys.values().cloned().map(Kind::PortKey);
                std::iter::once(Kind::Port(port.into())).chain(keys)
            }))
            .chain(self.anchors.values().cloned().map(Kind::Anchor))
            .chain(self.health.faults.iter().map(|(id, (fault, since))| {
                Kind::Fault(FaultRecord {
                    health: Some(SetHealth {
                        blameless: self.health.is_blameless(id),
                        problem: self.health.handoff_problem(id).cloned().unwrap_or_default(),
                        ..Fault::command(Some(*fault), id)
                    }),
                    since_unix_us: since.micros(),
                })
            }))
            .chain(
                self.health.exchanges.iter().map(|(ixp, fault)| {
                    Kind::ExchangeHealth(ExchangeFault::record(Some(*fault), ixp))
                }),
            )
            .chain(
                self.health
                    .closed_access
                    .iter()
                    .map(|(port, closure)| Kind::AccessHealth(port.record(Some(closure)))),
            )
            .chain(self.health.compliance.values().copied().map(Kind::Compliance))
            .chain(self.health.quarantined.iter().map(|(ixp, (until, cause))| {
                Kind::Quarantine(Quarantine {
                    ixp: ixp.to_string(),
                    until_unix_us: until.micros(),
                    cause: cause.clone(),
                })
            }))
            .chain(self.grants.all().map(Kind::Grant))
            .chain(
                self.calendar
                    .windows
                    .values()
                    .map(|work| Kind::Maintenance(work.announced.clone())),
            )
            .chain(self.grants.bans.records().map(Kind::Certificates))
            .chain(self.tokens.records().map(Kind::Token))
    }

    /// The version in the header of an encoded state, or 0 if it has none.
    pub fn version_of_snapshot(bytes: &[u8]) -> u32 {
        match Record::decode_length_delimited(bytes).map(|record| record.kind) {
            Ok(Some(Kind::Header(header))) => header.format_version,
            _ => 0,
        }
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, SnapshotError> {
        let number = Self::version_of_snapshot(bytes);
        let version = Version::new(number).ok_or(SnapshotError::TooNew(number))?;
        let mut state = Self { version, ..Self::default() };
        while !bytes.is_empty() {
            let record: Record = decode_exact(split_record(&mut bytes)?)?;
            state.restore(required(record.kind, "record")?)?;
        }
        state.changes = Vec::new();
        Ok(state)
    }

    fn restore(&mut self, record: Kind) -> Result<(), SnapshotError> {
        match record {
            Kind::Header(Header {
                version,
                now_unix_us,
                next_serial,
                last_maintenance,
                commission_ppm,
                removed_nodes,
                ..
            }) => {
                self.grants.bans_mut().removed_nodes = removed_nodes.into_iter().collect();
                self.calendar.last_id = last_maintenance;
                self.books.commission_ppm = commission_ppm;
                self.now = Moment { version, time: Timestamp::from_micros(now_unix_us) };
                self.reservations.next_serial = Serial(next_serial);
            }
            Kind::Exchange(ExchangeRecord { exchange, next_label, is_removed }) => {
                let exchange = Exchange::try_from(required(exchange.as_ref(), "exchange")?)?;
                let id = exchange.id.clone();
                self.offers.add_exchange(exchange)?;
                if is_removed {
                    self.offers.topology.remove_exchange(&id);
                }
                self.reservations.next_labels.push(Label::new(next_label).field("next_label")?);
            }
            Kind::Pathlet(pathlet) => self.offers.add_pathlet((&pathlet).try_into()?)?,
            Kind::Access(access) => self.offers.add_access(&(&access).try_into()?)?,
            Kind::LearnedAccess(wire) => {
                let access = (&wire).try_into()?;
                self.offers.add_access(&access)?;
                self.offers.set_learned(&access, true);
            }
            Kind::AccessDelay(delay) => _ = self.offers.set_delay(&delay)?,
            Kind::AccessTerms(terms) => self.offers.restore_access_terms(terms)?,
            Kind::Port(port) => self.ports.insert((&port).try_into()?),
            Kind::PortKey(key) => self.restore_port_key(key)?,
            Kind::Anchor(hello) => {
                let ixp: IxpId = hello.ixp.parse().field("ixp")?;
                self.anchors.insert(ixp.clone(), hello);
                self.learn_encapsulations(&ixp);
            }
            Kind::Fault(FaultRecord { health, since_unix_us }) => {
                let health = required(health, "health")?;
                let key = required(self.offers.pathlet_key(&health.pathlet_id).ok(), "pathlet_id")?;
                if health.blameless {
                    self.health.blameless.insert(self.offers.topology[key].id.clone());
                }
                self.health.note_problem(&self.offers.topology[key].id, &health);
                self.impair(
                    key,
                    required(Fault::of(&health), "health")?,
                    Timestamp::from_micros(since_unix_us),
                );
            }
            Kind::ExchangeHealth(health) => {
                let fault = required(ExchangeFault::of(&health), "status")?;
                self.health.exchanges.insert(health.ixp.parse().field("ixp")?, fault);
            }
            Kind::AccessHealth(health) => {
                let port = AccessPort::stored(&health)?;
                self.health
                    .closed_access
                    .insert(port, required(Closure::stored(&health), "problem")?);
            }
            Kind::Compliance(record) => {
                _ = self.health.compliance.insert(Asn::new(record.asn).field("asn")?, record)
            }
            Kind::Quarantine(Quarantine { ixp, until_unix_us, cause }) => {
                self.health.quarantined.insert(
                    ixp.parse().field("ixp")?,
                    (Timestamp::from_micros(until_unix_us), cause),
                );
            }
            Kind::Grant(grant) => self.grants.put_grant(grant)?,
            Kind::Maintenance(wire) => _ = self.calendar.windows.insert(wire.id, wire.try_into()?),
            Kind::Event(event) => self.history.restore_event(event, None),
            Kind::TenantEvent(record) => {
                self.history
                    .restore_event(required(record.event, "event")?, Some(&record.identity));
            }
            Kind::Certificates(record) => self.grants.bans_mut().restore(record)?,
            Kind::Token(record) => self.tokens.restore(record)?,
            Kind::BillingLoad(BillingLoad { identity, lines }) => {
                self.books.lines_added.insert(identity.parse().field("identity")?, lines);
            }
            Kind::Reservation(stored) => {
                let mut reservation = Reservation::try_from(stored)?;
                reservation
                    .legs
                    .iter_mut()
                    .for_each(|leg| self.offers.share_pathlets(&mut leg.route));
                let footprint = Footprint::of(&reservation, &self.offers.topology);
                self.insert(reservation, &Footprint::default(), &footprint);
            }
            Kind::Account(account) => self.books.restore(account)?,
            Kind::Receipt(kept) => self.receipts.keep(kept, self.version),
        }
        Ok(())
    }
}
