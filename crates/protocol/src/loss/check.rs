//! Draws the conclusion of a check of a suspected cable, from the results that [`verdict`] has
//! judged: whether the fault is in this server's cable, or in one of its links.
//!
//! | evidence | conclusion |
//! |---|---|
//! | A neighbour's folded data is lost, and test frames, which have the long header, are not. | That neighbour is asked to unfold. No cable is blamed. |
//! | Test frames are lost with every partner, or the data of several neighbours is. | This server's cable is lossy. |
//! | One neighbour's frames are lost, and this server's cable is sound for others. | The link is blamed: that neighbour is told, and checks its own cable. |
//! | A neighbour blames the link, and this server's cable is sound for others. | The fault is in either cable or in the switch. Both servers report it so. |
//!
//! [`verdict`]: super::verdict

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_topology::Server;
use dpillar_wire::control::{CableLoss, LossRate};

use super::trains::CableCheck;
use super::verdict::{DataResults, Standard, TrainResults};
use crate::neighbors::PeerId;
use crate::output::CheckVerdict;

/// Test frames must go on proving a fault for this long. In that time the counts of the data and
/// of the servers' own drops catch up with them, and may yet show a queue.
const CONFIRMATION: Duration = Duration::from_secs(1);
/// The time that a check takes to meet a queue, or to find that a worker is not reading.
const LEAST_DURATION: Duration = Duration::from_millis(300);
/// A check ends at the latest once loss at the threshold would have cost this many frames.
const LONGEST_CHECK_IN_LOSSES: f64 = 60.0;
/// While loss stays above the threshold it goes on for this many times as long, which rare outages
/// need.
const EXTENSION: f64 = 4.0;
/// A cable is sound only if its test frames rule out this much loss, however much its link loses.
/// That takes enough trains for the short ones at the start of a check to be in the minority.
const MOST_TO_RULE_OUT: f64 = 0.1;

/// A neighbour, and the share of frames that are lost in one direction of the link to it.
pub type LinkLoss = (PeerId, LossRate);

/// What a port knows beside the test frames of its check.
pub struct PortEvidence<'a> {
    /// The data from each neighbour whose own cable is not known to be lossy.
    pub data: &'a [(PeerId, DataResults)],
    /// Whether any data arrives on the port.
    pub is_receiving: bool,
    /// The neighbours that blame their links for losing this server's frames.
    pub blamed_by: &'a [LinkLoss],
}

/// How a check of a suspected cable ends.
pub enum Conclusion {
    /// This server's cable is lossy, or one of its links is.
    Lossy(CableLoss),
    /// The frames of this neighbour are lost, and those of others are not.
    Blame(LinkLoss),
    /// The data of these neighbours may be lost only because it is folded.
    Unfold(Vec<PeerId>),
    /// Nothing was proved, for this reason.
    Nothing(CheckVerdict),
}

impl CableCheck {
    /// The conclusion, or `None` if the check must go on.
    pub fn conclusion(
        &mut self,
        port: &PortEvidence,
        standard: Standard,
        now: Time,
    ) -> Option<Conclusion> {
        let by_trains = self.proved_by_trains(standard);
        let is_proving = by_trains.is_some();
        self.proving_since = is_proving.then(|| self.proving_since.unwrap_or(now));
        let is_confirmed = self
            .proving_since
            .is_some_and(|at| now >= at + CONFIRMATION);
        if is_confirmed {
            return by_trains;
        }
        if is_proving || now < self.began + LEAST_DURATION {
            return None;
        }
        self.proved_by_neighbors(port, standard)
            .or_else(|| self.proved_by_data(port, standard))
            .or_else(|| self.fruitless(port, standard).map(Conclusion::Nothing))
    }

    /// What the test frames say that the cable loses.
    pub fn cable_loss(&self) -> CableLoss {
        let mut partners = self.answering();
        let only_partner = partners.next().filter(|_| partners.next().is_none());
        CableLoss {
            outbound: self.outbound.loss(),
            inbound: self.inbound.loss(),
            only_partner: only_partner.map(|partner| partner.server),
            recovering: false,
        }
    }

    fn proved_by_trains(&self, standard: Standard) -> Option<Conclusion> {
        if self.outbound.is_lossy(standard) || self.inbound.is_lossy(standard) {
            return Some(Conclusion::Lossy(self.cable_loss()));
        }
        let mut links = self.partners().zip(&self.inbound.partners);
        let (partner, results) =
            links.find(|(_, it)| it.is_lossy(standard) && self.inbound.clears_cable(it.loss()))?;
        Some(Conclusion::Blame((partner, results.loss().into())))
    }

