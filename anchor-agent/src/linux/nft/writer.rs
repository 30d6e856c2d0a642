//! Changes our table in transactions, and notices the transactions of others.

use std::net::Ipv4Addr;

use nix::libc;
use parking_lot::{Mutex, MutexGuard};

use super::entry::{Chain, Content, Key, Tunnel, Value, chain_flush, set_flush};
use super::request;
use super::rule::Rule;
use crate::linux::ledger::Difference;
use crate::linux::netlink::{Attributes, Error, Request, Result, Socket};

/// A failover waits for the transaction before it, so each is kept to some tens of milliseconds.
const TRANSACTION_BYTES: usize = 1 << 20;

pub(in crate::linux) type Change<'a> = Difference<'a, Key, Content>;

/// Requests that must be in one transaction.
struct Step<'a> {
    key: &'a Key,
    requests: Vec<Request>,
}

/// Nothing refers to what is not there yet. `changes` are in the order of their keys.
fn additions<'a>(changes: &'a [Change<'a>]) -> impl Iterator<Item = Step<'a>> {
    let is_element = |change: &&Change<'_>| matches!(change.key, Key::Element(..));
    let additions = changes.iter().filter(move |it| !is_element(it)).filter_map(|change| {
        let content = change.content.filter(|_| !change.is_held || *change.key == Key::Table)?;
        Some(Step { key: change.key, requests: vec![change.key.addition(content)] })
    });
    let rules = changes.iter().filter_map(|change| {
        let (Key::Chain(name), Some(Content::Chain(chain))) = (change.key, change.content) else {
            return None;
        };
        let mut requests = match (change.is_held, &chain.hook) {
            (false, _) => Vec::new(),
            (true, None) => vec![chain_flush(name)],
            (true, Some(_)) => vec![change.key.deletion(), chain.addition(name)],
        };
        requests.extend(chain.rule_additions(name));
        Some(Step { key: change.key, requests })
    });
    let elements = changes.iter().filter(is_element).filter_map(|change| {
        let addition = change.key.addition(change.content?);
        let deletion = change.is_held.then(|| change.key.deletion());
        Some(Step { key: change.key, requests: deletion.into_iter().chain([addition]).collect() })
    });
    additions.chain(rules).chain(elements)
}

/// Nothing is deleted while something refers to it.
fn deletions<'a>(changes: &'a [Change<'a>]) -> impl Iterator<Item = Step<'a>> {
    let unwanted = changes.iter().rev().filter(|change| change.content.is_none());
    unwanted.map(|change| Step { key: change.key, requests: vec![change.key.deletion()] })
}

fn batch_mark(kind: libc::c_int) -> Request {
    let subsystem = (libc::NFNL_SUBSYS_NFTABLES as u16).to_be_bytes();
    Request::new(kind as u16, 0, &[0, 0, subsystem[0], subsystem[1]], &Attributes::new())
}

struct Channel {
    socket: Socket,
    /// The kernel counts the transactions on all tables. This is the count that we last saw.
    generation: u32,
    has_foreign_changes: bool,
}

impl Channel {
    /// `own` is how many transactions we have made since the last call.
    fn follow_generation(&mut self, own: u32) -> Result<()> {
        let mut generation = 0;
        let question = request(libc::NFT_MSG_GETGEN, 0, &Attributes::new());
        self.socket.ask(&question, |reply| generation = reply.after(4).get(1).big())?;
        self.has_foreign_changes |= generation.wrapping_sub(self.generation) > own;
        self.generation = generation;
        Ok(())
    }

    /// Does all or nothing. Returns the index of each request that has failed. The kernel may refuse
    /// the whole instead.
    fn commit<'a>(
        &mut self,
        requests: impl Iterator<Item = &'a Request>,
    ) -> Result<Vec<(usize, Error)>> {
        self.follow_generation(0)?;
        let [begin, end] = [libc::NFNL_MSG_BATCH_BEGIN, libc::NFNL_MSG_BATCH_END].map(batch_mark);
        let mut batch = vec![&begin];
        requests.for_each(|request| batch.push(request));
        batch.push(&end);
        let failures = self.socket.change_all(batch.into_iter())?;
        self.follow_generation(failures.is_empty().into())?;
        let of_request = |(index, error): (usize, Error)| match index.checked_sub(1) {
            Some(index) => Ok((index, error)),
            None => Err(error),
        };
        failures.into_iter().map(of_request).collect()
    }
}

pub(in crate::linux) struct Writer {
    channel: Mutex<Channel>,
    transaction_bytes: usize,
}

impl Writer {
    pub fn open() -> Result<Self> {
        let socket = Socket::open(libc::NETLINK_NETFILTER)?;
        let transaction_bytes = TRANSACTION_BYTES.min(socket.room() / 2);
        let mut channel = Channel { socket, generation: 0, has_foreign_changes: false };
        channel.follow_generation(u32::MAX)?;
        Ok(Self { channel: Mutex::new(channel), transaction_bytes })
    }

    /// Whether another program has changed any table since [`Self::forget_foreign_changes`].
    pub fn has_foreign_changes(&self) -> bool {
        let mut channel = self.channel.lock();
        channel.follow_generation(0).is_err() || channel.has_foreign_changes
    }

    pub fn forget_foreign_changes(&self) {
        let mut channel = self.channel.lock();
        _ = channel.follow_generation(0);
        channel.has_foreign_changes = false;
    }

    /// Writes what is wanted, and in a later transaction deletes the rest. So a packet that is between
    /// two look-ups finds what the first has led it to. It stops at the first transaction that fails,
    /// and returns the entries that the kernel has refused in it.
    pub fn write(&self, changes: &[Change<'_>]) -> Result<Vec<(Key, Error)>> {
        let failures = self.take(additions(changes))?;
        if failures.is_empty() { self.take(deletions(changes)) } else { Ok(failures) }
    }

    /// A few steps are one transaction.
    fn take<'a>(&self, steps: impl Iterator<Item = Step<'a>>) -> Result<Vec<(Key, Error)>> {
        let mut steps = steps.peekable();
        while steps.peek().is_some() {
            let mut requests = Vec::new();
            let mut bytes = 0;
            while bytes < self.transaction_bytes
                && let Some(step) = steps.next()
            {
                bytes += step.requests.iter().map(Request::len).sum::<usize>();
                requests.extend(step.requests.into_iter().map(|request| (step.key, request)));
            }
            let mut channel = self.channel.lock();
            let failures = channel.commit(requests.iter().map(|(_, request)| request))?;
            MutexGuard::unlock_fair(channel);
            if !failures.is_empty() {
                let last = requests.len() - 1;
                let key_of = |index: usize| requests[index.min(last)].0.clone();
                return Ok(failures.into_iter().map(|(at, error)| (key_of(at), error)).collect());
            }
        }
        Ok(Vec::new())
    }

    /// Replaces all the elements of a set that is no map, at one stroke.
    pub fn fill(&self, set: &str, keys: impl Iterator<Item = Vec<u8>>) -> Result<()> {
        let element = Content::Element(Value::None);
        let additions = keys.map(|key| Key::Element(set.into(), key).addition(&element));
        let requests: Vec<_> = [set_flush(set)].into_iter().chain(additions).collect();
        let failures = self.channel.lock().commit(requests.iter())?;
        failures.into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
    }
}

/// Tries each part of nftables that the anchor needs, in a transaction that is never committed.
/// Names the first that the kernel lacks.
pub(in crate::linux) fn missing_feature() -> Result<Option<&'static str>> {
    let name = "trial";
    let destination = (Ipv4Addr::LOCALHOST, 1).into();
    let tunnel = Tunnel { identifier: 0, source: None, destination, dscp: Default::default() };
    let empty = Chain { hook: None, rules: Vec::new() };
    let mut trials = vec![
        ("nftables on devices (NF_TABLES_NETDEV)", batch_mark(libc::NFNL_MSG_BATCH_BEGIN)),
        ("nftables on devices (NF_TABLES_NETDEV)", Key::Table.addition(&Content::Table)),
        ("nftables on devices (NF_TABLES_NETDEV)", empty.addition(name)),
        (
            "tunnels in nftables (NFT_TUNNEL)",
            Key::Tunnel(name.into()).addition(&Content::Tunnel(tunnel)),
        ),
    ];
    for (feature, rule) in [
        ("objects in nftables (NFT_OBJREF)", Rule::new().tunnel(name)),
        ("forwarding in nftables (NFT_FWD_NETDEV)", Rule::new().forward_to(1)),
        ("copying in nftables (NFT_DUP_NETDEV)", Rule::new().copy_to(1)),
        ("limits in nftables (NFT_LIMIT)", Rule::new().at_most(1)),
        ("logging in nftables (NFT_LOG, NETFILTER_NETLINK_LOG)", Rule::new().log(1)),
    ] {
        let chain = Chain { hook: None, rules: vec![rule] };
        trials.extend(chain.rule_additions(name).map(|request| (feature, request)));
    }
    let mut socket = Socket::open(libc::NETLINK_NETFILTER)?;
    let failures = socket.change_all(trials.iter().map(|(_, request)| request))?;
    match failures.into_iter().next() {
        Some((_, error)) if error.errno == nix::errno::Errno::EPERM => Err(error),
        first => Ok(first.and_then(|(index, _)| Some(trials.get(index)?.0))),
    }
}
