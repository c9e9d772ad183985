//! Drives the checks of the node's two cables: begins them, sends and answers their trains, and
//! reports how they end.

use dpillar_forwarding::DropReason;
use dpillar_topology::Port;
use dpillar_wire::control::{CableLoss, LossRate, Message, TRAIN_LENGTH, TrainFrame, TrainReply};

use super::cable::Suspicion;
use super::load::BURST_INTERVAL;
use super::trains::{CableCheck, OwnPort};
use super::verdict::FrameLoss;
use super::{CableHealth, READING_INTERVAL};
use crate::neighbors::peers::PeerId;
use crate::port_state::PortState;
use crate::{Node, Output, Time, next_multiple, random_u64};

/// The most neighbours that one check uses.
const MAX_PARTNERS: usize = 3;

impl Node {
    /// Advances the checks of both cables, and decides whether to avoid each. Returns when to be
    /// called again.
    pub(crate) fn maintain_cables(&mut self, now: Time) -> Time {
        let mut deadline = next_multiple(now, READING_INTERVAL);
        for port in Port::BOTH {
            let was_lossy = self.ports[port].cable.lossy.is_some();
            self.conclude_check(port, now);
            self.settle_doubt(port, now);
            if was_lossy && self.ports[port].cable.lossy.is_none() {
                self.outputs.push(Output::CableCleared(port));
            }
            self.begin_check(port, now);
            self.send_train(port, now);
        }
        for port in Port::BOTH {
            self.decide_avoidance(port, now);
            let PortState {
                cable, avoidance, ..
            } = &self.ports[port];
            let deadlines = [
                cable.check.as_ref().map(|check| check.next_train),
                cable.is_in_question().then_some(now + BURST_INTERVAL),
                avoidance.due.filter(|&due| due > now),
            ];
            deadline = deadlines.into_iter().flatten().fold(deadline, Time::min);
        }
        deadline
    }

    /// Handles a test frame: a reply goes to this server's own check, and a request is answered.
    pub(crate) fn receive_train(&mut self, port: Port, from: PeerId, frame: TrainFrame, now: Time) {
        let port_state = &mut self.ports[port];
        let own = OwnPort {
            load: port_state.load_meter.load,
            burst_loss: port_state.burst_loss(now),
            least_round_trip: port_state.peers.least_round_trip.unwrap_or_default(),
        };
        if let Some(reply) = frame.reply {
            if let Some(check) = &mut port_state.cable.check
                && check.note_reply(from, &frame, reply, own, now)
            {
                port_state.load_meter.note_crowding(now);
            }
            return;
        }
        let meter = port_state.peers.meter(from);
        let Some(arrived) = meter.and_then(|meter| meter.reflector.note_request(&frame)) else {
            return;
        };
        if !port_state.train_replies.allow(now) {
            self.outputs.push(Output::Dropped(DropReason::RateLimited));
            return;
        }
        let reply = Some(TrainReply {
            arrived,
            load: own.load,
            burst_loss: own.burst_loss,
        });
        self.send_whole_train(port, from, TrainFrame { reply, ..frame });
    }

    /// Notes that the link to a neighbour has lost frames of about this `length`, unless that
    /// neighbour's own cable is known to explain it.
    pub(super) fn suspect(
        &mut self,
        port: Port,
        neighbor: PeerId,
        length: Option<u16>,
        is_urgent: bool,
        at: Time,
    ) {
        if !self.has_proven_lossy(port, neighbor) {
            let suspicion = Suspicion {
                neighbor,
                length,
                at,
            };
            self.ports[port].cable.suspect(suspicion, is_urgent);
        }
    }

    /// What a neighbour has reported of its own cable to a port's switch.
    fn reported_loss(&self, port: Port, neighbor: PeerId) -> Option<CableLoss> {
        let peer = self.ports[port].peers.verified.get(&neighbor)?;
        self.faults.cable_loss(neighbor.server, peer.hello.port)
    }

    /// Whether a neighbour has shown, with several partners, that its cable to a port's switch is
    /// lossy.
    fn has_proven_lossy(&self, port: Port, neighbor: PeerId) -> bool {
        self.reported_loss(port, neighbor)
            .is_some_and(|loss| loss.only_partner.is_none())
    }

    /// Ends a port's check if it has reached a verdict.
    fn conclude_check(&mut self, port: Port, now: Time) {
        if self.settings.loss.threshold.is_none() {
            self.ports[port].cable = CableHealth::default();
        }
        let port_state = &self.ports[port];
        if port_state.cable.check.is_none() {
            return;
        }
        let neighbors = port_state.testable_neighbors();
        let neighbors = neighbors.filter(|&id| !self.has_proven_lossy(port, id));
        let data =
            Vec::from_iter(neighbors.map(|id| (id, port_state.peers.verified[&id].meter.data)));
        let is_receiving = port_state.load_meter.is_receiving(now);
        let cable = &mut self.ports[port].cable;
        if let Some(verdict) = cable.conclude(&self.settings.loss, &data, is_receiving, now) {
            self.outputs.push(Output::Checked(port, verdict));
            if let Some((neighbor, loss)) = self.ports[port].cable.blamed(now) {
                self.alert(port, neighbor, Some(loss), now);
            }
        }
    }

