//! Tracks the health of one of this server's two cables: when to check it, when to declare it
//! lossy, and when to trust it again.
//!
//! Checks that find nothing are repeated with exponential back-off. A lossy cable is checked
//! continuously, in slower checks called rounds. It is taken back with hysteresis: it must stay
//! below a lower threshold for a hold-down time, which doubles with each relapse.

use std::time::Duration;

use super::LossSettings;
use super::trains::CableCheck;
use super::verdict::CheckVerdict;
use crate::protocol::Time;
use crate::wire::control::{CableLoss, LossRate};

/// The least time between trains on a suspected cable: 6 Mbit/s each way at an MTU of 1,500.
const CHECK_GAP: Duration = Duration::from_millis(8);
/// The same on a cable that is known to be lossy: 2.4 Mbit/s.
const MONITOR_GAP: Duration = Duration::from_millis(20);
/// One round on a lossy cable lasts until loss at the threshold would have cost this many frames.
const ROUND_IN_LOSSES: f64 = 10.0;
/// The losses that it takes to declare a cable lossy. It takes twice as many once a check has met
/// congestion.
pub const LOSSES_REQUIRED: u32 = 24;
/// The wait after a check that found nothing. It doubles with each further such check.
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF_DOUBLINGS: u32 = 5;
/// After so long without a suspicion, the back-off starts afresh.
const BACKOFF_RESET: Duration = Duration::from_secs(10);
/// A suspicion that is older than this when the back-off ends starts no check.
const SUSPICION_LIFE: Duration = Duration::from_secs(5);
/// A cable that is lossy again within this time has relapsed.
const PROBATION: Duration = Duration::from_secs(1800);
/// Relapses double the hold-down time at most this often.
const MAX_HOLD_DOUBLINGS: u32 = 5;
/// The published loss follows the measured one once they differ by this share.
const NOTABLE_CHANGE: f64 = 0.2;
/// The weight of the latest round in the exponential moving average of a lossy cable's loss.
const ROUND_WEIGHT: f64 = 0.25;

/// What this server knows of the health of one of its cables.
#[derive(Default)]
pub struct CableHealth {
    /// The check that is running, if one is.
    pub check: Option<CableCheck>,
    /// Set while the cable counts as lossy.
    pub lossy: Option<LossyState>,
    /// When a link on this port last lost frames that no neighbour's cable is known to explain.
    suspected_at: Option<Time>,
    /// The number of checks in a row that found nothing, up to [`MAX_BACKOFF_DOUBLINGS`].
    fruitless_checks: u32,
    /// Whether any of those checks met congestion.
    was_congested: bool,
    backoff_until: Time,
    /// When the last check ended.
    checked_at: Time,
    /// The number of relapses in a row, up to [`MAX_HOLD_DOUBLINGS`].
    relapses: u32,
    /// When the cable last stopped counting as lossy.
    cleared_at: Option<Time>,
}

/// What is kept about a cable while it counts as lossy.
pub struct LossyState {
    /// The figures that are published in the fault map.
    pub loss: CableLoss,
    /// A moving average of the rounds: outbound, then inbound.
    average: [f64; 2],
    /// When the hold-down began: the last time that a round lost too much, or could not be made.
    clean_since: Time,
}

impl CableHealth {
    /// Notes that a link on this port has lost frames, which calls for a check.
    pub fn suspect(&mut self, now: Time) {
        if self
            .suspected_at
            .is_none_or(|then| now >= then + BACKOFF_RESET)
        {
            self.fruitless_checks = 0;
            self.was_congested = false;
            self.backoff_until = now;
        }
        self.suspected_at = Some(now);
    }

    /// The time between the trains of a check, if one should begin now.
    pub fn wants_check(&self, now: Time) -> Option<Duration> {
        if self.check.is_some() || now < self.backoff_until {
            return None;
        }
        if self.lossy.is_some() {
            return Some(MONITOR_GAP);
        }
        let is_fresh = |at: Time| at > self.checked_at && now < at + SUSPICION_LIFE;
        self.suspected_at.is_some_and(is_fresh).then_some(CHECK_GAP)
    }

    /// Notes that there is no neighbour to check the cable with. A lossy cable's hold-down starts
    /// again, since time without a test proves nothing.
    pub fn note_untestable(&mut self, now: Time) {
        if let Some(lossy) = &mut self.lossy {
            lossy.clean_since = now;
        }
    }

