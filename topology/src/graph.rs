//! The multigraph of exchanges and pathlets, with the prefixes that reach it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::ops::{Bound, Index};
use std::sync::Arc;

use hashbrown::HashTable;
use ipnet::IpNet;
use petgraph::stable_graph::{EdgeIndex, NodeIndex, StableDiGraph};

use crate::access::AccessTable;
use crate::{
    Access, Asn, BadValue, Endpoint, Exchange, Gate, Invalid, IxpId, PathRequest, Pathlet,
    PathletId,
};

/// The path search keeps matrices with a cell for every pair of exchanges.
pub const MAX_EXCHANGES: usize = 4096;

/// An exchange's place in one [`Topology`]: 0, 1, 2 in order of addition.
pub type IxpKey = NodeIndex<u32>;
/// A pathlet's place in one [`Topology`]. Keys are reused and differ between replicas, so they are
/// never stored or sent.
pub type PathletKey = EdgeIndex<u32>;

/// A clone shares the large parts with the original, until either changes them.
#[derive(Clone, Default)]
pub struct Topology {
    graph: Arc<StableDiGraph<Exchange, Arc<Pathlet>>>,
    exchange_keys: foldhash::HashMap<IxpId, IxpKey>,
    /// These keep their keys, so that no other exchange's key changes.
    removed_keys: foldhash::HashMap<IxpId, IxpKey>,
    pathlet_keys: Arc<PathletKeys>,
    access: Arc<AccessTable>,
}

/// By id. The ordered map serves listings, and the hash table, which is much quicker, all else.
#[derive(Clone, Default)]
struct PathletKeys {
    ordered: BTreeMap<PathletId, PathletKey>,
    /// Each with the hash of its id.
    hashed: HashTable<(u64, PathletKey)>,
    hasher: RandomState,
}

impl Topology {
    /// Adds an exchange, or replaces the name and place of the one with its id.
    pub fn put_exchange(&mut self, exchange: Exchange) -> Result<IxpKey, Invalid> {
        exchange.validate()?;
        self.exchange_keys.extend(self.removed_keys.remove_entry(&exchange.id));
        if let Some(&key) = self.exchange_keys.get(&exchange.id) {
            Arc::make_mut(&mut self.graph)[key] = exchange;
            return Ok(key);
        }
        if self.exchange_count() == MAX_EXCHANGES {
            return Err(Invalid::new("id", format!("more than {MAX_EXCHANGES} exchanges")));
        }
        let id = exchange.id.clone();
        let key = Arc::make_mut(&mut self.graph).add_node(exchange);
        self.exchange_keys.insert(id, key);
        Ok(key)
    }

    /// Removes an exchange that has no pathlet and no access. It has the same key if it is added again.
    #[doc(hidden)]
    pub fn remove_exchange(&mut self, id: &IxpId) {
        self.removed_keys.extend(self.exchange_keys.remove_entry(id));
    }

    /// The key of an exchange, also after its removal.
    #[doc(hidden)]
    pub fn lasting_key(&self, id: &IxpId) -> Option<IxpKey> {
        self.exchange_keys.get(id).or_else(|| self.removed_keys.get(id)).copied()
    }

    pub fn exchange_key(&self, id: &IxpId) -> Result<IxpKey, BadValue> {
        self.exchange_keys.get(id).copied().ok_or_else(|| {
            let typed = id.as_str().to_lowercase();
            let distance = |known: &Exchange| {
                let to_id = strsim::osa_distance(&typed, &known.id.as_str().to_lowercase());
                if known.name.to_lowercase() == typed { 0 } else { to_id }
            };
            let nearest = self.exchanges().min_by_key(|known| distance(known));
            match nearest.filter(|known| distance(known) <= typed.chars().count() / 3) {
                Some(Exchange { id: known, .. }) => {
                    BadValue::new(format!("unknown exchange \"{id}\" (did you mean \"{known}\"?)"))
                }
                None => BadValue::new(format!("unknown exchange \"{id}\"")),
            }
        })
    }

    pub fn exchange(&self, id: &IxpId) -> Option<&Exchange> {
        self.exchange_keys.get(id).map(|&key| &self.graph[key])
    }

    /// In the order of their keys.
    pub fn exchanges(&self) -> impl Iterator<Item = &Exchange> {
        self.keyed_exchanges().map(|(_, exchange)| exchange)
    }

    /// The same, each with its key.
    pub fn keyed_exchanges(&self) -> impl Iterator<Item = (IxpKey, &Exchange)> {
        let all = self.graph.node_indices().map(|key| (key, &self.graph[key]));
        all.filter(|(_, exchange)| !self.removed_keys.contains_key(&exchange.id))
    }

