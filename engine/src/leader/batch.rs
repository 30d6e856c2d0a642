//! Packs a batch of requests on a copy. The commands that come of it are checked like any others.

use cxp_proto::Identity;
use cxp_stitching::reoptimise::pack;
use cxp_stitching::{Mirror, Refusal, TimeLeft};
use cxp_topology::{Invalid, PathRequest};
use prost::Message;
use uuid::Uuid;

use super::sandbox::Sandbox;
use super::tentative::TentativeBatch;
use super::{Answer, Situation, Task, checks};
use crate::placing::{self, Legs, Problem, Purpose, Terms};
use crate::state::{Consent, Rejection, tenant};
use crate::stored::command::Kind;
use crate::stored::{Admit, AdmitAll};

/// A batch that asks for all or nothing is one entry of the log, during which no other call is served.
pub const MAX_TOGETHER: usize = 10_000;
const MAX_TOGETHER_BYTES: usize = 3 << 20;

/// The requests of one caller, each with the id that it is to have.
pub struct RequestBatch<'a> {
    pub caller: Option<&'a Identity>,
    pub requests: &'a [(Uuid, PathRequest)],
}

pub struct Packing {
    /// The requests that have been given legs, each by its index and with the task that books it, in the
    /// order to book them in. The others are to be made afterwards as ordinary requests, which also finds
    /// why they are refused.
    pub tasks: Vec<(usize, Task)>,
    /// No more could fit without moving other reservations.
    pub upper_bound: usize,
}

/// Why nothing of a batch is booked.
#[derive(Debug)]
pub enum Setback {
    /// The request with this index has no path beside the others.
    Refused(usize, Box<Refusal>),
    Rejected(Rejection),
}

