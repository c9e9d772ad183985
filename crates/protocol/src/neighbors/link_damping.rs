//! Flap damping: a link that fails again and again is held down until it has been steady for a time
//! that doubles.

use std::time::Duration;

use dpillar_forwarding::Time;

/// How many recent failures a link may have before the next one holds it down.
const FLAPS_ALLOWED: u32 = 2;
/// The count of recent failures falls by one for each such time without a failure.
const FLAP_DECAY: Duration = Duration::from_secs(10);
/// The first hold-down. Each further failure doubles it, up to [`MAX_DOUBLINGS`] times.
const HOLD_DOWN: Duration = Duration::from_secs(1);
const MAX_DOUBLINGS: u32 = 3;

/// One link's recent failures.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkDamping {
    /// The count of recent failures, as it stood at `last_flap`.
    flaps: u32,
    last_flap: Time,
    /// The end of the last hold-down.
    pub held_until: Time,
}

impl LinkDamping {
    /// Counts a failure, and starts a hold-down if there have been too many.
    pub fn record_flap(&mut self, now: Time) {
        self.flaps = (self.recent_flaps(now) + 1).min(FLAPS_ALLOWED + 1 + MAX_DOUBLINGS);
        self.last_flap = now;
        self.hold_down(now);
    }

    /// Starts the hold-down that the recent failures have earned, if any. It starts again when the
    /// neighbour returns, since a link that is down shows nothing of how steady it is.
    pub fn hold_down(&mut self, now: Time) {
        if let Some(excess) = self.recent_flaps(now).checked_sub(FLAPS_ALLOWED + 1) {
            self.held_until = now + HOLD_DOWN * (1 << excess);
        }
    }

    fn recent_flaps(&self, now: Time) -> u32 {
        let decayed = (now - self.last_flap).div_duration_f32(FLAP_DECAY) as u32;
        self.flaps.saturating_sub(decayed)
    }
}
