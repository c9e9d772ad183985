//! The loss and the traffic on the link to one neighbour.
//!
//! Data frames are counted at both ends by alternate marking (RFC 9341): the sender reports its
//! count of one colour while it is sending the other, so the difference is exact. Hellos are
//! numbered, and stand in for data on an idle link. The figure includes what a congested switch
//! drops, so it only ever leads to a check, never to a verdict.

use std::collections::VecDeque;
use std::time::Duration;

use super::trains::Reflector;
use crate::protocol::LinkSample;
use crate::protocol::Time;
use crate::wire::control::{BitRates, Colour, Counts, LossRate};

/// Seconds of history. An idle link has some 700 hellos in that time.
const HISTORY: usize = 60;
/// A loss rate goes back in time until it covers this many frames.
const ENOUGH_FRAMES: f64 = 1000.0;
/// The seconds that the published rate covers at least, and those that the one for raising a
/// suspicion does.
const SECONDS_SHOWN: usize = 10;
const SECONDS_WATCHED: usize = 2;
/// Counts that have waited longer are not compared, since their colour may be in use again.
const COUNTS_LIFE: Duration = Duration::from_millis(300);
/// A neighbour repeats its figure every second unless that is zero.
const OUTBOUND_LIFE: Duration = Duration::from_secs(5);

/// The data on a link in the last whole second.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rates {
    pub bits: BitRates,
    pub frames_sent: u64,
    pub frames_received: u64,
}

#[derive(Default)]
pub struct Meter {
    pub rates: Rates,
    pub reflector: Reflector,
    /// The counters when the rates were last worked out.
    rated: Option<(Time, LinkSample)>,
    /// The neighbour's frames, for each second. The first is the present one.
    history: VecDeque<Frames>,
    highest_hello: Option<u16>,
    /// Hellos since the last reading.
    hellos: Frames,
    /// The neighbour's counts, until this server next reads its own.
    waiting: Option<(Time, Counts)>,
    /// By colour: the two ends' counts when they were last compared.
    compared: [Option<Comparison>; 2],
    /// The neighbour's figure for what this server sends it, and when it came.
    outbound: Option<(Time, LossRate)>,
    /// By colour: the count that the neighbour was last told.
    told: [Option<u64>; 2],
    /// There is loss that the neighbour has not been told of.
    has_fresh_loss: bool,
}

/// A frame that is late counts as lost, and is taken off again when it arrives. So `lost` can be
/// negative for one stretch of time.
#[derive(Clone, Copy, Debug, Default)]
struct Frames {
    sent: f64,
    lost: f64,
}

#[derive(Clone, Copy)]
struct Comparison {
    sent: u64,
    received: u64,
}

impl Meter {
    pub fn note_hello(&mut self, number: u16) {
        let Some(highest) = self.highest_hello else {
            self.highest_hello = Some(number);
            return;
        };
        let ahead = number.wrapping_sub(highest).cast_signed().max(0);
        self.highest_hello = Some(highest.wrapping_add_signed(ahead));
        self.hellos.sent += f64::from(ahead);
        self.hellos.lost += f64::from(ahead) - 1.0;
    }

    pub fn note_counts(&mut self, counts: Counts, now: Time) {
        self.waiting = Some((now, counts));
        self.outbound = Some((now, counts.inbound_loss));
    }

    /// Takes a reading of this server's counters. Returns whether frames have just been lost, and
    /// the loss has reached `worrying`. `incomplete` says that this server has itself failed to
    /// read frames lately, so that the data frames prove nothing.
    pub fn read(
        &mut self,
        counters: &LinkSample,
        incomplete: bool,
        worrying: f64,
        now: Time,
    ) -> bool {
        let mut fresh = std::mem::take(&mut self.hellos);
        let waiting = self.waiting.take();
        if let Some((_, counts)) = waiting.filter(|(since, _)| now <= *since + COUNTS_LIFE) {
            let data = self.compare(&counts, counters);
            if !incomplete && !counts.incomplete {
                fresh.add(data, 1.0);
            }
        }
        if self.history.is_empty() {
            self.history.push_front(Frames::default());
        }
        self.history[0].add(fresh, 1.0);
        let is_worrying = fresh.lost > 0.0 && self.loss_over(SECONDS_WATCHED) >= worrying;
        self.has_fresh_loss |= is_worrying;
        is_worrying
    }

    /// Ends a second. Returns the counts to send to the neighbour, unless it knows them already.
    pub fn close_second(
        &mut self,
        counters: &LinkSample,
        resting: Colour,
        incomplete: bool,
        now: Time,
    ) -> Option<Counts> {
        if let Some((then, before)) = self.rated.replace((now, *counters)) {
            self.rates = Rates::between(&before, counters, now - then);
        }
        let counts = Counts {
            colour: resting,
            sent: counters.sent[resting as usize],
            incomplete,
            inbound_loss: self.inbound_loss(),
            fresh_loss: std::mem::take(&mut self.has_fresh_loss),
        };
        self.history.truncate(HISTORY - 1);
        self.history.push_front(Frames::default());
        let is_new = self.told[resting as usize].replace(counts.sent) != Some(counts.sent);
        (is_new || counts.fresh_loss || counts.inbound_loss > LossRate::NONE).then_some(counts)
    }

    /// The share of the neighbour's frames that do not arrive here.
    pub fn inbound_loss(&self) -> LossRate {
        self.loss_over(SECONDS_SHOWN).into()
    }

    /// The share of this server's frames that do not arrive there.
    pub fn outbound_loss(&self, now: Time) -> LossRate {
        let current = self.outbound.filter(|(at, _)| now < *at + OUTBOUND_LIFE);
        current.map_or(LossRate::NONE, |(_, loss)| loss)
    }

    /// The data frames of one colour since the last comparison.
    fn compare(&mut self, counts: &Counts, counters: &LinkSample) -> Frames {
        let colour = counts.colour as usize;
        let present = Comparison {
            sent: counts.sent,
            received: counters.received[colour],
        };
        let before = self.compared[colour].replace(present).unwrap_or(present);
        let sent = present.sent.saturating_sub(before.sent) as f64;
        let received = present.received.saturating_sub(before.received) as f64;
        Frames {
            sent,
            lost: sent - received,
        }
    }

    /// The loss over the last `seconds`, and over as much of the time before as makes up
    /// [`ENOUGH_FRAMES`].
    fn loss_over(&self, seconds: usize) -> f64 {
        let mut total = Frames::default();
        for (age, second) in self.history.iter().enumerate() {
            let missing = (ENOUGH_FRAMES - total.sent).max(0.0);
            let weight = match age < seconds {
                true => 1.0,
                false => (missing / second.sent.max(1.0)).min(1.0),
            };
            total.add(*second, weight);
        }
        total.lost / total.sent.max(1.0)
    }
}

impl Frames {
    fn add(&mut self, more: Self, weight: f64) {
        self.sent += more.sent * weight;
        self.lost += more.lost * weight;
    }
}

impl Rates {
    fn between(before: &LinkSample, after: &LinkSample, time: Duration) -> Self {
        let rate = |count: fn(&LinkSample) -> u64| {
            let rise = count(after).saturating_sub(count(before));
            (rise as f64 / time.as_secs_f64()).round() as u64
        };
        Self {
            bits: BitRates {
                sent: rate(|it| it.sent_bytes).saturating_mul(8),
                received: rate(|it| it.received_bytes).saturating_mul(8),
            },
            frames_sent: rate(|it| it.sent.iter().sum()),
            frames_received: rate(|it| it.received.iter().sum()),
        }
    }
}
