//! Draws a history from a seed.

use cxp_topology::{Diversity, Protection};
use fastrand::Rng;

use crate::access::ACCESS_ISPS;
use crate::ailments::Ailment;
use crate::history::{
    AccessOffer, Action, CLIENTS, Change, Extra, History, Offer, Peer, Pick, Place, SITES, Scope,
    Step, Supposition, TRANSIT_ISPS, Update, Wish,
};
use crate::ports::device_of_client;
use crate::routers::{Means, Sessions};
use crate::truth::Impairment;
use crate::tunnels::{AnchorKind, Encapsulation};

const STEPS: usize = 40;
/// A time that no history reaches, in seconds.
const FAR: u32 = 30 * 86_400;

struct Dice {
    rng: Rng,
    exchanges: usize,
    /// The steps that have requested a path.
    requests: Vec<usize>,
    /// Otherwise no offer or wish names an MTU.
    has_mtus: bool,
    has_ports: bool,
    has_diversity: bool,
    /// Otherwise all anchors are of one kind, and all pathlets MPLS.
    has_tunnels: bool,
    has_routers: bool,
    has_access_terms: bool,
    /// The steps that have requested a path or a pair, each with its client and whether its ends are exchanges.
    nameable: Vec<(usize, usize, bool)>,
    /// The steps that have asked for consent.
    unaccepted: Vec<usize>,
}

impl History {
    pub fn draw(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let exchanges = rng.usize(3..=5);
        let has_mtus = rng.u8(..3) == 0;
        let has_ports = rng.u8(..3) == 0;
        let has_diversity = rng.u8(..3) == 0;
        let has_tunnels = rng.u8(..4) == 0;
        let has_routers = rng.u8(..3) == 0;
        let has_access_terms = rng.u8(..4) == 0;
        let mut dice = Dice {
            rng,
            has_routers,
            has_access_terms,
            exchanges,
            has_mtus,
            has_ports,
            requests: Vec::new(),
            has_diversity,
            has_tunnels,
            nameable: Vec::new(),
            unaccepted: Vec::new(),
        };
        let count = dice.rng.usize(3 * exchanges..=3 * exchanges + 6);
        let offers = (0..count).map(|_| dice.offer()).collect();
        let access = (0..SITES).map(|_| {
            let mut reached = vec![dice.exchange(), dice.exchange()];
            reached.dedup();
            reached
        });
        let access = access.collect();
        let plain_switch = dice.one_in(6).then(|| dice.exchange());
        let hardware = (0..exchanges).filter(|_| dice.one_in(3)).collect();
        let anchor_kinds = (0..exchanges).map(|_| dice.anchor_kind()).collect();
        let turn_steps = if dice.one_in(4) { 2000 } else { 200_000 };
        let step = |number| {
            let pause = dice.one_in(4).then(|| dice.pick(&[0, 500, 3000, 10_000, 40_000, 300_000]));
            Step { number, action: dice.action(number), pause }
        };
        let steps = (0..STEPS).map(step).collect();
        let mut history = Self {
            seed,
            has_heartbeats: dice.one_in(3),
            exchanges,
            offers,
            access,
            access_offers: dice.access_offers(),
            sessions: dice.sessions(),
            plain_switch,
            hardware,
            anchor_kinds,
            turn_steps,
            has_ports,
            steps,
        };
        // Circuits between ports meet some events so rarely that their histories have no step to spare.
        if !has_ports && dice.rng.bool() {
            history.steps.iter_mut().for_each(|step| dice.vary(step));
        }
        history
    }
}

impl Dice {
    /// Gives requests names and takes bounds away, and puts rarer calls in the place of some others.
    fn vary(&mut self, step: &mut Step) {
        match &mut step.action {
            Action::Request(wish) | Action::Pair(wish, _) => self.vary_wish(wish),
            Action::Batch(wishes, _) => wishes.iter_mut().for_each(|wish| self.vary_wish(wish)),
            Action::Change(_, Change::Ms(ms)) if self.rng.bool() => *ms = 0,
            Action::Withdraw(pick) | Action::Update(pick, _) if self.rng.bool() => {
                step.action = Action::Sync(*pick, self.offer());
            }
            Action::Round | Action::Wait(_) if self.rng.bool() => {
                let starts_in = if self.one_in(4) { 0 } else { self.soon_or_far() };
                step.action = Action::MoveMaintenance { starts_in, lasts: self.rng.u32(2..10) };
            }
            Action::Advertise(_) | Action::Foresee(_) if self.rng.bool() => {
                step.action = Action::ToggleExchange(self.exchange());
            }
            _ => {}
        }
    }

