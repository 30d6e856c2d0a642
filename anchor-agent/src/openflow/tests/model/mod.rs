//! A model OpenFlow 1.3 switch, which takes every liberty that the specification allows.
//!
//! `tables` holds and changes its entries, `listing` answers multipart requests, and this file talks.

mod listing;
mod tables;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use prost::bytes::BufMut;
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, watch};

pub use self::tables::{Flow, Meter, Tables};
use crate::openflow::transport::{self, Stream};
use crate::openflow::wire::actions::{CONTROLLER, TABLE};
use crate::openflow::wire::matching::{Field, Match};
use crate::openflow::wire::{Message, Refusal, kind, u16_at, u32_at};

/// What a switch has, and how it behaves.
#[derive(Clone, Debug)]
pub struct Traits {
    pub datapath_id: u64,
    /// The bitmap in its hello.
    pub versions: u8,
    pub max_flows: usize,
    pub max_meters: u32,
    pub meter_flags: u16,
    pub band_types: u32,
    pub has_groups: bool,
    pub can_watch_groups: bool,
    pub describes_ports: bool,
    /// It lists fields and instructions in its own order.
    pub reorders_fields: bool,
    /// It rounds rates, and adds an instruction of its own to each flow.
    pub rewrites_entries: bool,
    /// These counters are all ones.
    pub hides_offered: bool,
    pub hides_drops: bool,
    /// A meter's Modify zeroes only its drops, and not all its counters.
    pub modify_keeps_offered: bool,
    /// The share of changes that it refuses for no reason.
    pub refusal_rate: f64,
    /// Requests of this multipart type fail after their first part.
    pub failing_part: Option<u8>,
    /// It hangs up after this many more changes.
    pub changes_until_break: Option<usize>,
    /// It answers no barrier and no echo while this is set.
    pub is_stalled: bool,
    pub drops_packet_ins: bool,
    pub refuses_packet_outs: bool,
}

impl Default for Traits {
    fn default() -> Self {
        Self {
            datapath_id: 0xa1,
            versions: 0b1_0010,
            max_flows: usize::MAX,
            max_meters: 1000,
            meter_flags: 0b1111,
            band_types: 0b10,
            has_groups: true,
            can_watch_groups: true,
            describes_ports: true,
            reorders_fields: true,
            rewrites_entries: false,
            hides_offered: false,
            hides_drops: false,
            modify_keeps_offered: false,
            refusal_rate: 0.0,
            failing_part: None,
            changes_until_break: None,
            is_stalled: false,
            drops_packet_ins: false,
            refuses_packet_outs: false,
        }
    }
}

pub struct State {
    pub traits: Traits,
    pub tables: Tables,
    /// The state bits of each port.
    pub ports: BTreeMap<u32, u32>,
    /// The kind of every message that it has taken.
    pub received: Vec<u8>,
    /// Why it has refused changes, where the fault was the sender's.
    pub mistakes: Vec<Refusal>,
    /// The ports that packet-outs have left by.
    pub sent_out: Vec<u32>,
    pub connections: usize,
    rng: fastrand::Rng,
    /// Changes that no barrier has forced yet.
    pending: Vec<Message>,
    held_back: Vec<Message>,
    outgoing: Option<mpsc::UnboundedSender<Message>>,
}

#[derive(Clone)]
pub struct Model {
    state: Arc<Mutex<State>>,
    activity: watch::Sender<()>,
}

