//! The switch's UDP socket. It counts the datagrams that the kernel had no room for, and sends to
//! other anchors from the address that they know.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use cxp_topology::Dscp;
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};

use crate::source::Source;

/// The highest that needs no privilege. The kernel's usual queues send it first.
const PRIORITY: i32 = 6;
/// Rides out a busy moment. The kernel may grant less.
const BUFFER_BYTES: usize = 4 << 20;

pub(super) struct Socket {
    socket: UdpSocket,
    /// Where the switch reaches itself, and where those datagrams come from.
    own_address: SocketAddr,
    /// The advertised address, if it is one of several that the kernel could send from.
    source: Option<IpAddr>,
}

pub(super) struct Received {
    pub length: usize,
    pub from: SocketAddr,
    /// How many datagrams the kernel had dropped in all when it queued this one. It wraps around.
    pub drops: u32,
}

/// A datagram was not sent, since this machine had no buffer for it.
pub(super) struct NoBuffer;

/// One spelling for each address. A socket of both families shows IPv4 senders as `::ffff:a.b.c.d`.
pub(super) fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        IpAddr::V4(ip) => SocketAddr::from((ip, address.port())),
        IpAddr::V6(_) => address,
    }
}

fn is_local(ip: IpAddr) -> bool {
    UdpSocket::bind((ip, 0)).is_ok()
}

impl Socket {
    pub fn bind(listen: SocketAddr, advertised: Option<IpAddr>) -> io::Result<Self> {
        let socket = UdpSocket::bind(listen)?;
        setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES)?;
        setsockopt(&socket, sockopt::SndBuf, &BUFFER_BYTES)?;
        setsockopt(&socket, sockopt::RxqOvfl, &1)?;
        setsockopt(&socket, sockopt::Priority, &PRIORITY)?;
        let mut own_address = canonical(socket.local_addr()?);
        let mut source = None;
        if own_address.ip().is_unspecified() {
            source = advertised.map(|ip| ip.to_canonical()).filter(|&ip| is_local(ip));
            let uses_ipv6 = own_address.is_ipv6() && is_local(Ipv6Addr::LOCALHOST.into());
            own_address.set_ip(match uses_ipv6 {
                true => Ipv6Addr::LOCALHOST.into(),
                false => Ipv4Addr::LOCALHOST.into(),
            });
        }
        Ok(Self { socket, own_address, source })
    }

    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub fn own_address(&self) -> SocketAddr {
        self.own_address
    }

    /// Waits for a datagram.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Received> {
        // Room for one control message of four bytes, aligned as its header must be.
        #[repr(align(8))]
        struct Control([u8; 32]);
        let mut control = Control([0; 32]);
        let mut slices = [IoSliceMut::new(buffer)];
        let fd = self.socket.as_raw_fd();
        let message =
            recvmsg::<SockaddrStorage>(fd, &mut slices, Some(&mut control.0), MsgFlags::empty())?;
        // The kernel leaves the count out while it is zero.
        let drops = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::RxqOvfl(drops) => Some(drops),
            _ => None,
        });
        let from = message.address.as_ref().and_then(ip_address_of);
        let from = canonical(from.ok_or(io::ErrorKind::InvalidData)?);
        Ok(Received { length: message.bytes, from, drops: drops.unwrap_or(0) })
    }

    /// Never blocks. A datagram that cannot be sent for another reason is lost, as on any switch.
    pub fn send(&self, to: SocketAddr, datagram: &[u8]) -> Result<(), NoBuffer> {
        self.send_with(to, datagram, &[])
    }

    /// Like [`Self::send`], but marked, and from the advertised address, since an anchor checks its senders.
    pub fn send_to_anchor(
        &self,
        to: SocketAddr,
        dscp: Dscp,
        datagram: &[u8],
    ) -> Result<(), NoBuffer> {
        let source = self.source.filter(|source| source.is_ipv4() == to.is_ipv4()).map(Source::new);
        let byte = dscp.traffic_class();
        let word = byte.into();
        let class = (byte != 0).then_some(match to {
            SocketAddr::V4(_) => ControlMessage::Ipv4Tos(&byte),
            SocketAddr::V6(_) => ControlMessage::Ipv6TClass(&word),
        });
        let control: Vec<_> = source.iter().map(Source::control).chain(class).collect();
        self.send_with(to, datagram, &control)
    }

    fn send_with(
        &self,
        to: SocketAddr,
        datagram: &[u8],
        control: &[ControlMessage<'_>],
    ) -> Result<(), NoBuffer> {
        let fd = self.socket.as_raw_fd();
        let to = SockaddrStorage::from(to);
        match sendmsg(fd, &[IoSlice::new(datagram)], control, MsgFlags::MSG_DONTWAIT, Some(&to)) {
            Err(Errno::EAGAIN | Errno::ENOBUFS | Errno::ENOMEM) => Err(NoBuffer),
            _ => Ok(()),
        }
    }
}

fn ip_address_of(address: &SockaddrStorage) -> Option<SocketAddr> {
    let ipv4 = address.as_sockaddr_in().map(|&address| address.into());
    ipv4.or_else(|| address.as_sockaddr_in6().map(|&address| address.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_loopback() -> Socket {
        Socket::bind((Ipv4Addr::LOCALHOST, 0).into(), None).unwrap()
    }

    #[test]
    fn anchors_see_the_advertised_address_as_the_sender() {
        let advertised = IpAddr::from([127, 0, 0, 7]);
        // As `bind` sets it up for an unspecified address, to which a test must not bind.
        let sender = Socket { source: Some(advertised), ..on_loopback() };
        let receiver = on_loopback();
        assert!(sender.send_to_anchor(receiver.own_address(), Dscp::default(), b"x").is_ok());
        assert_eq!(receiver.receive(&mut [0; 8]).unwrap().from.ip(), advertised);
        assert!(sender.send(receiver.own_address(), b"x").is_ok());
        assert_eq!(receiver.receive(&mut [0; 8]).unwrap().from, sender.own_address());
    }
}
