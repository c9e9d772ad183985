//! What a server believes of one of its own two cables: when to check it, when to name it as
//! lossy, and when to trust it again.
//!
//! Checks that find nothing are repeated with exponential back-off. A lossy cable is checked
//! without a pause, more slowly, and is taken back with hysteresis: after a hold-down below a
//! lower threshold, which doubles with each relapse.

use std::time::Duration;

use super::LossSettings;
use super::trains::Check;
use super::verdict::Verdict;
use crate::protocol::Time;
use crate::wire::control::{CableLoss, LossRate};

/// The least time between trains. At an MTU of 1,500 that makes 6 Mbit/s each way on a suspected
/// cable, and 2.4 on a lossy one.
const CHECK_GAP: Duration = Duration::from_millis(8);
const WATCH_GAP: Duration = Duration::from_millis(20);
/// One round on a lossy cable lasts until the threshold would have cost this many frames.
const ROUND: f64 = 10.0;
/// The losses that it takes to name a cable. It takes twice as many after congestion was found.
pub const EVIDENCE: u32 = 24;
/// The rest after a check that found nothing. It doubles with each further one, five times at most.
const FIRST_REST: Duration = Duration::from_secs(1);
const MAX_REST_DOUBLINGS: u32 = 5;
/// After so long without a suspicion, the back-off starts afresh.
const CALM: Duration = Duration::from_secs(10);
/// A suspicion that is older than this when the rest ends starts no check.
const SUSPICION_LIFE: Duration = Duration::from_secs(5);
/// A cable that is lossy again within this time has relapsed.
const PROBATION: Duration = Duration::from_secs(1800);
const MAX_HOLD_DOUBLINGS: u32 = 5;
/// The published loss follows the measured one once they differ by this share.
const NOTABLE_CHANGE: f64 = 0.2;

#[derive(Default)]
pub struct Cable {
    pub check: Option<Check>,
    pub lossy: Option<Lossy>,
    /// When a link on this port last lost frames that no neighbour's cable is known to explain.
    suspected_at: Option<Time>,
    /// Checks in a row that found nothing, and whether any of them met congestion.
    fruitless: u32,
    was_congested: bool,
    resting_until: Time,
    checked_at: Time,
    relapses: u32,
    cleared_at: Option<Time>,
}

pub struct Lossy {
    /// As the fabric is told.
    pub loss: CableLoss,
    /// A moving average of the rounds: outbound, then inbound.
    average: [f64; 2],
    /// When a round last lost too much, or could not be made.
    clean_since: Time,
}

impl Cable {
    pub fn suspect(&mut self, now: Time) {
        if self.suspected_at.is_none_or(|then| now >= then + CALM) {
            (self.fruitless, self.was_congested, self.resting_until) = (0, false, now);
        }
        self.suspected_at = Some(now);
    }

    /// The time between the trains of a check, if one should begin now.
    pub fn wants_check(&self, now: Time) -> Option<Duration> {
        let is_fresh = |at: Time| at > self.checked_at && now < at + SUSPICION_LIFE;
        match self.lossy {
            _ if self.check.is_some() || now < self.resting_until => None,
            Some(_) => Some(WATCH_GAP),
            None => self.suspected_at.is_some_and(is_fresh).then_some(CHECK_GAP),
        }
    }

    /// For when there is nobody to check it with. A cable that is not tested proves nothing.
    pub fn note_untestable(&mut self, now: Time) {
        if let Some(lossy) = &mut self.lossy {
            lossy.clean_since = now;
        }
    }

