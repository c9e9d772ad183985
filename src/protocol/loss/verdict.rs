//! Decides from the trains of a check whether a cable loses frames.
//!
//! **Whose cable?** A link is two cables. This server's is at fault only if frames are lost with
//! every partner, so one clean partner clears it.
//!
//! **A cable, or a queue?** Bit errors hit each frame independently. A full queue drops frames
//! that come together, and the end of a train more than its start. So on a busy port only a frame
//! that is lost alone, ahead of others that arrive, is evidence against the cable; and more
//! clustered loss than chance explains is evidence of congestion. So is data that fares far worse
//! than the test frames: those are spread evenly over time, but data crowds into its own bursts.
//!
//! Like Wald's sequential test, this is asked after each train, and answers as soon as it can.

use crate::wire::control::{Load, LossRate, TRAIN_LENGTH};

/// A partner is clean once it has lost this many frames fewer than half the threshold would cost.
const CLEAN_MARGIN: f64 = 2.0;
/// The least that every partner must have lost.
const LOST_WITH_EACH: f64 = 3.0;
/// So many trains beyond any doubt show congestion.
const CONGESTION_MARGIN: f64 = 8.0;
/// Loss above this on a busy port is taken for congestion, since nearly all of it comes in
/// clusters whatever its cause. A cable that bad loses hellos too, and is damped as flapping.
const HEAVY_LOSS: f64 = 0.25;
/// Data that loses this many times as much as the test frames do is congested.
const DATA_FARES_WORSE: f64 = 2.0;
/// On a busy port no cable is named on fewer trains. They take 2 s, in which the kernel's counts
/// of its own drops have been read.
const TRAINS_WHEN_BUSY: f64 = 250.0;
/// A check ends once the threshold would have cost this many frames.
const LONGEST_CHECK: f64 = 60.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// It loses less than the threshold.
    Clean,
    /// A partner stopped answering.
    Abandoned,
    /// Whatever was lost, a full queue explains it.
    Congested,
    Lossy,
}

/// Which frames of a train arrived: a bit for each, the first frame lowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pattern(pub u8);

/// What a check has seen in one direction.
pub struct Direction {
    /// By partner.
    partner_results: Vec<PartnerResults>,
    /// The highest load of this server's own port during the check.
    own_load: Load,
    /// What the port's data has lost lately.
    pub data_loss: LossRate,
}

#[derive(Clone, Copy, Default)]
struct PartnerResults {
    trains: f64,
    lost_frames: f64,
    /// Trains that lost one frame, but not their last.
    lone: f64,
    /// Trains that lost their last frame alone.
    tails: f64,
    /// Trains that lost several frames.
    clusters: f64,
    /// Those of them that lost their first frame, after a train whose last frame arrived. A train
    /// cannot do that to itself by filling a queue, and an outage of any length does it once.
    bursts: f64,
    previous_tail_lost: bool,
    /// The highest load of the partner's port.
    load: Load,
}

impl Verdict {
    pub const ALL: [Self; 4] = [Self::Clean, Self::Abandoned, Self::Congested, Self::Lossy];

    pub fn label(self) -> &'static str {
        ["clean", "abandoned", "congested", "lossy"][self as usize]
    }
}

impl Pattern {
    pub const NONE_ARRIVED: Self = Self(0);
    const ALL_ARRIVED: Self = Self((1 << TRAIN_LENGTH) - 1);

    /// Picks one train out of the arrivals of several, the latest of which has the age 0.
    pub fn of_train(arrivals: u64, age: u32) -> Self {
        Self((arrivals >> (age * u32::from(TRAIN_LENGTH))) as u8 & Self::ALL_ARRIVED.0)
    }

    fn has_lost(self, position: u8) -> bool {
        self.0 & (1 << position) == 0
    }
}

impl Direction {
    pub fn new(partners: usize) -> Self {
        Self {
            partner_results: vec![PartnerResults::default(); partners],
            own_load: Load::Quiet,
            data_loss: LossRate::NONE,
        }
    }

    pub fn note_load(&mut self, own: Load, partner: usize, theirs: Load) {
        self.own_load = self.own_load.max(own);
        self.partner_results[partner].load = self.partner_results[partner].load.max(theirs);
    }

