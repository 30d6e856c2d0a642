//! A network, and what happens to it. A step never depends on how earlier ones turned out, so any of
//! them can be left out.

use std::fmt;

use cxp_topology::{Diversity, Protection};

use crate::ailments::Ailment;
use crate::routers::Sessions;
use crate::truth::Impairment;
use crate::tunnels::{AnchorKind, Encapsulation};

pub const TRANSIT_ISPS: u32 = 3;
pub const CLIENTS: usize = 2;
/// Each has a /24, 10.N.0.0, with access at one or two exchanges. Client N is granted the Nth.
pub const SITES: usize = 3;

#[derive(Clone, Debug)]
pub struct Offer {
    pub asn: u32,
    pub from: usize,
    pub to: usize,
    pub mbps: u64,
    pub ms: u64,
    /// For each Mbit/s and month.
    pub price: u64,
    pub duct: Option<u8>,
    /// In seconds from when it is advertised.
    pub ends_in: Option<u32>,
    pub mtu: Option<u32>,
    pub encapsulation: Encapsulation,
}

/// Of one access ISP at one exchange. With no price, that stays as it is.
#[derive(Clone, Copy, Debug)]
pub struct AccessOffer {
    pub asn: u32,
    pub exchange: usize,
    pub mbps: Option<u64>,
    pub price: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Exchange(usize),
    /// A host in a site's prefix.
    Host(usize, u8),
}

#[derive(Clone, Debug)]
pub struct Wish {
    pub client: usize,
    pub from: Place,
    /// Several make a tree.
    pub to: Vec<Place>,
    pub mbps: u64,
    /// Zero is no bound, here and in a change.
    pub ms: u64,
    pub options: Vec<Extra>,
}

#[derive(Clone, Copy, Debug)]
pub enum Extra {
    TwoWay,
    /// Between the client's ports, with these VLANs. With a peer, the far port is the other client's.
    Ports([Option<u32>; 2], Option<Peer>),
    Protect(Protection, Diversity),
    /// In seconds from now.
    Start(u32),
    End(u32),
    DiverseFrom(usize, Diversity),
    Budget(u64),
    Gamma(u64),
    MaxHops(u32),
    AvoidIsp(u32),
    Mtu(u32),
    Name(u8),
    Pin,
    Wait,
    Hold,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    HasGivenKey,
    IsAsked,
}

#[derive(Clone, Copy, Debug)]
pub enum Change {
    Mbps(u64),
    Ms(u64),
    End(Option<u32>),
    Protect(Protection, Diversity),
    Join(usize),
    /// The receiver at this index, counted in a circle.
    Leave(usize),
    /// That receiver's own bound, in ms.
    Rejoin(usize, u64),
    Budget(u64),
    Mtu(u32),
    BurstMs(u64),
}

/// One of the pathlets that the reservation of a step is on, counted in a circle. If that has none, one of all.
#[derive(Clone, Copy, Debug)]
pub struct Pick {
    pub of: usize,
    pub nth: usize,
}

#[derive(Clone, Copy, Debug)]
pub enum Update {
    Mbps(u64),
    Ms(u64),
    Price(u64),
    /// Another port and another price together.
    Handoff(u32, u64),
    Duct(u8),
    Mtu(u32),
    Encapsulation(Encapsulation),
}

#[derive(Clone, Copy, Debug)]
pub enum Scope {
    Pathlet,
    ItsIsp,
    ItsFarExchange,
}

/// A loss goes by a pathlet, or its duct, its ISP or its far exchange.
#[derive(Clone, Debug)]
pub enum Supposition {
    Cut(Pick),
    CutDuct(Pick),
    LostIsp(Pick),
    DeadExchange(Pick),
    Offer(Offer),
}

