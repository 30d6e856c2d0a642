//! What access ISPs offer: their prefixes, capacities and tariffs, worked out apart from the product.

use std::collections::{BTreeMap, BTreeSet};

use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{LearnAccess, PutAccess, SetAccessDelay, learn_access};
use cxp_proto::convert::{prefix_from_bytes, prefix_to_bytes};
use cxp_proto::v1::{self, Direction};

use crate::client::{Watched, terms, window};
use crate::history::SITES;
use crate::oracle::peak;
use crate::report::{Verdict, require};
use crate::truth::{Truth, holds};
use crate::world::{World, exchange_name};

/// The first has the clients' own sites, the second the last site, and the third all long prefixes.
pub const ACCESS_ISPS: [u32; 3] = [9, 7, 8];
const LATENCY: u64 = 1000;
const SLOW_LATENCY: u64 = 4000;

/// An ISP at an exchange.
pub type Point = (String, u32);
/// The same, and whether packets leave a path there.
pub type Crossing = (Point, bool);

#[derive(Clone, Copy, Default)]
pub struct Terms {
    pub kbps: Option<u64>,
    /// For each Mbit/s and month.
    pub rate: u64,
    pub lowest_rate: u64,
    pub highest_rate: u64,
}

pub fn site_prefix(site: usize, is_long: bool) -> String {
    format!("10.{site}.0.0/{}", 24 + u8::from(is_long))
}

pub fn access(site: usize, exchange: usize, is_long: bool) -> v1::Access {
    let isp = if is_long { 2 } else { usize::from(site == SITES - 1) };
    v1::Access {
        prefix: site_prefix(site, is_long),
        asn: ACCESS_ISPS[isp],
        ixp: exchange_name(exchange),
        latency_us: LATENCY,
        handoff: None,
    }
}

/// Has the long prefixes at an exchange come from BGP.
pub fn learning_at(exchange: usize) -> Kind {
    Kind::SetAccessTerms(v1::SetAccessTermsRequest {
        asn: ACCESS_ISPS[2],
        ixp: exchange_name(exchange),
        bgp_latency_us: Some(LATENCY),
        ..Default::default()
    })
}

/// What each direction books of its access ISPs, once for all its legs.
pub fn crossings<'a>(legs: impl Iterator<Item = &'a v1::Leg>) -> BTreeSet<(Direction, Crossing)> {
    let mut all = BTreeSet::new();
    for leg in legs {
        let ends = [(&leg.ingress_ixp, leg.ingress_asn), (&leg.egress_ixp, leg.egress_asn)];
        for ((ixp, asn), is_exit) in ends.into_iter().zip([false, true]) {
            all.extend(asn.map(|asn| (leg.direction(), ((ixp.clone(), asn), is_exit))));
        }
    }
    all
}

impl Truth {
    pub fn follow_access(&mut self, command: &Kind) {
        match command {
            Kind::PutAccess(put) => put.access.iter().for_each(|it| self.put_access(it.clone())),
            Kind::WithdrawAccess(gone) => self.withdraw_access(&gone.prefix, &gone.ixp),
            Kind::LearnAccess(LearnAccess { ixp, asn, announced, withdrawn }) => {
                let read = |bytes| prefix_from_bytes(bytes).expect("a prefix").to_string();
                withdrawn.iter().for_each(|bytes| self.withdraw_access(&read(bytes), ixp));
                for route in announced {
                    self.put_access(v1::Access {
                        prefix: read(&route.prefix),
                        asn: *asn,
                        ixp: ixp.clone(),
                        latency_us: route.latency_us.into(),
                        handoff: None,
                    });
                }
            }
            Kind::SetAccessDelay(delay) => {
                let all = self.access.iter_mut();
                for slow in all.filter(|it| (&it.prefix, &it.ixp) == (&delay.prefix, &delay.ixp)) {
                    slow.latency_us = delay.latency_us.unwrap_or(LATENCY);
                }
            }
            Kind::SetAccessTerms(change) => {
                let terms = self.access_terms.entry((change.ixp.clone(), change.asn)).or_default();
                terms.kbps = change.capacity_kbps.or(terms.kbps).filter(|_| !change.unlimited);
                terms.rate = change.tariff.as_ref().map_or(terms.rate, |it| it.micros_per_mbps);
                terms.lowest_rate = terms.lowest_rate.min(terms.rate);
                terms.highest_rate = terms.highest_rate.max(terms.rate);
            }
            _ => {}
        }
    }

