//! Findings: the mistakes in cabling or configuration, and the lossy cables, that a server has
//! detected. They are flooded as options of that server's record, so that every server can report
//! them. Routing does not use them.

use bytes::{Buf, BufMut, BytesMut};
use dpillar_routing::Routing;
use dpillar_topology::{Fabric, Port, SeatSet, Server, Switch};
use ipnet::{Ipv4Net, Ipv6Net};

use super::fields::*;
use super::{DecodeError, LossRate};
use crate::Mac;

// The option type of each finding.
const WRONG_SWITCH: u8 = 1;
const WRONG_SWITCH_OR_IDENTITY: u8 = 2;
const SWAPPED: u8 = 3;
const SWAPPED_OR_IDENTITY: u8 = 4;
const WRONG_IDENTITY: u8 = 5;
const SHARED_IDENTITY: u8 = 6;
const SHARED_MAC: u8 = 7;
const JOINED: u8 = 8;
const CROSSED: u8 = 9;
const WRONG_SETTING: u8 = 10;
const SETTINGS_DIFFER: u8 = 11;
const WRONG_KEY: u8 = 12;
const KEYS_DIFFER: u8 = 13;
const LOSSY_CABLE: u8 = 14;
const SEVERAL_SWAPPED: u8 = 15;

// The first byte of a `Party`.
const PARTY_NAMED: u8 = 1;
const PARTY_UNNAMED: u8 = 2;

// The first byte of a `Setting`.
const SETTING_SIZE: u8 = 1;
const SETTING_IPV4: u8 = 2;
const SETTING_IPV6: u8 = 3;
const SETTING_ROUTING: u8 = 4;

/// A mistake in cabling or configuration, or a lossy cable.
///
/// A server is named by the identity that it claims. A `place` is the server that it would be, to
/// judge by where it is cabled.
///
/// A new kind goes last. A daemon that does not know it passes a record on without it, and that
/// copy must rank below the original.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Finding {
    /// A NIC is plugged into the switch `found`, and not into its own.
    WrongSwitch { nic: NicName, found: Switch },
    /// Either a NIC is plugged into the wrong switch, `found`, or its server has the wrong identity
    /// and is really `place`, if that is known.
    WrongSwitchOrIdentity {
        nic: NicName,
        found: Switch,
        place: Option<Server>,
    },
    /// Each of a server's NICs is on the other's switch.
    Swapped { server: Server },
    /// Either a server's NICs are swapped, or it has the wrong identity and is really `place`. With
    /// two columns the two mistakes look alike.
    SwappedOrIdentity { server: Server, place: Server },
    /// A server that claims to be `server` is cabled as `place`.
    WrongIdentity { server: Server, place: Server },
    /// Two NICs claim one seat, and nothing shows which is right.
    SharedIdentity { server: Server, macs: [Mac; 2] },
    /// Two NICs on one switch have the same MAC address.
    SharedMac { nics: [NicName; 2], mac: Mac },
    /// Two switches are connected: most NICs of one hear most NICs of the other.
    Joined { switches: [Switch; 2] },
    /// NICs of two switches hear each other, and nothing shows which is out of place.
    Crossed { nics: [NicName; 2] },
    /// A server `has` a setting that differs from the `usual` one, which most of its neighbours
    /// have.
    WrongSetting {
        party: Party,
        has: Setting,
        usual: Setting,
    },
    /// Two servers have different settings, and neither is in the minority.
    SettingsDiffer {
        parties: [Party; 2],
        have: [Setting; 2],
    },
    /// A server's frames fail authentication at its neighbours. `signed` says whether they have a
    /// signature at all.
    WrongKey { server: Server, signed: bool },
    /// Two servers have no key in common, and neither is in the minority.
    KeysDiffer { servers: [Server; 2] },
    /// One of the reporting server's own cables loses frames.
    LossyCable { nic: NicName, loss: CableLoss },
    /// The servers in these seats of a switch each have their NICs swapped.
    SeveralSwapped { switch: Switch, seats: SeatSet },
}

/// What a check of a cable has measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CableLoss {
    /// The loss from the server to the switch.
    pub outbound: LossRate,
    /// The loss from the switch to the server.
    pub inbound: LossRate,
    /// Set if the check could use only this one neighbour, whose cable would then explain the loss
    /// equally well.
    pub only_partner: Option<Server>,
    /// Whether the latest round of test frames was clean. The figures are then from before that
    /// round.
    pub recovering: bool,
}

impl CableLoss {
    pub fn worse_direction(&self) -> LossRate {
        self.outbound.max(self.inbound)
    }
}

/// Identifies a NIC by its server and its port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NicName {
    pub server: Server,
    pub port: Port,
}

/// A server whose settings are in question.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Party {
    /// A server that has a name in this fabric.
    Named(Server),
    /// A stranger, identified by its NIC's address: it is none of the servers that are missing from
    /// the switch where it is heard, whatever identity it claims.
    Unnamed(Mac),
}

