//! A run-time check, with real frames, that XDP can send on a port.
//!
//! A driver may accept an XDP program and then silently drop every frame that the program sends.
//! That can depend on the CPU: `mlx5` and `i40e` refuse a frame from one that has no transmit queue
//! of its own. Transit runs on the CPU that polls the other port's NIC, so the test must too. An
//! attempt has three challenges to neighbours:
//!
//! 1. The daemon sends the *witness* on the port under test. Its answer shows that the link works.
//! 2. The daemon sends the *trigger* on the other port.
//! 3. The XDP program overwrites the trigger's answer with the *proof*, and sends that on the port
//!    under test, as it would a frame in transit. An answer to the proof shows that XDP works.
//!
//! A round of attempts ends with a verdict. Until a port has passed, its frames go on to tc.

use std::time::Duration;

use dpillar_forwarding::Time;

/// The least time between two attempts. The gap doubles after an attempt that was not answered in
/// time and halves after one that was, so it follows the round trip.
const ATTEMPT_GAP: Duration = Duration::from_millis(10);
/// The time between two rounds of attempts, and the longest gap within one.
const ROUND_GAP: Duration = Duration::from_secs(1);
/// A round fails once so many attempts have had all answers but the proof's. Congestion that loses
/// a fifth of all frames does that once in ten million rounds.
const MAX_FAILURES: u32 = 16;
/// The challenges of one attempt.
const CHALLENGES: u64 = 3;

/// The result of a port's latest round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpVerdict {
    Untested,
    Works,
    Broken,
}

/// The nonces of one attempt's challenges.
#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    pub witness: u64,
    pub trigger: u64,
    pub proof: u64,
}

/// One port's test, as a state machine that is handed answers and the time. In its methods, `sent`
/// is the number of frames that XDP has sent on the port so far.
pub struct XdpTest {
    pub verdict: XdpVerdict,
    /// When [`Self::poll`] is next to be called.
    pub next_at: Time,
    /// The nonce of this round's first witness. Each further challenge takes the next.
    first_nonce: u64,
    /// The number of attempts in this round.
    attempts: u64,
    /// The number of this round's attempts whose witness and trigger were answered.
    failures: u32,
    /// The present time between attempts: see [`ATTEMPT_GAP`].
    gap: Duration,
    /// Whether the latest attempt's witness and its trigger have yet to be answered.
    awaited: [bool; 2],
    /// The number of frames that XDP had sent at the last verdict.
    sent_at_verdict: u64,
}

impl XdpTest {
    /// `first_nonce` must be random.
    pub fn new(first_nonce: u32, sent: u64) -> Self {
        Self {
            verdict: XdpVerdict::Untested,
            next_at: Time::ZERO,
            first_nonce: u64::from(first_nonce) << 24 | 1,
            attempts: 0,
            failures: 0,
            gap: ATTEMPT_GAP,
            awaited: [false; 2],
            sent_at_verdict: sent,
        }
    }

    /// The attempt to make now, if one is due. A port that works is tested only while it is used.
    pub fn poll(&mut self, now: Time, sent: u64) -> Option<Attempt> {
        if now < self.next_at {
            return None;
        }
        if self.verdict == XdpVerdict::Works && sent == self.sent_at_verdict {
            self.end_round(now);
            return None;
        }
        let witness = self.first_nonce + CHALLENGES * self.attempts;
        let gap = if self.awaited.contains(&true) {
            self.gap * 2
        } else {
            self.gap / 2
        };
        self.gap = gap.clamp(ATTEMPT_GAP, ROUND_GAP);
        self.awaited = [true; 2];
        self.attempts += 1;
        self.next_at = now + self.gap;
        Some(Attempt {
            witness,
            trigger: witness + 1,
            proof: witness + 2,
        })
    }

    /// Takes the nonce of an answer: one that reached the daemon, or a trigger's answer that the
    /// program has overwritten. Returns how many frames must now be counted as lost, which on a
    /// failed round is all that XDP has sent since the last verdict.
    pub fn answered(&mut self, nonce: u64, now: Time, sent: u64) -> u64 {
        let number = nonce.wrapping_sub(self.first_nonce);
        if number >= CHALLENGES * self.attempts {
            return 0;
        }
        let (attempt, challenge) = (number / CHALLENGES, (number % CHALLENGES) as usize);
        let is_proof = challenge == 2;
        if !is_proof {
            // The program waits only for the latest attempt's answer, so an older one shows
            // nothing.
            let is_news =
                attempt + 1 == self.attempts && std::mem::take(&mut self.awaited[challenge]);
            if !is_news || self.awaited.contains(&true) {
                return 0;
            }
            self.failures += 1;
            // This attempt's proof may yet be answered, so only the attempts before it have failed.
            if self.failures <= MAX_FAILURES {
                return 0;
            }
        }
        let unproven = sent - std::mem::replace(&mut self.sent_at_verdict, sent);
        self.end_round(now);
        if is_proof {
            self.verdict = XdpVerdict::Works;
            0
        } else {
            self.verdict = XdpVerdict::Broken;
            unproven
        }
    }

