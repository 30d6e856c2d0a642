//! Spreads each packet over the legs of a coded path, and puts it back together at the egress.
//!
//! A packet is cut into parts by itself, so coding adds no waiting. Each part starts with a header:
//! the sender's epoch (4 bytes), the packet's number (6), the part's index (1) and the packet's
//! length (2). Duplication is the case of one data part, copied.

use std::collections::BTreeMap;

use cxp_topology::Protection;

const HEADER_BYTES: usize = 13;
/// How many packets the slowest leg may lag behind the fastest.
const WINDOW: u64 = 1 << 16;

#[derive(Debug)]
pub(super) struct Splitter {
    /// Tells the egress that the numbers have started again.
    epoch: u32,
    next: u64,
}

impl Default for Splitter {
    fn default() -> Self {
        Self { epoch: fastrand::u32(..), next: 0 }
    }
}

/// The data and parity parts, and the bytes in each. The code needs an even number.
fn shape(protection: Protection, length: usize) -> (usize, usize, usize) {
    let data = protection.legs_needed() as usize;
    (data, protection.legs() as usize - data, length.div_ceil(data).max(1).next_multiple_of(2))
}

impl Splitter {
    /// One part for each leg.
    pub fn split(&mut self, protection: Protection, packet: &[u8]) -> Option<Vec<Vec<u8>>> {
        let length = u16::try_from(packet.len()).ok()?;
        let (data, parity, size) = shape(protection, packet.len());
        let mut padded = packet.to_vec();
        padded.resize(data * size, 0);
        let spare = match data {
            1 => vec![padded.clone(); parity],
            _ => reed_solomon_simd::encode(data, parity, padded.chunks(size)).ok()?,
        };
        self.next += 1;
        let parts = padded.chunks(size).chain(spare.iter().map(Vec::as_slice)).zip(0_u8..);
        let epoch = self.epoch.to_be_bytes();
        let number = self.next.to_be_bytes();
        Some(
            parts
                .map(|(part, index)| {
                    [&epoch, &number[2..], &[index], &length.to_be_bytes(), part].concat()
                })
                .collect(),
        )
    }
}

#[derive(Debug, Default)]
pub(super) struct Merger {
    /// The latest two, since the parts of an old epoch may still be arriving.
    epochs: Vec<Epoch>,
}

#[derive(Debug)]
struct Epoch {
    id: u32,
    /// The parts so far of each recent packet, or `None` once it has been delivered.
    packets: BTreeMap<u64, Option<BTreeMap<usize, Vec<u8>>>>,
}

impl Merger {
    /// The packet, if this is the part that completes it.
    pub fn merge(&mut self, protection: Protection, part: &[u8]) -> Option<Vec<u8>> {
        let (header, content) = part.split_first_chunk::<HEADER_BYTES>()?;
        let field =
            |bytes: &[u8]| bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte));
        let id = field(&header[..4]) as u32;
        let number = field(&header[4..10]);
        let index = usize::from(header[10]);
        let length = field(&header[11..]) as usize;
        let (data, parity, size) = shape(protection, length);
        (content.len() == size && index < data + parity).then_some(())?;

        if self.epochs.iter().all(|epoch| epoch.id != id) {
            self.epochs.insert(0, Epoch { id, packets: BTreeMap::new() });
            self.epochs.truncate(2);
        }
        let packets = &mut self.epochs.iter_mut().find(|epoch| epoch.id == id)?.packets;
        let newest = packets.last_key_value().map_or(number, |(&last, _)| last.max(number));
        while packets.first_key_value().is_some_and(|(&first, _)| first + WINDOW <= newest) {
            packets.pop_first();
        }
        (number + WINDOW > newest).then_some(())?;
        let slot = packets.entry(number).or_insert_with(|| Some(BTreeMap::new()));
        slot.as_mut()?.insert(index, content.into());
        let mut parts = slot.take_if(|parts| parts.len() == data)?;

        if data > 1 {
            let spare =
                parts.split_off(&data).into_iter().map(|(index, part)| (index - data, part));
            let restored = reed_solomon_simd::decode(
                data,
                parity,
                parts.iter().map(|(&index, part)| (index, part)),
                spare,
            );
            parts.extend(restored.ok()?);
        }
        Some(parts.into_values().flatten().take(length).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_arrives_once_from_any_enough_parts_in_any_order_and_never_from_fewer() {
        let mut rng = fastrand::Rng::with_seed(1);
        for protection in [
            Protection::Duplicate,
            Protection::Fec { data: 10, parity: 2 },
            Protection::Fec { data: 1, parity: 3 },
        ] {
            let mut splitter = Splitter::default();
            let mut merger = Merger::default();
            for length in (1..60).chain([1400, 9000]) {
                let packet: Vec<_> = (0..length).map(|_| rng.u8(..)).collect();
                let mut parts = splitter.split(protection, &packet).unwrap();
                rng.shuffle(&mut parts);
                let merged = parts.iter().chain(&parts).map(|part| merger.merge(protection, part));
                let delivered: Vec<_> =
                    merged.zip(1..).filter_map(|(packet, count)| Some((count, packet?))).collect();
                assert_eq!(delivered, [(protection.legs_needed(), packet)]);
                assert_eq!(merger.merge(protection, &parts[0][..parts[0].len() - 1]), None);
            }
        }
    }
}
