//! The second lane's congestion control, which makes it a scavenger.
//!
//! The pace rises while the first lane has a queue. It falls as soon as the second has a standing one,
//! whoever has caused it, so the second lane takes only spare capacity. This is LEDBAT's rule
//! (RFC 6817): the queue is the least one-way delay of late, above the least ever seen.
//!
//! The rise is that of BIC-TCP: by halves up to a plateau where the last queue was, and then slowly
//! at first beyond it. So the lane is nearly full most of the time, and seldom has a queue.

use crate::MILLISECOND;

/// The pace at the start and at the least, as shares of the flow's rate on one lane. Below the least,
/// the lane is not worth the waits that it causes.
const FIRST_PACE: f64 = 0.3;
const LEAST_PACE: f64 = 0.1;
/// A round is at least this long, and sends at least so many bytes. Its second half is judged.
const ROUND: u64 = 10 * MILLISECOND;
const ROUND_BYTES: usize = 32 << 10;
/// Above its plateau the pace rises by a step that grows in each round, from the first to the most.
/// It starts higher and grows faster until the lane has first been full.
const FIRST_STEP: f64 = 0.005;
const MOST_STEP: f64 = 0.25;
const EARLY_STEP: f64 = 0.03;
const EARLY_GROWTH: f64 = 1.4;
const LATER_GROWTH: f64 = 1.04;
/// A queue shows late, so the plateau is put at this much of the pace at which it did, or else at
/// what the lane delivered then.
const PLATEAU: f64 = 0.92;
/// The deepest cut for a queue, and the cut for a loss.
const YIELD: f64 = 0.6;
/// A queue that grows by this much halves the pace at once. A round would end too late, since its
/// reports wait in that queue.
const SURGE: i64 = 6 * MILLISECOND as i64;
/// The least delay is allowed to rise by one part in this many of the time, as two clocks can drift.
const DRIFT: u64 = 10_000;

pub struct Pace {
    rate: f64,
    least_rate: f64,
    /// The rate that the lane has lately borne, and the next rise beyond that.
    plateau: f64,
    step: f64,
    growth: f64,
    /// Whether the rate has been cut since the lane last had no queue.
    is_yielding: bool,
    round: Round,
    /// The second lane's least delay. A delay includes the difference between the two clocks.
    base: i64,
    first_queue: u64,
    /// The second lane's queue when it was last judged.
    queue: i64,
}

/// What has been seen since the rate last changed.
#[derive(Default)]
struct Round {
    began: u64,
    bytes: usize,
    /// The least and the most delay on the first lane.
    first_delays: Option<[i64; 2]>,
    /// The earliest and the latest piece that has been reported on the second: when it was sent, and
    /// its delay.
    ends: Option<[(u64, i64); 2]>,
    /// The least delay there in the round's second half.
    standing: Option<i64>,
}

impl Pace {
    /// For a flow whose rate has been `alone` on one lane.
    pub fn new(alone: f64, now: u64) -> Self {
        Self {
            rate: FIRST_PACE * alone,
            least_rate: LEAST_PACE * alone,
            // Most lanes are as fast as each other.
            plateau: alone,
            step: EARLY_STEP,
            growth: EARLY_GROWTH,
            is_yielding: false,
            round: Round::at(now),
            base: i64::MAX,
            // The survey has found one.
            first_queue: MILLISECOND,
            queue: 0,
        }
    }

    #[inline]
    pub fn time_for(&self, bytes: usize) -> u64 {
        (bytes as f64 / self.rate.max(self.least_rate)) as u64
    }

    pub fn is_negligible(&self) -> bool {
        self.rate < self.least_rate
    }

    /// The first lane's standing queue, which counts others' traffic too.
    #[inline]
    pub fn first_queue(&self) -> u64 {
        self.first_queue
    }

    #[inline]
    pub fn on_sent(&mut self, bytes: usize) {
        self.round.bytes += bytes;
    }

