//! What a node does with a control frame.

use super::peers::Freshness;
use super::{DropReason, Node, Output, Time, draw, wiring};
use crate::topology::Port;
use crate::wire::control::{Frame, Hello, Message, Refusal};

impl Node {
    /// Takes a whole Ethernet frame.
    pub fn receive(&mut self, port: Port, bytes: &[u8], now: Time) {
        if self.left || self.ports[port.index()].nic.is_none() {
            return self.outputs.push(Output::Ignored);
        }
        self.notice_stall(now);
        let reason = match Frame::decode(bytes, self.fabric(), &self.settings.keyring) {
            Ok(frame) => return self.handle(port, frame, now),
            Err(Refusal::Header(error)) => error.into(),
            Err(Refusal::UnknownKind) => DropReason::UnknownType,
            Err(Refusal::Malformed) => DropReason::Malformed,
            Err(Refusal::Unauthentic { from, signed }) => {
                self.ports[port.index()].note_stranger(from, signed, now);
                DropReason::Unauthenticated
            }
        };
        self.outputs.push(Output::Dropped(reason));
    }

    fn handle(&mut self, port: Port, frame: Frame, now: Time) {
        let attachment = &mut self.ports[port.index()];
        // A switch can send a frame back to where it came from.
        if frame.session == attachment.session {
            return self.outputs.push(Output::Ignored);
        }
        let freshness = attachment.peers.check(&frame);
        let is_seated = |peer: &super::peers::Peer| {
            wiring::seat(&self.settings, port, peer.server, &peer.hello).is_ok()
        };
        let trusted = || {
            freshness == Freshness::Fresh
                && attachment
                    .peers
                    .verified
                    .get(&frame.from)
                    .is_some_and(is_seated)
        };
        match frame.message {
            // A challenge can come from before the handshake and still want its answer.
            Message::Challenge(nonce) => {
                let hello = attachment.hello(&self.settings, self.faults.digest());
                self.tell(
                    port,
                    frame.from,
                    frame.route.source,
                    Message::Answer(nonce, hello),
                );
            }
            Message::Answer(nonce, hello) => {
                if freshness == Freshness::Fresh {
                    self.outputs.push(Output::Answered(port, nonce));
                }
                if attachment.peers.answer(&frame, nonce, hello, now)
                    || freshness == Freshness::Fresh && attachment.peers.update(&frame, hello, now)
                {
                    self.refresh(port, now);
                }
            }
            _ if freshness == Freshness::Replayed => {
                self.outputs.push(Output::Dropped(DropReason::Replayed))
            }
            Message::Hello(hello) if freshness == Freshness::Unknown => {
                self.challenge(port, &frame, hello, now)
            }
            Message::Hello(hello) => {
                if attachment.peers.update(&frame, hello, now) {
                    self.refresh(port, now);
                }
                self.compare_maps(port, frame.from, now);
            }
            _ if !trusted() => self.outputs.push(Output::Ignored),
            Message::Records(records) => self.learn(port, &records, now),
            Message::Summary(theirs) => self.resend(port, &theirs, now),
            Message::Probe { .. } | Message::Echo(_) => {
                self.relay(port, frame.route, frame.message, now)
            }
        }
    }

    fn challenge(&mut self, port: Port, frame: &Frame, hello: Hello, now: Time) {
        let peers = &mut self.ports[port.index()].peers;
        let known = peers.callers.contains_key(&frame.from);
        match peers.call(frame, hello, now, || draw(&mut self.random)) {
            Ok(Some(nonce)) => self.tell(
                port,
                frame.from,
                frame.route.source,
                Message::Challenge(nonce),
            ),
            Ok(None) => {}
            Err(_) => return self.outputs.push(Output::Dropped(DropReason::TableFull)),
        }
        if !known {
            self.refresh(port, now);
        }
    }
}
