//! One large flow at its source, and the steps by which it changes lanes without being reordered.
//!
//! ```text
//!              a survey advises a change          the destination reports
//!    Single ───────────────────────────► Opening ───────────────────────► Spread
//!      ▲                                    │ for a move                    │ spent, or of no gain
//!      └────────────── Draining ◄───────────┴───────────────────────────────┘
//!      nothing is left on the old lane
//! ```
//!
//! In every phase but `Single`, new data asks to be ordered. A destination that cannot do that
//! answers no probe or sends no report, and the flow keeps its one lane.

use dpillar_routing::lanes::Lane;
use dpillar_wire::Steering;
use dpillar_wire::ip::transport::TcpSpan;
use dpillar_wire::lanes::Report;

use crate::backoff::Backoff;
use crate::balance::Balance;
use crate::meter::Meter;
use crate::survey::{Change, Choices, Standing, Survey};
use crate::{MILLISECOND, ahead};

/// A piece is what the flow sends in this time. Smaller ones cost more work, and larger ones more
/// waiting.
const PIECE_TIME: f64 = MILLISECOND as f64 / 2.0;
/// A flow is forgotten after a silence this long, and is small again if it has had no rate for so long.
const IDLE: u64 = 1000 * MILLISECOND;
const SMALL_AFTER: u64 = 3000 * MILLISECOND;
/// How long `Opening` and `Draining` wait for a report.
const REPORT_WAIT: u64 = 300 * MILLISECOND;
/// The bounds of the pause between two surveys, which doubles after each. The flow must also have
/// sent so many bytes for each shortest pause, which soon makes the probes a small part of them.
const SURVEY_PAUSE: (u64, u64) = (50 * MILLISECOND, 800 * MILLISECOND);
const SURVEY_BYTES: usize = 128 << 10;
/// The bounds of the hold-down after a second lane that soon closed. It doubles each time, and starts
/// again once a lane has lasted. That after a move starts again only once the flow has [`SETTLED`].
const HOLD_DOWN: (u64, u64) = (100 * MILLISECOND, 16_000 * MILLISECOND);
const MOVE_HOLD_DOWN: (u64, u64) = (1000 * MILLISECOND, SETTLED);
const LASTING: u64 = 2000 * MILLISECOND;
/// Two lanes must carry this much more than one did, at least once in so many windows.
const LEAST_GAIN: f64 = 1.05;
const TRIAL_WINDOWS: u32 = 4;
/// The least hold-down after a trial that has failed.
const AFTER_NO_GAIN: u64 = 800 * MILLISECOND;
/// A path can be full and yet have no queue, if its traffic has been smoothed on the way there. So a
/// move must gain this much, or else the flow stays for so long, unless it is held back further.
const MOVE_GAIN: f64 = 1.2;
const SETTLED: u64 = 60_000 * MILLISECOND;
/// A rate below this share of another is clearly lower.
const CLEARLY_LESS: f64 = 0.7;

/// A flow that is large enough to be steered.
pub struct LargeFlow {
    first: Lane,
    phase: Phase,
    /// When the phase began.
    since: u64,
    /// `None` until the first survey.
    choices: Option<Choices>,
    /// The sequence number that follows all that has been steered, if that is up to date.
    sent_up_to: Option<u32>,
    pub(crate) meter: Meter,
    /// The first lane's rate in the last two windows, and the most that it has kept up for two.
    recent: [f64; 2],
    peak: f64,
    survey: Option<Survey>,
    surveys: Backoff,
    bytes_since_survey: usize,
    moves: Backoff,
    /// The rate before a move that has yet to be judged, and until when the last one counts as vain.
    moved_from: Option<f64>,
    settled_until: u64,
    trials: Backoff,
    /// Whether the kernel path sent the flow, when it last had a single lane.
    is_in_kernel: bool,
    /// The moves that have yet to be counted.
    pub(crate) new_moves: u64,
}

enum Phase {
    Single,
    Opening(Change),
    Spread(Box<Balance>, Trial),
    /// Only the first lane takes packets, but those before `end` may still be on another.
    Draining {
        end: u32,
        then_move_to: Option<Lane>,
    },
}

