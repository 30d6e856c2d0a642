//! Why a demand has no path, and what would fit instead.

use std::fmt;

use cxp_topology::{Bandwidth, Latency, Money, Mtu, Timestamp};

use crate::guide::Guide;
use crate::sampler::fewest_hops;
use crate::view::View;
use crate::{Demand, Network, Path};

/// Each alternative relaxes one condition of the demand and keeps the others.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Refusal {
    bandwidth: Bandwidth,
    max_latency: Latency,
    on_the_way_back: bool,
    /// Set where single paths are not what is lacking.
    cause: Option<String>,
    is_over_budget: bool,
    is_restricted: bool,
    /// The search ran out of effort, so there may be a path all the same.
    gave_up: bool,
    /// The MTU that was asked for, where the refusal would be another without it.
    mtu: Option<Mtu>,
    /// The least latency bound that would fit.
    pub fastest: Option<Latency>,
    /// The most bandwidth that would fit.
    pub widest: Option<Bandwidth>,
    /// The least hop limit that would fit.
    pub fewest_hops: Option<u32>,
    /// The largest MTU that would fit.
    pub largest_mtu: Option<Mtu>,
    /// Whether it would fit with nothing to avoid.
    pub fits_without_avoiding: bool,
    /// Where none of those helps: a bandwidth and a bound that would fit together.
    pub compromise: Option<(Bandwidth, Latency)>,
    /// The first later start that would fit. Left to the caller, who has the clock.
    pub earliest_start: Option<Timestamp>,
}

impl Refusal {
    /// Explains a demand that has no path.
    pub fn of(network: &Network, demand: &Demand) -> Self {
        let refusal = Self::keeping_mtu(network, demand);
        if !network.has_mtu_below(demand.avoid.mtu()) {
            return refusal;
        }
        let with_mtu = |mtu| {
            let mut relaxed = demand.clone();
            relaxed.avoid.set_mtu(mtu);
            relaxed
        };
        let largest = network
            .largest_mtu_below(demand.avoid.mtu(), |mtu| find(network, &with_mtu(mtu)).is_some());
        if largest.is_none() && refusal == Self::keeping_mtu(network, &with_mtu(Mtu::MIN)) {
            return refusal;
        }
        refusal.naming_mtu(demand.avoid.mtu(), largest)
    }

    /// The same, with no word of the MTU: all that it says holds for the demand's own.
    #[doc(hidden)]
    pub fn keeping_mtu(network: &Network, demand: &Demand) -> Self {
        let unbounded = Demand { max_latency: Latency::MAX, ..demand.clone() };
        let any_length = || find(network, &Demand { max_hops: None, ..demand.clone() });
        let anywhere =
            || find(network, &Demand { avoid: demand.avoid.only_mtu(), ..demand.clone() });
        let fastest = least_latency(network, &unbounded);
        let widest = most_bandwidth(network, demand);
        let compromise = || {
            let bandwidth = most_bandwidth(network, &unbounded)?;
            Some((bandwidth, least_latency(network, &Demand { bandwidth, ..unbounded.clone() })?))
        };
        let shortest = demand.max_hops.and_then(|_| any_length());
        Self {
            bandwidth: demand.bandwidth,
            max_latency: demand.max_latency,
            on_the_way_back: false,
            earliest_start: None,
            cause: None,
            is_over_budget: false,
            gave_up: false,
            mtu: None,
            largest_mtu: None,
            is_restricted: demand.max_hops.is_some() || demand.avoid.names_any(),
            fastest,
            widest,
            fewest_hops: shortest.map(|path| path.pathlets.len() as u32),
            fits_without_avoiding: demand.avoid.names_any() && anywhere().is_some(),
            compromise: (fastest.is_none() && widest.is_none()).then(compromise).flatten(),
        }
    }

    /// A refusal with a cause of its own, and no alternatives.
    pub fn because(cause: String) -> Self {
        Self { cause: Some(cause), ..Self::default() }
    }

    pub fn over_budget(price: Money) -> Self {
        let cause = format!("no path within the budget; the cheapest found costs {price} a month");
        Self { is_over_budget: true, ..Self::because(cause) }
    }

    /// A search ran out of effort. That proves nothing.
    #[doc(hidden)]
    pub fn after_giving_up() -> Self {
        let cause = "the search gave up at its limit of effort, so a path may exist all the same; \
                     fewer legs, receivers or conditions make it easier";
        Self { gave_up: true, ..Self::because(cause.into()) }
    }

    #[doc(hidden)]
    pub fn gave_up(&self) -> bool {
        self.gave_up
    }

    /// Puts a cause before the alternatives. With no alternative, the cause is all that is said.
    #[doc(hidden)]
    pub fn caused_by(self, cause: String) -> Self {
        let has_alternative = self.fastest.is_some()
            || self.widest.is_some()
            || self.fewest_hops.is_some()
            || self.fits_without_avoiding;
        let cause = match has_alternative {
            true => format!(
                "{cause}; apart from that, {}",
                Self { is_restricted: true, ..self.clone() }
            ),
            false => cause,
        };
        Self { cause: Some(cause), ..self }
    }

