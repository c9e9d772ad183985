//! The rule that tells a fault from congestion: **a lost frame counts against its link, unless a
//! full queue accounts for it.**
//!
//! How much is lost, and in what pattern, excuses nothing. A queue accounts for a loss only where
//! it has left one of its own signs:
//!
//! | sign | the queue |
//! |---|---|
//! | The port runs at its line rate, or the server counts drops of its own. | any |
//! | The test frames on either side of the loss were late. | a slow one |
//! | Trains lose their ends more often than their starts. | a short one, or a policer |
//! | Data arrives in bursts, and loses more than test frames that are spread evenly. | a fast one |
//!
//! [`TrainResults`] applies the rule to test frames, and [`DataResults`] to the data itself. As in
//! Wald's sequential test, both are judged as they grow, so heavy loss is proved soonest.
//!
//! A link is two cables. This server's is at fault only if frames are lost with every partner
//! that can be judged, so one clean partner clears it.

use dpillar_wire::control::{LoadLevel, LossRate, TRAIN_LENGTH};

/// A partner is clean once it has lost this many frames fewer than half the loss in question would
/// cost.
const CLEAN_MARGIN: f64 = 2.0;
/// A cable is lossy only if there were at least this many losses with every partner.
const MIN_LOSSES_PER_PARTNER: f64 = 3.0;
/// A queue is standing once this many trains have met it, and [`STANDING_SHARE`] of them all.
const STANDING_TRAINS: f64 = 6.0;
const STANDING_SHARE: f64 = 0.9;
/// The standard deviations by which lost ends must outnumber lost starts to suggest a queue, and to
/// prove one.
const SUGGESTIVE_DEVIATIONS: f64 = 2.0;
const CERTAIN_DEVIATIONS: f64 = 4.0;
/// Bursts account for a loss if data loses this many times as much in them as test frames lose.
/// Data crowds into its own bursts, so below the line rate the factor is higher still.
const BURST_FACTOR: f64 = 1.5;
/// This many lost frames prove a black hole on a port that receives nothing at all, since no other
/// data can have crowded them out.
const BLACK_HOLE_FRAMES: f64 = 5.0;
/// Data must be lost in this many periods, so that one brief outage convicts no link.
const LOSSY_PERIODS: u32 = 2;

/// What it takes to prove a fault.
#[derive(Clone, Copy)]
pub struct Standard {
    /// The least share of frames that are lost.
    pub threshold: f64,
    /// The least number of losses.
    pub losses: f64,
}

/// Which frames of a train arrived: a bit for each, the first frame lowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ArrivalPattern(pub u8);

/// What happened to the trains of one check in one direction of the cable.
pub struct TrainResults {
    /// The results with each partner, in the order of the check's partners.
    pub partners: Vec<PartnerResults>,
}

/// What happened to the trains in one direction of one link, or summed over several.
#[derive(Clone, Copy, Default)]
pub struct PartnerResults {
    /// Whether the partner has stopped answering.
    pub is_absent: bool,
    /// The trains that met no delay. The counts of losses are of these alone.
    trains: f64,
    /// The trains that met a delay on the way to a port that receives data.
    delayed_trains: f64,
    lost_frames: f64,
    /// The runs of lost frames, so that an outage of any length is one loss.
    losses: f64,
    is_in_run: bool,
    /// The trains that lost their last frame but not their first, and the other way round.
    lost_ends: f64,
    lost_starts: f64,
    /// The highest load of the receiving port, or `Full` if the sender has dropped frames.
    load: LoadLevel,
    /// The share of the receiving port's data that is lost in bursts: the latest report, and the
    /// mean of all.
    burst_loss: f64,
    mean_burst_loss: f64,
    reports: f64,
}

/// The frames that a neighbour sent in some stretch of time, and how many of them were lost.
///
/// A late frame counts as lost, and is taken off again when it arrives, so `lost` can be negative.
#[derive(Clone, Copy, Debug, Default)]
pub struct FrameLoss {
    pub sent: f64,
    pub lost: f64,
}

