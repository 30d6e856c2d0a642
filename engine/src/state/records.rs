//! Reservations to and from their stored form.

use cxp_proto::convert::{Field, protection_to_wire, required};
use cxp_topology::{
    Access, Asn, BadValue, Bandwidth, Handoff, Invalid, Label, Money, Pathlet, ReceiverKey, Tariff,
    Timestamp,
};
use uuid::Uuid;

use super::authority::stored_identity;
use super::interruption::{Interruption, SuspendedLeg};
use super::leg::End;
use super::reservation::{Ended, Failure, Terminal};
use super::steering::SteeringFault;
use super::{Consent, Direction, Leg, Moment, Reservation, Route, Serial, Side, Slot, Stage};
use crate::stored::{self, interruption, leg, reservation};

const STAGES: [(Stage, leg::Stage); 10] = [
    (Stage::Booked, leg::Stage::Booked),
    (Stage::Installing, leg::Stage::Installing),
    (Stage::Steering, leg::Stage::Steering),
    (Stage::Live, leg::Stage::Live),
    (Stage::Replaced, leg::Stage::Replaced),
    (Stage::Bypassed, leg::Stage::Bypassed),
    (Stage::Draining, leg::Stage::Draining),
    (Stage::Withdrawing, leg::Stage::Withdrawing),
    (Stage::Lingering, leg::Stage::Lingering),
    (Stage::Removing, leg::Stage::Removing),
];

fn direction(reverse: bool, receiver: Option<u64>) -> Direction {
    match receiver {
        Some(key) => Direction::Branch(ReceiverKey(key)),
        None if reverse => Direction::Reverse,
        None => Direction::Forward,
    }
}

fn receiver(direction: Direction) -> Option<u64> {
    if let Direction::Branch(key) = direction { Some(key.0) } else { None }
}

impl From<Slot> for stored::Slot {
    fn from(slot: Slot) -> Self {
        Self {
            reverse: slot.direction == Direction::Reverse,
            index: slot.index,
            receiver: receiver(slot.direction),
        }
    }
}

impl From<stored::Slot> for Slot {
    fn from(slot: stored::Slot) -> Self {
        Self { direction: direction(slot.reverse, slot.receiver), index: slot.index }
    }
}

impl From<&Leg> for stored::Leg {
    fn from(leg: &Leg) -> Self {
        let end = |end: &End| leg::End {
            ixp: end.ixp.to_string(),
            access: end.access.as_ref().map(Into::into),
            port: end.port.map(Into::into),
            tariff: (end.tariff != Tariff::default()).then(|| (&end.tariff).into()),
        };
        let stage = STAGES.iter().find(|(stage, _)| *stage == leg.stage);
        Self {
            id: leg.id,
            slot: Some(leg.slot.into()),
            ingress: Some(end(&leg.route.ingress)),
            pathlets: leg.route.pathlets.iter().map(|hop| hop.as_ref().into()).collect(),
            egress: Some(end(&leg.route.egress)),
            labels: leg.labels.iter().map(|label| label.value()).collect(),
            bandwidth_kbps: leg.bandwidth.kbps(),
            broken: leg.broken,
            unconfirmed: leg.unconfirmed,
            is_announced: leg.is_announced,
            retired: leg.retired.map(|it| protection_to_wire(it, Default::default())),
            stage: stage.map_or(0, |(_, stored)| *stored as i32),
            since_version: leg.since.version,
            since_unix_us: leg.since.time.micros(),
        }
    }
}

impl TryFrom<&stored::Leg> for Leg {
    type Error = Invalid;

    fn try_from(leg: &stored::Leg) -> Result<Self, Invalid> {
        let end = |end: &leg::End| -> Result<End, Invalid> {
            let access = end.access.as_ref().map(Access::try_from).transpose()?;
            let port = end.port.map(Handoff::try_from).transpose().field("port")?;
            let tariff = end.tariff.as_ref().map(Tariff::try_from).transpose().field("tariff")?;
            let tariff = tariff.unwrap_or_default();
            Ok(End { ixp: end.ixp.parse().field("ixp")?, access, port, tariff })
        };
        if leg.labels.len() != leg.pathlets.len() {
            return Err(Invalid::new("labels", "not one for each pathlet"));
        }
        let stage = STAGES.iter().find(|(_, stored)| *stored == leg.stage());
        Ok(Self {
            id: leg.id,
            slot: required(leg.slot, "slot")?.into(),
            route: Route {
                ingress: end(required(leg.ingress.as_ref(), "ingress")?)?,
                pathlets: all(&leg.pathlets, |hop| Pathlet::try_from(hop).map(Into::into))?,
                egress: end(required(leg.egress.as_ref(), "egress")?)?,
            },
            labels: all(&leg.labels, |&label| Label::new(label).field("labels"))?,
            bandwidth: Bandwidth::from_kbps(leg.bandwidth_kbps),
            broken: leg.broken,
            unconfirmed: leg.unconfirmed,
            is_announced: leg.is_announced,
            retired: leg.retired.map(TryInto::try_into).transpose().field("retired")?,
            stage: required(stage, "stage")?.0,
            since: Moment {
                version: leg.since_version,
                time: Timestamp::from_micros(leg.since_unix_us),
            },
        })
    }
}

