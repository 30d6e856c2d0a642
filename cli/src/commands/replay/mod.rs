//! `cxp replay`

mod batch;

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::ensure;
use cxp_client::Remote;
use cxp_proto::v1::admission::Outcome;
use cxp_proto::v1::{Direction, PathRequest, Reservation, ReservationState};
use cxp_topology::parse_duration;
use cxp_topology::scenario::{REQUESTS, requests_in};
use futures::StreamExt;
use serde_json::json;
use tonic::{Code, Status};

use super::{Context, reservation};
use crate::complaint::blame_line;
use crate::exit::Refused;
use crate::input;
use crate::output::{count, note, progress};
use crate::results::{ResultFile, Stitched};

const MAX_ERRORS_SHOWN: usize = 20;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cxp replay examples/demo/requests.csv --out results.csv
  cxp replay examples/demo/requests.csv --out results.csv --batch --all-or-nothing")]
pub struct Replay {
    /// A file like a scenario's requests.csv
    requests: PathBuf,
    /// Where to write a row for each request
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// How many requests are in flight at once; 1 keeps the file's order exactly
    #[arg(long, value_name = "N", default_value_t = 64)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=4096))]
    concurrency: u16,
    /// Those that find no path wait this long for one
    #[arg(long, value_name = "Q", value_parser = parse_duration)]
    wait: Option<Duration>,
    #[command(flatten)]
    batch: batch::Batch,
}

struct Reply {
    outcome: Result<Outcome, Status>,
    took: Duration,
}

impl Replay {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let remote = Remote { request_id: context.request_id.clone(), ..context.remote()? };
        let table = input::open(&remote, &self.requests, REQUESTS).await?;
        let table = if self.batch.is_wanted { table.with_no_misnamed_column()? } else { table };
        let rows = requests_in(table)?;
        let out = ResultFile::create_apart_from(&self.out, [self.requests.clone()])?;
        let max_wait_us = self.wait.map(|wait| wait.as_micros().try_into().unwrap_or(u64::MAX));
        let mut requests: Vec<PathRequest> =
            rows.iter().map(|row| (&row.record.request).into()).collect();
        requests.iter_mut().for_each(|it| it.max_wait_us = it.max_wait_us.or(max_wait_us));
        let lines: Vec<_> = rows.iter().map(|row| row.line).collect();
        let blame =
            |first: usize, status| blame_line(status, &self.requests, &lines[first..], REQUESTS);
        remote.check_requests(&requests).await.map_err(|(first, status)| blame(first, status))?;

        let started = Instant::now();
        let mut upper_bound = None;
        let mut setback = None;
        let replies = if self.batch.is_wanted {
            let packed =
                self.batch.send(&remote, requests).await.map_err(|status| blame(0, status))?;
            upper_bound = Some(packed.upper_bound);
            setback = packed.setback;
            packed.replies
        } else {
            send_all(&remote, requests, self.concurrency.into()).await
        };
        let per_second = replies.len() as f64 / started.elapsed().as_secs_f64();