/// What happened to the data from one neighbour, in the periods of its colours.
#[derive(Clone, Copy, Default)]
pub struct DataResults {
    /// The periods of the present check in which the port showed no sign of a queue.
    calm: FrameLoss,
    /// How many of those lost frames.
    lossy_calm_periods: u32,
    /// The latest periods, as far back as each lost frames.
    run: FrameLoss,
    run_periods: u32,
    /// The latest periods, as far back as nothing arrived in any.
    silent: FrameLoss,
    silent_periods: u32,
    /// Whether any of these periods had folded frames.
    pub is_folded: bool,
}

impl ArrivalPattern {
    pub const NONE_ARRIVED: Self = Self(0);
    const ALL_ARRIVED: Self = Self((1 << TRAIN_LENGTH) - 1);

    /// Picks one train out of the arrivals of several, packed as in `TrainReply::arrived`. The
    /// latest has the `age` 0.
    pub fn of_train(arrivals: u64, age: u32) -> Self {
        Self((arrivals >> (age * u32::from(TRAIN_LENGTH))) as u8 & Self::ALL_ARRIVED.0)
    }

    fn has_lost(self, position: u8) -> bool {
        self.0 & (1 << position) == 0
    }
}

impl FrameLoss {
    pub fn add(&mut self, more: Self, weight: f64) {
        self.sent += more.sent * weight;
        self.lost += more.lost * weight;
    }

    pub fn share(self) -> f64 {
        self.lost / self.sent.max(1.0)
    }
}

impl PartnerResults {
    /// Notes the state of the link's two ends: the load of the sending and of the receiving port,
    /// and what the latter loses in bursts.
    pub fn note_ports(&mut self, sending: LoadLevel, receiving: LoadLevel, burst_loss: LossRate) {
        self.load = self.load.max(receiving);
        if sending == LoadLevel::Full {
            self.load = sending;
        }
        self.reports += 1.0;
        self.burst_loss = burst_loss.fraction();
        self.mean_burst_loss += (self.burst_loss - self.mean_burst_loss) / self.reports;
    }

    /// Counts one train. `was_delayed` says that the reply before it or after it was late.
    pub fn count(&mut self, train: ArrivalPattern, was_delayed: bool) {
        // Without data the receiving port has no queue, so the delay was elsewhere.
        if was_delayed && self.load > LoadLevel::Quiet {
            self.delayed_trains += 1.0;
            return;
        }
        self.trains += 1.0;
        for position in 0..TRAIN_LENGTH {
            let is_lost = train.has_lost(position);
            self.lost_frames += f64::from(is_lost);
            self.losses += f64::from(is_lost && !self.is_in_run);
            self.is_in_run = is_lost;
        }
        let (start, end) = (train.has_lost(0), train.has_lost(TRAIN_LENGTH - 1));
        self.lost_ends += f64::from(end && !start);
        self.lost_starts += f64::from(start && !end);
    }

    pub fn loss(&self) -> f64 {
        self.lost_frames / self.frames().max(1.0)
    }

    /// Whether this link alone has proved to be lossy.
    pub fn is_lossy(&self, standard: Standard) -> bool {
        self.losses >= standard.losses && self.loss() >= standard.threshold && !self.may_be_full()
    }

    /// Whether so few frames were lost that the link cannot be losing the share `loss`.
    pub fn rules_out(&self, loss: f64) -> bool {
        self.lost_frames < self.frames() * loss / 2.0 - CLEAN_MARGIN
    }

    /// Whether so many frames were lost that the link may well be losing the share `loss`.
    pub fn bears_out(&self, loss: f64) -> bool {
        self.lost_frames >= MIN_LOSSES_PER_PARTNER.max(self.frames() * loss / 2.0)
    }

    /// Whether the link cannot be judged.
    pub fn is_left_out(&self) -> bool {
        self.is_absent || self.is_full()
    }

