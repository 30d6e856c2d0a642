//! Pairs of features that must agree, each as a short story told to the whole [`Engine`]. The
//! simulation looks for more.

mod batches;
mod diversity;
mod forecasts;
mod isolation;
mod maintenance;
mod money;
mod monitoring;
mod names;
mod offers;
mod outages;
mod packets;
mod placing;
mod ports;
mod recovery;
mod rounds;
mod truth;
mod tunnels;

use std::cell::RefCell;
use std::rc::Rc;

use cxp_proto::v1::ReservationState::{Active, Degraded, Failed, Scheduled};
use cxp_proto::v1::maintenance::Subject;
use cxp_topology::{IxpKey, Money, Protection};

use super::*;
use crate::anchors::AnchorTable;
use crate::leader::{Answer, Call, Engine, Now, Round, Search, Settings, Situation, Waiter};
use crate::view;

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Default)]
struct Reply(Rc<RefCell<Option<Result<Answer, Rejection>>>>);

impl Waiter for Reply {
    fn is_gone(&self) -> bool {
        false
    }

    fn answer(self, answer: Result<Answer, Rejection>) {
        self.0.replace(Some(answer));
    }
}

/// A pathlet of 1 Mbit/s and 1 ms, between the exchanges that its id starts with.
fn hop(id: &str) -> v1::Pathlet {
    pathlet(id, &id[..1], &id[1..2], 1000, 1)
}

fn at_price(id: &str, price: u64) -> v1::Pathlet {
    let tariff = v1::Tariff { micros_per_mbps: price * 1_000_000, ..Default::default() };
    v1::Pathlet { tariff: Some(tariff), ..hop(id) }
}

/// All are connected. It is the rig that confirms their rules.
fn anchors() -> AnchorTable {
    let mut anchors = AnchorTable::default();
    for exchange in (0..EXCHANGES.len()).map(IxpKey::new) {
        anchors.connect(exchange, cxp_proto::VERSION, Duration::ZERO);
        anchors.confirm(exchange, 0, Duration::ZERO);
    }
    anchors
}

fn money(units: u64) -> Money {
    Money::from_micros(units * 1_000_000)
}

fn standby(request: PathRequest) -> PathRequest {
    PathRequest { protection: Protection::Standby, ..request }
}

fn submit(engine: &mut Engine<Reply>, caller: Option<&str>, task: Task) -> Reply {
    let reply = Reply::default();
    let caller = caller.map(|identity| identity.parse().unwrap());
    engine.submit(Call { caller, idempotency: None, task, waiter: reply.clone() }, Duration::ZERO);
    reply
}

fn tree(receivers: &[&str]) -> PathRequest {
    let receivers = receivers.iter().map(|it| it.parse().unwrap()).collect();
    PathRequest { receivers, ..request("a", "a", 1000, 9) }
}

fn joining(receiver: &str) -> Reroute {
    let receiver = v1::Receiver { dst: receiver.into(), max_latency_us: None };
    Reroute { join: vec![receiver], ..Reroute::default() }
}

fn leaving(receiver: &str) -> Reroute {
    Reroute { leave: vec![receiver.into()], ..Reroute::default() }
}

impl Rig {
    /// Takes one step and applies its batch. Returns the search that it has for the worker.
    fn step(&mut self, engine: &mut Engine<Reply>) -> Option<Search> {
        self.step_at(engine, Duration::ZERO)
    }

    fn step_at(&mut self, engine: &mut Engine<Reply>, uptime: Duration) -> Option<Search> {
        let now = Now { time: Some(self.now), uptime };
        let step = engine.step(&self.state, &anchors(), now);
        let outcomes = self.apply(step.batch.commands);
        engine.committed(&self.state, outcomes);
        step.search
    }

    /// Runs an engine, and its worker, until it has nothing more to do.
    fn lead(&mut self, engine: &mut Engine<Reply>) {
        for _ in 0..1000 {
            if let Some(search) = self.step(engine) {
                engine.finish_search(search.run());
            }
            if engine.is_idle(&self.state) {
                return;
            }
            self.confirm_once();
            self.now = self.now + Duration::from_millis(20);
        }
        panic!("the engine does not come to rest");
    }

    fn come_to_rest(&mut self) {
        for _ in 0..3 {
            self.lead(&mut Engine::new(Settings::default()));
            self.settle();
        }
    }

    fn call(&mut self, caller: Option<&str>, task: Task) -> Result<Answer, Rejection> {
        let mut engine = Engine::new(Settings::default());
        let reply = submit(&mut engine, caller, task);
        self.lead(&mut engine);
        self.come_to_rest();
        reply.0.take().expect("every call is answered")
    }

    /// `Err` is the refusal.
    fn ask(&mut self, task: Task) -> Result<Serial, String> {
        match self.call(None, task).unwrap() {
            Answer::Done(receipt) => Ok(Serial(receipt.serials[0])),
            Answer::Refused(refusal) => Err(refusal.to_string()),
            Answer::Quoted(_) | Answer::Moved(_) => panic!("no quote was asked for"),
        }
    }

    fn book(&mut self, request: PathRequest) -> Serial {
        self.ask(admit(request)).unwrap()
    }

    /// `Err` is the refusal.
    fn ask_for(&mut self, serial: Serial, change: Reroute) -> Result<Serial, String> {
        self.ask(modify(Reroute { id: self.reservation(serial).id.into(), ..change }))
    }

    fn happen(&mut self, command: Kind) {
        self.commit(command).unwrap();
        self.come_to_rest();
    }

    fn withdraw(&mut self, pathlet: &str) {
        self.happen(Kind::WithdrawPathlet(pathlet.into()));
    }

    fn set_health(&mut self, pathlet: &str, fault: Option<Fault>) {
        self.happen(Kind::SetHealth(Fault::command(fault, &pathlet.parse().unwrap())));
    }

    /// An hour of maintenance, this many hours from now.
    fn plan_work(&mut self, subject: Subject, hours: u32) {
        let start = self.now + hours * HOUR;
        self.happen(Kind::AnnounceMaintenance(v1::Maintenance {
            subject: Some(subject),
            start_unix_us: Some(start.micros()),
            end_unix_us: (start + HOUR).micros(),
            ..Default::default()
        }));
    }

    fn pass(&mut self, time: Duration) {
        self.wait(time);
        self.come_to_rest();
    }

    fn situation(&self) -> Situation {
        Situation::new(&self.state, &anchors(), &Settings::default(), self.now)
    }

    fn shown(&self, serial: Serial) -> v1::Reservation {
        view::reservation(self.reservation(serial), &self.state, &anchors())
    }

    fn sorted_path(&self, serial: Serial) -> Vec<&str> {
        let mut pathlets = self.path(serial);
        pathlets.sort_unstable();
        pathlets
    }
}

fn on(pathlet: &str) -> Subject {
    Subject::PathletId(pathlet.into())
}
