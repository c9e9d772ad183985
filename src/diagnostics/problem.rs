//! The things that can be wrong on one of this server's ports, and their sentences.

use super::CableUse;
use super::sentences::{list, lossy_cable, socket};
use crate::protocol::Settings;
use crate::protocol::cabling::wiring::{Claim, Mismatch};
use crate::topology::{Port, Server, port_number};
use crate::wire::Mac;
use crate::wire::control::{CableLoss, Finding, NicName, Setting};

/// Only a finding names a mistake. The others say what was seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Problem {
    Mistake {
        finding: Finding,
        /// The NIC that gave it away, if it is heard on this port.
        evidence: Option<MismatchedNic>,
    },
    /// It does not belong, and the cause is not known yet.
    Mismatch {
        heard: MismatchedNic,
        /// Its setting and this server's, if they differ.
        difference: Option<[Setting; 2]>,
    },
    /// Frames from this address fail authentication.
    Unauthenticated {
        mac: Mac,
        signed: bool,
    },
    /// Padded hellos from this server are missing while the port is busy.
    DoubtfulMtu(NicName),
    /// No seat is heard, here or on both ports.
    Alone {
        expected: Vec<Server>,
        on_both: bool,
    },
    Silent(Vec<Server>),
    /// They report that their NICs for this switch have no carrier.
    Unplugged(Vec<Server>),
    /// They are not heard here, but report that they hear each other.
    Apart(Vec<Server>),
    /// `alone` says that no link on this port works, which points to this end.
    OneWay {
        servers: Vec<Server>,
        alone: bool,
    },
    SmallMtu {
        servers: Vec<Server>,
        alone: bool,
        mtu: u16,
    },
    Damped(Vec<Server>),
    /// Their seats or addresses are claimed twice, and the cause is not known yet.
    Contested(Vec<Server>),
    LossyCable(CableLoss, CableUse),
}

/// A NIC that is heard and does not belong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MismatchedNic {
    pub claim: Claim,
    pub mismatch: Mismatch,
}

impl Problem {
    pub fn sentence(&self, own: &Settings, port: Port) -> String {
        let (fabric, server) = (own.addressing.fabric(), own.identity);
        let (switch, seat) = fabric.cable(server, port);
        let switch = fabric.switch_name(switch);
        let names = |servers: &[Server]| list(fabric, servers);
        let whose = |alone: bool| if alone { "this server's" } else { "their" };
        match self {
            Self::Mistake { finding, evidence } => match evidence {
                Some(heard) => format!("{}: {}", heard.describe(&switch), finding.sentence(fabric)),
                None => finding.sentence(fabric),
            },
            Self::Mismatch { heard, difference } => match difference {
                Some([theirs, ours]) => format!(
                    "{}, which is configured for {theirs}, but this server for {ours}",
                    heard.describe(&switch)
                ),
                None => heard.describe(&switch),
            },
            Self::Unauthenticated { mac, signed } => format!(
                "frames from {mac} {}: compare auth.key_files on the two servers",
                match signed {
                    true => "are signed with a key that this server does not have",
                    false => "are not signed",
                }
            ),
            Self::DoubtfulMtu(nic) => format!(
                "hellos of the full MTU from {} are not arriving: this port is overloaded, or the \
                 MTU is too small on port {} or {} of {switch}",
                fabric.name(nic.server),
                port_number(seat),
                port_number(fabric.cable(nic.server, nic.port).1)
            ),
            Self::Alone { expected, on_both } => format!(
                "no neighbour is heard; expected {}: check that they run, and the cable to {}{}",
                names(expected),
                socket(fabric, NicName { server, port }),
                match on_both {
                    true => format!(
                        ", and that their fabric.ethertype is {:#06x}",
                        own.ethertype
                    ),
                    false => String::new(),
                }
            ),
            Self::Silent(servers) => format!("no hello from {} on {switch}", names(servers)),
            Self::Unplugged(servers) => format!(
                "no hello from {} on {switch}: the NIC at that end is missing or has no carrier",
                names(servers)
            ),
            Self::Apart(servers) => format!(
                "no hello from {} on {switch}, though they hear each other: either two NICs are \
                 cabled back to back, or the switch keeps some of its ports apart",
                names(servers)
            ),
            Self::OneWay { servers, alone } => format!(
                "one-way link: {} can be heard, but will not answer: check {} cable to {switch}, \
                 and their own status",
                names(servers),
                whose(*alone)
            ),
            Self::SmallMtu {
                servers,
                alone,
                mtu,
            } => format!(
                "small frames from {} arrive, but none of the full MTU of {mtu}: raise the MTU of \
                 {} port on {switch}",
                names(servers),
                whose(*alone)
            ),
            Self::Damped(servers) => format!(
                "the link to {} is flapping, and is left unused until it is steady",
                names(servers)
            ),
            Self::Contested(servers) => format!(
                "the link to {} is not used: an identity or a MAC address is heard twice on {switch}",
                names(servers)
            ),
            Self::LossyCable(loss, _) if loss.recovering => format!(
                "{}: it is trusted again once it has been clean for long enough, {} at least",
                lossy_cable(fabric, NicName { server, port }, Some(*loss)),
                humantime::format_duration(own.loss.clear_after)
            ),
            Self::LossyCable(loss, usage) => format!(
                "{}, and {}: reseat or replace it",
                lossy_cable(fabric, NicName { server, port }, Some(*loss)),
                match usage {
                    CableUse::Avoided => "traffic goes round it",
                    CableUse::Needed => "is still in use, since no clean path leads round it",
                    CableUse::Kept => "is still in use, since loss.avoid is off",
                }
            ),
        }
    }
}

impl MismatchedNic {
    /// Names it as it names itself, in its own size of fabric.
    fn describe(&self, expected_switch: &str) -> String {
        let Claim { mac, server, hello } = self.claim;
        let name = match hello.fabric.contains(server) {
            true => hello.fabric.name(server),
            false => format!("index {}", server.0),
        };
        let what = match self.mismatch {
            Mismatch::Settings => String::new(),
            Mismatch::SameIdentity => ", which has the same identity as this server".into(),
            Mismatch::Elsewhere => format!(
                " of {} where {expected_switch} was expected",
                hello.fabric.switch_name(self.claim.switch())
            ),
        };
        format!("heard {name} ({mac}){what}")
    }
}