/// The check that a second lane makes the flow faster. It does not where a CPU is the limit.
struct Trial {
    /// The rate on one lane.
    alone: f64,
    windows_without_gain: u32,
    /// The flow has just left the kernel path.
    has_left_kernel: bool,
}

impl LargeFlow {
    /// `peak` is what a lane has lately carried of other flows.
    pub(crate) fn new(peak: f64, now: u64) -> Self {
        Self {
            first: Lane::HASHED,
            phase: Phase::Single,
            since: now,
            choices: None,
            sent_up_to: None,
            meter: Meter::new(now),
            recent: [0.0; 2],
            peak,
            survey: None,
            surveys: Backoff::new(SURVEY_PAUSE),
            bytes_since_survey: SURVEY_BYTES,
            moves: Backoff::new(MOVE_HOLD_DOWN),
            moved_from: None,
            settled_until: 0,
            trials: Backoff::new(HOLD_DOWN),
            is_in_kernel: false,
            new_moves: 0,
        }
    }

    /// The one lane of a flow whose packets need no more than that, or else `None`.
    pub fn only_lane(&self) -> Option<Lane> {
        matches!(self.phase, Phase::Single).then_some(self.first)
    }

    pub fn is_spread(&self) -> bool {
        self.second().is_some()
    }

    /// The most bytes that are to be steered as one.
    #[inline]
    pub fn piece_limit(&self) -> usize {
        match self.is_spread() {
            true => (self.meter.rate * PIECE_TIME) as usize,
            false => usize::MAX,
        }
    }

    /// Chooses the lane of a packet, or of a piece of one. Only new data takes the second, and only if
    /// there `is_room` for it to wait for its turn.
    #[inline]
    pub(crate) fn steer(&mut self, span: TcpSpan, is_room: bool, now: u64) -> Steering {
        let is_new = self
            .sent_up_to
            .is_none_or(|end| ahead(span.sequence, end) >= 0);
        if self.sent_up_to.is_none_or(|end| ahead(span.end(), end) > 0) {
            self.sent_up_to = Some(span.end());
        }
        let (mut lane, bytes) = (self.first, span.length as usize);
        let is_ordered = match &mut self.phase {
            Phase::Single => false,
            // The destination awaits whatever follows the first ordered packet.
            Phase::Opening(_) => is_new,
            Phase::Spread(balance, _) => {
                if is_new && bytes > 0 && balance.deal(span, is_room, now) {
                    lane = balance.second;
                }
                true
            }
            Phase::Draining { .. } => true,
        };
        self.is_in_kernel &= is_ordered;
        if is_new {
            self.count(bytes, now);
        }
        Steering { lane, is_ordered }
    }

    /// From when the next piece may leave on the second lane. Once that has closed, the rest go at once.
    #[inline]
    pub(crate) fn next_departure(&self) -> u64 {
        match &self.phase {
            Phase::Spread(balance, _) => balance.next_departure(),
            _ => 0,
        }
    }

    #[inline]
    pub(crate) fn depart(&mut self, span: TcpSpan, now: u64) {
        if let Phase::Spread(balance, _) = &mut self.phase {
            balance.depart(span, now);
        }
    }

    /// Counts what the kernel path has sent of the flow.
    pub(crate) fn count_in_kernel(&mut self, bytes: usize, now: u64) {
        if self.only_lane().is_some() {
            (self.is_in_kernel, self.sent_up_to) = (true, None);
        }
        self.count(bytes, now);
    }

    #[inline]
    fn count(&mut self, bytes: usize, now: u64) {
        self.bytes_since_survey += bytes;
        if self.meter.add(bytes, now) {
            self.on_window(now);
        }
    }

