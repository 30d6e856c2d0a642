//! The connection to an OpenFlow switch, made again whenever it breaks.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use cxp_topology::BadValue;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::wire::{self, Message, VERSION, kind};
use crate::switch::Disconnected;

/// An idle switch is asked for an echo this often, and given up after three such silences.
const KEEPALIVE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub(crate) enum Target {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl FromStr for Target {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match text.split_once(':') {
            Some(("tcp", address)) => address.parse().map(Self::Tcp).map_err(BadValue::new),
            Some(("unix", path)) => Ok(Self::Unix(path.into())),
            _ => Err(BadValue::new("expected tcp:IP:PORT or unix:FILE")),
        }
    }
}

pub(super) enum Notice {
    Connected(Connection),
    Frame(Vec<u8>),
}

pub(super) struct Connection {
    outgoing: mpsc::Sender<Vec<u8>>,
    replies: mpsc::UnboundedReceiver<Message>,
    last_xid: u32,
}

impl Connection {
    /// Sends the messages and a barrier. Returns what the switch said before it confirmed that
    /// barrier, each reply with the index of the message that it is about.
    pub async fn transact(
        &mut self,
        messages: Vec<Message>,
    ) -> Result<Vec<(usize, Message)>, Disconnected> {
        let first = self.last_xid.wrapping_add(1);
        let count = messages.len();
        let mut bytes = Vec::new();
        for message in messages.into_iter().chain([Message::new(kind::BARRIER_REQUEST, Vec::new())])
        {
            self.last_xid = self.last_xid.wrapping_add(1);
            Message { xid: self.last_xid, ..message }.encode(&mut bytes);
        }
        self.outgoing.send(bytes).await.map_err(|_| Disconnected)?;
        let mut replies = Vec::new();
        loop {
            let reply = self.replies.recv().await.ok_or(Disconnected)?;
            match reply.xid.wrapping_sub(first) as usize {
                index if index < count => replies.push((index, reply)),
                index if index == count && reply.kind == kind::BARRIER_REPLY => return Ok(replies),
                _ => {}
            }
        }
    }

    /// The bodies of the replies to one request. An error gives none.
    pub async fn ask(&mut self, request: Message) -> Result<Vec<Vec<u8>>, Disconnected> {
        let replies = self.transact(vec![request]).await?.into_iter().map(|(_, reply)| reply);
        Ok(replies
            .filter(|reply| reply.kind == kind::MULTIPART_REPLY)
            .map(|reply| reply.body)
            .collect())
    }

    /// Dropped if the switch is not keeping up.
    pub fn post(&self, message: &Message) {
        post(&self.outgoing, message);
    }
}

fn post(outgoing: &mpsc::Sender<Vec<u8>>, message: &Message) {
    let mut bytes = Vec::new();
    message.encode(&mut bytes);
    _ = outgoing.try_send(bytes);
}

pub(super) fn maintain(target: Target) -> mpsc::Receiver<Notice> {
    let (notices, receiver) = mpsc::channel(4096);
    tokio::spawn(async move {
        let mut last_problem = String::new();
        while !notices.is_closed() {
            let connected = async {
                match &target {
                    Target::Unix(path) => {
                        converse(UnixStream::connect(path).await?, &notices).await
                    }
                    Target::Tcp(address) => {
                        let stream = timeout(KEEPALIVE, TcpStream::connect(address)).await??;
                        stream.set_nodelay(true)?;
                        converse(stream, &notices).await
                    }
                }
            };
            let problem = connected.await.err().map(|error| error.to_string()).unwrap_or_default();
            if problem != last_problem {
                tracing::warn!("no OpenFlow switch at {target:?}, trying again: {problem}");
            }
            last_problem = problem;
            tokio::time::sleep(RETRY).await;
        }
    });
    receiver
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite,
    notices: &mpsc::Sender<Notice>,
) -> io::Result<()> {
    let (reader, mut writer) = tokio::io::split(stream);
    let (outgoing, mut queued) = mpsc::channel::<Vec<u8>>(4096);
    let write = async {
        while let Some(bytes) = queued.recv().await {
            writer.write_all(&bytes).await?;
        }
        Ok(())
    };
    let keep_alive = async {
        loop {
            tokio::time::sleep(KEEPALIVE).await;
            post(&outgoing, &Message::new(kind::ECHO_REQUEST, Vec::new()));
        }
    };
    tokio::select! {
        ended = write => ended,
        ended = listen(Box::pin(BufReader::new(reader)), &outgoing, notices) => ended,
        ended = keep_alive => ended,
    }
}

async fn listen(
    mut reader: impl AsyncRead + Unpin,
    outgoing: &mpsc::Sender<Vec<u8>>,
    notices: &mpsc::Sender<Notice>,
) -> io::Result<()> {
    let (replies, receiver) = mpsc::unbounded_channel();
    let mut connection =
        Some(Connection { outgoing: outgoing.clone(), replies: receiver, last_xid: 0 });
    post(outgoing, &Message::new(kind::HELLO, Vec::new()));
    post(outgoing, &Message::new(kind::GET_CONFIG_REQUEST, Vec::new()));
    loop {
        let (version, message) = timeout(3 * KEEPALIVE, read(&mut reader)).await??;
        match message.kind {
            _ if version < VERSION => {
                return Err(io::Error::other("it does not speak OpenFlow 1.3"));
            }
            kind::ERROR if connection.is_some() => {
                return Err(io::Error::other(wire::describe_error(&message.body)));
            }
            kind::HELLO | kind::ECHO_REPLY => {}
            kind::ECHO_REQUEST => post(outgoing, &Message { kind: kind::ECHO_REPLY, ..message }),
            kind::GET_CONFIG_REPLY => {
                // Open vSwitch sends no packets until it is told how much of them to send.
                let body = message.body.into_iter().take(2).chain([0xff, 0xff]).collect();
                post(outgoing, &Message::new(kind::SET_CONFIG, body));
                if let Some(connection) = connection.take() {
                    notices.send(Notice::Connected(connection)).await.map_err(io::Error::other)?;
                }
            }
            kind::PACKET_IN => {
                _ = wire::frame_in(&message.body)
                    .map(|frame| notices.try_send(Notice::Frame(frame.into())))
            }
            // What was posted has no xid, and no one waits for its errors.
            kind::ERROR | kind::MULTIPART_REPLY | kind::BARRIER_REPLY if message.xid != 0 => {
                _ = replies.send(message)
            }
            _ => {}
        }
    }
}

async fn read(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<(u8, Message)> {
    let mut header = [0; 8];
    reader.read_exact(&mut header).await?;
    let [version, kind, high, low, xid @ ..] = header;
    let length = usize::from(u16::from_be_bytes([high, low])).checked_sub(header.len());
    let mut body =
        vec![0; length.ok_or_else(|| io::Error::other("it sent something that is not OpenFlow"))?];
    reader.read_exact(&mut body).await?;
    Ok((version, Message { kind, xid: u32::from_be_bytes(xid), body }))
}
