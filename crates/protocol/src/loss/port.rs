//! What is known of the loss on one port, and the running of its cable's checks: they are begun,
//! their trains are sent and answered, and their ends are reported.

use std::time::Duration;

use dpillar_forwarding::{DropReason, Time, TokenBucket};
use dpillar_topology::Port;
use dpillar_wire::control::{CableLoss, LossRate, Message, TRAIN_LENGTH, TrainFrame, TrainReply};

use super::cable::{CableHealth, Suspicion};
use super::load::{BURST_INTERVAL, LoadMeter};
use super::meter::LinkMeter;
use super::trains::{CableCheck, OwnPort};
use super::verdict::FrameLoss;
use crate::context::Context;
use crate::faults::map::FaultMap;
use crate::neighbors::{PeerId, PerPeer, PortNeighbors};
use crate::output::Output;
use crate::timer::Timer;

/// The most neighbours that one check uses.
const MAX_PARTNERS: usize = 3;
/// A port answers 500 trains a second, which is a dozen neighbours' checks at once.
const REPLY_LIMIT: TokenBucket = TokenBucket::new(Duration::from_millis(2), 200);

/// The loss on one port's links and cable.
pub struct PortLoss {
    pub meters: PerPeer<LinkMeter>,
    pub load: LoadMeter,
    pub cable: CableHealth,
    reply_limit: TokenBucket,
}

impl Default for PortLoss {
    fn default() -> Self {
        Self {
            meters: PerPeer::default(),
            load: LoadMeter::default(),
            cable: CableHealth::default(),
            reply_limit: REPLY_LIMIT,
        }
    }
}

impl PortLoss {
    /// Ends the running check if it has a verdict, begins one if it is wanted, and sends the train
    /// that is due.
    pub fn check_cable(&mut self, cx: &mut Context, heard: &PortNeighbors, faults: &FaultMap) {
        let was_lossy = self.cable.lossy.is_some();
        self.conclude_check(cx, heard, faults);
        self.settle_doubt(cx, heard, faults);
        if was_lossy && self.cable.lossy.is_none() {
            cx.outputs.push(Output::CableCleared(heard.port));
        }
        self.begin_check(cx, heard, faults);
        self.send_due_train(cx, heard);
        let next_train = self.cable.check.as_ref().map(|check| check.next_train);
        cx.timers.set(Timer::Train(heard.port), next_train);
        let next_sample = self.cable.is_in_question().then(|| cx.now + BURST_INTERVAL);
        cx.timers
            .set(Timer::SampleArrivals(heard.port), next_sample);
    }

    /// Handles a test frame: a reply goes to this server's own check, and a request is answered.
    pub fn receive_train(
        &mut self,
        cx: &mut Context,
        heard: &PortNeighbors,
        from: PeerId,
        frame: TrainFrame,
    ) {
        let own = OwnPort {
            load: self.load.load,
            burst_loss: self.burst_loss(cx.now),
            least_round_trip: heard.peers.least_round_trip.unwrap_or_default(),
        };
        if let Some(reply) = frame.reply {
            if let Some(check) = &mut self.cable.check
                && check.note_reply(from, &frame, reply, own, cx.now)
            {
                self.load.note_crowding(cx.now);
            }
            return;
        }
        let meter = self.meters.get_mut(from);
        let Some(arrived) = meter.and_then(|meter| meter.reflector.note_request(&frame)) else {
            return;
        };
        if !self.reply_limit.allow(cx.now) {
            return cx.count_drop(DropReason::RateLimited);
        }
        let reply = Some(TrainReply {
            arrived,
            load: own.load,
            burst_loss: own.burst_loss,
        });
        send_train(cx, heard, from, TrainFrame { reply, ..frame });
    }

    /// Notes that the link to a neighbour has lost frames, unless that neighbour's own cable is
    /// known to explain it.
    pub fn suspect(
        &mut self,
        heard: &PortNeighbors,
        faults: &FaultMap,
        suspicion: Suspicion,
        is_urgent: bool,
    ) {
        if !has_proven_lossy(heard, faults, suspicion.neighbor) {
            self.cable.suspect(suspicion, is_urgent);
        }
    }

    /// Tells a neighbour at once that its frames are being lost, so that it checks its own cable
    /// too. The last counts are sent again to carry that, and later ones repeat it.
    pub fn alert(&self, cx: &mut Context, port: Port, to: PeerId, blamed_loss: Option<LossRate>) {
        let meter = self.meters.get(to);
        if let Some(counts) = meter.and_then(|meter| meter.alert(blamed_loss, cx.now)) {
            cx.send_one_hop(port, to.mac, to.server, Message::Counts(counts));
        }
    }

    fn conclude_check(&mut self, cx: &mut Context, heard: &PortNeighbors, faults: &FaultMap) {
        if cx.settings.loss.threshold.is_none() {
            self.cable = CableHealth::default();
        }
        if self.cable.check.is_none() {
            return;
        }
        let neighbors = testable(heard).filter(|&id| !has_proven_lossy(heard, faults, id));
        let data = Vec::from_iter(neighbors.filter_map(|id| Some((id, self.meters.get(id)?.data))));
        let (settings, is_receiving) = (&cx.settings.loss, self.load.is_receiving(cx.now));
        if let Some(verdict) = self.cable.conclude(settings, &data, is_receiving, cx.now) {
            cx.outputs.push(Output::Checked(heard.port, verdict));
            if let Some((neighbor, loss)) = self.cable.blamed(cx.now) {
                self.alert(cx, heard.port, neighbor, Some(loss));
            }
            for neighbor in std::mem::take(&mut self.cable.to_unfold) {
                if let Some(meter) = self.meters.get_mut(neighbor) {
                    meter.ask_to_unfold();
                }
                self.alert(cx, heard.port, neighbor, None);
            }
        }
    }

