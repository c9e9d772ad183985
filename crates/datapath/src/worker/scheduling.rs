//! Switches a worker between Linux's `SCHED_OTHER` and `SCHED_BATCH` policies, by its load.
//!
//! Under `SCHED_OTHER`, a worker that is woken pre-empts whatever is running on its CPU. When
//! packets are few, that gives the lowest latency. When they are many, the worker would pre-empt
//! the very program or NIC that feeds it, after each packet, and never get a batch. So under load
//! it changes to `SCHED_BATCH`, which lets the running thread finish its time slice. It changes
//! back if that keeps it waiting too long, as it does behind a CPU-bound job.
//!
//! All times are in nanoseconds.

use std::fs::File;
use std::os::unix::fs::FileExt;

use dpillar_forwarding::counters::Counters;
use dpillar_sys::process::ThreadPriority;

/// A worker's nice value. It gives three times an ordinary thread's weight, so a flood still leaves
/// a job on the same core a quarter of it.
pub const NICE: i32 = -5;
/// The load is measured, and the policy chosen, once in each window of this length.
const WINDOW: u64 = 10_000_000;
/// Above this many frames in a window, received and sent together, `SCHED_BATCH` begins.
const HEAVY_LOAD: u64 = 400;
/// Below this many frames in a window, `SCHED_BATCH` ends.
const LIGHT_LOAD: u64 = 100;
/// A window is slow if the mean wait for the CPU exceeds this. A CPU-bound job's time slice does.
const LONG_WAIT: u64 = 1_000_000;
/// `SCHED_BATCH` ends after this many slow windows in a row, which a passing delay does not cause.
const MAX_SLOW_WINDOWS: u32 = 3;
/// How long `SCHED_BATCH` is avoided after slow windows have ended it.
const HOLD_DOWN: u64 = 2_000_000_000;

/// Measures one worker's load, and applies the policy that suits it.
#[derive(Default)]
pub struct SchedulingPolicy {
    window_start: u64,
    /// The frames that the worker had received and sent at `window_start`.
    frames_before: u64,
    selector: PolicySelector,
    /// While the thread is under `SCHED_BATCH`, the priority to return to.
    saved_priority: Option<ThreadPriority>,
    run_queue_waits: RunQueueWaits,
}

/// Chooses the policy, with hysteresis. It makes no system call itself.
#[derive(Default)]
struct PolicySelector {
    wants_batch: bool,
    /// The number of slow windows in a row.
    slow_windows: u32,
    /// `SCHED_BATCH` is not chosen before this time.
    hold_down_until: u64,
}

/// The scheduler's account of the time that this thread has spent runnable, but not running.
#[derive(Default)]
struct RunQueueWaits {
    schedstat: Option<File>,
    /// The total time waited, at the last reading.
    waited: u64,
    /// The number of time slices that the thread had run, at the last reading.
    slices: u64,
}

impl SchedulingPolicy {
    pub fn for_this_thread() -> Self {
        let mut policy = Self::default();
        policy.run_queue_waits.schedstat = File::open("/proc/thread-self/schedstat").ok();
        policy
    }

    /// Reconsiders the policy if a window has ended. `counters` are the calling worker's own.
    #[inline]
    pub fn adapt(&mut self, now: u64, counters: &Counters) {
        let elapsed = now - self.window_start;
        if elapsed < WINDOW {
            return;
        }
        let ports = counters.ports.iter();
        let frames: u64 = ports
            .map(|port| port.received.packets.get() + port.sent.packets.get())
            .sum();
        let load = (frames - self.frames_before) / (elapsed / WINDOW);
        self.window_start = now;
        self.frames_before = frames;
        self.selector
            .update(now, load, || self.run_queue_waits.mean());
        if self.selector.wants_batch {
            if self.saved_priority.is_none() {
                self.saved_priority = enter_sched_batch();
            }
        } else if let Some(priority) = self.saved_priority.take() {
            let _ = priority.apply();
        }
    }
}