    /// Before the first reservation, no earlier tariff matters.
    pub fn forget_access_rates(&mut self) {
        self.access_terms.values_mut().for_each(|terms| terms.lowest_rate = terms.rate);
    }

    fn find_access(&self, offer: &v1::Access) -> Option<&v1::Access> {
        self.access.iter().find(|it| (&it.prefix, &it.ixp) == (&offer.prefix, &offer.ixp))
    }

    fn put_access(&mut self, offer: v1::Access) {
        if self.find_access(&offer).is_none() {
            self.access.push(offer);
        }
    }

    fn withdraw_access(&mut self, prefix: &str, ixp: &str) {
        self.access.retain(|it| (it.prefix.as_str(), it.ixp.as_str()) != (prefix, ixp));
    }

    pub fn longest_access(&self, host: &str) -> Vec<&v1::Access> {
        let covering = self.access.iter().filter(|access| holds(&access.prefix, host));
        let longest = covering.clone().map(|access| &access.prefix).max();
        covering.filter(|access| Some(&access.prefix) == longest).collect()
    }

    pub fn terms_at(&self, point: &Point) -> Terms {
        self.access_terms.get(point).copied().unwrap_or_default()
    }

    /// What the access of a reservation's legs comes to a month, at one of each ISP's rates.
    pub fn access_price(&self, view: &v1::Reservation, rate: fn(Terms) -> u64) -> u64 {
        let points = crossings(view.legs.iter()).into_iter().map(|(_, (point, _))| point);
        points.map(|it| rate(self.terms_at(&it)) * terms(view).bandwidth_kbps / 1000).sum()
    }

    /// The command that advertises an access pathlet, or withdraws it if it is there.
    pub fn toggle_access(&self, offer: v1::Access, is_by_bgp: bool) -> Kind {
        let is_there = self.find_access(&offer).is_some();
        let v1::Access { prefix, asn, ixp, .. } = offer.clone();
        if is_by_bgp {
            let prefix = prefix_to_bytes(prefix.parse().expect("a prefix"));
            let mut change = LearnAccess { ixp, asn, ..LearnAccess::default() };
            match is_there {
                true => change.withdrawn.push(prefix),
                false => {
                    let latency_us = LATENCY as u32;
                    change.announced.push(learn_access::Route { prefix, latency_us });
                }
            }
            return Kind::LearnAccess(change);
        }
        match is_there {
            true => Kind::WithdrawAccess(v1::WithdrawAccessRequest {
                prefix,
                asn,
                ixp,
                ..Default::default()
            }),
            false => Kind::PutAccess(PutAccess { access: vec![offer] }),
        }
    }

    /// The verdict that an access pathlet has slowed, or is well again.
    pub fn toggle_delay(&self, nth: usize) -> Option<Kind> {
        let v1::Access { prefix, asn, ixp, latency_us, .. } =
            self.access.get(nth % self.access.len().max(1))?.clone();
        let latency_us = (latency_us == LATENCY).then_some(SLOW_LATENCY);
        Some(Kind::SetAccessDelay(SetAccessDelay { prefix, asn, ixp, latency_us }))
    }
}

impl World {
    /// The most that all but one reservation have booked of each access at any instant of a window.
    pub fn booked_access(
        &self,
        during: (i64, i64),
        except: Option<&Watched>,
        with_claims: bool,
    ) -> BTreeMap<Crossing, u64> {
        let mut promises = BTreeMap::<_, Vec<_>>::new();
        for view in self.promises(except, with_claims) {
            let request = terms(view);
            for (_, crossing) in crossings(view.legs.iter()) {
                let promise = (window(request), request.bandwidth_kbps);
                promises.entry(crossing).or_default().push(promise);
            }
        }
        promises.into_iter().map(|(crossing, on_it)| (crossing, peak(&on_it, during))).collect()
    }

    pub fn check_access_capacity(&self) -> Verdict {
        for ((point, _), kbps) in self.booked_access((self.now, i64::MAX), None, false) {
            let fits = self.truth.terms_at(&point).kbps.is_none_or(|most| kbps <= most);
            require!(1, fits, "the access of {point:?} is overbooked");
        }
        Ok(())
    }
}