    /// Judges the flow's lanes by the rate that has just been measured.
    fn on_window(&mut self, now: u64) {
        let rate = self.meter.rate;
        let mut first_rate = rate;
        if let Phase::Spread(balance, trial) = &mut self.phase {
            first_rate *= 1.0 - balance.take_share(rate);
            trial.windows_without_gain = match rate < LEAST_GAIN * trial.alone {
                true => trial.windows_without_gain + 1,
                false => 0,
            };
            if std::mem::take(&mut trial.has_left_kernel) && rate < CLEARLY_LESS * trial.alone {
                // The daemon is slower than the cable, which will not change soon.
                self.trials.pause = HOLD_DOWN.1;
                self.close(None, now);
            } else if trial.windows_without_gain == TRIAL_WINDOWS {
                self.trials.pause = self.trials.pause.max(AFTER_NO_GAIN);
                self.close(None, now);
            }
        }
        self.recent = [first_rate, self.recent[0]];
        self.peak = self.peak.max(self.lane_rate());
        if let Some(before) = self.moved_from.take_if(|_| self.recent[1] > 0.0)
            && self.recent.iter().all(|&it| it < MOVE_GAIN * before)
        {
            self.settled_until = now + SETTLED;
        }
    }

    pub fn on_answer(&mut self, lane: Lane, sent: u64, arrived: u64, now: u64) {
        if let Some(survey) = &mut self.survey {
            survey.on_answer(lane, sent, arrived, now);
        }
    }

    pub fn on_report(&mut self, report: &Report, now: u64) {
        match &mut self.phase {
            Phase::Single => {}
            &mut Phase::Opening(Change::Move(lane)) => self.move_to(lane, now),
            &mut Phase::Opening(Change::Spread(lane)) => {
                let trial = Trial {
                    alone: self.meter.rate,
                    windows_without_gain: 0,
                    has_left_kernel: self.is_in_kernel,
                };
                // From here on a move costs the second lane a while, and needs the flow's own evidence.
                self.peak = self.peak.min(trial.alone);
                self.enter(
                    Phase::Spread(Box::new(Balance::new(lane, trial.alone, now)), trial),
                    now,
                );
            }
            Phase::Spread(balance, _) => {
                balance.on_report(report, self.meter.tolerance(), now);
                if balance.is_spent() {
                    self.close(None, now);
                }
            }
            &mut Phase::Draining { end, then_move_to } if ahead(report.next, end) >= 0 => {
                match then_move_to {
                    Some(lane) => self.move_to(lane, now),
                    None => self.enter(Phase::Single, now),
                }
            }
            Phase::Draining { .. } => {}
        }
    }

    /// What the first lane has kept up for the last two windows.
    pub(crate) fn lane_rate(&self) -> f64 {
        self.recent[0].min(self.recent[1])
    }

    /// When a survey next needs [`Self::poll`].
    pub(crate) fn deadline(&self) -> Option<u64> {
        self.survey.as_ref().map(Survey::deadline)
    }

    /// Ends waits that are overdue, and begins or continues a survey. `probe` sends a probe on a lane.
    pub(crate) fn poll(
        &mut self,
        choices: impl FnOnce() -> Option<Choices>,
        probe: impl FnMut(Lane),
        rng: &mut fastrand::Rng,
        now: u64,
    ) {
        match &self.phase {
            Phase::Spread(balance, _) if balance.is_spent() || self.is_small(now) => {
                self.close(None, now)
            }
            Phase::Opening(_) | Phase::Draining { .. } if now >= self.since + REPORT_WAIT => {
                self.trials.start(now);
                self.enter(Phase::Single, now);
            }
            Phase::Single | Phase::Spread(..) if self.is_survey_due(now) => {
                self.bytes_since_survey = 0;
                self.surveys.start(now);
                self.choices = self.choices.take().or_else(choices);
                let choices = self.choices.as_ref();
                self.survey = choices.and_then(|it| Survey::begin(it, self.first, now));
            }
            _ => {}
        }
        if let Some(survey) = self.survey.as_mut().filter(|it| now >= it.deadline()) {
            if let Some(lanes) = survey.next_round(now) {
                return lanes.for_each(probe);
            }
            self.end_survey(rng, now);
        }
    }

    /// Whether the flow has long sent too little for its rate to be measured.
    fn is_small(&self, now: u64) -> bool {
        now >= self.meter.measured_at + SMALL_AFTER
    }

    /// Whether the flow can be forgotten, which puts it back on its hashed path. It must have nothing on
    /// another that it could overtake.
    pub(crate) fn is_over(&self, now: u64) -> bool {
        let silence = now.saturating_sub(self.meter.last_sent);
        let is_free = |lane| lane == Lane::HASHED || silence >= REPORT_WAIT / 3;
        silence >= IDLE || (self.is_small(now) && self.only_lane().is_some_and(is_free))
    }