/// Puts the calling thread under `SCHED_BATCH`, and returns the priority that it had. Returns
/// `None` if the change failed, or if an operator has chosen another policy for the thread.
fn enter_sched_batch() -> Option<ThreadPriority> {
    let current = ThreadPriority::current().ok()?;
    current.with_batch_policy()?.apply().ok()?;
    Some(current)
}

impl PolicySelector {
    /// Takes one window's `load`, in frames. `mean_wait` gives the mean wait for the CPU since it
    /// was last called. It costs a system call, so it is called only for `SCHED_BATCH`.
    fn update(&mut self, now: u64, load: u64, mut mean_wait: impl FnMut() -> Option<u64>) {
        if !self.wants_batch {
            self.wants_batch = load > HEAVY_LOAD && now >= self.hold_down_until;
            self.slow_windows = 0;
            if self.wants_batch {
                // Discard the waits so far, which say nothing of what `SCHED_BATCH` costs.
                mean_wait();
            }
            return;
        }
        let is_slow = mean_wait().is_some_and(|wait| wait > LONG_WAIT);
        self.slow_windows = if is_slow { self.slow_windows + 1 } else { 0 };
        if self.slow_windows == MAX_SLOW_WINDOWS {
            self.hold_down_until = now + HOLD_DOWN;
        }
        self.wants_batch = load >= LIGHT_LOAD && self.slow_windows < MAX_SLOW_WINDOWS;
    }
}

impl RunQueueWaits {
    /// The mean wait for a time slice since the last call. `None` if the thread has begun no slice
    /// since then, or if the kernel keeps no such account.
    fn mean(&mut self) -> Option<u64> {
        let mut line = [0; 64];
        let length = self.schedstat.as_ref()?.read_at(&mut line, 0).ok()?;
        // The line holds the time spent running, the time spent waiting, and the number of slices.
        let mut fields = str::from_utf8(&line[..length]).ok()?.split_whitespace();
        let waited: u64 = fields.nth(1)?.parse().ok()?;
        let slices: u64 = fields.next()?.parse().ok()?;
        let mean = (waited - self.waited).checked_div(slices - self.slices);
        self.waited = waited;
        self.slices = slices;
        mean
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sched_batch_is_chosen_under_load_unless_it_keeps_the_worker_waiting() {
        let mut selector = PolicySelector::default();
        let steps = [
            (1, HEAVY_LOAD, 0, false),
            // This wait came before the load.
            (2, HEAVY_LOAD + 1, LONG_WAIT + 1, true),
            (3, LIGHT_LOAD, LONG_WAIT, true),
            (4, LIGHT_LOAD - 1, 0, false),
            (5, HEAVY_LOAD + 1, 0, true),
            (6, HEAVY_LOAD, LONG_WAIT + 1, true),
            (7, HEAVY_LOAD, 0, true),
            (8, HEAVY_LOAD, LONG_WAIT + 1, true),
            (9, HEAVY_LOAD, LONG_WAIT + 1, true),
            (10, HEAVY_LOAD, LONG_WAIT + 1, false),
            (9 + HOLD_DOWN, HEAVY_LOAD + 1, 0, false),
            (10 + HOLD_DOWN, HEAVY_LOAD + 1, 0, true),
        ];
        for (now, load, wait, wants_batch) in steps {
            selector.update(now, load, || Some(wait));
            assert_eq!(selector.wants_batch, wants_batch, "at {now}");
        }
    }

    #[test]
    fn the_schedulers_account_is_read_as_a_mean_since_the_last_reading() {
        let schedstat = tempfile::NamedTempFile::new().unwrap();
        let mut waits = RunQueueWaits {
            schedstat: schedstat.reopen().ok(),
            ..RunQueueWaits::default()
        };
        for (line, mean) in [
            ("900 600 3\n", Some(200)),
            ("950 600 3\n", None),
            ("990 8600 5\n", Some(4000)),
        ] {
            std::fs::write(&schedstat, line).unwrap();
            assert_eq!(waits.mean(), mean);
        }
    }
}
