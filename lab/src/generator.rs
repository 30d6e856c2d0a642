//! Traffic from raw sockets: UDP on any number of ports with no control connection, and whole frames.

use std::fs::File;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::ifaddrs::getifaddrs;
use nix::sched::{CloneFlags, setns};
use nix::sys::socket::bind;
use rustix::net::{AddressFamily, SocketType, eth, ipproto, socket, sockopt};

const IP_HEADER_BYTES: usize = 20;
const UDP_HEADER_BYTES: usize = 8;
const BUFFER_BYTES: usize = 4 << 20;

/// Runs `open` in a host's namespace. A socket stays in that of the thread that made it.
pub(super) fn within<T: Send>(
    host: &str,
    open: impl FnOnce() -> anyhow::Result<T> + Send,
) -> anyhow::Result<T> {
    let namespace = File::open(format!("/run/netns/{host}"))?;
    let opened = std::thread::scope(|scope| {
        let inside = scope.spawn(|| {
            setns(namespace, CloneFlags::CLONE_NEWNET)?;
            open()
        });
        inside.join().ok()
    });
    opened.context("cannot enter the host")?
}

fn open_on(
    host: &str,
    open: impl FnOnce() -> anyhow::Result<OwnedFd> + Send,
) -> anyhow::Result<UdpSocket> {
    let socket = UdpSocket::from(within(host, open)?);
    // A packet counts against it for as long as it waits in a kernel's shaper.
    sockopt::set_socket_send_buffer_size(&socket, BUFFER_BYTES)?;
    sockopt::set_socket_recv_buffer_size(&socket, BUFFER_BYTES)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// Sends and hears the frames of a host's device. The kernel takes the outer tag off those that come in.
pub(super) struct Tap(UdpSocket);

impl Tap {
    pub fn on(host: &str) -> anyhow::Result<Self> {
        Self::at(host, "eth0")
    }

    pub fn at(host: &str, device: &str) -> anyhow::Result<Self> {
        let socket = open_on(host, || {
            let socket = socket(AddressFamily::PACKET, SocketType::RAW, Some(eth::ALL))?;
            let addresses = getifaddrs()?.filter(|it| it.interface_name == device);
            let link = addresses.filter_map(|it| it.address?.as_link_addr().copied()).next();
            bind(socket.as_raw_fd(), &link.context("it has no such device")?)?;
            Ok(socket)
        });
        let tap = Self(socket?);
        // Until it was bound, it heard all devices.
        tap.received().for_each(drop);
        Ok(tap)
    }

    pub fn send(&self, frame: &[u8]) -> anyhow::Result<()> {
        self.0.send(frame).map(drop).context("cannot send a frame")
    }

    /// The frames that have come since the last call.
    pub fn received(&self) -> impl Iterator<Item = Vec<u8>> {
        std::iter::from_fn(|| {
            let mut frame = [0; 2048];
            let length = self.0.recv(&mut frame).ok()?;
            Some(frame[..length].to_vec())
        })
    }
}

/// A raw socket on one of the lab's hosts. It hears all UDP that comes to that host.
pub(super) struct Endpoint(UdpSocket);

impl Endpoint {
    pub fn on(host: &str) -> anyhow::Result<Self> {
        open_on(host, || Ok(socket(AddressFamily::INET, SocketType::RAW, Some(ipproto::UDP))?))
            .map(Self)
    }

    /// Sends a numbered IP packet of this size, from and to the port.
    pub fn send(&self, to: Ipv4Addr, port: u16, number: u32, ip_bytes: u16) -> anyhow::Result<()> {
        let length = ip_bytes - IP_HEADER_BYTES as u16;
        // A checksum of zero stands for none.
        let mut datagram = [port, port, length, 0].map(u16::to_be_bytes).concat();
        datagram.extend(number.to_be_bytes());
        datagram.resize(length.into(), 0);
        self.0.send_to(&datagram, (to, 0)).map(drop).context("cannot send a packet")
    }

    /// The numbers of the packets that have come since the last call.
    pub fn received(&self) -> impl Iterator<Item = u32> {
        std::iter::from_fn(|| {
            let mut start = [0; IP_HEADER_BYTES + UDP_HEADER_BYTES + 4];
            self.0.recv(&mut start).ok()?;
            start.last_chunk().copied().map(u32::from_be_bytes)
        })
    }
}

/// Calls `step` with each number below `count`, at even intervals. After a delay it catches up.
pub(super) fn paced(
    count: u32,
    interval: Duration,
    mut step: impl FnMut(u32) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let start = Instant::now();
    (0..count).try_for_each(|number| {
        std::thread::sleep((start + interval * number).saturating_duration_since(Instant::now()));
        step(number)
    })
}
