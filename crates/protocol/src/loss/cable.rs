//! Tracks the health of one of this server's two cables: when to check it, when to declare it
//! lossy, and when to trust it again.
//!
//! Checks that find nothing are repeated with exponential back-off. A lossy cable is checked
//! continuously, in slower checks called rounds. It is taken back with hysteresis: it must stay
//! below a lower threshold for a hold-down time, which doubles with each relapse.

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_topology::Server;
use dpillar_wire::control::{CableLoss, LossRate};

use super::check::{Conclusion, LinkLoss, PortEvidence};
use super::trains::CableCheck;
use super::verdict::{DataResults, Standard};
use crate::neighbors::PeerId;
use crate::output::CheckVerdict;
use crate::settings::LossSettings;

/// The least time between trains on a suspected cable: 6 Mbit/s each way at an MTU of 1,500.
const CHECK_GAP: Duration = Duration::from_millis(8);
/// The same on a cable that is known to be lossy: 2.4 Mbit/s.
const MONITOR_GAP: Duration = Duration::from_millis(20);
/// One round on a lossy cable lasts until loss at the threshold would have cost this many frames.
const ROUND_IN_LOSSES: f64 = 10.0;
/// The losses that it takes to declare a cable lossy. It takes twice as many once a check has met
/// congestion.
const LOSSES_REQUIRED: f64 = 24.0;
/// The wait after a check that found nothing. It doubles with each further such check.
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF_DOUBLINGS: u32 = 3;
/// After so long without a suspicion, the back-off starts afresh.
const BACKOFF_RESET: Duration = Duration::from_secs(10);
/// A suspicion, or the blame of a link, is forgotten after this time.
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
    /// The latest loss on this port that no neighbour's cable is known to explain.
    pub suspicion: Option<Suspicion>,
    /// The link that the last check blamed, and when.
    blamed: Option<(Time, LinkLoss)>,
    /// The neighbours that blame their links to this port, and when each last did.
    blamed_by: Vec<(Time, LinkLoss)>,
    /// The neighbours that the last check wants unfolded, until they have been asked.
    pub to_unfold: Vec<PeerId>,
    /// The number of checks in a row that found nothing, up to [`MAX_BACKOFF_DOUBLINGS`].
    fruitless_checks: u32,
    /// Whether any of those checks met congestion.
    pub was_congested: bool,
    backoff_until: Time,
    /// When the last check ended.
    checked_at: Time,
    /// The number of relapses in a row, up to [`MAX_HOLD_DOUBLINGS`].
    relapses: u32,
    /// When the cable last stopped counting as lossy.
    cleared_at: Option<Time>,
}

/// A loss on one link, which calls for a check.
#[derive(Clone, Copy)]
pub struct Suspicion {
    pub neighbor: PeerId,
    /// The mean length of the data frames that were lost, as an MTU. Test frames get that length.
    pub length: Option<u16>,
    pub at: Time,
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

impl Suspicion {
    pub fn of(neighbor: PeerId, length: Option<u16>, at: Time) -> Self {
        Self {
            neighbor,
            length,
            at,
        }
    }
}

impl CableHealth {
    /// Notes that a link on this port has lost frames, which calls for a check. An urgent check
    /// does not wait for the back-off, unless the last check's own frames may have caused the loss.
    pub fn suspect(&mut self, mut suspicion: Suspicion, is_urgent: bool) {
        // A lossy cable goes on being tested with what it was found to lose.
        if self.lossy.is_some() {
            return;
        }
        let now = suspicion.at;
        let earlier = self.suspicion.filter(|it| now < it.at + BACKOFF_RESET);
        if earlier.is_none() {
            self.fruitless_checks = 0;
            self.was_congested = false;
        }
        let is_own_doing = self.was_congested && now < self.checked_at + FIRST_BACKOFF;
        if earlier.is_none() || (is_urgent && !is_own_doing) {
            self.backoff_until = now;
        }
        suspicion.length = suspicion.length.or(earlier.and_then(|it| it.length));
        self.suspicion = Some(suspicion);
    }

