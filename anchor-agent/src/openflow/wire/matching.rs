//! Matches, as lists of OXM fields (section 7.2.2).

use prost::bytes::BufMut;
use xxhash_rust::xxh3::xxh3_64;

use super::u16_at;

/// A field of the basic class, by its number.
#[derive(Clone, Copy)]
pub enum Field {
    InPort = 0,
    EthDst = 3,
    EthSrc = 4,
    EthType = 5,
    VlanId = 6,
    VlanPriority = 7,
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
    MplsClass = 35,
    MplsBottom = 36,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Match(pub Vec<u8>);

impl Match {
    pub fn with(self, field: Field, value: &[u8]) -> Self {
        self.masked(field, value, &[])
    }

    pub fn masked(mut self, field: Field, value: &[u8], mask: &[u8]) -> Self {
        let number = (field as u8) << 1 | u8::from(!mask.is_empty());
        self.0.put_slice(&[0x80, 0, number, (value.len() + mask.len()) as u8]);
        self.0.put_slice(value);
        self.0.put_slice(mask);
        self
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let length = 4 + self.0.len();
        out.put_u16(1);
        out.put_u16(length as u16);
        out.put_slice(&self.0);
        out.put_bytes(0, length.next_multiple_of(8) - length);
    }

    /// The match that starts here, and what follows it.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let length = usize::from(u16_at(bytes, 2)?);
        let fields = bytes.get(4..length)?;
        Some((Self(fields.into()), bytes.get(length.next_multiple_of(8)..)?))
    }

    /// Each field with its header.
    pub fn fields(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let length = usize::from(*rest.get(3)?);
            rest.split_off(..4 + length)
        })
    }

    pub fn value(&self, field: Field) -> Option<&[u8]> {
        let found = self.fields().find(|it| it[..2] == [0x80, 0] && it[2] >> 1 == field as u8)?;
        Some(value_and_mask(found).0)
    }

    /// The same for matches that differ only in the order of their fields, or in masks of all ones.
    pub fn fingerprint(&self) -> u64 {
        let of_field = |field: &[u8]| {
            let (value, mask) = value_and_mask(field);
            let mask = if mask.iter().all(|&byte| byte == 0xff) { &[] } else { mask };
            xxh3_64(&[&[field[0], field[1], field[2] >> 1], value, mask].concat())
        };
        self.fields().map(of_field).fold(0, u64::wrapping_add)
    }
}

fn value_and_mask(field: &[u8]) -> (&[u8], &[u8]) {
    let payload = &field[4..];
    let has_mask = field[2] & 1 == 1;
    payload.split_at(if has_mask { payload.len() / 2 } else { payload.len() })
}
