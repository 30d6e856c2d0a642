//! The state machine and the leader's decisions together, with no network and no clock.

mod billing;
mod calendar;
mod changes;
mod histories;
mod learning;
mod life_cycle;
mod rewinding;
mod rules_of_service;
mod tenants;
mod tokens;
mod versions;

use std::time::Duration;

use cxp_proto::v1::{self, Rule};
use cxp_stitching::Refusal;
use cxp_topology::{Bandwidth, Latency, PathRequest, Timestamp, Window};

use crate::leader::{Task, alone};
use crate::placing::Purpose;
use crate::state::{Fault, Outcome, Rejection, Reservation, Serial, State};
use crate::stored::command::Kind;
use crate::stored::{
    AddPathlets, Batch, Command, Confirm, IdempotencyKey, PutAccess, PutExchanges, Reroute,
};

const EXCHANGES: [&str; 4] = ["a", "b", "c", "d"];

/// A leader with no followers. It audits the state after every entry.
#[derive(Clone)]
struct Rig {
    state: State,
    now: Timestamp,
    log: Vec<Batch>,
}

fn pathlet(id: &str, from: &str, to: &str, kbps: u64, ms: u64) -> v1::Pathlet {
    v1::Pathlet {
        id: id.into(),
        asn: 64512,
        from_ixp: from.into(),
        to_ixp: to.into(),
        bandwidth_kbps: kbps,
        latency_us: ms * 1000,
        ..Default::default()
    }
}

fn access(prefix: &str, ixp: &str, ms: u64) -> v1::Access {
    v1::Access {
        prefix: prefix.into(),
        asn: 64600,
        ixp: ixp.into(),
        latency_us: ms * 1000,
        handoff: None,
    }
}

fn request(from: &str, to: &str, kbps: u64, ms: u32) -> PathRequest {
    let from = from.parse().unwrap();
    let to = to.parse().unwrap();
    PathRequest::new(from, to, Bandwidth::from_kbps(kbps), Latency::from_micros(ms * 1000))
}

fn admit(request: PathRequest) -> Task {
    Task::Request(uuid::Uuid::new_v4(), request.into())
}

fn modify(change: Reroute) -> Task {
    Task::Change(change.into())
}

fn grant(identity: &str, prefixes: &[&str]) -> v1::SetGrantRequest {
    let prefixes = prefixes.iter().map(ToString::to_string).collect();
    v1::SetGrantRequest {
        identity: identity.into(),
        prefixes: Some(v1::set_grant_request::Prefixes { prefixes }),
        ..Default::default()
    }
}

fn priced(pathlet: v1::Pathlet) -> v1::Pathlet {
    let tariff = v1::Tariff { micros_per_mbps: 1_000_000, ..Default::default() };
    v1::Pathlet { tariff: Some(tariff), ..pathlet }
}

impl Rig {
    /// Exchanges a to d, each with an anchor. 10.0.N.0/24 reaches the Nth of them.
    fn new(pathlets: Vec<v1::Pathlet>) -> Self {
        let mut rig =
            Self { state: State::default(), now: Timestamp::from_micros(1 << 50), log: Vec::new() };
        let exchanges =
            EXCHANGES.map(|id| v1::Exchange { id: id.into(), ..Default::default() }).into();
        rig.commit(Kind::PutExchanges(PutExchanges { exchanges })).unwrap();
        for (index, ixp) in EXCHANGES.into_iter().enumerate() {
            let hello = v1::Hello {
                ixp: ixp.into(),
                data_address: format!("127.0.0.1:{}", index + 1),
                ..Default::default()
            };
            rig.commit(Kind::RegisterAnchor(hello)).unwrap();
            let access = vec![access(&format!("10.0.{index}.0/24"), ixp, 1)];
            rig.commit(Kind::PutAccess(PutAccess { access })).unwrap();
        }
        rig.advertise(pathlets).unwrap();
        rig
    }

    /// The same at cluster version 2.
    fn upgraded(pathlets: Vec<v1::Pathlet>) -> Self {
        let mut rig = Self::new(pathlets);
        rig.commit(Kind::RaiseVersion(2)).unwrap();
        rig
    }

    fn commit_as(&mut self, actor: &str, kind: Kind) -> Outcome {
        let command = Command { actor: actor.into(), idempotency: None, kind: Some(kind) };
        self.apply(vec![command]).remove(0)
    }

    /// A request that has a path.
    fn request_as(&mut self, actor: &str, request: PathRequest) -> Result<Serial, Rejection> {
        let command = self.decide(admit(request))?.unwrap();
        Ok(Serial(self.commit_as(actor, command)?.serials[0]))
    }

    fn grant(&mut self, identity: &str, prefixes: &[&str]) {
        self.commit(Kind::SetGrant(grant(identity, prefixes))).unwrap();
    }

    /// Replaces the state by what its snapshot gives, which must be the same.
    fn restart(&mut self) {
        let snapshot = self.state.encode();
        self.state = State::decode(&snapshot).unwrap();
        assert!(self.state.encode() == snapshot);
    }

    fn apply(&mut self, commands: Vec<Command>) -> Vec<Outcome> {
        let batch = Batch { now_unix_us: self.now.micros(), commands };
        let outcomes = self.state.apply(self.log.len() as u64 + 1, &batch);
        self.log.push(batch);
        assert_eq!(self.state.audit(), [""; 0]);
        outcomes
    }

    fn commit(&mut self, kind: Kind) -> Outcome {
        self.commit_with(None, kind)
    }

    fn commit_with(&mut self, idempotency: Option<IdempotencyKey>, kind: Kind) -> Outcome {
        self.apply(vec![Command { idempotency, kind: Some(kind), ..Command::default() }]).remove(0)
    }

