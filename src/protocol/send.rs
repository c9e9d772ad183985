//! How a node puts a message in a frame, and leaves that to be sent.

use bytes::Bytes;

use super::{Node, Output};
use crate::topology::{Port, Server};
use crate::wire::control::{Frame, Hello, Message};
use crate::wire::{BROADCAST, Mac, control};

impl Node {
    pub(super) fn broadcast(&mut self, port: Port, message: Message) {
        self.tell(port, Mac::broadcast(), BROADCAST, message);
    }

    /// Sends messages to the neighbours whose hellos show that they can read them. An older daemon
    /// would count each as a drop, so on a switch where one is heard every reader gets its own copy.
    pub(super) fn tell_readers(
        &mut self,
        port: Port,
        can_read: impl Fn(&Hello) -> bool,
        messages: impl IntoIterator<Item = Message>,
    ) {
        let heard = self.ports[port.index()].heard();
        let (readers, older): (Vec<_>, Vec<_>) = heard.partition(|it| can_read(&it.hello));
        for message in messages {
            if older.is_empty() && !readers.is_empty() {
                self.broadcast(port, message);
            } else {
                for reader in &readers {
                    self.tell(port, reader.mac, reader.server, message.clone());
                }
            }
        }
    }

    /// Sends a message that goes no further than this switch.
    pub(super) fn tell(&mut self, port: Port, to: Mac, destination: Server, message: Message) {
        self.send(port, to, self.direct(destination), message);
    }

    pub(super) fn direct(&self, destination: Server) -> control::HeaderFields {
        control::HeaderFields {
            source: self.settings.identity,
            destination,
            flow: 0,
            hops: 1,
        }
    }

    pub(super) fn send(
        &mut self,
        port: Port,
        to: Mac,
        route: control::HeaderFields,
        message: Message,
    ) {
        let frame = self.encode(port, to, route, message);
        self.outputs.extend(frame.map(|it| Output::Send(port, it)));
    }

    /// The port's next frame, unless it has no NIC.
    pub(super) fn encode(
        &mut self,
        port: Port,
        to: Mac,
        route: control::HeaderFields,
        message: Message,
    ) -> Option<Bytes> {
        let (fabric, port_state) = (self.fabric(), &mut self.ports[port.index()]);
        let from = port_state.nic?.mac;
        port_state.counter += 1;
        let frame = Frame {
            to,
            from,
            route,
            session: port_state.session,
            counter: port_state.counter,
            message,
        };
        Some(frame.encode(fabric, self.settings.ethertype, &self.settings.keyring))
    }
}
