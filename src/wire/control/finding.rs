//! A mistake in wiring or configuration, or a lossy cable, as the servers that found it tell the
//! rest of the fabric.

use bytes::{Buf, BufMut, BytesMut};
use ipnet::{Ipv4Net, Ipv6Net};

use super::fields::*;
use super::{LossRate, Refusal};
use crate::routing::Routing;
use crate::topology::{Fabric, Port, Server, Switch};
use crate::wire::{BROADCAST, Mac};

/// A server is known by the identity that it claims, unless a field says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Finding {
    /// A NIC is plugged into the switch `found`.
    WrongSwitch { nic: NicName, found: Switch },
    /// The same, or else its server has the wrong identity and is really `place`.
    WrongSwitchOrIdentity {
        nic: NicName,
        found: Switch,
        place: Option<Server>,
    },
    /// Each of a server's NICs is on the other's switch.
    Swapped { server: Server },
    /// The same, or else it is really `place`. With two columns both look alike.
    SwappedOrIdentity { server: Server, place: Server },
    /// A server that claims to be `server` is cabled as `place`.
    WrongIdentity { server: Server, place: Server },
    /// Two NICs claim one seat, and nothing shows which is right.
    SharedIdentity { server: Server, macs: [Mac; 2] },
    /// Two NICs on one switch have one address.
    SharedMac { nics: [NicName; 2], mac: Mac },
    /// Most NICs of one switch hear most of another's.
    Joined { switches: [Switch; 2] },
    /// NICs of two switches hear each other, and nothing shows which is out of place.
    Crossed { nics: [NicName; 2] },
    /// A server is outvoted by its neighbours, which have the `usual` value.
    WrongSetting {
        party: Party,
        has: Setting,
        usual: Setting,
    },
    /// Two servers disagree, and neither is outvoted.
    SettingsDiffer {
        parties: [Party; 2],
        have: [Setting; 2],
    },
    /// A server's frames fail authentication at its neighbours.
    WrongKey { server: Server, signed: bool },
    /// Two servers have no key in common, and neither is outvoted.
    KeysDiffer { servers: [Server; 2] },
    /// A cable of the reporter's own loses frames.
    LossyCable { nic: NicName, loss: CableLoss },
}

/// What a check of a cable has measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CableLoss {
    /// From the server to the switch, and back.
    pub outbound: LossRate,
    pub inbound: LossRate,
    /// The one neighbour that the check could use. Its cable would explain the loss as well.
    pub only_partner: Option<Server>,
    /// The latest round of test frames was clean. The figures are from before that.
    pub recovering: bool,
}

impl CableLoss {
    pub fn worse_direction(&self) -> LossRate {
        self.outbound.max(self.inbound)
    }
}

/// One of a server's two NICs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NicName {
    pub server: Server,
    pub port: Port,
}

/// A server whose settings are in question. One that is configured for another size of fabric may
/// have no name in this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Party {
    Named(Server),
    Unnamed(Mac),
}

/// A value that neighbours must agree on, as it travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Setting {
    Size {
        n: u16,
        k: u8,
    },
    Ipv4(Option<Ipv4Net>),
    Ipv6(Option<Ipv6Net>),
    /// By its code in a hello.
    Routing(u8),
}

impl Finding {
    /// The most in one record. Three of the longest fit beside the seats of the largest switch.
    pub const PER_RECORD: usize = 3;

    /// Writes its type, its length and its fields.
    pub(super) fn put(&self, out: &mut BytesMut) {
        let mut body = BytesMut::new();
        let kind = self.put_fields(&mut body);
        put_option(out, kind, &body);
    }

    fn put_fields(&self, out: &mut BytesMut) -> u8 {
        match *self {
            Self::WrongSwitch { nic, found } => {
                nic.put(out);
                out.put_u32(found.0);
                1
            }
            Self::WrongSwitchOrIdentity { nic, found, place } => {
                nic.put(out);
                out.put_u32(found.0);
                out.put_u32(place.unwrap_or(BROADCAST).0);
                2
            }
            Self::Swapped { server } => {
                out.put_u32(server.0);
                3
            }
            Self::SwappedOrIdentity { server, place } => {
                out.put_u32(server.0);
                out.put_u32(place.0);
                4
            }
            Self::WrongIdentity { server, place } => {
                out.put_u32(server.0);
                out.put_u32(place.0);
                5
            }
            Self::SharedIdentity { server, macs } => {
                out.put_u32(server.0);
                macs.iter().for_each(|mac| out.put_slice(&mac.octets()));
                6
            }
            Self::SharedMac { nics, mac } => {
                nics.iter().for_each(|nic| nic.put(out));
                out.put_slice(&mac.octets());
                7
            }
            Self::Joined { switches } => {
                switches.iter().for_each(|switch| out.put_u32(switch.0));
                8
            }
            Self::Crossed { nics } => {
                nics.iter().for_each(|nic| nic.put(out));
                9
            }
            Self::WrongSetting { party, has, usual } => {
                party.put(out);
                has.put(out);
                usual.put(out);
                10
            }
            Self::SettingsDiffer { parties, have } => {
                parties.iter().for_each(|party| party.put(out));
                have.iter().for_each(|setting| setting.put(out));
                11
            }
            Self::WrongKey { server, signed } => {
                out.put_u32(server.0);
                out.put_u8(signed.into());
                12
            }
            Self::KeysDiffer { servers } => {
                servers.iter().for_each(|server| out.put_u32(server.0));
                13
            }
            Self::LossyCable { nic, loss } => {
                nic.put(out);
                LossRate::put(Some(loss.outbound), out);
                LossRate::put(Some(loss.inbound), out);
                out.put_u32(loss.only_partner.unwrap_or(BROADCAST).0);
                out.put_u8(loss.recovering.into());
                14
            }
        }
    }

