//! What every part of the protocol may touch: the settings, the time and the timers, random
//! numbers, and the way out for frames and events.

use bytes::Bytes;
use dpillar_forwarding::{DropReason, Time};
use dpillar_routing::lanes::Lane;
use dpillar_topology::{Fabric, PerPort, Port, Server};
use dpillar_wire::control::{Frame, HeaderFields, Message};
use dpillar_wire::{BROADCAST, Mac};

use crate::output::Output;
use crate::settings::Settings;
use crate::timer::{Timer, TimerTable};

/// The surroundings of the protocol's parts. With one of these, any part runs alone.
pub struct Context {
    pub settings: Settings,
    /// The time of the call that is being served.
    pub now: Time,
    pub timers: TimerTable,
    /// What the node's caller has yet to take.
    pub outputs: Vec<Output>,
    sessions: PerPort<Session>,
    random: blake3::OutputReader,
}

/// The sending end of one port.
struct Session {
    /// The NIC's address. `None` while it is missing or has no carrier.
    mac: Option<Mac>,
    /// A random number in each of the port's control frames, which tells this run of the daemon
    /// from earlier ones.
    id: u64,
    /// The sequence number of the last control frame sent, by which peers detect a replay.
    counter: u64,
}

/// The error for an entry that a bounded table has no room for.
#[derive(Debug)]
pub struct TableFull;

impl Context {
    /// `seed` must be secret and never used before, since session numbers and challenge nonces are
    /// drawn from it.
    pub fn new(settings: Settings, seed: [u8; 32], now: Time) -> Self {
        let mut random = blake3::Hasher::new_keyed(&seed).finalize_xof();
        let sessions = Port::BOTH.map(|_| Session {
            mac: None,
            id: draw(&mut random),
            counter: 0,
        });
        Self {
            settings,
            now,
            timers: TimerTable::default(),
            outputs: Vec::new(),
            sessions,
            random,
        }
    }

    pub fn fabric(&self) -> Fabric {
        self.settings.fabric()
    }

    pub fn random(&mut self) -> u64 {
        draw(&mut self.random)
    }

    /// Whether a timer is running, and its time has come.
    pub fn is_due(&self, timer: Timer) -> bool {
        self.timers.get(timer).is_some_and(|due| self.now >= due)
    }

    /// Reports that a control frame, or a part of what it carried, was dropped.
    pub fn count_drop(&mut self, reason: DropReason) {
        self.outputs.push(Output::Dropped(reason));
    }

    /// Sets the address that a port sends from. Without one it sends nothing.
    pub fn set_address(&mut self, port: Port, mac: Option<Mac>) {
        self.sessions[port].mac = mac;
    }

    /// Whether this port sent the frame. A switch can send one back to where it came from.
    pub fn is_own(&self, port: Port, frame: &Frame) -> bool {
        frame.session == self.sessions[port].id
    }

    /// Sends a message to every NIC on a port's switch.
    pub fn broadcast(&mut self, port: Port, message: Message) {
        self.send_one_hop(port, Mac::broadcast(), BROADCAST, message);
    }

    /// Sends a message that crosses one switch and is not relayed.
    pub fn send_one_hop(&mut self, port: Port, to: Mac, destination: Server, message: Message) {
        self.send(port, to, self.one_hop_header(destination), message);
    }

    /// The header of a frame from this server that crosses one switch.
    pub fn one_hop_header(&self, destination: Server) -> HeaderFields {
        HeaderFields {
            lane: Lane::HASHED,
            source: self.settings.identity,
            destination,
            flow: 0,
            hops: 1,
        }
    }

    /// Queues a frame with any header.
    pub fn send(&mut self, port: Port, to: Mac, header: HeaderFields, message: Message) {
        if let Some(frame) = self.encode(port, to, header, message) {
            self.outputs.push(Output::Send(port, frame));
        }
    }

    /// Encodes a frame with the session's next counter, and signs it if there is a key. `None` if
    /// the port has no NIC.
    pub fn encode(
        &mut self,
        port: Port,
        to: Mac,
        header: HeaderFields,
        message: Message,
    ) -> Option<Bytes> {
        let session = &mut self.sessions[port];
        let from = session.mac?;
        session.counter += 1;
        let frame = Frame {
            to,
            from,
            header,
            session: session.id,
            counter: session.counter,
            message,
        };
        let settings = &self.settings;
        Some(frame.encode(settings.fabric(), settings.ethertype, &settings.keyring))
    }
}

fn draw(random: &mut blake3::OutputReader) -> u64 {
    let mut bytes = [0; 8];
    random.fill(&mut bytes);
    u64::from_be_bytes(bytes)
}
