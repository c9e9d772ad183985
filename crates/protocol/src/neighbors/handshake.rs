//! The challenge-response handshake that verifies a peer. The same two frames serve to poll a peer
//! that is verified already. [`peers`](super::peers) keeps the nonces and the sessions, and says
//! what the handshake proves.

use bytes::Bytes;
use dpillar_forwarding::DropReason;
use dpillar_topology::Port;
use dpillar_wire::Mac;
use dpillar_wire::control::{Frame, Hello, Message};

use super::hello::HelloExtras;
use super::peers::{PeerId, Sender};
use super::{Neighbors, wiring};
use crate::context::{Context, TableFull};
use crate::output::{LinkState, Output};
use crate::settings::Settings;

impl Neighbors {
    /// Checks a frame against replay, and says how far its sender is trusted.
    pub(crate) fn identify(&mut self, settings: &Settings, port: Port, frame: &Frame) -> Sender {
        let heard = &mut self.ports[port];
        let sender = heard.peers.check_freshness(frame);
        let Some(id) = sender.verified() else {
            return sender;
        };
        let hello = &heard.peers.verified[&id].hello;
        let Ok(seat) = wiring::seat(settings, port, id.server, hello) else {
            return sender;
        };
        let link = heard.links.get(seat);
        if link.state == LinkState::Duplicate {
            // Neither of two NICs that claim one seat is believed, or each would overrule the
            // other's records for ever.
            sender
        } else if link.peer == Some(id) {
            Sender::Neighbor(id)
        } else {
            Sender::Seated(id)
        }
    }

    /// Handles a hello from an unknown session: notes its sender as an unverified peer, and
    /// challenges it unless that was done a moment ago.
    pub(crate) fn challenge(
        &mut self,
        cx: &mut Context,
        port: Port,
        id: PeerId,
        hello: Hello,
        signed: bool,
    ) {
        let to = self.handshake_address(port, id);
        let peers = &mut self.ports[port].peers;
        let is_new = !peers.unverified.contains_key(&id);
        match peers.record_unverified(id, hello, signed, cx.now, || cx.random()) {
            Ok(Some(nonce)) => cx.send_one_hop(port, to, id.server, Message::Challenge(nonce)),
            Ok(None) => {}
            Err(TableFull) => return cx.count_drop(DropReason::TableFull),
        }
        if is_new {
            self.refresh_links(cx, port);
        }
    }

    /// Sends a challenge's nonce back with this port's hello. A challenge that was broadcast for
    /// another server is ignored.
    pub(crate) fn answer(
        &self,
        cx: &mut Context,
        port: Port,
        challenge: &Frame,
        nonce: u64,
        extras: HelloExtras,
    ) {
        let by_broadcast = challenge.to.is_broadcast();
        if by_broadcast && challenge.header.destination != cx.settings.identity {
            return;
        }
        let challenger = PeerId::of(challenge);
        let to = if by_broadcast {
            Mac::broadcast()
        } else {
            self.handshake_address(port, challenger)
        };
        let hello = self.ports[port].hello(&cx.settings, extras);
        cx.send_one_hop(port, to, challenger.server, Message::Answer(nonce, hello));
    }

    /// Handles an answer, which either completes a handshake or counts as a hello. `sender` is
    /// `None` unless the frame is a fresh one from a peer that is already verified.
    pub(crate) fn receive_answer(
        &mut self,
        cx: &mut Context,
        port: Port,
        sender: Option<PeerId>,
        frame: &Frame,
        nonce: u64,
        hello: Hello,
    ) {
        if let Some(id) = sender {
            cx.outputs.push(Output::Answered(nonce));
            if self.ports[port].receive_proof(id, nonce, cx.now) {
                self.refresh_links(cx, port);
            }
        }
        let peers = &mut self.ports[port].peers;
        if peers.complete_handshake(frame, nonce, hello, cx.now)
            || sender.is_some_and(|id| peers.record_hello(id, frame, hello, cx.now))
        {
            self.refresh_links(cx, port);
        }
    }

    /// Challenges the peers whose hellos are late, and may have been lost. They are verified
    /// already, so the nonce does not matter: the point is the hello in the answer.
    pub(super) fn poll_overdue_peers(&mut self, cx: &mut Context, port: Port) {
        for id in self.ports[port].peers.take_due_polls(cx.now) {
            let to = self.handshake_address(port, id);
            cx.send_one_hop(port, to, id.server, Message::Challenge(0));
        }
    }

    /// A challenge to a random neighbour whose link is up. `None` if there is none.
    pub(crate) fn challenge_frame(
        &self,
        cx: &mut Context,
        port: Port,
        nonce: u64,
    ) -> Option<Bytes> {
        let up = Vec::from_iter(self.ports[port].linked_peers());
        let (id, _) = up.get(cx.random() as usize % up.len().max(1))?;
        let header = cx.one_hop_header(id.server);
        cx.encode(port, id.mac, header, Message::Challenge(nonce))
    }

    /// The MAC address to send a challenge or an answer to. Only a broadcast is sure to reach a NIC
    /// whose address another NIC has too.
    fn handshake_address(&self, port: Port, id: PeerId) -> Mac {
        let heard = &self.ports[port];
        let is_own = heard.nic.is_some_and(|nic| nic.mac == id.mac);
        if is_own || heard.peers.may_share_address(id) {
            Mac::broadcast()
        } else {
            id.mac
        }
    }
}
