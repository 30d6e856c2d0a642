//! Routes from MRT files (RFC 6396): a dump of a table, and perhaps the updates since.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::{ErrorKind, Read};
use std::net::IpAddr;
use std::sync::Arc;

use bgpkit_parser::models::{
    Bgp4MpEnum, BgpElem, BgpState, ElemType, MrtMessage, MrtRecord, TableDumpV2Message,
};
use bgpkit_parser::mrt::chunk_mrt_record;
use bgpkit_parser::{Elementor, ParserError};
use ipnet::IpNet;

use crate::wire::{Family, Route};

/// A file that starts with more unreadable records is not read to its end.
const MAX_UNREADABLE_START: usize = 10_000;

/// A router's AS and address, and a family.
type Source = (u32, IpAddr, Family);

/// The routes of the routers of some ASes.
pub struct Dump {
    asns: HashSet<u32>,
    tables: BTreeMap<Source, HashMap<IpNet, Arc<Route>>>,
    /// Many prefixes have the same attributes.
    distinct: HashSet<Arc<Route>>,
    /// The tables that the latest dump has replaced.
    dumped: HashSet<Source>,
}

impl Dump {
    pub fn of(asns: impl IntoIterator<Item = u32>) -> Self {
        Self {
            asns: asns.into_iter().collect(),
            tables: BTreeMap::new(),
            distinct: HashSet::new(),
            dumped: HashSet::new(),
        }
    }

    /// Each with its router's AS, in the order of the routers' addresses.
    pub fn routes(&self) -> impl Iterator<Item = (u32, IpNet, &Route)> {
        let tables = self.tables.iter();
        tables.flat_map(|(source, table)| {
            table.iter().map(|(prefix, route)| (source.0, *prefix, &**route))
        })
    }

    /// Takes a file that is later than those before it. Returns how many of its records are unreadable.
    pub fn read(&mut self, mut file: impl Read) -> Result<usize, String> {
        const NOT_MRT: &str = "it is no MRT file";
        let mut elementor = Elementor::new();
        let mut readable = 0;
        let mut unreadable = 0;
        loop {
            let raw = match chunk_mrt_record(&mut file).map_err(|failure| failure.error) {
                Ok(raw) => raw,
                Err(ParserError::EofExpected) if readable > 0 => return Ok(unreadable),
                Err(ParserError::EofExpected) if unreadable == 0 => {
                    return Err("it is empty".into());
                }
                Err(ParserError::IoError(error)) if error.kind() == ErrorKind::Other => {
                    return Err(error.to_string());
                }
                Err(ParserError::OversizedRecord { .. }) if readable > 0 => {
                    let number = readable + unreadable + 1;
                    return Err(format!("record {number} is longer than the limit of 16 MiB"));
                }
                Err(_) if readable == 0 => return Err(NOT_MRT.into()),
                Err(error) => {
                    let count = readable + unreadable;
                    return Err(format!(
                        "it is damaged or cut short after record {count}: {error}"
                    ));
                }
            };
            match raw.parse() {
                Ok(record) => {
                    readable += 1;
                    self.follow(record, &mut elementor);
                }
                Err(_) if readable == 0 && unreadable == MAX_UNREADABLE_START => {
                    return Err(NOT_MRT.into());
                }
                Err(_) => unreadable += 1,
            }
        }
    }

    fn follow(&mut self, record: MrtRecord, elementor: &mut Elementor) {
        match &record.message {
            MrtMessage::TableDumpV2Message(TableDumpV2Message::PeerIndexTable(_)) => {
                self.dumped.clear()
            }
            MrtMessage::Bgp4Mp(Bgp4MpEnum::StateChange(change))
                if change.old_state == BgpState::Established =>
            {
                self.tables.retain(|(_, address, _), _| *address != change.peer_ip);
            }
            _ => {}
        }
        let is_dump = matches!(record.message, MrtMessage::TableDumpV2Message(_));
        elementor.record_to_elems(record).into_iter().for_each(|it| self.put(it, is_dump));
    }

