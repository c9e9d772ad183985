//! Measures the loss and the traffic on the link to one neighbour.
//!
//! Data frames are counted at both ends by alternate marking (RFC 9341): the sender reports its
//! count of one colour while it is sending the other, so the difference is exact. Hellos are
//! numbered, and stand in for data on an idle link. The figure includes what a congested switch
//! drops, so it only ever leads to a check, never to a verdict.

use std::collections::VecDeque;
use std::time::Duration;

use super::trains::Reflector;
use crate::protocol::{LinkSample, Time};
use crate::wire::control::{BitRates, Colour, FrameCounts, LossRate};

/// How far back loss is remembered. An idle link has some 700 hellos in that time.
const HISTORY_SECONDS: usize = 60;
/// The window of a loss rate is extended back in time until it covers this many frames.
const ENOUGH_FRAMES: f64 = 1000.0;
/// The shortest window of the loss rate that operators and neighbours see.
const PUBLISHED_SECONDS: usize = 10;
/// The shortest window of the loss rate that starts a check.
const SUSPICION_SECONDS: usize = 2;
/// Counts that have waited longer are not compared, since their colour may be in use again.
const COUNTS_LIFE: Duration = Duration::from_millis(300);
/// How long a neighbour's figure for outbound loss is believed. It is repeated every second unless
/// it is zero.
const OUTBOUND_LIFE: Duration = Duration::from_secs(5);

/// The data that a link carried in the last whole second.
#[derive(Clone, Copy, Debug, Default)]
pub struct DataRates {
    pub bits: BitRates,
    pub frames_sent: u64,
    pub frames_received: u64,
}

/// The measurements of the link to one neighbour.
#[derive(Default)]
pub struct LinkMeter {
    pub rates: DataRates,
    /// Answers this neighbour's test trains.
    pub reflector: Reflector,
    /// The sample from which the next rates will be worked out, and when it was taken.
    rated: Option<(Time, LinkSample)>,
    /// The neighbour's frames in each second, the present second first.
    history: VecDeque<FrameLoss>,
    /// The highest number seen in the neighbour's hellos.
    highest_hello: Option<u16>,
    /// The neighbour's hellos since the last reading.
    hellos: FrameLoss,
    /// The neighbour's latest counts and when they came, until this server next reads its own.
    waiting: Option<(Time, FrameCounts)>,
    /// The two ends' counts when they were last compared, indexed by [`Colour`].
    compared: [Option<EndCounts>; 2],
    /// The neighbour's figure for what this server sends it, and when it came.
    outbound: Option<(Time, LossRate)>,
    /// The count of sent frames that the neighbour was last given, indexed by [`Colour`].
    reported_sent: [Option<u64>; 2],
    /// Whether there is loss that the neighbour has not been told of.
    has_fresh_loss: bool,
}

/// The frames that the neighbour sent in some stretch of time, and how many of them were lost.
///
/// A late frame counts as lost, and is taken off again when it arrives, so `lost` can be negative.
#[derive(Clone, Copy, Debug, Default)]
struct FrameLoss {
    sent: f64,
    lost: f64,
}

/// The running totals for one colour: what the neighbour has sent, and what this server has
/// received.
#[derive(Clone, Copy)]
struct EndCounts {
    sent: u64,
    received: u64,
}

impl LinkMeter {
    /// Counts a hello by its number. A gap in the numbers counts as loss, and a late hello takes
    /// one loss back.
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

    /// Keeps the neighbour's counts, to be compared at the next reading.
    pub fn note_counts(&mut self, counts: FrameCounts, now: Time) {
        self.waiting = Some((now, counts));
        self.outbound = Some((now, counts.inbound_loss));
    }