    fn wait(&mut self, time: Duration) {
        self.now = self.now + time;
        self.apply(Vec::new());
    }

    fn advertise(&mut self, pathlets: Vec<v1::Pathlet>) -> Outcome {
        self.commit(Kind::AddPathlets(AddPathlets { pathlets }))
    }

    fn decide(&mut self, task: Task) -> Result<Result<Kind, Refusal>, Rejection> {
        alone::decide(&self.state, self.now, task)
    }

    /// `None` if there is no path.
    fn request(&mut self, request: PathRequest) -> Option<Serial> {
        let command = self.decide(admit(request)).unwrap().ok()?;
        Some(Serial(self.commit(command).unwrap().serials[0]))
    }

    fn change(&self, serial: Serial, kbps: u64) -> Task {
        let id = self.reservation(serial).id.into();
        modify(Reroute { id, bandwidth_kbps: Some(kbps), ..Default::default() })
    }

    fn modify(&mut self, serial: Serial, kbps: u64) -> bool {
        self.decide(self.change(serial, kbps))
            .unwrap()
            .map(|command| self.commit(command).unwrap())
            .is_ok()
    }

    fn release(&mut self, serial: Serial) {
        self.commit(Kind::Release(self.reservation(serial).id.into())).unwrap();
    }

    fn repair(&mut self, serial: Serial) {
        let command = alone::attend(&self.state, self.now, (serial, Purpose::Repair));
        command.map(|command| self.commit(command).unwrap());
    }

    fn evacuation(&mut self, serial: Serial) -> Option<Kind> {
        alone::attend(&self.state, self.now, (serial, Purpose::Evacuation))
    }

    /// What the leader would propose if every anchor had confirmed everything.
    fn confirmations(&self) -> Vec<Kind> {
        let legs = self
            .all()
            .flat_map(|reservation| reservation.legs.iter().map(move |leg| (reservation.id, leg)));
        let waiting = legs.filter(|(_, leg)| leg.awaited().next().is_some());
        let confirm = |(id, leg): (uuid::Uuid, &crate::state::Leg)| Confirm {
            id: id.into(),
            leg: leg.id,
            since: leg.since.version,
        };
        waiting.map(confirm).map(Kind::Confirm).collect()
    }

    fn confirm_once(&mut self) {
        for command in self.confirmations() {
            self.commit(command).unwrap();
        }
    }

    /// Lets every move and removal run to its end.
    fn settle(&mut self) {
        for _ in 0..3 {
            self.confirm_once();
            self.confirm_once();
            self.wait(Duration::from_secs(1));
        }
    }

    fn all(&self) -> impl Iterator<Item = &Reservation> {
        self.state.reservations().onwards_from(Serial::MIN)
    }

    fn reservation(&self, serial: Serial) -> &Reservation {
        self.state.reservation(serial).unwrap()
    }

    fn path(&self, serial: Serial) -> Vec<&str> {
        let pathlets = self.reservation(serial).targets().flat_map(|leg| &leg.route.pathlets);
        pathlets.map(|pathlet| pathlet.id.as_str()).collect()
    }

    fn booked(&self, pathlet: &str) -> u64 {
        let key = self.state.topology().pathlet_key(&pathlet.parse().unwrap()).unwrap();
        self.state.network().booked(key, Window::ALWAYS).kbps()
    }

    fn rules(&self, ixp: &str) -> Vec<Rule> {
        self.all()
            .flat_map(|reservation| self.state.rules(reservation.serial, &ixp.parse().unwrap()))
            .collect()
    }

    /// Each way that a packet goes after a rule, by the rules alone: its pathlets, and its way out.
    fn follow(&self, rule: &Rule) -> Vec<(Vec<String>, v1::Output)> {
        let mut ways = Vec::new();
        for output in &rule.outputs {
            let v1::Output { link: Some(link), label, next_hop: Some(next), .. } = output else {
                ways.push((Vec::new(), output.clone()));
                continue;
            };
            let onward = self.rules(&next.ixp).into_iter().find(|it| Some(it.label) == *label);
            let onward = onward.expect("a black hole");
            assert_eq!(onward.reservation_id, rule.reservation_id);
            if onward.outputs.iter().all(|it| it.next_hop.is_none()) && rule.classifier.is_some() {
                assert_eq!(onward.protection, rule.protection, "the two ends disagree");
            }
            for (mut crossed, exit) in self.follow(&onward) {
                crossed.insert(0, link.pathlet_id.clone());
                ways.push((crossed, exit));
            }
        }
        ways
    }

    /// Where the packets that enter at an exchange go, for each leg of each ingress rule there.
    fn traffic(&self, ixp: &str) -> Vec<Vec<String>> {
        let ingress = self.rules(ixp).into_iter().filter(|rule| rule.classifier.is_some());
        ingress.flat_map(|rule| self.follow(&rule)).map(|(crossed, _)| crossed).collect()
    }

    /// The exchange and the label of each copy that a reservation makes of a packet.
    fn deliveries(&self, serial: Serial) -> Vec<(String, Option<u32>)> {
        let mut copies = Vec::new();
        let hops: Vec<_> =
            self.reservation(serial).legs.iter().flat_map(|leg| &leg.route.pathlets).collect();
        for ixp in EXCHANGES {
            let rules = self.state.rules(serial, &ixp.parse().unwrap());
            for (crossed, exit) in
                rules.iter().filter(|it| it.classifier.is_some()).flat_map(|it| self.follow(it))
            {
                let last =
                    crossed.last().and_then(|id| hops.iter().rfind(|hop| hop.id.as_str() == id));
                copies.push((last.map_or(ixp.into(), |hop| hop.to.to_string()), exit.label));
            }
        }
        copies
    }
}
