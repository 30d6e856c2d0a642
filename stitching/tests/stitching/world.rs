//! A small random network with a naive ledger, and every path in it by enumeration.

use cxp_stitching::{Avoid, Demand, Network, Path};
use cxp_topology::{
    Asn, Bandwidth, Exchange, Gate, IxpKey, Latency, Mtu, Pathlet, PathletKey, Timestamp, Topology,
    Window,
};
use fastrand::Rng;

pub const HORIZON: i64 = 6;

pub struct World {
    pub rng: Rng,
    pub topology: Topology,
    pub network: Network,
    pub bookings: Vec<(Demand, Path)>,
    named: usize,
    /// Otherwise every MTU is the default.
    has_mtus: bool,
}

impl World {
    pub fn new(seed: u64, most_exchanges: usize, most_pathlets: usize) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut topology = Topology::default();
        for index in 0..rng.usize(2..=most_exchanges) {
            let id = format!("x{index}").parse().unwrap();
            topology.put_exchange(Exchange { id, name: String::new(), location: None }).unwrap();
        }
        let network = Network::new(&topology);
        let has_mtus = rng.bool();
        let mut world = Self { rng, topology, network, bookings: Vec::new(), named: 0, has_mtus };
        (0..world.rng.usize(1..=most_pathlets)).for_each(|_| world.advertise());
        world
    }

    fn exchange(&mut self) -> IxpKey {
        IxpKey::new(self.rng.usize(..self.topology.exchange_count()))
    }

    fn asn(&mut self) -> Asn {
        Asn::new(self.rng.u32(1..=4)).unwrap()
    }

    fn mtu(&mut self, choices: [u32; 4]) -> Mtu {
        if !self.has_mtus {
            return Mtu::DEFAULT;
        }
        Mtu::new(self.rng.choice(choices).unwrap()).unwrap()
    }

    pub fn advertise(&mut self) {
        let ends = [self.exchange(), self.exchange()].map(|key| self.topology[key].id.clone());
        self.named += 1;
        let id = format!("p{}", self.named).parse().unwrap();
        let asn = self.asn();
        let bandwidth = Bandwidth::from_kbps(self.rng.u64(1..=40));
        let latency = Latency::from_micros(self.rng.u32(1..=12));
        let risk_groups = self
            .sometimes(|world| format!("duct{}", world.rng.u8(..3)).parse().unwrap())
            .into_iter()
            .collect();
        let mtu = self.mtu([1400, 1500, 4000, 9000]);
        let pathlet =
            Pathlet { risk_groups, mtu, ..Pathlet::new(id, asn, ends.into(), bandwidth, latency) };
        if let Ok(key) = self.topology.add_pathlet(pathlet) {
            self.network.add(&self.topology, key);
        }
    }

    /// Withdraws a pathlet, or changes its latency, widens it and perhaps raises its MTU.
    pub fn disturb(&mut self) {
        let keys: Vec<_> = self.topology.pathlets().map(|(key, _)| key).collect();
        let Some(key) = self.rng.choice(keys) else { return };
        let mut pathlet = self.topology[key].clone();
        if self.rng.bool() {
            pathlet.latency = Latency::from_micros(self.rng.u32(1..=12));
            pathlet.bandwidth = pathlet.bandwidth + Bandwidth::from_kbps(self.rng.u64(..10));
            pathlet.mtu = pathlet.mtu.max(self.mtu([1400, 1500, 4000, 9000]));
            self.topology.update_pathlet(key, pathlet).unwrap();
            return self.network.update(&self.topology, key);
        }
        while let Some(user) =
            self.bookings.iter().position(|(_, path)| path.pathlets.contains(&key))
        {
            self.release(user);
        }
        self.network.remove(key);
        self.topology.remove_pathlet(&pathlet.id);
    }

    fn gates(&mut self) -> Vec<Gate> {
        if self.rng.bool() {
            return vec![Gate::at(self.exchange())];
        }
        let mut gates = Vec::new();
        for _ in 0..self.rng.usize(1..=3) {
            let latency = Latency::from_micros(self.rng.u32(..10));
            gates.push(Gate { latency, asn: Some(self.asn()), ..Gate::at(self.exchange()) });
        }
        gates.sort_by_key(|gate| gate.ixp);
        gates
    }

    fn sometimes<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (self.rng.u8(..4) == 0).then(|| make(self))
    }

    pub fn demand(&mut self) -> Demand {
        let window = self.sometimes(|world| {
            let start = world.rng.i64(0..HORIZON);
            let end = Timestamp::from_micros(world.rng.i64(start + 1..=HORIZON));
            Window::new(world.rng.bool().then_some(Timestamp::from_micros(start)), Some(end))
                .unwrap()
        });
        let pathlet = self.sometimes(|world| PathletKey::new(world.rng.usize(..10)));
        // Every field is named, as in programs that were written against a release.
        let mut demand = Demand {
            sources: self.gates(),
            sinks: self.gates(),
            bandwidth: Bandwidth::from_kbps(self.rng.u64(1..=25)),
            max_latency: Latency::from_micros(self.rng.u32(1..=40)),
            window: window.unwrap_or(Window::ALWAYS),
            max_hops: self.sometimes(|world| world.rng.u32(..4)),
            avoid: Avoid {
                isps: self.sometimes(Self::asn).into_iter().collect(),
                exchanges: self.sometimes(Self::exchange).into_iter().collect(),
                pathlets: pathlet.into_iter().collect(),
            },
        };
        demand.avoid.set_mtu(self.mtu([1280, 1500, 1500, 9000]));
        demand
    }

    pub fn book(&mut self, demand: Demand, path: Path) {
        self.network.book(&path.pathlets, demand.bandwidth, demand.window);
        self.bookings.push((demand, path));
    }

    pub fn release(&mut self, booking: usize) {
        let (demand, path) = self.bookings.swap_remove(booking);
        self.network.release(&path.pathlets, demand.bandwidth, demand.window);
    }

    /// Sums the bookings afresh at each instant. Negative if the pathlet is overbooked.
    pub fn free(&self, key: PathletKey, window: Window) -> i64 {
        let holds = |window: Window, at| window.start <= at && at < window.end;
        let users = || self.bookings.iter().filter(|(_, path)| path.pathlets.contains(&key));
        let booked = |at| {
            users()
                .filter(|(d, _)| holds(d.window, at))
                .map(|(d, _)| d.bandwidth.kbps())
                .sum::<u64>()
        };
        let instants = (-1..=HORIZON).map(Timestamp::from_micros).filter(|&at| holds(window, at));
        self.topology[key].bandwidth.kbps() as i64 - instants.map(booked).max().unwrap() as i64
    }

    pub fn latency(&self, path: &Path) -> Latency {
        let transit = path.pathlets.iter().map(|&key| self.topology[key].latency).sum();
        path.ingress.latency + transit + path.egress.latency
    }

    /// The pathlets that have room and the MTU for the demand, and that it does not avoid.
    pub fn usable(&self, demand: &Demand) -> Vec<PathletKey> {
        let Avoid { isps, pathlets, .. } = &demand.avoid;
        let allowed = self.topology.pathlets().filter(|(key, p)| {
            !pathlets.contains(key) && !isps.contains(&p.asn) && p.window.covers(demand.window)
        });
        let has_room =
            |key: &PathletKey| self.free(*key, demand.window) >= demand.bandwidth.kbps() as i64;
        allowed
            .filter(|(_, p)| p.mtu >= demand.avoid.mtu())
            .map(|(key, _)| key)
            .filter(has_room)
            .collect()
    }

    /// Every loop-free path that meets the demand now.
    pub fn feasible(&self, demand: &Demand) -> Vec<Path> {
        let Avoid { isps, exchanges, .. } = &demand.avoid;
        let allowed = |gate: &&Gate| {
            !exchanges.contains(&gate.ixp) && !isps.iter().any(|&asn| gate.asn == Some(asn))
        };
        let usable: Vec<_> =
            self.usable(demand).into_iter().map(|key| (key, self.topology.ends(key))).collect();
        let starts = demand.sources.iter().filter(allowed);
        let mut open: Vec<_> = starts.map(|&gate| (gate, vec![gate.ixp], Vec::new())).collect();
        let mut paths = Vec::new();
        while let Some((ingress, visited, so_far)) = open.pop() {
            let at = *visited.last().unwrap();
            for &egress in demand.sinks.iter().filter(allowed).filter(|gate| gate.ixp == at) {
                paths.push(Path { ingress, pathlets: so_far.clone(), egress });
            }
            for &(key, (from, to)) in &usable {
                if from == at && !visited.contains(&to) && !exchanges.contains(&to) {
                    open.push((
                        ingress,
                        [&visited[..], &[to]].concat(),
                        [&so_far[..], &[key]].concat(),
                    ));
                }
            }
        }
        paths.retain(|path| self.latency(path) <= demand.max_latency);
        paths
            .retain(|path| demand.max_hops.is_none_or(|most| path.pathlets.len() <= most as usize));
        paths
    }
}
