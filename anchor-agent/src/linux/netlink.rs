//! Netlink (RFC 3549): attributes, and a socket that waits for the kernel's answers.

use std::fmt;
use std::io;

use netlink_sys::SocketAddr;
use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{getsockopt, setsockopt, sockopt};

pub(super) const CREATE: u16 = libc::NLM_F_CREATE as u16;
pub(super) const REPLACE: u16 = libc::NLM_F_REPLACE as u16;
pub(super) const APPEND: u16 = libc::NLM_F_APPEND as u16;
pub(super) const EXCLUSIVE: u16 = libc::NLM_F_EXCL as u16;

const HEADER_BYTES: usize = 16;
const NESTED: u16 = 0x8000;
const KIND_MASK: u16 = 0x3fff;
/// The attribute of an error that says it in words.
const ERROR_TEXT: u16 = 1;
/// The kernel may grant less.
const BUFFER_BYTES: usize = 4 << 20;
/// More than the kernel puts into one datagram.
const DATAGRAM_BYTES: usize = 128 << 10;

/// Why the kernel has refused something.
#[derive(Clone, Debug)]
pub(super) struct Error {
    pub errno: Errno,
    detail: Option<String>,
}

pub(super) type Result<T> = std::result::Result<T, Error>;

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self { errno, detail: None }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Errno::from_raw(error.raw_os_error().unwrap_or(libc::EINVAL)).into()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.detail.as_deref().unwrap_or(self.errno.desc()))
    }
}

/// A list of attributes that is being written.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Attributes(pub Vec<u8>);

impl Attributes {
    pub fn new() -> Self {
        Self(Vec::with_capacity(64))
    }

    pub fn bytes(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend((4 + value.len() as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.bytes(kind, &[value.as_bytes(), &[0]].concat())
    }

    /// In the host's byte order, as routing has its numbers.
    pub fn number(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, &value.to_ne_bytes())
    }

    /// In the network's byte order, as nftables has them.
    pub fn big(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, &value.to_be_bytes())
    }

    pub fn nested(self, kind: u16, inner: &Self) -> Self {
        self.bytes(kind | NESTED, &inner.0)
    }
}

/// A list of attributes from the kernel, or the value of one.
#[derive(Clone, Copy, Default)]
pub(super) struct Received<'a>(pub &'a [u8]);

impl<'a> Received<'a> {
    pub fn iter(self) -> impl Iterator<Item = (u16, Self)> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let length = usize::from(u16::from_ne_bytes(array_at(rest, 0)?));
            let kind = u16::from_ne_bytes(array_at(rest, 2)?) & KIND_MASK;
            let value = rest.get(4..length)?;
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some((kind, Self(value)))
        })
    }

    /// Empty if there is no such attribute.
    pub fn get(self, kind: u16) -> Self {
        self.iter().find(|(found, _)| *found == kind).map(|(_, value)| value).unwrap_or_default()
    }

    pub fn after(self, header_bytes: usize) -> Self {
        Self(self.0.get(header_bytes..).unwrap_or_default())
    }

    /// The bytes at an offset, or zeros if they are not there.
    pub fn at<const N: usize>(self, offset: usize) -> [u8; N] {
        array_at(self.0, offset).unwrap_or([0; N])
    }

    pub fn number_at(self, offset: usize) -> u32 {
        u32::from_ne_bytes(self.at(offset))
    }

    pub fn number(self) -> u32 {
        self.number_at(0)
    }

    pub fn big(self) -> u32 {
        u32::from_be_bytes(self.at(0))
    }

    pub fn text(self) -> &'a str {
        str::from_utf8(self.0).unwrap_or_default().trim_end_matches('\0')
    }
}

fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

#[derive(Clone, Debug)]
pub(super) struct Request {
    kind: u16,
    flags: u16,
    body: Vec<u8>,
}

impl Request {
    pub fn new(kind: u16, flags: u16, header: &[u8], attributes: &Attributes) -> Self {
        Self { kind, flags, body: [header, &attributes.0].concat() }
    }

    pub fn len(&self) -> usize {
        HEADER_BYTES + self.body.len()
    }