    /// Reads the options at the end of a record. Any that it cannot read is passed over, since the
    /// record is good without it.
    pub(super) fn get_all(rest: &[u8], fabric: Fabric) -> Vec<Self> {
        let readable =
            options(rest).filter_map(|(kind, mut body)| Self::get(kind, &mut body, fabric).ok());
        readable.take(Self::PER_RECORD).collect()
    }

    fn get(kind: u8, body: &mut &[u8], fabric: Fabric) -> Result<Self, Refusal> {
        Ok(match kind {
            1 => Self::WrongSwitch {
                nic: NicName::get(body, fabric)?,
                found: get_switch(body, fabric)?,
            },
            2 => Self::WrongSwitchOrIdentity {
                nic: NicName::get(body, fabric)?,
                found: get_switch(body, fabric)?,
                place: Some(Server(body.try_get_u32()?)).filter(|&it| fabric.contains(it)),
            },
            3 => Self::Swapped {
                server: get_server(body, fabric)?,
            },
            4 => Self::SwappedOrIdentity {
                server: get_server(body, fabric)?,
                place: get_server(body, fabric)?,
            },
            5 => Self::WrongIdentity {
                server: get_server(body, fabric)?,
                place: get_server(body, fabric)?,
            },
            6 => Self::SharedIdentity {
                server: get_server(body, fabric)?,
                macs: [get_mac(body)?, get_mac(body)?],
            },
            7 => Self::SharedMac {
                nics: [NicName::get(body, fabric)?, NicName::get(body, fabric)?],
                mac: get_mac(body)?,
            },
            8 => Self::Joined {
                switches: [get_switch(body, fabric)?, get_switch(body, fabric)?],
            },
            9 => Self::Crossed {
                nics: [NicName::get(body, fabric)?, NicName::get(body, fabric)?],
            },
            10 => Self::WrongSetting {
                party: Party::get(body, fabric)?,
                has: Setting::get(body)?,
                usual: Setting::get(body)?,
            },
            11 => Self::SettingsDiffer {
                parties: [Party::get(body, fabric)?, Party::get(body, fabric)?],
                have: [Setting::get(body)?, Setting::get(body)?],
            },
            12 => Self::WrongKey {
                server: get_server(body, fabric)?,
                signed: body.try_get_u8()? & 1 == 1,
            },
            13 => Self::KeysDiffer {
                servers: [get_server(body, fabric)?, get_server(body, fabric)?],
            },
            14 => Self::LossyCable {
                nic: NicName::get(body, fabric)?,
                loss: CableLoss {
                    outbound: LossRate::get(body)?.ok_or(Refusal::Malformed)?,
                    inbound: LossRate::get(body)?.ok_or(Refusal::Malformed)?,
                    only_partner: Some(Server(body.try_get_u32()?))
                        .filter(|&it| fabric.contains(it)),
                    recovering: body.try_get_u8()? & 1 == 1,
                },
            },
            _ => return Err(Refusal::UnknownKind),
        })
    }
}

impl NicName {
    fn put(&self, out: &mut BytesMut) {
        out.put_u32(self.server.0);
        out.put_u8(self.port.index() as u8);
    }

    fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, Refusal> {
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
                out.put_u8(1);
                out.put_u32(server.0);
            }
            Self::Unnamed(mac) => {
                out.put_u8(2);
                out.put_slice(&mac.octets());
            }
        }
    }

    fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, Refusal> {
        match body.try_get_u8()? {
            1 => get_server(body, fabric).map(Self::Named),
            2 => get_mac(body).map(Self::Unnamed),
            _ => Err(Refusal::UnknownKind),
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

    pub fn routing(routing: Option<Routing>) -> Self {
        Self::Routing(routing_code(routing))
    }

    fn put(&self, out: &mut BytesMut) {
        match *self {
            Self::Size { n, k } => {
                out.put_u8(1);
                out.put_u16(n);
                out.put_u8(k);
            }
            Self::Ipv4(prefix) => {
                out.put_u8(2);
                put_ipv4(out, prefix);
            }
            Self::Ipv6(prefix) => {
                out.put_u8(3);
                put_ipv6(out, prefix);
            }
            Self::Routing(code) => out.put_slice(&[4, code]),
        }
    }

    fn get(body: &mut &[u8]) -> Result<Self, Refusal> {
        Ok(match body.try_get_u8()? {
            1 => Self::Size {
                n: body.try_get_u16()?,
                k: body.try_get_u8()?,
            },
            2 => Self::Ipv4(get_ipv4(body)?),
            3 => Self::Ipv6(get_ipv6(body)?),
            4 => Self::Routing(body.try_get_u8()?),
            _ => return Err(Refusal::UnknownKind),
        })
    }
}

/// The value as the configuration writes it.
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