    /// Takes the delay of a piece that was sent at this time, on the first lane or the second.
    pub fn on_delay(&mut self, is_second: bool, sent: u64, delay: i64, now: u64) {
        let round = &mut self.round;
        if !is_second {
            let [least, most] = round.first_delays.unwrap_or([delay; 2]);
            round.first_delays = Some([least.min(delay), most.max(delay)]);
        } else if sent >= round.began {
            self.base = self.base.min(delay);
            let queue = delay.saturating_sub(self.base);
            if queue > self.queue.saturating_add(SURGE) {
                self.queue = queue;
                return self.cut(self.rate, 0.5, now);
            }
            round.ends.get_or_insert([(sent, delay); 2])[1] = (sent, delay);
            if sent >= round.began + ROUND / 2 {
                round.standing = Some(round.standing.map_or(delay, |it| it.min(delay)));
            }
        }
    }

    /// Takes the loss of a piece, unless that was sent at a rate that has been changed already.
    pub fn on_loss(&mut self, sent: u64, now: u64) {
        if sent >= self.round.began {
            self.cut(self.rate, YIELD, now);
        }
    }

    /// Ends the round if it is complete. `tolerance` is the delay from which a lane counts as having a
    /// queue, and `first_rate` the most that the first has carried.
    pub fn review(&mut self, tolerance: i64, first_rate: f64, now: u64) {
        let Round {
            began,
            bytes,
            first_delays,
            ends: Some([earliest, latest]),
            standing: Some(standing),
        } = self.round
        else {
            return;
        };
        if latest.0 < began + ROUND || bytes < ROUND_BYTES {
            return;
        }
        let above_base = |delay: i64| delay.saturating_sub(self.base);
        let [first_least, first_most] = first_delays.map_or([0; 2], |it| it.map(above_base));
        let (queue, length) = (above_base(standing), (now - began) as f64);
        let (has_queue, growth) = (queue > tolerance, latest.1.saturating_sub(earliest.1));
        let is_draining = self.is_yielding && growth < -tolerance / 2;
        (self.first_queue, self.queue) = (first_least.max(0) as u64, queue);
        self.base = self.base.saturating_add(((now - began) / DRIFT) as i64);
        self.is_yielding &= has_queue;
        if has_queue && !is_draining {
            // The pieces arrived further apart than they left, by as much as the queue has grown.
            let sending = latest.0.saturating_sub(earliest.0) as f64 + 1.0;
            let delivered = self.rate * (sending / (sending + growth.max(0) as f64)).max(YIELD);
            // This is enough to drain a queue of the flow's own in two rounds.
            return self.cut(
                delivered,
                (PLATEAU - queue as f64 / (2.0 * length)).max(YIELD),
                now,
            );
        }
        let used = bytes as f64 / (self.rate * length);
        // While BBR still looks for the new limit, it keeps no queue on the first lane.
        let is_wanted = first_most > tolerance / 2 || (self.growth == EARLY_GROWTH && used > 0.8);
        if used < 0.5 {
            // The flow has no use for so much.
            self.rate *= 1.0 - 2.0 * FIRST_STEP;
        } else if !has_queue && is_wanted {
            self.rise(length / ROUND as f64, first_rate);
        }
        self.round = Round::at(now);
    }

    /// A slow lane has long rounds, and must rise by as much as a fast one for two to share alike.
    fn rise(&mut self, rounds: f64, first_rate: f64) {
        if self.rate * (1.0 + 4.0 * self.step) < self.plateau {
            self.rate = self.rate.midpoint(self.plateau).min(self.rate * 1.4);
        } else {
            self.rate += (rounds.min(4.0) * self.step).min(MOST_STEP) * self.rate.max(first_rate);
            self.step = (self.step * self.growth).min(MOST_STEP);
        }
    }

    /// Sets the rate to a share of what the lane has `delivered`.
    fn cut(&mut self, delivered: f64, share: f64, now: u64) {
        if !std::mem::replace(&mut self.is_yielding, true) {
            self.plateau = delivered.min(self.rate * PLATEAU);
        }
        self.rate = delivered * share;
        // A queue that outlasts several cuts is not the flow's own.
        self.plateau = self.plateau.min(2.0 * self.rate);
        (self.step, self.growth) = (FIRST_STEP, LATER_GROWTH);
        self.round = Round::at(now);
    }
}

impl Round {
    fn at(began: u64) -> Self {
        Self {
            began,
            ..Self::default()
        }
    }
}
