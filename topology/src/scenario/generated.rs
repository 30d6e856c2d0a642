//! Made-up scenarios with the rough shape of the real Internet, for experiments that need no data.
//!
//! Exchanges cluster in regions, a few are far larger than the rest, and a few ISPs are nearly
//! everywhere. As in Kotronis et al., every member offers a pathlet each way between any two of
//! its exchanges, and every request fills a pathlet.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;

use fastrand::Rng;
use ipnet::IpNet;

use super::NamedRequest;
use crate::{
    Access, Asn, BadValue, Bandwidth, DistanceModel, Endpoint, Exchange, Invalid, Latency,
    Location, PathRequest, Pathlet, Topology, normal,
};

const UNIT: Bandwidth = Bandwidth::from_kbps(1_000_000);
/// The centres of the regions, repeated by their share of the exchanges.
const REGIONS: [(f64, f64); 10] = [
    (50.0, 8.0),
    (39.0, -90.0),
    (50.0, 8.0),
    (25.0, 118.0),
    (50.0, 8.0),
    (39.0, -90.0),
    (-22.0, -48.0),
    (50.0, 8.0),
    (25.0, 118.0),
    (-30.0, 146.0),
];
/// The shape is fixed at this size, and smaller scenarios keep its largest exchanges.
const FULL_SIZE: usize = 229;
const ISPS: u32 = 1500;
const WIDEST_ISP: f64 = 80.0;
const FIRST_PRIVATE_ASN: u32 = 4_200_000_000;

#[derive(Clone, Debug)]
pub struct Generated {
    pub exchanges: usize,
    pub requests: u32,
    /// Bounds are drawn evenly from this range.
    pub bounds: Range<Latency>,
    pub seed: u64,
}

struct Isp {
    asn: Asn,
    exchanges: Vec<Exchange>,
    /// Its customers live around these places, also where no exchange is recruited.
    homes: Vec<Location>,
}

impl Generated {
    /// Past 229 exchanges, the same number of pathlets is spread more thinly.
    pub fn build(&self) -> Result<(Topology, Vec<NamedRequest>), Invalid> {
        self.build_with_reach(WIDEST_ISP)
    }

    /// The same as [`Self::build`] up to 229 exchanges. Past that, each ISP's reach grows with their
    /// number, as on the real Internet: 900 exchanges have about 780,000 pathlets.
    pub fn build_dense(&self) -> Result<(Topology, Vec<NamedRequest>), Invalid> {
        let growth = self.exchanges.max(FULL_SIZE) as f64 / FULL_SIZE as f64;
        self.build_with_reach(WIDEST_ISP * growth)
    }

    /// The widest ISP is at `widest` exchanges.
    fn build_with_reach(&self, widest: f64) -> Result<(Topology, Vec<NamedRequest>), Invalid> {
        let mut topology = Topology::default();
        let mut rng = Rng::with_seed(self.seed);
        let world = (0..self.exchanges.max(FULL_SIZE)).map(|rank| exchange(rank, &mut rng));
        let world = world.collect::<Result<Vec<_>, _>>()?;
        for exchange in &world[..self.exchanges] {
            topology.put_exchange(exchange.clone())?;
        }
        let isps = (1..=ISPS).map(|rank| self.isp(rank, widest, &world, &mut rng));
        let mut isps = isps.collect::<Result<Vec<_>, _>>()?;
        isps.retain(|isp| !isp.exchanges.is_empty());
        for isp in &isps {
            isp.offer_pathlets(&mut topology, &mut rng)?;
        }
        // An ISP has addresses in proportion to its reach.
        let owners: Vec<_> =
            isps.iter().flat_map(|isp| isp.homes.iter().map(move |home| (isp, *home))).collect();
        let mut requests = Vec::new();
        for number in 0..self.requests {
            let mut host = |side| {
                let nobody = || Invalid::new("exchanges", "there are none");
                let (isp, home) = rng.choice(&owners).ok_or_else(nobody)?;
                isp.connect_host(2 * number + side, *home, &mut topology, &mut rng)
            };
            let from = host(0)?;
            let to = host(1)?;
            let bound = rng.u32(self.bounds.start.micros()..=self.bounds.end.micros());
            let request = PathRequest::new(from, to, UNIT, Latency::from_micros(bound));
            requests.push(NamedRequest { id: id(format!("r{number}"))?, request });
        }
        Ok((topology, requests))
    }

