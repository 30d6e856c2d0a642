//! Access pathlets that are advertised and withdrawn by hand.

use std::borrow::Borrow;

use cxp_proto::convert::Field;
use cxp_proto::v1;
use cxp_topology::{Access, Asn, parse_prefix};

use super::{access_id, describe};
use crate::state::advertising::{sift, tally};
use crate::state::{Actor, Outcome, Rejection, State};

impl State {
    /// Checks access pathlets, and shows `keep` those that are new, have new terms, or came from BGP.
    pub fn check_access(
        &self,
        actor: Actor<'_>,
        wire: impl IntoIterator<Item = impl Borrow<v1::Access>>,
        keep: impl FnMut(Access),
    ) -> Result<(), Rejection> {
        let mut added = 0;
        let mut check = |wire: &v1::Access| {
            self.grants.check_access_offer(actor, wire)?;
            let access = Access::try_from(wire)?;
            self.offers.topology.exchange_key(&access.ixp).field("ixp")?;
            self.check_access_handoff(&access)?;
            let current = self.offers.current(&access).map(|it| self.offers.as_advertised(it));
            if current.is_none() {
                added += 1;
                self.check_access_count(actor, access.asn, added)?;
            }
            let known = current.as_ref() == Some(&access) && !self.offers.is_learned(&access);
            Ok((access, known))
        };
        sift(wire, ("prefix", access_id), |wire| check(wire.borrow()), keep)
    }

    pub(in crate::state) fn put_access(&mut self, wire: &[v1::Access]) -> Outcome {
        let mut fresh = Vec::new();
        self.check_access(None, wire, |access| fresh.push(access))?;
        let mut users = Vec::new();
        for access in &fresh {
            if self.offers.current(access).is_some() {
                users.extend(self.users_of_access(std::slice::from_ref(access)));
            }
            self.offers.add_access(access)?;
            self.offers.set_learned(access, false);
        }
        self.reassess(&users, "an access pathlet changed");
        self.follow_access(&fresh);
        Ok(tally(fresh.len(), wire.len()))
    }

    pub(in crate::state) fn withdraw_access(
        &mut self,
        wire: &v1::WithdrawAccessRequest,
    ) -> Outcome {
        let prefix = parse_prefix(&wire.prefix).field("prefix")?;
        let asn = Asn::new(wire.asn).field("asn")?;
        let ixp = wire.ixp.parse().field("ixp")?;
        let present = self.offers.topology.access(prefix, asn, &ixp);
        let name = describe(&(prefix, asn, ixp));
        let present = present.ok_or_else(|| Rejection::NotFound(format!("there is no {name}")))?;
        if self.offers.is_learned(&present) {
            let problem = format!("the {name} comes from BGP; withdraw it at the router");
            return Err(Rejection::Precondition(problem));
        }
        self.offers.remove_access(prefix, asn, &present.ixp);
        let removed = [present];
        let users = self.users_of_access(&removed);
        self.reassess(&users, &format!("the {name} was withdrawn"));
        self.follow_access(&removed);
        Ok(self.displaced_among(&users))
    }
}
