//! Decides from the trains of a check whether a cable loses frames.
//!
//! **Whose cable?** A link is two cables. This server's is at fault only if frames are lost with
//! every partner, so one clean partner clears it.
//!
//! **A cable, or a queue?** Bit errors hit each frame independently. A full queue drops frames
//! that come together, and the end of a train more than its start. So on a busy port only a frame
//! that is lost alone, ahead of others that arrive, is evidence against the cable; and more
//! clustered loss than chance explains is evidence of congestion. So is data that loses far more
//! than the test frames do: those are spread evenly over time, but data crowds into its own bursts.
//!
//! As in Wald's sequential test, the results are judged after each train, and the check ends as
//! soon as they allow a verdict.

use crate::wire::control::{LoadLevel, LossRate, TRAIN_LENGTH};

/// A partner is clean once it has lost this many frames fewer than half the threshold would cost.
const CLEAN_MARGIN: f64 = 2.0;
/// A cable is lossy only if at least this many frames were lost with every partner.
const MIN_LOST_PER_PARTNER: f64 = 3.0;
/// Congestion is certain once this many more trains show its pattern than independent loss would
/// explain.
const CONGESTION_MARGIN: f64 = 8.0;
/// Loss above this on a busy port is taken for congestion, since nearly all of it comes in
/// clusters whatever its cause. A cable that bad loses hellos too, and is damped as flapping.
const HEAVY_LOSS: f64 = 0.25;
/// Data that loses more than this many times as much as the test frames suggests congestion.
const DATA_LOSS_FACTOR: f64 = 2.0;
/// On a busy port no cable is found lossy on fewer trains. They take 2 s, in which the kernel's
/// counts of its own drops have been read.
const MIN_TRAINS_WHEN_BUSY: f64 = 250.0;
/// A check ends at the latest once loss at the threshold would have cost this many frames.
const LONGEST_CHECK_IN_LOSSES: f64 = 60.0;

/// How a check of a cable ended. Where its two directions differ, the later variant counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CheckVerdict {
    /// The cable loses less than the threshold.
    Clean,
    /// A partner stopped answering.
    Abandoned,
    /// Whatever was lost, a full queue explains it.
    Congested,
    /// The cable itself loses frames.
    Lossy,
}

/// Which frames of a train arrived: a bit for each, the first frame lowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ArrivalPattern(pub u8);

/// What happened to the trains of one check in one direction of the cable, and the statistics that
/// judge it.
pub struct TrainResults {
    /// The results with each partner, in the order of the check's partners.
    partner_results: Vec<PartnerResults>,
    /// The highest load of this server's own port during the check.
    own_load: LoadLevel,
    /// The share of the port's data that has been lost lately in this direction.
    pub data_loss: LossRate,
}

/// Counts of trains by how they lost frames, for one partner or summed over several.
#[derive(Clone, Copy, Default)]
struct PartnerResults {
    trains: f64,
    lost_frames: f64,
    /// Trains that lost exactly one frame, and not their last. This is how bit errors look.
    lone: f64,
    /// Trains that lost only their last frame. This is how a nearly full queue looks.
    tails: f64,
    /// Trains that lost several frames.
    clusters: f64,
    /// The clusters that lost their first frame, after a train whose last frame arrived. A train
    /// cannot do that to itself by filling a queue, and an outage of any length does it once.
    bursts: f64,
    /// Whether the latest train lost its last frame.
    previous_tail_lost: bool,
    /// The highest load of the partner's port.
    load: LoadLevel,
}

impl CheckVerdict {
    pub const ALL: [Self; 4] = [Self::Clean, Self::Abandoned, Self::Congested, Self::Lossy];

    /// The verdict's name in the labels of metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Clean => "clean",
            Self::Abandoned => "abandoned",
            Self::Congested => "congested",
            Self::Lossy => "lossy",
        }
    }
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

impl TrainResults {
    pub fn new(partners: usize) -> Self {
        Self {
            partner_results: vec![PartnerResults::default(); partners],
            own_load: LoadLevel::Quiet,
            data_loss: LossRate::NONE,
        }
    }