    /// Reach falls off with rank, and favours large exchanges and those of the home region.
    fn isp(
        &self,
        rank: u32,
        widest: f64,
        world: &[Exchange],
        rng: &mut Rng,
    ) -> Result<Isp, Invalid> {
        let reach = (widest / f64::from(rank).powf(0.5)).ceil() as usize;
        let home = REGIONS[rng.usize(..REGIONS.len())];
        let mut draws: Vec<_> = (0..world.len())
            .map(|index| {
                let nearness = if REGIONS[index % REGIONS.len()] == home { 8.0 } else { 1.0 };
                (-rng.f64().ln() * (index + 3) as f64 / nearness, index)
            })
            .collect();
        draws.sort_by(|a, b| a.0.total_cmp(&b.0));
        let joined = || draws.iter().take(reach).map(|(_, index)| *index);
        Ok(Isp {
            asn: Asn::new(FIRST_PRIVATE_ASN + rank).map_err(|bad| bad.at("asn"))?,
            exchanges: joined()
                .filter(|&at| at < self.exchanges)
                .map(|at| world[at].clone())
                .collect(),
            homes: joined().filter_map(|at| world[at].location).collect(),
        })
    }
}

impl Isp {
    fn offer_pathlets(&self, topology: &mut Topology, rng: &mut Rng) -> Result<(), Invalid> {
        for from in &self.exchanges {
            for to in self.exchanges.iter().filter(|to| to.id != from.id) {
                let name = id(format!("{}-{}-{}", self.asn, from.id, to.id))?;
                let ends = (from.id.clone(), to.id.clone());
                let latency = latency(from.location, to.location, rng);
                topology.add_pathlet(Pathlet::new(name, self.asn, ends, UNIT, latency))?;
            }
        }
        Ok(())
    }

    /// Gives a host near `home` an address in 10.0.0.0/8, and access to each of the ISP's exchanges.
    fn connect_host(
        &self,
        number: u32,
        home: Location,
        topology: &mut Topology,
        rng: &mut Rng,
    ) -> Result<Endpoint, Invalid> {
        let address = IpAddr::from(Ipv4Addr::from_bits(10 << 24 | number));
        let place = near(home.degrees(), 3.0, rng)?;
        for Exchange { id, location, .. } in &self.exchanges {
            let prefix = IpNet::from(address);
            let latency = latency(Some(place), *location, rng);
            topology.put_access(&Access {
                prefix,
                asn: self.asn,
                ixp: id.clone(),
                latency,
                handoff: None,
            })?;
        }
        Ok(Endpoint::Address(address))
    }
}

fn id<T: std::str::FromStr<Err = BadValue>>(text: String) -> Result<T, Invalid> {
    text.parse().map_err(|bad: BadValue| bad.at("id"))
}

fn exchange(rank: usize, rng: &mut Rng) -> Result<Exchange, Invalid> {
    let location = Some(near(REGIONS[rank % REGIONS.len()], 8.0, rng)?);
    Ok(Exchange { id: id(format!("ix{rank}"))?, name: format!("Generated {rank}"), location })
}

fn near(
    (latitude, longitude): (f64, f64),
    spread: f64,
    rng: &mut Rng,
) -> Result<Location, Invalid> {
    let latitude = (latitude + spread * normal(rng)).clamp(-80.0, 80.0);
    Location::from_degrees(latitude, (longitude + spread * normal(rng)).clamp(-180.0, 180.0))
}

fn latency(from: Option<Location>, to: Option<Location>, rng: &mut Rng) -> Latency {
    DistanceModel::PAPER.draw(from.zip(to).map_or(0.0, |(from, to)| from.km_to(to)), rng)
}
