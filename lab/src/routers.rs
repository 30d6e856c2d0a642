//! A lab with routers. At each end, the two hosts sit behind one access ISP's BIRD, which has a session
//! with the anchor and one with an ordinary Internet. The anchors have a default route to that too.
//!
//! ```text
//! west1, west2 ── west-router ── west ══ hill ══ vale ══ east ── east-router ── east1, east2
//!                      └───────────┴────── internet ───────┴──────────┘
//! ```

use std::path::PathBuf;

use cxp_client::Remote;
use cxp_proto::v1::set_grant_request::Prefixes;
use cxp_proto::v1::{SetAccessTermsRequest, SetGrantRequest, WithdrawAccessRequest};

use super::inside::{Inside, command, run};
use super::plan::{HOSTS, Host, topology};
use super::wait_until;

/// The file that says that the lab has been wired with routers.
pub(super) const WIRED: &str = "routers";
/// The one that says that its access comes from them.
const ADVERTISED: &str = "routers-of-access";
pub(super) const INTERNET: &str = "internet";
const INTERNET_ASN: u32 = 64500;
const ANCHOR_ASN: u32 = 64999;
/// The anchor's device towards the router, which is its port 1.
pub(super) const ROUTER_DEVICE: &str = "router";
/// The second number of the addresses on each kind of cable.
const PEERING: u8 = 65;
const ROUTER_UPLINK: u8 = 66;
const ANCHOR_UPLINK: u8 = 67;

pub(super) struct Router {
    pub name: &'static str,
    pub exchange: &'static str,
    pub asn: u32,
    side: u8,
}

pub(super) const ROUTERS: [Router; 2] = [
    Router { name: "west-router", exchange: "west", asn: 64611, side: 1 },
    Router { name: "east-router", exchange: "east", asn: 64621, side: 2 },
];

/// The network namespaces that run BIRD.
pub(super) const SPEAKERS: [&str; 3] = [ROUTERS[0].name, ROUTERS[1].name, INTERNET];

pub(super) fn router_at(exchange: &str) -> Option<&'static Router> {
    ROUTERS.iter().find(|router| router.exchange == exchange)
}

fn ip(namespace: &str, line: &str) -> anyhow::Result<()> {
    run(&format!("ip -n {namespace} {line}")).map(drop)
}

fn make_forward(namespace: &str) -> anyhow::Result<()> {
    let settings = "net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0 \
        net.ipv6.conf.all.keep_addr_on_down=1 net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0";
    run(&format!("ip netns exec {namespace} sysctl -w {settings}")).map(drop)
}

/// A session of BIRD that carries both IP versions. `own` is its own addresses on that cable.
fn session(
    name: &str,
    asn: u32,
    own: [String; 2],
    peer: &str,
    peer_asn: u32,
    export: &str,
) -> String {
    let [ipv4, ipv6] = own;
    format!(
        "protocol bgp {name} {{
  local {ipv4} as {asn};
  neighbor {peer} as {peer_asn};
  password \"lab\";
  connect delay time 1;
  error wait time 1, 5;
  ipv4 {{ import all; export {export}; }};
  ipv6 {{ import all; export {export}; next hop address {ipv6}; }};
}}
"
    )
}

fn bird_preamble(router_id: &str) -> String {
    format!(
        "router id {router_id};
log stderr all;
protocol device {{}}
protocol kernel {{ ipv4 {{ export where source = RTS_BGP; }}; }}
protocol kernel {{ ipv6 {{ export where source = RTS_BGP; }}; }}
"
    )
}

