//! Access pathlets that are slower than advertised. They are sold at their measured latency.

use cxp_proto::convert::Field;
use cxp_topology::{Access, Asn, Invalid, Latency, parse_prefix};

use super::{AccessId, access_id, describe};
use crate::state::{Offers, Outcome, State};
use crate::stored::{Receipt, SetAccessDelay};

impl SetAccessDelay {
    pub fn new((prefix, asn, ixp): &AccessId, measured: Option<Latency>) -> Self {
        Self {
            prefix: prefix.to_string(),
            asn: asn.number(),
            ixp: ixp.to_string(),
            latency_us: measured.map(|latency| latency.micros().into()),
        }
    }
}

fn has_slowed(access: &Access) -> String {
    format!("the {} has slowed to {}", describe(&access_id(access)), access.latency)
}

impl Offers {
    /// Each with its measured latency.
    pub fn slow_access(&self) -> impl Iterator<Item = Access> {
        let ids = self.access.slow.keys();
        ids.filter_map(|(prefix, asn, ixp)| self.topology.access(*prefix, *asn, ixp))
    }

    /// Returns the access pathlet before and after, unless it has been withdrawn.
    pub(in crate::state) fn set_delay(
        &mut self,
        delay: &SetAccessDelay,
    ) -> Result<Option<[Access; 2]>, Invalid> {
        let prefix = parse_prefix(&delay.prefix).field("prefix")?;
        let asn = Asn::new(delay.asn).field("asn")?;
        let measured = delay.latency_us.map(Latency::checked).transpose().field("latency_us")?;
        let Some(old) = self.topology.access(prefix, asn, &delay.ixp.parse().field("ixp")?) else {
            return Ok(None);
        };
        let advertised = self.access.slow.remove(&access_id(&old)).unwrap_or(old.latency);
        let new = Access { latency: advertised.max(measured.unwrap_or(advertised)), ..old.clone() };
        if new.latency > advertised {
            self.access.slow.insert(access_id(&new), advertised);
        }
        self.topology.put_access(&new)?;
        Ok(Some([old, new]))
    }
}

impl State {
    pub(in crate::state) fn set_access_delay(&mut self, delay: &SetAccessDelay) -> Outcome {
        let Some([old, new]) = self.offers.set_delay(delay)? else { return Ok(Receipt::default()) };
        let cause = match self.offers.as_advertised(new.clone()) == new {
            true => format!("the {} was slow", describe(&access_id(&new))),
            false => has_slowed(&new),
        };
        self.put_cause_in_the_past(&has_slowed(&old), &cause);
        let users = self.users_of_access(&[new]);
        self.reassess(&users, &cause);
        Ok(self.displaced_among(&users))
    }
}
