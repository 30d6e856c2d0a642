//! `cxp path`

mod activation;
mod pair;
mod ping;
mod quote;
mod request;
mod trace;

use std::time::Duration;

use anyhow::ensure;
use cxp_client::Remote;
use cxp_proto::v1::admission::Outcome;
use cxp_proto::v1::{Direction, ModifyPathRequest, PingPathRequest, Reservation};
use cxp_proto::{is_transient, new_key};
use cxp_topology::{Bandwidth, Endpoint, Money, Mtu, Receiver, Timestamp};
use tonic::Status;
use xxhash_rust::xxh3::xxh3_64;

use self::activation::Activation;
pub use self::activation::activated;
use self::pair::Pair;
pub use self::ping::Ping;
use self::request::{Protect, Request};
use super::{Context, reservation};
use crate::exchange_names::ExchangeResolver;
use crate::exit::Refused;
use crate::listing::Listing;
use crate::output::Output;
use crate::quantity::{
    bound_or_none, burst_or_default, demanded_bandwidth, new_end, sender_or_any,
};
use crate::when;

const ID_HELP: &str = "The reservation's name, its id, or the first 8 characters of that";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Reserve a path, and give its anchors a moment to confirm it
    Request {
        #[command(flatten)]
        request: Box<Request>,
        #[command(flatten)]
        activation: Activation,
    },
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
    Quote {
        #[command(flatten)]
        request: Box<Request>,
        #[command(flatten)]
        listing: Listing,
    },
    /// Make a held reservation firm
    #[command(after_help = "Example:\n  cxp path commit web")]
    Commit {
        #[arg(help = ID_HELP)]
        id: String,
        #[command(flatten)]
        activation: Activation,
    },
    /// Show one reservation
    #[command(after_help = "Example:\n  cxp path show web --json")]
    Show {
        #[arg(help = ID_HELP)]
        id: String,
        #[command(flatten)]
        activation: Activation,
    },
    /// List the reservations that have not ended
    #[command(
        after_help = "Examples:\n  cxp path list --all\n  cxp path list --filter state=active --sort -bandwidth --csv"
    )]
    List {
        /// Also those that have
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        listing: Listing,
    },
    /// Change a reservation's terms; if they cannot be met, it stays as it is
    #[command(after_help = "Example:\n  cxp path modify web --bandwidth 500M")]
    #[command(group = clap::ArgGroup::new("terms").arg("protect").required(true).multiple(true))]
    Modify {
        #[arg(help = ID_HELP)]
        id: String,
        /// The new bandwidth
        #[arg(long, value_name = "Q", group = "terms", value_parser = demanded_bandwidth, allow_hyphen_values = true)]
        bandwidth: Option<Bandwidth>,
        /// The new latency bound, or none
        #[arg(long, value_name = "Q", group = "terms", value_parser = bound_or_none, allow_hyphen_values = true)]
        latency: Option<u64>,
        /// The new end, like "2030-01-31 09:00 Europe/Berlin" or +2h, or never
        #[arg(long, value_name = "TIME", group = "terms", value_parser = when::end_or_never)]
        end: Option<Timestamp>,
        /// End it this long after its start, or after now if it has begun
        #[arg(long = "for", value_name = "Q", group = "terms", conflicts_with = "end", value_parser = when::duration, allow_hyphen_values = true)]
        duration: Option<Duration>,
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
        #[command(flatten)]
        activation: Activation,
    },
    /// Add receivers to a multicast tree
    #[command(after_help = "Example:\n  cxp path join tv jpnap=150ms")]
    Join {
        #[arg(help = ID_HELP)]
        id: String,
        /// Each an IP address or an exchange, perhaps with a latency bound of its own
        #[arg(value_name = "ENDPOINT[=Q]", required = true)]
        receivers: Vec<Receiver>,
    },
    /// Take receivers off a multicast tree
    #[command(after_help = "Example:\n  cxp path leave tv jpnap")]
    Leave {
        #[arg(help = ID_HELP)]
        id: String,
        #[arg(value_name = "ENDPOINT", required = true)]
        receivers: Vec<Endpoint>,
    },
    /// End a reservation and free its capacity
    #[command(after_help = "Example:\n  cxp path release web")]
    Release {
        #[arg(help = ID_HELP)]
        id: String,
    },
    /// Send probe packets along a path, through its anchors
    #[command(after_help = "Example:\n  cxp path ping web --count 20")]
    Ping {
        #[arg(help = ID_HELP)]
        id: String,
        /// How many to send
        #[arg(long, short, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
        count: u32,
        /// Along the path back
        #[arg(long)]
        reverse: bool,
        /// To just this receiver of a tree
        #[arg(long, value_name = "ENDPOINT")]
        receiver: Option<Endpoint>,
    },
    /// Go along a path hop by hop, with what is measured on each
    #[command(after_help = "Example:\n  cxp path trace web")]
    Trace {
        #[arg(help = ID_HELP)]
        id: String,
    },
    /// Print the present state of one reservation or of all, then a line for each change
    #[command(after_help = "Example:\n  cxp path watch --json")]
    Watch {
        #[arg(help = ID_HELP)]
        id: Option<String>,
    },
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let remote = context.remote()?;
        let output = &context.output;
        let show = |shown: &Reservation| {
            anyhow::Ok(output.result(reservation::json(shown), || reservation::details(shown))?)
        };
        let show_when_active = async |reservation, activation: Activation| {
            let mut latest = [reservation];
            activation.wait(&remote, &mut latest).await;
            let [latest] = latest;
            show(&latest)?;
            activation.check(&latest).map(|()| latest)
        };
        let modify = async |change, activation| {
            let changed = admitted(remote.modify_path(change).await?, output)?;
            show_when_active(changed, activation).await.map(drop)
        };
        let exchanges = ExchangeResolver::new(&remote);
        match self {
            Self::Request { mut request, activation } => {
                activation.check_hold(&request)?;
                let key = request.key.take().unwrap_or_else(new_key);
                let request = request.resolve(&exchanges).await?;
                let outcome = remote.request_path(request, key.clone()).await;
                let outcome = outcome.map_err(|status| safe_to_repeat(status, &key))?;
                let booked = show_when_active(admitted(outcome, output)?, activation).await?;
                ensure!(booked.ended_unix_us.is_none(), "the reservation has ended");
                Ok(())
            }
            Self::Pair(pair) => pair.run(&remote, output).await,
            Self::Modify {
                id,
                bandwidth,
                latency,
                mut end,
                duration,
                protection,
                budget,
                mtu,
                burst,
                sender,
                reverse_sender,
                activation,
            } => {
                if let Some(duration) = duration {
                    let request = remote.path(id.clone()).await?.request.unwrap_or_default();
                    let start = request.start_unix_us.map(Timestamp::from_micros);
                    end = Some(start.unwrap_or_default().max(when::now()) + duration);
                }
                let (end_unix_us, endless) = new_end(end);
                let bandwidth_kbps = bandwidth.map(Bandwidth::kbps);
                let change = ModifyPathRequest {
                    id,
                    bandwidth_kbps,
                    max_latency_us: latency,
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
                modify(change, activation).await
            }
            Self::Join { id, mut receivers } => {
                exchanges.receivers("<ENDPOINT>", &mut receivers).await?;
                let join = receivers.iter().map(Into::into).collect();
                modify(ModifyPathRequest { id, join, ..Default::default() }, Activation::default())
                    .await
            }
            Self::Leave { id, mut receivers } => {
                exchanges.endpoints("<ENDPOINT>", &mut receivers).await?;
                let leave = receivers.iter().map(ToString::to_string).collect();
                modify(ModifyPathRequest { id, leave, ..Default::default() }, Activation::default())
                    .await
            }
            Self::Quote { request, listing } => {
                let request = request.resolve(&exchanges).await?;
                quote::show(remote.quote_path(request).await?, &listing, output)
            }
            Self::Commit { id, activation } => {
                show_when_active(remote.commit_path(id).await?, activation).await.map(drop)
            }
            Self::Show { id, activation } if activation.is_wanted() => {
                show_when_active(remote.path(id).await?, activation).await.map(drop)
            }
            Self::Show { id, .. } => show(&remote.path(id).await?),
            Self::Release { id } => show(&remote.release_path(id).await?),
            Self::List { all, listing } => {
                listing.show(reservation::list(&remote.paths(all).await?), output)
            }
            Self::Ping { id, count, reverse, mut receiver } => {
                exchanges.endpoints("--receiver", &mut receiver).await?;
                let receiver = receiver.map(|endpoint| endpoint.to_string()).unwrap_or_default();
                let direction =
                    if reverse { Direction::Reverse } else { Direction::Forward }.into();
                let ping = Ping::from(
                    remote.ping_path(PingPathRequest { id, count, direction, receiver }).await?,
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

async fn watch(remote: &Remote, id: String, output: &Output) -> anyhow::Result<()> {
    // After a change of leader, a name could stand for a newer reservation.
    let id = if id.is_empty() { id } else { remote.path(id).await?.id };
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
