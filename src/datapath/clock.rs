//! Time on the packet path, in nanoseconds.

use nix::time::{ClockId, clock_gettime};

/// The wall clock's running apart from the steady one by more than this is a jump.
const JUMP: u64 = 1_000_000;

/// Turns the wall-clock stamps that the kernel puts on frames into times of [`now`].
#[derive(Default)]
pub struct Stamps {
    /// How far the wall clock is ahead.
    offset: u64,
    /// Stamps that come out earlier than this may be from before a jump.
    trusted_from: u64,
}

/// A clock that never jumps.
#[inline]
pub fn now() -> u64 {
    read(ClockId::CLOCK_MONOTONIC)
}

/// What reading the clock adds to a measurement.
pub fn overhead() -> u64 {
    let measure = |_| {
        let start = now();
        now() - start
    };
    let mut samples: [u64; 101] = std::array::from_fn(measure);
    *samples.select_nth_unstable(50).1
}

impl Stamps {
    #[inline]
    pub fn synchronise(&mut self, now: u64) {
        self.set(now, read(ClockId::CLOCK_REALTIME));
    }

    #[inline]
    pub fn arrival(&self, stamp: u64, now: u64) -> u64 {
        let arrival = stamp.wrapping_sub(self.offset);
        if (self.trusted_from..now).contains(&arrival) {
            arrival
        } else {
            now
        }
    }

    #[inline]
    fn set(&mut self, now: u64, wall: u64) {
        let offset = wall.wrapping_sub(now);
        if (offset.wrapping_sub(self.offset) as i64).unsigned_abs() > JUMP {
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
        let mut stamps = Stamps::default();
        stamps.set(100 * SECOND, 900 * SECOND);
        stamps.set(200 * SECOND, 1000 * SECOND);
        assert_eq!(stamps.arrival(999 * SECOND, 200 * SECOND), 199 * SECOND);
        for wall in [1030, 970] {
            stamps.set(200 * SECOND, wall * SECOND);
            assert_eq!(stamps.arrival(999 * SECOND, 200 * SECOND), 200 * SECOND);
        }
    }
}
