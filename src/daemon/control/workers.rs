//! Finds a worker that is not reading. The frames that wait for it are not counted, and would pass
//! for frames that the cable has lost.

use std::time::Duration;

use dpillar_datapath::Datapath;
use dpillar_protocol::Time;

/// The time that a worker is given to run its loop once it has been woken.
const TIME_TO_RUN: Duration = Duration::from_millis(100);

/// When the workers were last woken, and how many turns each had made by then.
#[derive(Default)]
pub struct WorkerWatch(Option<(Time, Vec<u64>)>);

impl WorkerWatch {
    /// Wakes the workers at intervals. Returns whether one has not run since it was last woken.
    pub fn finds_one_stuck(&mut self, datapath: &Datapath, now: Time) -> bool {
        if self
            .0
            .as_ref()
            .is_some_and(|(at, _)| now < *at + TIME_TO_RUN)
        {
            return false;
        }
        let before = self.0.as_ref();
        let is_stuck = before.is_some_and(|(_, turns)| datapath.is_any_worker_stuck(turns));
        self.0 = Some((now, datapath.wake()));
        is_stuck
    }
}
