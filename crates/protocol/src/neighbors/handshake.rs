//! The challenge-response handshake that verifies a peer. The same two frames serve to poll a peer
//! that is verified already. [`peers`](super::peers) keeps the nonces and the sessions, and says
//! what the handshake proves.

use bytes::Bytes;
use dpillar_forwarding::DropReason;
use dpillar_topology::Port;
use dpillar_wire::Mac;
use dpillar_wire::control::{Frame, Hello, Message};

use super::links::LinkState;
use super::peers::{PeerId, TableFull};
use crate::{Node, Output, Time, random_u64};

impl Node {
    /// Handles a hello from an unknown session: notes its sender as an unverified peer, and
    /// challenges it unless that was done a moment ago.
    pub(crate) fn challenge_peer(
        &mut self,
        port: Port,
        id: PeerId,
        hello: Hello,
        signed: bool,
        now: Time,
    ) {
        let to = self.handshake_address(port, id);
        let peers = &mut self.ports[port].peers;
        let is_new = !peers.unverified.contains_key(&id);
        match peers.record_unverified(id, hello, signed, now, || random_u64(&mut self.random)) {
            Ok(Some(nonce)) => self.send_one_hop(port, to, id.server, Message::Challenge(nonce)),
            Ok(None) => {}
            Err(TableFull) => return self.outputs.push(Output::Dropped(DropReason::TableFull)),
        }
        if is_new {
            self.refresh_links(port, now);
        }
    }

    /// Sends a challenge's nonce back with this port's hello. A challenge that was broadcast for
    /// another server is ignored.
    pub(crate) fn answer_challenge(&mut self, port: Port, challenge: &Frame, nonce: u64) {
        let by_broadcast = challenge.to.is_broadcast();
        if by_broadcast && challenge.header.destination != self.settings.identity {
            return;
        }
        let challenger = PeerId::of(challenge);
        let to = if by_broadcast {
            Mac::broadcast()
        } else {
            self.handshake_address(port, challenger)
        };
        let hello = self.ports[port].hello(&self.settings, self.digests());
        self.send_one_hop(port, to, challenger.server, Message::Answer(nonce, hello));
    }

    /// Handles an answer, which either completes a handshake or counts as a hello. `sender` is
    /// `None` unless the frame is a fresh one from a peer that is already verified.
    pub(crate) fn receive_answer(
        &mut self,
        port: Port,
        sender: Option<PeerId>,
        frame: &Frame,
        nonce: u64,
        hello: Hello,
        now: Time,
    ) {
        if let Some(id) = sender {
            self.outputs.push(Output::Answered(nonce));
            self.receive_proof(port, id, nonce, now);
        }
        let peers = &mut self.ports[port].peers;
        if peers.complete_handshake(frame, nonce, hello, now)
            || sender.is_some_and(|id| peers.record_hello(id, frame, hello, now))
        {
            self.refresh_links(port, now);
        }
    }

    /// Challenges the peers whose hellos are late, and may have been lost. They are verified already, so the
    /// nonce does not matter: the point is the hello in the answer.
    pub(crate) fn poll_overdue_peers(&mut self, port: Port, now: Time) {
        for id in self.ports[port].peers.take_due_polls(now) {
            let to = self.handshake_address(port, id);
            self.send_one_hop(port, to, id.server, Message::Challenge(0));
        }
    }

    /// A challenge to a random neighbour whose link is up, for the caller to send. Its answer comes
    /// out as [`Output::Answered`]. `None` if no link on the port is up.
    pub fn challenge_frame(&mut self, port: Port, nonce: u64) -> Option<Bytes> {
        let port_state = &self.ports[port];
        let links = port_state.links.iter();
        let up: Vec<_> = links
            .filter(|(_, link)| link.state == LinkState::Up)
            .collect();
        let (seat, link) = up.get(random_u64(&mut self.random) as usize % up.len().max(1))?;
        let (neighbor, _) = self.fabric().seated(port_state.switch, *seat);
        let header = self.one_hop_header(neighbor);
        self.encode(port, link.peer?.mac, header, Message::Challenge(nonce))
    }

    /// The MAC address to send a challenge or an answer to. Only a broadcast is sure to reach a NIC
    /// whose address another NIC has too.
    fn handshake_address(&self, port: Port, id: PeerId) -> Mac {
        let port_state = &self.ports[port];
        let is_own = port_state.nic.is_some_and(|nic| nic.mac == id.mac);
        if is_own || port_state.peers.may_share_address(id) {
            Mac::broadcast()
        } else {
            id.mac
        }
    }
}
