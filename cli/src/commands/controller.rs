//! `cxp controller`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use cxp_controller::Config;
use cxp_topology::{BadValue, parse_duration};

use super::sampling::Sampling;
use super::told_to_stop;

#[derive(clap::Args)]
#[command(after_help = "Example, on each of three machines:
  cxp controller --id 1 --data /var/lib/cxp --listen 192.0.2.1:7420 \\
    --peers 1=192.0.2.1:7420,2=192.0.2.2:7420,3=192.0.2.3:7420")]
pub struct Controller {
    /// This node's number in the cluster
    #[arg(long, default_value_t = 1)]
    id: u64,

    /// The folder for its log and snapshot
    #[arg(long, value_name = "DIR")]
    data: PathBuf,

    /// Where it serves clients, anchors and the other controllers
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:7420")]
    listen: SocketAddr,

    /// Every controller, this one included; leave out for a cluster of one
    #[arg(long, value_name = "ID=HOST:PORT", value_delimiter = ',', value_parser = parse_peer)]
    peers: Vec<(u64, String)>,

    /// The most log entries between two snapshots [default: 10000]
    #[arg(long, env = "CXP_SNAPSHOT_ENTRIES", value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    snapshot_entries: Option<u64>,

    /// The pause between rounds of reconfiguration; 0s turns them off [default: 30s]
    #[arg(long, env = "CXP_RECONFIGURE_INTERVAL", value_name = "Q", value_parser = parse_duration)]
    reconfigure_interval: Option<Duration>,

    /// The most paths that one reconfiguration may move; 0 never moves any [default: 64]
    #[arg(long, env = "CXP_MAX_MOVES", value_name = "N")]
    max_moves: Option<usize>,

    #[command(flatten)]
    sampling: Sampling,
}

fn parse_peer(text: &str) -> Result<(u64, String), BadValue> {
    let peer =
        text.split_once('=').and_then(|(id, address)| Some((id.parse().ok()?, address.into())));
    peer.ok_or_else(|| BadValue::new("expected ID=HOST:PORT, like 1=192.0.2.1:7420"))
}

impl Controller {
    pub async fn run(self) -> anyhow::Result<()> {
        let mut config = Config::new(self.id, self.listen, self.data);
        for (id, address) in self.peers {
            if config.peers.insert(id, address).is_some() {
                return Err(BadValue::new(format!("--peers names node {id} twice")).into());
            }
        }
        config.sampler = self.sampling.build();
        config.snapshot_entries = self.snapshot_entries.unwrap_or(config.snapshot_entries);
        config.reconfigure_interval =
            self.reconfigure_interval.unwrap_or(config.reconfigure_interval);
        config.most_moves = self.max_moves.unwrap_or(config.most_moves);
        Ok(cxp_controller::run(config, told_to_stop()?).await?)
    }
}
