//! A UDP socket that says when each packet arrived, so that a busy agent does not add to a latency.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// Since 1970, as the kernel stamps packets.
pub(super) fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub(super) struct Socket(UdpSocket);

pub(super) struct Arrival {
    pub packet: Vec<u8>,
    pub from: SocketAddr,
    pub at: Duration,
    pub ttl: u8,
}

impl Socket {
    pub async fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind(address).await?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        // RFC 8762 has test packets start with the highest TTL.
        if address.is_ipv4() {
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
            setsockopt(&socket, sockopt::Ipv4Ttl, &255)?;
        } else {
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
            setsockopt(&socket, sockopt::Ipv6Ttl, &255)?;
        }
        Ok(Self(socket))
    }

    /// `mark` chooses the way out of a Linux anchor.
    pub fn send(&self, packet: &[u8], to: SocketAddr, mark: Option<u32>) -> io::Result<()> {
        mark.map_or(Ok(()), |mark| setsockopt(&self.0, sockopt::Mark, &mark))?;
        self.0.try_send_to(packet, to).map(drop)
    }

    pub async fn receive(&self) -> Arrival {
        loop {
            if let Ok(Some(arrival)) = self.0.async_io(Interest::READABLE, || self.read()).await {
                return arrival;
            }
        }
    }

    fn read(&self) -> io::Result<Option<Arrival>> {
        let mut packet = vec![0; 1500];
        let mut control = nix::cmsg_space!(TimeSpec, i32);
        let mut buffers = [IoSliceMut::new(&mut packet)];
        let socket = self.0.as_raw_fd();
        let message = recvmsg::<SockaddrStorage>(
            socket,
            &mut buffers,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let mut at = now();
        let mut ttl = 0;
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::ScmTimestampns(time) => at = time.into(),
                ControlMessageOwned::Ipv4Ttl(hops) | ControlMessageOwned::Ipv6HopLimit(hops) => {
                    ttl = hops as u8
                }
                _ => {}
            }
        }
        let from = message.address.and_then(|address| {
            let ipv4 = address.as_sockaddr_in().map(|it| SocketAddr::from(*it));
            ipv4.or_else(|| {
                address.as_sockaddr_in6().map(|it| SocketAddr::new(it.ip().into(), it.port()))
            })
        });
        let length = message.bytes;
        packet.truncate(length);
        Ok(from.map(|from| Arrival { packet, from, at, ttl }))
    }
}