impl RequestBatch<'_> {
    /// Accepts as many as it can.
    pub fn pack(&self, situation: Situation, time: TimeLeft<'_>) -> Packing {
        let sandbox = situation.open_for_planning();
        let reserved = time() / 2;
        let has_quota = tenant(self.caller).is_some();
        let is_hopeless =
            |request: &_| has_quota && time() > reserved && !sandbox.would_fit(request);
        let (admits, upper_bound) = self.admits(&sandbox, &self.check(&sandbox, is_hopeless), time);
        let task = |(index, admit): (_, Option<_>)| {
            Some((index, Task::Packed(Kind::Admit(admit?).into())))
        };
        let mut tasks: Vec<_> = admits.into_iter().enumerate().filter_map(task).collect();
        // The packing knows nothing of the capacity of access, which serves the most if the smallest go first.
        if sandbox.state.offers().has_access_terms() {
            tasks.sort_by_key(|(index, _)| self.requests[*index].1.bandwidth);
        }
        Packing { tasks, upper_bound }
    }

    /// The one task that books them all.
    pub fn pack_all(&self, situation: Situation, time: TimeLeft<'_>) -> Result<Task, Setback> {
        let rejected = |index, rejection: Rejection| Setback::Rejected(rejection.in_item(index));
        let mut sandbox = situation.open_for_planning();
        let checked = self.check(&sandbox, |_| false);
        for (index, (consent, (_, request))) in checked.iter().zip(self.requests).enumerate() {
            let consent = consent.clone().map_err(|rejection| rejected(index, rejection))?;
            check_is_immediate(request, consent)
                .map_err(|invalid| rejected(index, invalid.into()))?;
        }
        let reserved = time() / 10;
        let (mut admits, _) = self.admits(&sandbox, &checked, &|| time().saturating_sub(reserved));
        // The packing knows nothing of flows, ports and the capacity of access, which these share.
        for admit in &mut admits {
            admit.take_if(|it| {
                sandbox.apply(self.caller, vec![Kind::Admit(it.clone())])[0].is_err()
            });
        }
        let mut members = Vec::new();
        for (index, (admit, (id, request))) in admits.into_iter().zip(self.requests).enumerate() {
            let alone =
                || sandbox.call(self.caller, Task::Request(*id, request.clone().into()), time);
            let placed =
                admit.map(|it| Ok((Answer::Done(Default::default()), Some(Kind::Admit(it)))));
            match placed
                .unwrap_or_else(alone)
                .map_err(|it| rejected(index, self.without_own_ids(it)))?
            {
                (Answer::Refused(refusal), _) => {
                    return Err(Setback::Refused(index, refusal.into()));
                }
                (_, Some(Kind::Admit(admit))) => members.push(admit),
                _ => {
                    return Err(rejected(index, Rejection::Stale("it could not be placed".into())));
                }
            }
        }
        let all = AdmitAll { members };
        if all.encoded_len() > MAX_TOGETHER_BYTES {
            let problem = format!(
                "all or nothing takes {} MiB of requests and paths at most",
                MAX_TOGETHER_BYTES >> 20
            );
            return Err(Setback::Rejected(Rejection::Exhausted(problem)));
        }
        Ok(Task::Packed(Kind::AdmitAll(all).into()))
    }

    /// The caller has never seen the ids of a batch that is not booked.
    fn without_own_ids(&self, rejection: Rejection) -> Rejection {
        let Rejection::Taken(Invalid { field, problem }) = &rejection else { return rejection };
        let mut names = self.requests.iter().map(|(id, _)| format!("reservation {id}"));
        let Some(name) = names.find(|name| problem.contains(name)) else { return rejection };
        Rejection::Taken(Invalid::new(
            field,
            problem.replace(&name, "another request of this batch"),
        ))
    }

    /// Rights, sense and quota. The quota goes to the first requests, as if all but the hopeless were accepted.
    fn check(
        &self,
        sandbox: &Sandbox,
        is_hopeless: impl Fn(&PathRequest) -> bool,
    ) -> Vec<Result<Consent, Rejection>> {
        let mut mirror = Mirror::default();
        let mut batch = TentativeBatch::new(sandbox.context(), &mut mirror);
        let check = |(_, request): &(Uuid, PathRequest)| {
            let consent = checks::request(&batch, self.caller, request)?;
            if !is_hopeless(request) {
                batch.count_usage(self.caller, 1, request.bandwidth);
            }
            Ok(consent)
        };
        self.requests.iter().map(check).collect()
    }

    fn admits(
        &self,
        sandbox: &Sandbox,
        checked: &[Result<Consent, Rejection>],
        time: TimeLeft<'_>,
    ) -> (Vec<Option<Admit>>, usize) {
        let context = sandbox.context();
        let terms =
            |index: usize| Terms { context, request: &self.requests[index].1, reservation: None };
        // One that is diverse from another must be placed while that stands still.
        let is_packed = |index: &usize| {
            checked[*index].as_ref().is_ok_and(|consent| *consent != Consent::Awaited)
                && terms(*index).request.diverse_from.is_none()
        };
        let packed: Vec<_> = (0..self.requests.len()).filter(is_packed).collect();
        let problem = |index: usize| Problem::new(terms(index), Purpose::Request);
        let services = packed.iter().map(|index| problem(*index).attempts.swap_remove(0).service);
        let (layouts, bound) = pack(context.state.network().clone(), services.collect(), time);

        let mut admits = vec![None; self.requests.len()];
        let others = admits.len() - packed.len();
        for (index, paths) in packed.into_iter().zip(layouts) {
            let Some(legs) = paths.map(|paths| Legs { attempt: 0, paths }) else { continue };
            let admit =
                |member| placing::admission(terms(index), self.requests[index].0, member).ok();
            admits[index] = problem(index).members(&legs).next().and_then(admit);
        }
        (admits, bound + others)
    }
}

fn check_is_immediate(request: &PathRequest, consent: Consent) -> Result<(), Invalid> {
    if request.max_wait.is_some() {
        return Err(Invalid::new("max_wait_us", "with all or nothing, no request can wait"));
    }
    if consent == Consent::Awaited {
        let problem = "with all or nothing, no circuit can wait for consent, so it needs a key";
        return Err(Invalid::new("port_key", problem));
    }
    Ok(())
}
