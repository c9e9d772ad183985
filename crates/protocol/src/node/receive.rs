//! The entry point for control frames. Each is decoded and authenticated, checked against replay,
//! and passed to the part of the protocol that it is for.

use dpillar_forwarding::{DropReason, Time};
use dpillar_topology::Port;
use dpillar_wire::BROADCAST;
use dpillar_wire::control::{DecodeError, FoldedProof, Frame, Hello, Message};

use super::Node;
use crate::neighbors::{PeerId, Sender};
use crate::output::Output;

impl Node {
    /// Handles a control frame that came in at `port`. `bytes` is the whole Ethernet frame.
    pub fn receive(&mut self, port: Port, bytes: &[u8], now: Time) {
        if self.has_left || self.neighbors[port].nic.is_none() {
            return self.cx.outputs.push(Output::Ignored);
        }
        self.cx.now = now;
        self.detect_stall();
        match Frame::decode(bytes, self.cx.fabric(), &self.cx.settings.keyring) {
            Ok(frame) if self.cx.is_own(port, &frame) => self.cx.outputs.push(Output::Ignored),
            Ok(frame) => {
                self.dispatch(port, frame, Frame::is_signed(bytes));
                self.pass_on_neighbor_events();
            }
            Err(error) => self.refuse(port, error),
        }
    }

    /// Handles one segment of a folded proof, whose checksum has been verified. `segment` is a whole
    /// Ethernet frame.
    pub fn receive_folded(&mut self, port: Port, segment: &[u8], now: Time) {
        self.cx.now = now;
        match FoldedProof::challenge_in(segment) {
            Ok(Some(challenge)) => self.receive(port, challenge, now),
            Ok(None) => {}
            Err(error) => self.refuse(port, error),
        }
    }

    fn refuse(&mut self, port: Port, error: DecodeError) {
        let reason = match error {
            DecodeError::Header(error) => error.into(),
            DecodeError::UnknownKind => DropReason::UnknownType,
            DecodeError::Malformed => DropReason::Malformed,
            DecodeError::Unauthenticated {
                from,
                source,
                signed,
            } => {
                let sender = PeerId {
                    mac: from,
                    server: source,
                };
                self.neighbors
                    .note_unauthenticated(&self.cx, port, sender, signed);
                DropReason::Unauthenticated
            }
        };
        self.cx.count_drop(reason);
    }

    /// Passes an authentic frame to the part of the protocol that its message is for. The arms are
    /// in order of the trust that they need, and each guard protects all the arms below it.
    fn dispatch(&mut self, port: Port, frame: Frame, signed: bool) {
        let extras = self.hello_extras(port);
        let (cx, neighbors) = (&mut self.cx, &mut self.neighbors);
        let sender = neighbors.identify(&cx.settings, port, &frame);
        let from = PeerId::of(&frame);
        match frame.message {
            // These two make up the handshake, so they can come from an unverified session.
            Message::Challenge(nonce) => neighbors.answer(cx, port, &frame, nonce, extras),
            Message::Answer(nonce, hello) => {
                neighbors.receive_answer(cx, port, sender.verified(), &frame, nonce, hello)
            }
            // An applicant has no session, and asks one member at a time.
            Message::JoinRequest(request) if from.server == BROADCAST => {
                if frame.header.destination == cx.settings.identity {
                    self.sponsor(request);
                }
            }

            _ if sender == Sender::Replayed => cx.count_drop(DropReason::Replayed),
            _ if sender == Sender::Overtaken => cx.outputs.push(Output::Ignored),
            Message::Hello(hello) => match sender.verified() {
                Some(id) => self.receive_hello(port, id, &frame, hello),
                None => neighbors.challenge(cx, port, from, hello, signed),
            },

            _ if !sender.is_seated() => cx.outputs.push(Output::Ignored),
            // The roster may come by way of a server not yet known to exist.
            Message::Roster(entries) => {
                let arrival = (port, sender.is_neighbor());
                self.membership.receive(cx, neighbors, arrival, &entries)
            }
            Message::RosterSummary(theirs) => self.membership.flooded.resend(cx, port, &theirs),

            _ if !sender.is_neighbor() => cx.outputs.push(Output::Ignored),
            Message::Records(records) => self.faults.receive(cx, neighbors, port, &records),
            Message::Summary(theirs) => self.faults.flooded.resend(cx, port, &theirs),
            Message::Pages(pages) => self.routes.receive(cx, neighbors, port, &pages),
            Message::PageSummary(theirs) => self.routes.flooded.resend(cx, port, &theirs),
            Message::Counts(counts) => {
                if counts.unfold {
                    neighbors.hold_unfolded(cx, port, from);
                }
                let (heard, map) = (&neighbors[port], self.faults.map());
                self.loss
                    .on(port)
                    .receive_counts(cx, heard, map, from, counts)
            }
            Message::Train(train) => {
                self.loss
                    .on(port)
                    .receive_train(cx, &neighbors[port], from, train)
            }
            Message::JoinAnswer(_) if frame.header.destination == BROADCAST => {}
            Message::JoinRequest(_)
            | Message::JoinAnswer(_)
            | Message::Probe { .. }
            | Message::Echo(_)
            | Message::LinkQuery(_)
            | Message::LinkReport(_) => self.relay(port, frame.header, frame.message),
        }
    }

    /// Hands each part its share of a fresh hello from the verified peer `id`.
    fn receive_hello(&mut self, port: Port, id: PeerId, frame: &Frame, hello: Hello) {
        self.loss.note_hello(port, id, &hello);
        self.neighbors
            .receive_hello(&mut self.cx, port, id, frame, hello);
        self.pass_on_neighbor_events();
        let heard = &self.neighbors[port];
        self.membership.flooded.compare(&mut self.cx, heard, id);
        self.faults.flooded.compare(&mut self.cx, heard, id);
        self.routes.flooded.compare(&mut self.cx, heard, id);
    }
}
