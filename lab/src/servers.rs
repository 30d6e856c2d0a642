//! The exchanges of a lab with Linux anchors. Each is a network namespace, and each pathlet a tunnel.

use super::inside::run;
use super::plan::{EXCHANGES, HOSTS, circuit_device, circuit_network, spans, switch_ports};

/// With routers, the hosts are not on the exchange's ports.
fn ports(exchange: &str, has_routers: bool) -> Vec<(String, u32)> {
    let mut ports = switch_ports(exchange);
    ports.retain(|(device, _)| !has_routers || HOSTS.iter().all(|host| host.name != device));
    ports
}

/// Gives an exchange a network namespace, with the devices of its ports.
pub(super) fn isolate(exchange: &str, has_routers: bool) -> anyhow::Result<()> {
    run(&format!("ip netns add {exchange}"))?;
    run(&format!("ip -n {exchange} link set lo up"))?;
    for (device, _) in ports(exchange, has_routers) {
        run(&format!("ip link set {device} netns {exchange}"))?;
        // With no address it says nothing. Some kernels have no IPv6 at all.
        _ = run(&format!("ip -n {exchange} link set {device} addrgenmode none"));
        run(&format!("ip -n {exchange} link set {device} up"))?;
    }
    Ok(())
}

pub(super) fn wire(has_routers: bool) -> anyhow::Result<()> {
    for exchange in EXCHANGES {
        isolate(exchange, has_routers)?;
        // Otherwise a port that goes down loses its IPv6 address.
        let keep_addresses = "net.ipv6.conf.all.keep_addr_on_down=1";
        run(&format!("ip netns exec {exchange} sysctl -w {keep_addresses}"))?;
        let device = circuit_device(exchange);
        let network = circuit_network(exchange);
        run(&format!("ip -n {exchange} address add {network}.1/24 dev {device}"))?;
        run(&format!("ip address add {network}.2/24 dev {device}i"))?;
    }
    for span in spans() {
        for ((exchange, _, device), address) in span.ends.iter().zip(span.addresses) {
            let prefix = if address.is_ipv6() { "64 nodad" } else { "24" };
            run(&format!("ip -n {exchange} address add {address}/{prefix} dev {device}"))?;
        }
    }
    Ok(())
}

/// `speed` gives one port a speed, so that reserved traffic goes first there.
pub(super) fn anchor_options(
    exchange: &str,
    has_routers: bool,
    speed: Option<(&str, u64)>,
) -> String {
    let client = format!("{}.2:4789", circuit_network(exchange));
    let mut line = format!("--linux --netns {exchange} --deliver {client}");
    for (device, port) in ports(exchange, has_routers) {
        line += &format!(" --device {port}={device}");
        if let Some((_, mbps)) = speed.filter(|(limited, _)| *limited == device) {
            line += &format!("@{mbps}M");
        }
    }
    line
}
