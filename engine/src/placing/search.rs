//! Tries a problem's attempts on a network, in order.

use cxp_stitching::placement::{Layout, Service, place, place_pair, place_some};
use cxp_stitching::{Avoid, Demand, Network, Path, Sampler, Shortfall, effort};
use cxp_topology::PathletKey;

use super::problem::{Attempt, Goal};
use super::{Problem, despite};
use crate::state::Booking;

/// All the legs that a reservation is to have, the kept ones included.
#[derive(Clone, Debug)]
pub struct Legs {
    /// The attempt that found them.
    pub attempt: usize,
    /// For each of its directions.
    pub paths: Layout,
}

/// The legs of one reservation.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub attempt: &'a Attempt,
    /// For each of the attempt's directions.
    pub paths: &'a [Vec<Path>],
}

impl Member<'_> {
    /// What its legs book, as a pathlet for each copy of the packets on it.
    pub fn crossings(self) -> Vec<PathletKey> {
        self.attempt.service.shape.crossings(self.paths.iter().flatten())
    }
}

pub type Finding = Result<Legs, Shortfall>;

/// Runs `work` as if these bookings were not there.
pub fn crediting<T>(
    network: &mut Network,
    credit: &[Booking],
    work: impl FnOnce(&mut Network) -> T,
) -> T {
    for &(key, bandwidth, window) in credit {
        network.release(&[key], bandwidth, window);
    }
    let result = work(network);
    for &(key, bandwidth, window) in credit {
        network.book(&[key], bandwidth, window);
    }
    result
}

impl Problem {
    /// What has been found for the one reservation, or for each of a pair.
    pub fn members<'a>(&'a self, legs: &'a Legs) -> impl Iterator<Item = Member<'a>> {
        let attempt = &self.attempts[legs.attempt];
        let (paths, rest) = legs.paths.split_at(attempt.directions.len());
        let second = attempt.second.as_deref().map(|(attempt, _)| Member { attempt, paths: rest });
        std::iter::once(Member { attempt, paths }).chain(second)
    }

    pub fn crossings(&self, legs: &Legs) -> Vec<PathletKey> {
        self.members(legs).flat_map(Member::crossings).collect()
    }

    /// Whether legs that were found on an older copy of the network are still on offer, and affordable.
    pub fn still_allows(&self, legs: &Legs, network: &Network) -> bool {
        self.members(legs).all(|member| {
            let service = &member.attempt.service;
            let mut whole = service.clone();
            whole.directions.iter_mut().for_each(|request| request.kept.clear());
            let price = || whole.price(network, &member.paths.to_vec());
            member.crossings().iter().all(|&key| network.contains(key))
                && service.max_price.is_none_or(|limit| price() <= limit)
        })
    }

    /// Leaves the network as it was. With `shares_effort`, a hard attempt leaves steps for the later ones.
    pub fn solve(
        &self,
        network: &mut Network,
        sampler: &mut Sampler,
        shares_effort: bool,
    ) -> Finding {
        crediting(network, &self.credit, |network| {
            let mut shortfall = Shortfall::Proved;
            for (index, attempt) in self.attempts.iter().enumerate() {
                let is_last = index + 1 == self.attempts.len();
                let steps = if shares_effort && !is_last { effort::left() / 2 } else { u64::MAX };
                let found = despite(network, self.ignored_by(attempt), |network| {
                    effort::within(steps, || attempt.run(network, sampler)).result
                });
                match found {
                    Ok(paths) => return Ok(Legs { attempt: index, paths }),
                    Err(Shortfall::GaveUp) => shortfall = Shortfall::GaveUp,
                    Err(Shortfall::Proved) => {}
                }
            }
            Err(shortfall)
        })
    }
}

impl Attempt {
    /// Makes it move every leg that crosses these, too.
    pub fn keep_clear_of(&mut self, closed: &Avoid, network: &Network) {
        for request in &mut self.service.directions {
            request.demand.avoid.add(closed);
            request.wanted +=
                request.kept.extract_if(.., |path| closed.excludes(network, path)).count();
        }
    }

    fn run(&self, network: &Network, sampler: &mut Sampler) -> Result<Layout, Shortfall> {
        let unproved = || if effort::is_spent() { Shortfall::GaveUp } else { Shortfall::Proved };
        if let Some((second, diversity)) = self.second.as_deref() {
            return Ok(place_pair(network, [&self.service, &second.service], *diversity)?.concat());
        }
        match self.goal {
            Goal::All => Ok(with_kept(&self.service, place(network, &self.service, sampler)?)),
            Goal::AllThatMust => {
                let service = without_unsuitable(network, &self.service);
                Ok(with_kept(&service, place(network, &service, sampler)?))
            }
            Goal::Some(needed) => {
                let layout = place_some(network, &self.service, needed).ok_or_else(unproved)?;
                Ok(with_kept(&self.service, layout))
            }
            Goal::EachAlone => {
                move_each_alone(network, &self.service, sampler).ok_or_else(unproved)
            }
        }
    }
}

fn with_kept(service: &Service, mut layout: Layout) -> Layout {
    for (request, paths) in service.directions.iter().zip(&mut layout) {
        paths.splice(..0, request.kept.iter().cloned());
    }
    layout
}

fn without_unsuitable(network: &Network, service: &Service) -> Service {
    let mut service = service.clone();
    for request in &mut service.directions {
        let terms = Demand { avoid: request.demand.avoid.only_mtu(), ..request.demand.clone() };
        let unsuitable =
            request.kept.extract_if(.., |path: &mut Path| !path.suits(network, &terms));
        request.wanted += unsuitable.count();
    }
    service
}

/// `None` if no leg could move.
fn move_each_alone(network: &Network, original: &Service, sampler: &mut Sampler) -> Option<Layout> {
    let mut service = original.clone();
    for (direction, request) in original.directions.iter().enumerate() {
        for (index, present) in request.kept.iter().enumerate() {
            if !request.demand.avoid.excludes(network, present) || effort::is_spent() {
                continue;
            }
            service.directions[direction].kept.remove(index);
            service.directions[direction].wanted = 1;
            let moved = place(network, &service, sampler)
                .ok()
                .and_then(|mut layout| layout[direction].pop())
                // A tree's new branch may start on a trunk that is itself in the way.
                .filter(|path| !request.demand.avoid.excludes(network, path));
            service.directions[direction]
                .kept
                .insert(index, moved.unwrap_or_else(|| present.clone()));
            service.directions[direction].wanted = 0;
        }
    }
    (service != *original)
        .then(|| service.directions.into_iter().map(|request| request.kept).collect())
}
