//! One TCP connection with a neighbour, up to the exchange of OPENs.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use crate::wire::{Message, Notification, Open};
use crate::{Neighbour, md5};

/// For the connection to be made, and again for the neighbour's OPEN.
const PATIENCE: Duration = Duration::from_secs(30);
const READ_BYTES: usize = 64 << 10;

/// Why a connection has ended.
#[derive(Debug)]
pub(crate) enum End {
    /// With no word from either side, as when a program restarts.
    Lost(io::Error),
    Received(Notification),
    Sent(Notification),
}

impl From<io::Error> for End {
    fn from(error: io::Error) -> Self {
        Self::Lost(error)
    }
}

impl From<Notification> for End {
    fn from(notification: Notification) -> Self {
        Self::Sent(notification)
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lost(error) => write!(f, "no connection: {error}"),
            Self::Received(notification) => write!(f, "received: {notification}"),
            Self::Sent(notification) => write!(f, "sent: {notification}"),
        }
    }
}

pub(crate) struct Connection {
    pub stream: TcpStream,
    pub received: BytesMut,
    /// Whole messages, of which the first may be partly written.
    pub unwritten: BytesMut,
    /// This speaker has made it.
    pub is_outgoing: bool,
}

pub(crate) fn new_socket(address: SocketAddr) -> io::Result<TcpSocket> {
    if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }
}

/// Safe to cancel.
pub(crate) async fn read_more(
    stream: &mut (impl AsyncReadExt + Unpin),
    received: &mut BytesMut,
) -> io::Result<()> {
    received.reserve(READ_BYTES.saturating_sub(received.len()));
    match stream.read_buf(received).await? {
        0 => Err(io::Error::other("the other end has closed it")),
        _ => Ok(()),
    }
}

impl Connection {
    pub fn new(stream: TcpStream, is_outgoing: bool) -> Self {
        _ = stream.set_nodelay(true);
        Self { stream, received: BytesMut::new(), unwritten: BytesMut::new(), is_outgoing }
    }

    pub async fn dial(neighbour: &Neighbour) -> io::Result<Self> {
        let socket = new_socket(neighbour.address)?;
        if let Some(password) = &neighbour.password {
            md5::require(&socket, neighbour.address.ip(), password)?;
        }
        socket.bind((neighbour.local.ip(), 0).into())?;
        // A wrong password looks like this too, since the kernel drops such segments in silence.
        let stream = timeout(PATIENCE, socket.connect(neighbour.address)).await??;
        Ok(Self::new(stream, true))
    }

    /// Sends our OPEN, and returns the neighbour's.
    pub async fn open(mut self, own: &Open, neighbour_asn: u32) -> Result<(Self, Open), End> {
        own.encode(&mut self.unwritten);
        let outcome = timeout(PATIENCE, self.exchange_opens()).await;
        let end = match outcome.unwrap_or(Err(Notification::HOLD_TIMER_EXPIRED.into())) {
            Ok(open) if open.asn == neighbour_asn => return Ok((self, open)),
            Ok(_) => Notification::BAD_PEER_AS.into(),
            Err(end) => end,
        };
        self.close(&end);
        Err(end)
    }

    async fn exchange_opens(&mut self) -> Result<Open, End> {
        self.stream.write_all_buf(&mut self.unwritten).await?;
        loop {
            match Message::take(&mut self.received)? {
                Some(Message::Open(open)) => return Ok(open),
                Some(Message::Notification(notification)) => {
                    return Err(End::Received(notification));
                }
                Some(_) => return Err(Notification::UNEXPECTED_IN_OPEN_SENT.into()),
                None => read_more(&mut self.stream, &mut self.received).await?,
            }
        }
    }

    /// Says why, if it is this speaker's doing and the socket has room. It never waits.
    pub fn close(mut self, end: &End) {
        if let End::Sent(notification) = end {
            notification.encode(&mut self.unwritten);
            _ = self.stream.try_write(&self.unwritten);
        }
    }
}
