//! Which NICs' broken links a finding explains, so that the diagnostics do not report those as
//! faults of their own.

use dpillar_protocol::neighbors::wiring::{nics_of, seat_on, seated};
use dpillar_topology::Fabric;
use dpillar_wire::control::{Finding, NicName, Party};

/// What a [`Finding`] accounts for.
pub trait Effects {
    /// Whether this finding explains why the NIC `other` is not heard on its own switch, though its
    /// server may be running.
    fn displaces(&self, fabric: Fabric, other: NicName) -> bool;
    /// Whether this finding explains why a NIC's links are not in use: it displaces the NIC, or
    /// says that another server has taken its identity.
    fn disturbs(&self, fabric: Fabric, nic: NicName) -> bool;
    /// Whether `other` leaves fewer causes open for what this finding is about. Servers hear
    /// different NICs, so one may know the cause while another cannot.
    fn is_narrowed_by(&self, fabric: Fabric, other: &Self) -> bool;
    /// Whether `other` names all the swapped servers that this finding does. Of two that name the
    /// same, only one repeats the other.
    fn repeats(&self, fabric: Fabric, other: &Self) -> bool;
}

impl Effects for Finding {
    fn displaces(&self, fabric: Fabric, other: NicName) -> bool {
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
            Self::SeveralSwapped { switch, seats } => {
                seat_on(fabric, switch, other.server).is_some_and(|seat| seats.contains(seat))
            }
            Self::SharedMac { nics, .. } | Self::Crossed { nics } => nics.contains(&other),
            Self::Joined { .. } | Self::LossyCable { .. } => false,
            Self::WrongSetting { party, .. } => is_party(&party),
            Self::SettingsDiffer { parties, .. } => parties.iter().any(is_party),
            Self::KeysDiffer { servers } => servers.contains(&other.server),
        }
    }

    fn disturbs(&self, fabric: Fabric, nic: NicName) -> bool {
        let is_taken = matches!(*self, Self::WrongIdentity { server, .. } if server == nic.server);
        is_taken || self.displaces(fabric, nic)
    }

    fn is_narrowed_by(&self, fabric: Fabric, other: &Self) -> bool {
        let is_about = |nic| other.disturbs(fabric, nic);
        let is_swap = matches!(other, Self::Swapped { .. } | Self::SeveralSwapped { .. });
        let is_cause =
            is_swap || matches!(other, Self::WrongSwitch { .. } | Self::WrongIdentity { .. });
        let is_either = matches!(
            other,
            Self::WrongSwitchOrIdentity { .. } | Self::SwappedOrIdentity { .. }
        );
        match *self {
            Self::Crossed { nics } => match *other {
                Self::Joined { switches } => nics
                    .iter()
                    .all(|nic| switches.contains(&fabric.cable(nic.server, nic.port).0)),
                _ => (is_cause || is_either) && nics.into_iter().any(is_about),
            },
            Self::WrongSwitchOrIdentity { nic, .. } => is_cause && is_about(nic),
            Self::SwappedOrIdentity { server, .. } | Self::SharedIdentity { server, .. } => {
                is_cause && nics_of(server).into_iter().all(is_about)
            }
            _ => false,
        }
    }

    fn repeats(&self, fabric: Fabric, other: &Self) -> bool {
        let Self::SeveralSwapped { seats: theirs, .. } = *other else {
            return false;
        };
        let is_named = |nic| other.displaces(fabric, nic);
        match *self {
            Self::Swapped { server } => is_named(nics_of(server)[0]),
            Self::SeveralSwapped { switch, seats } => {
                (theirs.len() > seats.len() || other < self)
                    && seats.iter().all(|it| is_named(seated(fabric, switch, it)))
            }
            _ => false,
        }
    }
}
