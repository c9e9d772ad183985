//! A token bucket, for limiting the rate of events.
//!
//! It stores no count of tokens, only the time at which the bucket will be full again, so it needs
//! no periodic refill. This form is known as the generic cell rate algorithm (GCRA).

use std::time::Duration;

/// A reading of a monotonic clock: the time since some fixed moment.
pub type Time = Duration;

/// A token bucket that holds up to `burst` tokens, and gains one each `period`. It starts full.
#[derive(Clone, Copy, Debug)]
pub struct TokenBucket {
    period: Duration,
    burst: u32,
    /// When the bucket will be full again, if no more tokens are taken.
    full_at: Time,
}

impl TokenBucket {
    pub const fn new(period: Duration, burst: u32) -> Self {
        Self {
            period,
            burst,
            full_at: Time::ZERO,
        }
    }

    /// The earliest time at which the bucket has a token.
    pub fn ready_at(&self) -> Time {
        self.full_at.saturating_sub(self.period * (self.burst - 1))
    }

    /// Takes a token if there is one, and returns whether there was.
    pub fn allow(&mut self, now: Time) -> bool {
        let allowed = now >= self.ready_at();
        if allowed {
            self.full_at = self.full_at.max(now) + self.period;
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
