//! Threads that get little of a core that Raft or a call could use.

use tokio::sync::oneshot;

const NICENESS: i32 = 10;

/// Lowers the priority of the calling thread, where the system has one for each thread.
pub fn give_way() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(NICENESS);
}

/// Runs work on such a thread of its own. The work can ask whether anyone still waits for it. There is
/// no result if it panics.
pub async fn run<T: Send + 'static>(
    work: impl FnOnce(&dyn Fn() -> bool) -> T + Send + 'static,
) -> Option<T> {
    let (sender, result) = oneshot::channel();
    std::thread::spawn(move || {
        give_way();
        let outcome = work(&|| !sender.is_closed());
        _ = sender.send(outcome);
    });
    result.await.ok()
}
