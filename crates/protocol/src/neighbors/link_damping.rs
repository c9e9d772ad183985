//! Flap damping: a link that fails again and again is held down until it has been steady for a time
//! that doubles.

use std::time::Duration;

use dpillar_forwarding::Time;

/// How many recent failures a link may have before the next one holds it down.
const FLAPS_ALLOWED: u32 = 2;
/// The count of recent failures falls by one for each such time that the link has been steady. Time
/// spent down is no merit: a cable that loses nearly every frame is down most of the time, and comes
/// up by chance.
const FLAP_DECAY: Duration = Duration::from_secs(10);
/// The first hold-down. Each further failure doubles it, up to [`MAX_DOUBLINGS`] times.
const HOLD_DOWN: Duration = Duration::from_secs(1);
const MAX_DOUBLINGS: u32 = 3;

/// One link's recent failures.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkDamping {
    /// The count of recent failures, as it stood at `steady_since`.
    flaps: u32,
    /// Since when the neighbour has been heard without a failure. `None` while it is not heard.
    steady_since: Option<Time>,
    /// The end of the last hold-down.
    pub held_until: Time,
}

impl LinkDamping {
    /// Forgives what the time since the last call has earned, and notes whether the neighbour is
    /// heard from now on.
    pub fn note_heard(&mut self, is_heard: bool, now: Time) {
        let mut since = self.steady_since.unwrap_or(now);
        let forgiven = ((now - since).as_secs() / FLAP_DECAY.as_secs()) as u32;
        self.flaps = self.flaps.saturating_sub(forgiven);
        since += FLAP_DECAY * forgiven;
        self.steady_since = is_heard.then_some(since);
    }

    /// Counts a failure, and starts a hold-down if there have been too many.
    pub fn record_flap(&mut self, now: Time) {
        self.flaps = (self.flaps + 1).min(FLAPS_ALLOWED + 1 + MAX_DOUBLINGS);
        self.steady_since = self.steady_since.and(Some(now));
        self.hold_down(now);
    }

    /// Starts the hold-down that the recent failures have earned, if any. It starts again when the
    /// neighbour returns, since a link that is down shows nothing of how steady it is.
    pub fn hold_down(&mut self, now: Time) {
        if let Some(excess) = self.flaps.checked_sub(FLAPS_ALLOWED + 1) {
            self.held_until = now + HOLD_DOWN * (1 << excess);
        }
    }
}
