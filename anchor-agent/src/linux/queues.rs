//! Traffic control: a shaper for each ingress rule, and priority on the ports whose speed is known.
//!
//! Both are classes of `htb`, which a packet chooses by its priority.

use std::collections::HashMap;
use std::time::Duration;

use cxp_proto::v1::{Classifier, Counters};
use cxp_topology::{Bandwidth, Tunnel};
use nix::libc;

use super::fingerprint;
use super::netlink::{Attributes, CREATE, REPLACE, Received, Request, Result, Socket};
use crate::switch::{DEFAULT_BURST, MAX_QUEUE_BYTES, MAX_WAIT};
use crate::tunnel::ETHERNET_HEADER_BYTES;

const ROOT: u32 = u32::MAX;
const SHAPERS: u32 = 0xfffe_0000;
/// Each shaper's class has this many numbers to choose from, starting at 1.
pub(super) const MAX_SHAPERS: u32 = 0xfff0;
const PORT: u32 = 0x6378_0000;
/// On a port with our queues this is a class. Its last digit also means "first" to the kernel's usual ones.
pub(super) const RESERVED: u32 = PORT | 6;
const WHOLE_PORT: u32 = PORT | 1;
const ORDINARY: u32 = PORT | 0x10;
/// The preamble, the check sequence and the gap of an Ethernet frame. With them counted, the queue
/// forms here and not in the card.
const WIRE_OVERHEAD: u16 = 24;
/// The largest frame of any reservation, with two tags.
const JUMBO_BYTES: u32 = 9216 + 22;
const MAX_UNSEGMENTED_BYTES: u32 = 256 << 10;
/// So many bytes a second are no limit.
const UNLIMITED: u64 = 1 << 40;
const TICK_NANOSECONDS: u128 = 64;
const HEADER_BYTES: usize = 20;

/// In the order in which they depend on each other. Each has its device and its handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Key {
    Root(u32, u32),
    Class(u32, u32),
    /// The queue of the class with that handle.
    Leaf(u32, u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Content {
    Root,
    Class(Class),
    Leaf(Leaf),
}

/// Rates are in bytes a second, and bursts in the kernel's ticks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Class {
    rate: u64,
    /// What it may reach by borrowing from the whole port.
    ceiling: u64,
    burst: u32,
    overhead: u16,
    /// The lowest borrows first.
    rank: u32,
}

/// A `tbf` that never holds a packet back. Unlike a plain queue, it splits the large packets of
/// segmentation offload, which would otherwise be a burst or a loss of 64 kB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Leaf {
    limit_bytes: u32,
    /// In bytes. A larger one is split.
    largest_packet: u32,
}

fn bytes_in(time: Duration, rate: u64) -> u64 {
    (time.as_micros() * u128::from(rate) / 1_000_000).try_into().unwrap_or(u64::MAX)
}

fn ticks_for(bytes: u64, rate: u64) -> u32 {
    let nanoseconds = u128::from(bytes) * 1_000_000_000 / u128::from(rate.max(1));
    (nanoseconds / TICK_NANOSECONDS).try_into().unwrap_or(u32::MAX)
}

pub(super) fn shaper_root(device: u32) -> (Key, Content) {
    (Key::Root(device, SHAPERS), Content::Root)
}

pub(super) fn shaper_class(number: u32) -> u32 {
    SHAPERS | number
}

pub(super) fn shaper(device: u32, number: u32, classifier: &Classifier) -> [(Key, Content); 2] {
    let Classifier { police_kbps, burst_us, overhead_bytes, .. } = *classifier;
    let header = ETHERNET_HEADER_BYTES as u64;
    // The kernel counts whole frames.
    let rate = match overhead_bytes {
        0 => police_kbps.saturating_mul(125 * (1500 + header)) / 1500,
        _ => Tunnel::charged_rate(police_kbps),
    };
    let rate = rate.max(1);
    let overhead = u64::from(overhead_bytes).saturating_sub(header).try_into().unwrap_or(u16::MAX);
    let burst = if burst_us == 0 { DEFAULT_BURST } else { Duration::from_micros(burst_us) };
    let burst = ticks_for(bytes_in(burst, rate).max(JUMBO_BYTES.into()), rate);
    let within =
        |time, least: u32, most: u32| bytes_in(time, rate).clamp(least.into(), most.into());
    let leaf = Leaf {
        limit_bytes: within(MAX_WAIT, 2 * JUMBO_BYTES, MAX_QUEUE_BYTES as u32) as u32,
        largest_packet: within(Duration::from_millis(1), JUMBO_BYTES, MAX_UNSEGMENTED_BYTES) as u32,
    };
    let class = Class { rate, ceiling: rate, burst, overhead, rank: 0 };
    let handle = shaper_class(number);
    [
        (Key::Class(device, handle), Content::Class(class)),
        (Key::Leaf(device, handle), Content::Leaf(leaf)),
    ]
}

