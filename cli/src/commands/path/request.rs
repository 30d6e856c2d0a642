//! The arguments of `cxp path request`.

use std::time::Duration;

use cxp_proto::convert::protection_to_wire;
use cxp_proto::v1;
use cxp_topology::{
    Asn, Bandwidth, Customer, Diversity, Endpoint, IxpId, Money, Mtu, PortEnd, Protection,
    Receiver, ReservationName, Sender, Timestamp, parse_duration, parse_prefix, parse_protocol,
};
use ipnet::IpNet;

use crate::exchange_names::ExchangeResolver;
use crate::quantity::{bound_or_none, demanded_bandwidth, new_end};
use crate::when;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cxp path request --from ams-ix --to nyiix --bandwidth 1G --latency 50ms
  cxp path request --from ams-ix --to linx --bandwidth 1G --name backup --start 'tomorrow 02:00 UTC' --for 2h
  cxp path request --from 192.0.2.10 --to 198.51.100.20 --bandwidth 200M --latency 80ms \\
    --protocol udp --dst-port 5004 --bidirectional
  cxp path request --from ams-ix --receiver linx,nyiix=60ms --bandwidth 1G --latency 20ms
  cxp path request --from-port acme-ams/100 --to-port acme-nyc/200 --bandwidth 1G --latency 50ms")]
pub struct Request {
    /// An IP address, or an exchange's id or name
    #[arg(long, value_name = "ENDPOINT", required_unless_present_any = ["from_port", "to_port"])]
    from: Option<Endpoint>,
    /// An IP address, or an exchange's id or name
    #[arg(long, value_name = "ENDPOINT", required_unless_present_any = ["receiver", "from_port", "to_port"])]
    to: Option<Endpoint>,
    /// Makes it an Ethernet circuit, both ways, from a VLAN of your port or from the whole port
    #[arg(long, value_name = "ID[/VLAN]", requires = "to_port", conflicts_with_all = ["from", "to", "receiver"])]
    from_port: Option<PortEnd>,
    /// Its other end. Another tenant's port needs --port-key, or the circuit waits for its consent
    #[arg(long, value_name = "ID[/VLAN]", requires = "from_port", conflicts_with_all = ["from", "to", "receiver"])]
    to_port: Option<PortEnd>,
    /// From `cxp port key`, by the owner of --to-port
    #[arg(long, value_name = "KEY", requires = "to_port")]
    port_key: Option<String>,
    /// Makes it a multicast tree; then --to is the group address, or left out for a circuit
    #[arg(long, value_name = "ENDPOINT[=Q],...", value_delimiter = ',')]
    receiver: Vec<Receiver>,
    /// Such as 100M or 2.5Gbps
    #[arg(long, value_name = "Q", value_parser = demanded_bandwidth, allow_hyphen_values = true)]
    bandwidth: Bandwidth,
    /// The most that the path may take one way, such as 80ms [default: none]
    #[arg(long, value_name = "Q", value_parser = bound_or_none, allow_hyphen_values = true)]
    latency: Option<u64>,
    /// Your own name for it, which serves wherever its id does
    #[arg(long)]
    name: Option<ReservationName>,
    /// The largest IP packet that the path must carry, from 1280 to 9216 [default: 1500]
    #[arg(long, value_name = "BYTES", allow_hyphen_values = true)]
    mtu: Option<Mtu>,
    /// For how long you may get ahead of the rate, from 1ms to 1s [default: the anchor's choice]
    #[arg(long, value_name = "Q", value_parser = parse_duration, allow_hyphen_values = true)]
    burst: Option<Duration>,
    /// The only UDP source from which a software switch at the ingress takes the packets
    #[arg(long, value_name = "IP[:PORT]")]
    sender: Option<Sender>,
    /// The same for the ingress of the path back
    #[arg(long, value_name = "IP[:PORT]")]
    reverse_sender: Option<Sender>,
    /// When it begins, like "2030-01-31 09:00 Europe/Berlin", "tomorrow 09:00 UTC" or +2h [default: now]
    #[arg(long, value_name = "TIME", value_parser = when::instant)]
    start: Option<Timestamp>,
    /// When it ends [default: never]
    #[arg(long, value_name = "TIME", value_parser = when::end_or_never)]
    end: Option<Timestamp>,
    /// How long it lasts from its start, such as 2h or 30d
    #[arg(long = "for", value_name = "Q", value_parser = when::duration, conflicts_with = "end", allow_hyphen_values = true)]
    duration: Option<Duration>,
    /// Also reserve a path back
    #[arg(long)]
    bidirectional: bool,
    /// The most transit pathlets in the path
    #[arg(long, value_name = "N")]
    max_hops: Option<u32>,
    /// ISPs to keep clear of
    #[arg(long, value_name = "ASN,...", value_delimiter = ',')]
    avoid_isp: Vec<Asn>,
    /// Exchanges to keep clear of
    #[arg(long, value_name = "IXP,...", value_delimiter = ',')]
    avoid_ixp: Vec<IxpId>,
    #[command(flatten)]
    protection: Protect,
    /// Another reservation of yours, with which it is to share no pathlet or risk group
    #[arg(long, value_name = "ID")]
    diverse_from: Option<String>,
    /// What else it must not share with that one, or with the other of a pair
    #[arg(long, value_delimiter = ',')]
    diverse: Vec<Apart>,
    /// Never move it, except to repair it or ahead of maintenance
    #[arg(long)]
    pin: bool,
    /// If there is no path now, queue for this long, such as 10min
    #[arg(long, value_name = "Q", value_parser = parse_duration)]
    wait: Option<Duration>,
    /// Book it but install nothing; it lapses unless `cxp path commit` comes within this time
    #[arg(long, value_name = "Q", value_parser = parse_duration, conflicts_with = "wait")]
    pub hold: Option<Duration>,
    /// The most that it may cost a month; without --gamma, the cheapest path is taken
    #[arg(long, value_name = "AMOUNT")]
    budget: Option<Money>,
    /// What a millisecond is worth a month; takes the path with the least price + gamma × latency
    #[arg(long, value_name = "AMOUNT")]
    gamma: Option<Money>,
    /// Whom you request it for; its charges carry that name
    #[arg(long, value_name = "NAME")]
    customer: Option<Customer>,
    /// Makes the command safe to run again: the same key gives the same reservation
    #[arg(long)]
    pub key: Option<String>,
    #[command(flatten)]
    flow: Option<Flow>,
}