/// Reservations go by the number of the step that requested them.
#[derive(Clone, Debug)]
pub enum Action {
    Request(Wish),
    /// The same twice, with the next VLANs or addresses.
    Pair(Wish, Diversity),
    Quote(Wish),
    Change(usize, Change),
    /// By a client that does not own it.
    Meddle(usize),
    Commit(usize),
    /// By the owner of its far port, for up to so many Mbit/s.
    Accept(usize, u64),
    EndAtFarPort(usize),
    Release(usize),
    Advertise(Offer),
    Update(Pick, Update),
    Withdraw(Pick),
    /// Advertises it, or withdraws it if it is there. A long one is the lower half of the site.
    ToggleAccess {
        site: usize,
        exchange: usize,
        is_long: bool,
    },
    /// One of the access pathlets, counted in a circle, is found to be slow, or to be well again.
    ToggleAccessDelay(usize),
    OfferAccess(AccessOffer),
    /// Its ingress anchor says that it cannot draw its flow, or that it can again.
    ToggleSteering(usize),
    Maintenance {
        pick: Pick,
        scope: Scope,
        starts_in: u32,
        lasts: u32,
    },
    CancelMaintenance,
    /// Gives the oldest maintenance a new end and, unless it has begun, a new start.
    MoveMaintenance {
        starts_in: u32,
        lasts: u32,
    },
    /// The ISP of a pathlet sends its list: without that one, with the next on other terms, and with a new one.
    Sync(Pick, Offer),
    /// The first from this one on that no reservation names. If one is removed already, that comes back.
    ToggleExchange(usize),
    /// Takes a client's prefix away, or gives it back.
    ToggleGrant(usize),
    Impair(Pick, Impairment),
    /// The port of an access ISP or a client at an exchange stops taking packets of so many bytes or more.
    /// The device zero is the port of circuits.
    BadPort {
        exchange: usize,
        device: u32,
        from_mtu: u32,
    },
    /// For this many milliseconds.
    Afflict(usize, Ailment, u64),
    MendAll,
    /// The anchor loses its connection for this many milliseconds.
    Disconnect(usize, u64),
    /// The switch and its agent lose all that they know.
    Restart(usize),
    /// An anchor of another kind takes over.
    Replace(usize, AnchorKind),
    /// The switch rejects the next rule that it is sent.
    RejectRule(usize),
    Round,
    /// Of one client, and perhaps for all or nothing.
    Batch(Vec<Wish>, bool),
    /// Asks what it would do, and does it.
    Foresee(Supposition),
    NewLeader,
    Wait(u32),
}

#[derive(Clone, Debug)]
pub struct Step {
    pub number: usize,
    pub action: Action,
    /// The next step follows after this many microseconds. With none, it waits until all is quiet.
    pub pause: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct History {
    pub seed: u64,
    pub exchanges: usize,
    pub offers: Vec<Offer>,
    /// For each site.
    pub access: Vec<Vec<usize>>,
    pub access_offers: Vec<AccessOffer>,
    /// With any, the long prefixes come from BGP.
    pub sessions: Sessions,
    /// The switch that cannot duplicate or code packets, if any.
    pub plain_switch: Option<usize>,
    /// The switches that forward while their agents are down.
    pub hardware: Vec<usize>,
    /// For each exchange. It decides only the encapsulations that its anchor speaks.
    pub anchor_kinds: Vec<AnchorKind>,
    /// What a search may take before it goes to the worker.
    pub turn_steps: u64,
    pub has_ports: bool,
    pub has_heartbeats: bool,
    pub steps: Vec<Step>,
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Offer { asn, from, to, mbps, ms, price, duct, ends_in, mtu, encapsulation }) in
            self.offers.iter().enumerate()
        {
            write!(
                f,
                "  p{index}: AS{asn} x{from}>x{to} {mbps}M {ms}ms {encapsulation:?} at {price}"
            )?;
            duct.map_or(Ok(()), |duct| write!(f, " duct{duct}"))?;
            mtu.map_or(Ok(()), |mtu| write!(f, " MTU {mtu}"))?;
            writeln!(f, "{}", if ends_in.is_some() { " for 15 days" } else { "" })?;
        }
        writeln!(
            f,
            "  access {:?}, plain switch {:?}, hardware {:?}, anchors {:?}, ports {}, heartbeats {}, {} steps a turn",
            self.access,
            self.plain_switch,
            self.hardware,
            self.anchor_kinds,
            self.has_ports,
            self.has_heartbeats,
            self.turn_steps
        )?;
        if !self.access_offers.is_empty() || !self.sessions.is_empty() {
            writeln!(f, "  {:?}, sessions {:?}", self.access_offers, self.sessions)?;
        }
        for Step { number, action, pause } in &self.steps {
            writeln!(
                f,
                "  {number}. {action:?}{}",
                pause.map(|micros| format!(", and after {micros} us")).unwrap_or_default()
            )?;
        }
        Ok(())
    }
}
