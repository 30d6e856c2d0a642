//! Measures the way to the STAMP reflectors that ISPs have declared, and answers their hosts in turn.
//! Nothing is sent to any other address. `packet` has the format, and `socket` the times of arrival.

mod packet;
mod socket;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use cxp_proto::v1::{AccessMeasurement, Link, Reflector};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use self::packet::{Answer, ntp_timestamp};
use self::socket::{Arrival, Socket, now};
use crate::AnchorError;

pub(crate) const STAMP_PORT: u16 = 862;
pub(super) const INTERVAL: Duration = Duration::from_millis(200);
/// The most requests in one interval, and the most answers to each host.
const MAX_REQUESTS: usize = 200;
const MAX_ANSWERS: u32 = 40;
const MAX_REFLECTORS: usize = 4096;
/// The latency is the least of so many, which leaves out queueing. It takes half as many answers.
const SAMPLES: usize = 8;

/// The packet mark that leads to an ISP's hand-off, on a switch that has such marks.
pub(super) type Marks = Box<dyn Fn(&Link) -> Option<Result<u32, String>>>;

#[derive(Default)]
struct Target {
    link: Link,
    sequence: u32,
    /// When each of the latest requests left, and its round trip.
    samples: VecDeque<(Duration, Option<Duration>)>,
    /// Why the last request could not be sent.
    problem: Option<String>,
    answers_given: u32,
}

struct Sockets {
    is_ipv4: bool,
    sender: Socket,
    reflector: Socket,
}

pub(super) struct Stamp {
    sockets: Vec<Sockets>,
    marks: Marks,
    /// By address and ISP.
    targets: BTreeMap<(SocketAddr, u32), Target>,
    turn: usize,
}

/// What has come to a reflector's socket or to a sender's.
pub(super) struct Packet {
    is_request: bool,
    arrival: Arrival,
}

impl Stamp {
    pub async fn start(addresses: &[SocketAddr], marks: Marks) -> Result<Self, AnchorError> {
        let mut sockets = Vec::new();
        for &address in addresses {
            let failed = |error| AnchorError::Listen { address, error };
            sockets.push(Sockets {
                is_ipv4: address.is_ipv4(),
                reflector: Socket::bind(address).await.map_err(failed)?,
                sender: Socket::bind(SocketAddr::new(address.ip(), 0)).await.map_err(failed)?,
            });
        }
        Ok(Self { sockets, marks, targets: BTreeMap::new(), turn: 0 })
    }

    pub fn set_reflectors(&mut self, reflectors: Vec<Reflector>) {
        let mut old = std::mem::take(&mut self.targets);
        for Reflector { address, link } in reflectors.into_iter().take(MAX_REFLECTORS) {
            let (Ok(address), Some(link)) = (address.parse(), link) else { continue };
            let key = (address, link.asn);
            self.targets.insert(key, Target { link, ..old.remove(&key).unwrap_or_default() });
        }
    }

    /// To be called at each [`INTERVAL`].
    pub fn send_requests(&mut self) {
        self.targets.values_mut().for_each(|target| target.answers_given = 0);
        let turn = if self.turn < self.targets.len() { self.turn } else { 0 };
        self.turn = turn + MAX_REQUESTS;
        for ((address, _), target) in self.targets.iter_mut().skip(turn).take(MAX_REQUESTS) {
            let send = || {
                let sockets = sockets_for(&self.sockets, *address)
                    .ok_or("its anchor has no --stamp address of that IP version")?;
                let mark = (self.marks)(&target.link).transpose()?;
                let sent = now();
                let request = packet::request(target.sequence, sent);
                sockets.sender.send(&request, *address, mark).map_err(|error| error.to_string())?;
                Ok(sent)
            };
            let outcome: Result<_, String> = send();
            target.sequence = target.sequence.wrapping_add(1);
            target.samples.truncate(SAMPLES - 1);
            target.samples.push_front((outcome.clone().unwrap_or_default(), None));
            target.problem = outcome.err();
        }
    }

    /// Safe to cancel.
    pub async fn receive(&self) -> Packet {
        let all = self.sockets.iter().flat_map(|it| [(false, &it.sender), (true, &it.reflector)]);
        let receive = async |(is_request, socket): (bool, &Socket)| Packet {
            is_request,
            arrival: socket.receive().await,
        };
        match all.map(&receive).collect::<FuturesUnordered<_>>().next().await {
            Some(packet) => packet,
            None => std::future::pending().await,
        }
    }

    pub fn handle(&mut self, Packet { is_request, arrival }: Packet) {
        _ = if is_request { self.reflect(arrival) } else { self.note_answer(&arrival) };
    }

    fn note_answer(&mut self, arrival: &Arrival) -> Option<()> {
        let answer = Answer::read(&arrival.packet)?;
        let targets = self.targets.range_mut((arrival.from, 0)..=(arrival.from, u32::MAX));
        let mut samples = targets.flat_map(|(_, target)| &mut target.samples);
        let (sent, round_trip) =
            samples.find(|(sent, _)| ntp_timestamp(*sent) == answer.request)?;
        round_trip.get_or_insert(arrival.at.checked_sub(*sent)?.saturating_sub(answer.residence));
        Some(())
    }

    fn reflect(&mut self, Arrival { mut packet, from, at, ttl }: Arrival) -> Option<()> {
        let [first, last] = [0, u16::MAX].map(|port| SocketAddr::new(from.ip(), port));
        // Two reflectors would answer each other for ever.
        if self.targets.range((from, 0)..=(from, u32::MAX)).next().is_some() {
            return None;
        }
        let (_, target) = self.targets.range_mut((first, 0)..=(last, u32::MAX)).next()?;
        target.answers_given = Some(target.answers_given + 1).filter(|it| *it <= MAX_ANSWERS)?;
        let mark = (self.marks)(&target.link).transpose().ok()?;
        packet::reflect(&mut packet, ttl, at, now())?;
        sockets_for(&self.sockets, from)?.reflector.send(&packet, from, mark).ok()
    }

    pub fn measurements(&self) -> Vec<AccessMeasurement> {
        let measurement = |((address, asn), target): (&(SocketAddr, u32), &Target)| {
            let round_trips = target.samples.iter().filter_map(|(_, round_trip)| *round_trip);
            let least = round_trips.clone().min().filter(|_| round_trips.count() >= SAMPLES / 2);
            let problem = match (least, &target.problem) {
                (Some(_), _) => "",
                (None, Some(problem)) => problem,
                (None, None) if target.samples.len() < SAMPLES => "it is not measured yet",
                (None, None) => "it does not answer",
            };
            AccessMeasurement {
                asn: *asn,
                reflector: address.to_string(),
                latency_us: least.map(|round_trip| round_trip.as_micros() as u64 / 2),
                problem: problem.into(),
            }
        };
        self.targets.iter().map(measurement).collect()
    }
}

fn sockets_for(all: &[Sockets], peer: SocketAddr) -> Option<&Sockets> {
    all.iter().find(|sockets| sockets.is_ipv4 == peer.is_ipv4())
}
