//! A map with its targets as DNS records.

use std::net::IpAddr;

use cxp_planner::{Map, Target};
use cxp_topology::BadValue;
use cxp_topology::table::list_items;
use hickory_proto::rr::rdata::CNAME;
use hickory_proto::rr::{Name, RData, RecordType};

/// So that every answer fits the 512 bytes of plain UDP.
const MAX_ADDRESSES: usize = 8;

pub(crate) struct Answers {
    pub map: Map,
    /// For each target, one CNAME or its addresses.
    records: Vec<Vec<RData>>,
}

pub(crate) fn host_name(text: &str) -> Result<Name, BadValue> {
    let is_a_host = |name: &Name| {
        !name.is_root()
            && !name.is_wildcard()
            && text.rsplit('.').next().is_none_or(|top| top.parse::<u32>().is_err())
    };
    let name = Name::from_utf8(text)
        .ok()
        .filter(is_a_host)
        .and_then(|name| name.to_lowercase().append_domain(&Name::root()).ok());
    name.ok_or_else(|| BadValue::new(format!("{text:?} is not a host name")))
}

fn records(Target { answer, source, .. }: &Target) -> Result<Vec<RData>, BadValue> {
    let addresses: Result<Vec<_>, _> =
        list_items(answer).map(|word| word.parse::<IpAddr>().map(RData::from)).collect();
    let records =
        addresses.or_else(|_| host_name(answer).map(|alias| vec![RData::CNAME(CNAME(alias))])).ok();
    let problem = || {
        format!("{source}: expected a host name, or 1 to {MAX_ADDRESSES} addresses, not {answer:?}")
    };
    records
        .filter(|records| (1..=MAX_ADDRESSES).contains(&records.len()))
        .ok_or_else(|| BadValue::new(problem()))
}

impl Answers {
    pub fn new(map: Map) -> Result<Self, BadValue> {
        Ok(Self { records: map.targets.iter().map(records).collect::<Result<_, _>>()?, map })
    }

    pub fn aliases(&self) -> impl Iterator<Item = &Name> {
        self.records
            .iter()
            .flatten()
            .filter_map(|data| if let RData::CNAME(alias) = data { Some(&alias.0) } else { None })
    }

    /// The records of one target, drawn by the map's shares. The type has no say in the draw, since
    /// a resolver that learns an alias from one type of question uses it for all.
    pub fn draw(&self, client: IpAddr, wanted: RecordType) -> impl Iterator<Item = &RData> {
        let suits = move |data: &&RData| {
            wanted == RecordType::ANY || [wanted, RecordType::CNAME].contains(&data.record_type())
        };
        let shares = self.map.shares(client);
        let mut left = fastrand::f64();
        let drawn = shares.iter().find(|(_, share)| {
            left -= share;
            left < 0.0
        });
        let drawn = drawn.or(shares.last()).map(|(at, _)| *at);
        // A target that lacks the family leaves the client to its other targets, or to home.
        let has_type = |at: &usize| self.records[*at].iter().any(|it| it.record_type() == wanted);
        let target = drawn
            .filter(|at| self.records[*at].iter().any(|data| suits(&data)))
            .or_else(|| shares.iter().map(|(at, _)| *at).chain([0]).find(has_type));
        target.into_iter().flat_map(move |at| &self.records[at]).filter(suits)
    }
}
