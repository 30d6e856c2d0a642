//! Showing and setting the cluster's time.

use cxp_engine::state::{Serial, State};
use cxp_engine::stored::Note;
use cxp_engine::stored::command::Kind;
use cxp_proto::convert::{Field, invalid_argument};
use cxp_proto::v1::ClusterTime;
use cxp_topology::Timestamp;
use tonic::Status;

use super::{Api, MAX_PAGE};
use crate::clock::{CONFIRMATION_TOLERANCE, TOLERANCE, describe_offset};

impl Api {
    /// How far the state's time is ahead of the clocks, if that is more than they may differ.
    fn lead_of_log(&self, state: &State) -> Option<i64> {
        let lead = state.now().time.micros().saturating_sub(self.replica.clock.agreed()?.micros());
        (lead > TOLERANCE).then_some(lead)
    }

    /// What is wrong with this node's clock or with the cluster's time.
    pub fn time_problem(&self, state: &State) -> Option<String> {
        let lead = self.lead_of_log(state).map(describe_offset);
        let log_problem = lead.map(|lead| format!("the cluster's time is {lead} its clocks"));
        log_problem.or_else(|| self.replica.clock.problem())
    }

    pub(super) async fn cluster_time(&self) -> Result<ClusterTime, Status> {
        self.confirmed().await?;
        let state = self.state().await;
        let of_peers = self.raft.others().into_iter().filter_map(|peer| {
            let offset = self
                .replica
                .clock
                .offset_of(peer.id)
                .filter(|it| it.saturating_abs() > TOLERANCE)?;
            let offset = describe_offset(offset);
            Some(format!("the clock of node {} is {offset} the cluster's time", peer.id))
        });
        let problems: Vec<_> = self.time_problem(&state).into_iter().chain(of_peers).collect();
        Ok(ClusterTime {
            unix_us: self.replica.now(&state).micros(),
            problem: problems.join("; "),
            ..ClusterTime::default()
        })
    }

    pub(super) async fn set_cluster_time(&self, micros: i64) -> Result<ClusterTime, Status> {
        let time = Timestamp::checked(micros).field("unix_us").map_err(invalid_argument)?;
        self.confirmed().await?;
        self.check_clocks_show(time).await?;
        self.replica.clock.accept(time);
        self.raft.share_accepted_time(time).await;
        self.raft.survey().await;

        let is_ahead = self.lead_of_log(&*self.state().await).is_some();
        let command = match self.replica.clock.agreed() {
            Some(agreed) if is_ahead => Kind::RewindToUnixUs(agreed.micros()),
            _ => Kind::Note(Note { action: "set_time".into(), subject: time.to_string() }),
        };
        let receipt = self.write(None, command).await?;
        let mut answer = self.cluster_time().await?;
        let state = self.state().await;
        let left_expired = receipt.serials.iter().filter_map(|it| state.reservation(Serial(*it)));
        answer.not_reopened_ids = left_expired.take(MAX_PAGE).map(|it| it.id.to_string()).collect();
        answer.not_reopened = receipt.serials.len() as u64;
        answer.reopened = receipt.changed;
        Ok(answer)
    }

    /// Fails unless the system clocks of a majority of the voters show about this time. A node of
    /// version 1 does not tell its time, and is not counted.
    async fn check_clocks_show(&self, time: Timestamp) -> Result<(), Status> {
        let answers = self.raft.survey().await;
        let mut counted = 0;
        let mut problems = Vec::new();
        for id in self.raft.membership().voter_ids() {
            let wall_micros = match answers.get(&id) {
                None => Ok(Timestamp::now().micros()),
                Some(Ok(status)) if status.version == 1 => continue,
                Some(answer) => answer.as_ref().map(|status| status.wall_unix_us),
            };
            counted += 1;
            match wall_micros.map(|wall| wall.saturating_sub(time.micros())) {
                Ok(offset) if offset.saturating_abs() <= CONFIRMATION_TOLERANCE => {}
                Ok(offset) => problems.push(format!("node {id} is {} it", describe_offset(offset))),
                Err(_) => problems.push(format!("node {id} is away")),
            }
        }
        if 2 * problems.len() >= counted {
            return Err(Status::failed_precondition(format!(
                "most controllers' clocks do not show {time}: {}; set those clocks first",
                problems.join(", ")
            )));
        }
        Ok(())
    }
}