    /// Notes that a neighbour blames its link for losing this server's frames. That ends any doubt
    /// that this server has about another link.
    pub fn note_blame(&mut self, link: LinkLoss, now: Time) {
        self.blamed_by
            .retain(|(at, (neighbor, _))| *neighbor != link.0 && now < *at + SUSPICION_LIFE);
        self.blamed_by.push((now, link));
        if let Some(lossy) = &mut self.lossy {
            lossy.loss.only_partner.take_if(|it| *it != link.0.server);
        }
    }

    /// The link that this server blames for losing a neighbour's frames, if any.
    pub fn blamed(&self, now: Time) -> Option<LinkLoss> {
        let (at, link) = self.blamed?;
        (now < at + SUSPICION_LIFE).then_some(link)
    }

    /// Whether the neighbour whose link this server blames has blamed that link too.
    pub fn is_blame_mutual(&self, now: Time) -> bool {
        let blamed = self.blamed(now).map(|(neighbor, _)| neighbor);
        let mut blamed_by = self.blamed_by.iter();
        blamed_by.any(|(at, (neighbor, _))| Some(*neighbor) == blamed && now < *at + SUSPICION_LIFE)
    }

    /// Reports the blamed link from this end too, once the other end has found its own cable sound.
    pub fn share_doubt(&mut self, now: Time) {
        if let Some((neighbor, loss)) = self.blamed(now)
            && self.lossy.is_none()
        {
            self.check = None;
            let loss = CableLoss {
                outbound: LossRate::NONE,
                inbound: loss,
                only_partner: Some(neighbor.server),
                recovering: false,
            };
            self.declare_lossy(loss, now);
        }
    }

    /// Whether a check is deciding if the cable is lossy.
    pub fn is_in_question(&self) -> bool {
        self.check.is_some() && self.lossy.is_none()
    }

    /// The neighbour whose cable may be the lossy one, in place of this one.
    pub fn doubt(&self) -> Option<Server> {
        self.lossy.as_ref()?.loss.only_partner
    }

    /// The time between the trains of a check, if one should begin now.
    pub fn wants_check(&self, now: Time) -> Option<Duration> {
        if self.check.is_some() || now < self.backoff_until {
            return None;
        }
        if self.lossy.is_some() {
            return Some(MONITOR_GAP);
        }
        let is_fresh = |it: Suspicion| it.at > self.checked_at && now < it.at + SUSPICION_LIFE;
        self.suspicion.is_some_and(is_fresh).then_some(CHECK_GAP)
    }

    /// Notes that there is no neighbour to check the cable with. A lossy cable's hold-down starts
    /// again, since time without a test proves nothing.
    pub fn note_untestable(&mut self, now: Time) {
        if let Some(lossy) = &mut self.lossy {
            lossy.clean_since = now;
        }
    }

    /// Ends the running check if it has shown enough, acts on its verdict, and returns that. `data`
    /// and `is_receiving` are as in [`PortEvidence`].
    pub fn conclude(
        &mut self,
        settings: &LossSettings,
        data: &[(PeerId, DataResults)],
        is_receiving: bool,
        now: Time,
    ) -> Option<CheckVerdict> {
        let threshold = settings.threshold?;
        let verdict = if self.lossy.is_some() {
            self.conclude_round(settings, threshold, now)?
        } else {
            let fresh = self.blamed_by.iter();
            let fresh = fresh.filter(|(at, _)| now < *at + SUSPICION_LIFE);
            let port = PortEvidence {
                data,
                is_receiving,
                blamed_by: &Vec::from_iter(fresh.map(|(_, link)| *link)),
            };
            let standard = Standard {
                threshold: threshold.fraction(),
                losses: LOSSES_REQUIRED * if self.was_congested { 2.0 } else { 1.0 },
            };
            let conclusion = self.check.as_mut()?.conclusion(&port, standard, now)?;
            self.act_on(conclusion, now)
        };
        self.check = None;
        self.checked_at = now;
        Some(verdict)
    }

