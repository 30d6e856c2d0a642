//! The half of the driver that never waits: probes leave by UDP sockets, and come back through
//! nftables' log.

use std::collections::BTreeSet;
use std::io::IoSlice;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use cxp_proto::v1::{Link, Output};
use cxp_topology::Dscp;
use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{MsgFlags, SockaddrStorage, sendmsg, setsockopt, sockopt};
use rustix::net::sockopt::{self as options, Ipv4PathMtuDiscovery, Ipv6PathMtuDiscovery};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};
use xxhash_rust::xxh3::xxh3_64;

use super::blockages::Way;
use super::failover::Failover;
use super::netlink::{self, Attributes, Request, Socket};
use super::pipeline::{AT_PORT, LOG_GROUP, label_of};
use super::queues::RESERVED;
use super::site::Site;
use crate::reporter::Reporter;
use crate::source::Source;
use crate::switch::{PROBE_LABEL, ProbePort};
use crate::tunnel::{self, CHANNEL_HEADER, dscp_of};

const BUFFER_BYTES: usize = 4 << 20;
/// An ICMP error about an earlier probe fails the next one in its place.
const SEND_ATTEMPTS: usize = 4;
/// VXLAN's, and the Ethernet header inside it.
const TUNNEL_HEADER_BYTES: usize = 8 + 14;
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
        // Only then does the kernel say that a queue has dropped a probe.
        setsockopt(&ipv4, sockopt::Ipv4RecvErr, &true)?;
        let ipv6 = open(AddressFamily::INET6).ok();
        if let Some(socket) = &ipv6 {
            options::set_ipv6_mtu_discover(socket, Ipv6PathMtuDiscovery::PROBE)?;
            setsockopt(socket, sockopt::Ipv6RecvErr, &true)?;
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
        let control = [source.control()];
        let send =
            || sendmsg(socket.as_raw_fd(), &data, &control, MsgFlags::MSG_DONTWAIT, Some(&to));
        let mut sent = send();
        for _ in 1..SEND_ATTEMPTS {
            if sent.is_err_and(|errno| !is_dropped_here(errno)) {
                sent = send();
            }
        }
        sent.map(drop)
    }
}

/// A firewall has refused it, or there was no room. With any other error it is lost as its pathlet's
/// packets would be.
fn is_dropped_here(errno: Errno) -> bool {
    [Errno::EPERM, Errno::EAGAIN, Errno::ENOBUFS, Errno::ENOMEM].contains(&errno)
}

impl LinuxPort {
    fn would_take_probes(&self, input: &Link) -> bool {
        let is_suspect = |ends| self.site.blockages.lock().is_suspect(&Way::of(input, ends));
        self.site.check(Some(input)).is_ok() && !self.site.tunnel(input).is_ok_and(is_suspect)
    }

    /// A way that stays blocked is a bad hand-off, and no longer excuses the losses on all others.
    fn note_sending(&self, link: &Link, sent: nix::Result<()>) {
        let way = Way::Out(link.pathlet_id.clone());
        let mut blockages = self.site.blockages.lock();
        if !sent.is_err_and(is_dropped_here) {
            return blockages.note_passage(&way);
        }
        if !blockages.is_blocked(&way) {
            self.reporter.overrun(Instant::now());
        }
        blockages.note_loss(way, Instant::now());
    }
}

impl ProbePort for LinuxPort {
    const FRAMING_BYTES: usize = CHANNEL_HEADER.len();

    fn probe(&mut self, output: &Output, _: u64, message: &[u8]) {
        if output.next_hop.is_none() {
            // The leg ends where it starts.
            return self.reporter.probe(None, message.into());
        }
        if let Some(link) = &output.link
            && let Ok(ends) = self.site.tunnel(link)
            && let Ok(place) = self.site.ports.place(Some(link))
            && let Some(mark) = self.site.gateway_mark(place)
        {
            let datagram = tunnel::wrap_probe(output.label.unwrap_or(PROBE_LABEL), message);
            let dscp = dscp_of(Some(link));
            let sent = self.senders.send(ends.local.ip(), ends.remote, mark, dscp, &datagram);
            self.note_sending(link, sent);
        }
    }

    fn loop_back(&mut self, input: Option<&Link>, message: &[u8]) {
        if input.is_none_or(|link| self.would_take_probes(link)) {
            let own = SocketAddr::from((Ipv4Addr::LOCALHOST, self.site.tunnel_port));
            let datagram = tunnel::wrap_probe(PROBE_LABEL, message);
            let sent = self.senders.send(own.ip(), own, 0, Dscp::default(), &datagram);
            if sent.is_err_and(is_dropped_here) {
                self.reporter.overrun(Instant::now());
            }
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

/// The tunnel that an IP packet has come by, and what is in the frame inside it.
fn unwrap_tunnel(packet: &[u8]) -> Option<(Way, &[u8])> {
    let packet = SlicedPacket::from_ip(packet).ok()?;
    let (from, to) = match packet.net? {
        NetSlice::Ipv4(ip) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into())
        }
        NetSlice::Ipv6(ip) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into())
        }
        NetSlice::Arp(_) => return None,
    };
    let TransportSlice::Udp(udp) = packet.transport? else { return None };
    Some((Way::In { from, to }, udp.payload().get(TUNNEL_HEADER_BYTES..)?))
}

pub(super) fn listen(mut socket: Socket, site: &Site, reporter: &Reporter) {
    loop {
        let Ok(replies) = socket.receive(true) else {
            reporter.overrun(Instant::now());
            continue;
        };
        for reply in replies {
            let packet = reply.body.after(4);
            let mark = packet.get(LOGGED_MARK).big();
            let payload = packet.get(LOGGED_PAYLOAD).0;
            if mark == AT_PORT
                && let Some((way, inner)) = unwrap_tunnel(payload)
            {
                site.blockages.lock().note_entry(way, xxh3_64(inner), Instant::now());
            } else if let Some(label) = label_of(mark)
                && let Some(message) = payload.strip_prefix(&CHANNEL_HEADER)
            {
                site.blockages.lock().note_delivery(xxh3_64(payload));
                reporter.probe((label != PROBE_LABEL).then_some(label), message.into());
            }
        }
    }
}
