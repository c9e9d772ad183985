//! Measures the loss and the traffic on the link to one neighbour.
//!
//! Data frames are counted at both ends by alternate marking (RFC 9341): the sender reports its
//! count of one colour while it is sending the other, so the difference is exact. Hellos are
//! numbered, and stand in for data on an idle link. The figure includes what a congested switch
//! drops, so it starts a check, and [`verdict`](super::verdict) says what it proves.

use std::collections::VecDeque;
use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_wire::Colour;
use dpillar_wire::control::{BitRates, FrameCounts, LossRate};
use dpillar_wire::ethernet;

use super::trains::Reflector;
use super::verdict::{DataResults, FrameLoss};
use crate::traffic::LinkSample;

/// How far back loss is remembered. An idle link has 600 hellos in that time.
const HISTORY_SECONDS: usize = 60;
/// The window of a loss rate is extended back in time until it covers this many frames.
const ENOUGH_FRAMES: f64 = 1000.0;
/// The shortest window of the loss rate that operators and neighbours see.
const PUBLISHED_SECONDS: usize = 10;
/// The shortest window of the loss rate that starts a check.
const SUSPICION_SECONDS: usize = 2;
/// Counts that have waited longer are not compared, since their colour may be in use again.
const COUNTS_LIFE: Duration = Duration::from_millis(200);
/// The least time over which rates are worked out. Readings come a little early or late.
const RATE_WINDOW: Duration = Duration::from_millis(900);
/// How long a period counts as recent, and the most periods that are kept for that.
const RECENT: Duration = Duration::from_secs(2);
const RECENT_PERIODS: usize = 4;
/// Counts that come later than this after the last of their colour cover more than one period.
const ONE_CYCLE: Duration = Duration::from_millis(1400);
/// The lost frames that it takes for their mean length to mean anything.
const FRAMES_FOR_LENGTH: f64 = 3.0;
/// How long a neighbour's figure for outbound loss is believed. It is repeated with each colour
/// unless it is zero.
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
    /// What has become of this neighbour's data.
    pub data: DataResults,
    /// The mean length of the frames that the latest lossy period lost, as an MTU.
    lost_length: Option<u16>,
    /// The latest periods and when they were counted, the newest first. They count as lost only
    /// what bursts may have cost.
    bursts: VecDeque<(Time, FrameLoss)>,
    /// The total of frames sent at the last reading.
    sent: u64,
    /// The time of the last reading, and the total of frames received by then.
    received: Option<(Time, u64)>,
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
    /// The counts that the neighbour was last given.
    last_counts: Option<FrameCounts>,
    /// The colour and the count in the neighbour's latest counts.
    last_noted: Option<(Colour, u64)>,
    /// Whether there is loss that the neighbour has not been told of.
    has_fresh_loss: bool,
    /// Whether the link has folded since the last counts of each [`Colour`] were sent.
    has_folded: [bool; 2],
    /// Whether the next counts are to ask the neighbour to unfold.
    wants_unfolding: bool,
}

/// The running totals for one colour: what the neighbour has sent, and what this server has
/// received.
#[derive(Clone, Copy)]
struct EndCounts {
    at: Time,
    sent: u64,
    received: u64,
    sent_bytes: u64,
    received_bytes: u64,
    /// Whether the neighbour folded in the latest period.
    folded: bool,
}

/// The state of the receiving port in the time that a neighbour's counts cover.
#[derive(Clone, Copy)]
pub struct Circumstances {
    /// This server has itself failed to read frames, so that missing data frames prove nothing.
    pub is_incomplete: bool,
    /// The switch's queue may have overflowed.
    pub was_crowded: bool,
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

    /// Keeps the neighbour's counts, to be compared at the next reading. Counts that are repeated
    /// as an alert are not compared again, since their colour may be back in use.
    pub fn note_counts(&mut self, counts: FrameCounts, now: Time) {
        let noted = Some((counts.colour, counts.sent));
        if std::mem::replace(&mut self.last_noted, noted) != noted || !counts.fresh_loss {
            self.waiting = Some((now, counts));
        }
        self.outbound = Some((now, counts.inbound_loss));
    }

    /// Notes that this server's frames of this colour may be folded.
    pub fn note_folding(&mut self, colour: Colour) {
        self.has_folded[colour as usize] = true;
    }

    /// Puts what the neighbour's data has lost down to folding. The neighbour is asked to stop that
    /// by an [alert](Self::alert), and once more by the next counts.
    pub fn ask_to_unfold(&mut self) {
        self.wants_unfolding = true;
        self.data = DataResults::default();
    }

    /// Whether data has been sent to the neighbour since the last call.
    pub fn has_sent(&mut self, sample: &LinkSample) -> bool {
        let sent = sample.sent.iter().sum();
        std::mem::replace(&mut self.sent, sent) != sent
    }

    /// The time of the last call, if data has arrived from the neighbour since then.
    pub fn received_since(&mut self, sample: &LinkSample, now: Time) -> Option<Time> {
        let received = sample.received.iter().sum();
        let (then, before) = self.received.replace((now, received))?;
        (received > before).then_some(then)
    }

