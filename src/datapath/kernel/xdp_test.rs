//! Proves with real frames that XDP can send on a port.
//!
//! A driver may take an XDP program and then drop, in silence, every frame that the program sends.
//! So the daemon challenges a neighbour, and the program overwrites the answer with a second
//! challenge, which it sends as it would send data. An answer to that one is the proof. Until there
//! is proof, frames go on to tc. Daemons of every release answer challenges.

use std::time::Duration;

use crate::protocol::Time;

/// The least time between two attempts. The gap doubles after an attempt that was not answered in
/// time and halves after one that was, so it follows the round trip.
const ATTEMPT_GAP: Duration = Duration::from_millis(10);
/// The time between two rounds of attempts, and the longest gap within one.
const ROUND_GAP: Duration = Duration::from_secs(1);
/// A round fails once the neighbour has answered so many first challenges, and no second one.
/// Congestion that loses a fifth of all frames does that once in ten million rounds.
const FAILURES: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Untested,
    Works,
    Broken,
}

/// The nonces of the two challenges.
#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    pub trigger: u64,
    pub proof: u64,
}

/// One port's test. It is handed events and the time.
pub struct XdpTest {
    pub verdict: Verdict,
    pub next_at: Time,
    /// This round's attempts have the nonces from this one up, two each.
    first_nonce: u64,
    attempts: u64,
    failures: u32,
    gap: Duration,
    /// The latest attempt has had no answer.
    waiting: bool,
    /// The frames that XDP had sent at the last proof.
    proven: u64,
}

impl XdpTest {
    /// `first_nonce` must be random, and `sent` is always the number of frames that XDP has sent.
    pub fn new(first_nonce: u32, sent: u64) -> Self {
        Self {
            verdict: Verdict::Untested,
            next_at: Time::ZERO,
            first_nonce: u64::from(first_nonce) << 24 | 1,
            attempts: 0,
            failures: 0,
            gap: ATTEMPT_GAP,
            waiting: false,
            proven: sent,
        }
    }

    /// The attempt to make now, if one is due. A port that works is tested only while it is used.
    pub fn poll(&mut self, now: Time, sent: u64) -> Option<Attempt> {
        if now < self.next_at {
            return None;
        }
        if self.verdict == Verdict::Works && sent == self.proven {
            self.end_round(now);
            return None;
        }
        let trigger = self.first_nonce + 2 * self.attempts;
        let late = std::mem::replace(&mut self.waiting, true);
        let gap = if late { self.gap * 2 } else { self.gap / 2 };
        self.gap = gap.clamp(ATTEMPT_GAP, ROUND_GAP);
        (self.attempts, self.next_at) = (self.attempts + 1, now + self.gap);
        let proof = trigger + 1;
        Some(Attempt { trigger, proof })
    }

    /// Takes an answer that came up to the daemon, or the first answer of an attempt if the program
    /// has overwritten that. Returns how many frames must now be taken as lost.
    pub fn answered(&mut self, nonce: u64, now: Time, sent: u64) -> u64 {
        let number = nonce.wrapping_sub(self.first_nonce);
        if number >= 2 * self.attempts {
            return 0;
        }
        let is_proof = number % 2 == 1;
        if !is_proof {
            // The program waits only for the latest attempt's answer, so an older one shows nothing.
            if number + 2 != 2 * self.attempts {
                return 0;
            }
            (self.failures, self.waiting) = (self.failures + 1, false);
            // The last attempt gets its own chance: the verdict waits for the next one's answer.
            if self.failures <= FAILURES {
                return 0;
            }
        }
        let unproven = sent - std::mem::replace(&mut self.proven, sent);
        self.end_round(now);
        self.verdict = [Verdict::Broken, Verdict::Works][usize::from(is_proof)];
        if is_proof { 0 } else { unproven }
    }

    fn end_round(&mut self, now: Time) {
        self.first_nonce += 2 * self.attempts;
        (self.attempts, self.failures, self.next_at) = (0, 0, now + ROUND_GAP);
        self.waiting = false;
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
            *sent += u64::from(test.verdict == Verdict::Works);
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
    fn a_port_that_breaks_is_given_up_with_its_losses_counted_and_is_taken_back() {
        let (mut test, mut sent) = (XdpTest::new(7, 0), 0);
        let sound = |it: Attempt| vec![it.trigger, it.proof];
        assert_eq!(run(&mut test, 0..3, &mut sent, sound), (3, 0));
        assert_eq!(test.verdict, Verdict::Works);

        let proven = test.proven;
        let (_, lost) = run(&mut test, 3..6, &mut sent, |it| vec![it.trigger]);
        assert_eq!((test.verdict, lost), (Verdict::Broken, sent - proven));
        assert!((1000..1200).contains(&lost), "{lost}");

        run(&mut test, 6..8, &mut sent, sound);
        assert_eq!(test.verdict, Verdict::Works);
    }

    #[test]
    fn silence_congestion_and_strange_answers_condemn_no_port() {
        let (mut test, mut sent) = (XdpTest::new(7, 0), 0);
        run(&mut test, 0..2, &mut sent, |it| vec![0, it.proof + 2]);
        assert_eq!(test.verdict, Verdict::Untested);

        let mut rng = fastrand::Rng::with_seed(1);
        let (_, lost) = run(&mut test, 2..1000, &mut sent, |it| {
            let mut both_ways = || rng.f64() < 0.8 * 0.8;
            let arrived = [it.trigger, it.proof].into_iter();
            arrived.take_while(|_| both_ways()).collect()
        });
        assert_eq!((test.verdict, lost), (Verdict::Works, 0));
    }

    #[test]
    fn a_long_round_trip_neither_condemns_a_port_nor_hides_a_broken_one() {
        for (delay, works) in [(12, true), (250, true), (12, false), (250, false)] {
            let (mut test, mut sent) = (XdpTest::new(7, 0), 0);
            let (mut armed, mut on_their_way) = (None, std::collections::VecDeque::new());
            let (mut lost, mut verdicts) = (0, Vec::new());
            for millis in 0..60_000 {
                let now = Time::from_millis(millis);
                sent += u64::from(test.verdict == Verdict::Works);
                while let Some((_, nonce)) = on_their_way.pop_front_if(|(at, _)| *at <= millis) {
                    let overwritten = armed.take_if(|it: &mut Attempt| it.trigger == nonce);
                    let proof = overwritten.filter(|_| works);
                    on_their_way.extend(proof.map(|it| (millis + delay, it.proof)));
                    lost += test.answered(nonce, now, sent);
                }
                if let Some(attempt) = test.poll(now, sent) {
                    armed = Some(attempt);
                    on_their_way.push_back((millis + delay, attempt.trigger));
                }
                verdicts.push(test.verdict);
            }
            verdicts.dedup();
            let last = [Verdict::Broken, Verdict::Works][usize::from(works)];
            assert_eq!((verdicts, lost), (vec![Verdict::Untested, last], 0));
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