    /// How many keys there are. That counts the exchanges that a controller has removed too.
    pub fn exchange_count(&self) -> usize {
        self.graph.node_count()
    }

    /// Checks a pathlet against the exchanges, and returns its ends.
    pub fn check_pathlet(&self, pathlet: &Pathlet) -> Result<(IxpKey, IxpKey), Invalid> {
        let from = self.exchange_key(&pathlet.from).map_err(|bad| bad.at("from_ixp"))?;
        let to = self.exchange_key(&pathlet.to).map_err(|bad| bad.at("to_ixp"))?;
        pathlet.validate().map(|()| (from, to))
    }

    pub fn add_pathlet(&mut self, pathlet: Pathlet) -> Result<PathletKey, Invalid> {
        let (from, to) = self.check_pathlet(&pathlet)?;
        let PathletKeys { ordered, hashed, hasher } = Arc::make_mut(&mut self.pathlet_keys);
        let hash = hasher.hash_one(&pathlet.id);
        match ordered.entry(pathlet.id.clone()) {
            Entry::Occupied(_) => {
                Err(Invalid::new("id", format!("the id \"{}\" is repeated", pathlet.id)))
            }
            Entry::Vacant(slot) => {
                let key = Arc::make_mut(&mut self.graph).add_edge(from, to, pathlet.into());
                hashed.insert_unique(hash, (hash, key), |(hash, _)| *hash);
                Ok(*slot.insert(key))
            }
        }
    }

    /// Changes a pathlet's terms. Its id, ISP and ends are its identity and must stay.
    pub fn update_pathlet(&mut self, key: PathletKey, pathlet: Pathlet) -> Result<(), Invalid> {
        pathlet.validate()?;
        let old = &mut Arc::make_mut(&mut self.graph)[key];
        let kept = [
            ("id", old.id == pathlet.id),
            ("asn", old.asn == pathlet.asn),
            ("from_ixp", old.from == pathlet.from),
            ("to_ixp", old.to == pathlet.to),
        ];
        if let Some((field, _)) = kept.into_iter().find(|(_, same)| !same) {
            return Err(Invalid::new(field, "cannot change; advertise another pathlet"));
        }
        *old = pathlet.into();
        Ok(())
    }

    pub fn remove_pathlet(&mut self, id: &PathletId) -> Option<Pathlet> {
        let PathletKeys { ordered, hashed, hasher } = Arc::make_mut(&mut self.pathlet_keys);
        let key = ordered.remove(id)?;
        hashed.find_entry(hasher.hash_one(id), |(_, known)| *known == key).ok()?.remove();
        Arc::make_mut(&mut self.graph).remove_edge(key).map(Arc::unwrap_or_clone)
    }

    pub fn pathlet(&self, id: &PathletId) -> Option<&Pathlet> {
        self.pathlet_key(id).map(|key| &self[key])
    }

    pub fn pathlet_key(&self, id: &PathletId) -> Option<PathletKey> {
        let hash = self.pathlet_keys.hasher.hash_one(id);
        let is_it = |(known, key): &(u64, PathletKey)| *known == hash && self[*key].id == *id;
        self.pathlet_keys.hashed.find(hash, is_it).map(|(_, key)| *key)
    }

    /// A pathlet's present terms, to keep without a copy.
    #[doc(hidden)]
    pub fn shared(&self, key: PathletKey) -> &Arc<Pathlet> {
        &self.graph[key]
    }

    /// # Panics
    /// If the pathlet has been removed.
    pub fn ends(&self, key: PathletKey) -> (IxpKey, IxpKey) {
        self.graph.edge_endpoints(key).expect("the key of a present pathlet")
    }

    /// In the order of their keys.
    pub fn pathlets(&self) -> impl Iterator<Item = (PathletKey, &Pathlet)> {
        self.graph.edge_indices().map(|key| (key, &self[key]))
    }

    /// In the order of their ids, from the first one after `id`.
    pub fn pathlets_after(&self, id: Option<&PathletId>) -> impl Iterator<Item = PathletKey> {
        let start = id.map_or(Bound::Unbounded, Bound::Excluded);
        self.pathlet_keys.ordered.range((start, Bound::Unbounded)).map(|(_, key)| *key)
    }

    pub fn pathlet_count(&self) -> usize {
        self.graph.edge_count()
    }