    fn act_on(&mut self, conclusion: Conclusion, now: Time) -> CheckVerdict {
        let verdict = match conclusion {
            Conclusion::Lossy(loss) => {
                self.declare_lossy(loss, now);
                return CheckVerdict::Lossy;
            }
            Conclusion::Blame(link) => {
                self.blamed = Some((now, link));
                CheckVerdict::Clean
            }
            Conclusion::Unfold(neighbors) => {
                self.to_unfold = neighbors;
                // If the loss goes on, the check that blames a cable must follow at once.
                return CheckVerdict::Clean;
            }
            Conclusion::Nothing(verdict) => verdict,
        };
        self.back_off(verdict, now);
        verdict
    }

    /// Acts on a round on a lossy cable and returns its verdict, or `None` if it must go on.
    fn conclude_round(
        &mut self,
        settings: &LossSettings,
        threshold: LossRate,
        now: Time,
    ) -> Option<CheckVerdict> {
        let (check, lossy) = self.check.as_ref().zip(self.lossy.as_mut())?;
        if check.is_unanswered() {
            lossy.clean_since = now;
            return Some(CheckVerdict::Abandoned);
        }
        if check.outbound.is_congested() && check.inbound.is_congested() {
            lossy.clean_since = now;
            return Some(CheckVerdict::Congested);
        }
        let frames = check.outbound.frames().max(check.inbound.frames());
        if frames * threshold.fraction() < ROUND_IN_LOSSES {
            return None;
        }
        if let Some(loss) = round_loss(check, lossy.loss.only_partner, settings.clear_below()) {
            lossy.revise(loss, now);
            return Some(CheckVerdict::Lossy);
        }
        lossy.loss.recovering = true;
        if now >= lossy.clean_since + settings.clear_after * (1 << self.relapses) {
            self.lossy = None;
            self.cleared_at = Some(now);
        }
        Some(CheckVerdict::Clean)
    }

    fn declare_lossy(&mut self, loss: CableLoss, now: Time) {
        self.relapses = match self.cleared_at {
            Some(then) if now < then + PROBATION => (self.relapses + 1).min(MAX_HOLD_DOUBLINGS),
            _ => 0,
        };
        self.blamed = None;
        self.blamed_by.clear();
        self.lossy = Some(LossyState {
            loss,
            average: fractions(&loss),
            clean_since: now,
        });
    }

    /// Puts the next check off, after one that did not find the cable lossy.
    fn back_off(&mut self, verdict: CheckVerdict, now: Time) {
        // The neighbours that are left, or that return, may have more to show.
        if verdict == CheckVerdict::Abandoned {
            return;
        }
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
        // A round that loses frames with several partners ends the doubt about whose cable it is.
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

/// What a round has lost, if that is above `limit`: on the whole cable, or else on the link to the
/// neighbour that is in `doubt`.
fn round_loss(check: &CableCheck, doubt: Option<Server>, limit: LossRate) -> Option<CableLoss> {
    if check.outbound.exceeds(limit) || check.inbound.exceeds(limit) {
        return Some(check.cable_loss());
    }
    let index = check.partners().position(|it| Some(it.server) == doubt)?;
    let loss = CableLoss {
        outbound: check.outbound.partners[index].loss().into(),
        inbound: check.inbound.partners[index].loss().into(),
        only_partner: doubt,
        recovering: false,
    };
    (loss.worse_direction() > limit).then_some(loss)
}

/// The outbound and the inbound loss, as fractions of 1.
fn fractions(loss: &CableLoss) -> [f64; 2] {
    [loss.outbound, loss.inbound].map(LossRate::fraction)
}