impl From<&Reservation> for stored::Reservation {
    fn from(reservation: &Reservation) -> Self {
        let terminal = |terminal: &Terminal| reservation::Terminal {
            reverse: terminal.direction == Direction::Reverse,
            receiver: receiver(terminal.direction),
            exit: terminal.side == Side::Exit,
            ixp: terminal.ixp.to_string(),
            label: terminal.label.value(),
        };
        let slots = |slots: &Vec<Slot>| reservation::Slots {
            slots: slots.iter().map(|&slot| slot.into()).collect(),
        };
        Self {
            id: reservation.id.into(),
            serial: reservation.serial.0,
            owner: reservation.owner.as_ref().map(ToString::to_string).unwrap_or_default(),
            request: Some((&reservation.request).into()),
            created_unix_us: reservation.created.micros(),
            price_micros: reservation.price.map(Money::micros),
            agreed: reservation.agreed.iter().map(Into::into).collect(),
            agreed_slots: reservation.agreed_slots.iter().map(slots).collect(),
            is_new: reservation.is_new,
            steering_faults: reservation.steering_faults.iter().map(Into::into).collect(),
            awaits_consent: reservation.consent == Consent::Awaited,
            consented_kbps: match reservation.consent {
                Consent::UpTo(most, _) => Some(most.kbps()),
                Consent::NotNeeded | Consent::Awaited => None,
            },
            consented_end_unix_us: match reservation.consent {
                Consent::UpTo(_, latest) if latest < Timestamp::MAX => Some(latest.micros()),
                _ => None,
            },
            interruption: reservation.interruption.as_deref().map(Into::into),
            former_end_unix_us: reservation.former_end.map(Timestamp::micros),
            legs: reservation.legs.iter().map(Into::into).collect(),
            next_leg: reservation.next_leg,
            terminals: reservation.terminals.iter().map(terminal).collect(),
            failure: reservation
                .failure
                .clone()
                .map(|it| reservation::Failure { cause: it.cause, refusal: it.refusal }),
            ended: reservation.ended.as_ref().map(|ended| reservation::Ended {
                at_unix_us: ended.at.micros(),
                expired: ended.expired,
                cause: ended.cause.as_deref().unwrap_or_default().into(),
                legs: ended.legs.iter().map(Into::into).collect(),
            }),
        }
    }
}

impl TryFrom<stored::Reservation> for Reservation {
    type Error = Invalid;

