//! The path attributes of an UPDATE, and what an error in each costs (RFC 7606).

use bgpkit_parser::bgp::attributes::parse_attributes;
use bgpkit_parser::models::{AsPath, AsnLength, AttributeValue, MetaCommunity};
use bytes::{Bytes, BytesMut};

use super::{Context, Notification, Route};

const OPTIONAL: u8 = 0x80;
const TRANSITIVE: u8 = 0x40;
const EXTENDED_LENGTH: u8 = 0x10;

const ORIGIN: u8 = 1;
const AS_PATH: u8 = 2;
const NEXT_HOP: u8 = 3;
const MULTI_EXIT_DISC: u8 = 4;
const COMMUNITIES: u8 = 8;
pub(super) const MP_REACH_NLRI: u8 = 14;
pub(super) const MP_UNREACH_NLRI: u8 = 15;
const EXTENDED_COMMUNITIES: u8 = 16;
const AS4_PATH: u8 = 17;
const LARGE_COMMUNITIES: u8 = 32;
/// An error in one of these costs no route: LOCAL_PREF, ATOMIC_AGGREGATE, AGGREGATOR, the two of route
/// reflection, AS4_PATH and AS4_AGGREGATOR.
const DISCARDABLE: [u8; 7] = [5, 6, 7, 9, 10, AS4_PATH, 18];

/// The attributes, told apart and not yet read.
#[derive(Default)]
pub(super) struct Attributes {
    pub reach: Option<Bytes>,
    pub unreach: Option<Bytes>,
    /// Those that a route is made of, with their headers.
    kept: BytesMut,
    as4_path: Option<Bytes>,
    seen: Vec<u8>,
    /// One that makes the UPDATE withdraw its routes.
    pub problem: Option<&'static str>,
}

/// The flags that an attribute must have, and whether its length is possible. `None` if it is of no use here.
fn shape(kind: u8, length: usize) -> Option<(u8, bool)> {
    let is_list_of = |bytes| length > 0 && length.is_multiple_of(bytes);
    Some(match kind {
        ORIGIN => (TRANSITIVE, length == 1),
        AS_PATH => (TRANSITIVE, true),
        NEXT_HOP => (TRANSITIVE, length == 4),
        MULTI_EXIT_DISC => (OPTIONAL, length == 4),
        MP_REACH_NLRI | MP_UNREACH_NLRI => (OPTIONAL, true),
        COMMUNITIES => (OPTIONAL | TRANSITIVE, is_list_of(4)),
        EXTENDED_COMMUNITIES => (OPTIONAL | TRANSITIVE, is_list_of(8)),
        LARGE_COMMUNITIES => (OPTIONAL | TRANSITIVE, is_list_of(12)),
        _ => return None,
    })
}

/// The lengths of the first attribute's header and of all of it, if it fits.
fn extent(list: &[u8]) -> Option<(usize, usize)> {
    let (header, length) = match *list {
        [flags, _, high, low, ..] if flags & EXTENDED_LENGTH != 0 => {
            (4, u16::from_be_bytes([high, low]))
        }
        [flags, _, length, ..] if flags & EXTENDED_LENGTH == 0 => (3, length.into()),
        _ => return None,
    };
    let whole = header + usize::from(length);
    (whole <= list.len()).then_some((header, whole))
}

impl Attributes {
    pub fn split(mut list: Bytes) -> Result<Self, Notification> {
        let mut attributes = Self::default();
        while !list.is_empty() {
            let Some((header, whole)) = extent(&list) else {
                attributes.problem = Some("an attribute runs past the end of their list");
                break;
            };
            attributes.add(list.split_to(whole), header)?;
        }
        Ok(attributes)
    }

    pub fn count(&self) -> usize {
        self.seen.len()
    }

    fn add(&mut self, attribute: Bytes, header: usize) -> Result<(), Notification> {
        let flags = attribute[0];
        let kind = attribute[1];
        if self.seen.contains(&kind) {
            let has_prefixes = matches!(kind, MP_REACH_NLRI | MP_UNREACH_NLRI);
            return if has_prefixes { Err(Notification::MALFORMED_ATTRIBUTES) } else { Ok(()) };
        }
        self.seen.push(kind);
        match shape(kind, attribute.len() - header) {
            Some((_, false)) => self.problem = Some("an attribute has an impossible length"),
            Some((due, _)) if flags & (OPTIONAL | TRANSITIVE) != due => {
                self.problem = Some("an attribute has the wrong flags");
            }
            None if flags & OPTIONAL == 0 && !DISCARDABLE.contains(&kind) => {
                return Err(Notification::UNKNOWN_WELL_KNOWN.with(&attribute));
            }
            _ => {}
        }
        match kind {
            MP_REACH_NLRI => self.reach = Some(attribute.slice(header..)),
            MP_UNREACH_NLRI => self.unreach = Some(attribute.slice(header..)),
            AS4_PATH => self.as4_path = Some(attribute),
            ORIGIN | AS_PATH | COMMUNITIES | LARGE_COMMUNITIES => {
                self.kept.extend_from_slice(&attribute)
            }
            _ => {}
        }
        Ok(())
    }

    /// Fails with the reason why the UPDATE's routes are to be treated as withdrawn.
    pub fn route(self, needs_next_hop: bool, context: &Context) -> Result<Route, &'static str> {
        self.problem.map_or(Ok(()), Err)?;
        let has = |kind| self.seen.contains(&kind);
        if !has(ORIGIN) || !has(AS_PATH) || (needs_next_hop && !has(NEXT_HOP)) {
            return Err("a mandatory attribute is missing");
        }
        let width = if context.has_four_byte_asns { AsnLength::Bits32 } else { AsnLength::Bits16 };
        let mut communities = Vec::new();
        let mut path = AsPath::new();
        for value in read(self.kept.freeze(), width).ok_or("an attribute is malformed")? {
            match value {
                AttributeValue::AsPath(read) => path = read,
                AttributeValue::Communities(all) => {
                    communities.extend(all.into_iter().map(MetaCommunity::Plain))
                }
                AttributeValue::LargeCommunities(all) => {
                    communities.extend(all.into_iter().map(MetaCommunity::Large))
                }
                _ => {}
            }
        }
        if !is_well_formed(&path) {
            return Err("its AS path is malformed");
        }
        // Only a speaker with AS numbers of two bytes may send this, and a bad one is left out.
        let as4_path = self.as4_path.filter(|_| !context.has_four_byte_asns);
        for value in as4_path.and_then(|it| read(it, AsnLength::Bits32)).into_iter().flatten() {
            if let AttributeValue::As4Path(true_path) = value
                && is_well_formed(&true_path)
            {
                path = AsPath::merge_aspath_as4path(&path, &true_path);
            }
        }
        let route = Route::new(&path, &communities);
        if route.path.first() != Some(&context.neighbour_asn) {
            return Err("its AS path does not start with the neighbour");
        }
        if route.path.contains(&context.own_asn) {
            return Err("its AS path has been here before");
        }
        Ok(route)
    }
}

fn read(list: Bytes, width: AsnLength) -> Option<impl Iterator<Item = AttributeValue>> {
    let attributes = parse_attributes(list, &width, false, None, None, None).ok()?;
    (!attributes.has_validation_warnings()).then(|| attributes.into_iter())
}

/// No segment is empty or a confederation's, and AS 0 is nowhere (RFC 7607).
fn is_well_formed(path: &AsPath) -> bool {
    path.iter_segments().all(|segment| {
        !segment.is_empty()
            && !segment.is_confed()
            && segment.iter().all(|asn| u32::from(*asn) != 0)
    })
}
