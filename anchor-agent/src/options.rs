//! The anchor's command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::Pin;
use std::time::Duration;

use cxp_proto::v1::Hello;
use cxp_proto::{Client, Credentials, ProfileError};
use cxp_topology::{Asn, BadValue, Handoff, IxpId, Tunnel, parse_prefix};
use ipnet::IpNet;
use tokio::net::UdpSocket;

use crate::linux::{self, PortDevice, parse_device};
use crate::monitor::ProbeLimits;
use crate::openflow::{self, Target, TlsFiles, parse_datapath_id};
use crate::ports::{Place, Ports, parse_member};
use crate::routers::{self, Routers};
use crate::software;
use crate::switch::{Driver, ProbePort, Switch};
use crate::{agent, uplink};

#[derive(Clone, Debug, clap::Args)]
#[command(group(clap::ArgGroup::new("switch").args(["openflow", "linux"])))]
pub struct Options {
    /// The exchange whose switch this is
    #[arg(long)]
    ixp: IxpId,

    /// This anchor's profile, from `cxp pki issue anchor:IXP`
    #[arg(long, env = "CXP_PROFILE", value_name = "FILE", required_unless_present = "plaintext")]
    profile: Option<PathBuf>,

    /// A controller's address, in place of the profile's; may be repeated
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
    controller: Vec<String>,

    /// Connect with no TLS
    #[arg(long, requires = "controller")]
    plaintext: bool,

    /// Where the software switch takes MPLS in UDP; echoes of probes come to the same IP address
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:0")]
    listen: SocketAddr,

    /// Where other anchors reach that socket, if not at the same address
    #[arg(long, value_name = "IP:PORT")]
    advertise: Option<SocketAddr>,

    /// Where packets go when they leave a path here, for one access ISP or for all; may be repeated
    #[arg(long, value_name = "[ASN=]IP:PORT", value_parser = parse_delivery)]
    deliver: Vec<(Option<Asn>, SocketAddr)>,

    /// The software switch may send tunnels to these prefixes, besides other anchors' own addresses
    #[arg(long, value_name = "PREFIX,...", value_delimiter = ',', value_parser = parse_prefix)]
    #[arg(conflicts_with = "switch")]
    tunnel_peers: Vec<IpNet>,

    /// Hold each packet for the advertised latency of its pathlet
    #[arg(long)]
    emulate_latency: bool,

    /// A file of emulated faults, with lines like "p1 cut" or "p2 50ms loss=5% mtu=1400"
    #[arg(long, value_name = "FILE", requires = "emulate_latency")]
    impairments: Option<PathBuf>,

    /// Drive an OpenFlow 1.3 switch instead of the software switch: connect to unix:FILE, tcp:IP:PORT
    /// or ssl:IP:PORT, or wait for it at ptcp:IP:PORT or pssl:IP:PORT
    #[arg(long, value_name = "TARGET", conflicts_with_all = ["deliver", "emulate_latency"])]
    openflow: Option<Target>,

    /// Refuse a switch with any other datapath id [default: keep to the first switch]
    #[arg(long, value_name = "HEX", value_parser = parse_datapath_id, requires = "openflow")]
    datapath_id: Option<u64>,

    /// For ssl: and pssl:, the agent's private key, as PEM
    #[arg(long, value_name = "FILE", requires_all = ["openflow", "openflow_cert", "openflow_ca"])]
    openflow_key: Option<PathBuf>,

    /// The certificate for that key
    #[arg(long, value_name = "FILE", requires = "openflow_key")]
    openflow_cert: Option<PathBuf>,

    /// The certificate of the authority that has signed the switch's
    #[arg(long, value_name = "FILE", requires = "openflow_key")]
    openflow_ca: Option<PathBuf>,

    /// The queue that reserved traffic leaves that switch's ports by
    #[arg(long, value_name = "ID", requires = "openflow")]
    openflow_queue: Option<u32>,

    /// Forward in this machine's kernel instead of the software switch
    #[arg(long, requires = "device", conflicts_with = "emulate_latency")]
    linux: bool,

    /// The network device of a port, such as 7=eth1; with a speed, as in 7=eth1@10G, reserved traffic
    /// goes first on it; may be repeated
    #[arg(long, value_name = "PORT=DEVICE[@SPEED]", value_parser = parse_device, requires = "linux")]
    device: Vec<(u32, PortDevice)>,