    /// Ends the running check if it has shown enough, acts on its verdict, and returns that.
    pub fn conclude(&mut self, settings: &LossSettings, now: Time) -> Option<CheckVerdict> {
        let Some(threshold) = settings.threshold else {
            *self = Self::default();
            return None;
        };
        let check = self.check.as_ref()?;
        let verdict = self.judge(check, threshold, settings.clear_below(), now)?;
        let loss = measured_loss(check);
        self.check = None;
        self.checked_at = now;
        let hold_down = settings.clear_after * (1 << self.relapses);
        match (&mut self.lossy, verdict) {
            (None, CheckVerdict::Lossy) => self.declare_lossy(loss, now),
            (None, _) => self.back_off(verdict, now),
            (Some(lossy), CheckVerdict::Clean) if now >= lossy.clean_since + hold_down => {
                self.lossy = None;
                self.cleared_at = Some(now);
            }
            (Some(lossy), CheckVerdict::Clean) => lossy.loss.recovering = true,
            (Some(lossy), CheckVerdict::Lossy) => lossy.revise(loss, now),
            (Some(lossy), CheckVerdict::Abandoned | CheckVerdict::Congested) => {
                lossy.clean_since = now
            }
        }
        Some(verdict)
    }

    /// The verdict of the running check, or `None` if it must go on.
    fn judge(
        &self,
        check: &CableCheck,
        threshold: LossRate,
        clear_below: LossRate,
        now: Time,
    ) -> Option<CheckVerdict> {
        if check.is_congested {
            Some(CheckVerdict::Congested)
        } else if check.is_unanswered(now) {
            Some(CheckVerdict::Abandoned)
        } else if self.lossy.is_some() {
            round_verdict(check, threshold, clear_below)
        } else if self.was_congested {
            check_verdict(check, threshold, 2 * LOSSES_REQUIRED)
        } else {
            check_verdict(check, threshold, LOSSES_REQUIRED)
        }
    }

    fn declare_lossy(&mut self, loss: CableLoss, now: Time) {
        self.relapses = match self.cleared_at {
            Some(then) if now < then + PROBATION => (self.relapses + 1).min(MAX_HOLD_DOUBLINGS),
            _ => 0,
        };
        self.lossy = Some(LossyState {
            loss,
            average: fractions(&loss),
            clean_since: now,
        });
    }

    /// Puts the next check off, after one that did not find the cable lossy.
    fn back_off(&mut self, verdict: CheckVerdict, now: Time) {
        self.backoff_until = now + FIRST_BACKOFF * (1 << self.fruitless_checks);
        self.fruitless_checks = (self.fruitless_checks + 1).min(MAX_BACKOFF_DOUBLINGS);
        self.was_congested |= verdict == CheckVerdict::Congested;
    }
}

impl LossyState {
    /// Takes in a round that lost too much. The published figures follow only a notable change,
    /// since each change of them is flooded.
    fn revise(&mut self, round: CableLoss, now: Time) {
        self.clean_since = now;
        self.loss.recovering = false;
        // One round with several partners ends the doubt about whose cable it is.
        self.loss.only_partner = round.only_partner.and(self.loss.only_partner);
        for (average, latest) in self.average.iter_mut().zip(fractions(&round)) {
            *average += (latest - *average) * ROUND_WEIGHT;
        }
        let limit = NOTABLE_CHANGE * self.loss.worse_direction().fraction();
        let mut pairs = self.average.into_iter().zip(fractions(&self.loss));
        if pairs.any(|(average, published)| (average - published).abs() > limit) {
            let [outbound, inbound] = self.average;
            self.loss.outbound = outbound.into();
            self.loss.inbound = inbound.into();
        }
    }
}

/// The verdict of a check of a suspected cable, or `None` if it must go on. One lossy direction
/// decides, and otherwise both must be known.
fn check_verdict(
    check: &CableCheck,
    threshold: LossRate,
    losses_required: u32,
) -> Option<CheckVerdict> {
    let outbound = check.outbound.verdict(threshold, losses_required);
    let inbound = check.inbound.verdict(threshold, losses_required);
    if outbound == Some(CheckVerdict::Lossy) || inbound == Some(CheckVerdict::Lossy) {
        return Some(CheckVerdict::Lossy);
    }
    Some(outbound?.max(inbound?))
}

/// The verdict of a round on a lossy cable, or `None` if it must go on.
fn round_verdict(
    check: &CableCheck,
    threshold: LossRate,
    clear_below: LossRate,
) -> Option<CheckVerdict> {
    if check.outbound.frames() * threshold.fraction() < ROUND_IN_LOSSES {
        None
    } else if check.outbound.exceeds(clear_below) || check.inbound.exceeds(clear_below) {
        Some(CheckVerdict::Lossy)
    } else {
        Some(CheckVerdict::Clean)
    }
}

fn measured_loss(check: &CableCheck) -> CableLoss {
    let mut partners = check.partners();
    let only_partner = if partners.len() == 1 {
        partners.next()
    } else {
        None
    };
    CableLoss {
        outbound: check.outbound.loss(),
        inbound: check.inbound.loss(),
        only_partner: only_partner.map(|partner| partner.server),
        recovering: false,
    }
}

/// The outbound and the inbound loss, as fractions of 1.
fn fractions(loss: &CableLoss) -> [f64; 2] {
    [loss.outbound, loss.inbound].map(LossRate::fraction)
}
