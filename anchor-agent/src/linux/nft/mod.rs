//! Our table in nftables, through its netlink interface.
//!
//! `rule` writes rules, and `entry` the rest. `listing` reads the table, and `writer` changes it.

mod entry;
mod listing;
mod rule;
mod writer;

use nix::libc;

pub(super) use self::entry::{Chain, Content, Hook, Key, Set, Tunnel, Value, Values};
pub(super) use self::listing::{counters, list};
pub(super) use self::rule::{Field, Rule, Verdict};
pub(super) use self::writer::{Change, Writer, missing_feature};
use super::netlink::{Attributes, Request};

const TABLE: &str = "cxp";
const TUNNEL_OBJECT: u32 = 6;

/// Every request names the table in its first attribute.
fn in_table() -> Attributes {
    Attributes::new().text(1, TABLE)
}

fn request(kind: libc::c_int, flags: u16, attributes: &Attributes) -> Request {
    let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
    Request::new(kind, flags, &[libc::NFPROTO_NETDEV as u8, 0, 0, 0], attributes)
}