/// The value of a setting that neighbours must agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Setting {
    /// The fabric's n and k.
    Size { n: u16, k: u8 },
    /// The IPv4 prefix, or `None` if IPv4 is off.
    Ipv4(Option<Ipv4Net>),
    /// The IPv6 prefix, or `None` if IPv6 is off.
    Ipv6(Option<Ipv6Net>),
    /// The routing, as its code in a hello.
    Routing(u8),
}

impl Finding {
    /// The most findings in one record. A record's length is one byte, which leaves room for three
    /// of the longest beside the seats of the largest switch.
    pub const PER_RECORD: usize = 3;

    /// Writes the finding as an option.
    pub(super) fn put(&self, out: &mut BytesMut, fabric: Fabric) {
        let mut body = BytesMut::new();
        let kind = self.put_fields(&mut body, fabric);
        put_option(out, kind, &body);
    }

    /// Writes the option's value, and returns its type.
    fn put_fields(&self, out: &mut BytesMut, fabric: Fabric) -> u8 {
        match *self {
            Self::WrongSwitch { nic, found } => {
                nic.put(out);
                out.put_u32(found.0);
                WRONG_SWITCH
            }
            Self::WrongSwitchOrIdentity { nic, found, place } => {
                nic.put(out);
                out.put_u32(found.0);
                put_optional_server(out, place);
                WRONG_SWITCH_OR_IDENTITY
            }
            Self::Swapped { server } => {
                out.put_u32(server.0);
                SWAPPED
            }
            Self::SeveralSwapped { switch, seats } => {
                out.put_u32(switch.0);
                put_seats(out, seats, fabric);
                SEVERAL_SWAPPED
            }
            Self::SwappedOrIdentity { server, place } => {
                out.put_u32(server.0);
                out.put_u32(place.0);
                SWAPPED_OR_IDENTITY
            }
            Self::WrongIdentity { server, place } => {
                out.put_u32(server.0);
                out.put_u32(place.0);
                WRONG_IDENTITY
            }
            Self::SharedIdentity { server, macs } => {
                out.put_u32(server.0);
                macs.iter().for_each(|mac| out.put_slice(&mac.octets()));
                SHARED_IDENTITY
            }
            Self::SharedMac { nics, mac } => {
                nics.iter().for_each(|nic| nic.put(out));
                out.put_slice(&mac.octets());
                SHARED_MAC
            }
            Self::Joined { switches } => {
                switches.iter().for_each(|switch| out.put_u32(switch.0));
                JOINED
            }
            Self::Crossed { nics } => {
                nics.iter().for_each(|nic| nic.put(out));
                CROSSED
            }
            Self::WrongSetting { party, has, usual } => {
                party.put(out);
                has.put(out);
                usual.put(out);
                WRONG_SETTING
            }
            Self::SettingsDiffer { parties, have } => {
                parties.iter().for_each(|party| party.put(out));
                have.iter().for_each(|setting| setting.put(out));
                SETTINGS_DIFFER
            }
            Self::WrongKey { server, signed } => {
                out.put_u32(server.0);
                out.put_u8(signed.into());
                WRONG_KEY
            }
            Self::KeysDiffer { servers } => {
                servers.iter().for_each(|server| out.put_u32(server.0));
                KEYS_DIFFER
            }
            Self::LossyCable { nic, loss } => {
                nic.put(out);
                LossRate::put(Some(loss.outbound), out);
                LossRate::put(Some(loss.inbound), out);
                put_optional_server(out, loss.only_partner);
                out.put_u8(loss.recovering.into());
                LOSSY_CABLE
            }
        }
    }

    /// Reads the options at the end of a record. One that cannot be read is skipped, since the
    /// record is valid without it.
    pub(super) fn get_all(rest: &[u8], fabric: Fabric) -> Vec<Self> {
        let readable =
            options(rest).filter_map(|(kind, mut body)| Self::get(kind, &mut body, fabric).ok());
        readable.take(Self::PER_RECORD).collect()
    }

