//! Which NICs' broken links a finding explains, so that the diagnostics do not report those as
//! faults of their own.

use crate::topology::{Fabric, Port, Seat, Server, Switch};
use crate::wire::control::{Finding, NicName, Party};

impl Finding {
    /// Whether this finding explains why the NIC `other` is not heard on its own switch, though its
    /// server may be running.
    pub fn displaces(&self, other: NicName) -> bool {
        let is_party = |party: &Party| *party == Party::Named(other.server);
        match *self {
            Self::WrongSwitch { nic, .. } => nic == other,
            Self::WrongSwitchOrIdentity { nic, place, .. } => {
                nic == other || place == Some(other.server)
            }
            Self::SwappedOrIdentity { server, place } => [server, place].contains(&other.server),
            Self::WrongIdentity { place: server, .. }
            | Self::Swapped { server }
            | Self::SharedIdentity { server, .. }
            | Self::WrongKey { server, .. } => server == other.server,
            Self::SharedMac { nics, .. } | Self::Crossed { nics } => nics.contains(&other),
            Self::Joined { .. } | Self::LossyCable { .. } => false,
            Self::WrongSetting { party, .. } => is_party(&party),
            Self::SettingsDiffer { parties, .. } => parties.iter().any(is_party),
            Self::KeysDiffer { servers } => servers.contains(&other.server),
        }
    }

    /// Whether this finding explains why a NIC's links are not in use: it displaces the NIC, or
    /// says that another server has taken its identity.
    pub fn disturbs(&self, nic: NicName) -> bool {
        let is_taken = matches!(*self, Self::WrongIdentity { server, .. } if server == nic.server);
        is_taken || self.displaces(nic)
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
