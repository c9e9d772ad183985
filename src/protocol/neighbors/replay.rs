//! The sliding window that admits each of a session's counters once, as a ring of bits (RFC 6479).

/// Frames may overtake each other by this many. Routine hellos wait in a socket of their own, and
/// are read ahead of all the test frames that came while the reader was not running.
pub const REPLAY_WINDOW: u64 = 2048;

pub struct ReplayWindow {
    highest: u64,
    /// A bit for each of the last counters, at its remainder.
    seen: Box<[u64; (REPLAY_WINDOW / 64) as usize]>,
}

impl ReplayWindow {
    /// A window that has seen this counter and no other.
    pub fn starting_at(counter: u64) -> Self {
        let mut window = Self {
            highest: counter,
            seen: Box::new([0; _]),
        };
        window.admit(counter);
        window
    }

    pub fn admit(&mut self, counter: u64) -> bool {
        if self.highest.saturating_sub(counter) >= REPLAY_WINDOW {
            return false;
        }
        let newer = counter.saturating_sub(self.highest).min(REPLAY_WINDOW);
        for age in 0..newer {
            let (word, bit) = place(counter - age);
            self.seen[word] &= !bit;
        }
        self.highest = self.highest.max(counter);
        let (word, bit) = place(counter);
        let is_unseen = self.seen[word] & bit == 0;
        self.seen[word] |= bit;
        is_unseen
    }
}

fn place(counter: u64) -> (usize, u64) {
    ((counter % REPLAY_WINDOW / 64) as usize, 1 << (counter % 64))
}

#[test]
fn each_counter_in_the_window_is_admitted_once() {
    let (mut window, far) = (ReplayWindow::starting_at(10), 3 * REPLAY_WINDOW);
    let (too_old, oldest) = (far - REPLAY_WINDOW, far - REPLAY_WINDOW + 1);
    let admitted = [
        9,
        9,
        10,
        13,
        11,
        11,
        13,
        12,
        far,
        too_old,
        oldest,
        oldest,
        u64::MAX,
        far,
    ]
    .map(|counter| window.admit(counter));
    assert_eq!(
        admitted.map(u8::from),
        [1, 0, 0, 1, 1, 0, 0, 1, 1, 0, 1, 0, 1, 0]
    );
}
