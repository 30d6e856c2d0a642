//! The anchor's command line.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::PathBuf;

use cxp_proto::{Client, Profile};
use cxp_topology::{Asn, BadValue, IxpId};
use tracing_subscriber::EnvFilter;

use crate::agent::{Agent, AnchorError};
use crate::software::{self, SoftwareSwitch};

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The exchange whose switch this is
    #[arg(long)]
    ixp: IxpId,

    /// The file that says where the controllers are
    #[arg(long, env = "CXP_PROFILE", value_name = "FILE", required_unless_present = "controller")]
    profile: Option<PathBuf>,

    /// A controller's address, in place of a profile; may be repeated
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
    controller: Vec<String>,

    /// Where the software switch takes MPLS in UDP
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:0")]
    listen: SocketAddr,

    /// Where other anchors reach that socket, if not at the same address
    #[arg(long, value_name = "IP:PORT")]
    advertise: Option<SocketAddr>,

    /// Where packets go when they leave a path here, for one access ISP or for all; may be repeated
    #[arg(long, value_name = "[ASN=]IP:PORT", value_parser = parse_delivery)]
    deliver: Vec<(Option<Asn>, SocketAddr)>,

    /// Hold each packet for the advertised latency of its pathlet
    #[arg(long)]
    emulate_latency: bool,
}

fn parse_delivery(text: &str) -> Result<(Option<Asn>, SocketAddr), BadValue> {
    let (asn, address) = text.split_once('=').map_or((None, text), |(asn, at)| (Some(asn), at));
    Ok((asn.map(str::parse).transpose()?, address.parse().map_err(BadValue::new)?))
}

impl Options {
    /// Runs the anchor for as long as it can. With no controller it keeps forwarding.
    pub async fn run(self) -> AnchorError {
        match self.start() {
            Ok(agent) => agent.run().await,
            Err(error) => error,
        }
    }

    fn start(self) -> Result<Agent<SoftwareSwitch>, AnchorError> {
        let controllers = match &self.profile {
            Some(path) if self.controller.is_empty() => Profile::load(path)?.controllers,
            _ => self.controller,
        };
        let client = Client::new(&controllers)?;
        if self.advertise.unwrap_or(self.listen).ip().is_unspecified() {
            return Err(BadValue::new("other anchors need --advertise to reach this one").into());
        }
        let config = software::Config {
            listen: self.listen,
            deliveries: self.deliver.into_iter().collect(),
            emulate_latency: self.emulate_latency,
        };
        let switch = SoftwareSwitch::start(config)
            .map_err(|error| AnchorError::Listen { address: self.listen, error })?;
        let address = self.advertise.unwrap_or(switch.address());
        tracing::info!(ixp = %self.ixp, %address, "the software switch is up");
        Ok(Agent::new(client, self.ixp, address, switch))
    }
}

/// Sends logs to standard error, filtered by `RUST_LOG`.
pub fn log_to_stderr() {
    // openraft reports each failed heartbeat to a dead peer as an error, several times a second.
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "info,openraft=off".into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .with_target(false)
        .init();
}
