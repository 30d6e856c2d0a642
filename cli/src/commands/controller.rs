//! `cxp controller`

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{CommandFactory, Parser};
use cxp_controller::Config;
use cxp_proto::Credentials;
use cxp_stitching::{Method, Sampler};
use cxp_topology::table::FileError;
use cxp_topology::{BadValue, parse_duration, read_settings};

use super::told_to_stop;

#[derive(clap::Args)]
#[command(
    after_help = "A flag wins over its environment variable, and that over the configuration file.

Example, on each of three machines:
  cxp controller --id 1 --data /var/lib/cxp --credentials controller-1.toml --listen 192.0.2.1:7420 \\
    --peers 1=192.0.2.1:7420,2=192.0.2.2:7420,3=192.0.2.3:7420"
)]
pub struct Controller {
    /// A TOML file with any of these options, such as max_moves = 10
    #[arg(long, env = "CXP_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,

    #[command(flatten)]
    settings: Settings,
}

#[derive(Default, Parser)]
#[command(no_binary_name = true)]
struct Settings {
    /// This node's number in the cluster [default: 1]
    #[arg(long, env = "CXP_ID")]
    id: Option<u64>,

    /// The folder for its log and snapshot
    #[arg(long, env = "CXP_DATA", value_name = "DIR")]
    data: Option<PathBuf>,

    /// Where it serves clients, anchors and the other controllers [default: 127.0.0.1:7420]
    #[arg(long, env = "CXP_LISTEN", value_name = "IP:PORT")]
    listen: Option<SocketAddr>,

    /// Where it serves the HTTP API, the web console, metrics and health checks [default: a free port on 127.0.0.1]
    #[arg(long, env = "CXP_HTTP", value_name = "IP:PORT")]
    http: Option<SocketAddr>,

    /// Where users reach that, if under another name or behind a proxy
    #[arg(long, env = "CXP_HTTP_URL", value_name = "URL")]
    http_url: Option<String>,

    /// Serve HTTPS there, with this node's own certificate
    #[arg(long, env = "CXP_HTTP_TLS")]
    http_tls: bool,

    /// Serve HTTPS there, with this certificate chain in PEM; it is read again when it changes
    #[arg(long, env = "CXP_HTTP_CERTIFICATE", value_name = "FILE")]
    http_certificate: Option<PathBuf>,

    /// The private key of that certificate, in PEM
    #[arg(long, env = "CXP_HTTP_KEY", value_name = "FILE")]
    http_key: Option<PathBuf>,

    /// Let other machines call the HTTP API with no TLS
    #[arg(long, env = "CXP_HTTP_ALLOW_PLAIN")]
    http_allow_plain: bool,

    /// Every controller, this one included; leave out for a cluster of one
    #[arg(long, env = "CXP_PEERS", value_name = "ID=HOST:PORT", value_delimiter = ',', value_parser = parse_peer)]
    peers: Option<Vec<(u64, String)>>,

    /// Wait to be added to a running cluster, instead of founding one
    #[arg(long, env = "CXP_JOIN")]
    join: bool,

    /// This node's profile, from `cxp pki issue controller:ID`
    #[arg(long, env = "CXP_CREDENTIALS", value_name = "FILE")]
    credentials: Option<PathBuf>,

    /// Serve with no TLS, and let anyone who connects do anything
    #[arg(long, env = "CXP_PLAINTEXT")]
    plaintext: bool,

    /// The same on all nodes of a cluster, and on no other [default: a hash of the CA's certificate]
    #[arg(long, env = "CXP_CLUSTER_ID", value_name = "NAME")]
    cluster_id: Option<String>,

    /// The most log entries between two snapshots [default: 10000]
    #[arg(long, env = "CXP_SNAPSHOT_ENTRIES", value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    snapshot_entries: Option<u64>,

    /// The pause between rounds of reconfiguration; 0s turns them off [default: 30s]
    #[arg(long, env = "CXP_RECONFIGURE_INTERVAL", value_name = "Q", value_parser = parse_duration)]
    reconfigure_interval: Option<Duration>,

    /// The most paths that one reconfiguration may move; 0 never moves any [default: 64]
    #[arg(long, env = "CXP_MAX_MOVES", value_name = "N")]
    max_moves: Option<usize>,
    /// A repair may cost this many times the reservation's price; 0 is no limit [default: 10]
    #[arg(long, value_name = "N", env = "CXP_MAX_REPAIR_RATIO")]
    max_repair_ratio: Option<u32>,

    /// An RPKI cache to fetch ROAs from, over RTR; give every controller one
    #[arg(long, env = "CXP_RPKI_CACHE", value_name = "IP:PORT")]
    rpki_cache: Option<SocketAddr>,

    /// How paths are found: fewest-hops, pd, gd or gw [default: fewest-hops]
    #[arg(long, env = "CXP_SAMPLER")]
    sampler: Option<Method>,

    /// How many paths to sample for a request [default: 20]
    #[arg(long, env = "CXP_PATHS", value_name = "K", value_parser = clap::value_parser!(u16).range(1..=10_000))]
    paths: Option<u16>,

    /// The seed of the random choices [default: 1]
    #[arg(long, env = "CXP_SEED", value_name = "N")]
    seed: Option<u64>,
}

