//! The half of the driver that never waits: probes leave by UDP sockets, and come back through
//! nftables' log.

use std::collections::BTreeSet;
use std::io::IoSlice;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use cxp_proto::v1::{Link, Output};
use cxp_topology::Dscp;
use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{MsgFlags, SockaddrStorage, sendmsg, setsockopt, sockopt};
use rustix::net::sockopt::{self as options, Ipv4PathMtuDiscovery, Ipv6PathMtuDiscovery};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use super::failover::Failover;
use super::netlink::{self, Attributes, Request, Socket};
use super::pipeline::{LOG_GROUP, label_of};
use super::queues::RESERVED;
use super::site::Site;
use crate::reporter::Reporter;
use crate::source::Source;
use crate::switch::{PROBE_LABEL, ProbePort};
use crate::tunnel::{self, CHANNEL_HEADER, dscp_of};

const BUFFER_BYTES: usize = 4 << 20;
const LOGGED_MARK: u16 = 2;
const LOGGED_PAYLOAD: u16 = 9;

pub(crate) struct LinuxPort {
    pub(super) site: Arc<Site>,
    pub(super) failover: Failover,
    pub(super) reporter: Arc<Reporter>,
    pub(super) senders: Senders,
}

pub(super) struct Senders {
    ipv4: OwnedFd,
    /// `None` in a kernel with no IPv6.
    ipv6: Option<OwnedFd>,
}

impl Senders {
    /// A probe is never fragmented, so that one of full size shows whether such packets pass.
    pub fn open() -> std::io::Result<Self> {
        let open = |family| {
            let socket = socket_with(family, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
            options::set_socket_send_buffer_size(&socket, BUFFER_BYTES)?;
            // Nothing is ever read.
            options::set_socket_recv_buffer_size(&socket, 0)?;
            rustix::io::Result::Ok(socket)
        };
        let ipv4 = open(AddressFamily::INET)?;
        options::set_ip_mtu_discover(&ipv4, Ipv4PathMtuDiscovery::PROBE)?;
        let ipv6 = open(AddressFamily::INET6).ok();
        if let Some(socket) = &ipv6 {
            options::set_ipv6_mtu_discover(socket, Ipv6PathMtuDiscovery::PROBE)?;
        }
        Ok(Self { ipv4, ipv6 })
    }

    fn send(
        &self,
        from: IpAddr,
        to: SocketAddr,
        mark: u32,
        dscp: Dscp,
        datagram: &[u8],
    ) -> nix::Result<()> {
        let socket =
            if to.is_ipv6() { self.ipv6.as_ref().ok_or(Errno::EAFNOSUPPORT)? } else { &self.ipv4 };
        let class = dscp.traffic_class().into();
        match to {
            SocketAddr::V4(_) => setsockopt(socket, sockopt::Ipv4Tos, &class)?,
            SocketAddr::V6(_) => setsockopt(socket, sockopt::Ipv6TClass, &class)?,
        }
        // After the class, which sets a priority of its own.
        setsockopt(socket, sockopt::Priority, &(RESERVED as i32))?;
        setsockopt(socket, sockopt::Mark, &mark)?;
        let source = Source::new(from);
        let to = SockaddrStorage::from(to);
        let data = [IoSlice::new(datagram)];
        sendmsg(socket.as_raw_fd(), &data, &[source.control()], MsgFlags::MSG_DONTWAIT, Some(&to))
            .map(drop)
    }
}

impl LinuxPort {
    /// One that cannot be sent for another reason than a lack of room is lost, as its packets would be.
    fn check(&self, sent: nix::Result<()>) {
        if let Err(Errno::EAGAIN | Errno::ENOBUFS | Errno::ENOMEM) = sent {
            self.reporter.overrun(std::time::Instant::now());
        }
    }
}

impl ProbePort for LinuxPort {
    const FRAMING_BYTES: usize = CHANNEL_HEADER.len();

    fn probe(&mut self, output: &Output, _: u64, message: &[u8]) {
        if output.next_hop.is_none() {
            // The leg ends where it starts.
            return self.reporter.probe(None, message.into());
        }
        let link = output.link.as_ref();
        if let Some(Ok(ends)) = link.map(|link| self.site.tunnel(link))
            && let Ok(place) = self.site.ports.place(link)
            && let Some(mark) = self.site.gateway_mark(place)
        {
            let datagram = tunnel::wrap_probe(output.label.unwrap_or(PROBE_LABEL), message);
            self.check(self.senders.send(
                ends.local.ip(),
                ends.remote,
                mark,
                dscp_of(link),
                &datagram,
            ));
        }
    }

    fn loop_back(&mut self, input: Option<&Link>, message: &[u8]) {
        if input.is_none() || self.site.check(input).is_ok() {
            let own = SocketAddr::from((Ipv4Addr::LOCALHOST, self.site.tunnel_port));
            let datagram = tunnel::wrap_probe(PROBE_LABEL, message);
            self.check(self.senders.send(own.ip(), own, 0, Dscp::default(), &datagram));
        }
    }

    fn avoid(&mut self, sequences: &BTreeSet<u64>) {
        self.failover.avoid(sequences.clone());
    }

    fn handoff_problem(&self, link: Option<&Link>) -> Option<String> {
        self.site.check(link).err()
    }
}

/// Has the kernel hand over what our rules log. Only one program at a time can do that.
pub(super) fn subscribe() -> netlink::Result<Socket> {
    const CONFIGURE: u16 = (libc::NFNL_SUBSYS_ULOG << 8 | libc::NFULNL_MSG_CONFIG) as u16;
    let [high, low] = LOG_GROUP.to_be_bytes();
    let whole_packets = [0, 0, 0xff, 0xff, libc::NFULNL_COPY_PACKET as u8, 0];
    let settings = Attributes::new()
        .bytes(libc::NFULA_CFG_CMD as u16, &[libc::NFULNL_CFG_CMD_BIND as u8])
        .bytes(libc::NFULA_CFG_MODE as u16, &whole_packets);
    let mut socket = Socket::open(libc::NETLINK_NETFILTER)?;
    socket.change(&Request::new(CONFIGURE, 0, &[0, 0, high, low], &settings))?;
    Ok(socket)
}

pub(super) fn listen(mut socket: Socket, reporter: &Reporter) {
    loop {
        let Ok(replies) = socket.receive(true) else {
            reporter.overrun(std::time::Instant::now());
            continue;
        };
        for reply in replies {
            let packet = reply.body.after(4);
            if let Some(label) = label_of(packet.get(LOGGED_MARK).big())
                && let Some(message) = packet.get(LOGGED_PAYLOAD).0.strip_prefix(&CHANNEL_HEADER)
            {
                reporter.probe((label != PROBE_LABEL).then_some(label), message.into());
            }
        }
    }
}