    /// Tells a neighbour at once that its frames are being lost, so that it checks its own cable
    /// too. The last counts are sent again to carry that, and later ones repeat it.
    pub(super) fn alert(
        &mut self,
        port: Port,
        to: PeerId,
        blamed_loss: Option<LossRate>,
        now: Time,
    ) {
        let meter = self.ports[port].peers.meter(to);
        if let Some(counts) = meter.and_then(|meter| meter.alert(blamed_loss, now)) {
            self.send_one_hop(port, to.mac, to.server, Message::Counts(counts));
        }
    }

    /// Follows the neighbour's report on a link whose two ends cannot tell which is at fault. If it
    /// finds its own cable lossy, this one is cleared.
    fn settle_doubt(&mut self, port: Port, now: Time) {
        let port_state = &self.ports[port];
        let blamed = port_state.cable.blamed(now);
        let report = blamed.and_then(|(neighbor, _)| self.reported_loss(port, neighbor));
        let is_shared = report.is_some_and(|it| it.only_partner == Some(self.settings.identity))
            || port_state.cable.is_blame_mutual(now);
        let is_cleared = port_state
            .doubted_neighbor()
            .is_some_and(|id| self.has_proven_lossy(port, id));
        let cable = &mut self.ports[port].cable;
        if is_shared {
            cable.share_doubt(now);
        } else if is_cleared {
            *cable = CableHealth::default();
        }
    }

    /// Begins a check of a port's cable, if one is wanted. Its partners are the neighbour whose
    /// link is in question, and others drawn at random, so that the checks on one switch spread
    /// over its servers.
    fn begin_check(&mut self, port: Port, now: Time) {
        let Some(gap) = self.ports[port].cable.wants_check(now) else {
            return;
        };
        let mut partners = self.possible_partners(port);
        let port_state = &mut self.ports[port];
        if partners.is_empty() {
            port_state.cable.note_untestable(now);
            return;
        }
        let suspicion = port_state.cable.suspicion;
        let in_question = port_state.doubted_neighbor();
        let in_question = in_question.or(suspicion.map(|it| it.neighbor));
        let mut random = fastrand::Rng::with_seed(random_u64(&mut self.random));
        random.shuffle(&mut partners);
        partners.sort_by_key(|&id| Some(id) != in_question);
        partners.truncate(MAX_PARTNERS);
        let length = suspicion.and_then(|it| it.length);
        let check = CableCheck::new(random.u32(..), &partners, gap, length, now);
        port_state.cable.check = Some(check);
        for peer in port_state.peers.verified.values_mut() {
            peer.meter.data.begin_check();
        }
    }

    /// The neighbours that a port's cable can be checked with: those that can answer trains, and
    /// whose own cables are not lossy.
    fn possible_partners(&self, port: Port) -> Vec<PeerId> {
        let port_state = &self.ports[port];
        let (lossy, clean): (Vec<_>, Vec<_>) = port_state
            .testable_neighbors()
            .partition(|&id| self.has_proven_lossy(port, id));
        // Loss with a lossy neighbour proves nothing, but its absence clears both cables.
        if clean.is_empty() && port_state.cable.lossy.is_some() {
            lossy
        } else {
            clean
        }
    }

    /// Sends the next train of a port's check, if one is due. A check is given up if one of its
    /// links has failed its proof, since that explains the loss.
    fn send_train(&mut self, port: Port, now: Time) {
        let port_state = &mut self.ports[port];
        // Most ticks have no check, and are spared the search for the MTU.
        if port_state.cable.check.is_none() {
            return;
        }
        let mtu = port_state.common_mtu();
        let PortState { cable, peers, .. } = port_state;
        let has_failed = |id| {
            peers
                .verified
                .get(&id)
                .is_some_and(|it| it.proof.fault.is_some())
        };
        cable
            .check
            .take_if(|check| check.partners().any(has_failed));
        if let Some((partner, frame)) = cable.check.as_mut().and_then(|it| it.due_train(mtu, now)) {
            self.send_whole_train(port, partner, frame);
        }
    }

    /// Sends the frames of one train back to back. They differ from `frame` only in position, and
    /// in being no longer than the link allows.
    fn send_whole_train(&mut self, port: Port, to: PeerId, mut frame: TrainFrame) {
        frame.padded_to = frame.padded_to.min(self.ports[port].link_mtu(to));
        for position in 0..TRAIN_LENGTH {
            let message = Message::Train(TrainFrame { position, ..frame });
            self.send_one_hop(port, to.mac, to.server, message);
        }
    }
}

impl PortState {
    /// The neighbours that answer trains. A link that is held down is among them, since heavy loss
    /// makes a link flap.
    fn testable_neighbors(&self) -> impl Iterator<Item = PeerId> {
        let heard = self.heard_neighbors().into_iter().map(|(_, id)| id);
        heard.filter(|id| {
            let peer = &self.peers.verified[id];
            peer.hello.number.is_some() && peer.proof.fault.is_none()
        })
    }

    /// The neighbour whose cable may be the lossy one, in place of this port's.
    fn doubted_neighbor(&self) -> Option<PeerId> {
        let server = self.cable.doubt()?;
        let mut heard = self.heard_neighbors().into_iter().map(|(_, id)| id);
        heard.find(|id| id.server == server)
    }

    /// The share of the data for this port that has lately been lost while it arrived in bursts.
    fn burst_loss(&self, now: Time) -> LossRate {
        let mut total = FrameLoss::default();
        for peer in self.peers.verified.values() {
            peer.meter.burst_loss(now).for_each(|it| total.add(it, 1.0));
        }
        total.share().into()
    }
}