    fn proved_by_data(&self, port: &PortEvidence, standard: Standard) -> Option<Conclusion> {
        let shows_queue = self.inbound.shows_queue();
        let proven = |(neighbor, data): &(PeerId, DataResults)| {
            let loss = data.proven_loss(standard, port.is_receiving, shows_queue)?;
            Some((*neighbor, loss))
        };
        let is_losing = |(_, data): &&(_, DataResults)| data.is_losing(standard, port.is_receiving);
        let conclusion = match Vec::from_iter(port.data.iter().filter_map(proven))[..] {
            [] => None,
            [(_, loss)] if self.loses_with_all() => Some(lossy(LossRate::NONE, loss, None)),
            // Another link that is losing data may be about to show that the cable is at fault.
            [link] => (port.data.iter().filter(is_losing).count() == 1
                && self.is_sound_beside(&self.inbound, link))
            .then_some(Conclusion::Blame(link)),
            [(_, loss), ..] => Some(lossy(LossRate::NONE, loss, None)),
        }?;
        let folded = port.data.iter().filter(|(_, data)| data.is_folded);
        self.unless_folding_explains(conclusion, folded.filter_map(proven))
    }

    /// Lets a conclusion from lost data stand only if test frames are lost on all its `folded` links
    /// too. Those where they are not must first try the long header.
    fn unless_folding_explains(
        &self,
        conclusion: Conclusion,
        folded: impl Iterator<Item = LinkLoss>,
    ) -> Option<Conclusion> {
        let (mut spared, mut is_in_doubt) = (Vec::new(), false);
        for link in folded {
            match self.are_test_frames_spared(link) {
                Some(true) => spared.push(link.0),
                Some(false) => {}
                None => is_in_doubt = true,
            }
        }
        if spared.is_empty() {
            (!is_in_doubt).then_some(conclusion)
        } else {
            Some(Conclusion::Unfold(spared))
        }
    }

    fn proved_by_neighbors(&self, port: &PortEvidence, standard: Standard) -> Option<Conclusion> {
        let &(neighbor, loss) = port.blamed_by.first()?;
        if loss.fraction() < standard.threshold {
            None
        } else if port.blamed_by.len() > 1 || self.loses_with_all() {
            Some(lossy(loss, LossRate::NONE, None))
        } else {
            self.is_sound_beside(&self.outbound, (neighbor, loss))
                .then(|| lossy(loss, LossRate::NONE, Some(neighbor.server)))
        }
    }

    /// Whether test frames lose far less than a neighbour's data does: that neighbour's own if it is
    /// a partner, or else some partner's. `None` while they are too few to tell.
    fn are_test_frames_spared(&self, (neighbor, loss): LinkLoss) -> Option<bool> {
        let share = (loss.fraction() / 2.0).min(MOST_TO_RULE_OUT);
        let links = self.partners().zip(&self.inbound.partners);
        let mut links = Vec::from_iter(links.filter(|(_, it)| !it.is_left_out()));
        if links.iter().any(|(partner, _)| *partner == neighbor) {
            links.retain(|(partner, _)| *partner == neighbor);
        }
        if links.iter().any(|(_, it)| it.rules_out(share)) {
            return Some(true);
        }
        let all_lose = links.iter().all(|(_, it)| it.bears_out(share));
        all_lose.then_some(false)
    }

    /// Whether the test frames place a loss that is proved already in this server's cable.
    fn loses_with_all(&self) -> bool {
        self.outbound.loses_with_all() || self.inbound.loses_with_all()
    }

    /// Whether the test frames cannot pin a link's loss on this server's cable: they pass with
    /// some partner, or there is no other partner to try.
    fn is_sound_beside(&self, results: &TrainResults, (neighbor, loss): LinkLoss) -> bool {
        results.clears_cable(loss.fraction().min(MOST_TO_RULE_OUT))
            || self.answering().all(|it| it == neighbor)
    }

    /// Why the check should end without a finding, if it should.
    fn fruitless(&self, port: &PortEvidence, standard: Standard) -> Option<CheckVerdict> {
        if self.is_unanswered() {
            return Some(CheckVerdict::Abandoned);
        }
        let threshold = standard.threshold;
        let length = self.outbound.frames().max(self.inbound.frames()) * threshold;
        let is_losing = |(_, data): &(_, DataResults)| data.is_losing(standard, port.is_receiving);
        let awaits_data = port.data.iter().any(is_losing) && !self.inbound.shows_queue();
        // One clean partner clears this server's cable, but each inbound link is its to judge.
        let mut links = self.inbound.partners.iter();
        let is_inbound_clean =
            !awaits_data && links.all(|it| it.is_left_out() || it.rules_out(threshold));
        let verdict = |results: &TrainResults, is_clean: bool| {
            let is_lossy = results.partners.iter().any(|it| it.loss() >= threshold);
            let extension = if is_lossy { EXTENSION } else { 1.0 };
            if results.is_congested() {
                Some(CheckVerdict::Congested)
            } else if is_clean {
                Some(CheckVerdict::Clean)
            } else if length < LONGEST_CHECK_IN_LOSSES * extension {
                None
            } else if results.loss().fraction() >= threshold {
                Some(CheckVerdict::Congested)
            } else {
                Some(CheckVerdict::Clean)
            }
        };
        let outbound = verdict(&self.outbound, self.outbound.clears_cable(threshold))?;
        Some(outbound.max(verdict(&self.inbound, is_inbound_clean)?))
    }
}

fn lossy(outbound: LossRate, inbound: LossRate, only_partner: Option<Server>) -> Conclusion {
    Conclusion::Lossy(CableLoss {
        outbound,
        inbound,
        only_partner,
        recovering: false,
    })
}