    /// Notes the present load of this server's port, and that of one partner's.
    pub fn note_load(&mut self, own: LoadLevel, partner: usize, theirs: LoadLevel) {
        self.own_load = self.own_load.max(own);
        self.partner_results[partner].load = self.partner_results[partner].load.max(theirs);
    }

    /// Counts one train that was exchanged with a partner.
    pub fn count(&mut self, partner: usize, train: ArrivalPattern) {
        let results = &mut self.partner_results[partner];
        let lost = u32::from(TRAIN_LENGTH) - train.0.count_ones();
        let tail_lost = train.has_lost(TRAIN_LENGTH - 1);
        results.trains += 1.0;
        results.lost_frames += f64::from(lost);
        match lost {
            0 => {}
            1 if tail_lost => results.tails += 1.0,
            1 => results.lone += 1.0,
            _ => {
                results.clusters += 1.0;
                results.bursts += f64::from(train.has_lost(0) && !results.previous_tail_lost);
            }
        }
        results.previous_tail_lost = tail_lost;
    }

    /// The number of test frames whose fate is known.
    pub fn frames(&self) -> f64 {
        self.partner_results
            .iter()
            .map(PartnerResults::frames)
            .sum()
    }

    /// Judges the results so far, or returns `None` while it is too early to say. To be lossy, a
    /// cable must have lost `losses_required` frames in ways that no queue explains.
    pub fn verdict(&self, threshold: LossRate, losses_required: u32) -> Option<CheckVerdict> {
        let threshold = threshold.fraction();
        let total = self.total();
        if total.load == LoadLevel::Full {
            return Some(CheckVerdict::Congested);
        }
        if self
            .partner_results
            .iter()
            .any(|partner| partner.is_clean(threshold))
        {
            return Some(CheckVerdict::Clean);
        }
        let is_busy = total.load == LoadLevel::Busy;
        if is_busy && total.is_congested() {
            return Some(CheckVerdict::Congested);
        }
        let data_loses_more = self.data_loss.fraction() > DATA_LOSS_FACTOR * total.loss();
        let may_be_congested = is_busy && (total.may_be_congested() || data_loses_more);
        if !may_be_congested && self.proves_lossy(&total, threshold, losses_required) {
            return Some(CheckVerdict::Lossy);
        }
        if total.frames() * threshold < LONGEST_CHECK_IN_LOSSES {
            return None;
        }
        // The check has run its full length, and has proved nothing against the cable.
        if may_be_congested || total.loss() > HEAVY_LOSS {
            Some(CheckVerdict::Congested)
        } else {
            Some(CheckVerdict::Clean)
        }
    }

    /// The loss that is due to this server's own cable, as far as that can be told.
    pub fn loss(&self) -> LossRate {
        let total = self.total();
        if self.own_load > LoadLevel::Quiet && total.may_be_congested() {
            // Independent losses are lone ones in all but one of a train's places.
            let places = f64::from(TRAIN_LENGTH - 1);
            return (total.lone / (total.trains * places).max(1.0)).into();
        }
        // A partner that has lost far more than the best one has a bad cable of its own.
        let lost = self
            .partner_results
            .iter()
            .map(|partner| partner.lost_frames);
        let least_lost = lost.fold(f64::INFINITY, f64::min);
        let limit = 3.0 * least_lost + 2.0 * MIN_LOST_PER_PARTNER;
        self.partner_results
            .iter()
            .filter(|partner| partner.lost_frames <= limit)
            .fold(PartnerResults::default(), PartnerResults::plus)
            .loss()
            .into()
    }

    /// Whether this server's own cable loses more than `limit`. One partner that has lost nothing
    /// shows that it does not.
    pub fn exceeds(&self, limit: LossRate) -> bool {
        self.loss() > limit
            && self
                .partner_results
                .iter()
                .all(|partner| partner.lost_frames > 0.0)
    }