    pub fn count(&mut self, partner: usize, train: Pattern) {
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

    /// The test frames whose fate is known.
    pub fn frames(&self) -> f64 {
        self.partner_results
            .iter()
            .map(PartnerResults::frames)
            .sum()
    }

    /// `None` while it is too early to say. `evidence` is the number of losses that it takes to
    /// call a cable lossy.
    pub fn verdict(&self, threshold: LossRate, evidence: u32) -> Option<Verdict> {
        let (threshold, total) = (threshold.fraction(), self.calmest());
        let allowance = |results: &PartnerResults| results.frames() * threshold / 2.0;
        let is_clean =
            |results: &PartnerResults| results.lost_frames < allowance(results) - CLEAN_MARGIN;
        let has_lost = |results: &PartnerResults| {
            results.lost_frames >= allowance(results).max(LOST_WITH_EACH)
        };
        let (is_busy, bursts) = match total.load {
            Load::Full => return Some(Verdict::Congested),
            Load::Busy => (true, 0.0),
            Load::Quiet => (false, total.bursts),
        };
        let data_fares_worse = self.data_loss.fraction() > DATA_FARES_WORSE * total.loss();
        let may_be_congested = is_busy && (total.may_be_congested() || data_fares_worse);
        if self.partner_results.iter().any(is_clean) {
            Some(Verdict::Clean)
        } else if is_busy && total.is_congested() {
            Some(Verdict::Congested)
        } else if !may_be_congested
            && (!is_busy || total.trains >= TRAINS_WHEN_BUSY)
            && total.lone + bursts >= evidence.into()
            && total.loss() >= threshold
            && self.partner_results.iter().all(has_lost)
        {
            Some(Verdict::Lossy)
        } else if total.frames() * threshold < LONGEST_CHECK {
            None
        } else if may_be_congested || total.loss() > HEAVY_LOSS {
            Some(Verdict::Congested)
        } else {
            Some(Verdict::Clean)
        }
    }

    /// The loss that is this server's own cable's doing, as far as that can be told.
    pub fn loss(&self) -> LossRate {
        let total = self.calmest();
        if self.own_load > Load::Quiet && total.may_be_congested() {
            // Independent losses are lone ones in all but one of a train's places.
            let places = f64::from(TRAIN_LENGTH - 1);
            return (total.lone / (total.trains * places).max(1.0)).into();
        }
        // A partner that has lost far more than the best one has a bad cable of its own.
        let least = self.partner_results.iter().map(|it| it.lost_frames);
        let limit = 3.0 * least.fold(f64::INFINITY, f64::min) + 2.0 * LOST_WITH_EACH;
        let sound = self
            .partner_results
            .iter()
            .filter(|it| it.lost_frames <= limit);
        sound
            .fold(PartnerResults::default(), PartnerResults::plus)
            .loss()
            .into()
    }

    /// Whether this server's own cable loses more than `limit`. One partner that has lost nothing
    /// shows that it does not.
    pub fn exceeds(&self, limit: LossRate) -> bool {
        self.loss() > limit && self.partner_results.iter().all(|it| it.lost_frames > 0.0)
    }

    /// The sum over the partners, with the highest load among them and this server. A partner that
    /// is busier than all the others is left out if two remain, so that it cannot hide a bad cable.
    fn calmest(&self) -> PartnerResults {
        let mut loads = Vec::from_iter(self.partner_results.iter().map(|it| it.load));
        loads.sort();
        let second_lowest = loads.into_iter().take(2).max().unwrap_or_default();
        let load = self.own_load.max(second_lowest);
        let calm = self.partner_results.iter().filter(|it| it.load <= load);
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

    /// The trains that would lose several frames if each frame were lost independently, by the
    /// binomial distribution.
    fn clusters_by_chance(&self) -> f64 {
        let (lost, length) = (self.loss(), i32::from(TRAIN_LENGTH));
        let none = (1.0 - lost).powi(length);
        let one = f64::from(length) * lost * (1.0 - lost).powi(length - 1);
        self.trains * (1.0 - none - one).max(0.0)
    }

    /// Whether the losses are three standard deviations away from independent ones.
    fn may_be_congested(&self) -> bool {
        let by_chance = self.clusters_by_chance();
        self.clusters > by_chance + 3.0 * by_chance.sqrt() + 2.0
            || self.tails > self.lone + 2.0
            || self.loss() > HEAVY_LOSS
    }

    fn is_congested(&self) -> bool {
        self.clusters > 2.0 * self.clusters_by_chance() + CONGESTION_MARGIN
            || self.tails > self.lone + CONGESTION_MARGIN
            || (self.loss() > HEAVY_LOSS && self.clusters > 4.0 * CONGESTION_MARGIN)
    }
}
