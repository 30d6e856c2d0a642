//! How fast one TCP flow can go through four switches, beside plain routing over the same cables.

use cxp_proto::v1::{FlowMatch, PathRequest, ReservationState, UpdatePathletRequest};
use futures::{StreamExt, TryStreamExt};

use super::{Figures, Trials, note, pair};
use crate::Switch;
use crate::inside::run;
use crate::plan::{EXCHANGES, GREEN, HOSTS, spans};
use crate::traffic::{Stream, pings};
use crate::wait_until;

/// Neither limits the flow.
const PATHLET_MBPS: u64 = 100_000;
const RESERVED_MBPS: u64 = 80_000;
const OTHER_RULES: u16 = 10_000;
const RUNS: usize = 5;
const SECONDS: u32 = 3;

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn mbps_of_pair(number: u8) -> anyhow::Result<f64> {
    Stream::start(number, SECONDS, "")?.received_mbps()
}

/// The medians for the reserved pair of hosts and for the routed one, and of their ratio, measured in turns.
fn beside_routing() -> anyhow::Result<[f64; 3]> {
    let runs = (0..RUNS).map(|_| Ok([mbps_of_pair(1)?, mbps_of_pair(2)?]));
    let runs = runs.collect::<anyhow::Result<Vec<_>>>()?;
    let of = |figure: fn(&[f64; 2]) -> f64| median(runs.iter().map(figure).collect());
    Ok([of(|run| run[0]), of(|run| run[1]), of(|run| run[0] / run[1])])
}

/// Has the exchanges' kernels route between `west2` and `east2`, over the cables of the ISP `blue`.
fn route_second_pair() -> anyhow::Result<()> {
    for exchange in EXCHANGES {
        run(&format!("ip netns exec {exchange} sysctl -w net.ipv4.ip_forward=1"))?;
    }
    for host in HOSTS.iter().filter(|host| host.port() == 2) {
        let [address, _] = host.addresses();
        let ip = format!("ip -n {}", host.exchange);
        // With no ARP, a device sends to its own MAC address.
        run(&format!("{ip} link set {} address {} arp off", host.name, host.mac()))?;
        run(&format!("{ip} route add {address} dev {}", host.name))?;
    }
    for span in spans().filter(|span| span.addresses[0].is_ipv4()) {
        run(&format!("ip -n {} route add 10.2.0.2 via {}", span.ends[0].0, span.addresses[1]))?;
        run(&format!("ip -n {} route add 10.1.0.2 via {}", span.ends[1].0, span.addresses[0]))?;
    }
    Ok(())
}

impl Trials<'_> {
    pub(super) async fn throughput(&self) -> anyhow::Result<Figures> {
        note("one TCP flow has a path that does not limit it");
        for pathlet in
            self.remote.pathlets(Default::default()).await?.into_iter().flat_map(|it| it.pathlet)
        {
            let bandwidth_kbps = Some(PATHLET_MBPS * 1000);
            let change =
                UpdatePathletRequest { id: pathlet.id, bandwidth_kbps, ..Default::default() };
            self.remote.update_pathlet(change).await?;
        }
        self.book(PathRequest { avoid_asns: vec![GREEN.asn], ..pair(1, RESERVED_MBPS, Some(6)) })
            .await?;
        let mut figures = Figures::default();
        if self.lab.switch() == Switch::Openflow {
            let runs = (0..RUNS).map(|_| mbps_of_pair(1)).collect::<anyhow::Result<_>>()?;
            figures.put("throughput_mbps", median(runs));
            return Ok(figures);
        }
        route_second_pair()?;
        wait_until("the kernels route", async || pings("west2", "10.2.0.2")).await?;
        let [alone, routed, ratio] = beside_routing()?;
        figures.put("throughput_mbps", alone);
        figures.put("routed_mbps", routed);
        figures.check("throughput_to_routed", ratio, ratio >= 0.6);

        note(format!("the same beside {OTHER_RULES} other flows"));
        self.book_other_flows().await?;
        let [crowded, ..] = beside_routing()?;
        figures.put("throughput_with_rules_mbps", crowded);
        figures.check("throughput_kept_with_rules", crowded / alone, crowded / alone >= 0.8);
        Ok(figures)
    }

    /// Each is a rule on every switch, and a shaper on the first.
    async fn book_other_flows(&self) -> anyhow::Result<()> {
        let request = |port: u16| {
            let flow = FlowMatch {
                protocol: Some(17),
                dst_port: Some(port.into()),
                ..FlowMatch::default()
            };
            let small =
                PathRequest { bandwidth_kbps: 100, bidirectional: false, ..pair(1, 0, None) };
            self.request(PathRequest { flow: Some(flow), ..small })
        };
        let requests = futures::stream::iter(1..=OTHER_RULES).map(request);
        let ids: Vec<_> = requests.buffer_unordered(256).try_collect().await?;
        if let Some(last) = ids.last() {
            self.reaches(last, ReservationState::Active).await?;
        }
        self.wait_until_all_are_active().await
    }
}
