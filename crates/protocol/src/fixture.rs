//! What the tests of single parts share: a context, and two servers that hear each other on one
//! cable. Whole fabrics are tested in `dpillar-sim`.

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_routing::Routing;
use dpillar_topology::{Addressing, Fabric, Membership, Port, Server};
use dpillar_wire::auth::Keyring;
use dpillar_wire::control::{Frame, Message};
use dpillar_wire::{DEFAULT_ETHERTYPE, Mac};

use crate::context::Context;
use crate::neighbors::{HelloExtras, Neighbors, Nic, PeerId};
use crate::output::Output;
use crate::settings::Settings;

/// The port by which the servers of a [`Pair`] hear each other. The other has no NIC.
pub const PORT: Port = Port::Right;

/// The default settings of a server in DPillar(4,2).
pub fn settings(identity: Server) -> Settings {
    let fabric = Fabric::new(4, 2).unwrap();
    Settings {
        addressing: Addressing::with_defaults(fabric),
        members: Membership::whole(fabric),
        has_joined: false,
        identity,
        ethertype: DEFAULT_ETHERTYPE,
        fold: true,
        routing: Routing::MinEcmp,
        routes: Vec::new(),
        announce: Default::default(),
        timers: Default::default(),
        loss: Default::default(),
        keyring: Keyring::default(),
    }
}

pub fn context(identity: Server) -> Context {
    Context::new(settings(identity), [identity.0 as u8; 32], Time::ZERO)
}

pub fn mac(number: u8) -> Mac {
    Mac::new(2, 0, 0, 0, 0, number)
}

/// A server that runs the hello protocol and nothing else.
pub struct End {
    pub cx: Context,
    pub neighbors: Neighbors,
}

pub struct Pair {
    pub one: End,
    pub other: End,
}

/// Two servers whose link is up.
pub fn linked_pair() -> Pair {
    pair_with_addresses([mac(1), mac(2)])
}

/// Two servers that have had time for the handshake.
pub fn pair_with_addresses(macs: [Mac; 2]) -> Pair {
    let [mut one, mut other] = [0, 1].map(|index| {
        let mut cx = context(Server(index));
        let mut neighbors = Neighbors::new(&mut cx);
        let mac = macs[index as usize];
        neighbors.set_nic(
            &mut cx,
            PORT,
            Some(Nic {
                mac,
                mtu: 1500,
                fold_obstacle: None,
                takes_folded_udp: true,
            }),
        );
        End { cx, neighbors }
    });
    for _ in 0..20 {
        other.step(one.take_frames());
        one.step(other.take_frames());
    }
    one.take_frames();
    Pair { one, other }
}

impl End {
    /// Lets a millisecond pass, in which these frames arrive.
    pub fn step(&mut self, frames: Vec<Frame>) {
        let Self { cx, neighbors } = self;
        cx.now += Duration::from_millis(1);
        for frame in frames {
            let sender = neighbors.identify(&cx.settings, PORT, &frame).verified();
            match (frame.message.clone(), sender) {
                (Message::Hello(hello), Some(id)) => {
                    neighbors.receive_hello(cx, PORT, id, &frame, hello);
                }
                (Message::Hello(hello), None) => {
                    neighbors.challenge(cx, PORT, PeerId::of(&frame), hello, false);
                }
                (Message::Challenge(nonce), _) => {
                    neighbors.answer(cx, PORT, &frame, nonce, HelloExtras::default());
                }
                (Message::Answer(nonce, hello), _) => {
                    neighbors.receive_answer(cx, PORT, sender, &frame, nonce, hello);
                }
                (other, _) => panic!("{other:?}"),
            }
        }
        neighbors.maintain(cx);
        neighbors.send_due_hello(cx, PORT, HelloExtras::default());
    }

    /// Takes the messages that have been sent.
    pub fn take_messages(&mut self) -> Vec<Message> {
        let frames = self.take_frames().into_iter();
        frames.map(|frame| frame.message).collect()
    }

    fn take_frames(&mut self) -> Vec<Frame> {
        let fabric = self.cx.fabric();
        let decode = |output| match output {
            Output::Send(_, bytes) => Frame::decode(&bytes, fabric, &Keyring::default()).ok(),
            _ => None,
        };
        self.cx.outputs.drain(..).filter_map(decode).collect()
    }
}