        // If the cluster has gone, the paths that it gave are the best that is known.
        let mut now = final_paths(&remote).await.unwrap_or_default();
        let mut path_of = |held: &Reservation| now.remove(&held.id).or_else(|| stitched(held));
        let paths: Vec<_> =
            replies.iter().map(|reply| reply.reservation().and_then(&mut path_of)).collect();
        let booked = || {
            replies
                .iter()
                .zip(&paths)
                .filter_map(|(reply, path)| Some((reply.reservation()?, path)))
        };
        let is_waiting = |(it, path): &(&Reservation, &Option<_>)| {
            it.state() == ReservationState::Waiting && path.is_none()
        };
        let waiting = booked().filter(is_waiting).count();
        let accepted = booked().count() - waiting;
        let is_lost =
            |it: &Reservation| it.state() == ReservationState::Failed || it.ended_unix_us.is_some();
        let lost = booked().filter(|(it, _)| is_lost(it)).count();
        if lost > 0 {
            note(format!(
                "of those that this batch had booked before, {lost} have since failed or ended"
            ));
        }
        out.write_embedding(rows.iter().map(|row| &row.record.id).zip(paths))?;
        let failed = replies.iter().filter(|reply| reply.outcome.is_err()).count();
        let rejected = replies.len() - accepted - waiting - failed;
        let p50 = percentile_ms(&replies, 50);
        let p99 = percentile_ms(&replies, 99);
        let mut json = json!({
            "accepted": accepted,
            "waiting": waiting,
            "rejected": rejected,
            "failed": failed,
            "requests_per_second": per_second,
            "p50_ms": p50,
            "p99_ms": p99,
            "max_ms": percentile_ms(&replies, 100),
        });
        if let Some(bound) = upper_bound {
            json["upper_bound"] = bound.into();
        }
        if let Some((index, refusal)) = setback {
            context.output.json_only(json)?;
            let line = lines.get(index).copied().unwrap_or_default();
            let problem =
                format!("nothing is booked, since line {line} does not fit beside the others");
            return Err(Refused(format!("{problem}: {}", refusal.reason)).into());
        }
        context.output.result(json, || {
            let waiting = if waiting > 0 { format!("{waiting} waiting, ") } else { String::new() };
            let counts = format!("{accepted} accepted, {waiting}{rejected} rejected, {failed} failed");
            match upper_bound {
                Some(bound) => format!("{counts}\nat most {bound} could fit without moving other reservations"),
                None => format!(
                    "{counts}\n{per_second:.0} requests a second; half within {p50:.1} ms, 99% within {p99:.1} ms"
                ),
            }
        })?;
        let errors = rows
            .iter()
            .zip(&replies)
            .filter_map(|(row, reply)| Some((row.line, reply.outcome.as_ref().err()?)));
        for (line, status) in errors.take(MAX_ERRORS_SHOWN) {
            note(format!("{} line {line}: {}", self.requests.display(), status.message()));
        }
        ensure!(
            failed == 0,
            "{} failed, and stand as rejected in the results",
            count(failed, "request")
        );
        Ok(())
    }
}

/// Admitting later requests may have moved earlier ones. Pages are read at different times, so only
/// two listings that agree show paths that were all booked together.
async fn final_paths(remote: &Remote) -> Result<HashMap<String, Stitched>, Status> {
    let list = async || -> Result<HashMap<_, _>, Status> {
        let listed = remote.paths(false).await?;
        Ok(listed.iter().filter_map(|held| Some((held.id.clone(), stitched(held)?))).collect())
    };
    let mut latest = list().await?;
    for _ in 0..10 {
        let earlier = std::mem::replace(&mut latest, list().await?);
        if earlier.iter().all(|(id, path)| latest.get(id).is_none_or(|now| now == path)) {
            break;
        }
    }
    Ok(latest)
}

impl Reply {
    fn reservation(&self) -> Option<&Reservation> {
        match &self.outcome {
            Ok(Outcome::Reservation(reservation)) => Some(reservation),
            _ => None,
        }
    }
}

/// The replies, in the order of the requests.
async fn send_all(remote: &Remote, requests: Vec<PathRequest>, concurrency: usize) -> Vec<Reply> {
    let bar = progress(requests.len(), "requests");
    let cluster_is_gone = std::cell::Cell::new(false);
    let bar = &bar;
    let cluster_is_gone = &cluster_is_gone;
    let send = |(index, request)| async move {
        let started = Instant::now();
        let outcome = match cluster_is_gone.get() {
            true => Err(Status::unavailable("not sent, since the cluster is not answering")),
            false => remote.request_path(request, cxp_proto::new_key()).await,
        };
        if outcome.as_ref().is_err_and(|status| status.code() == Code::Unavailable) {
            cluster_is_gone.set(true);
        }
        bar.inc(1);
        (index, Reply { outcome, took: started.elapsed() })
    };
    let sends = futures::stream::iter(requests.into_iter().enumerate()).map(send);
    let mut replies: Vec<(usize, Reply)> = sends.buffer_unordered(concurrency).collect().await;
    replies.sort_by_key(|(index, _)| *index);
    replies.into_iter().map(|(_, reply)| reply).collect()
}

fn stitched(reservation: &Reservation) -> Option<Stitched> {
    let leg = reservation::leg(reservation, Direction::Forward)?.clone();
    Some(Stitched { ingress: leg.ingress_ixp, egress: leg.egress_ixp, pathlets: leg.pathlet_ids })
}

/// By the nearest rank.
fn percentile_ms(replies: &[Reply], percent: usize) -> f64 {
    let mut times: Vec<_> = replies.iter().map(|reply| reply.took).collect();
    times.sort_unstable();
    let rank = (times.len() * percent).div_ceil(100).saturating_sub(1);
    times.get(rank).map_or(0.0, |time| time.as_secs_f64() * 1e3)
}