    /// Whether a full queue has shown itself beyond doubt.
    fn is_full(&self) -> bool {
        let all_trains = self.trains + self.delayed_trains;
        self.load == LoadLevel::Full
            || self.delayed_trains >= STANDING_TRAINS.max(STANDING_SHARE * all_trains)
            || self.loses_ends(CERTAIN_DEVIATIONS)
    }

    /// Whether a full queue could account for what the test frames have lost so far.
    fn may_be_full(&self) -> bool {
        self.is_full()
            || self.loses_ends(SUGGESTIVE_DEVIATIONS)
            || self.burst_loss.max(self.mean_burst_loss) > BURST_FACTOR * self.loss()
    }

    /// McNemar's test of whether trains lose their ends more often than their starts. A faulty
    /// cable does not know where a train begins.
    fn loses_ends(&self, deviations: f64) -> bool {
        self.lost_ends - self.lost_starts > deviations * (self.lost_ends + self.lost_starts).sqrt()
    }

    fn frames(&self) -> f64 {
        self.trains * f64::from(TRAIN_LENGTH)
    }

    fn plus(self, other: &Self) -> Self {
        Self {
            trains: self.trains + other.trains,
            lost_frames: self.lost_frames + other.lost_frames,
            losses: self.losses + other.losses,
            lost_ends: self.lost_ends + other.lost_ends,
            lost_starts: self.lost_starts + other.lost_starts,
            ..self
        }
    }
}

impl TrainResults {
    pub fn new(partners: usize) -> Self {
        Self {
            partners: vec![PartnerResults::default(); partners],
        }
    }

    /// The number of test frames whose fate is known, and that met no delay.
    pub fn frames(&self) -> f64 {
        self.partners.iter().map(PartnerResults::frames).sum()
    }

    /// Whether this server's own cable has proved to be lossy. A partner whose link may be full is
    /// left out, so that it can neither hide a bad cable nor help to blame a sound one.
    pub fn is_lossy(&self, standard: Standard) -> bool {
        let judged = || {
            self.partners
                .iter()
                .filter(|it| !it.is_absent && !it.may_be_full())
        };
        let shows_loss = |partner: &PartnerResults| {
            partner.losses >= MIN_LOSSES_PER_PARTNER && partner.loss() >= standard.threshold / 2.0
        };
        let total = judged().fold(PartnerResults::default(), PartnerResults::plus);
        judged().count() >= self.quorum()
            && judged().all(shows_loss)
            && !self.clears_cable(total.loss() / 2.0)
            && total.is_lossy(standard)
    }

    /// Whether there are several partners, and frames are lost with each.
    pub fn loses_with_all(&self) -> bool {
        let loses = |it: &PartnerResults| !it.is_left_out() && it.losses >= MIN_LOSSES_PER_PARTNER;
        self.partners.len() > 1 && self.partners.iter().all(loses)
    }

    /// Whether some partner shows that this server's cable does not lose the share `loss`.
    pub fn clears_cable(&self, loss: f64) -> bool {
        self.partners.iter().any(|partner| partner.rules_out(loss))
    }

    /// Whether too few links are free of a full queue for the cable to be judged.
    pub fn is_congested(&self) -> bool {
        self.unhindered().count() < self.quorum()
    }

    /// How many links it takes to judge the cable: two, unless only one partner still answers.
    /// Heavy loss ends sessions, and must not escape by that.
    fn quorum(&self) -> usize {
        let answering = self.partners.iter().filter(|it| !it.is_absent);
        answering.count().clamp(1, 2)
    }

    /// Whether the test frames have met a queue that could starve a link of its data.
    pub fn shows_queue(&self) -> bool {
        let pooled = self.partners.iter();
        let pooled = pooled.fold(PartnerResults::default(), PartnerResults::plus);
        let is_delayed = |it: &PartnerResults| it.is_full() || it.delayed_trains >= it.trains;
        self.partners.iter().all(is_delayed) || pooled.loses_ends(SUGGESTIVE_DEVIATIONS)
    }