    /// Whether enough frames have been lost, with every partner, in ways that no queue explains.
    fn proves_lossy(&self, total: &PartnerResults, threshold: f64, losses_required: u32) -> bool {
        let is_busy = total.load == LoadLevel::Busy;
        if is_busy && total.trains < MIN_TRAINS_WHEN_BUSY {
            return false;
        }
        // Data can cause bursts of loss, so they count against a cable only on a quiet port.
        let bursts = if is_busy { 0.0 } else { total.bursts };
        total.lone + bursts >= losses_required.into()
            && total.loss() >= threshold
            && self
                .partner_results
                .iter()
                .all(|partner| partner.shows_loss(threshold))
    }

    /// Sums the partners' results, with the highest load among them and this server. A partner that
    /// is busier than this server and two other partners is left out, so that it cannot hide a bad
    /// cable.
    fn total(&self) -> PartnerResults {
        let mut loads = Vec::from_iter(self.partner_results.iter().map(|partner| partner.load));
        loads.sort();
        let second_lowest = loads.into_iter().take(2).max().unwrap_or_default();
        let load = self.own_load.max(second_lowest);
        let calm = self
            .partner_results
            .iter()
            .filter(|partner| partner.load <= load);
        calm.fold(
            PartnerResults {
                load,
                ..PartnerResults::default()
            },
            PartnerResults::plus,
        )
    }
}

impl PartnerResults {
    fn plus(self, other: &Self) -> Self {
        Self {
            trains: self.trains + other.trains,
            lost_frames: self.lost_frames + other.lost_frames,
            lone: self.lone + other.lone,
            tails: self.tails + other.tails,
            clusters: self.clusters + other.clusters,
            bursts: self.bursts + other.bursts,
            previous_tail_lost: false,
            load: self.load.max(other.load),
        }
    }

    fn frames(&self) -> f64 {
        self.trains * f64::from(TRAIN_LENGTH)
    }

    fn loss(&self) -> f64 {
        self.lost_frames / self.frames().max(1.0)
    }

    /// The frames that loss at half the threshold would have cost.
    fn allowance(&self, threshold: f64) -> f64 {
        self.frames() * threshold / 2.0
    }

    /// Whether so few frames were lost with this partner that the cable cannot be lossy.
    fn is_clean(&self, threshold: f64) -> bool {
        self.lost_frames < self.allowance(threshold) - CLEAN_MARGIN
    }

    /// Whether enough frames were lost with this partner for the cable to be lossy.
    fn shows_loss(&self, threshold: f64) -> bool {
        self.lost_frames >= self.allowance(threshold).max(MIN_LOST_PER_PARTNER)
    }

    /// The number of trains that would lose several frames if each frame were lost independently,
    /// by the binomial distribution.
    fn clusters_by_chance(&self) -> f64 {
        let lost = self.loss();
        let length = i32::from(TRAIN_LENGTH);
        let none_lost = (1.0 - lost).powi(length);
        let one_lost = f64::from(length) * lost * (1.0 - lost).powi(length - 1);
        self.trains * (1.0 - none_lost - one_lost).max(0.0)
    }

    /// Whether the pattern of loss gives reason to suspect a queue: there are three standard
    /// deviations more clusters than chance explains, or more tails than lone losses, or the loss
    /// is heavy.
    fn may_be_congested(&self) -> bool {
        let by_chance = self.clusters_by_chance();
        self.clusters > by_chance + 3.0 * by_chance.sqrt() + 2.0
            || self.tails > self.lone + 2.0
            || self.loss() > HEAVY_LOSS
    }

    /// Whether the pattern of loss shows a queue beyond doubt.
    fn is_congested(&self) -> bool {
        self.clusters > 2.0 * self.clusters_by_chance() + CONGESTION_MARGIN
            || self.tails > self.lone + CONGESTION_MARGIN
            || (self.loss() > HEAVY_LOSS && self.clusters > 4.0 * CONGESTION_MARGIN)
    }
}
