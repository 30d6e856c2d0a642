//! The start of a connection: is this the right switch, and what can it do? Nothing on the switch is
//! changed before the first question has its answer.

use std::collections::HashMap;
use std::io;

use tokio::io::AsyncWriteExt;

use super::cookie::{self, Mark};
use super::transport::{self, Stream, damaged};
use super::wire::actions::{Actions, CONTROLLER};
use super::wire::{
    self, Message, Progress, Refusal, Reply, VERSION, flow, group, kind, meter, packet, part, port,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Features {
    pub meters: meter::Features,
    pub has_fast_failover: bool,
    /// It has Open vSwitch's actions for putting a frame inside another.
    pub wraps_frames: bool,
}

/// Which switch the agent may drive.
#[derive(Clone, Copy, Debug)]
pub(super) struct Identity {
    pub mark: Mark,
    /// The datapath id that the operator has named.
    pub required: Option<u64>,
    /// That of the last connection. Another is taken only with this exchange's mark, since Open
    /// vSwitch may change a bridge's id when ports come and go.
    pub pinned: Option<u64>,
}

/// A switch that has passed the handshake.
pub(super) struct Greeted {
    pub stream: Stream,
    pub datapath_id: u64,
    pub features: Features,
    /// `None` if the switch does not describe its ports.
    pub ports: Option<HashMap<u32, port::State>>,
}

pub(super) async fn greet(stream: Stream, identity: Identity) -> io::Result<Greeted> {
    let mut talk = Talk { stream, last_xid: 0 };
    talk.negotiate().await?;
    let datapath_id = talk.identify(identity).await?;

    // Open vSwitch sends no events on a passive connection until it is told how much of a packet
    // to send. The flags for fragments stay as they are.
    let config = talk.require(Message::empty(kind::GET_CONFIG_REQUEST)).await?;
    let flags = config.get(..2).ok_or_else(damaged)?;
    talk.send(&Message::new(kind::SET_CONFIG, [flags, &[0xff, 0xff]].concat())).await?;
    talk.require(Message::barrier()).await?;

    let meters = talk.optional(part::METER_FEATURES, meter::Features::decode).await?;
    let groups = talk.optional(part::GROUP_FEATURES, group::has_fast_failover).await?;
    let features = Features {
        meters: meters.unwrap_or_default(),
        has_fast_failover: groups.unwrap_or_default(),
        wraps_frames: talk.can_wrap_frames().await?,
    };
    // This comes last, so that no later change of a port is missed.
    let ports = talk.optional(part::PORT_DESC, port::decode_all).await?;
    Ok(Greeted { stream: talk.stream, datapath_id, features, ports })
}

struct Talk {
    stream: Stream,
    last_xid: u32,
}

impl Talk {
    async fn send(&mut self, message: &Message) -> io::Result<()> {
        let mut bytes = Vec::new();
        message.encode(&mut bytes);
        self.stream.write_all(&bytes).await?;
        self.stream.flush().await
    }

    async fn negotiate(&mut self) -> io::Result<()> {
        self.send(&Message::hello()).await?;
        let (version, hello) = transport::read(&mut self.stream).await?;
        if hello.kind == kind::HELLO && wire::agrees_on_version(version, &hello.body) {
            return Ok(());
        }
        // OFPET_HELLO_FAILED and OFPHFC_INCOMPATIBLE, with a text.
        let body = [&[0; 4], &b"only OpenFlow 1.3"[..]].concat();
        _ = self.send(&Message { kind: kind::ERROR, xid: hello.xid, body }).await;
        Err(io::Error::other("it does not speak OpenFlow 1.3"))
    }

    async fn identify(&mut self, identity: Identity) -> io::Result<u64> {
        let features = self.require(Message::empty(kind::FEATURES_REQUEST)).await?;
        let id = wire::u64_at(&features, 0).ok_or_else(damaged)?;
        if features.get(13) != Some(&0) {
            return Err(io::Error::other("this is one of its auxiliary connections"));
        }
        let is_another = |expected: u64| {
            io::Error::other(format!("its datapath id is {id:016x}, not {expected:016x}"))
        };
        if let Some(required) = identity.required.filter(|&required| required != id) {
            return Err(is_another(required));
        }
        let marks = self.require(flow::list(cookie::with_label(cookie::MARK_LABEL))).await?;
        let marks = flow::decode(&marks).ok_or_else(damaged)?;
        if marks.iter().any(|flow| identity.mark.is_contradicted_by(flow.cookie)) {
            return Err(io::Error::other(cookie::FOREIGN_MARK));
        }
        match identity.pinned {
            Some(pinned) if pinned != id && marks.is_empty() => Err(is_another(pinned)),
            _ => Ok(id),
        }
    }

    async fn ask(&mut self, request: Message) -> io::Result<Result<Vec<u8>, Refusal>> {
        self.last_xid += 1;
        self.send(&Message { xid: self.last_xid, ..request }).await?;
        let mut reply = Reply::default();
        loop {
            let (version, message) = transport::read(&mut self.stream).await?;
            match message.kind {
                _ if version != VERSION => return Err(damaged()),
                kind::ECHO_REQUEST => {
                    self.send(&Message { kind: kind::ECHO_REPLY, ..message }).await?
                }
                kind::PACKET_IN | kind::FLOW_REMOVED | kind::PORT_STATUS => {}
                _ if message.xid != self.last_xid => {}
                _ => match reply.take(message) {
                    Progress::More => {}
                    Progress::Done(answer) => return Ok(answer),
                    Progress::Damaged => return Err(damaged()),
                },
            }
        }
    }

    /// No request lists such actions, so they are tried on a frame that goes nowhere.
    async fn can_wrap_frames(&mut self) -> io::Result<bool> {
        let mut actions = Actions::default();
        actions.wrap_frame();
        // The trial has the barrier's id, so that its refusal is heard in the barrier's place.
        let trial = packet::apply(CONTROLLER, &actions, &[0; 60]);
        self.send(&Message { xid: self.last_xid + 1, ..trial }).await?;
        Ok(self.ask(Message::barrier()).await?.is_ok())
    }

    async fn require(&mut self, request: Message) -> io::Result<Vec<u8>> {
        self.ask(request).await?.map_err(refused)
    }

    /// `None` if the switch does not know the request. No other failure is taken for a lack.
    async fn optional<T>(
        &mut self,
        part: u8,
        decode: fn(&[u8]) -> Option<T>,
    ) -> io::Result<Option<T>> {
        match self.ask(Message::multipart(part, &[])).await? {
            Ok(reply) => decode(&reply).map(Some).ok_or_else(damaged),
            Err(refusal) if refusal.is_unsupported() => Ok(None),
            Err(refusal) => Err(refused(refusal)),
        }
    }
}

fn refused(refusal: Refusal) -> io::Error {
    io::Error::other(format!("it refused a request: {refusal}"))
}
