//! Threads that get little of a core that Raft or a call could use.

use std::time::Instant;

use cxp_stitching::effort;
use tokio::sync::oneshot;

const NICENESS: i32 = 10;
const NANOS_PER_STEP: u64 = 10;
/// A quarter of a millisecond.
const STEPS_BETWEEN_YIELDS: u64 = 25_000;

/// Lowers the priority of the calling thread, where the system has one for each thread.
pub fn give_way() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(NICENESS);
}

/// Linux lets even a thread of low priority finish its time slice, which would hold a call up for
/// milliseconds. So a search offers its core to others. On a busy machine it then works for half as
/// long as it has waited before it offers again, so that it is not starved.
fn yield_core() -> u64 {
    let started = Instant::now();
    std::thread::yield_now();
    let waited_steps = started.elapsed().as_nanos() as u64 / NANOS_PER_STEP;
    STEPS_BETWEEN_YIELDS.max(waited_steps / 2)
}

/// Runs work on such a thread of its own. The work can ask whether anyone still waits for it. There is
/// no result if it panics.
pub async fn run<T: Send + 'static>(
    work: impl FnOnce(&dyn Fn() -> bool) -> T + Send + 'static,
) -> Option<T> {
    let (sender, result) = oneshot::channel();
    std::thread::spawn(move || {
        give_way();
        effort::pause_with(yield_core);
        let outcome = work(&|| !sender.is_closed());
        _ = sender.send(outcome);
    });
    result.await.ok()
}
