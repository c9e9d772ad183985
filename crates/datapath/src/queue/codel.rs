//! CoDel (RFC 8289), the active queue management of one flow: it signals congestion when the flow's
//! packets keep waiting too long. Times are in nanoseconds.

/// The sojourn time, which a packet spends in the queue, that is tolerated.
pub const TARGET: u64 = 5_000_000;
/// How long the target may be exceeded before the first signal.
const INTERVAL: u64 = 100_000_000;

/// The state of one flow. A signal is an ECN mark or a drop.
#[derive(Clone, Copy, Default)]
pub struct Codel {
    state: CodelState,
    /// When the next signal is due: the RFC's `drop_next`.
    next_signal: u64,
    /// Rises with each signal of an episode, and sets their rate.
    count: u32,
    /// The `count` that the latest episode began with: the RFC's `lastcount`.
    initial_count: u32,
}

#[derive(Clone, Copy, Default)]
enum CodelState {
    #[default]
    BelowTarget,
    /// Sojourn times are too long, but have not yet been so for an interval.
    AboveTarget { since: u64 },
    /// An episode of signals: the RFC's dropping state.
    Signalling,
}

impl Codel {
    /// Whether the packet now leaving must be marked or dropped. One that `is_last` in its flow's
    /// queue never is.
    #[inline]
    pub fn should_signal(&mut self, sojourn: u64, now: u64, is_last: bool) -> bool {
        if sojourn < TARGET || is_last {
            self.state = CodelState::BelowTarget;
            return false;
        }
        match self.state {
            CodelState::BelowTarget => {
                self.state = CodelState::AboveTarget { since: now };
                false
            }
            CodelState::AboveTarget { since } if now - since >= INTERVAL => {
                // An episode soon after another starts near the rate at which that one ended.
                let is_soon = now.saturating_sub(self.next_signal) < 16 * INTERVAL;
                let carried_over = if is_soon {
                    self.count - self.initial_count
                } else {
                    0
                };
                self.count = carried_over.max(1);
                self.initial_count = self.count;
                self.state = CodelState::Signalling;
                self.next_signal = now + self.signal_gap();
                true
            }
            CodelState::Signalling if now >= self.next_signal => {
                self.count = self.count.saturating_add(1);
                self.next_signal += self.signal_gap();
                true
            }
            _ => false,
        }
    }

    /// The time until the next signal, by CoDel's control law.
    fn signal_gap(&self) -> u64 {
        (INTERVAL as f64 / f64::from(self.count).sqrt()) as u64
    }
}
