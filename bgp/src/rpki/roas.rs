//! Validated ROA payloads, by prefix.

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Validity {
    Valid,
    /// A ROA covers it, and none allows this origin with this length.
    Invalid,
    NotFound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Roa {
    pub prefix: IpNet,
    pub max_length: u8,
    pub asn: u32,
}

#[derive(Default)]
pub(super) struct Roas {
    /// Each list is sorted, by origin and then by the greatest length.
    by_prefix: JointPrefixMap<IpNet, Vec<(u32, u8)>>,
    count: usize,
}

impl Roas {
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn contains(&self, roa: &Roa) -> bool {
        let known = self.by_prefix.get(&roa.prefix);
        known.is_some_and(|known| known.binary_search(&(roa.asn, roa.max_length)).is_ok())
    }

    pub fn set(&mut self, roa: Roa, is_present: bool) {
        let known = self.by_prefix.entry(roa.prefix).or_default();
        let before = known.len();
        match known.binary_search(&(roa.asn, roa.max_length)) {
            Err(at) if is_present => known.insert(at, (roa.asn, roa.max_length)),
            Ok(at) if !is_present => _ = known.remove(at),
            _ => {}
        }
        self.count = self.count + known.len() - before;
        if known.is_empty() {
            self.by_prefix.remove(&roa.prefix);
        }
    }

    pub fn validate(&self, prefix: IpNet, origin: Option<u32>) -> Validity {
        let mut validity = Validity::NotFound;
        for (_, known) in self.by_prefix.cover(&prefix) {
            // A ROA for AS 0 says that no one may announce it (RFC 7607).
            let allows = |asn: u32| {
                let first = known.partition_point(|it| *it < (asn, prefix.prefix_len()));
                asn != 0 && known.get(first).is_some_and(|it| it.0 == asn)
            };
            if origin.is_some_and(allows) {
                return Validity::Valid;
            }
            validity = Validity::Invalid;
        }
        validity
    }
}

#[test]
fn validation_agrees_with_a_search_through_all_roas() {
    let mut rng = fastrand::Rng::with_seed(1);
    let prefix = |rng: &mut fastrand::Rng| {
        let address = match rng.bool() {
            true => std::net::IpAddr::from([rng.u8(..), 0, 0, 0]),
            false => std::net::IpAddr::from([rng.u16(..), 0, 0, 0, 0, 0, 0, 0]),
        };
        IpNet::new(address, rng.u8(2..7)).unwrap().trunc()
    };
    let mut roas = Roas::default();
    let mut all = Vec::<Roa>::new();
    let mut seen = Vec::new();
    for _ in 0..5000 {
        if all.len() > rng.usize(..30) {
            roas.set(all.swap_remove(rng.usize(..all.len())), false);
        }
        let covered = prefix(&mut rng);
        let roa =
            Roa { prefix: covered, max_length: rng.u8(covered.prefix_len()..8), asn: rng.u32(..3) };
        all.extend((!all.contains(&roa)).then_some(roa));
        roas.set(roa, true);

        let route = prefix(&mut rng);
        let origin = rng.u32(..4).checked_sub(1);
        let covering: Vec<_> = all.iter().filter(|roa| roa.prefix.contains(&route)).collect();
        let allows = |roa: &&Roa| {
            roa.asn != 0 && Some(roa.asn) == origin && route.prefix_len() <= roa.max_length
        };
        let expected = match covering.iter().any(allows) {
            true => Validity::Valid,
            false if covering.is_empty() => Validity::NotFound,
            false => Validity::Invalid,
        };
        assert_eq!((roas.validate(route, origin), roas.len()), (expected, all.len()));
        seen.extend((!seen.contains(&expected)).then_some(expected));
    }
    assert_eq!(seen.len(), 3);
}
