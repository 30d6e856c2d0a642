//! Reads an UPDATE. An error ends the session only if it hides which prefixes were meant (RFC 7606).

use std::collections::BTreeSet;

use bgpkit_parser::utils::ReadUtils;
use bytes::{Buf, Bytes};
use ipnet::IpNet;

use super::attributes::Attributes;
use super::{Family, Notification, Route};

/// What the two OPENs have agreed.
#[derive(Clone, Debug)]
pub(crate) struct Context {
    pub own_asn: u32,
    pub neighbour_asn: u32,
    pub has_four_byte_asns: bool,
    pub families: BTreeSet<Family>,
}

/// A neighbour's FlowSpec rules are of no use here, and are left out.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Update {
    pub withdrawn: Vec<IpNet>,
    pub announced: Option<(Vec<IpNet>, Route)>,
    /// Why what it announced is among the withdrawn.
    pub problem: Option<&'static str>,
    /// The neighbour has now sent all its routes of this family (RFC 4724).
    pub end_of_rib: Option<Family>,
}

/// Splits off what a length of two bytes covers.
fn take_part(body: &mut Bytes) -> Result<Bytes, Notification> {
    let length = body.try_get_u16().map(usize::from).ok().filter(|length| *length <= body.len());
    Ok(body.split_to(length.ok_or(Notification::MALFORMED_ATTRIBUTES)?))
}

/// One at a time: the library's reader of lists takes a default route for the start of a path id.
fn read_prefixes(mut list: Bytes, family: Family, prefixes: &mut Vec<IpNet>) -> Option<()> {
    while !list.is_empty() {
        prefixes.push(list.read_nlri_prefix(&family.afi(), false).ok()?.prefix.trunc());
    }
    Some(())
}

/// Reads MP_REACH_NLRI or MP_UNREACH_NLRI (RFC 4760). Returns its family, if it is one that was agreed.
fn read_multiprotocol(
    mut value: Bytes,
    has_next_hop: bool,
    context: &Context,
    prefixes: &mut Vec<IpNet>,
) -> Option<Option<Family>> {
    let family = Family::of(value.try_get_u16().ok()?, value.try_get_u8().ok()?);
    let family = family.filter(|family| context.families.contains(family));
    let Some(unicast) = family.filter(|family| !family.is_flowspec()) else { return Some(family) };
    if has_next_hop {
        let length = usize::from(value.try_get_u8().ok()?);
        let lengths: &[_] = if unicast == Family::Ipv4 { &[4] } else { &[16, 32] };
        // A reserved byte follows it.
        if !lengths.contains(&length) || value.len() <= length {
            return None;
        }
        value.advance(length + 1);
    }
    read_prefixes(value, unicast, prefixes)?;
    Some(family)
}

impl Update {
    pub fn decode(mut body: Bytes, context: &Context) -> Result<Self, Notification> {
        let withdrawals = take_part(&mut body)?;
        let mut attributes = Attributes::split(take_part(&mut body)?)?;
        let announces = !body.is_empty() || attributes.reach.is_some();
        if attributes.problem.is_some() && !announces {
            return Err(Notification::MALFORMED_ATTRIBUTES);
        }
        let is_bare = withdrawals.is_empty() && !announces;
        let needs_next_hop = !body.is_empty();
        let mut update = Self::default();
        let mut announced = Vec::new();
        if context.families.contains(&Family::Ipv4) {
            let withdrawn = &mut update.withdrawn;
            read_prefixes(withdrawals, Family::Ipv4, withdrawn).ok_or(Notification::BAD_PREFIX)?;
            read_prefixes(body, Family::Ipv4, &mut announced).ok_or(Notification::BAD_PREFIX)?;
            update.end_of_rib = (is_bare && attributes.count() == 0).then_some(Family::Ipv4);
        }
        if let Some(value) = attributes.unreach.take() {
            let is_end = is_bare && attributes.count() == 1 && value.len() == 3;
            let family = read_multiprotocol(value, false, context, &mut update.withdrawn);
            let family = family.ok_or(Notification::BAD_OPTIONAL_ATTRIBUTE)?;
            update.end_of_rib = if is_end { family } else { None };
        }
        if let Some(value) = attributes.reach.take() {
            read_multiprotocol(value, true, context, &mut announced)
                .ok_or(Notification::BAD_OPTIONAL_ATTRIBUTE)?;
        }
        if announced.is_empty() {
            return Ok(update);
        }
        match attributes.route(needs_next_hop, context) {
            Ok(route) => update.announced = Some((announced, route)),
            Err(problem) => {
                update.withdrawn.extend(announced);
                update.problem = Some(problem);
            }
        }
        Ok(update)
    }
}
