//! The entry point for control frames. Each is decoded and authenticated, checked against replay,
//! and passed to the part of the protocol that it is for.

use dpillar_forwarding::DropReason;
use dpillar_topology::Port;
use dpillar_wire::control::{DecodeError, Frame, Message};

use super::cabling::wiring;
use super::neighbors::peers::{Freshness, PeerId};
use super::{LinkState, Node, Output, Time};

/// How far the sender of a frame is trusted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SenderTrust {
    /// It is unverified, does not belong on this switch, or claims a contested seat.
    Untrusted,
    /// It is verified and fits a seat of this switch, but is not the peer of that seat's link.
    /// That is so of a server that is not in the membership in force.
    Seated,
    /// It is the verified peer at the other end of a link.
    Neighbor,
}

impl Node {
    /// Handles a control frame that came in at `port`. `bytes` is the whole Ethernet frame.
    pub fn receive(&mut self, port: Port, bytes: &[u8], now: Time) {
        if self.has_left || self.ports[port].nic.is_none() {
            return self.outputs.push(Output::Ignored);
        }
        self.detect_stall(now);
        let reason = match Frame::decode(bytes, self.fabric(), &self.settings.keyring) {
            Ok(frame) => return self.dispatch(port, frame, Frame::is_signed(bytes), now),
            Err(DecodeError::Header(error)) => error.into(),
            Err(DecodeError::UnknownKind) => DropReason::UnknownType,
            Err(DecodeError::Malformed) => DropReason::Malformed,
            Err(DecodeError::Unauthenticated {
                from,
                source,
                signed,
            }) => {
                let sender = PeerId {
                    mac: from,
                    server: source,
                };
                self.ports[port].note_unauthenticated(&self.settings, sender, signed, now);
                DropReason::Unauthenticated
            }
        };
        self.outputs.push(Output::Dropped(reason));
    }

    /// Passes an authentic frame to the part of the protocol that its message is for. The arms are
    /// in order of the trust that they need, and each guard protects all the arms below it.
    fn dispatch(&mut self, port: Port, frame: Frame, signed: bool, now: Time) {
        let port_state = &mut self.ports[port];
        // A switch can send a frame back to where it came from.
        if frame.session == port_state.session {
            return self.outputs.push(Output::Ignored);
        }
        let freshness = port_state.peers.check_freshness(&frame);
        let sender = match freshness {
            Freshness::Fresh(id) => Some(id),
            Freshness::Overtaken | Freshness::Replayed | Freshness::Unknown => None,
        };
        let trust = sender.map_or(SenderTrust::Untrusted, |id| self.trust_in(port, id));
        match frame.message {
            // These two make up the handshake, so they can come from an unverified session.
            Message::Challenge(nonce) => self.answer_challenge(port, &frame, nonce),
            Message::Answer(nonce, hello) => {
                self.receive_answer(port, sender, &frame, nonce, hello, now)
            }

            _ if freshness == Freshness::Replayed => {
                self.outputs.push(Output::Dropped(DropReason::Replayed))
            }
            _ if freshness == Freshness::Overtaken => self.outputs.push(Output::Ignored),
            Message::Hello(hello) => match sender {
                Some(id) => self.receive_hello(port, id, &frame, hello, now),
                None => self.challenge_peer(port, PeerId::of(&frame), hello, signed, now),
            },

            _ if trust == SenderTrust::Untrusted => self.outputs.push(Output::Ignored),
            // A notice counts by its origin, and may come by way of a server not yet known to
            // exist.
            Message::Membership(notice) => self.receive_notice(notice, now),

            _ if trust != SenderTrust::Neighbor => self.outputs.push(Output::Ignored),
            Message::Records(records) => self.receive_records(port, &records, now),
            Message::Summary(theirs) => self.resend_records(port, &theirs, now),
            Message::Pages(pages) => self.learn_pages(port, &pages, now),
            Message::PageSummary(theirs) => self.resend_pages(port, &theirs, now),
            Message::Counts(counts) => self.receive_counts(port, PeerId::of(&frame), counts, now),
            Message::Train(train) => self.receive_train(port, PeerId::of(&frame), train, now),
            Message::Probe { .. }
            | Message::Echo(_)
            | Message::LinkQuery(_)
            | Message::LinkReport(_) => self.relay(port, frame.header, frame.message, now),
        }
    }

    /// How far a verified peer is trusted.
    fn trust_in(&self, port: Port, id: PeerId) -> SenderTrust {
        let port_state = &self.ports[port];
        let hello = &port_state.peers.verified[&id].hello;
        let Ok(seat) = wiring::seat(&self.settings, port, id.server, hello) else {
            return SenderTrust::Untrusted;
        };
        let link = port_state.links.get(seat);
        if link.state == LinkState::Duplicate {
            // Neither of two NICs that claim one seat is believed, or each would overrule the
            // other's records for ever.
            SenderTrust::Untrusted
        } else if link.peer == Some(id) {
            SenderTrust::Neighbor
        } else {
            SenderTrust::Seated
        }
    }
}
