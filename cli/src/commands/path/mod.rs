//! `cxp path`

mod pair;
mod ping;
mod quote;
mod request;
mod trace;

use std::time::Duration;

use anyhow::ensure;
use cxp_client::Remote;
use cxp_proto::v1::admission::Outcome;
use cxp_proto::v1::{Direction, ModifyPathRequest, PingPathRequest, Reservation, ReservationState};
use cxp_proto::{is_transient, new_key};
use cxp_topology::{Bandwidth, Endpoint, Latency, Money, Mtu, Receiver, Timestamp};
use tokio::time::{Instant, sleep};
use tonic::Status;
use xxhash_rust::xxh3::xxh3_64;

use self::pair::Pair;
pub use self::ping::Ping;
use self::request::{Protect, Request};
use super::{Context, reservation};
use crate::exit::Refused;
use crate::output::{Output, table};
use crate::quantity::{
    burst_or_default, demanded_bandwidth, end_or_never, latency_bound, new_end, sender_or_any,
};

/// How long a command waits for anchors to confirm rules, and for one that is away to come back.
const ACTIVATION_TIMEOUT: Duration = Duration::from_secs(5);
const RECONNECTION_TIMEOUT: Duration = Duration::from_millis(300);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Reserve a path, and give its anchors a moment to confirm it
    Request(Box<Request>),
    /// Reserve two paths that are diverse from each other, or neither
    #[command(after_help = "Examples:
  cxp path pair --from ams-ix --to nyiix --bandwidth 1G --latency 80ms --diverse isps
  cxp path pair --from-port acme-ams/100 --to-port acme-nyc/100 --bandwidth 1G --latency 80ms \\
    --second-from-port acme-ams/101 --second-to-port acme-nyc/101")]
    Pair(Box<Pair>),
    /// List the paths that a request could have, from the fastest to the cheapest; books nothing
    #[command(
        after_help = "Example:\n  cxp path quote --from ams-ix --to jpnap --bandwidth 1G --latency 200ms"
    )]
    Quote(Box<Request>),
    /// Make a held reservation firm
    #[command(after_help = "Example:\n  cxp path commit \"$id\"")]
    Commit { id: String },
    /// Show one reservation
    #[command(after_help = "Example:\n  cxp path show \"$id\" --json")]
    Show { id: String },
    /// List the reservations that have not ended
    #[command(after_help = "Example:\n  cxp path list --all")]
    List {
        /// Also those that have
        #[arg(long)]
        all: bool,
    },
    /// Change a reservation's terms; if they cannot be met, it stays as it is
    #[command(after_help = "Example:\n  cxp path modify \"$id\" --bandwidth 500M")]
    #[command(group = clap::ArgGroup::new("terms").arg("protect").required(true).multiple(true))]
    Modify {
        id: String,
        /// The new bandwidth
        #[arg(long, value_name = "Q", group = "terms", value_parser = demanded_bandwidth, allow_hyphen_values = true)]
        bandwidth: Option<Bandwidth>,
        /// The new latency bound
        #[arg(long, value_name = "Q", group = "terms", value_parser = latency_bound, allow_hyphen_values = true)]
        latency: Option<Latency>,
        /// The new end, in RFC 3339, or never
        #[arg(long, value_name = "TIME", group = "terms", value_parser = end_or_never)]
        end: Option<Timestamp>,
        #[command(flatten)]
        protection: Protect,
        /// The new budget: the most a month that a change to more may bring its price to
        #[arg(long, value_name = "AMOUNT", group = "terms")]
        budget: Option<Money>,
        /// The new MTU, from 1280 to 9216
        #[arg(long, value_name = "BYTES", group = "terms", allow_hyphen_values = true)]
        mtu: Option<Mtu>,
        /// The new burst, from 1ms to 1s, or default for the anchor's choice
        #[arg(long, value_name = "Q", group = "terms", value_parser = burst_or_default, allow_hyphen_values = true)]
        burst: Option<u64>,
        /// The new sender, or any
        #[arg(long, value_name = "IP[:PORT]", group = "terms", value_parser = sender_or_any)]
        sender: Option<String>,
        /// The same for the ingress of the path back
        #[arg(long, value_name = "IP[:PORT]", group = "terms", value_parser = sender_or_any)]
        reverse_sender: Option<String>,
    },
    /// Add receivers to a multicast tree
    #[command(after_help = "Example:\n  cxp path join \"$id\" jpnap=150ms")]
    Join {
        id: String,
        /// Each an IP address or an exchange, perhaps with a latency bound of its own
        #[arg(value_name = "ENDPOINT[=Q]", required = true)]
        receivers: Vec<Receiver>,
    },
    /// Take receivers off a multicast tree
    #[command(after_help = "Example:\n  cxp path leave \"$id\" jpnap")]
    Leave {
        id: String,
        #[arg(value_name = "ENDPOINT", required = true)]
        receivers: Vec<Endpoint>,
    },
    /// End a reservation and free its capacity
    #[command(after_help = "Example:\n  cxp path release \"$id\"")]
    Release { id: String },
    /// Send probe packets along a path, through its anchors
    #[command(after_help = "Example:\n  cxp path ping \"$id\" --count 20")]
    Ping {
        id: String,
        /// How many to send
        #[arg(long, short, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
        count: u32,
        /// Along the path back
        #[arg(long)]
        reverse: bool,
        /// To just this receiver of a tree
        #[arg(long, value_name = "ENDPOINT")]
        receiver: Option<String>,
    },
    /// Go along a path hop by hop, with what is measured on each
    #[command(after_help = "Example:\n  cxp path trace \"$id\"")]
    Trace { id: String },
    /// Print the present state of one reservation or of all, then a line for each change
    #[command(after_help = "Example:\n  cxp path watch --json")]
    Watch { id: Option<String> },
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let remote = context.remote()?;
        let output = &context.output;
        let show = |shown: Reservation| {
            Ok(output.result(reservation::json(&shown), || reservation::details(&shown))?)
        };
        let modify = async |change| {
            show(activated(&remote, admitted(remote.modify_path(change).await?, output)?).await)
        };
        match self {
            Self::Request(request) => {
                let key = request.key.clone().unwrap_or_else(new_key);
                let outcome = remote.request_path(request.to_wire(), key.clone()).await;
                let outcome = outcome.map_err(|status| safe_to_repeat(status, &key))?;
                let held = activated(&remote, admitted(outcome, output)?).await;
                let is_open = held.ended_unix_us.is_none();
                show(held)?;
                ensure!(is_open, "the reservation has ended");
                Ok(())
            }
            Self::Pair(pair) => pair.run(&remote, output).await,
            Self::Modify {
                id,
                bandwidth,
                latency,
                end,
                protection,
                budget,
                mtu,
                burst,
                sender,
                reverse_sender,
            } => {
                let (end_unix_us, endless) = new_end(end);
                let bandwidth_kbps = bandwidth.map(Bandwidth::kbps);
                let max_latency_us = latency.map(|bound| bound.micros().into());
                let change = ModifyPathRequest {
                    id,
                    bandwidth_kbps,
                    max_latency_us,
                    end_unix_us,
                    endless,
                    protection: protection.to_wire(),
                    budget_micros: budget.map(Money::micros),
                    mtu: mtu.map(Mtu::bytes),
                    burst_us: burst,
                    sender,
                    reverse_sender,
                    ..Default::default()
                };
                modify(change).await
            }
            Self::Join { id, receivers } => {
                let join = receivers.iter().map(Into::into).collect();
                modify(ModifyPathRequest { id, join, ..Default::default() }).await
            }
            Self::Leave { id, receivers } => {
                let leave = receivers.iter().map(ToString::to_string).collect();
                modify(ModifyPathRequest { id, leave, ..Default::default() }).await
            }
            Self::Quote(request) => {
                quote::show(remote.quote_path(request.to_wire()).await?, output)
            }
            Self::Commit { id } => show(activated(&remote, remote.commit_path(id).await?).await),
            Self::Show { id } => show(remote.path(id).await?),
            Self::Release { id } => show(remote.release_path(id).await?),
            Self::List { all } => {
                let listed = remote.paths(all).await?;
                let text = || table(&reservation::HEADER, listed.iter().map(reservation::row));
                Ok(output.result(listed.iter().map(reservation::json).collect(), text)?)
            }
            Self::Ping { id, count, reverse, receiver } => {
                let direction =
                    if reverse { Direction::Reverse } else { Direction::Forward }.into();
                let ping = Ping::from(
                    remote
                        .ping_path(PingPathRequest {
                            id,
                            count,
                            direction,
                            receiver: receiver.unwrap_or_default(),
                        })
                        .await?,
                );
                output.result(ping.json(), || &ping)?;
                ensure!(ping.median().is_some(), "no probe arrived");
                Ok(())
            }
            Self::Trace { id } => trace::show(&remote.trace_path(id).await?, output),
            Self::Watch { id } => watch(&remote, id.unwrap_or_default(), output).await,
        }
    }
}

