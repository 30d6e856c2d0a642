//! Budgets for searches, in steps.
//!
//! A step is about ten nanoseconds of work, such as looking at one pathlet. Steps are counted, not
//! timed, so a search ends at the same point on every machine and can be replayed.
//!
//! The count belongs to the thread, which spares every search a parameter. Once the budget is
//! spent, a search finds no more pathlets and so ends quickly. A path that it returns is still
//! valid, but "no path" then proves nothing, and the caller must ask [`is_spent`].

use std::cell::Cell;

thread_local! {
    static TAKEN: Cell<u64> = const { Cell::new(0) };
    static LIMIT: Cell<u64> = const { Cell::new(u64::MAX) };
    static PAUSE: Cell<Pause> = const { Cell::new(|| u64::MAX) };
    static NEXT_PAUSE: Cell<u64> = const { Cell::new(u64::MAX) };
}

/// Called in the middle of long work. It returns the steps until it is to be called again.
pub type Pause = fn() -> u64;

/// Has this thread's searches call `pause` from now on. That changes none of their results.
pub fn pause_with(pause: Pause) {
    PAUSE.set(pause);
    NEXT_PAUSE.set(0);
}

/// What a piece of work returned, and what it took.
pub struct Metered<T> {
    pub result: T,
    pub steps: u64,
    /// The budget ran out, so the result may be incomplete.
    pub was_cut_short: bool,
}

/// Runs `work` with at most this many steps, and no more than any enclosing budget has left.
pub fn within<T>(steps: u64, work: impl FnOnce() -> T) -> Metered<T> {
    struct Restore(u64);
    impl Drop for Restore {
        fn drop(&mut self) {
            LIMIT.set(self.0);
        }
    }
    let start = taken();
    let outer = Restore(LIMIT.get());
    LIMIT.set(outer.0.min(start.saturating_add(steps)));
    let result = work();
    Metered { result, steps: taken() - start, was_cut_short: is_spent() }
}

/// The steps that this thread has taken. Only differences mean anything.
#[inline]
pub fn taken() -> u64 {
    TAKEN.get()
}

/// What is left of the present budget.
pub fn left() -> u64 {
    LIMIT.get().saturating_sub(taken())
}

#[inline]
pub fn spend(steps: usize) {
    let total = taken() + steps as u64;
    TAKEN.set(total);
    if total >= NEXT_PAUSE.get() {
        pause();
    }
}

#[cold]
fn pause() {
    NEXT_PAUSE.set(taken().saturating_add(PAUSE.get()()));
}

#[inline]
pub fn is_spent() -> bool {
    taken() >= LIMIT.get()
}

#[test]
fn an_inner_budget_counts_towards_the_outer_and_cannot_exceed_it() {
    let outer = within(10, || {
        assert!(within(3, || spend(4)).was_cut_short);
        assert!(!is_spent());
        assert_eq!(within(100, left).result, 6);
    });
    assert_eq!((outer.steps, outer.was_cut_short), (4, false));
}

#[test]
fn a_thread_pauses_as_often_as_its_pause_asks() {
    thread_local!(static PAUSES: Cell<u32> = const { Cell::new(0) });
    pause_with(|| {
        PAUSES.set(PAUSES.get() + 1);
        10
    });
    let work = within(u64::MAX, || (0..100).for_each(|_| spend(1)));
    assert_eq!((work.steps, PAUSES.get()), (100, 10));
}