    /// The UDP port on which the kernel takes tunnels [default: 4789]
    #[arg(long, value_name = "PORT", requires = "linux", value_parser = clap::value_parser!(u16).range(1..))]
    tunnel_port: Option<u16>,

    /// The network namespace of those devices, by its name or its file [default: the agent's own]
    #[arg(long, value_name = "NAME", requires = "linux")]
    netns: Option<PathBuf>,

    /// An ISP's member port on an OpenFlow switch or a Linux anchor, and its router's MAC address; may be repeated
    #[arg(long, value_name = "ASN=PORT[/VLAN][@MAC]", value_parser = parse_member, requires = "switch")]
    member: Vec<(Asn, Place)>,

    /// The port there where clients whose endpoint is this exchange connect
    #[arg(long, value_name = "PORT[/VLAN]", requires = "switch")]
    circuit_port: Option<Handoff>,

    /// A TOML file of members' routers to keep BGP sessions with
    #[arg(long, value_name = "FILE")]
    bgp: Option<PathBuf>,

    /// Measure the ISPs' STAMP reflectors from this address, and reflect there; one for each IP version
    #[arg(long, value_name = "IP[:PORT],...", value_delimiter = ',', value_parser = parse_stamp_address)]
    stamp: Vec<SocketAddr>,

    /// The UDP port for echoes of probes [default: any]
    #[arg(long, value_name = "PORT", default_value_t = 0, hide_default_value = true)]
    monitor_port: u16,

    /// The most probes a second, heartbeats included
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    probe_rate: u32,

    /// How often each pathlet is probed, if that rate allows
    #[arg(long, value_name = "Q", default_value = "100ms", value_parser = parse_probe_interval)]
    probe_interval: Duration,
}

fn parse_probe_interval(text: &str) -> Result<Duration, BadValue> {
    let interval = cxp_topology::parse_duration(text)?;
    match (Duration::from_millis(20)..=Duration::from_secs(1)).contains(&interval) {
        true => Ok(interval),
        false => Err(BadValue::new("it must be from 20 ms to 1 s")),
    }
}

fn parse_stamp_address(text: &str) -> Result<SocketAddr, BadValue> {
    routers::parse_address(text, routers::STAMP_PORT)
}