/// Where a booking may or may not have happened, says how to find out.
fn safe_to_repeat(status: Status, key: &str) -> Status {
    if !is_transient(&status) {
        return status;
    }
    let problem = status.message();
    Status::unavailable(format!("{problem}; to try again without booking twice, add --key {key}"))
}

pub fn admitted(outcome: Outcome, output: &Output) -> anyhow::Result<Reservation> {
    match outcome {
        Outcome::Reservation(reservation) => Ok(reservation),
        Outcome::Refusal(refusal) => {
            output.json_only(reservation::refusal_json(&refusal))?;
            Err(Refused(refusal.reason).into())
        }
    }
}

/// The reservation once its anchors have confirmed it, or as it stands if they do not.
pub async fn activated(remote: &Remote, mut latest: Reservation) -> Reservation {
    let started = Instant::now();
    loop {
        let settled =
            latest.state() != ReservationState::Pending && latest.missing_anchors.is_empty();
        let timeout = if latest.offline_anchors.is_empty() {
            ACTIVATION_TIMEOUT
        } else {
            RECONNECTION_TIMEOUT
        };
        if settled || started.elapsed() > timeout {
            return latest;
        }
        sleep(Duration::from_millis(10)).await;
        // It is booked whatever happens now, and its id must reach the user.
        match remote.path(latest.id.clone()).await {
            Ok(newer) => latest = newer,
            Err(_) => return latest,
        }
    }
}

async fn watch(remote: &Remote, id: String, output: &Output) -> anyhow::Result<()> {
    let mut printed = std::collections::HashMap::new();
    loop {
        let mut changes = remote.watch_paths(id.clone()).await?;
        let ended: Status = loop {
            match changes.message().await {
                Ok(Some(changed)) => {
                    // A new leader starts with all that has been printed already.
                    let json = reservation::json(&changed);
                    let digest = xxh3_64(json.to_string().as_bytes());
                    let is_news = printed.insert(changed.id.clone(), digest) != Some(digest);
                    if is_news && !output.event(json, || reservation::line(&changed))? {
                        return Ok(());
                    }
                }
                Ok(None) => return Ok(()),
                Err(status) => break status,
            }
        };
        if !is_transient(&ended) {
            return Err(ended.into());
        }
    }
}