    fn put(&mut self, element: BgpElem, is_dump: bool) {
        let prefix = element.prefix.prefix.trunc();
        let source = (element.peer_asn.into(), element.peer_ip, Family::of_prefix(prefix));
        if !self.asns.contains(&source.0) {
            return;
        }
        let table = self.tables.entry(source).or_default();
        if is_dump && self.dumped.insert(source) {
            table.clear();
        }
        if element.elem_type == ElemType::WITHDRAW {
            table.remove(&prefix);
            return;
        }
        let communities = element.communities.unwrap_or_default();
        let route = Route::new(&element.as_path.unwrap_or_default(), &communities);
        let route = self.distinct.get(&route).cloned().unwrap_or_else(|| Arc::new(route));
        self.distinct.insert(route.clone());
        table.insert(prefix, route);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::tests::{NEIGHBOUR, update};

    fn record(kind: u8, subtype: u8, parts: &[&[u8]]) -> Vec<u8> {
        let body = parts.concat();
        [&[0, 0, 0, 1, 0, kind, 0, subtype][..], &(body.len() as u32).to_be_bytes(), &body].concat()
    }

    /// A dump in which the neighbour and AS 9 each have these /8s.
    fn table(firsts: &[u8]) -> Vec<u8> {
        let peers: [&[u8]; 3] = [
            &[192, 0, 2, 1, 0, 0, 0, 2],
            &[2, 192, 0, 2, 2, 192, 0, 2, 2, 0, 0, 0xfc, 0],
            &[2, 192, 0, 2, 9, 192, 0, 2, 9, 0, 0, 0, 9],
        ];
        let entry =
            |peer| [0, peer, 0, 0, 0, 1, 0, 13, 0x40, 1, 1, 0, 0x40, 2, 6, 2, 1, 0, 0, 0xfc, 0];
        let rib =
            |&first: &u8| record(13, 2, &[&[0, 0, 0, first, 8, first, 0, 2], &entry(0), &entry(1)]);
        record(13, 1, &peers).into_iter().chain(firsts.iter().flat_map(rib)).collect()
    }

    /// Something that the neighbour's session has seen.
    fn event(subtype: u8, what: &[u8]) -> Vec<u8> {
        record(
            16,
            subtype,
            &[&[0, 0, 0xfc, 0, 0, 0, 0, 1, 0, 0, 0, 1, 192, 0, 2, 2, 192, 0, 2, 1], what],
        )
    }

    fn read(bytes: &[u8]) -> Result<Vec<String>, String> {
        let mut dump = Dump::of([NEIGHBOUR]);
        dump.read(bytes)?;
        let mut prefixes: Vec<_> = dump.routes().map(|(_, prefix, _)| prefix.to_string()).collect();
        prefixes.sort();
        Ok(prefixes)
    }

    #[test]
    fn updates_change_a_dump_and_a_later_dump_or_a_lost_session_ends_it() {
        let withdrawal = [&[0xff; 16][..], &[0, 25, 2, 0, 2, 8, 10, 0, 0]].concat();
        let file = [table(&[10, 11]), event(4, &update(&[8, 12])), event(4, &withdrawal)].concat();
        assert_eq!(read(&file).unwrap(), ["11.0.0.0/8", "12.0.0.0/8"]);
        assert_eq!(read(&[&file[..], &table(&[13])].concat()).unwrap(), ["13.0.0.0/8"]);
        assert_eq!(read(&[&file[..], &event(5, &[0, 6, 0, 1])].concat()).unwrap(), [""; 0]);
        assert!(read(&file[..file.len() - 1]).unwrap_err().contains("cut short after record 4"));
        assert_eq!(
            read(b"server,prefix,route\na,10.0.0.0/8,peer\n").unwrap_err(),
            "it is no MRT file"
        );
    }

    #[test]
    fn an_endless_file_or_record_is_refused() {
        assert_eq!(Dump::of([]).read(std::io::repeat(0)).unwrap_err(), "it is no MRT file");
        let header = [&[0, 0, 0, 1, 0, 13, 0, 2][..], &((16_u32 << 20) + 1).to_be_bytes()].concat();
        let error = read(&[table(&[10]), header].concat()).unwrap_err();
        assert_eq!(error, "record 3 is longer than the limit of 16 MiB");
    }

    #[test]
    fn no_damaged_file_panics() {
        let sound = [table(&[10, 11]), event(4, &update(&[8, 12]))].concat();
        let mut rng = fastrand::Rng::with_seed(1);
        let readable = (0..20_000).filter(|_| {
            let mut file = sound.clone();
            for _ in 0..rng.usize(1..4) {
                file[rng.usize(..sound.len())] = if rng.bool() { rng.u8(..) } else { rng.u8(..41) };
            }
            read(&file).is_ok()
        });
        assert!(readable.count() > 1000);
    }
}