    fn get(kind: u8, body: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
        Ok(match kind {
            WRONG_SWITCH => Self::WrongSwitch {
                nic: NicName::get(body, fabric)?,
                found: get_switch(body, fabric)?,
            },
            WRONG_SWITCH_OR_IDENTITY => Self::WrongSwitchOrIdentity {
                nic: NicName::get(body, fabric)?,
                found: get_switch(body, fabric)?,
                place: get_optional_server(body, fabric)?,
            },
            SWAPPED => Self::Swapped {
                server: get_server(body, fabric)?,
            },
            SEVERAL_SWAPPED => Self::SeveralSwapped {
                switch: get_switch(body, fabric)?,
                seats: get_seats(body, fabric)?,
            },
            SWAPPED_OR_IDENTITY => Self::SwappedOrIdentity {
                server: get_server(body, fabric)?,
                place: get_server(body, fabric)?,
            },
            WRONG_IDENTITY => Self::WrongIdentity {
                server: get_server(body, fabric)?,
                place: get_server(body, fabric)?,
            },
            SHARED_IDENTITY => Self::SharedIdentity {
                server: get_server(body, fabric)?,
                macs: [get_mac(body)?, get_mac(body)?],
            },
            SHARED_MAC => Self::SharedMac {
                nics: [NicName::get(body, fabric)?, NicName::get(body, fabric)?],
                mac: get_mac(body)?,
            },
            JOINED => Self::Joined {
                switches: [get_switch(body, fabric)?, get_switch(body, fabric)?],
            },
            CROSSED => Self::Crossed {
                nics: [NicName::get(body, fabric)?, NicName::get(body, fabric)?],
            },
            WRONG_SETTING => Self::WrongSetting {
                party: Party::get(body, fabric)?,
                has: Setting::get(body)?,
                usual: Setting::get(body)?,
            },
            SETTINGS_DIFFER => Self::SettingsDiffer {
                parties: [Party::get(body, fabric)?, Party::get(body, fabric)?],
                have: [Setting::get(body)?, Setting::get(body)?],
            },
            WRONG_KEY => Self::WrongKey {
                server: get_server(body, fabric)?,
                signed: body.try_get_u8()? & 1 == 1,
            },
            KEYS_DIFFER => Self::KeysDiffer {
                servers: [get_server(body, fabric)?, get_server(body, fabric)?],
            },
            LOSSY_CABLE => Self::LossyCable {
                nic: NicName::get(body, fabric)?,
                loss: CableLoss {
                    outbound: LossRate::get(body)?.ok_or(DecodeError::Malformed)?,
                    inbound: LossRate::get(body)?.ok_or(DecodeError::Malformed)?,
                    only_partner: get_optional_server(body, fabric)?,
                    recovering: body.try_get_u8()? & 1 == 1,
                },
            },
            _ => return Err(DecodeError::UnknownKind),
        })
    }
}

impl NicName {
    /// The same server's other NIC.
    pub fn other(self) -> Self {
        let port = self.port.other();
        Self { port, ..self }
    }

    fn put(&self, out: &mut BytesMut) {
        out.put_u32(self.server.0);
        out.put_u8(self.port.index() as u8);
    }

    fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
        Ok(Self {
            server: get_server(body, fabric)?,
            port: get_port(body)?,
        })
    }
}

impl Party {
    fn put(&self, out: &mut BytesMut) {
        match self {
            Self::Named(server) => {
                out.put_u8(PARTY_NAMED);
                out.put_u32(server.0);
            }
            Self::Unnamed(mac) => {
                out.put_u8(PARTY_UNNAMED);
                out.put_slice(&mac.octets());
            }
        }
    }

    fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
        match body.try_get_u8()? {
            PARTY_NAMED => get_server(body, fabric).map(Self::Named),
            PARTY_UNNAMED => get_mac(body).map(Self::Unnamed),
            _ => Err(DecodeError::UnknownKind),
        }
    }
}

impl Setting {
    pub fn size(fabric: Fabric) -> Self {
        Self::Size {
            n: fabric.n() as u16,
            k: fabric.k() as u8,
        }
    }

    /// The routing setting. `None` is a routing that only a later release knows.
    pub fn routing(routing: Option<Routing>) -> Self {
        Self::Routing(routing_code(routing))
    }

    fn put(&self, out: &mut BytesMut) {
        match *self {
            Self::Size { n, k } => {
                out.put_u8(SETTING_SIZE);
                out.put_u16(n);
                out.put_u8(k);
            }
            Self::Ipv4(prefix) => {
                out.put_u8(SETTING_IPV4);
                put_ipv4(out, prefix);
            }
            Self::Ipv6(prefix) => {
                out.put_u8(SETTING_IPV6);
                put_ipv6(out, prefix);
            }
            Self::Routing(code) => out.put_slice(&[SETTING_ROUTING, code]),
        }
    }

    fn get(body: &mut &[u8]) -> Result<Self, DecodeError> {
        Ok(match body.try_get_u8()? {
            SETTING_SIZE => Self::Size {
                n: body.try_get_u16()?,
                k: body.try_get_u8()?,
            },
            SETTING_IPV4 => Self::Ipv4(get_ipv4(body)?),
            SETTING_IPV6 => Self::Ipv6(get_ipv6(body)?),
            SETTING_ROUTING => Self::Routing(body.try_get_u8()?),
            _ => return Err(DecodeError::UnknownKind),
        })
    }
}

/// Prints the value as part of a sentence, such as `the prefix 10.77.0.0/16` or `no IPv6`.
impl std::fmt::Display for Setting {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {
            Self::Size { n, k } => write!(f, "DPillar({n},{k})"),
            Self::Ipv4(Some(prefix)) => write!(f, "the prefix {prefix}"),
            Self::Ipv6(Some(prefix)) => write!(f, "the prefix {prefix}"),
            Self::Ipv4(None) => f.write_str("no IPv4"),
            Self::Ipv6(None) => f.write_str("no IPv6"),
            Self::Routing(code) => match routing_of(code) {
                Some(routing) => write!(f, "routing {routing}"),
                None => f.write_str("a routing of a later release"),
            },
        }
    }
}