fn parse_delivery(text: &str) -> Result<(Option<Asn>, SocketAddr), BadValue> {
    let (asn, address) = text.split_once('=').map_or((None, text), |(asn, at)| (Some(asn), at));
    Ok((asn.map(str::parse).transpose()?, address.parse().map_err(BadValue::new)?))
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AnchorError {
    #[error(transparent)]
    Profile(#[from] ProfileError),
    #[error(transparent)]
    Option(#[from] BadValue),
    #[error("cannot listen on {address}: {error}")]
    Listen { address: SocketAddr, error: std::io::Error },
    #[error("{0}")]
    Kernel(String),
    #[error("another anchor has taken over this exchange")]
    Replaced,
}

impl AnchorError {
    pub fn is_bad_input(&self) -> bool {
        matches!(self, Self::Profile(_) | Self::Option(_))
    }
}

impl Options {
    /// Runs the anchor for as long as it can. With no controller it keeps forwarding.
    pub async fn run(self) -> AnchorError {
        self.boxed().await.err().unwrap_or(AnchorError::Replaced)
    }

    /// The box has the anchor compiled in this crate, and not again in each one that calls it.
    #[inline(never)]
    fn boxed(self) -> Pin<Box<dyn Future<Output = Result<(), AnchorError>> + Send>> {
        Box::pin(self.serve())
    }

    async fn serve(self) -> Result<(), AnchorError> {
        let profile = if self.plaintext { None } else { self.profile.as_deref() };
        let (credentials, controllers) =
            profile.map(Credentials::load).transpose()?.unwrap_or_default();
        let client = Client::new(
            if self.controller.is_empty() { &controllers } else { &self.controller },
            &credentials,
        )?;
        if self.advertise.unwrap_or(self.listen).ip().is_unspecified() {
            return Err(BadValue::new("other anchors need --advertise to reach this one").into());
        }
        let routers = self.router_settings()?;
        if let Some(target) = self.openflow.clone() {
            let driver = openflow::connect(self.openflow_config(target)).await?;
            return self.drive(driver, routers, None, client).await;
        }
        if self.linux {
            let config = self.linux_config()?;
            let address =
                SocketAddr::new(self.advertise.unwrap_or(self.listen).ip(), config.tunnel_port);
            let (driver, host) = linux::start(config).await?;
            tracing::info!(ixp = %self.ixp, "the kernel is ready to forward");
            let routers = routers::Settings { host: Some(host), ..routers };
            return self.drive(driver, routers, Some(address), client).await;
        }
        let config = software::Config {
            tunnel_peers: self.tunnel_peers.clone(),
            listen: self.listen,
            advertise: self.advertise,
            deliveries: self.deliver.iter().copied().collect(),
            emulate_latency: self.emulate_latency,
            impairments: self.impairments.clone(),
        };
        let (switch, bound) = software::start(config)
            .map_err(|error| AnchorError::Listen { address: self.listen, error })?;
        let address = self.advertise.unwrap_or(bound);
        tracing::info!(ixp = %self.ixp, %address, "the software switch is up");
        self.drive(switch, routers, Some(address), client).await
    }

    fn router_settings(&self) -> Result<routers::Settings, BadValue> {
        let has_ports = self.linux || self.openflow.is_some();
        let read = |path| routers::read_neighbours(path, has_ports, self.linux);
        let bgp = self.bgp.as_deref().map(read).transpose()?;
        let members = self.ports().members;
        let lacks_mac = |asn: &Asn| members.get(asn).is_none_or(|member| member.mac.is_none());
        let mut isps = bgp.iter().flat_map(|config| &config.neighbours).map(|it| it.asn);
        if let Some(asn) = isps.find(|asn| has_ports && lacks_mac(asn)) {
            let number = asn.number();
            return Err(BadValue::new(format!(
                "--bgp: the router of {asn} takes only frames for its own MAC address; give --member {number}=PORT@MAC"
            )));
        }
        let ipv4_count = self.stamp.iter().filter(|address| address.is_ipv4()).count();
        if ipv4_count > 1 || self.stamp.len() - ipv4_count > 1 {
            return Err(BadValue::new("--stamp takes one address of each IP version"));
        }
        Ok(routers::Settings { bgp, stamp: self.stamp.clone(), host: None })
    }

    fn openflow_config(&self, target: Target) -> openflow::Config {
        let tls = || {
            Some(TlsFiles {
                key: self.openflow_key.clone()?,
                certificate: self.openflow_cert.clone()?,
                authority: self.openflow_ca.clone()?,
            })
        };
        openflow::Config {
            ixp: self.ixp.clone(),
            target,
            tls: tls(),
            datapath_id: self.datapath_id,
            ports: self.ports(),
            queue: self.openflow_queue,
            probe_rate: self.probe_rate,
        }
    }

    fn ports(&self) -> Ports {
        Ports { members: self.member.iter().copied().collect(), circuits: self.circuit_port }
    }

    fn linux_config(&self) -> Result<linux::Config, BadValue> {
        let config = linux::Config {
            namespace: self.netns.clone(),
            ports: self.ports(),
            devices: linux::port_devices(&self.device)?,
            tunnel_port: self.tunnel_port.unwrap_or(Tunnel::DEFAULT_PORT),
            deliveries: self.deliver.iter().copied().collect(),
            probe_rate: self.probe_rate,
        };
        config.check().map(|()| config)
    }

    async fn drive(
        &self,
        driver: Driver<impl Switch, impl ProbePort>,
        routers: routers::Settings,
        data: Option<SocketAddr>,
        client: Client,
    ) -> Result<(), AnchorError> {
        let address = SocketAddr::new(self.listen.ip(), self.monitor_port);
        let failed = |error| AnchorError::Listen { address, error };
        let echoes = UdpSocket::bind(address).await.map_err(failed)?;
        let monitor = SocketAddr::new(
            self.advertise.unwrap_or(address).ip(),
            echoes.local_addr().map_err(failed)?.port(),
        );
        let routers = Routers::start(routers).await?;
        let hello = Hello {
            ixp: self.ixp.to_string(),
            data_address: data.map(|address| address.to_string()).unwrap_or_default(),
            monitor_address: monitor.to_string(),
            abilities: Some(driver.switch.abilities()),
            steered_asns: routers.steered_asns(),
        };
        let (hello, latest_hello) = tokio::sync::watch::channel(hello);
        let orders = uplink::start(client, latest_hello);
        let limits = ProbeLimits { rate: self.probe_rate, interval: self.probe_interval };
        agent::run(driver, routers, limits, echoes.into_std().map_err(failed)?, hello, orders)
            .await;
        Ok(())
    }
}
