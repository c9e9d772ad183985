//! A rate limit.

use std::time::Duration;

use super::Time;

/// Allows one event each `period`, and up to `burst` at once after a rest.
#[derive(Clone, Copy, Debug)]
pub struct TokenBucket {
    period: Duration,
    burst: u32,
    /// When the events allowed so far will have been paid for.
    paid_at: Time,
}

impl TokenBucket {
    pub const fn new(period: Duration, burst: u32) -> Self {
        Self {
            period,
            burst,
            paid_at: Time::ZERO,
        }
    }

    /// The earliest time at which [`Self::allow`] will say yes.
    pub fn ready_at(&self) -> Time {
        self.paid_at.saturating_sub(self.period * (self.burst - 1))
    }

    pub fn allow(&mut self, now: Time) -> bool {
        let allowed = now >= self.ready_at();
        if allowed {
            self.paid_at = self.paid_at.max(now) + self.period;
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_then_the_rate() {
        let mut limit = TokenBucket::new(Duration::from_millis(100), 5);
        let allowed = (0..=1000).filter(|&ms| limit.allow(Time::from_millis(ms)));
        assert!(allowed.eq((0..5).chain((100..=1000).step_by(100))));
    }
}