    fn try_from(reservation: stored::Reservation) -> Result<Self, Invalid> {
        let terminal = |terminal: &reservation::Terminal| {
            Ok(Terminal {
                direction: direction(terminal.reverse, terminal.receiver),
                side: if terminal.exit { Side::Exit } else { Side::Entry },
                ixp: terminal.ixp.parse().field("ixp")?,
                label: Label::new(terminal.label).field("label")?,
            })
        };
        let ended = reservation.ended.map(|ended| -> Result<Ended, Invalid> {
            let at = Timestamp::from_micros(ended.at_unix_us);
            let cause = (!ended.cause.is_empty()).then(|| ended.cause.into());
            Ok(Ended { at, expired: ended.expired, cause, legs: all(&ended.legs, Leg::try_from)? })
        });
        let slots = |it: &reservation::Slots| it.slots.iter().map(|&slot| slot.into()).collect();
        Ok(Self {
            id: Uuid::from_slice(&reservation.id).map_err(BadValue::new).field("id")?,
            serial: Serial(reservation.serial),
            owner: stored_identity(&reservation.owner, "owner")?,
            request: required(reservation.request.as_ref(), "request")?.try_into()?,
            created: Timestamp::from_micros(reservation.created_unix_us),
            legs: all(&reservation.legs, Leg::try_from)?,
            next_leg: reservation.next_leg,
            terminals: all(&reservation.terminals, terminal)?,
            failure: reservation
                .failure
                .map(|reservation::Failure { cause, refusal }| Failure { cause, refusal }.into()),
            ended: ended.transpose()?.map(Box::new),
            price: reservation.price_micros.map(Money::from_micros),
            agreed: all(&reservation.agreed, TryInto::try_into)?.into(),
            agreed_slots: reservation.agreed_slots.iter().map(slots).collect(),
            is_new: reservation.is_new,
            steering_faults: all(&reservation.steering_faults, SteeringFault::try_from)?.into(),
            consent: match reservation.consented_kbps {
                Some(kbps) => Consent::UpTo(
                    Bandwidth::from_kbps(kbps),
                    reservation
                        .consented_end_unix_us
                        .map_or(Timestamp::MAX, Timestamp::from_micros),
                ),
                None if reservation.awaits_consent => Consent::Awaited,
                None => Consent::NotNeeded,
            },
            interruption: reservation
                .interruption
                .as_ref()
                .map(Interruption::try_from)
                .transpose()?
                .map(Box::new),
            former_end: reservation.former_end_unix_us.map(Timestamp::from_micros),
        })
    }
}

impl From<&Interruption> for stored::Interruption {
    fn from(Interruption { tariffs, access_tariffs, suspended }: &Interruption) -> Self {
        let tariffs = tariffs.iter().map(|(id, tariff)| interruption::AgreedTariff {
            pathlet_id: id.to_string(),
            tariff: Some(tariff.into()),
        });
        let suspended = suspended.iter().map(|SuspendedLeg { leg, until }| {
            interruption::SuspendedLeg { leg: Some(leg.into()), until_unix_us: until.micros() }
        });
        let access = access_tariffs.iter().map(|((ixp, asn), tariff)| interruption::AgreedAccess {
            ixp: ixp.to_string(),
            asn: asn.number(),
            tariff: Some(tariff.into()),
        });
        Self {
            tariffs: tariffs.collect(),
            access_tariffs: access.collect(),
            suspended: suspended.collect(),
        }
    }
}

impl TryFrom<&stored::Interruption> for Interruption {
    type Error = Invalid;

    fn try_from(stored: &stored::Interruption) -> Result<Self, Invalid> {
        let tariffs = all(&stored.tariffs, |agreed| {
            let tariff = required(agreed.tariff.as_ref(), "tariff")?.try_into().field("tariff")?;
            Ok((agreed.pathlet_id.parse().field("pathlet_id")?, tariff))
        })?;
        let suspended = all(&stored.suspended, |suspended| {
            let leg = required(suspended.leg.as_ref(), "leg")?.try_into()?;
            Ok(SuspendedLeg { leg, until: Timestamp::from_micros(suspended.until_unix_us) })
        })?;
        let access = all(&stored.access_tariffs, |agreed| {
            let tariff = required(agreed.tariff.as_ref(), "tariff")?.try_into().field("tariff")?;
            Ok(((agreed.ixp.parse().field("ixp")?, Asn::new(agreed.asn).field("asn")?), tariff))
        })?;
        let access_tariffs = access.into_iter().collect();
        Ok(Self { tariffs: tariffs.into_iter().collect(), access_tariffs, suspended })
    }
}

/// Converts a list without the spare capacity that `collect` would leave in every reservation.
pub(super) fn all<'a, W, T>(
    stored: &'a [W],
    convert: impl Fn(&'a W) -> Result<T, Invalid>,
) -> Result<Vec<T>, Invalid> {
    let mut converted = Vec::with_capacity(stored.len());
    for item in stored {
        converted.push(convert(item)?);
    }
    Ok(converted)
}

impl From<&SteeringFault> for reservation::SteeringFault {
    fn from(SteeringFault { direction, ixp, cause }: &SteeringFault) -> Self {
        Self {
            reverse: *direction == Direction::Reverse,
            ixp: ixp.to_string(),
            cause: cause.clone(),
        }
    }
}

impl TryFrom<&reservation::SteeringFault> for SteeringFault {
    type Error = Invalid;

    fn try_from(fault: &reservation::SteeringFault) -> Result<Self, Invalid> {
        let direction = if fault.reverse { Direction::Reverse } else { Direction::Forward };
        Ok(Self { direction, ixp: fault.ixp.parse().field("ixp")?, cause: fault.cause.clone() })
    }
}
