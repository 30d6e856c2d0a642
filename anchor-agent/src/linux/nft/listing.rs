//! Reads what our table really holds.

use std::collections::HashMap;

use compact_str::CompactString;
use cxp_proto::v1::Counters;
use nix::errno::Errno;
use nix::libc;

use super::entry::{Hook, Key, Value, with_rule};
use super::{TABLE, TUNNEL_OBJECT, in_table, request};
use crate::linux::fingerprint;
use crate::linux::netlink::{Attributes, Received, Result, Socket};

const HEADER_BYTES: usize = 4;

/// Visits the attributes of each thing of a kind in our table.
fn each(
    socket: &mut Socket,
    kind: libc::c_int,
    filter: &Attributes,
    mut visit: impl FnMut(Received<'_>),
) -> Result<()> {
    let outcome = socket.list(&request(kind, 0, filter), |reply| {
        let attributes = reply.after(HEADER_BYTES);
        if attributes.get(1).text() == TABLE {
            visit(attributes);
        }
    });
    outcome.or_else(|error| if error.errno == Errno::ENOENT { Ok(()) } else { Err(error) })
}

fn each_element(socket: &mut Socket, set: &str, mut visit: impl FnMut(Received<'_>)) -> Result<()> {
    each(socket, libc::NFT_MSG_GETSETELEM, &in_table().text(2, set), |list| {
        list.get(3).iter().for_each(|(_, element)| visit(element));
    })
}

/// The fingerprint of each entry, but for the elements of the set `unread`.
pub(in crate::linux) fn list(socket: &mut Socket, unread: &str) -> Result<HashMap<Key, u64>> {
    let mut held = HashMap::new();
    each(socket, libc::NFT_MSG_GETTABLE, &Attributes::new(), |table| {
        held.insert(Key::Table, table.get(2).big().into());
    })?;
    each(socket, libc::NFT_MSG_GETOBJ, &in_table(), |object| {
        if object.get(3).big() == TUNNEL_OBJECT {
            held.insert(Key::Tunnel(object.get(2).text().into()), 0);
        }
    })?;
    each(socket, libc::NFT_MSG_GETCHAIN, &Attributes::new(), |chain| {
        held.insert(Key::Chain(chain.get(3).text().into()), fingerprint(&hook_of(chain)));
    })?;
    each(socket, libc::NFT_MSG_GETRULE, &in_table(), |rule| {
        if let Some(chain) = held.get_mut(&Key::Chain(rule.get(2).text().into())) {
            *chain = with_rule(*chain, rule.get(7).0);
        }
    })?;
    let mut sets = Vec::<CompactString>::new();
    each(socket, libc::NFT_MSG_GETSET, &in_table(), |set| {
        // One with no name goes with its rule.
        if set.get(3).big() & libc::NFT_SET_ANONYMOUS as u32 == 0 {
            sets.push(set.get(2).text().into());
        }
    })?;
    for set in sets {
        if set != unread {
            each_element(socket, &set, |element| {
                let key = Key::Element(set.clone(), element.get(1).get(1).0.into());
                held.insert(key, fingerprint(&value_of(element)));
            })?;
        }
        held.insert(Key::Set(set), 0);
    }
    Ok(held)
}

fn hook_of(chain: Received<'_>) -> Option<Hook> {
    let hook = chain.get(4);
    // Some kernels name a single device only in their list of devices.
    let device = [hook.get(3), hook.get(4).get(1)].into_iter().find(|name| !name.0.is_empty());
    (!hook.0.is_empty()).then(|| Hook {
        device: device.unwrap_or_default().text().into(),
        is_egress: hook.get(1).big() == 1,
        lets_pass: chain.get(5).big() == 1,
    })
}

fn value_of(element: Received<'_>) -> Value {
    let object = element.get(9).text();
    match element.get(2).iter().next() {
        None if object.is_empty() => Value::None,
        None => Value::Tunnel(object.into()),
        Some((1, number)) => Value::Number(number.number()),
        Some((_, verdict)) => Value::Goto(verdict.get(2).text().into()),
    }
}

/// What each element of a map from marks to chains has counted.
pub(in crate::linux) fn counters(socket: &mut Socket, map: &str) -> Result<HashMap<u32, Counters>> {
    let mut counters = HashMap::new();
    each_element(socket, map, |element| {
        let counter = element.get(7).get(2);
        let [bytes, packets] = [1, 2].map(|kind| u64::from_be_bytes(counter.get(kind).at(0)));
        let mark = element.get(1).get(1).number();
        counters.insert(mark, Counters { bytes, packets, ..Counters::default() });
    })?;
    Ok(counters)
}