    fn vary_wish(&mut self, wish: &mut Wish) {
        if self.rng.bool() {
            wish.options.push(Extra::Name(self.rng.u8(..6)));
        }
        if self.one_in(4) {
            wish.ms = 0;
        }
    }

    fn one_in(&mut self, chances: u8) -> bool {
        self.rng.u8(..chances) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn exchange(&mut self) -> usize {
        self.rng.usize(..self.exchanges)
    }

    fn another_exchange(&mut self, first: usize) -> usize {
        (first + self.rng.usize(1..self.exchanges)) % self.exchanges
    }

    fn price(&mut self) -> u64 {
        self.pick(&[0, 1, 1, 1, 2, 3, 5, 40])
    }

    fn anchor_kind(&mut self) -> AnchorKind {
        match self.has_tunnels && self.one_in(3) {
            true => self.pick(&[AnchorKind::Linux, AnchorKind::Linux, AnchorKind::OpenFlow]),
            false => AnchorKind::Software,
        }
    }

    fn encapsulation(&mut self) -> Encapsulation {
        match self.has_tunnels && !self.one_in(3) {
            true => self.pick(&[Encapsulation::Ipv4Tunnel, Encapsulation::Ipv6Tunnel]),
            false => Encapsulation::Mpls,
        }
    }

    fn offer(&mut self) -> Offer {
        // Half of them join the first exchanges, so that there are parallel ones.
        let from = if self.rng.bool() { self.rng.usize(..2) } else { self.exchange() };
        let to = if from < 2 && self.one_in(3) { 1 - from } else { self.another_exchange(from) };
        let encapsulation = self.encapsulation();
        // Inside a tunnel over IPv6, the first is just too small for a packet of 1,500 bytes.
        let mtus: &[_] = match encapsulation {
            Encapsulation::Mpls => &[1400, 4000, 9000, 9000],
            _ => &[1569, 1600, 4050, 9000, 9070],
        };
        let has_mtu = encapsulation != Encapsulation::Mpls || (self.has_mtus && !self.one_in(4));
        Offer {
            encapsulation,
            asn: self.rng.u32(1..=TRANSIT_ISPS),
            from,
            to,
            mbps: self.pick(&[10, 20, 20, 40]),
            ms: self.pick(&[1, 2, 2, 4, 6]),
            price: self.price(),
            duct: self.one_in(6).then(|| self.rng.u8(..2)),
            ends_in: self.one_in(12).then_some(FAR / 2),
            mtu: has_mtu.then(|| self.pick(mtus)),
        }
    }

    fn access_offer(&mut self) -> AccessOffer {
        AccessOffer {
            asn: self.pick(&ACCESS_ISPS),
            exchange: self.exchange(),
            mbps: self.pick(&[None, Some(10), Some(20), Some(30)]),
            price: self.rng.bool().then(|| self.price()),
        }
    }

    fn access_offers(&mut self) -> Vec<AccessOffer> {
        let count = if self.has_access_terms { 3 * self.exchanges } else { 0 };
        (0..count).map(|_| self.access_offer()).collect()
    }

    fn sessions(&mut self) -> Sessions {
        let mut sessions = Sessions::new();
        for exchange in (0..self.exchanges).filter(|_| self.has_routers).collect::<Vec<_>>() {
            for asn in ACCESS_ISPS {
                let means = self.pick(&[Means::FlowSpec, Means::FlowSpec, Means::PlainRoutes]);
                sessions.extend((!self.one_in(8)).then_some(((exchange, asn), means)));
            }
        }
        sessions
    }

    fn change_of_access(&mut self) -> Action {
        match self.rng.u8(..3) {
            0 => Action::ToggleAccessDelay(self.rng.usize(..12)),
            1 if self.has_access_terms => Action::OfferAccess(self.access_offer()),
            _ => Action::ToggleAccess {
                site: self.rng.usize(..SITES),
                exchange: self.exchange(),
                is_long: self.rng.bool(),
            },
        }
    }

    fn protection(&mut self) -> (Protection, Diversity) {
        let fec = [Protection::Fec { data: 2, parity: 1 }, Protection::Fec { data: 1, parity: 1 }];
        let protection = self.pick(&[
            Protection::Standby,
            Protection::Standby,
            Protection::Duplicate,
            fec[0],
            fec[0],
            fec[1],
        ]);
        (protection, Diversity { isps: self.one_in(6), exchanges: self.one_in(6) })
    }

    fn soon_or_far(&mut self) -> u32 {
        if self.one_in(3) { FAR + self.rng.u32(..100) } else { self.rng.u32(2..20) }
    }

    fn wish(&mut self, number: usize, is_plain: bool) -> Wish {
        let client = self.rng.usize(..CLIENTS);
        // Now and then two claim one flow, or one claims another's.
        let host = if self.one_in(10) { 1 } else { 2 + 6 * number as u8 };
        let site = if self.one_in(20) { 1 - client } else { client };
        let source = if self.rng.bool() { self.rng.usize(..2) } else { self.exchange() };
        let is_flow =
            self.one_in(3) || ((self.has_routers || self.has_access_terms) && self.rng.bool());
        let from = if is_flow || self.one_in(8) {
            Place::Host(site, host)
        } else {
            Place::Exchange(source)
        };
        let mut options = Vec::new();
        let shape = if is_plain { 0 } else { self.rng.u8(..10) };
        let is_two_way = shape == 3 || shape == 4 || (shape == 5 && self.rng.bool());
        // The way back starts in the client's own prefix too, or it may not be steered.
        let far_host =
            if is_two_way { Place::Host(site, host + 1) } else { Place::Host(SITES - 1, 1) };
        let far_host =
            if is_two_way && self.rng.bool() { Place::Host(SITES - 1, host) } else { far_host };
        let mut to =
            vec![if is_flow { far_host } else { Place::Exchange(self.another_exchange(source)) }];
        let is_ethernet =
            self.has_ports && matches!(from, Place::Exchange(_)) && (2..8).contains(&shape);
        if is_ethernet {
            options.extend(self.ports(number));
            if self.one_in(10) {
                to = vec![from];
            }
        }
        if is_two_way || is_ethernet {
            options.push(Extra::TwoWay);
        }
        if (5..8).contains(&shape) {
            let (mut protection, diversity) = self.protection();
            // Few networks have room for a duplicated circuit, so more are asked for.
            if is_ethernet && self.one_in(3) {
                protection = Protection::Duplicate;
            }
            options.push(Extra::Protect(protection, diversity));
        } else if shape >= 8 {
            while to.len() < 2 || (to.len() == 2 && self.rng.bool()) {
                let receiver = Place::Exchange(self.exchange());
                to.extend((!to.contains(&receiver)).then_some(receiver));
            }
        }
        let start = self.one_in(7).then(|| self.soon_or_far());
        options.extend(start.map(Extra::Start));
        options.extend(
            self.one_in(4).then(|| Extra::End(start.unwrap_or(0) + 10 + self.soon_or_far())),
        );
        options.extend(self.one_in(4).then(|| Extra::Budget(self.pick(&[20, 50, 100, 300]))));
        options.extend(self.one_in(7).then(|| Extra::Gamma(self.pick(&[1, 5, 30]))));
        options.extend((shape < 8 && self.one_in(10)).then(|| Extra::MaxHops(self.rng.u32(1..=2))));
        options.extend(self.one_in(12).then(|| Extra::AvoidIsp(self.rng.u32(1..=TRANSIT_ISPS))));
        if self.has_mtus && self.rng.bool() {
            options.push(Extra::Mtu(self.pick(&[1300, 1400, 3000, 4000, 9000])));
        }
        options.extend(self.one_in(10).then_some(Extra::Pin));
        options.extend(
            (!is_plain && self.one_in(6))
                .then(|| self.pick(&[Extra::Wait, Extra::Wait, Extra::Hold])),
        );
        Wish {
            client,
            from,
            to,
            mbps: self.pick(&[4, 10, 10, 10, 20]),
            ms: self.pick(&[6, 10, 15, 40, 40]),
            options,
        }
    }

    fn request(&mut self, number: usize) -> Action {
        let mut wish = self.wish(number, false);
        if !self.has_diversity || wish.to.len() > 1 {
            return Action::Request(wish);
        }
        // Where an address reaches several exchanges, the search keeps off more of them than it must.
        let is_fixed = matches!(wish.from, Place::Exchange(_));
        let own = self.nameable.iter().filter(|(_, client, _)| *client == wish.client);
        let named = own.copied().next_back().or(self.nameable.last().copied());
        self.nameable.push((number, wish.client, is_fixed));
        let mut diversity =
            Diversity { isps: self.one_in(4), exchanges: is_fixed && self.one_in(3) };
        match named {
            _ if self.one_in(3) => return Action::Pair(wish, diversity),
            Some((step, _, is_fixed)) if !self.one_in(4) => {
                diversity.exchanges &= is_fixed;
                wish.options.push(Extra::DiverseFrom(step, diversity));
            }
            _ => {}
        }
        Action::Request(wish)
    }

    fn ports(&mut self, number: usize) -> [Extra; 2] {
        let vlans =
            [(); 2].map(|()| (!self.one_in(8)).then(|| self.pick(&[10, 10, 11, 11, 12, 12, 13])));
        let peer = self.pick(&[None, None, Some(Peer::HasGivenKey), Some(Peer::IsAsked)]);
        self.unaccepted.extend((peer == Some(Peer::IsAsked)).then_some(number));
        // Most pathlets have no room for frames of 1,500 bytes.
        [Extra::Ports(vlans, peer), Extra::Mtu(self.pick(&[1374, 1461, 1461, 1461, 1474, 1475]))]
    }

    fn change(&mut self) -> Change {
        match self.rng.u8(..13) {
            0..3 if self.has_mtus && self.rng.bool() => Change::Mtu(self.pick(&[1400, 4000, 9000])),
            0..4 => Change::Mbps(self.pick(&[2, 4, 10, 16, 20, 40])),
            4 => Change::Ms(self.pick(&[4, 8, 15, 40])),
            5..7 => Change::End((!self.one_in(3)).then(|| 10 + self.soon_or_far())),
            7 => Change::Protect(Protection::None, Diversity::default()),
            8 => {
                let (protection, diversity) = self.protection();
                Change::Protect(protection, diversity)
            }
            9 => Change::Join(self.exchange()),
            10 if self.rng.bool() => {
                Change::Rejoin(self.rng.usize(..3), self.pick(&[4, 8, 15, 40]))
            }
            10 => Change::Leave(self.rng.usize(..3)),
            11 => Change::BurstMs(self.pick(&[5, 50])),
            _ => Change::Budget(self.pick(&[20, 100, 1000])),
        }
    }

    fn action(&mut self, number: usize) -> Action {
        let of = self.rng.choice(&self.requests).copied().unwrap_or_default();
        let pick = Pick { of, nth: self.rng.usize(..24) };
        if self.one_in(3)
            && let Some(asked) = self.unaccepted.pop()
        {
            return Action::Accept(asked, self.pick(&[10, 20, 40]));
        }
        if number >= 5 && (self.has_routers || self.has_access_terms) && self.one_in(10) {
            return self.change_of_access();
        }
        if number >= 5 && self.has_routers && self.one_in(25) {
            return Action::ToggleSteering(of);
        }
        match if number < 5 { 0 } else { self.rng.u8(..124) } {
            0..22 => {
                self.requests.push(number);
                self.request(number)
            }
            22..24 => Action::Quote(self.wish(number, true)),
            24..41 => Action::Change(of, self.change()),
            41..43 if self.has_ports && self.rng.bool() => Action::EndAtFarPort(of),
            41 => Action::Accept(of, 40),
            42 => Action::Meddle(of),
            43..45 => Action::Commit(of),
            45..49 => Action::Release(of),
            49..54 => Action::Advertise(self.offer()),
            54..59 if self.has_tunnels && self.rng.bool() => {
                Action::Update(pick, Update::Encapsulation(self.encapsulation()))
            }
            59..63 if self.has_tunnels && self.rng.bool() => {
                Action::Replace(self.exchange(), self.anchor_kind())
            }
            54..59 if self.has_mtus && self.rng.bool() => {
                Action::Update(pick, Update::Mtu(self.pick(&[1400, 1500, 4000, 9000])))
            }
            54..59 => {
                let updates = [
                    Update::Mbps(self.pick(&[5, 10, 40])),
                    Update::Ms(self.pick(&[1, 6])),
                    Update::Price(self.price()),
                    Update::Handoff(self.rng.u32(1..=TRANSIT_ISPS + 1), self.price()),
                    Update::Duct(self.rng.u8(..2)),
                ];
                Action::Update(pick, self.pick(&updates))
            }
            59..63 => Action::Withdraw(pick),
            63..65 => self.change_of_access(),
            65..73 => Action::Maintenance {
                pick,
                scope: self.pick(&[
                    Scope::Pathlet,
                    Scope::Pathlet,
                    Scope::Pathlet,
                    Scope::ItsIsp,
                    Scope::ItsFarExchange,
                ]),
                starts_in: if self.one_in(5) { 0 } else { self.soon_or_far() },
                lasts: self.rng.u32(2..10),
            },
            73 => {
                if self.rng.bool() {
                    Action::CancelMaintenance
                } else {
                    Action::ToggleGrant(pick.nth % CLIENTS)
                }
            }
            74..79 => Action::Impair(pick, Impairment::Cut),
            79 => Action::Impair(pick, Impairment::Slow),
            80..83 => Action::MendAll,
            83..85 => Action::Disconnect(self.exchange(), self.pick(&[50, 500, 5000, 12_000])),
            85 if self.rng.bool() => Action::Restart(self.exchange()),
            85 => Action::RejectRule(self.exchange()),
            86..90 => Action::Round,
            90..94 => Action::NewLeader,
            100..103 => {
                let kinds = [
                    Impairment::Late,
                    Impairment::Late,
                    Impairment::Lossy,
                    Impairment::Narrow,
                    self.pick(&Impairment::OF_ANCHORS),
                    self.pick(&Impairment::OF_ANCHORS),
                ];
                Action::Impair(pick, self.pick(&kinds))
            }
            103 if self.has_ports && !self.one_in(4) => Action::BadPort {
                exchange: self.rng.usize(..2),
                device: device_of_client(pick.nth % CLIENTS),
                from_mtu: self.pick(&[0, 0, 1401]),
            },
            99 if self.has_mtus => Action::BadPort {
                exchange: self.exchange(),
                device: self.pick(&ACCESS_ISPS[..2]),
                from_mtu: self.pick(&[1401, 1501, 3001]),
            },
            103 => Action::BadPort {
                exchange: self.exchange(),
                device: self.pick(&[0, ACCESS_ISPS[0], ACCESS_ISPS[1]]),
                from_mtu: 0,
            },
            104 => Action::MendAll,
            105..110 => {
                let ailments = [
                    Ailment::Dead,
                    Ailment::Dead,
                    Ailment::AgentDead,
                    Ailment::Slow(self.pick(&[400_000, 2_500_000])),
                    Ailment::Frozen,
                    Ailment::Starved(self.pick(&[33_000, 101_000, 410_000])),
                    Ailment::Overloaded,
                    Ailment::Drifted,
                    Ailment::EchoesLost,
                ];
                Action::Afflict(
                    self.exchange(),
                    self.pick(&ailments),
                    self.pick(&[300, 2000, 7000, 7000]),
                )
            }
            110..114 => {
                self.requests.push(number);
                let first = self.wish(number, false);
                let mut wishes = vec![first.clone()];
                for _ in 0..self.rng.usize(1..=2) {
                    let other = Wish { client: first.client, ..self.wish(number, false) };
                    wishes.push(if self.rng.bool() { other } else { first.beside() });
                }
                Action::Batch(wishes, self.rng.bool())
            }
            114..120 => {
                let offer = Supposition::Offer(self.offer());
                let losses = [
                    Supposition::Cut,
                    Supposition::CutDuct,
                    Supposition::LostIsp,
                    Supposition::DeadExchange,
                ];
                Action::Foresee(if self.one_in(5) { offer } else { self.pick(&losses)(pick) })
            }
            120..124 => Action::Round,
            _ => Action::Wait(self.rng.u32(1..10)),
        }
    }
}
