//! The Linux anchor: the kernel forwards, programmed through netlink. It needs `CAP_NET_ADMIN` in its
//! network namespace, and no root.
//!
//! - The two halves: `switch` for rules and counters, and `probes` with `failover` for what must not wait.
//! - What should be there: `compiler` turns a rule into `entries`, `relays` has the chains that many
//!   share and `pipeline` those that all do, and `wanted` keeps them, in a `ledger`. `site` says where links meet the machine, from `config`, with `numbers`.
//! - `datapath` makes up the difference, `counts` counts, and `lookout` notices drift.
//!   `blockages` notices what the machine's own firewall or queues drop.
//! - `host`: what BGP and STAMP need of the machine. `forwarding`: whether it passes on what plain routes draw.
//! - The kernel's parts, each through `netlink`: `nft`, `routing`, `queues` and `devices`. `vlans` makes
//!   VLAN devices, and `tagger` stands in for them.

mod blockages;
mod compiler;
mod config;
mod counts;
mod datapath;
mod devices;
mod entries;
mod failover;
mod forwarding;
mod host;
mod ledger;
mod lookout;
mod netlink;
mod nft;
mod numbers;
mod pipeline;
mod probes;
mod queues;
mod relays;
mod routing;
mod site;
mod switch;
mod tagger;
mod vlans;
mod wanted;

use std::fs::File;
use std::hash::{Hash, Hasher};
use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns};
use tokio::sync::{Notify, oneshot};
use xxhash_rust::xxh3::Xxh3Default;

pub(crate) use self::config::{Config, PortDevice, parse_device, port_devices};
use self::datapath::Datapath;
use self::failover::Failover;
pub(crate) use self::host::Host;
use self::lookout::Lookout;
use self::probes::{LinuxPort, Senders};
use self::site::Site;
use self::switch::{LinuxSwitch, Task};
use crate::AnchorError;
use crate::reporter::Reporter;
use crate::switch::Driver;

/// The fewest probes a second that the kernel lets through to the agent.
const MIN_PROBE_LIMIT: u32 = 20_000;

/// The same in every run of an agent.
fn fingerprint<T: Hash>(thing: &T) -> u64 {
    let mut hasher = Xxh3Default::new();
    thing.hash(&mut hasher);
    hasher.finish()
}

/// Checks that the kernel has all that it needs, and makes the anchor's own devices. Rules are left
/// as they are found.
pub(crate) async fn start(
    config: Config,
) -> Result<(Driver<LinuxSwitch, LinuxPort>, Host), AnchorError> {
    let namespace = config.namespace.clone();
    let (ready, driver) = oneshot::channel();
    let (sender, tasks) = std::sync::mpsc::channel::<Task>();
    // Sockets, devices and further threads belong to the namespace of the thread that makes them.
    let work = move || match open(config, sender) {
        Ok((driver, mut datapath)) => {
            _ = ready.send(Ok(driver));
            tasks.iter().for_each(|task| task(&mut datapath));
        }
        Err(problem) => _ = ready.send(Err(problem)),
    };
    spawn("datapath", work).map_err(AnchorError::Kernel)?;
    let driver = driver.await.expect("the datapath's thread has panicked");
    let driver: Driver<_, LinuxPort> = driver.map_err(AnchorError::Kernel)?;
    let host = Host { namespace, site: driver.port.site.clone() };
    Ok((driver, host))
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), String> {
    let thread = std::thread::Builder::new().name(name.into()).spawn(work);
    thread.map(drop).map_err(|error| format!("cannot start a thread: {error}"))
}

fn enter(namespace: &Path) -> Result<(), String> {
    let path = Path::new("/run/netns").join(namespace);
    let entered = File::open(&path).and_then(|file| Ok(setns(file, CloneFlags::CLONE_NEWNET)?));
    entered
        .map_err(|error| format!("cannot enter the network namespace {}: {error}", path.display()))
}

fn refused(error: netlink::Error) -> String {
    match error.errno {
        Errno::EPERM => "a Linux anchor needs the capability CAP_NET_ADMIN".into(),
        Errno::EPROTONOSUPPORT => "this kernel lacks nftables (NF_TABLES)".into(),
        _ => format!("cannot talk to the kernel: {error}"),
    }
}

fn open(
    config: Config,
    tasks: std::sync::mpsc::Sender<Task>,
) -> Result<(Driver<LinuxSwitch, LinuxPort>, Datapath), String> {
    config.namespace.as_deref().map(enter).transpose()?;
    if let Some(feature) = nft::missing_feature().map_err(refused)? {
        return Err(format!("this kernel lacks {feature}"));
    }
    let log = probes::subscribe().map_err(|error| match error.errno {
        Errno::EPERM | Errno::EBUSY => "another anchor runs in this network namespace".into(),
        _ => refused(error),
    })?;
    let probe_limit = MIN_PROBE_LIMIT.max(config.probe_rate.saturating_mul(2));
    let site = Arc::new(Site::new(config));
    let writer = Arc::new(nft::Writer::open().map_err(refused)?);
    let (failover, fail_over) = Failover::new(writer.clone());
    let lookout = Lookout::open().map_err(refused)?;
    let senders = Senders::open().map_err(|error| refused(error.into()))?;
    let mut datapath = Datapath::new(site.clone(), writer.clone(), failover.clone(), probe_limit)
        .map_err(refused)?;
    datapath.start()?;

    let (reporter, arrivals) = Reporter::new();
    let reporter = Arc::new(reporter);
    let drift = Arc::new(Notify::new());
    let switch = LinuxSwitch::new(tasks, reporter.clone(), drift.clone());
    let port = LinuxPort { site: site.clone(), failover, reporter: reporter.clone(), senders };
    let listener = reporter.clone();
    let listened = site.clone();
    spawn("probes", move || probes::listen(log, &listened, &listener))?;
    spawn("failover", fail_over)?;
    spawn("lookout", move || lookout.run(&site, &writer, &reporter, &drift))?;
    Ok((Driver { switch, port, arrivals }, datapath))
}
