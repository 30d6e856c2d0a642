//! Keeps what ISPs announce to the anchors, and logs the access pathlets that follow from it.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_engine::learning::RouteTable;
use cxp_engine::state::{AccessPoint, State};
use cxp_engine::stored::LearnAccess;
use cxp_engine::stored::command::Kind;
use cxp_proto::v1::RouteReport;
use tokio::sync::{Mutex, MutexGuard, Notify, OwnedMutexGuard};

use super::{Leader, Task};
use crate::origins::Origins;
use crate::replica::Replica;

const TICK: Duration = Duration::from_millis(100);
/// After this long, the state's lock is let go, and the next table has to wait.
const TURN: Duration = Duration::from_millis(5);
/// The most prefixes that are remembered for one ISP at an exchange, and for all there.
const MAX_PER_ISP: usize = 2_000_000;
const MAX_PER_EXCHANGE: usize = 5_000_000;

type Tables = BTreeMap<AccessPoint, RouteTable>;

#[derive(Default)]
pub struct Routes {
    tables: Arc<Mutex<Tables>>,
    has_news: Notify,
}

/// What one turn through the tables has come to.
#[derive(Default)]
struct Turn {
    changes: Vec<(AccessPoint, LearnAccess)>,
    /// The last table that it has looked at, if it has not reached the end.
    last: Option<AccessPoint>,
    is_busy: bool,
}

impl Routes {
    pub async fn tables(&self) -> MutexGuard<'_, Tables> {
        self.tables.lock().await
    }

    /// For work on another thread.
    pub async fn owned_tables(&self) -> OwnedMutexGuard<Tables> {
        self.tables.clone().lock_owned().await
    }

    pub(super) async fn hear(&self, point: AccessPoint, report: &RouteReport) {
        let mut tables = self.tables().await;
        let here = tables.iter().filter(|((ixp, _), _)| *ixp == point.0);
        let room = MAX_PER_EXCHANGE.saturating_sub(here.map(|(_, table)| table.size()).sum());
        let table = tables.entry(point.clone()).or_insert_with(|| RouteTable::new(point.clone()));
        if table.hear(report, room.min(MAX_PER_ISP.saturating_sub(table.size()))) {
            tracing::warn!(ixp = %point.0, asn = %point.1, "too many prefixes; some are left out");
        }
        self.has_news.notify_one();
    }
}

fn take_turn(
    tables: &mut Tables,
    after: Option<AccessPoint>,
    state: &State,
    origins: &Origins,
    now: Duration,
) -> Turn {
    let started = Instant::now();
    let rpki = |prefix, origin| origins.validate(prefix, origin);
    let mut turn = Turn { is_busy: after.is_some(), ..Turn::default() };
    let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
    for (point, table) in tables.range_mut(range) {
        let change = table.next_change(state, &rpki, now);
        turn.changes.extend(change.map(|change| (point.clone(), change)));
        turn.is_busy |= table.is_busy(now);
        if started.elapsed() > TURN {
            turn.last = Some(point.clone());
            break;
        }
    }
    turn
}

impl Leader {
    pub(super) async fn learn_access(&self, replica: &Replica) {
        let mut roas = replica.origins.changes();
        let mut last = None;
        loop {
            let mut tables = self.routes.owned_tables().await;
            if tables.is_empty() {
                drop(tables);
                self.routes.has_news.notified().await;
                continue;
            }
            if let Some(roas) = roas.as_mut().filter(|it| it.has_changed().unwrap_or(false)) {
                roas.mark_unchanged();
                tables.values_mut().for_each(RouteTable::judge_again);
            }
            let origins = replica.origins.clone();
            let now = self.anchors.uptime();
            let turn =
                replica.study(move |state| take_turn(&mut tables, last, state, &origins, now));
            let turn = turn.await;
            last = turn.last;
            let logged =
                turn.changes.into_iter().map(|(point, change)| self.log_access(point, change));
            futures::future::join_all(logged).await;
            if !turn.is_busy && last.is_none() {
                _ = tokio::time::timeout(TICK, self.routes.has_news.notified()).await;
            }
        }
    }

    async fn log_access(&self, point: AccessPoint, change: LearnAccess) {
        let task = Task::Write(Kind::LearnAccess(change).into());
        if self.submit_patiently(Default::default(), None, task).await.is_err()
            && let Some(table) = self.routes.tables().await.get_mut(&point)
        {
            table.judge_again();
        }
    }
}