    fn end_round(&mut self, now: Time) {
        self.first_nonce += CHALLENGES * self.attempts;
        self.attempts = 0;
        self.failures = 0;
        self.next_at = now + ROUND_GAP;
        self.awaited = [false; 2];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs the test for some seconds of virtual time, during which XDP sends a frame in each
    /// millisecond that it is allowed to. Returns the attempts made and the frames taken as lost.
    fn run(
        test: &mut XdpTest,
        seconds: std::ops::Range<u64>,
        sent: &mut u64,
        mut answers: impl FnMut(Attempt) -> Vec<u64>,
    ) -> (u32, u64) {
        let (mut attempts, mut lost) = (0, 0);
        for now in (seconds.start * 1000..seconds.end * 1000).map(Time::from_millis) {
            *sent += u64::from(test.verdict == XdpVerdict::Works);
            if let Some(attempt) = test.poll(now, *sent) {
                attempts += 1;
                for nonce in answers(attempt) {
                    lost += test.answered(nonce, now, *sent);
                }
            }
        }
        (attempts, lost)
    }

    #[test]
    fn a_port_that_breaks_is_disabled_with_its_losses_counted_until_it_works_again() {
        let (mut test, mut sent) = (XdpTest::new(7, 0), 0);
        let working = |attempt: Attempt| vec![attempt.witness, attempt.trigger, attempt.proof];
        assert_eq!(run(&mut test, 0..3, &mut sent, working), (3, 0));
        assert_eq!(test.verdict, XdpVerdict::Works);

        let sent_at_verdict = test.sent_at_verdict;
        let (_, lost) = run(&mut test, 3..6, &mut sent, |attempt| {
            vec![attempt.witness, attempt.trigger]
        });
        assert_eq!(
            (test.verdict, lost),
            (XdpVerdict::Broken, sent - sent_at_verdict)
        );
        assert!((1000..1200).contains(&lost), "{lost}");

        run(&mut test, 6..8, &mut sent, working);
        assert_eq!(test.verdict, XdpVerdict::Works);
    }

    #[test]
    fn silence_congestion_and_unknown_answers_fail_no_port() {
        let (mut test, mut sent) = (XdpTest::new(7, 0), 0);
        run(&mut test, 0..2, &mut sent, |attempt| {
            vec![0, attempt.proof + 2]
        });
        // The link under test is dead, and then the other one.
        run(&mut test, 2..30, &mut sent, |attempt| vec![attempt.trigger]);
        run(&mut test, 30..60, &mut sent, |attempt| {
            vec![attempt.witness]
        });
        assert_eq!(test.verdict, XdpVerdict::Untested);

        let mut rng = fastrand::Rng::with_seed(1);
        let (_, lost) = run(&mut test, 60..1000, &mut sent, |attempt| {
            let mut both_ways = || rng.f64() < 0.8 * 0.8;
            let arrived = [attempt.trigger, attempt.proof].into_iter();
            let mut answers: Vec<_> = arrived.take_while(|_| both_ways()).collect();
            answers.extend(both_ways().then_some(attempt.witness));
            answers
        });
        assert_eq!((test.verdict, lost), (XdpVerdict::Works, 0));
    }

    #[test]
    fn a_long_round_trip_neither_fails_a_port_nor_hides_a_broken_one() {
        for (delay, works) in [(12, true), (250, true), (12, false), (250, false)] {
            let (mut test, mut sent) = (XdpTest::new(7, 0), 0);
            let (mut armed, mut on_their_way) = (None, std::collections::VecDeque::new());
            let (mut lost, mut verdicts) = (0, Vec::new());
            for millis in 0..60_000 {
                let now = Time::from_millis(millis);
                sent += u64::from(test.verdict == XdpVerdict::Works);
                while let Some((_, nonce)) = on_their_way.pop_front_if(|(at, _)| *at <= millis) {
                    let overwritten =
                        armed.take_if(|attempt: &mut Attempt| attempt.trigger == nonce);
                    let proof = overwritten.filter(|_| works);
                    on_their_way.extend(proof.map(|attempt| (millis + delay, attempt.proof)));
                    lost += test.answered(nonce, now, sent);
                }
                if let Some(attempt) = test.poll(now, sent) {
                    armed = Some(attempt);
                    on_their_way.push_back((millis + delay, attempt.witness));
                    on_their_way.push_back((millis + delay, attempt.trigger));
                }
                verdicts.push(test.verdict);
            }
            verdicts.dedup();
            let last = if works {
                XdpVerdict::Works
            } else {
                XdpVerdict::Broken
            };
            assert_eq!((verdicts, lost), (vec![XdpVerdict::Untested, last], 0));
        }
    }

    #[test]
    fn an_idle_port_is_tested_once() {
        let mut test = XdpTest::new(7, 0);
        let attempt = test.poll(Time::ZERO, 0).unwrap();
        test.answered(attempt.proof, Time::ZERO, 0);
        assert!((0..100).all(|second| test.poll(Time::from_secs(second), 0).is_none()));
    }
}