    /// Takes a reading of this server's counters. Returns whether frames have just been lost and
    /// the loss has reached `suspicion_threshold`.
    pub fn read(
        &mut self,
        sample: &LinkSample,
        port: Circumstances,
        suspicion_threshold: f64,
        now: Time,
    ) -> bool {
        let mut fresh = std::mem::take(&mut self.hellos);
        if port.is_incomplete {
            self.data = DataResults::default();
        }
        if let Some((since, counts)) = self.waiting.take()
            && now <= since + COUNTS_LIFE
        {
            let last = self.compared[counts.colour as usize];
            let has_gap = last.is_none_or(|it| now > it.at + ONE_CYCLE);
            // The port's record of its queue goes back for one period only.
            let was_crowded = port.was_crowded || has_gap;
            let was_folded = counts.folded || (has_gap && last.is_some_and(|it| it.folded));
            let (data, lost_bytes) = self.compare(&counts, sample, now);
            if counts.incomplete {
                self.data = DataResults::default();
            } else if !port.is_incomplete {
                fresh.add(data, 1.0);
                self.data.set_folded(was_folded);
                self.count_period(data, lost_bytes, was_crowded, now);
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

    /// Ends a period: returns the counts of `idle_colour` to send to the neighbour, unless they
    /// would tell it nothing new. Once a second it also updates the rates and the history.
    ///
    /// `incomplete` says that this server has itself dropped frames that it counted as sent.
    pub fn close_period(
        &mut self,
        sample: &LinkSample,
        idle_colour: Colour,
        incomplete: bool,
        blamed_loss: Option<LossRate>,
        now: Time,
    ) -> Option<FrameCounts> {
        if self.rated.is_none_or(|(then, _)| now >= then + RATE_WINDOW) {
            if let Some((then, before)) = self.rated.replace((now, *sample)) {
                self.rates = DataRates::between(&before, sample, now - then);
            }
            self.history.truncate(HISTORY_SECONDS - 1);
            self.history.push_front(FrameLoss::default());
        }
        let counts = FrameCounts {
            colour: idle_colour,
            sent: sample.sent[idle_colour as usize],
            sent_bytes: sample.sent_bytes[idle_colour as usize],
            lost_length: self.lost_length(now),
            blamed_loss,
            incomplete,
            inbound_loss: self.inbound_loss(),
            fresh_loss: std::mem::take(&mut self.has_fresh_loss),
            folded: std::mem::take(&mut self.has_folded[idle_colour as usize]),
            unfold: std::mem::take(&mut self.wants_unfolding),
        };
        self.last_counts = Some(counts);
        let is_new =
            self.reported_sent[idle_colour as usize].replace(counts.sent) != Some(counts.sent);
        let has_loss = counts.fresh_loss || counts.inbound_loss > LossRate::NONE;
        (is_new || has_loss || blamed_loss.is_some()).then_some(counts)
    }

    /// The last counts again, with the news that frames have just been lost.
    pub fn alert(&self, blamed_loss: Option<LossRate>, now: Time) -> Option<FrameCounts> {
        Some(FrameCounts {
            fresh_loss: true,
            lost_length: self.lost_length(now),
            blamed_loss,
            unfold: self.wants_unfolding,
            ..self.last_counts?
        })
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

    /// The neighbour's recent data, and how much of it bursts may have cost.
    pub fn burst_loss(&self, now: Time) -> impl Iterator<Item = FrameLoss> {
        let recent = self.bursts.iter().filter(move |(at, _)| now < *at + RECENT);
        recent.map(|(_, period)| *period)
    }

    /// The mean length of the neighbour's data frames that have just been lost, as an MTU.
    pub fn lost_length(&self, now: Time) -> Option<u16> {
        self.burst_loss(now).next().and(self.lost_length)
    }

    /// The data frames of one colour that were sent and lost since the last comparison, and the
    /// bytes that were lost.
    fn compare(
        &mut self,
        counts: &FrameCounts,
        sample: &LinkSample,
        now: Time,
    ) -> (FrameLoss, f64) {
        let colour = counts.colour as usize;
        let present = EndCounts {
            at: now,
            sent: counts.sent,
            received: sample.received[colour],
            sent_bytes: counts.sent_bytes,
            received_bytes: sample.received_bytes[colour],
            folded: counts.folded,
        };
        let before = self.compared[colour].replace(present).unwrap_or(present);
        let rise =
            |count: fn(EndCounts) -> u64| count(present).saturating_sub(count(before)) as f64;
        let sent = rise(|it| it.sent);
        let lost = sent - rise(|it| it.received);
        let lost_bytes = rise(|it| it.sent_bytes) - rise(|it| it.received_bytes);
        (FrameLoss { sent, lost }, lost_bytes)
    }

    fn count_period(&mut self, period: FrameLoss, lost_bytes: f64, was_crowded: bool, now: Time) {
        self.data.count(period, !was_crowded);
        let lost = if was_crowded { period.lost } else { 0.0 };
        self.bursts.truncate(RECENT_PERIODS - 1);
        self.bursts.push_front((now, FrameLoss { lost, ..period }));
        let length = lost_bytes / period.lost.max(1.0) - ethernet::LEN as f64;
        self.lost_length =
            (period.lost >= FRAMES_FOR_LENGTH && length > 0.0).then_some(length.round() as u16);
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
        total.share()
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
                sent: rate(|sample| sample.sent_bytes.iter().sum()).saturating_mul(8),
                received: rate(|sample| sample.received_bytes.iter().sum()).saturating_mul(8),
            },
            frames_sent: rate(|sample| sample.sent.iter().sum()),
            frames_received: rate(|sample| sample.received.iter().sum()),
        }
    }
}
