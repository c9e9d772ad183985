//! CoDel (RFC 8289): tells a flow to slow down when its packets keep waiting too long.

/// The waiting time that is tolerated, in nanoseconds.
pub const TARGET: u64 = 5_000_000;
/// For how long it may be exceeded before the first signal.
pub const INTERVAL: u64 = 100_000_000;

#[derive(Clone, Copy, Default)]
pub struct Codel {
    state: State,
    /// When the next signal is due.
    due: u64,
    /// Signals in this spell, and how many of them were carried over from the last.
    count: u32,
    carried: u32,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Calm,
    Late {
        since: u64,
    },
    Signalling,
}

impl Codel {
    /// Whether the packet now leaving must be marked or dropped. A flow's `last` packet never is.
    #[inline]
    pub fn signals(&mut self, waited: u64, now: u64, last: bool) -> bool {
        match self.state {
            _ if waited < TARGET || last => self.state = State::Calm,
            State::Calm => self.state = State::Late { since: now },
            State::Late { since } if now - since >= INTERVAL => {
                // A spell soon after another starts at the rate that ended that one.
                let recent = now.saturating_sub(self.due) < 16 * INTERVAL;
                self.count = if recent { self.count - self.carried } else { 0 }.max(1);
                (self.state, self.carried) = (State::Signalling, self.count);
                self.due = now + self.gap();
                return true;
            }
            State::Signalling if now >= self.due => {
                self.count = self.count.saturating_add(1);
                self.due += self.gap();
                return true;
            }
            _ => {}
        }
        false
    }

    fn gap(&self) -> u64 {
        (INTERVAL as f64 / f64::from(self.count).sqrt()) as u64
    }
}
