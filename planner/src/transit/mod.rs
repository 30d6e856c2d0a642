//! Transit selection, from *Optimizing Internet Transit Routing for Content Delivery Networks*.
//!
//! - `files`, `measurements`: the input. [`Transit`] holds it.
//! - `pop`: one PoP's plan. `whole` keeps each AS on one provider, and `percentile` plans for that bill.
//! - `front`: the trade between cost and latency. `bird`: the plan as router configuration.

mod bird;
mod files;
mod front;
mod measurements;
mod percentile;
mod pop;
#[cfg(test)]
mod tests;
mod whole;

use cxp_topology::Asn;
use rayon::prelude::*;

pub use self::front::{Front, Point};
use self::pop::{Pop, PopPlan};
use crate::Price;

#[derive(Clone, Debug, Default)]
pub struct Transit {
    /// In the order of the file.
    periods: Vec<String>,
    pops: Vec<Pop>,
}

#[derive(Clone, Copy, Debug)]
pub struct Goal {
    /// What a millisecond to one AS is worth. It may be infinite.
    pub gamma: f64,
    pub may_split: bool,
}

pub struct Plan<'a> {
    transit: &'a Transit,
    pops: Vec<PopPlan>,
}

/// Part of the traffic to one AS. With no provider, the part that found no room.
#[derive(Clone, Copy, Debug)]
pub struct Routed<'a> {
    pub period: &'a str,
    pub pop: &'a str,
    pub asn: Asn,
    pub provider: Option<&'a str>,
    pub share: f64,
    pub mbps: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Bill<'a> {
    pub pop: &'a str,
    pub provider: &'a str,
    pub price: &'a Price,
    pub mean_mbps: f64,
    pub p95_mbps: f64,
    /// Over all periods, each counted at the tariff's price.
    pub cost: f64,
}

impl Transit {
    pub fn periods(&self) -> &[String] {
        &self.periods
    }

    pub fn plan(&self, goal: Goal) -> Plan<'_> {
        Plan { transit: self, pops: self.pops.par_iter().map(|pop| pop.plan(goal)).collect() }
    }
}

impl<'a> Plan<'a> {
    pub fn cost(&self) -> f64 {
        self.pops.iter().map(PopPlan::cost).sum()
    }

    /// Summed over periods, PoPs and ASes.
    pub fn latency(&self) -> f64 {
        self.pops.iter().map(|pop| pop.latency).sum()
    }

    pub fn mean_latency(&self) -> f64 {
        self.latency()
            / self.pops.iter().flat_map(|pop| &pop.shares).flatten().sum::<f64>().max(1e-9)
    }

    pub fn bills(&self) -> impl Iterator<Item = Bill<'a>> {
        self.transit.pops.iter().zip(&self.pops).flat_map(|(pop, plan)| pop.bills(plan))
    }

    pub fn routed(&self) -> impl Iterator<Item = Routed<'a>> {
        let periods = self.transit.periods.iter().enumerate();
        periods.flat_map(|(at, period)| {
            self.transit
                .pops
                .iter()
                .zip(&self.pops)
                .flat_map(move |(pop, plan)| pop.routed(period, at, plan))
        })
    }
}
