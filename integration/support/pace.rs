//! The rate of a test's traffic.

use std::time::Duration;

/// Holds a sender to a rate, so that it leaves the processor to the daemons. It is not for waiting
/// until something has happened: [`eventually`](crate::eventually) does that.
#[derive(Clone, Copy)]
pub struct Pace(Duration);

impl Pace {
    pub const fn per_second(sends: u32) -> Self {
        Self(Duration::from_nanos(1_000_000_000 / sends as u64))
    }

    /// Returns when the next send is due.
    pub fn wait(self) {
        std::thread::sleep(self.0);
    }
}