impl Router {
    fn hosts(&self) -> impl Iterator<Item = &'static Host> {
        HOSTS.iter().filter(|host| host.exchange == self.exchange)
    }

    fn prefixes(&self) -> [String; 2] {
        [format!("10.{}.0.0/16", self.side), format!("fd00:{}::/32", self.side)]
    }

    /// At the first or the second end of one of its side's cables.
    fn addresses(&self, cable: u8, end: u8) -> [String; 2] {
        [format!("10.{cable}.{}.{end}", self.side), format!("fd{cable}:{}::{end}", self.side)]
    }

    fn mac(&self) -> String {
        format!("02:00:00:00:0{}:fe", self.side)
    }

    /// Each end is a namespace and a device.
    fn lay(&self, cable: u8, ends: [(&str, &str); 2]) -> anyhow::Result<()> {
        let [(near, near_device), (far, far_device)] = ends;
        ip(near, &format!("link add {near_device} type veth peer {far_device} netns {far}"))?;
        for ((namespace, device), end) in ends.into_iter().zip(1..) {
            let [ipv4, ipv6] = self.addresses(cable, end);
            ip(namespace, &format!("address add {ipv4}/24 dev {device}"))?;
            ip(namespace, &format!("address add {ipv6}/64 dev {device} nodad"))?;
            ip(namespace, &format!("link set {device} up"))?;
        }
        Ok(())
    }

    fn wire(&self) -> anyhow::Result<()> {
        let Self { name, exchange, side, .. } = *self;
        run(&format!("ip netns add {name}"))?;
        ip(name, "link set lo up")?;
        [name, exchange].into_iter().try_for_each(make_forward)?;
        self.lay(PEERING, [(exchange, ROUTER_DEVICE), (name, "anchor")])?;
        ip(name, &format!("link set anchor address {}", self.mac()))?;
        self.lay(ROUTER_UPLINK, [(INTERNET, name), (name, "uplink")])?;
        self.lay(ANCHOR_UPLINK, [(INTERNET, exchange), (exchange, "uplink")])?;
        for gateway in self.addresses(ANCHOR_UPLINK, 1) {
            ip(exchange, &format!("route add default via {gateway}"))?;
        }

        let gateways = [format!("10.{side}.0.254"), format!("fd00:{side}::fe")];
        ip(name, "link add lan up type bridge mcast_snooping 0")?;
        ip(name, &format!("address add {}/16 dev lan", gateways[0]))?;
        ip(name, &format!("address add {}/32 dev lan nodad", gateways[1]))?;
        for host in self.hosts() {
            let [ipv4, ipv6] = host.addresses();
            let host = host.name;
            run(&format!("ip netns add {host}"))?;
            run(&format!("ip netns exec {host} sysctl -w net.ipv6.conf.default.accept_dad=0"))?;
            ip(name, &format!("link add {host} up master lan type veth peer eth0 netns {host}"))?;
            ip(host, "link set lo up")?;
            ip(host, "link set eth0 up")?;
            ip(host, &format!("address add {ipv4}/16 dev eth0"))?;
            ip(host, &format!("address add {ipv6}/32 dev eth0 nodad"))?;
            gateways.iter().try_for_each(|it| ip(host, &format!("route add default via {it}")))?;
        }
        Ok(())
    }

    /// It offers the Internet all that it knows, so only NO_EXPORT keeps the anchor's routes in.
    fn bird_config(&self) -> String {
        let [ipv4, ipv6] = self.prefixes();
        let bgp = |name, cable, peer_asn, export| {
            let [peer, _] = self.addresses(cable, 1);
            session(name, self.asn, self.addresses(cable, 2), &peer, peer_asn, export)
        };
        [
            bird_preamble(&self.addresses(PEERING, 2)[0]),
            format!("protocol static own4 {{ ipv4; route {ipv4} blackhole; }}\n"),
            format!("protocol static own6 {{ ipv6; route {ipv6} blackhole; }}\n"),
            bgp("internet", ROUTER_UPLINK, INTERNET_ASN, "all"),
            bgp("anchor", PEERING, ANCHOR_ASN, "where source = RTS_STATIC"),
        ]
        .concat()
    }

    fn neighbours(&self) -> String {
        let [ipv4, ipv6] = self.addresses(PEERING, 1);
        let [router, _] = self.addresses(PEERING, 2);
        format!(
            "asn = {ANCHOR_ASN}
router_id = \"{ipv4}\"

[[neighbour]]
asn = {}
address = \"{router}\"
local = \"{ipv4}\"
password = \"lab\"
ipv6_next_hop = \"{ipv6}\"
",
            self.asn
        )
    }

    /// Those of its exchange's anchor, but for the file of neighbours.
    pub fn anchor_options(&self) -> String {
        let stamp = self.addresses(PEERING, 1).join(",");
        format!(
            " --device 1={ROUTER_DEVICE} --member {}=1@{} --stamp {stamp}",
            self.asn,
            self.mac()
        )
    }

    fn terms(&self, learns: bool) -> SetAccessTermsRequest {
        SetAccessTermsRequest {
            asn: self.asn,
            ixp: self.exchange.into(),
            bgp_latency_us: learns.then_some(1000),
            no_bgp: !learns,
            ..Default::default()
        }
    }
}

fn internet_config() -> String {
    let sessions = ROUTERS.iter().map(|router| {
        let [peer, _] = router.addresses(ROUTER_UPLINK, 2);
        let own = router.addresses(ROUTER_UPLINK, 1);
        session(router.exchange, INTERNET_ASN, own, &peer, router.asn, "all")
    });
    bird_preamble(&ROUTERS[0].addresses(ROUTER_UPLINK, 1)[0]) + &sessions.collect::<String>()
}

