//! Reservations that are to be diverse from each other, judged by what their clients see.

use cxp_proto::v1;

use crate::client::{Watched, carries, is_open, is_whole, terms};
use crate::oracle::Question;
use crate::report::{Verdict, require};
use crate::world::World;

/// The second of a pair goes by the number of its step plus this.
pub const SECOND_OF_PAIR: usize = 100;

/// Another reservation, with the request that says what the two must not share.
pub type Partner<'a> = (&'a v1::Reservation, &'a v1::PathRequest);

impl World {
    /// The open reservation that a request names, and those that name the one with this id.
    pub fn partners<'a>(
        &'a self,
        request: &'a v1::PathRequest,
        id: Option<&str>,
    ) -> Vec<Partner<'a>> {
        let partner = |(_, Watched { view, .. }): (usize, &'a Watched)| match id {
            _ if view.id == request.diverse_from => Some((view, request)),
            Some(id) if terms(view).diverse_from == id => Some((view, terms(view))),
            _ => None,
        };
        self.clients.open().filter_map(partner).collect()
    }

    /// Whether a way shares with a partner what it must not. `ixps` runs from its ingress to its egress.
    pub fn shares_with(
        &self,
        hops: &[&v1::Pathlet],
        ixps: &[&String],
        (partner, how): Partner<'_>,
    ) -> bool {
        partner.legs.iter().any(|leg| {
            let fail_together = |(a, b): (&v1::Pathlet, &v1::Pathlet)| {
                a.id == b.id
                    || a.risk_groups.iter().any(|group| b.risk_groups.contains(group))
                    || (how.diverse_isps && a.asn == b.asn)
            };
            let theirs = leg.pathlet_ids.iter().filter_map(|id| self.truth.pathlets.get(id));
            let is_common_end = |ixp: &String| {
                [ixps[0], ixps[ixps.len() - 1]].contains(&ixp)
                    && [&leg.ingress_ixp, &leg.egress_ixp].contains(&ixp)
            };
            theirs.flat_map(|b| hops.iter().map(move |a| (*a, b))).any(fail_together)
                || (how.diverse_ixps
                    && ixps.iter().any(|ixp| leg.ixps.contains(ixp) && !is_common_end(ixp)))
        })
    }

    pub fn overlaps(&self, view: &v1::Reservation) -> bool {
        let partners = self.partners(terms(view), Some(&view.id));
        let shares = |leg: &v1::Leg| {
            let hops: Vec<_> =
                leg.pathlet_ids.iter().filter_map(|id| self.truth.pathlets.get(id)).collect();
            let ixps: Vec<_> = leg.ixps.iter().collect();
            partners.iter().any(|partner| self.shares_with(&hops, &ixps, *partner))
        };
        is_open(view) && view.legs.iter().any(shares)
    }

    /// It is diverse or says that it is not, loses that only to a fault, and regains it when it can.
    pub fn check_diversity(&self, step: usize, own: &Watched) -> Verdict {
        let view = &own.view;
        let overlaps = self.overlaps(view);
        require!(1, view.diversity_lost == overlaps, "#{step} is wrong about its diversity");
        if !overlaps {
            return Ok(());
        }
        let partners = self.partners(terms(view), Some(&view.id));
        let had_cause = |it: &Watched| {
            it.was_threatened
                || it.quiet.as_ref().is_none_or(|(old, _)| old.diversity_lost || !is_whole(old))
        };
        let concerned = self.clients.open().map(|(_, it)| it);
        let mut concerned = concerned.filter(|it| {
            it.view.id == view.id || partners.iter().any(|(partner, _)| partner.id == it.view.id)
        });
        require!(
            8,
            self.is_disturbed || concerned.any(had_cause),
            "#{step} has lost its diversity, with no fault"
        );
        if carries(view) && is_whole(view) && !terms(view).pinned {
            let question =
                Question { own: Some(own), keeps_ingress: true, ..Question::new(terms(view)) };
            let missed = self.layouts(&question).into_iter().find(|it| it.price <= Self::cap(view));
            require!(5, missed.is_none(), "#{step} could be diverse again, on {missed:?}");
        }
        Ok(())
    }

    /// Both of a pair are there and diverse, or neither.
    pub fn check_pair(&self, step: usize, is_booked: bool) -> Verdict {
        for step in [step, step + SECOND_OF_PAIR] {
            let member = self.clients.reservations.get(&step);
            require!(1, member.is_some() == is_booked, "#{step} is half of a pair");
            require!(
                9,
                member.is_none_or(|it| !self.overlaps(&it.view)),
                "#{step} starts out not diverse"
            );
        }
        Ok(())
    }
}