fn parse_peer(text: &str) -> Result<(u64, String), BadValue> {
    let peer =
        text.split_once('=').and_then(|(id, address)| Some((id.parse().ok()?, address.into())));
    peer.ok_or_else(|| BadValue::new("expected ID=HOST:PORT, like 1=192.0.2.1:7420"))
}

impl Settings {
    /// The file's keys are read as the flags of the same names, so the two cannot drift apart.
    fn from_file(path: &Path) -> Result<Self, FileError> {
        let text = read_settings(path).map_err(|error| FileError::new(path, error))?;
        let table: toml::Table = text.parse().map_err(|error| FileError::new(path, error))?;
        let keys: Vec<_> =
            Self::command().get_arguments().map(|flag| flag.get_id().to_string()).collect();
        if let Some(key) = table.keys().find(|key| !keys.contains(&key.replace('-', "_"))) {
            return Err(FileError::new(
                path,
                format!("unknown key {key:?}; the keys are {}", keys.join(", ")),
            ));
        }
        let flags = table.iter().map(|(key, value)| Self::as_flag(key, value));
        let flags: Vec<_> =
            flags.collect::<Result<_, _>>().map_err(|bad| FileError::new(path, bad))?;
        let mut settings = Self::try_parse_from(flags.into_iter().flatten()).map_err(|error| {
            let message = error.to_string();
            let first_line = message.lines().next().unwrap_or_default();
            FileError::new(path, first_line.trim_start_matches("error: "))
        })?;
        let Self { data, credentials, http_certificate, http_key, .. } = &mut settings;
        for file in [data, credentials, http_certificate, http_key].into_iter().flatten() {
            *file = path.parent().unwrap_or(path).join(&file);
        }
        Ok(settings)
    }

    /// A key that is `false` has none.
    fn as_flag(key: &str, value: &toml::Value) -> Result<Option<String>, String> {
        let name = key.replace('_', "-");
        let command = Self::command();
        let argument = command.get_arguments().find(|it| it.get_long() == Some(&name));
        let is_switch = argument.is_some_and(|it| !it.get_action().takes_values());
        let plain =
            |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
        let text = match value {
            toml::Value::Boolean(is_set) => return Ok(is_set.then(|| format!("--{name}"))),
            _ if is_switch => return Err(format!("{key}: write true or false, with no quotes")),
            toml::Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(","),
            value => plain(value),
        };
        let flag = format!("--{name}={text}");
        let error = Self::try_parse_from([&flag]).err();
        match error.as_ref().and_then(std::error::Error::source) {
            Some(cause) => Err(format!("{key}: {cause}")),
            None => Ok(Some(flag)),
        }
    }
}

impl Controller {
    pub async fn run(self) -> anyhow::Result<()> {
        let given = self.settings;
        let file = self.config.as_deref().map(Settings::from_file).transpose()?.unwrap_or_default();
        let credentials = match (given.credentials.or(file.credentials), given.plaintext || file.plaintext) {
            (Some(profile), false) => Credentials::load(&profile)?.0,
            (None, true) => Credentials::default(),
            _ => return Err(BadValue::new("give either --credentials FILE, from `cxp pki issue controller:ID`, or --plaintext").into()),
        };
        let data = given
            .data
            .or(file.data)
            .ok_or_else(|| BadValue::new("give the data folder with --data DIR"))?;
        let listen = given.listen.or(file.listen).unwrap_or(([127, 0, 0, 1], 7420).into());
        let mut config = Config::new(given.id.or(file.id).unwrap_or(1), listen, data, credentials);
        for (id, address) in given.peers.or(file.peers).unwrap_or_default() {
            if config.peers.insert(id, address).is_some() {
                return Err(BadValue::new(format!("--peers names node {id} twice")).into());
            }
        }
        let paths = given.paths.or(file.paths).map_or(Sampler::DEFAULT_PATHS, Into::into);
        config.sampler = Sampler::new(
            given.sampler.or(file.sampler).unwrap_or_default(),
            paths,
            given.seed.or(file.seed).unwrap_or(1),
        );
        config.http = given.http.or(file.http).unwrap_or(config.http);
        config.http_url = given.http_url.or(file.http_url);
        config.http_tls = given.http_tls || file.http_tls;
        config.http_certificate = given.http_certificate.or(file.http_certificate);
        config.http_key = given.http_key.or(file.http_key);
        config.http_allow_plain = given.http_allow_plain || file.http_allow_plain;
        config.rpki_cache = given.rpki_cache.or(file.rpki_cache);
        config.join = given.join || file.join;
        config.cluster_id = given.cluster_id.or(file.cluster_id).unwrap_or(config.cluster_id);
        config.snapshot_entries =
            given.snapshot_entries.or(file.snapshot_entries).unwrap_or(config.snapshot_entries);
        config.reconfigure_interval = given
            .reconfigure_interval
            .or(file.reconfigure_interval)
            .unwrap_or(config.reconfigure_interval);
        config.most_moves = given.max_moves.or(file.max_moves).unwrap_or(config.most_moves);
        config.max_repair_ratio =
            given.max_repair_ratio.or(file.max_repair_ratio).unwrap_or(config.max_repair_ratio);
        Ok(cxp_controller::run(config, told_to_stop()?).await?)
    }
}
