//! The control thread's timer. tokio's own wakes a thread twice for each deadline, and rounds it to
//! a millisecond; for an idle daemon, wake-ups are nearly all of its cost.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::unix::AsyncFd;

use crate::protocol::Time;
use crate::sys;

pub struct Alarm {
    timer: TimerFd,
    ready: AsyncFd<OwnedFd>,
    set_for: Option<Time>,
}

impl Alarm {
    pub fn new() -> io::Result<Self> {
        let flags = TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?;
        Ok(Self {
            ready: sys::watch(timer.as_fd().try_clone_to_owned()?)?,
            timer,
            set_for: None,
        })
    }

    pub fn set(&mut self, deadline: Time, now: Time) -> io::Result<()> {
        if self.set_for.replace(deadline) == Some(deadline) {
            return Ok(());
        }
        // A wait of zero would turn it off.
        let wait = deadline.saturating_sub(now).max(Duration::from_nanos(1));
        let once = Expiration::OneShot(wait.into());
        Ok(self.timer.set(once, TimerSetTimeFlags::empty())?)
    }

    pub fn is_due(&self, now: Time) -> bool {
        self.set_for.is_none_or(|deadline| now >= deadline)
    }

    /// Set it again after each ring.
    pub async fn ring(&mut self) {
        if let Ok(mut ready) = self.ready.readable().await {
            ready.clear_ready();
        }
        self.set_for = None;
    }
}
