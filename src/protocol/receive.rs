//! What a node does with a control frame.

use super::cabling::wiring;
use super::neighbors::peers::{Freshness, PeerId};
use super::{LinkState, Node, Output, Time, draw};
use crate::forwarding::DropReason;
use crate::topology::Port;
use crate::wire::Mac;
use crate::wire::control::{Frame, Hello, Message, Refusal};

impl Node {
    /// Takes a whole Ethernet frame.
    pub fn receive(&mut self, port: Port, bytes: &[u8], now: Time) {
        if self.left || self.ports[port.index()].nic.is_none() {
            return self.outputs.push(Output::Ignored);
        }
        self.notice_stall(now);
        let reason = match Frame::decode(bytes, self.fabric(), &self.settings.keyring) {
            Ok(frame) => return self.handle(port, frame, Frame::is_signed(bytes), now),
            Err(Refusal::Header(error)) => error.into(),
            Err(Refusal::UnknownKind) => DropReason::UnknownType,
            Err(Refusal::Malformed) => DropReason::Malformed,
            Err(Refusal::Unauthentic {
                from,
                source,
                signed,
            }) => {
                let sender = PeerId {
                    mac: from,
                    server: source,
                };
                self.ports[port.index()].note_refused(&self.settings, sender, signed, now);
                DropReason::Unauthenticated
            }
        };
        self.outputs.push(Output::Dropped(reason));
    }

    fn handle(&mut self, port: Port, frame: Frame, signed: bool, now: Time) {
        let port_state = &mut self.ports[port.index()];
        // A switch can send a frame back to where it came from.
        if frame.session == port_state.session {
            return self.outputs.push(Output::Ignored);
        }
        let freshness = port_state.peers.check(&frame);
        let sender = match freshness {
            Freshness::Fresh(id) => Some(id),
            Freshness::Overtaken | Freshness::Replayed | Freshness::Unknown => None,
        };
        // Neither of two NICs that claim one seat is believed, or each would overrule the other's
        // records for ever.
        let link = sender.and_then(|id| {
            let hello = &port_state.peers.verified[&id].hello;
            let seat = wiring::seat(&self.settings, port, id.server, hello).ok()?;
            Some(*port_state.links.get(seat)).filter(|it| it.state != LinkState::Duplicate)
        });
        match frame.message {
            // A challenge can come from before the handshake and still want its answer.
            Message::Challenge(nonce) => self.answer(port, &frame, nonce),
            Message::Answer(nonce, hello) => {
                if sender.is_some() {
                    self.outputs.push(Output::Answered(port, nonce));
                }
                if port_state.peers.answer(&frame, nonce, hello, now)
                    || sender.is_some_and(|id| port_state.peers.update(id, &frame, hello, now))
                {
                    self.refresh(port, now);
                }
            }
            _ if freshness == Freshness::Replayed => {
                self.outputs.push(Output::Dropped(DropReason::Replayed))
            }
            _ if freshness == Freshness::Overtaken => self.outputs.push(Output::Ignored),
            Message::Hello(hello) => {
                let Some(id) = sender else {
                    return self.challenge(port, PeerId::of(&frame), hello, signed, now);
                };
                if let Some((meter, number)) = port_state.peers.meter(id).zip(hello.number)
                    && !hello.leaving
                {
                    meter.note_hello(number);
                }
                if port_state.peers.update(id, &frame, hello, now) {
                    self.refresh(port, now);
                }
                self.compare_maps(port, id, now);
                self.compare_announcements(port, id, now);
            }
            // A notice counts by its origin, and may come by way of a server not yet known to exist.
            Message::Membership(notice) if link.is_some() => self.learn_membership(notice, now),
            Message::Membership(_) => self.outputs.push(Output::Ignored),
            _ if link.is_none_or(|it| it.peer != sender) => self.outputs.push(Output::Ignored),
            Message::Records(records) => self.learn(port, &records, now),
            Message::Summary(theirs) => self.resend(port, &theirs, now),
            Message::Pages(pages) => self.learn_pages(port, &pages, now),
            Message::PageSummary(theirs) => self.resend_pages(port, &theirs, now),
            Message::Counts(counts) => self.take_counts(port, PeerId::of(&frame), counts, now),
            Message::Train(train) => self.take_train(port, PeerId::of(&frame), train, now),
            Message::Probe { .. }
            | Message::Echo(_)
            | Message::LinkQuery(_)
            | Message::LinkReport(_) => self.relay(port, frame.route, frame.message, now),
        }
    }

    fn answer(&mut self, port: Port, challenge: &Frame, nonce: u64) {
        let by_broadcast = challenge.to.is_broadcast();
        if by_broadcast && challenge.route.destination != self.settings.identity {
            return;
        }
        let asker = PeerId::of(challenge);
        let to = match by_broadcast {
            true => Mac::broadcast(),
            false => self.address_of(port, asker),
        };
        let hello = self.ports[port.index()].hello(&self.settings, self.digests());
        self.tell(port, to, asker.server, Message::Answer(nonce, hello));
    }

    /// Where to send a frame of the handshake. Only a broadcast is sure to reach a NIC whose
    /// address another has too.
    pub(super) fn address_of(&self, port: Port, id: PeerId) -> Mac {
        let port_state = &self.ports[port.index()];
        let is_own = port_state.nic.is_some_and(|nic| nic.mac == id.mac);
        if is_own || port_state.peers.may_share_address(id) {
            Mac::broadcast()
        } else {
            id.mac
        }
    }

    fn challenge(&mut self, port: Port, id: PeerId, hello: Hello, signed: bool, now: Time) {
        let to = self.address_of(port, id);
        let peers = &mut self.ports[port.index()].peers;
        let known = peers.callers.contains_key(&id);
        match peers.call(id, hello, signed, now, || draw(&mut self.random)) {
            Ok(Some(nonce)) => self.tell(port, to, id.server, Message::Challenge(nonce)),
            Ok(None) => {}
            Err(_) => return self.outputs.push(Output::Dropped(DropReason::TableFull)),
        }
        if !known {
            self.refresh(port, now);
        }
    }
}
