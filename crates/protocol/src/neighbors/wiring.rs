//! Checks a NIC that is heard against the cabling plan: whether it belongs on this switch, and in
//! which seat.

use dpillar_topology::{Fabric, Port, Seat, Server, Switch};
use dpillar_wire::Mac;
use dpillar_wire::control::{Hello, NicName, Setting};

use crate::settings::Settings;

/// Why a NIC does not belong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// Its size of fabric, its prefixes or its routing differ.
    Settings,
    /// It has this server's own identity.
    SameIdentity,
    /// It belongs on another switch.
    Elsewhere,
}

/// What a NIC says of itself in its hellos, which may be wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub mac: Mac,
    pub server: Server,
    pub hello: Hello,
}

impl Claim {
    pub fn nic(&self) -> NicName {
        NicName {
            server: self.server,
            port: self.hello.port,
        }
    }

    /// The switch that it expects to be on.
    pub fn switch(&self) -> Switch {
        self.hello.fabric.cable(self.server, self.hello.port).0
    }
}

/// The seat of a NIC of `server` that is heard on `port`, or why it has none on that port's switch.
pub fn seat(own: &Settings, port: Port, server: Server, hello: &Hello) -> Result<Seat, Mismatch> {
    let addressing = own.addressing;
    let fabric = addressing.fabric();
    let agrees = hello.fabric == fabric
        && (hello.ipv4, hello.ipv6) == (addressing.ipv4_prefix(), addressing.ipv6_prefix())
        && hello
            .routing
            .is_some_and(|routing| routing.works_with(own.routing));
    if !agrees || !fabric.contains(server) {
        return Err(Mismatch::Settings);
    }
    let (switch, seat) = fabric.cable(server, hello.port);
    if switch != fabric.cable(own.identity, port).0 {
        Err(Mismatch::Elsewhere)
    } else if server == own.identity {
        Err(Mismatch::SameIdentity)
    } else {
        Ok(seat)
    }
}

/// The seat that either NIC of `server` has on `switch`.
pub fn seat_on(fabric: Fabric, switch: Switch, server: Server) -> Option<Seat> {
    if !fabric.contains(server) {
        return None;
    }
    let cables = Port::BOTH.map(|port| fabric.cable(server, port));
    let (_, seat) = cables.into_iter().find(|&(other, _)| other == switch)?;
    Some(seat)
}

/// Whether two NICs have settings that work together.
pub fn agree(one: &Claim, other: &Claim) -> bool {
    difference(&one.hello, &other.hello).is_none()
}

/// The first setting that keeps two servers from working together, as each has it.
pub fn difference(one: &Hello, other: &Hello) -> Option<[Setting; 2]> {
    let routings = one.routing.zip(other.routing);
    let both = [one, other];
    if one.fabric != other.fabric {
        Some(both.map(|hello| Setting::size(hello.fabric)))
    } else if one.ipv4 != other.ipv4 {
        Some(both.map(|hello| Setting::Ipv4(hello.ipv4)))
    } else if one.ipv6 != other.ipv6 {
        Some(both.map(|hello| Setting::Ipv6(hello.ipv6)))
    } else if !routings.is_some_and(|(one, other)| one.works_with(other)) {
        Some(both.map(|hello| Setting::routing(hello.routing)))
    } else {
        None
    }
}

pub fn nics_of(server: Server) -> [NicName; 2] {
    Port::BOTH.map(|port| NicName { server, port })
}

/// The NIC that belongs at a seat of a switch.
pub fn seated(fabric: Fabric, switch: Switch, seat: Seat) -> NicName {
    let (server, port) = fabric.seated(switch, seat);
    NicName { server, port }
}
