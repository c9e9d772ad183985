//! Puts messages into control frames, and queues those as [`Output::Send`].

use bytes::Bytes;
use dpillar_topology::{Port, Server};
use dpillar_wire::control::{Frame, HeaderFields, Hello, Message};
use dpillar_wire::{BROADCAST, Mac};

use super::{Node, Output};

impl Node {
    /// Sends a message to every NIC on a port's switch.
    pub(super) fn broadcast(&mut self, port: Port, message: Message) {
        self.send_one_hop(port, Mac::broadcast(), BROADCAST, message);
    }

    /// Sends messages to the peers whose hellos show that they can read them. An older daemon would
    /// count each as a drop, so on a switch where one is heard every reader gets its own copy in
    /// place of a broadcast.
    pub(super) fn send_to_readers(
        &mut self,
        port: Port,
        can_read: impl Fn(&Hello) -> bool,
        messages: impl IntoIterator<Item = Message>,
    ) {
        let heard = self.ports[port].heard();
        let (readers, older): (Vec<_>, Vec<_>) = heard.partition(|peer| can_read(&peer.hello));
        for message in messages {
            if older.is_empty() && !readers.is_empty() {
                self.broadcast(port, message);
            } else {
                for reader in &readers {
                    self.send_one_hop(port, reader.mac, reader.server, message.clone());
                }
            }
        }
    }

    /// Sends a message that crosses one switch and is not relayed.
    pub(super) fn send_one_hop(
        &mut self,
        port: Port,
        to: Mac,
        destination: Server,
        message: Message,
    ) {
        self.send(port, to, self.one_hop_header(destination), message);
    }

    /// The header of a frame from this server that crosses one switch.
    pub(super) fn one_hop_header(&self, destination: Server) -> HeaderFields {
        HeaderFields {
            source: self.settings.identity,
            destination,
            flow: 0,
            hops: 1,
        }
    }

    /// Queues a frame with any header. Nothing is sent if the port has no NIC.
    pub(super) fn send(&mut self, port: Port, to: Mac, header: HeaderFields, message: Message) {
        let frame = self.encode(port, to, header, message);
        self.outputs
            .extend(frame.map(|frame| Output::Send(port, frame)));
    }

    /// Encodes a frame with the session's next counter, and signs it if there is a key. `None` if
    /// the port has no NIC.
    pub(super) fn encode(
        &mut self,
        port: Port,
        to: Mac,
        header: HeaderFields,
        message: Message,
    ) -> Option<Bytes> {
        let fabric = self.fabric();
        let port_state = &mut self.ports[port];
        let from = port_state.nic?.mac;
        port_state.counter += 1;
        let frame = Frame {
            to,
            from,
            header,
            session: port_state.session,
            counter: port_state.counter,
            message,
        };
        Some(frame.encode(fabric, self.settings.ethertype, &self.settings.keyring))
    }
}
