//! Chooses which links to prove, and sends the rounds of each [proof](super::proof).

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_wire::control::{FoldedProof, Frame, Message};
use dpillar_wire::{Mac, mtu};

use super::peers::{Peer, PeerId};
use super::port::PortNeighbors;
use super::proof::{FrameShape, Framing, LinkProof, Round};
use crate::context::Context;
use crate::output::Output;
use crate::timer::Timer;

/// The length, as an MTU, of the control that stands for a folded proof's tail, and is no shorter.
const TAIL_CONTROL_LENGTH: u16 = 128;
/// The folded proofs of busy links begin at random within this time. All at once, they could
/// overflow a short queue.
const SPREAD_MILLISECONDS: u64 = 100;

impl PortNeighbors {
    /// Begins the proofs that are due, and sends the rounds of those under way.
    pub(super) fn prove_links(&mut self, cx: &mut Context) {
        let (period, now) = (cx.settings.timers.proof_period(), cx.now);
        if cx.is_due(Timer::Proofs(self.port)) && !self.links.is_alone() {
            cx.timers.set(Timer::Proofs(self.port), now + period);
            self.time_links(cx);
            self.begin_folded_proofs(cx);
            self.begin_long_proofs(now);
        }
        let peers = self.peers.verified.iter();
        let due = peers.filter(|(_, peer)| peer.next_proof().is_some_and(|at| now >= at));
        for id in Vec::from_iter(due.map(|(&id, _)| id)) {
            let mtu = self.link_mtu(id);
            let peer = self.peers.verified.get_mut(&id);
            let proofs = peer.into_iter().flat_map(Peer::proofs_mut);
            for round in Vec::from_iter(proofs.filter_map(|it| it.due_round(mtu, period, now))) {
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
    /// failed or recovered, or may fold or unfold.
    pub(super) fn receive_proof(&mut self, from: PeerId, nonce: u64, now: Time) -> bool {
        let Some(peer) = self.peers.verified.get_mut(&from) else {
            return false;
        };
        peer.round_trip.note_answer(nonce, now);
        let Some(proof) = peer.proofs_mut().find(|it| it.has_issued(nonce)) else {
            return false;
        };
        let (fault, had_passed) = (proof.fault, proof.has_passed);
        let round_trip = proof.note_answer(nonce, now);
        let known = self.peers.least_round_trip;
        self.peers.least_round_trip = known.into_iter().chain(round_trip).min();
        let (framing, has_changed) = (proof.framing, proof.fault != fault);
        if framing == Framing::Long {
            return has_changed;
        }
        if !has_changed {
            return proof.has_passed != had_passed;
        }
        // What stops or frees the folded frames of one link mostly does so for all on the port.
        for other in self.folded_proofs() {
            if other.framing == framing && other.fault == fault {
                other.begin(FrameShape::FullSize, now);
            }
        }
        true
    }

    /// In each period one link is proved at the full MTU, each in its turn, which covers this
    /// server's cable. Every link that has carried data is proved with a small frame.
    fn begin_long_proofs(&mut self, now: Time) {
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

    /// Every link that has carried data gets all its folded proofs. The others take turns: in each
    /// period one proof that has failed, and in every other period one that has not. So the switch
    /// never forgets this port's fabric address.
    fn begin_folded_proofs(&mut self, cx: &mut Context) {
        let now = cx.now;
        let peers = self.peers.verified.values_mut();
        for peer in peers.filter(|peer| peer.proof.has_sent_data) {
            for proof in &mut peer.folding.proofs {
                let delay = Duration::from_millis(cx.random() % SPREAD_MILLISECONDS);
                proof.begin(FrameShape::FullSize, now + delay);
            }
        }
        self.is_folded_turn = !self.is_folded_turn;
        for (fault, is_due) in [
            (Some(FrameShape::FullSize), true),
            (None, self.is_folded_turn),
        ] {
            let waiting = self.folded_proofs().filter(|proof| proof.fault == fault);
            if is_due && let Some(proof) = waiting.min_by_key(|proof| proof.full_size_at) {
                proof.begin(FrameShape::FullSize, now);
            }
        }
    }

    fn folded_proofs(&mut self) -> impl Iterator<Item = &mut LinkProof> {
        let peers = self.peers.verified.values_mut();
        peers.flat_map(|peer| &mut peer.folding.proofs)
    }

    fn send_round(&self, cx: &mut Context, to: PeerId, round: &Round, mtu: u16) {
        let (subject, control) = (round.subject_nonce(), round.control_nonce());
        let controls = usize::from(round.controls);
        let (address, lengths) = if round.framing != Framing::Long {
            self.send_folded_challenge(cx, to, subject, round.framing, mtu);
            (to.mac, [mtu, TAIL_CONTROL_LENGTH][..controls].to_vec())
        } else if round.subject == FrameShape::Unicast {
            self.send_challenge(cx, to, to.mac, subject, 0);
            (Mac::broadcast(), vec![0; controls])
        } else {
            self.send_challenge(cx, to, to.mac, subject, mtu);
            (to.mac, vec![mtu.div_ceil(round.controls.max(1)); controls])
        };
        for length in lengths {
            self.send_challenge(cx, to, address, control, length);
        }
    }

    /// Sends a challenge for the peer `to` to `address`, padded to fill an MTU of `length`.
    fn send_challenge(&self, cx: &mut Context, to: PeerId, address: Mac, nonce: u64, length: u16) {
        let header = cx.one_hop_header(to.server);
        if let Some(frame) = cx.encode(self.port, address, header, Message::Challenge(nonce)) {
            let padded = Frame::pad(frame.into(), length);
            cx.outputs.push(Output::Send(self.port, padded));
        }
    }

    fn send_folded_challenge(
        &self,
        cx: &mut Context,
        to: PeerId,
        nonce: u64,
        framing: Framing,
        nic_mtu: u16,
    ) {
        let addressing = cx.settings.addressing;
        let ends = addressing.addresses(cx.settings.identity);
        let mut ends = ends.zip(addressing.addresses(to.server));
        let header = cx.one_hop_header(to.server);
        if let Some((own, theirs)) = ends.find(|(own, _)| Framing::folded_like(*own) == framing)
            && let Some(challenge) = cx.encode(self.port, to.mac, header, Message::Challenge(nonce))
            && let Some(proof) = FoldedProof::wrap(&challenge, own, theirs, mtu::ip_mtu(nic_mtu))
        {
            cx.outputs.push(Output::SendFolded {
                port: self.port,
                frame: proof.frame,
                segment_size: proof.segment_size,
            });
        }
    }
}