/// Reserved traffic may take 99% of the port, and the rest has whatever it leaves.
pub(super) fn priority(device: u32, speed: Bandwidth) -> [(Key, Content); 4] {
    let ceiling = speed.kbps() * 125;
    let class = |handle, rate: u64, rank| {
        let bytes = bytes_in(Duration::from_millis(2), ceiling).max(JUMBO_BYTES.into());
        let burst = ticks_for(bytes, ceiling);
        let class = Class { rate: rate.max(1), ceiling, burst, overhead: WIRE_OVERHEAD, rank };
        (Key::Class(device, handle), Content::Class(class))
    };
    [
        (Key::Root(device, PORT), Content::Root),
        class(WHOLE_PORT, ceiling, 0),
        class(RESERVED, ceiling - ceiling / 100, 0),
        class(ORDINARY, ceiling / 100, 1),
    ]
}

impl Content {
    /// The same as [`list`] gives for it.
    pub fn fingerprint(&self) -> u64 {
        match self {
            Self::Leaf(leaf) => leaf.limit_bytes.into(),
            _ => fingerprint(self),
        }
    }
}

fn header(device: u32, handle: u32, parent: u32) -> Vec<u8> {
    [0, device, handle, parent, 0].map(u32::to_ne_bytes).concat()
}

/// A `tc_ratespec` for Ethernet. A rate beyond 32 bits follows in an attribute of its own.
fn rate_spec(rate: u64, overhead: u16) -> Vec<u8> {
    let low = u32::try_from(rate).unwrap_or(u32::MAX);
    [&[0, 1][..], &overhead.to_ne_bytes(), &[0; 4], &low.to_ne_bytes()].concat()
}

impl Content {
    fn options(&self, handle: u32) -> Attributes {
        let (kind, options) = match *self {
            Self::Root => {
                let default_class = if handle == PORT { ORDINARY & 0xffff } else { 0 };
                let settings = [3, 10, default_class, 0, 0].map(u32::to_ne_bytes).concat();
                ("htb", Attributes::new().bytes(2, &settings))
            }
            Self::Class(Class { rate, ceiling, burst, overhead, rank }) => {
                let rest = [burst, burst, JUMBO_BYTES, 0, rank].map(u32::to_ne_bytes).concat();
                let settings = [rate_spec(rate, overhead), rate_spec(ceiling, overhead), rest];
                let options = Attributes::new().bytes(1, &settings.concat());
                ("htb", options.bytes(6, &rate.to_ne_bytes()).bytes(7, &ceiling.to_ne_bytes()))
            }
            Self::Leaf(Leaf { limit_bytes, largest_packet }) => {
                let rest = [limit_bytes, 0, 0].map(u32::to_ne_bytes).concat();
                let settings = [rate_spec(UNLIMITED, 0), vec![0; 12], rest];
                let options = Attributes::new().bytes(1, &settings.concat());
                ("tbf", options.bytes(4, &UNLIMITED.to_ne_bytes()).number(6, largest_packet))
            }
        };
        Attributes::new().text(libc::TCA_KIND, kind).nested(libc::TCA_OPTIONS, &options)
    }
}