    /// Adds an access pathlet, or replaces the one of the same prefix, ISP and exchange.
    pub fn put_access(&mut self, access: &Access) -> Result<(), Invalid> {
        let ixp = self.exchange_key(&access.ixp).map_err(|bad| bad.at("ixp"))?;
        let Access { prefix, asn, latency, handoff, .. } = *access;
        Arc::make_mut(&mut self.access)
            .insert(prefix, Gate { ixp, latency, asn: Some(asn), handoff });
        Ok(())
    }

    pub fn access(&self, prefix: IpNet, asn: Asn, ixp: &IxpId) -> Option<Access> {
        self.access_at(prefix, self.access.get(prefix, *self.exchange_keys.get(ixp)?, asn)?)
    }

    pub fn remove_access(&mut self, prefix: IpNet, asn: Asn, ixp: &IxpId) -> Option<Access> {
        let gate =
            Arc::make_mut(&mut self.access).remove(prefix, *self.exchange_keys.get(ixp)?, asn)?;
        self.access_at(prefix, &gate)
    }

    /// In the order of prefix, exchange key and ISP, from the first one after `last`.
    pub fn access_after(&self, last: Option<(IpNet, Asn, &IxpId)>) -> impl Iterator<Item = Access> {
        let last = last
            .map(|(prefix, asn, ixp)| (prefix, self.exchange_keys.get(ixp).copied(), Some(asn)));
        let seen = move |(prefix, gate): &(IpNet, &Gate)| {
            Some((*prefix, Some(gate.ixp), gate.asn)) <= last
        };
        self.access
            .iter()
            .skip_while(seen)
            .filter_map(|(prefix, gate)| self.access_at(prefix, gate))
    }

    /// Those whose prefix shares an address with this one. Of those that hold it, the longest is last.
    #[doc(hidden)]
    pub fn access_overlapping(&self, prefix: IpNet) -> impl Iterator<Item = Access> {
        let gates = self.access.overlapping(prefix).into_iter();
        gates.filter_map(|(other, gate)| self.access_at(other, gate))
    }

    /// The access pathlet behind one of an endpoint's gates.
    pub fn access_behind(&self, endpoint: &Endpoint, gate: &Gate) -> Option<Access> {
        self.access_at(self.access.longest_match(endpoint.address()?)?.0, gate)
    }

    fn access_at(&self, prefix: IpNet, gate: &Gate) -> Option<Access> {
        let ixp = self[gate.ixp].id.clone();
        Some(Access { prefix, asn: gate.asn?, ixp, latency: gate.latency, handoff: gate.handoff })
    }

    fn longest_match(&self, address: IpAddr) -> Result<(IpNet, &[Gate]), BadValue> {
        let uncovered = || BadValue::new(format!("no access prefix covers {address}"));
        self.access.longest_match(address).ok_or_else(uncovered)
    }

    /// The exchanges that an endpoint reaches, ordered by key.
    pub fn gates(&self, endpoint: &Endpoint) -> Result<Cow<'_, [Gate]>, BadValue> {
        Ok(match endpoint {
            Endpoint::Exchange(id) => vec![Gate::at(self.exchange_key(id)?)].into(),
            Endpoint::Address(address) => self.longest_match(*address)?.1.into(),
        })
    }

    /// Checks that a request makes sense here, whether or not a path exists for it.
    pub fn check_request(&self, request: &PathRequest) -> Result<(), Invalid> {
        request.validate()?;
        self.gates(&request.from).map_err(|bad| bad.at("src"))?;
        if !request.is_tree() {
            self.gates(&request.to).map_err(|bad| bad.at("dst"))?;
        }
        for receiver in &request.receivers {
            self.gates(receiver.endpoint()).map_err(|bad| bad.at("receivers"))?;
        }
        for id in &request.avoid_exchanges {
            self.exchange_key(id).map_err(|bad| bad.at("avoid_ixps"))?;
        }
        let Some(flow) = request.flow else { return Ok(()) };
        // The guarantee is worked out for the endpoint's access pathlets, which end with its prefix.
        for (field, matched, end) in [
            ("flow.src_prefix", flow.src, &request.from),
            ("flow.dst_prefix", flow.dst, &request.to),
        ] {
            if let Some((prefix, _)) = end.address().and_then(|at| self.access.longest_match(at))
                && !prefix.contains(&matched)
            {
                let problem = format!("{matched} is wider than the access prefix {prefix}");
                return Err(Invalid::new(field, problem));
            }
        }
        Ok(())
    }
}

impl Index<IxpKey> for Topology {
    type Output = Exchange;

    fn index(&self, key: IxpKey) -> &Exchange {
        &self.graph[key]
    }
}

impl Index<PathletKey> for Topology {
    type Output = Pathlet;

    fn index(&self, key: PathletKey) -> &Pathlet {
        &self.graph[key]
    }
}