impl Model {
    pub fn new(traits: Traits, seed: u64) -> Self {
        let state = State {
            traits,
            tables: Tables::default(),
            ports: (1..=30).map(|port| (port, 0)).collect(),
            received: Vec::new(),
            mistakes: Vec::new(),
            sent_out: Vec::new(),
            connections: 0,
            rng: fastrand::Rng::with_seed(seed),
            pending: Vec::new(),
            held_back: Vec::new(),
            outgoing: None,
        };
        Self { state: Arc::new(Mutex::new(state)), activity: watch::Sender::new(()) }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub async fn until(&self, condition: impl Fn(&State) -> bool) {
        let mut activity = self.activity.subscribe();
        super::in_time(activity.wait_for(|()| condition(&self.lock()))).await.unwrap();
    }

    /// Talks on one connection, in place of any other, until either side hangs up.
    pub async fn serve(self, stream: Stream) {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let (outgoing, mut queue) = mpsc::unbounded_channel();
        let this = outgoing.downgrade();
        self.lock().open(outgoing);
        let write = async {
            while let Some(message) = queue.recv().await {
                let mut bytes = Vec::new();
                message.encode(&mut bytes);
                if writer.write_all(&bytes).await.is_err() || writer.flush().await.is_err() {
                    break;
                }
            }
        };
        let read = async {
            while let Ok((_, message)) = transport::read(&mut reader).await {
                if this.strong_count() > 0 {
                    self.lock().take(message);
                }
                self.activity.send_replace(());
            }
        };
        tokio::select! {
            () = write => {}
            () = read => {}
        }
        self.activity.send_replace(());
    }
}

impl State {
    fn open(&mut self, outgoing: mpsc::UnboundedSender<Message>) {
        self.hang_up();
        self.connections += 1;
        self.outgoing = Some(outgoing);
        self.send(kind::HELLO, 0, vec![0, 1, 0, 8, 0, 0, 0, self.traits.versions]);
    }

    /// Changes that it has not acted on are lost.
    pub fn hang_up(&mut self) {
        self.pending.clear();
        self.held_back.clear();
        self.outgoing = None;
    }

    pub fn restart(&mut self) {
        self.hang_up();
        self.tables = Tables::default();
    }

    pub fn resume(&mut self) {
        self.traits.is_stalled = false;
        for reply in std::mem::take(&mut self.held_back) {
            self.send(reply.kind, reply.xid, reply.body);
        }
    }

    pub fn count(&self, kinds: &[u8]) -> usize {
        self.received.iter().filter(|kind| kinds.contains(kind)).count()
    }

    /// `None` deletes the port.
    pub fn set_port(&mut self, number: u32, state: Option<u32>) {
        match state {
            Some(state) => self.ports.insert(number, state),
            None => self.ports.remove(&number),
        };
        let reason = if state.is_some() { 2 } else { 1 };
        let port = listing::port(number, state.unwrap_or_default());
        self.send(kind::PORT_STATUS, 0, [&[reason, 0, 0, 0, 0, 0, 0, 0], &port[..]].concat());
    }

    /// Changes the tables as another controller would, and reports the flows that go.
    pub fn edit<T>(&mut self, edit: impl FnOnce(&mut Tables) -> T) -> T {
        let outcome = edit(&mut self.tables);
        for cookie in std::mem::take(&mut self.tables.removed) {
            let mut body = cookie.to_be_bytes().to_vec();
            body.put_bytes(0, 32);
            Match::default().encode(&mut body);
            self.send(kind::FLOW_REMOVED, 0, body);
        }
        outcome
    }

    /// Takes an MPLS frame from a port, as far as the controller.
    pub fn receive(&mut self, in_port: u32, frame: &[u8]) {
        let cookie = self.tables.punt(in_port, frame);
        cookie.inspect(|&cookie| self.packet_in(cookie, in_port, frame));
    }

    fn packet_in(&self, cookie: u64, in_port: u32, frame: &[u8]) {
        let mut body = vec![0xff; 4];
        body.put_u16(frame.len() as u16);
        body.put_slice(&[1, 0]);
        body.put_u64(cookie);
        Match::default().with(Field::InPort, &in_port.to_be_bytes()).encode(&mut body);
        body.put_u16(0);
        body.put_slice(frame);
        if !self.traits.drops_packet_ins {
            self.send(kind::PACKET_IN, 0, body);
        }
    }

