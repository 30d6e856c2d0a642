//! One connection to a switch, with two queues: urgent messages overtake all others.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use super::handshake::Features;
use super::transport::{self, Stream, damaged};
use super::wire::{Message, Progress, Refusal, Reply, VERSION, kind};

/// The switch is asked for an echo this often.
const KEEPALIVE: Duration = Duration::from_secs(1);
/// It is given up once it has said nothing for this long,
const MAX_SILENCE: Duration = Duration::from_secs(15);
/// or has left a request with no answer for this long.
const MAX_WAIT: Duration = Duration::from_secs(60);
/// A batch goes out in chunks, each followed by an echo request. A chunk waits for the echo of the
/// one before the last, so at most two lie in the buffers ahead of an urgent message.
const CHUNK_MESSAGES: usize = 64;
const MAX_URGENT: usize = 4096;

/// No one waits for the replies to these transaction ids. Their errors are events.
pub(super) const PROBE_XID: u32 = 0;
pub(super) const FAILOVER_XID: u32 = u32::MAX;
/// Those below were used in the handshake.
const FIRST_XID: u32 = 256;

#[derive(Debug)]
pub(super) enum Failure {
    Closed,
    /// The connection still stands, but a request had no usable answer.
    Unanswered(String),
}

pub(super) struct Connection {
    pub features: Features,
    urgent: mpsc::Sender<Vec<u8>>,
    bulk: mpsc::Sender<Vec<u8>>,
    waiting: Mutex<Waiting>,
    is_closed: watch::Sender<bool>,
}

/// The far ends of a connection's queues.
pub(super) struct Queues {
    urgent: mpsc::Receiver<Vec<u8>>,
    bulk: mpsc::Receiver<Vec<u8>>,
}

struct Waiting {
    next_xid: u32,
    /// By their first transaction id: how many ids each has, and where its replies go.
    transactions: BTreeMap<u32, (u32, mpsc::UnboundedSender<Message>)>,
}

/// A range of transaction ids, whose replies are kept for as long as this lives.
struct Transaction<'a> {
    connection: &'a Connection,
    first_xid: u32,
    replies: mpsc::UnboundedReceiver<Message>,
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        self.connection.waiting.lock().transactions.remove(&self.first_xid);
    }
}

impl Transaction<'_> {
    async fn next(&mut self) -> Result<Message, Failure> {
        let reply = timeout(MAX_WAIT, self.replies.recv()).await;
        reply.ok().flatten().ok_or_else(|| self.connection.close())
    }
}

impl Connection {
    pub fn new(features: Features) -> (Self, Queues) {
        let (urgent, urgent_queue) = mpsc::channel(MAX_URGENT);
        let (bulk, bulk_queue) = mpsc::channel(4);
        let waiting = Mutex::new(Waiting { next_xid: FIRST_XID, transactions: BTreeMap::new() });
        let connection =
            Self { features, urgent, bulk, waiting, is_closed: watch::Sender::new(false) };
        (connection, Queues { urgent: urgent_queue, bulk: bulk_queue })
    }

    pub fn close(&self) -> Failure {
        self.is_closed.send_replace(true);
        self.waiting.lock().transactions.clear();
        Failure::Closed
    }

    pub fn is_closed(&self) -> bool {
        *self.is_closed.borrow()
    }

    /// Sends the messages ahead of all batches, and never waits. Says whether there was room.
    pub fn post(&self, xid: u32, messages: impl IntoIterator<Item = Message>) -> bool {
        let mut bytes = Vec::new();
        messages.into_iter().for_each(|message| Message { xid, ..message }.encode(&mut bytes));
        self.urgent.try_send(bytes).is_ok()
    }