    fn is_survey_due(&self, now: u64) -> bool {
        // The trial needs a rate that was measured since the last change. After a move TCP first fills
        // the new path's queue, which would inflate that.
        let is_measured = self.meter.is_fresh && self.moved_from.is_none();
        self.survey.is_none()
            && is_measured
            && self.bytes_since_survey
                >= SURVEY_BYTES * (self.surveys.pause / SURVEY_PAUSE.0) as usize
            && now >= self.surveys.until
    }

    fn end_survey(&mut self, rng: &mut fastrand::Rng, now: u64) {
        let is_held_back = self.recent.iter().all(|&it| it < CLEARLY_LESS * self.peak);
        let is_settled = self.moved_from.is_some() || (now < self.settled_until && !is_held_back);
        let standing = Standing {
            first: self.first,
            second: self.second(),
            is_held_back,
            may_move: now >= self.moves.until && !is_settled,
            tolerance: self.meter.tolerance(),
        };
        let survey = self.survey.take().zip(self.choices.as_ref());
        match survey.and_then(|(survey, choices)| survey.verdict(choices, standing)) {
            // Two flows that share a path must not both leave it for the same idle one.
            Some(Change::Move(_)) if rng.bool() => {
                self.surveys.reset();
                self.bytes_since_survey = SURVEY_BYTES;
            }
            Some(Change::Move(lane)) if self.is_spread() => self.close(Some(lane), now),
            Some(Change::Spread(_)) if now < self.trials.until => {}
            Some(change) => self.enter(Phase::Opening(change), now),
            None => {}
        }
    }

    /// Goes over to the paths of a new fault map. If the number of a lane in use now means another
    /// path, the flow returns to its hashed one at once, which can reorder it as any rerouting does.
    /// Returns whether its destination may then be waiting in vain.
    pub(crate) fn revise(&mut self, choices: impl FnOnce() -> Option<Choices>, now: u64) -> bool {
        let Some(old) = self.choices.take() else {
            return false;
        };
        self.choices = choices();
        let awaited = match self.phase {
            Phase::Opening(Change::Move(lane) | Change::Spread(lane)) => Some(lane),
            Phase::Draining { then_move_to, .. } => then_move_to,
            _ => self.second(),
        };
        let is_kept = |lane| self.choices.as_ref().and_then(|it| it.path(lane)) == old.path(lane);
        self.survey = None;
        let was_ordered = self.only_lane().is_none();
        if !is_kept(self.first) || !awaited.is_none_or(is_kept) {
            let (choices, new_moves) = (self.choices.take(), self.new_moves);
            *self = Self {
                choices,
                new_moves,
                ..Self::new(self.peak, now)
            };
        }
        was_ordered && self.only_lane().is_some()
    }

    fn second(&self) -> Option<Lane> {
        match &self.phase {
            Phase::Spread(balance, _) => Some(balance.second),
            _ => None,
        }
    }

    /// Closes the second lane.
    fn close(&mut self, then_move_to: Option<Lane>, now: u64) {
        if now >= self.since + LASTING {
            self.trials.reset();
        }
        if then_move_to.is_none() {
            self.trials.start(now);
        }
        self.drain(then_move_to, now);
    }

    fn move_to(&mut self, lane: Lane, now: u64) {
        if now >= self.moves.until + SETTLED {
            self.moves.reset();
        }
        self.moves.start(now);
        self.moved_from = Some(self.recent[0]);
        // Another move needs new evidence.
        (self.first, self.peak, self.recent) = (lane, 0.0, [0.0; 2]);
        self.new_moves += 1;
        self.drain(None, now);
    }

    fn drain(&mut self, then_move_to: Option<Lane>, now: u64) {
        let end = self.sent_up_to.unwrap_or_default();
        self.surveys.reset();
        self.enter(Phase::Draining { end, then_move_to }, now);
    }

    fn enter(&mut self, phase: Phase, now: u64) {
        (self.phase, self.since, self.survey) = (phase, now, None);
        self.meter.restart();
    }
}