    /// The loss that is due to this server's own cable, as far as that can be told.
    pub fn loss(&self) -> LossRate {
        // A partner that has lost far more than the best one has a bad cable of its own.
        let least = self.unhindered().map(PartnerResults::loss);
        let least = least.fold(f64::INFINITY, f64::min);
        let is_typical = |partner: &&PartnerResults| {
            partner.lost_frames <= 3.0 * least * partner.frames() + 2.0 * MIN_LOSSES_PER_PARTNER
        };
        let typical = self.unhindered().filter(is_typical);
        let total = typical.fold(PartnerResults::default(), PartnerResults::plus);
        total.loss().into()
    }

    /// Whether this server's own cable loses more than `limit`. One partner that has lost nothing
    /// shows that it does not.
    pub fn exceeds(&self, limit: LossRate) -> bool {
        self.loss() > limit && self.unhindered().all(|partner| partner.lost_frames > 0.0)
    }

    fn unhindered(&self) -> impl Iterator<Item = &PartnerResults> {
        self.partners
            .iter()
            .filter(|partner| !partner.is_left_out())
    }
}

impl DataResults {
    /// Counts one period. `is_calm` says that the port showed no sign of a queue in it.
    pub fn count(&mut self, period: FrameLoss, is_calm: bool) {
        if period.sent == 0.0 && period.lost == 0.0 {
            return;
        }
        let extend = |total: &mut FrameLoss, periods: &mut u32, goes_on: bool| {
            total.add(period, 1.0);
            *periods += 1;
            if !goes_on {
                (*total, *periods) = Default::default();
            }
        };
        extend(&mut self.run, &mut self.run_periods, period.lost > 0.0);
        let is_silent = period.lost > 0.0 && period.lost >= period.sent;
        extend(&mut self.silent, &mut self.silent_periods, is_silent);
        if is_calm {
            self.calm.add(period, 1.0);
            self.lossy_calm_periods += u32::from(period.lost > 0.0);
        }
    }

    /// Notes whether the next period has folded frames. What folded frames have lost does not count
    /// against a link that has stopped folding.
    pub fn set_folded(&mut self, is_folded: bool) {
        if self.is_folded && !is_folded {
            *self = Self::default();
        }
        self.is_folded = is_folded;
    }

    /// Forgets the calm periods. Only a running check can tell that a period is calm.
    pub fn begin_check(&mut self) {
        self.calm = FrameLoss::default();
        self.lossy_calm_periods = 0;
    }

    /// Whether nothing arrived in the latest period.
    pub fn is_silent(&self) -> bool {
        self.silent_periods > 0
    }

    /// Whether the link is losing data that no queue accounts for, whether or not that is proved.
    pub fn is_losing(&self, standard: Standard, is_port_receiving: bool) -> bool {
        self.is_silent()
            || self.calm.share() >= standard.threshold
            || (self.run_periods > 0 && !is_port_receiving)
    }

    /// The share of its data that the link has proved to lose, if it has. `shows_queue` is as in
    /// [`TrainResults::shows_queue`].
    pub fn proven_loss(
        &self,
        standard: Standard,
        is_port_receiving: bool,
        shows_queue: bool,
    ) -> Option<LossRate> {
        if shows_queue {
            return None;
        }
        let is_black_hole = if is_port_receiving {
            self.silent_periods >= LOSSY_PERIODS && self.silent.lost >= standard.losses
        } else {
            self.is_silent()
                && self.run_periods >= LOSSY_PERIODS
                && self.run.lost >= BLACK_HOLE_FRAMES
        };
        let is_lossy = self.lossy_calm_periods >= LOSSY_PERIODS
            && self.calm.lost >= standard.losses
            && self.calm.share() >= standard.threshold;
        let share = if is_black_hole {
            1.0
        } else {
            self.calm.share()
        };
        (is_black_hole || is_lossy).then(|| share.into())
    }
}
