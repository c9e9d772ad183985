//! Whether a worker that is woken interrupts what is running on its CPU.
//!
//! When packets are few it should, for their latency. When they are many, it would interrupt the
//! very program or NIC that is feeding it, after each packet, and never get a batch.

use crate::metrics::Tally;
use crate::sys::process::Priority;

/// In nanoseconds.
const WINDOW: u64 = 10_000_000;
/// Frames in and out in a window: above the first a worker turns patient, below the second back.
const HEAVY: u64 = 400;
const LIGHT: u64 = 100;

#[derive(Default)]
pub struct Manners {
    since: u64,
    frames: u64,
    /// While patient: what to go back to.
    usual: Option<Priority>,
}

impl Manners {
    #[inline]
    pub fn adapt(&mut self, now: u64, tally: &Tally) {
        if now - self.since < WINDOW {
            return;
        }
        let traffic = tally.ports.iter().flat_map(|it| [&it.received, &it.sent]);
        let frames: u64 = traffic.map(|it| it.packets.get()).sum();
        let rate = (frames - self.frames) / ((now - self.since) / WINDOW);
        (self.since, self.frames) = (now, frames);
        if rate > HEAVY && self.usual.is_none() {
            let change = |usual: &Priority| usual.patient().is_some_and(|it| it.apply().is_ok());
            self.usual = Priority::current().ok().filter(change);
        } else if let Some(usual) = self.usual.take_if(|_| rate < LIGHT) {
            let _ = usual.apply();
        }
    }
}