    /// Ends the check if it has shown enough, and acts on that.
    pub fn conclude(&mut self, settings: &LossSettings, now: Time) -> Option<Verdict> {
        let Some(threshold) = settings.threshold else {
            *self = Self::default();
            return None;
        };
        let check = self.check.as_ref()?;
        let verdict = match self.lossy {
            _ if check.is_congested => Verdict::Congested,
            _ if check.is_unanswered(now) => Verdict::Abandoned,
            Some(_) => round_verdict(check, threshold, settings.clear_below())?,
            None => check_verdict(check, threshold, EVIDENCE << u32::from(self.was_congested))?,
        };
        let loss = measured_loss(check);
        (self.check, self.checked_at) = (None, now);
        let hold_down = settings.clear_after * (1 << self.relapses);
        match (&mut self.lossy, verdict) {
            (None, Verdict::Lossy) => self.name(loss, now),
            (None, _) => self.rest(verdict, now),
            (Some(lossy), Verdict::Clean) if now >= lossy.clean_since + hold_down => {
                (self.lossy, self.cleared_at) = (None, Some(now));
            }
            (Some(lossy), Verdict::Clean) => lossy.loss.recovering = true,
            (Some(lossy), Verdict::Lossy) => lossy.revise(loss, now),
            (Some(lossy), _) => lossy.clean_since = now,
        }
        Some(verdict)
    }

    fn name(&mut self, loss: CableLoss, now: Time) {
        self.relapses = match self.cleared_at {
            Some(then) if now < then + PROBATION => (self.relapses + 1).min(MAX_HOLD_DOUBLINGS),
            _ => 0,
        };
        self.lossy = Some(Lossy {
            loss,
            average: fractions(&loss),
            clean_since: now,
        });
    }

    fn rest(&mut self, verdict: Verdict, now: Time) {
        self.resting_until = now + FIRST_REST * (1 << self.fruitless);
        self.fruitless = (self.fruitless + 1).min(MAX_REST_DOUBLINGS);
        self.was_congested |= verdict == Verdict::Congested;
    }
}

impl Lossy {
    /// Takes a round that lost too much. Each change of the published figure is flooded, so that
    /// does not follow every wobble.
    fn revise(&mut self, round: CableLoss, now: Time) {
        (self.clean_since, self.loss.recovering) = (now, false);
        self.loss.only_partner = round.only_partner.and(self.loss.only_partner);
        for (average, latest) in self.average.iter_mut().zip(fractions(&round)) {
            *average += (latest - *average) / 4.0;
        }
        let limit = NOTABLE_CHANGE * self.loss.worse_direction().fraction();
        let mut pairs = self.average.into_iter().zip(fractions(&self.loss));
        if pairs.any(|(average, published)| (average - published).abs() > limit) {
            [self.loss.outbound, self.loss.inbound] = self.average.map(LossRate::from);
        }
    }
}

/// One lossy direction decides. Otherwise both must be known.
fn check_verdict(check: &Check, threshold: LossRate, evidence: u32) -> Option<Verdict> {
    match [&check.outbound, &check.inbound].map(|it| it.verdict(threshold, evidence)) {
        verdicts if verdicts.contains(&Some(Verdict::Lossy)) => Some(Verdict::Lossy),
        [outbound, inbound] => Some(outbound?.max(inbound?)),
    }
}

fn round_verdict(check: &Check, threshold: LossRate, clear_below: LossRate) -> Option<Verdict> {
    let is_over = check.outbound.frames() * threshold.fraction() >= ROUND;
    let is_lossy = || check.outbound.exceeds(clear_below) || check.inbound.exceeds(clear_below);
    is_over.then(|| {
        if is_lossy() {
            Verdict::Lossy
        } else {
            Verdict::Clean
        }
    })
}

fn measured_loss(check: &Check) -> CableLoss {
    let first = check.partners().next().map(|partner| partner.server);
    CableLoss {
        outbound: check.outbound.loss(),
        inbound: check.inbound.loss(),
        only_partner: first.filter(|_| check.partners().len() == 1),
        recovering: false,
    }
}

fn fractions(loss: &CableLoss) -> [f64; 2] {
    [loss.outbound, loss.inbound].map(LossRate::fraction)
}
