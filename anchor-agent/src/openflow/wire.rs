//! The OpenFlow 1.3 messages in use, as laid out in the ONF's specification 1.3.5.

use prost::bytes::{Buf, BufMut};

pub(super) const VERSION: u8 = 4;

pub(super) mod kind {
    pub const HELLO: u8 = 0;
    pub const ERROR: u8 = 1;
    pub const ECHO_REQUEST: u8 = 2;
    pub const ECHO_REPLY: u8 = 3;
    pub const GET_CONFIG_REQUEST: u8 = 7;
    pub const GET_CONFIG_REPLY: u8 = 8;
    pub const SET_CONFIG: u8 = 9;
    pub const PACKET_IN: u8 = 10;
    pub const PACKET_OUT: u8 = 13;
    pub const FLOW_MOD: u8 = 14;
    pub const MULTIPART_REQUEST: u8 = 18;
    pub const MULTIPART_REPLY: u8 = 19;
    pub const BARRIER_REQUEST: u8 = 20;
    pub const BARRIER_REPLY: u8 = 21;
    pub const METER_MOD: u8 = 29;
}

pub(super) const IN_PORT: u32 = 0xffff_fff8;
pub(super) const CONTROLLER: u32 = 0xffff_fffd;
/// Any port, any group, any meter, or no buffer.
const ANY: u32 = u32::MAX;
/// Above ordinary peering rules, with room left over it for the operator's own filters.
const PRIORITY: u16 = 60_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Message {
    pub kind: u8,
    pub xid: u32,
    pub body: Vec<u8>,
}

impl Message {
    pub fn new(kind: u8, body: Vec<u8>) -> Self {
        Self { kind, xid: 0, body }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_slice(&[VERSION, self.kind]);
        out.put_u16(8 + self.body.len() as u16);
        out.put_u32(self.xid);
        out.put_slice(&self.body);
    }
}

/// A field of the basic class, by its number.
#[derive(Clone, Copy)]
pub(super) enum Field {
    InPort = 0,
    EthDst = 3,
    EthType = 5,
    VlanId = 6,
    IpProtocol = 10,
    Ipv4Src = 11,
    Ipv4Dst = 12,
    TcpSrc = 13,
    TcpDst = 14,
    UdpSrc = 15,
    UdpDst = 16,
    SctpSrc = 17,
    SctpDst = 18,
    Ipv6Src = 26,
    Ipv6Dst = 27,
    MplsLabel = 34,
    MplsBottom = 36,
}

/// A list of fields to match.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Match(Vec<u8>);

impl Match {
    pub fn with(self, field: Field, value: &[u8]) -> Self {
        self.masked(field, value, &[])
    }

    pub fn masked(mut self, field: Field, value: &[u8], mask: &[u8]) -> Self {
        let header = [
            0x80,
            0,
            (field as u8) << 1 | u8::from(!mask.is_empty()),
            (value.len() + mask.len()) as u8,
        ];
        self.0.extend([&header, value, mask].concat());
        self
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u16(1);
        out.put_u16(4 + self.0.len() as u16);
        out.put_slice(&self.0);
        out.put_bytes(0, (4 + self.0.len()).next_multiple_of(8) - 4 - self.0.len());
    }
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Actions(Vec<u8>);

impl Actions {
    fn add(&mut self, kind: u16, body: &[u8]) {
        let length = (4 + body.len()).next_multiple_of(8);
        self.0.put_u16(kind);
        self.0.put_u16(length as u16);
        self.0.put_slice(body);
        self.0.put_bytes(0, length - 4 - body.len());
    }

    pub fn output(&mut self, port: u32) {
        // A controller gets the whole packet.
        self.add(0, &[&port.to_be_bytes()[..], &[0xff, 0xff]].concat());
    }

    pub fn set_mpls_ttl(&mut self, ttl: u8) {
        self.add(15, &[ttl]);
    }

    pub fn decrement_mpls_ttl(&mut self) {
        self.add(16, &[]);
    }

    pub fn push_vlan(&mut self, ethertype: u16) {
        self.add(17, &ethertype.to_be_bytes());
    }

    pub fn pop_vlan(&mut self) {
        self.add(18, &[]);
    }

    pub fn push_mpls(&mut self, ethertype: u16) {
        self.add(19, &ethertype.to_be_bytes());
    }

    pub fn pop_mpls(&mut self, ethertype: u16) {
        self.add(20, &ethertype.to_be_bytes());
    }