    /// Says under what condition all of it holds.
    #[doc(hidden)]
    pub fn prefixed(self, condition: &str) -> Self {
        Self { cause: Some(format!("{condition}, {self}")), ..self }
    }

    /// Says at what MTU all of it holds, and which would fit. It comes after all other wording.
    #[doc(hidden)]
    pub fn naming_mtu(self, asked: Mtu, largest_mtu: Option<Mtu>) -> Self {
        Self { mtu: Some(asked), largest_mtu, ..self }
    }

    /// Says only that a demand has no path, which stays true for as long as it has none.
    #[doc(hidden)]
    pub fn without_alternatives(demand: &Demand) -> Self {
        let Demand { bandwidth, max_latency, .. } = demand;
        let is_restricted = demand.max_hops.is_some() || demand.avoid.names_any();
        let path = if is_restricted { "allowed path" } else { "path" };
        Self::because(format!("no {path} has {bandwidth} free{}", max_latency.as_clause()))
    }

    /// The words that [`Self::reason`] gives.
    pub const REASONS: [&str; 6] =
        ["budget", "conditions", "latency", "bandwidth", "other", "no_path"];

    /// In one word, for counting.
    pub fn reason(&self) -> &'static str {
        let tests = [
            self.is_over_budget,
            self.fewest_hops.is_some() || self.fits_without_avoiding || self.largest_mtu.is_some(),
            self.fastest.is_some(),
            self.widest.is_some(),
            self.cause.is_some(),
        ];
        Self::REASONS[tests.iter().take_while(|holds| !**holds).count()]
    }

    /// Says whom it is about. What would fit for one receiver says nothing of the tree.
    pub fn for_receiver(self, receiver: &cxp_topology::Endpoint) -> Self {
        Self::because(format!("for the receiver {receiver}, {self}"))
    }

    /// Says that it is the reverse direction of a request that has no path.
    pub fn on_the_way_back(self) -> Self {
        Self { on_the_way_back: true, ..self }
    }
}

fn find(network: &Network, demand: &Demand) -> Option<Path> {
    fewest_hops::find(&View::new(network, demand))
}

fn least_latency(network: &Network, demand: &Demand) -> Option<Latency> {
    Some(Guide::find_fastest(&View::new(network, demand))?.latency(network))
}

/// Bisects, jumping to the bottleneck of each path found. Every other probe asks for just 1 kbit/s
/// more than is known to fit, since the last bottleneck is often the answer.
fn most_bandwidth(network: &Network, demand: &Demand) -> Option<Bandwidth> {
    let mut fits = 0;
    let mut too_much = demand.bandwidth.kbps();
    let mut probe = demand.clone();
    for cautious in [true, false].into_iter().cycle() {
        if fits + 1 >= too_much {
            break;
        }
        let kbps = if cautious { fits + 1 } else { fits.midpoint(too_much) };
        probe.bandwidth = Bandwidth::from_kbps(kbps);
        match find(network, &probe) {
            Some(path) => {
                let free = path.pathlets.iter().map(|&key| network.free(key, demand.window));
                fits = free.min().map_or(kbps, Bandwidth::kbps);
            }
            None => too_much = kbps,
        }
    }
    (fits > 0).then_some(Bandwidth::from_kbps(fits))
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(mtu) = self.mtu {
            write!(f, "with an MTU of {mtu}, ")?;
        }
        if self.on_the_way_back {
            write!(f, "on the way back, ")?;
        }
        match &self.cause {
            Some(cause) => f.write_str(cause)?,
            None => self.write_alternatives(f)?,
        }
        if let Some(mtu) = self.largest_mtu {
            write!(f, "; an MTU of {mtu} would fit")?;
        }
        self.earliest_start.map_or(Ok(()), |start| write!(f, "; it would fit from {start}"))
    }
}

impl Refusal {
    fn write_alternatives(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { bandwidth, max_latency, .. } = self;
        let path = if self.is_restricted { "allowed path" } else { "path" };
        match self.fastest {
            Some(fastest) => write!(
                f,
                "no {path} within {max_latency}; the fastest with {bandwidth} free takes {fastest}"
            )?,
            None => write!(f, "no {path} has {bandwidth} free")?,
        }
        if let Some(widest) = self.widest {
            write!(f, "; {widest} would fit{}", max_latency.as_clause())?;
        }
        if let Some(hops) = self.fewest_hops {
            write!(f, "; a hop limit of {hops} would fit")?;
        }
        if self.fits_without_avoiding {
            write!(f, "; it would fit with no ISP or exchange to avoid")?;
        }
        if let Some((bandwidth, latency)) = self.compromise {
            write!(f, "; {bandwidth} would fit within {latency}")?;
        } else if !self.is_restricted && self.fastest.is_none() && self.widest.is_none() {
            write!(f, ", or any less")?;
        }
        Ok(())
    }
}
