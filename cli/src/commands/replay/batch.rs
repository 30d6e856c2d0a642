//! `cxp replay --batch`

use std::time::{Duration, Instant};

use cxp_client::Remote;
use cxp_proto::v1::admission::Outcome;
use cxp_proto::v1::request_batch_response::result::Outcome as Answer;
use cxp_proto::v1::{PathRequest, Refusal, RequestBatchRequest};
use cxp_proto::{is_transient, new_key};
use cxp_topology::parse_duration;
use tonic::Status;

use super::Reply;
use crate::output::spinner;

#[derive(clap::Args)]
#[group(conflicts_with = "concurrency")]
pub struct Batch {
    /// Pack the whole file at once, to accept the most
    #[arg(long = "batch")]
    pub is_wanted: bool,
    /// Book every request, or none
    #[arg(long, requires = "is_wanted", conflicts_with = "wait")]
    all_or_nothing: bool,
    /// How long the packing may take; more than the default is for operators [default: 20s]
    #[arg(long, value_name = "Q", requires = "is_wanted", value_parser = parse_duration)]
    time_limit: Option<Duration>,
    /// Repeating the batch with this key books nothing twice, and finishes one that was cut short
    #[arg(long, requires = "is_wanted", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    key: Option<String>,
}

pub struct Packed {
    /// In the order of the requests.
    pub replies: Vec<Reply>,
    pub upper_bound: u64,
    /// The request for whose sake nothing was booked, and why.
    pub setback: Option<(usize, Refusal)>,
}

impl Batch {
    pub async fn send(
        &self,
        remote: &Remote,
        requests: Vec<PathRequest>,
    ) -> Result<Packed, Status> {
        let _waiting = spinner("packing");
        let started = Instant::now();
        let count = requests.len();
        let key = self.key.clone().unwrap_or_else(new_key);
        let micros = |limit: Duration| limit.as_micros().try_into().unwrap_or(u64::MAX).max(1);
        let batch = RequestBatchRequest {
            idempotency_key: key.clone(),
            requests,
            all_or_nothing: self.all_or_nothing,
            time_limit_us: self.time_limit.map_or(0, micros),
        };
        let response =
            remote.request_batch(batch).await.map_err(|status| match is_transient(&status) {
                true => Status::unavailable(format!(
                    "{}; finish the batch by repeating it with --key {key}",
                    status.message()
                )),
                false => status,
            })?;
        let took = started.elapsed();
        let refused = || Reply { outcome: Ok(Outcome::Refusal(Refusal::default())), took };
        let replies = std::iter::repeat_with(refused).take(count).collect();
        let mut packed = Packed { replies, upper_bound: response.upper_bound, setback: None };
        for result in response.results {
            let index = result.index as usize;
            let outcome = match result.outcome {
                Some(Answer::Reservation(reservation)) => Ok(Outcome::Reservation(reservation)),
                Some(Answer::Refusal(refusal)) => {
                    packed.setback = self.all_or_nothing.then(|| (index, refusal.clone()));
                    Ok(Outcome::Refusal(refusal))
                }
                Some(Answer::Error(problem)) => Err(Status::unknown(problem)),
                None => Err(Status::unimplemented("the answer is new to this cxp; upgrade it")),
            };
            if let Some(reply) = packed.replies.get_mut(index) {
                reply.outcome = outcome;
            }
        }
        Ok(packed)
    }
}
