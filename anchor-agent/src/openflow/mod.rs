//! Drives an OpenFlow 1.3 switch, and touches nothing on it that is not ours.
//!
//! - The two halves: `switch` for rules and counters, `probe_port` for what must not wait, and
//!   `shared` between them.
//! - What should be there: `flows` compiles a rule, with `policing`, `fragments` and `ethernet`, and
//!   `wanted` keeps the results. `cookie` says how our flows are known.
//! - What is there: `survey` reads it into `held`, with a `record` for each entry.
//! - `install` makes up the difference, `liveness` fails over, and `counters` counts.
//! - Probes: `frame` encodes them, and `overrun` notices their loss.
//! - The channel: `supervisor` keeps a `connection`, over `transport` and `tls` and after a
//!   `handshake`. `wire` encodes the messages.

mod connection;
mod cookie;
mod counters;
mod ethernet;
mod flows;
mod fragments;
mod frame;
mod handshake;
mod held;
mod install;
mod liveness;
mod overrun;
mod policing;
mod probe_port;
mod record;
mod shared;
mod supervisor;
mod survey;
mod switch;
#[cfg(test)]
mod tests;
mod tls;
mod transport;
mod wanted;
mod wire;

use std::sync::Arc;

use cxp_topology::{BadValue, IxpId};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use self::cookie::Mark;
use self::handshake::Identity;
use self::probe_port::OpenFlowPort;
use self::shared::{MAX_ARRIVALS, Shared};
use self::supervisor::Supervisor;
use self::switch::OpenFlowSwitch;
use self::tls::Tls;
pub(crate) use self::tls::TlsFiles;
pub(crate) use self::transport::Target;
use self::wanted::Wanted;
use crate::AnchorError;
use crate::ports::Ports;
use crate::switch::Driver;

pub(crate) struct Config {
    pub ixp: IxpId,
    pub target: Target,
    pub tls: Option<TlsFiles>,
    pub datapath_id: Option<u64>,
    pub ports: Ports,
    /// The queue of each port that reserved traffic leaves by.
    pub queue: Option<u32>,
    /// The most probes a second that an anchor sends.
    pub probe_rate: u32,
}

/// Reads up to 16 hexadecimal digits, as `ovs-ofctl show` and `ovs-vsctl` print them.
pub(crate) fn parse_datapath_id(text: &str) -> Result<u64, BadValue> {
    let digits = text.strip_prefix("0x").unwrap_or(text).replace(':', "");
    u64::from_str_radix(&digits, 16)
        .map_err(|_| BadValue::new("expected up to 16 hexadecimal digits, like 0000aabbccddeeff"))
}

/// A task that ends with its owner.
struct Task(JoinHandle<()>);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Waits until the right switch is there. The connection is kept for as long as either half lives.
pub(crate) async fn connect(
    config: Config,
) -> Result<Driver<OpenFlowSwitch, OpenFlowPort>, AnchorError> {
    if config.target.has_tls() != config.tls.is_some() {
        let problem = "--openflow-key, --openflow-cert and --openflow-ca go with ssl: and pssl:";
        return Err(BadValue::new(problem).into());
    }
    let tls = config.tls.as_ref().map(Tls::load).transpose()?;
    let (sender, arrivals) = mpsc::channel(MAX_ARRIVALS);
    let shared = Arc::new(Shared::new(sender));
    let mark = Mark::of(&config.ixp);
    let identity = Identity { mark, required: config.datapath_id, pinned: None };
    let supervisor = Supervisor::new(shared.clone(), identity, tls);
    let supervisor = Arc::new(Task(match config.target {
        Target::Listen { address, .. } => {
            let listener = TcpListener::bind(address).await;
            let listener = listener.map_err(|error| AnchorError::Listen { address, error })?;
            tracing::info!(%address, "waiting for the OpenFlow switch to connect");
            tokio::spawn(supervisor.listen(listener))
        }
        target => tokio::spawn(supervisor.connect(target)),
    }));
    let connection = loop {
        match shared.connection() {
            Some(connection) => break connection,
            None => shared.notify.notified().await,
        }
    };
    let ports = Arc::new(config.ports);
    let wanted =
        Wanted::new(ports.clone(), mark, config.probe_rate, config.queue, connection.features);
    let switch = OpenFlowSwitch::new(shared.clone(), supervisor.clone(), mark, connection, wanted);
    let port = OpenFlowPort { shared, ports, queue: config.queue, _supervisor: supervisor };
    Ok(Driver { switch, port, arrivals })
}