    /// Takes a reading of this server's counters. Returns whether frames have just been lost and
    /// the loss has reached `suspicion_threshold`.
    ///
    /// `incomplete` says that this server has itself failed to read frames lately, so that missing
    /// data frames prove nothing.
    pub fn read(
        &mut self,
        sample: &LinkSample,
        incomplete: bool,
        suspicion_threshold: f64,
        now: Time,
    ) -> bool {
        let mut fresh = std::mem::take(&mut self.hellos);
        if let Some((since, counts)) = self.waiting.take()
            && now <= since + COUNTS_LIFE
        {
            let data = self.compare(&counts, sample);
            if !incomplete && !counts.incomplete {
                fresh.add(data, 1.0);
            }
        }
        if self.history.is_empty() {
            self.history.push_front(FrameLoss::default());
        }
        self.history[0].add(fresh, 1.0);
        let is_suspicious =
            fresh.lost > 0.0 && self.loss_over(SUSPICION_SECONDS) >= suspicion_threshold;
        self.has_fresh_loss |= is_suspicious;
        is_suspicious
    }

    /// Ends a second: updates the rates, and returns the counts of `idle_colour` to send to the
    /// neighbour, unless they would tell it nothing new.
    ///
    /// `incomplete` says that this server has itself dropped frames that it counted as sent.
    pub fn close_second(
        &mut self,
        sample: &LinkSample,
        idle_colour: Colour,
        incomplete: bool,
        now: Time,
    ) -> Option<FrameCounts> {
        if let Some((then, before)) = self.rated.replace((now, *sample)) {
            self.rates = DataRates::between(&before, sample, now - then);
        }
        let counts = FrameCounts {
            colour: idle_colour,
            sent: sample.sent[idle_colour as usize],
            incomplete,
            inbound_loss: self.inbound_loss(),
            fresh_loss: std::mem::take(&mut self.has_fresh_loss),
        };
        self.history.truncate(HISTORY_SECONDS - 1);
        self.history.push_front(FrameLoss::default());
        let is_new =
            self.reported_sent[idle_colour as usize].replace(counts.sent) != Some(counts.sent);
        (is_new || counts.fresh_loss || counts.inbound_loss > LossRate::NONE).then_some(counts)
    }

    /// The share of the neighbour's frames that do not arrive here.
    pub fn inbound_loss(&self) -> LossRate {
        self.loss_over(PUBLISHED_SECONDS).into()
    }

    /// The share of this server's frames that do not arrive there.
    pub fn outbound_loss(&self, now: Time) -> LossRate {
        let current = self.outbound.filter(|(at, _)| now < *at + OUTBOUND_LIFE);
        current.map_or(LossRate::NONE, |(_, loss)| loss)
    }

    /// The data frames of one colour that were sent and lost since the last comparison.
    fn compare(&mut self, counts: &FrameCounts, sample: &LinkSample) -> FrameLoss {
        let colour = counts.colour as usize;
        let present = EndCounts {
            sent: counts.sent,
            received: sample.received[colour],
        };
        let before = self.compared[colour].replace(present).unwrap_or(present);
        let sent = present.sent.saturating_sub(before.sent) as f64;
        let received = present.received.saturating_sub(before.received) as f64;
        FrameLoss {
            sent,
            lost: sent - received,
        }
    }

    /// The loss over the last `seconds`, and over as much of the time before as makes up
    /// [`ENOUGH_FRAMES`].
    fn loss_over(&self, seconds: usize) -> f64 {
        let mut total = FrameLoss::default();
        for (age, second) in self.history.iter().enumerate() {
            let missing = (ENOUGH_FRAMES - total.sent).max(0.0);
            let weight = if age < seconds {
                1.0
            } else {
                (missing / second.sent.max(1.0)).min(1.0)
            };
            total.add(*second, weight);
        }
        total.lost / total.sent.max(1.0)
    }
}

impl FrameLoss {
    fn add(&mut self, more: Self, weight: f64) {
        self.sent += more.sent * weight;
        self.lost += more.lost * weight;
    }
}

impl DataRates {
    /// The rates between two samples that were taken `time` apart.
    fn between(before: &LinkSample, after: &LinkSample, time: Duration) -> Self {
        let rate = |count: fn(&LinkSample) -> u64| {
            let rise = count(after).saturating_sub(count(before));
            (rise as f64 / time.as_secs_f64()).round() as u64
        };
        Self {
            bits: BitRates {
                sent: rate(|sample| sample.sent_bytes).saturating_mul(8),
                received: rate(|sample| sample.received_bytes).saturating_mul(8),
            },
            frames_sent: rate(|sample| sample.sent.iter().sum()),
            frames_received: rate(|sample| sample.received.iter().sum()),
        }
    }
}
