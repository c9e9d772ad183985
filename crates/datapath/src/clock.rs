//! Time on the packet path: the monotonic clock as a `u64` of nanoseconds, and the conversion of
//! the kernel's receive timestamps to it.

use nix::time::{ClockId, clock_gettime};

/// If the wall clock moves against the monotonic one by more nanoseconds than this between two
/// readings, it is taken to have been stepped.
const MIN_CLOCK_STEP: u64 = 1_000_000;

/// Converts the wall-clock timestamps that the kernel puts on frames into times of [`now`].
#[derive(Default)]
pub struct TimestampConverter {
    /// How far the wall clock is ahead of the monotonic one.
    offset: u64,
    /// When the wall clock was last seen to step. An earlier timestamp may predate the step.
    trusted_from: u64,
}

/// The monotonic clock, in nanoseconds.
#[inline]
pub fn now() -> u64 {
    read(ClockId::CLOCK_MONOTONIC)
}

/// The nanoseconds that reading the clock adds to a measurement: the median of 101 samples.
pub fn overhead() -> u64 {
    let measure = |_| {
        let start = now();
        now() - start
    };
    let mut samples: [u64; 101] = std::array::from_fn(measure);
    *samples.select_nth_unstable(50).1
}

impl TimestampConverter {
    /// Measures the offset between the two clocks. Call it before each batch of frames.
    #[inline]
    pub fn synchronise(&mut self, now: u64) {
        self.set_clocks(now, read(ClockId::CLOCK_REALTIME));
    }

    /// A frame's time of arrival by [`now`], or `now` itself if its timestamp cannot be trusted.
    #[inline]
    pub fn to_monotonic(&self, timestamp: u64, now: u64) -> u64 {
        let arrival = timestamp.wrapping_sub(self.offset);
        if (self.trusted_from..now).contains(&arrival) {
            arrival
        } else {
            now
        }
    }

    #[inline]
    fn set_clocks(&mut self, now: u64, wall: u64) {
        let offset = wall.wrapping_sub(now);
        if (offset.wrapping_sub(self.offset) as i64).unsigned_abs() > MIN_CLOCK_STEP {
            self.trusted_from = now;
        }
        self.offset = offset;
    }
}

#[inline]
fn read(clock: ClockId) -> u64 {
    clock_gettime(clock).map_or(0, |time| {
        time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_of_the_wall_clock_ages_no_frame() {
        const SECOND: u64 = 1_000_000_000;
        let mut converter = TimestampConverter::default();
        converter.set_clocks(100 * SECOND, 900 * SECOND);
        converter.set_clocks(200 * SECOND, 1000 * SECOND);
        assert_eq!(
            converter.to_monotonic(999 * SECOND, 200 * SECOND),
            199 * SECOND
        );
        for wall in [1030, 970] {
            converter.set_clocks(200 * SECOND, wall * SECOND);
            assert_eq!(
                converter.to_monotonic(999 * SECOND, 200 * SECOND),
                200 * SECOND
            );
        }
    }
}