    /// Follows the neighbour's report on a link whose two ends cannot tell which is at fault. If it
    /// finds its own cable lossy, this one is cleared.
    fn settle_doubt(&mut self, cx: &Context, heard: &PortNeighbors, faults: &FaultMap) {
        let blamed = self.cable.blamed(cx.now);
        let report = blamed.and_then(|(neighbor, _)| reported_loss(heard, faults, neighbor));
        let is_shared = report.is_some_and(|it| it.only_partner == Some(cx.settings.identity))
            || self.cable.is_blame_mutual(cx.now);
        let doubted = self.doubted_neighbor(heard);
        if is_shared {
            self.cable.share_doubt(cx.now);
        } else if doubted.is_some_and(|id| has_proven_lossy(heard, faults, id)) {
            self.cable = CableHealth::default();
        }
    }

    /// Begins a check, if one is wanted. Its partners are the neighbour whose link is in question,
    /// and others drawn at random, so that the checks on one switch spread over its servers.
    fn begin_check(&mut self, cx: &mut Context, heard: &PortNeighbors, faults: &FaultMap) {
        let Some(gap) = self.cable.wants_check(cx.now) else {
            return;
        };
        let (lossy, mut partners): (Vec<_>, Vec<_>) =
            testable(heard).partition(|&id| has_proven_lossy(heard, faults, id));
        // Loss with a lossy neighbour proves nothing, but its absence clears both cables.
        if partners.is_empty() && self.cable.lossy.is_some() {
            partners = lossy;
        }
        if partners.is_empty() {
            return self.cable.note_untestable(cx.now);
        }
        let suspicion = self.cable.suspicion;
        let in_question = self.doubted_neighbor(heard);
        let in_question = in_question.or(suspicion.map(|it| it.neighbor));
        let mut random = fastrand::Rng::with_seed(cx.random());
        random.shuffle(&mut partners);
        partners.sort_by_key(|&id| Some(id) != in_question);
        partners.truncate(MAX_PARTNERS);
        let length = suspicion.and_then(|it| it.length);
        let check = CableCheck::new(random.u32(..), &partners, gap, length, cx.now);
        self.cable.check = Some(check);
        for meter in self.meters.values_mut() {
            meter.data.begin_check();
        }
    }

    /// Sends the next train of the check, if one is due. A check is given up if one of its links
    /// has failed its proof, since that explains the loss.
    fn send_due_train(&mut self, cx: &mut Context, heard: &PortNeighbors) {
        let has_failed = |id| {
            let peer = heard.peers.verified.get(&id);
            peer.is_some_and(|peer| peer.proof.fault.is_some())
        };
        let check = &mut self.cable.check;
        check.take_if(|check| check.partners().any(has_failed));
        if let Some(check) = check
            && let Some((partner, frame)) = check.due_train(heard.common_mtu(), cx.now)
        {
            send_train(cx, heard, partner, frame);
        }
    }

    /// The neighbour whose cable may be the lossy one, in place of this port's.
    fn doubted_neighbor(&self, heard: &PortNeighbors) -> Option<PeerId> {
        let server = self.cable.doubt()?;
        let mut neighbors = heard.heard_neighbors().into_iter().map(|(_, id)| id);
        neighbors.find(|id| id.server == server)
    }

    /// The share of the data for this port that has lately been lost while it arrived in bursts.
    fn burst_loss(&self, now: Time) -> LossRate {
        let mut total = FrameLoss::default();
        for meter in self.meters.values() {
            meter.burst_loss(now).for_each(|it| total.add(it, 1.0));
        }
        total.share().into()
    }
}

/// The neighbours that a cable can be checked with. A link that is held down is among them, since
/// heavy loss makes a link flap.
fn testable(heard: &PortNeighbors) -> impl Iterator<Item = PeerId> {
    let neighbors = heard.heard_neighbors().into_iter().map(|(_, id)| id);
    neighbors.filter(|id| heard.peers.verified[id].proof.fault.is_none())
}

/// What a neighbour has reported of its own cable to this switch.
fn reported_loss(heard: &PortNeighbors, faults: &FaultMap, neighbor: PeerId) -> Option<CableLoss> {
    let peer = heard.peers.verified.get(&neighbor)?;
    faults.cable_loss(neighbor.server, peer.hello.port)
}

/// Whether a neighbour has shown, with several partners, that its cable to this switch is lossy.
fn has_proven_lossy(heard: &PortNeighbors, faults: &FaultMap, neighbor: PeerId) -> bool {
    reported_loss(heard, faults, neighbor).is_some_and(|loss| loss.only_partner.is_none())
}

/// Sends the frames of one train back to back. They differ from `frame` only in position, and in
/// being no longer than the link allows.
fn send_train(cx: &mut Context, heard: &PortNeighbors, to: PeerId, mut frame: TrainFrame) {
    frame.padded_to = frame.padded_to.min(heard.link_mtu(to));
    for position in 0..TRAIN_LENGTH {
        let message = Message::Train(TrainFrame { position, ..frame });
        cx.send_one_hop(heard.port, to.mac, to.server, message);
    }
}
