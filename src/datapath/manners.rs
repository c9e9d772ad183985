//! Whether a worker that is woken interrupts what is running on its CPU.
//!
//! When packets are few it should, for their latency. When they are many, it would interrupt the
//! very program or NIC that is feeding it, after each packet, and never get a batch. So it turns
//! patient, unless that leaves it waiting behind something that does not give way: a batch job.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::forwarding::counters::Counters;
use crate::sys::process::Priority;

/// Three times an ordinary thread's weight: a flood leaves a job on the same core a quarter of it.
pub const NICE: i32 = -5;
/// Times are in nanoseconds.
const WINDOW: u64 = 10_000_000;
/// Frames in and out in a window: above the first a worker turns patient, below the second back.
const HEAVY: u64 = 400;
const LIGHT: u64 = 100;
/// Patience ends after so many windows in a row with a mean wait for the CPU above this. A batch
/// job's time slice is longer, and a passing hiccup does not last.
const STRIKES: u32 = 3;
const LONG_WAIT: u64 = 1_000_000;
/// How long patience then stays off.
const GRUDGE: u64 = 2_000_000_000;

pub struct Manners {
    since: u64,
    frames: u64,
    temper: Temper,
    /// While patient: what to go back to.
    usual: Option<Priority>,
    waits: Waits,
}

#[derive(Default)]
struct Temper {
    patient: bool,
    strikes: u32,
    prompt_until: u64,
}

/// The scheduler's account of the time that this thread has spent ready, but not running.
struct Waits {
    schedstat: Option<File>,
    time: u64,
    count: u64,
}

impl Manners {
    /// For the calling thread.
    pub fn new() -> Self {
        Self {
            since: 0,
            frames: 0,
            temper: Temper::default(),
            usual: None,
            waits: Waits::new(),
        }
    }

    #[inline]
    pub fn adapt(&mut self, now: u64, counters: &Counters) {
        if now - self.since < WINDOW {
            return;
        }
        let traffic = counters
            .ports
            .iter()
            .flat_map(|it| [&it.received, &it.sent]);
        let frames: u64 = traffic.map(|it| it.packets.get()).sum();
        let rate = (frames - self.frames) / ((now - self.since) / WINDOW);
        (self.since, self.frames) = (now, frames);
        self.temper.update(now, rate, || self.waits.mean());
        if self.temper.patient && self.usual.is_none() {
            let change = |usual: &Priority| usual.patient().is_some_and(|it| it.apply().is_ok());
            self.usual = Priority::current().ok().filter(change);
        } else if let Some(usual) = self.usual.take_if(|_| !self.temper.patient) {
            let _ = usual.apply();
        }
    }
}

impl Temper {
    /// `mean_wait` covers the time since it was last called, and costs a system call.
    fn update(&mut self, now: u64, rate: u64, mut mean_wait: impl FnMut() -> Option<u64>) {
        if !self.patient {
            (self.patient, self.strikes) = (rate > HEAVY && now >= self.prompt_until, 0);
            if self.patient {
                // Waits from before now say nothing of what patience costs.
                mean_wait();
            }
            return;
        }
        let long = mean_wait().is_some_and(|wait| wait > LONG_WAIT);
        self.strikes = if long { self.strikes + 1 } else { 0 };
        if self.strikes == STRIKES {
            self.prompt_until = now + GRUDGE;
        }
        self.patient = rate >= LIGHT && self.strikes < STRIKES;
    }
}

impl Waits {
    fn new() -> Self {
        Self {
            schedstat: File::open("/proc/thread-self/schedstat").ok(),
            time: 0,
            count: 0,
        }
    }

    /// `None` if the thread has not had to wait, or the kernel keeps no such account.
    fn mean(&mut self) -> Option<u64> {
        let mut line = [0; 64];
        let length = self.schedstat.as_ref()?.read_at(&mut line, 0).ok()?;
        let fields = str::from_utf8(&line[..length]).ok()?.split_whitespace();
        let mut numbers = fields.skip(1).map(|it| it.parse::<u64>().ok());
        let (time, count) = (numbers.next()??, numbers.next()??);
        let mean = (time - self.time).checked_div(count - self.count);
        (self.time, self.count) = (time, count);
        mean
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_is_patient_under_load_unless_that_keeps_it_waiting() {
        let mut temper = Temper::default();
        let steps = [
            (1, HEAVY, 0, false),
            // This wait came before the load.
            (2, HEAVY + 1, LONG_WAIT + 1, true),
            (3, LIGHT, LONG_WAIT, true),
            (4, LIGHT - 1, 0, false),
            (5, HEAVY + 1, 0, true),
            (6, HEAVY, LONG_WAIT + 1, true),
            (7, HEAVY, 0, true),
            (8, HEAVY, LONG_WAIT + 1, true),
            (9, HEAVY, LONG_WAIT + 1, true),
            (10, HEAVY, LONG_WAIT + 1, false),
            (9 + GRUDGE, HEAVY + 1, 0, false),
            (10 + GRUDGE, HEAVY + 1, 0, true),
        ];
        for (now, rate, wait, patient) in steps {
            temper.update(now, rate, || Some(wait));
            assert_eq!(temper.patient, patient, "at {now}");
        }
    }

    #[test]
    fn the_schedulers_account_is_read_as_a_mean_since_the_last_reading() {
        let schedstat = tempfile::NamedTempFile::new().unwrap();
        let mut waits = Waits {
            schedstat: schedstat.reopen().ok(),
            ..Waits::new()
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
