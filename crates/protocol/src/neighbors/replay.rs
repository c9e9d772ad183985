//! The anti-replay window: a sliding window that admits each of a session's counters once. It is
//! kept as a ring of bits, as in IPsec (RFC 6479).

/// Frames may overtake each other by this many. Routine hellos wait in a socket of their own, and
/// are read ahead of all the test frames that came while the reader was not running.
pub const REPLAY_WINDOW: u64 = 2048;

/// Which of the last [`REPLAY_WINDOW`] counters of one session have been seen.
pub struct ReplayWindow {
    /// The highest counter seen.
    highest: u64,
    /// One bit for each counter in the window, at the counter modulo the size of the window.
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

    /// Marks a counter as seen. Returns `false` if it was seen before, or is older than the window.
    pub fn admit(&mut self, counter: u64) -> bool {
        if self.highest.saturating_sub(counter) >= REPLAY_WINDOW {
            return false;
        }
        // Slide the window forwards, clearing the bits that the new counters take over.
        let newer = counter.saturating_sub(self.highest).min(REPLAY_WINDOW);
        for age in 0..newer {
            let (word, bit) = word_and_bit(counter - age);
            self.seen[word] &= !bit;
        }
        self.highest = self.highest.max(counter);
        let (word, bit) = word_and_bit(counter);
        let is_unseen = self.seen[word] & bit == 0;
        self.seen[word] |= bit;
        is_unseen
    }
}

/// The index of a counter's word in the ring, and the mask of its bit.
fn word_and_bit(counter: u64) -> (usize, u64) {
    ((counter % REPLAY_WINDOW / 64) as usize, 1 << (counter % 64))
}

#[test]
fn each_counter_in_the_window_is_admitted_once() {
    let far = 3 * REPLAY_WINDOW;
    let oldest = far - REPLAY_WINDOW + 1;
    let steps = [
        (9, true),
        (9, false),
        (10, false),
        (13, true),
        (11, true),
        (11, false),
        (13, false),
        (12, true),
        (far, true),
        (oldest - 1, false),
        (oldest, true),
        (oldest, false),
        (u64::MAX, true),
        (far, false),
    ];
    let mut window = ReplayWindow::starting_at(10);
    for (step, (counter, is_admitted)) in steps.into_iter().enumerate() {
        assert_eq!((step, window.admit(counter)), (step, is_admitted));
    }
}
