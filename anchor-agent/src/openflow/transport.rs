//! The byte stream to a switch, which the agent either opens or waits for.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use cxp_topology::BadValue;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, BufReader};
use tokio::net::{TcpStream, UnixStream};

use super::tls::Tls;
use super::wire::{HEADER_BYTES, Message};

#[derive(Clone, Debug)]
pub(crate) enum Target {
    Unix(PathBuf),
    Connect { address: SocketAddr, has_tls: bool },
    Listen { address: SocketAddr, has_tls: bool },
}

impl FromStr for Target {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let (scheme, place) = text.split_once(':').unwrap_or_default();
        let address = || place.parse().map_err(BadValue::new);
        let has_tls = scheme.ends_with("ssl");
        match scheme {
            "unix" => Ok(Self::Unix(place.into())),
            "tcp" | "ssl" => Ok(Self::Connect { address: address()?, has_tls }),
            "ptcp" | "pssl" => Ok(Self::Listen { address: address()?, has_tls }),
            _ => {
                Err(BadValue::new("expected unix:FILE, or tcp:, ssl:, ptcp: or pssl: and IP:PORT"))
            }
        }
    }
}

impl Target {
    pub(super) fn has_tls(&self) -> bool {
        matches!(self, Self::Connect { has_tls: true, .. } | Self::Listen { has_tls: true, .. })
    }
}

pub(super) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub(super) type Stream = BufReader<Box<dyn Duplex>>;

pub(super) fn buffered(stream: impl Duplex + 'static) -> Stream {
    BufReader::with_capacity(1 << 16, Box::new(stream))
}

pub(super) async fn open(target: &Target, tls: Option<&Tls>) -> io::Result<Stream> {
    let address = match target {
        Target::Unix(path) => return Ok(buffered(UnixStream::connect(path).await?)),
        Target::Connect { address, .. } | Target::Listen { address, .. } => address,
    };
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    match tls {
        Some(tls) => Ok(buffered(tls.connector.connect(address.ip().into(), stream).await?)),
        None => Ok(buffered(stream)),
    }
}

pub(super) async fn accept(stream: TcpStream, tls: Option<&Tls>) -> io::Result<Stream> {
    stream.set_nodelay(true)?;
    match tls {
        Some(tls) => Ok(buffered(tls.acceptor.accept(stream).await?)),
        None => Ok(buffered(stream)),
    }
}

/// The next message, and the version in its header.
pub(super) async fn read(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<(u8, Message)> {
    let mut header = [0; HEADER_BYTES];
    reader.read_exact(&mut header).await?;
    let [version, kind, high, low, xid @ ..] = header;
    let length = usize::from(u16::from_be_bytes([high, low])).checked_sub(HEADER_BYTES);
    let mut body = vec![0; length.ok_or_else(damaged)?];
    reader.read_exact(&mut body).await?;
    Ok((version, Message { kind, xid: u32::from_be_bytes(xid), body }))
}

pub(super) fn damaged() -> io::Error {
    io::Error::other("it sent something that is not OpenFlow 1.3")
}