    fn send(&self, kind: u8, xid: u32, body: Vec<u8>) {
        if let Some(outgoing) = &self.outgoing {
            _ = outgoing.send(Message { kind, xid, body });
        }
    }

    fn refuse(&self, xid: u32, refusal: Refusal) {
        self.send(kind::ERROR, xid, [refusal.class, refusal.code].map(u16::to_be_bytes).concat());
    }

    fn take(&mut self, message: Message) {
        self.received.push(message.kind);
        let xid = message.xid;
        match message.kind {
            kind::FLOW_MOD | kind::GROUP_MOD | kind::METER_MOD => {
                self.pending.push(message);
                if self.rng.u8(..4) == 0 {
                    self.act_on_any();
                }
            }
            kind::BARRIER_REQUEST | kind::ECHO_REQUEST => {
                while message.kind == kind::BARRIER_REQUEST && !self.pending.is_empty() {
                    self.act_on_any();
                }
                self.held_back.push(Message { kind: message.kind + 1, ..message });
                if !self.traits.is_stalled {
                    self.resume();
                }
            }
            kind::FEATURES_REQUEST => {
                let body = [&self.traits.datapath_id.to_be_bytes()[..], &[0; 16]].concat();
                self.send(message.kind + 1, xid, body);
            }
            kind::GET_CONFIG_REQUEST => self.send(message.kind + 1, xid, vec![0, 0, 0, 128]),
            kind::MULTIPART_REQUEST => self.list(&message),
            kind::PACKET_OUT if self.traits.refuses_packet_outs => {
                self.refuse(xid, Refusal { class: 1, code: 5 });
            }
            // It has no actions of any experimenter.
            kind::PACKET_OUT if u16_at(&message.body, 16) == Some(0xffff) => {
                self.refuse(xid, Refusal { class: 2, code: 2 });
            }
            kind::PACKET_OUT => {
                let body = &message.body;
                let in_port = u32_at(body, 4).unwrap();
                let frame = &body[16 + usize::from(u16_at(body, 8).unwrap())..];
                match u32_at(body, 20).unwrap() {
                    TABLE => self.receive(in_port, frame),
                    CONTROLLER => self.packet_in(u64::MAX, in_port, frame),
                    port if self.ports.contains_key(&port) => self.sent_out.push(port),
                    _ => self.refuse(xid, Refusal::BAD_OUT_PORT),
                }
            }
            _ => {}
        }
    }

    fn act_on_any(&mut self) {
        match &mut self.traits.changes_until_break {
            Some(0) => {
                self.traits.changes_until_break = None;
                return self.hang_up();
            }
            Some(left) => *left -= 1,
            None => {}
        }
        let change = self.pending.swap_remove(self.rng.usize(..self.pending.len()));
        if self.rng.f64() < self.traits.refusal_rate {
            return self.refuse(change.xid, Refusal { class: 1, code: 5 });
        }
        let traits = self.traits.clone();
        if let Err(refusal) = self.edit(|tables| tables.change(&change, &traits)) {
            if tables::MISSING.contains(&refusal) {
                self.mistakes.push(refusal);
            }
            self.refuse(change.xid, refusal);
        }
    }

    fn list(&mut self, request: &Message) {
        let part = request.body[1];
        let Some(entries) = listing::entries(self, part, &request.body[8..]) else {
            return self.refuse(request.xid, Refusal::BAD_MULTIPART);
        };
        let mut rest = &entries[..];
        loop {
            let count = self.rng.usize(..=rest.len().min(50));
            let has_more = count < rest.len() || self.traits.failing_part == Some(part);
            let header = [0, part, 0, u8::from(has_more), 0, 0, 0, 0];
            let body = [&header[..], &rest.split_off(..count).unwrap().concat()].concat();
            self.send(kind::MULTIPART_REPLY, request.xid, body);
            if self.traits.failing_part == Some(part) {
                return self.refuse(request.xid, Refusal { class: 1, code: 13 });
            }
            if !has_more {
                return;
            }
        }
    }
}