impl Key {
    /// `None` deletes it. A change keeps what is queued, and the counts.
    pub fn write(self, socket: &mut Socket, content: Option<&Content>) -> Result<()> {
        let (kind, device, handle, parent) = match self {
            Self::Root(device, handle) => (libc::RTM_NEWQDISC, device, handle, ROOT),
            Self::Class(device, handle @ (RESERVED | ORDINARY)) => {
                (libc::RTM_NEWTCLASS, device, handle, WHOLE_PORT)
            }
            Self::Class(device, handle) => (libc::RTM_NEWTCLASS, device, handle, handle & !0xffff),
            // It goes with its class.
            Self::Leaf(..) if content.is_none() => return Ok(()),
            Self::Leaf(device, class) => (libc::RTM_NEWQDISC, device, class << 16, class),
        };
        let header = header(device, handle, parent);
        socket.change(&match content {
            Some(content) => {
                Request::new(kind, CREATE | REPLACE, &header, &content.options(handle))
            }
            None => Request::new(kind + 1, 0, &header, &Attributes::new()),
        })
    }
}

/// Visits the handle and the attributes of each `htb` class on a device.
fn each_class(
    socket: &mut Socket,
    device: u32,
    mut visit: impl FnMut(u32, Received<'_>),
) -> Result<()> {
    let question = Request::new(libc::RTM_GETTCLASS, 0, &header(device, 0, 0), &Attributes::new());
    socket.list(&question, |reply| {
        let attributes = reply.after(HEADER_BYTES);
        if attributes.get(libc::TCA_KIND).text() == "htb" {
            visit(reply.number_at(8), attributes);
        }
    })
}

/// The fingerprint of each of our entries, on the device of the shapers and on these ports.
pub(super) fn list(socket: &mut Socket, shapers: u32, ports: &[u32]) -> Result<HashMap<Key, u64>> {
    let mut held = HashMap::new();
    let mut roots = Vec::new();
    let question = Request::new(libc::RTM_GETQDISC, 0, &header(0, 0, 0), &Attributes::new());
    socket.list(&question, |reply| {
        let [device, handle, parent] = [4, 8, 12].map(|offset| reply.number_at(offset));
        let attributes = reply.after(HEADER_BYTES);
        let is_ours =
            (device, handle) == (shapers, SHAPERS) || (handle == PORT && ports.contains(&device));
        match attributes.get(libc::TCA_KIND).text() {
            "htb" if is_ours && parent == ROOT => roots.push((device, handle)),
            "tbf" if device == shapers => {
                let limit_bytes = attributes.get(libc::TCA_OPTIONS).get(1).number_at(24);
                held.insert(Key::Leaf(device, parent), limit_bytes.into());
            }
            _ => {}
        }
    })?;
    for (device, handle) in roots {
        held.insert(Key::Root(device, handle), Content::Root.fingerprint());
        each_class(socket, device, |handle, attributes| {
            let class = Content::Class(class_in(attributes.get(libc::TCA_OPTIONS)));
            held.insert(Key::Class(device, handle), class.fingerprint());
        })?;
    }
    Ok(held)
}

fn class_in(options: Received<'_>) -> Class {
    let settings = options.get(1);
    let rate = |kind, offset| {
        u64::from_ne_bytes(options.get(kind).at(0)).max(settings.number_at(offset).into())
    };
    Class {
        rate: rate(6, 8),
        ceiling: rate(7, 20),
        burst: settings.number_at(24),
        overhead: u16::from_ne_bytes(settings.at(2)),
        rank: settings.number_at(40),
    }
}

/// What each shaper has let out, without Ethernet headers, by its class.
pub(super) fn counters(socket: &mut Socket, shapers: u32) -> Result<HashMap<u32, Counters>> {
    let mut counters = HashMap::new();
    each_class(socket, shapers, |handle, attributes| {
        let statistics = attributes.get(libc::TCA_STATS2);
        let sent = statistics.get(1);
        let packets = u64::from_ne_bytes(statistics.get(8).at(0)).max(sent.number_at(8).into());
        let headers = packets * ETHERNET_HEADER_BYTES as u64;
        let bytes = u64::from_ne_bytes(sent.at(0)).saturating_sub(headers);
        let policed_packets = statistics.get(3).number_at(8).into();
        counters.insert(handle, Counters { packets, bytes, policed_packets });
    })?;
    Ok(counters)
}