    fn encode(&self, flags: libc::c_int, sequence: u32, out: &mut Vec<u8>) {
        out.extend((self.len() as u32).to_ne_bytes());
        out.extend(self.kind.to_ne_bytes());
        out.extend((self.flags | (flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes());
        out.extend(sequence.to_ne_bytes());
        out.extend([0; 4]);
        out.extend(&self.body);
    }
}

pub(super) struct Reply<'a> {
    kind: u16,
    sequence: u32,
    pub body: Received<'a>,
}

impl Reply<'_> {
    /// `None` if more is to come.
    fn outcome(&self) -> Option<Result<()>> {
        if ![libc::NLMSG_ERROR, libc::NLMSG_DONE].contains(&self.kind.into()) {
            return None;
        }
        let code = i32::from_ne_bytes(self.body.at(0));
        let text = self.body.after(4 + HEADER_BYTES).get(ERROR_TEXT).text();
        let detail = (!text.is_empty()).then(|| text.into());
        Some(if code >= 0 { Ok(()) } else { Err(Error { errno: Errno::from_raw(-code), detail }) })
    }
}

pub(super) struct Socket {
    socket: netlink_sys::Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Socket {
    /// It belongs to the network namespace of the thread that opens it.
    pub fn open(protocol: libc::c_int) -> Result<Self> {
        let mut socket = netlink_sys::Socket::new(protocol as isize)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        // Only then does the kernel filter a listing as it is asked to.
        socket.set_netlink_get_strict_chk(true)?;
        setsockopt(&socket, sockopt::SndBuf, &BUFFER_BYTES)?;
        setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES)?;
        Ok(Self { socket, sequence: 0, buffer: Vec::with_capacity(DATAGRAM_BYTES) })
    }

    pub fn subscribe(&self, group: u32) -> Result<()> {
        Ok(self.socket.add_membership(group)?)
    }

    /// The most that can be sent at once.
    pub fn room(&self) -> usize {
        getsockopt(&self.socket, sockopt::SndBuf).map_or(0, |bytes| bytes.saturating_sub(64))
    }

    /// The messages of the next datagram. Without `waits`, it fails with `EAGAIN` if there is none.
    pub fn receive(&mut self, waits: bool) -> Result<impl Iterator<Item = Reply<'_>>> {
        let flags = if waits { 0 } else { libc::MSG_DONTWAIT };
        self.buffer.clear();
        while let Err(error) = self.socket.recv(&mut self.buffer, flags) {
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error.into());
            }
        }
        let mut rest = &self.buffer[..];
        Ok(std::iter::from_fn(move || {
            let header = Received(rest);
            let length = header.number() as usize;
            let body = Received(rest.get(HEADER_BYTES..length)?);
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some(Reply {
                kind: u16::from_ne_bytes(header.at(4)),
                sequence: header.number_at(8),
                body,
            })
        }))
    }

    pub fn change(&mut self, request: &Request) -> Result<()> {
        self.ask(request, drop_reply)
    }

    pub fn ask(&mut self, request: &Request, visit: impl FnMut(Received<'_>)) -> Result<()> {
        self.exchange(request, libc::NLM_F_ACK, visit)
    }

    pub fn list(&mut self, request: &Request, visit: impl FnMut(Received<'_>)) -> Result<()> {
        self.exchange(request, libc::NLM_F_DUMP, visit)
    }

    fn exchange(
        &mut self,
        request: &Request,
        flags: libc::c_int,
        mut visit: impl FnMut(Received<'_>),
    ) -> Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let sequence = self.sequence;
        let mut bytes = Vec::new();
        request.encode(flags, sequence, &mut bytes);
        self.socket.send(&bytes, 0)?;
        loop {
            for reply in self.receive(true)?.filter(|reply| reply.sequence == sequence) {
                match reply.outcome() {
                    Some(outcome) => return outcome,
                    None => visit(reply.body),
                }
            }
        }
    }

    /// Sends requests in one datagram, and returns the index of each that has failed. The kernel
    /// has dealt with all of them by the time that it takes the datagram.
    pub fn change_all<'a>(
        &mut self,
        requests: impl Iterator<Item = &'a Request>,
    ) -> Result<Vec<(usize, Error)>> {
        let first = self.sequence.wrapping_add(1);
        let mut bytes = Vec::new();
        for request in requests {
            self.sequence = self.sequence.wrapping_add(1);
            request.encode(0, self.sequence, &mut bytes);
        }
        self.socket.send(&bytes, 0)?;
        let mut failures = Vec::new();
        let mut has_overflowed = false;
        loop {
            match self.receive(false) {
                Ok(replies) => failures.extend(replies.filter_map(|reply| {
                    Some((reply.sequence.wrapping_sub(first) as usize, reply.outcome()?.err()?))
                })),
                Err(error) if error.errno == Errno::ENOBUFS => has_overflowed = true,
                Err(error) if error.errno != Errno::EAGAIN => return Err(error),
                Err(_) if has_overflowed && failures.is_empty() => {
                    return Err(Errno::ENOBUFS.into());
                }
                Err(_) => return Ok(failures),
            }
        }
    }
}

fn drop_reply(_: Received<'_>) {}
