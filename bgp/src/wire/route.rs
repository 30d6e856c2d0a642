//! A route's attributes, as the rest of cxp needs them.

use bgpkit_parser::models::{AsPath, AsPathSegment, Community, MetaCommunity};

/// What is kept of a route's attributes. Routes of one UPDATE share it.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Route {
    /// From the neighbour onwards. The members of an AS_SET stand in its place.
    pub path: Box<[u32]>,
    /// `None` if the path ends in an AS_SET.
    pub origin: Option<u32>,
    pub communities: Box<[u32]>,
    pub large_communities: Box<[[u32; 3]]>,
}

impl Route {
    pub(crate) fn new(path: &AsPath, communities: &[MetaCommunity]) -> Self {
        let origin = match path.iter_segments().rfind(|segment| !segment.is_empty()) {
            Some(AsPathSegment::AsSequence(asns)) => asns.last().map(|asn| u32::from(*asn)),
            _ => None,
        };
        let mut plain = Vec::new();
        let mut large = Vec::new();
        for community in communities {
            match community {
                MetaCommunity::Plain(it) => plain.push(number(it)),
                MetaCommunity::Large(it) => {
                    large.push([it.global_admin, it.local_data[0], it.local_data[1]])
                }
                _ => {}
            }
        }
        Self {
            path: path.iter_segments().flatten().map(|asn| u32::from(*asn)).collect(),
            origin,
            communities: plain.into(),
            large_communities: large.into(),
        }
    }
}

fn number(community: &Community) -> u32 {
    match *community {
        Community::NoExport => 0xffff_ff01,
        Community::NoAdvertise => 0xffff_ff02,
        Community::NoExportSubConfed => 0xffff_ff03,
        Community::Custom(asn, value) => u32::from(asn) << 16 | u32::from(value),
    }
}
