//! Counts that run on, although the kernel's start again when an entry is restored.

use std::collections::HashMap;

use cxp_proto::v1::Counters;

#[derive(Default)]
struct Count {
    reservation_id: String,
    total: Counters,
    last_reading: Counters,
}

#[derive(Default)]
pub(super) struct Counts(HashMap<u32, Count>);

impl Counts {
    /// A label that passes to another reservation counts from zero.
    pub fn assign(&mut self, label: u32, reservation_id: &str) {
        let count = self.0.entry(label).or_default();
        if count.reservation_id != reservation_id {
            count.reservation_id = reservation_id.into();
            count.total = Counters::default();
        }
    }

    pub fn forget(&mut self, label: u32) {
        self.0.remove(&label);
    }

    /// Takes a reading, and returns the total.
    pub fn follow(&mut self, label: u32, reading: Counters) -> Counters {
        let Count { total, last_reading, .. } = self.0.entry(label).or_default();
        let mut last = std::mem::replace(last_reading, reading);
        if reading.packets < last.packets {
            last = Counters::default();
        }
        total.packets += reading.packets - last.packets;
        total.bytes += reading.bytes.saturating_sub(last.bytes);
        total.policed_packets += reading.policed_packets.saturating_sub(last.policed_packets);
        *total
    }
}

#[test]
fn a_count_outlasts_its_entry_but_not_its_reservation() {
    let mut counts = Counts::default();
    let read = |counts: &mut Counts, packets| {
        counts.follow(16, Counters { packets, bytes: 100 * packets, policed_packets: 0 }).bytes
    };
    counts.assign(16, "first");
    assert_eq!([5, 7, 2, 3].map(|packets| read(&mut counts, packets)), [500, 700, 900, 1000]);
    counts.assign(16, "second");
    assert_eq!(read(&mut counts, 4), 100);
}
