//! Measures the rate at which a flow sends, in windows that hold no pause.

use crate::MILLISECOND;

/// A window is at least this long and this large, so that one burst more or less hardly shows.
const WINDOW: u64 = 50 * MILLISECOND;
const WINDOW_BYTES: usize = 512 << 10;
/// A flow that is silent for longer has paused, which says nothing of its path.
const PAUSE: u64 = 150 * MILLISECOND;
/// A queue counts as standing once it holds this many bytes of the flow, within the bounds below. The
/// lower is above the jitter of a forwarder, and the upper is below a spare frame's wait in one.
const QUEUE_BYTES: f64 = 32768.0;
const QUEUE_BOUNDS: (u64, u64) = (MILLISECOND / 4, 3 * MILLISECOND / 2);

pub struct Meter {
    began: u64,
    bytes: usize,
    /// When the flow last sent.
    pub last_sent: u64,
    /// The rate in the last whole window, or 0 before there is one.
    pub rate: f64,
    /// When that window ended, or the meter was made.
    pub measured_at: u64,
    /// Whether that window began after the last restart.
    pub is_fresh: bool,
}

impl Meter {
    pub fn new(now: u64) -> Self {
        Self {
            began: now,
            bytes: 0,
            last_sent: now,
            rate: 0.0,
            measured_at: now,
            is_fresh: false,
        }
    }

    /// Counts bytes that were sent up to `now`. Returns whether they have ended a window.
    #[inline]
    pub fn add(&mut self, bytes: usize, now: u64) -> bool {
        let has_paused = now > std::mem::replace(&mut self.last_sent, now) + PAUSE;
        self.bytes += bytes;
        let is_whole = !has_paused && now >= self.began + WINDOW && self.bytes >= WINDOW_BYTES;
        if is_whole {
            self.rate = self.bytes as f64 / (now - self.began) as f64;
            (self.measured_at, self.is_fresh) = (now, true);
        }
        if is_whole || has_paused {
            (self.began, self.bytes) = (now, 0);
        }
        is_whole
    }

    /// Begins a new window, since the flow's lanes have changed.
    pub fn restart(&mut self) {
        (self.began, self.bytes, self.is_fresh) = (self.last_sent, 0, false);
    }

    /// The delay from which a lane counts as having a queue.
    pub fn tolerance(&self) -> i64 {
        ((QUEUE_BYTES / self.rate) as u64).clamp(QUEUE_BOUNDS.0, QUEUE_BOUNDS.1) as i64
    }
}
