//! Access pathlets: how addresses reach exchanges.

use std::net::IpAddr;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use crate::invalid::quoted;
use crate::{Asn, BadValue, Handoff, IxpId, IxpKey, Latency};

/// An ISP's offer to carry traffic both ways between a prefix and an exchange.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Access {
    pub prefix: IpNet,
    pub asn: Asn,
    pub ixp: IxpId,
    pub latency: Latency,
    pub handoff: Option<Handoff>,
}

/// An exchange that an endpoint reaches, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gate {
    pub ixp: IxpKey,
    pub latency: Latency,
    /// The access ISP, or `None` where the endpoint is the exchange itself.
    pub asn: Option<Asn>,
    pub handoff: Option<Handoff>,
}

impl Gate {
    pub fn at(ixp: IxpKey) -> Self {
        Self { ixp, latency: Latency::ZERO, asn: None, handoff: None }
    }
}

/// Reads a prefix, or an address as the prefix of just that host.
pub fn parse_prefix(text: &str) -> Result<IpNet, BadValue> {
    let prefix = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let prefix = prefix.map_err(|_| {
        BadValue::new(format!(
            "{} is not a prefix like 192.0.2.0/24 or 2001:db8::/32",
            quoted(text)
        ))
    })?;
    if prefix != prefix.trunc() {
        let network = prefix.trunc();
        return Err(BadValue::new(format!("{prefix} has host bits set (did you mean {network}?)")));
    }
    Ok(prefix)
}

/// The gates of every prefix, each list ordered by exchange and ISP.
#[derive(Clone, Default)]
pub(crate) struct AccessTable {
    prefixes: JointPrefixMap<IpNet, Vec<Gate>>,
}

impl AccessTable {
    fn search(gates: &[Gate], ixp: IxpKey, asn: Option<Asn>) -> Result<usize, usize> {
        gates.binary_search_by_key(&(ixp, asn), |gate| (gate.ixp, gate.asn))
    }

    pub fn insert(&mut self, prefix: IpNet, gate: Gate) {
        // Most prefixes have one gate, and there can be millions.
        let gates = self.prefixes.entry(prefix).or_insert_with(|| Vec::with_capacity(1));
        match Self::search(gates, gate.ixp, gate.asn) {
            Ok(at) => gates[at] = gate,
            Err(at) => gates.insert(at, gate),
        }
    }

    pub fn get(&self, prefix: IpNet, ixp: IxpKey, asn: Asn) -> Option<&Gate> {
        let gates = self.prefixes.get(&prefix)?;
        Self::search(gates, ixp, Some(asn)).ok().map(|at| &gates[at])
    }

    pub fn remove(&mut self, prefix: IpNet, ixp: IxpKey, asn: Asn) -> Option<Gate> {
        let gates = self.prefixes.get_mut(&prefix)?;
        let gate = gates.remove(Self::search(gates, ixp, Some(asn)).ok()?);
        // An empty list would hide the shorter prefixes that cover this one.
        if gates.is_empty() {
            self.prefixes.remove(&prefix);
        }
        Some(gate)
    }

    pub fn longest_match(&self, address: IpAddr) -> Option<(IpNet, &[Gate])> {
        self.prefixes.get_lpm(&address.into()).map(|(prefix, gates)| (prefix, gates.as_slice()))
    }

    /// The gates of the prefixes that hold this one, and of those that it holds.
    pub fn overlapping(&self, prefix: IpNet) -> Vec<(IpNet, &Gate)> {
        let inside = self.prefixes.children(&prefix).filter(|(other, _)| *other != prefix);
        let all = self.prefixes.cover(&prefix).chain(inside);
        all.flat_map(|(other, gates)| gates.iter().map(move |gate| (other, gate))).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpNet, &Gate)> {
        self.prefixes.iter().flat_map(|(prefix, gates)| gates.iter().map(move |g| (prefix, g)))
    }
}