/// The exchanges must have their namespaces.
pub(super) fn wire() -> anyhow::Result<()> {
    run(&format!("ip netns add {INTERNET}"))?;
    ip(INTERNET, "link set lo up")?;
    make_forward(INTERNET)?;
    ROUTERS.iter().try_for_each(Router::wire)
}

impl Inside {
    pub(super) fn has_routers(&self) -> bool {
        self.folder.join(WIRED).exists()
    }

    /// A file that is there already is the user's to change.
    fn provide(&self, name: String, content: String) -> anyhow::Result<PathBuf> {
        let path = self.folder.join(name);
        if !path.exists() {
            std::fs::write(&path, content)?;
        }
        Ok(path)
    }

    pub(super) fn neighbours_file(&self, router: &Router) -> anyhow::Result<PathBuf> {
        self.provide(format!("{}-bgp.toml", router.exchange), router.neighbours())
    }

    pub(super) fn start_routers(&self) -> anyhow::Result<()> {
        let configs = ROUTERS.iter().map(Router::bird_config).chain([internet_config()]);
        for (name, config) in SPEAKERS.into_iter().zip(configs) {
            if self.process(name).pid().is_none() {
                let config = self.provide(format!("{name}.conf"), config)?;
                let mut bird =
                    command(&format!("ip netns exec {name} bird -f -s /run/{name}.ctl -c"));
                self.process(name).run(bird.arg(config))?;
            }
        }
        Ok(())
    }

    /// Has the hosts' access come from their routers' announcements, or else be advertised by hand.
    pub(super) async fn choose_access(&self, remote: &Remote) -> anyhow::Result<()> {
        let marker = self.folder.join(ADVERTISED);
        let learns = self.has_routers();
        if marker.exists() == learns {
            return Ok(());
        }
        for router in &ROUTERS {
            let prefixes = Some(Prefixes { prefixes: router.prefixes().into() });
            let identity = format!("isp:{}", router.asn);
            remote.set_grant(SetGrantRequest { identity, prefixes, ..Default::default() }).await?;
            remote.set_access_terms(router.terms(learns)).await?;
        }
        let by_hand: Vec<_> =
            topology()?.access_after(None).map(|access| (&access).into()).collect();
        if !learns {
            remote.advertise_access(by_hand).await?;
            return Ok(std::fs::remove_file(marker)?);
        }
        for access in remote.access(None).await?.into_iter().filter(|it| by_hand.contains(it)) {
            let cxp_proto::v1::Access { prefix, asn, ixp, .. } = access;
            remote
                .withdraw_access(WithdrawAccessRequest { prefix, asn, ixp, ..Default::default() })
                .await?;
        }
        Ok(std::fs::write(marker, "")?)
    }

    /// Waits until the routers have their routes, and the controller their prefixes.
    pub(super) async fn await_routers(&self, remote: &Remote) -> anyhow::Result<()> {
        let stopped =
            || SPEAKERS.into_iter().map(|it| self.process(it)).find(|it| it.pid().is_none());
        let has_route = |router: &Router, prefix: &String| {
            let version = if prefix.contains(':') { "-6" } else { "-4" };
            let shown = run(&format!("ip {version} -n {} route show {prefix}", router.name));
            shown.is_ok_and(|routes| !routes.is_empty())
        };
        let are_joined = || {
            let mut pairs = ROUTERS.iter().zip(ROUTERS.iter().rev());
            pairs.all(|(near, far)| far.prefixes().iter().all(|prefix| has_route(near, prefix)))
        };
        let are_heard = async || {
            let sessions = remote.bgp_sessions(None).await.unwrap_or_default();
            let mut sessions = sessions.iter().flat_map(|entry| &entry.session);
            let terms = remote.access_terms(None).await.unwrap_or_default();
            let mut learning =
                terms.iter().filter(|it| it.terms.iter().any(|it| it.bgp_latency_us.is_some()));
            sessions.clone().count() >= ROUTERS.len()
                && sessions.all(|session| session.state == "established")
                && learning.all(|entry| entry.learned > 0)
        };
        let is_settled = async || stopped().is_some() || (are_heard().await && are_joined());
        wait_until("the routers' sessions are up", is_settled).await?;
        match stopped() {
            Some(bird) => anyhow::bail!("{} has stopped: {}", bird.name, bird.last_words()),
            None => Ok(()),
        }
    }
}
