//! What is booked into and out of each exchange through each access ISP, over time.

use std::collections::BTreeMap;

use cxp_topology::{Asn, Bandwidth, IxpKey, Timestamp, Window};

use crate::state::Side;

pub type AccessWay = (IxpKey, Asn, Side);
pub type AccessBooking = (AccessWay, Bandwidth, Window);

/// By how many kbit/s the load changes at each time. No change is zero.
type Steps = BTreeMap<Timestamp, i64>;

fn book(steps: &mut Steps, (_, bandwidth, window): &AccessBooking, sign: i64) {
    let kbps = sign * bandwidth.kbps() as i64;
    for (time, change) in [(window.start, kbps), (window.end, -kbps)] {
        let step = steps.entry(time).or_default();
        *step += change;
        if *step == 0 {
            steps.remove(&time);
        }
    }
}

/// No entry is empty.
#[derive(Clone, Debug, Default, Hash)]
pub struct AccessLoad(BTreeMap<AccessWay, Steps>);

impl AccessLoad {
    pub fn replace(&mut self, old: &[AccessBooking], new: &[AccessBooking]) {
        if old == new {
            return;
        }
        for (booking, sign) in signed(old, new) {
            let steps = self.0.entry(booking.0).or_default();
            book(steps, booking, sign);
            if steps.is_empty() {
                self.0.remove(&booking.0);
            }
        }
    }

    /// The most that would be booked at any instant of a window, with `new` in place of `old`.
    pub fn peak(
        &self,
        way: AccessWay,
        window: Window,
        old: &[AccessBooking],
        new: &[AccessBooking],
    ) -> Bandwidth {
        let mut steps = self.0.get(&way).cloned().unwrap_or_default();
        for (booking, sign) in signed(old, new).filter(|(booking, _)| booking.0 == way) {
            book(&mut steps, booking, sign);
        }
        let mut level = 0;
        let mut highest = 0;
        for (time, change) in steps.range(..window.end) {
            level += change;
            highest = if *time <= window.start { level } else { highest.max(level) };
        }
        Bandwidth::from_kbps(highest.max(0) as u64)
    }
}

fn signed<'a>(
    old: &'a [AccessBooking],
    new: &'a [AccessBooking],
) -> impl Iterator<Item = (&'a AccessBooking, i64)> {
    old.iter().map(|booking| (booking, -1)).chain(new.iter().map(|booking| (booking, 1)))
}
