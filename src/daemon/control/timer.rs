//! The control thread's timer, a `timerfd`.
//!
//! tokio's own timer wakes a thread twice for each deadline, and rounds the deadline to a
//! millisecond. Wake-ups are nearly all that an idle daemon costs.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use dpillar_protocol::Time;
use dpillar_sys as sys;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::unix::AsyncFd;

/// A one-shot timer that is set in the node's time.
pub struct DeadlineTimer {
    timer: TimerFd,
    /// A duplicate of the timer's descriptor, registered with the runtime.
    ready: AsyncFd<OwnedFd>,
    /// The deadline, or `None` once the timer has expired.
    set_for: Option<Time>,
}

impl DeadlineTimer {
    pub fn new() -> io::Result<Self> {
        let flags = TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?;
        Ok(Self {
            ready: sys::watch(timer.as_fd().try_clone_to_owned()?)?,
            timer,
            set_for: None,
        })
    }

    /// Sets the deadline. Setting the same one again costs no system call.
    pub fn set(&mut self, deadline: Time, now: Time) -> io::Result<()> {
        if self.set_for.replace(deadline) == Some(deadline) {
            return Ok(());
        }
        // A wait of zero would disarm the timer.
        let wait = deadline.saturating_sub(now).max(Duration::from_nanos(1));
        let once = Expiration::OneShot(wait.into());
        Ok(self.timer.set(once, TimerSetTimeFlags::empty())?)
    }

    /// Whether the deadline has passed, even if the runtime has not noticed yet.
    pub fn is_due(&self, now: Time) -> bool {
        self.set_for.is_none_or(|deadline| now >= deadline)
    }

    /// Waits for the timer to expire. It must then be set again.
    pub async fn expired(&mut self) {
        if let Ok(mut ready) = self.ready.readable().await {
            ready.clear_ready();
        }
        self.set_for = None;
    }
}
