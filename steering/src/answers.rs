//! A map with its targets as DNS records.

use std::net::IpAddr;

use cxp_planner::{Map, Target};
use cxp_topology::BadValue;
use hickory_proto::rr::rdata::CNAME;
use hickory_proto::rr::{Name, RData, RecordType};

/// So that every answer fits the 512 bytes of plain UDP.
const MOST_ADDRESSES: usize = 8;

pub(crate) struct Answers {
    pub map: Map,
    /// For each target, one CNAME or its addresses.
    records: Vec<Vec<RData>>,
}

pub(crate) fn host_name(text: &str) -> Result<Name, BadValue> {
    let is_a_host = |name: &Name| {
        !name.is_root()
            && !name.is_wildcard()
            && !text.rsplit('.').next().is_some_and(|top| top.parse::<u32>().is_ok())
    };
    let name = Name::from_utf8(text)
        .ok()
        .filter(is_a_host)
        .and_then(|name| name.to_lowercase().append_domain(&Name::root()).ok());
    name.ok_or_else(|| BadValue::new(format!("{text:?} is not a host name")))
}

fn records(Target { name, answer }: &Target) -> Result<Vec<RData>, BadValue> {
    let addresses: Result<Vec<_>, _> =
        answer.split_whitespace().map(|word| word.parse::<IpAddr>().map(RData::from)).collect();
    let records =
        addresses.or_else(|_| host_name(answer).map(|alias| vec![RData::CNAME(CNAME(alias))])).ok();
    let problem = || {
        format!(
            "the answer for {name:?} is {answer:?}; expected a host name, or 1 to {MOST_ADDRESSES} addresses"
        )
    };
    records
        .filter(|records| (1..=MOST_ADDRESSES).contains(&records.len()))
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

    /// The records of one target, drawn by the map's shares from those that have any of this type.
    pub fn draw(&self, client: IpAddr, wanted: RecordType) -> impl Iterator<Item = &RData> {
        let suits = move |data: &&RData| {
            wanted == RecordType::ANY || [wanted, RecordType::CNAME].contains(&data.record_type())
        };
        let able = self
            .map
            .shares(client)
            .iter()
            .filter(|(at, _)| self.records[*at].iter().any(|data| suits(&data)));
        let mut left = fastrand::f64() * able.clone().map(|(_, share)| share).sum::<f64>();
        let drawn = able
            .clone()
            .find(|(_, share)| {
                left -= share;
                left < 0.0
            })
            .or(able.clone().next());
        // A client whose targets lack its family of addresses is still served at home.
        self.records[drawn.map_or(0, |(at, _)| *at)].iter().filter(suits)
    }
}
