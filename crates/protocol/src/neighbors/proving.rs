//! Chooses which links to prove, and sends the rounds of each [proof](super::proof).

use dpillar_forwarding::Time;
use dpillar_wire::Mac;
use dpillar_wire::control::{Frame, Message};

use super::peers::PeerId;
use super::port::PortNeighbors;
use super::proof::{FrameShape, Round};
use crate::context::Context;
use crate::output::Output;
use crate::timer::Timer;

impl PortNeighbors {
    /// Begins the proofs that are due, and sends the rounds of those under way.
    ///
    /// In each period one link is proved at the full MTU, each in its turn, which covers this
    /// server's cable. Every link that has carried data is proved with a small frame.
    pub(super) fn prove_links(&mut self, cx: &mut Context) {
        let (period, now) = (cx.settings.timers.proof_period(), cx.now);
        if cx.is_due(Timer::Proofs(self.port)) && !self.links.is_alone() {
            cx.timers.set(Timer::Proofs(self.port), now + period);
            let neighbors = self.heard_neighbors().into_iter().map(|(_, id)| id);
            let peers = &mut self.peers.verified;
            let longest_ago = neighbors.min_by_key(|id| peers[id].proof.full_size_at);
            for (&id, peer) in peers {
                if Some(id) == longest_ago {
                    peer.proof.begin(FrameShape::FullSize, now);
                } else if peer.proof.has_sent_data {
                    peer.proof.begin(FrameShape::Unicast, now);
                }
            }
        }
        let peers = self.peers.verified.iter();
        let due = peers.filter(|(_, peer)| peer.proof.deadline().is_some_and(|at| now >= at));
        for id in Vec::from_iter(due.map(|(&id, _)| id)) {
            let mtu = self.link_mtu(id);
            let peer = self.peers.verified.get_mut(&id);
            if let Some(round) = peer.and_then(|peer| peer.proof.due_round(mtu, period, now)) {
                self.send_round(cx, id, &round, mtu);
            }
        }
    }

    /// Proves every link at once, at the full MTU. One link that fails while its neighbour is still
    /// heard may be the first sign of a fault in this server's own cable.
    pub(super) fn prove_all_links(&mut self, now: Time) {
        for (_, id) in self.heard_neighbors() {
            if let Some(peer) = self.peers.verified.get_mut(&id) {
                peer.proof.begin(FrameShape::FullSize, now);
            }
        }
    }

    /// Takes in a verified peer's answer to any challenge. Returns whether its link has thereby
    /// failed or recovered.
    pub(super) fn receive_proof(&mut self, from: PeerId, nonce: u64, now: Time) -> bool {
        let Some(peer) = self.peers.verified.get_mut(&from) else {
            return false;
        };
        let fault = peer.proof.fault;
        let round_trip = peer.proof.note_answer(nonce, now);
        let known = self.peers.least_round_trip;
        self.peers.least_round_trip = known.into_iter().chain(round_trip).min();
        peer.proof.fault != fault
    }

    fn send_round(&self, cx: &mut Context, to: PeerId, round: &Round, mtu: u16) {
        let (subject_length, control_address, control_length) = match round.subject {
            FrameShape::Unicast => (0, Mac::broadcast(), 0),
            FrameShape::FullSize => (mtu, to.mac, mtu.div_ceil(round.controls.max(1))),
        };
        let subject = (round.subject_nonce(), to.mac, subject_length);
        let control = (round.control_nonce(), control_address, control_length);
        let controls = std::iter::repeat_n(control, round.controls.into());
        for (nonce, address, length) in [subject].into_iter().chain(controls) {
            let header = cx.one_hop_header(to.server);
            if let Some(frame) = cx.encode(self.port, address, header, Message::Challenge(nonce)) {
                let padded = Frame::pad(frame.into(), length);
                cx.outputs.push(Output::Send(self.port, padded));
            }
        }
    }
}