    fn begin(&self, xids: u32) -> Result<Transaction<'_>, Failure> {
        let mut waiting = self.waiting.lock();
        if self.is_closed() {
            return Err(Failure::Closed);
        }
        let has_room = waiting.next_xid < FAILOVER_XID - xids;
        let first_xid = if has_room { waiting.next_xid } else { FIRST_XID };
        waiting.next_xid = first_xid + xids;
        let (sender, replies) = mpsc::unbounded_channel();
        waiting.transactions.insert(first_xid, (xids, sender));
        Ok(Transaction { connection: self, first_xid, replies })
    }

    async fn send(&self, bytes: Vec<u8>) -> Result<(), Failure> {
        let sent = timeout(MAX_WAIT, self.bulk.send(bytes)).await;
        sent.ok().and_then(Result::ok).ok_or_else(|| self.close())
    }

    /// Sends the messages and a barrier. Returns, for each message, why it was refused if it was.
    /// The switch may act on them in any order, except across a barrier among them.
    pub async fn change(&self, messages: Vec<Message>) -> Result<Vec<Option<Refusal>>, Failure> {
        let count = messages.len();
        let mut refusals = vec![None; count];
        if count == 0 {
            return Ok(refusals);
        }
        let mut transaction = self.begin(count as u32 + 1)?;
        let last_xid = transaction.first_xid + count as u32;
        let mut unsent = messages.into_iter().zip(transaction.first_xid..);
        let mut remaining = count;
        let mut chunks_ahead = 0;
        loop {
            while remaining > 0 && chunks_ahead < 2 {
                let mut bytes = Vec::new();
                for (message, xid) in unsent.by_ref().take(CHUNK_MESSAGES) {
                    Message { xid, ..message }.encode(&mut bytes);
                    remaining -= 1;
                }
                let kind = if remaining == 0 { kind::BARRIER_REQUEST } else { kind::ECHO_REQUEST };
                Message { kind, xid: last_xid, body: Vec::new() }.encode(&mut bytes);
                self.send(bytes).await?;
                chunks_ahead += 1;
            }
            let reply = transaction.next().await?;
            let index = (reply.xid - transaction.first_xid) as usize;
            match reply.kind {
                kind::ERROR if index < count => {
                    refusals[index] = Some(Refusal::decode(&reply.body))
                }
                // With no barrier, nothing can be confirmed.
                kind::ERROR => return Err(self.close()),
                kind::ECHO_REPLY => chunks_ahead -= 1,
                kind::BARRIER_REPLY if index == count => return Ok(refusals),
                _ => {}
            }
        }
    }

    /// The whole reply to a multipart request. It needs no barrier, since its last part says so.
    pub async fn ask(&self, request: Message) -> Result<Vec<u8>, Failure> {
        let mut transaction = self.begin(1)?;
        let mut bytes = Vec::new();
        Message { xid: transaction.first_xid, ..request }.encode(&mut bytes);
        self.send(bytes).await?;
        let mut reply = Reply::default();
        loop {
            match reply.take(transaction.next().await?) {
                Progress::More => {}
                Progress::Done(answer) => {
                    return answer.map_err(|refusal| Failure::Unanswered(refusal.to_string()));
                }
                Progress::Damaged => return Err(Failure::damaged()),
            }
        }
    }

    /// Carries messages until the connection breaks or is closed. Those that are no reply go to
    /// `notice`, which must not block.
    pub async fn run(
        &self,
        stream: Stream,
        queues: Queues,
        notice: impl Fn(Message),
    ) -> io::Result<()> {
        let (reader, writer) = tokio::io::split(stream);
        let mut is_closed = self.is_closed.subscribe();
        let ended = tokio::select! {
            ended = write(writer, queues) => ended,
            ended = self.read(reader, notice) => ended,
            _ = is_closed.wait_for(|&is_closed| is_closed) => Ok(()),
        };
        self.close();
        ended
    }

    async fn read(
        &self,
        mut reader: impl AsyncRead + Unpin,
        notice: impl Fn(Message),
    ) -> io::Result<()> {
        loop {
            let (version, message) = timeout(MAX_SILENCE, transport::read(&mut reader)).await??;
            match message.kind {
                _ if version != VERSION => return Err(damaged()),
                kind::ECHO_REQUEST => {
                    self.post(message.xid, [Message { kind: kind::ECHO_REPLY, ..message }]);
                }
                kind::PACKET_IN | kind::FLOW_REMOVED | kind::PORT_STATUS => notice(message),
                _ if [PROBE_XID, FAILOVER_XID].contains(&message.xid) => notice(message),
                _ => self.deliver(message),
            }
            // Reading from the buffer never yields by itself.
            tokio::task::coop::consume_budget().await;
        }
    }

    fn deliver(&self, reply: Message) {
        let waiting = self.waiting.lock();
        if let Some((first, (xids, sender))) = waiting.transactions.range(..=reply.xid).next_back()
            && reply.xid - first < *xids
        {
            _ = sender.send(reply);
        }
    }
}

impl Failure {
    pub fn damaged() -> Self {
        Self::Unanswered("the reply is damaged".into())
    }
}

async fn write(mut writer: impl AsyncWrite + Unpin, mut queues: Queues) -> io::Result<()> {
    let mut keepalive = tokio::time::interval(KEEPALIVE);
    keepalive.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let mut bytes = Vec::new();
        tokio::select! {
            biased;
            Some(urgent) = queues.urgent.recv() => bytes = urgent,
            Some(chunk) = queues.bulk.recv() => bytes = chunk,
            _ = keepalive.tick() => Message::empty(kind::ECHO_REQUEST).encode(&mut bytes),
        }
        // One write takes all that is waiting, and one chunk, so that neither queue starves.
        for _ in 0..queues.urgent.len() {
            bytes.extend(queues.urgent.try_recv().unwrap_or_default());
        }
        bytes.extend(queues.bulk.try_recv().unwrap_or_default());
        writer.write_all(&bytes).await?;
        writer.flush().await?;
    }
}