#[derive(clap::Args)]
pub struct Protect {
    /// How it survives the loss of a pathlet: none, standby, duplicate, or fec:K+M
    #[arg(long, value_name = "HOW")]
    protect: Option<Protection>,
    /// What its legs must not share, besides pathlets and risk groups
    #[arg(long, value_delimiter = ',', requires = "protect")]
    disjoint: Vec<Apart>,
}

impl Protect {
    pub fn to_wire(&self) -> Option<v1::Protection> {
        let [isps, exchanges] = [Apart::Isps, Apart::Ixps].map(|it| self.disjoint.contains(&it));
        Some(protection_to_wire(self.protect?, Diversity { isps, exchanges }))
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Apart {
    /// Transit ISPs
    Isps,
    /// Transit exchanges
    Ixps,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Which packets take the path")]
struct Flow {
    /// [default: the --from address]
    #[arg(long, value_name = "PREFIX", value_parser = parse_prefix)]
    src_prefix: Option<IpNet>,
    /// [default: the --to address]
    #[arg(long, value_name = "PREFIX", value_parser = parse_prefix)]
    dst_prefix: Option<IpNet>,
    /// Such as tcp, udp or 47
    #[arg(long, value_parser = parse_protocol)]
    protocol: Option<u8>,
    /// Needs --protocol
    #[arg(long, value_name = "PORT")]
    src_port: Option<u16>,
    /// Needs --protocol
    #[arg(long, value_name = "PORT")]
    dst_port: Option<u16>,
}

impl Request {
    /// The request with the ids of the exchanges that it names.
    pub async fn resolve(
        mut self,
        exchanges: &ExchangeResolver<'_>,
    ) -> anyhow::Result<v1::PathRequest> {
        exchanges.endpoints("--from", &mut self.from).await?;
        exchanges.endpoints("--to", &mut self.to).await?;
        exchanges.receivers("--receiver", &mut self.receiver).await?;
        exchanges.ids("--avoid-ixp", &mut self.avoid_ixp).await?;
        Ok(self.to_wire())
    }

    fn to_wire(&self) -> v1::PathRequest {
        let prefix =
            |prefix: Option<IpNet>| prefix.map(|prefix| prefix.to_string()).unwrap_or_default();
        v1::PathRequest {
            src: self.from.as_ref().map(ToString::to_string).unwrap_or_default(),
            from_port: self.from_port.as_ref().map(ToString::to_string).unwrap_or_default(),
            to_port: self.to_port.as_ref().map(ToString::to_string).unwrap_or_default(),
            port_key: self.port_key.clone().unwrap_or_default(),
            dst: self.to.as_ref().map(ToString::to_string).unwrap_or_default(),
            receivers: self.receiver.iter().map(Into::into).collect(),
            bandwidth_kbps: self.bandwidth.kbps(),
            max_latency_us: self.latency.unwrap_or_default(),
            flow: self.flow.as_ref().map(|flow| v1::FlowMatch {
                src_prefix: prefix(flow.src_prefix),
                dst_prefix: prefix(flow.dst_prefix),
                protocol: flow.protocol.map(Into::into),
                src_port: flow.src_port.map(Into::into),
                dst_port: flow.dst_port.map(Into::into),
            }),
            bidirectional: self.bidirectional,
            max_hops: self.max_hops,
            avoid_asns: self.avoid_isp.iter().map(|asn| asn.number()).collect(),
            avoid_ixps: self.avoid_ixp.iter().map(ToString::to_string).collect(),
            start_unix_us: self.start.map(Timestamp::micros),
            end_unix_us: new_end(self.end).0,
            protection: self.protection.to_wire(),
            diverse_from: self.diverse_from.clone().unwrap_or_default(),
            diverse_isps: self.diverse.contains(&Apart::Isps),
            diverse_ixps: self.diverse.contains(&Apart::Ixps),
            pinned: self.pin,
            customer: self.customer.as_ref().map(Customer::to_string).unwrap_or_default(),
            name: self.name.as_ref().map(ReservationName::to_string).unwrap_or_default(),
            duration_us: self.duration.map(|duration| duration.as_micros() as u64),
            hold_us: self.hold.map(|hold| hold.as_micros() as u64),
            budget_micros: self.budget.map(Money::micros),
            gamma_micros_per_ms: self.gamma.map(Money::micros),
            max_wait_us: self.wait.map(|wait| wait.as_micros() as u64),
            mtu: self.mtu.map(Mtu::bytes),
            burst_us: self.burst.map(|burst| burst.as_micros() as u64),
            sender: self.sender.as_ref().map(Sender::to_string).unwrap_or_default(),
            reverse_sender: self.reverse_sender.as_ref().map(Sender::to_string).unwrap_or_default(),
        }
    }
}