    pub fn set(&mut self, field: Field, value: &[u8]) {
        self.add(25, &Match::default().with(field, value).0);
    }
}

fn flow_mod(command: u8, table: u8, (cookie, mask): (u64, u64), matching: &Match) -> Vec<u8> {
    let mut body = Vec::with_capacity(160);
    body.put_u64(cookie);
    body.put_u64(mask);
    body.put_slice(&[table, command]);
    // No timeouts.
    body.put_u32(0);
    body.put_u16(PRIORITY);
    [ANY; 3].into_iter().for_each(|any| body.put_u32(any));
    // No flags, so a flow that replaces another keeps its counters.
    body.put_u32(0);
    matching.encode(&mut body);
    body
}

pub(super) fn add_flow(
    cookie: u64,
    matching: &Match,
    meter: Option<u32>,
    actions: &Actions,
) -> Message {
    let mut body = flow_mod(0, 0, (cookie, 0), matching);
    if let Some(meter) = meter {
        body.put_slice(&[0, 6, 0, 8]);
        body.put_u32(meter);
    }
    body.put_u16(4);
    body.put_u16(8 + actions.0.len() as u16);
    body.put_u32(0);
    body.put_slice(&actions.0);
    Message::new(kind::FLOW_MOD, body)
}

pub(super) fn delete_flows(cookie: u64) -> Message {
    Message::new(kind::FLOW_MOD, flow_mod(3, 0, (cookie, u64::MAX), &Match::default()))
}

#[derive(Clone, Copy)]
pub(super) enum MeterChange {
    Add { kbps: u32, burst_kbits: u32 },
    Modify { kbps: u32, burst_kbits: u32 },
    Delete,
}

pub(super) fn change_meter(id: u32, change: MeterChange) -> Message {
    let (command, band) = match change {
        MeterChange::Add { kbps, burst_kbits } => (0, Some([kbps, burst_kbits])),
        MeterChange::Modify { kbps, burst_kbits } => (1, Some([kbps, burst_kbits])),
        MeterChange::Delete => (2, None),
    };
    // In kbit/s, with a burst size and statistics.
    let mut body = vec![0, command, 0, 0b1101];
    body.put_u32(id);
    if let Some([rate, burst]) = band {
        // One band, which drops.
        [0x0001_0010, rate, burst, 0].into_iter().for_each(|word| body.put_u32(word));
    }
    Message::new(kind::METER_MOD, body)
}

pub(super) fn packet_out(port: u32, frame: &[u8]) -> Message {
    let mut body = Vec::new();
    let mut actions = Actions::default();
    actions.output(port);
    body.put_u32(ANY);
    body.put_u32(CONTROLLER);
    body.put_u16(actions.0.len() as u16);
    body.put_bytes(0, 6);
    Message::new(kind::PACKET_OUT, [&body, &actions.0, frame].concat())
}

fn multipart(kind: u8, request: &[u8]) -> Message {
    Message::new(kind::MULTIPART_REQUEST, [&[0, kind, 0, 0, 0, 0, 0, 0], request].concat())
}

pub(super) fn list_flows(cookie: u64, mask: u64) -> Message {
    let mut request = vec![0; 4];
    [ANY, ANY, 0].into_iter().for_each(|word| request.put_u32(word));
    request.put_u64(cookie);
    request.put_u64(mask);
    Match::default().encode(&mut request);
    multipart(1, &request)
}

pub(super) fn list_meters() -> Message {
    multipart(9, &[0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0])
}

pub(super) fn meter_features() -> Message {
    multipart(11, &[])
}

/// Splits a multipart reply into its entries, each of which has its length at this offset.
fn entries(reply: &[u8], length_at: usize) -> impl Iterator<Item = &[u8]> {
    let mut rest = reply.get(8..).unwrap_or_default();
    std::iter::from_fn(move || {
        let length = usize::from(rest.get(length_at..)?.try_get_u16().ok()?);
        rest.split_off(..length.max(1))
    })
}

fn u64_at(bytes: &[u8], offset: usize) -> Option<u64> {
    bytes.get(offset..)?.try_get_u64().ok()
}

/// What follows the match that starts here.
fn after_match(bytes: &[u8]) -> Option<&[u8]> {
    bytes.get(usize::from(bytes.get(2..)?.try_get_u16().ok()?).next_multiple_of(8)..)
}

pub(super) struct FlowStats {
    pub cookie: u64,
    pub packets: u64,
    pub bytes: u64,
    pub meter: Option<u32>,
}

pub(super) fn flows_in(reply: &[u8]) -> impl Iterator<Item = FlowStats> {
    entries(reply, 0).filter_map(|entry| {
        let instructions = after_match(entry.get(48..)?)?;
        let mut instructions = std::iter::successors(Some(instructions), |rest| {
            rest.get(usize::from(rest.get(2..)?.try_get_u16().ok()?).max(1)..)
        });
        let meter =
            instructions.find_map(|rest| rest.strip_prefix(&[0, 6, 0, 8])?.try_get_u32().ok());
        Some(FlowStats {
            cookie: u64_at(entry, 24)?,
            packets: u64_at(entry, 32)?,
            bytes: u64_at(entry, 40)?,
            meter,
        })
    })
}

/// Each meter's id, and the packets and bytes that it has dropped.
pub(super) fn meters_in(reply: &[u8]) -> impl Iterator<Item = (u32, (u64, u64))> {
    let dropped = |entry| u64_at(entry, 40).zip(u64_at(entry, 48)).unwrap_or_default();
    entries(reply, 4)
        .filter_map(move |mut entry| Some((dropped(entry), entry.try_get_u32().ok()?)))
        .map(|(dropped, id)| (id, dropped))
}

pub(super) fn most_meters(reply: &[u8]) -> Option<u32> {
    reply.get(8..)?.try_get_u32().ok()
}

pub(super) fn frame_in(packet_in: &[u8]) -> Option<&[u8]> {
    after_match(packet_in.get(16..)?)?.get(2..)
}

pub(super) fn describe_error(mut body: &[u8]) -> String {
    match (body.try_get_u16().unwrap_or_default(), body.try_get_u16().unwrap_or_default()) {
        (5, 1) => "its flow table is full".into(),
        (12, 10) => "it has no meter left".into(),
        (12, code) => format!("it refused a meter (OpenFlow error 12/{code})"),
        (class, code) => format!("OpenFlow error {class}/{code}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_reply_however_damaged_panics_or_loops() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            // Mostly small numbers, so that lengths often point inside the reply.
            let reply: Vec<_> =
                (0..rng.usize(..160)).map(|_| if rng.bool() { 0 } else { rng.u8(..80) }).collect();
            assert!(flows_in(&reply).count() + meters_in(&reply).count() <= reply.len());
            assert!(frame_in(&reply).is_none_or(|frame| frame.len() < reply.len()));
            assert!(!describe_error(&reply).is_empty());
        }
    }
}
