//! The mistakes that can put a NIC out of place, each as a model of the rack that it makes.
//!
//! In a model, servers and NICs go by their *places* in the cabling plan. The names that they give
//! themselves in their hellos may differ.

use std::collections::BTreeSet;

use dpillar_topology::{Fabric, Server, Switch};
use dpillar_wire::control::{Finding, NicName};

use crate::neighbors::wiring::nics_of;

/// One mistake that may have been made.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hypothesis {
    /// A NIC's cable is in the switch `to`.
    Moved {
        nic: NicName,
        to: Switch,
    },
    /// Each of two servers' cables is in the other's switch.
    CablesExchanged([NicName; 2]),
    BackToBack([NicName; 2]),
    /// The switches of each set are joined. A server can hear one set on each port.
    Joined([BTreeSet<Switch>; 2]),
    /// The server in `place` has the identity `claims`. If two files were mixed up, the rightful
    /// owner may well not be running.
    Identity {
        place: Server,
        claims: Server,
        owner_runs: bool,
    },
    IdentitiesExchanged([Server; 2]),
    /// These servers have left and right swapped. It counts as one mistake however many they are,
    /// since whoever takes one NIC for the other will do so again.
    Swapped(BTreeSet<Server>),
}

/// A broadcast domain: the NICs in one hear each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Segment {
    /// A switch, with any later ones that are joined to it.
    Switch(Switch),
    /// The cable between two NICs that are back to back.
    Cable,
}

impl Hypothesis {
    /// The segment that a NIC is in.
    pub fn segment(&self, fabric: Fabric, nic: NicName) -> Segment {
        let planned = |nic: NicName| fabric.cable(nic.server, nic.port).0;
        Segment::Switch(match self {
            Self::Moved { nic: moved, to } if *moved == nic => *to,
            Self::CablesExchanged(nics) => planned(exchanged(*nics, nic)),
            Self::BackToBack(nics) if nics.contains(&nic) => return Segment::Cable,
            Self::Joined(sets) => {
                let set = sets.iter().find(|set| set.contains(&planned(nic)));
                *set.and_then(BTreeSet::first).unwrap_or(&planned(nic))
            }
            Self::Swapped(servers) if servers.contains(&nic.server) => planned(nic.other()),
            _ => planned(nic),
        })
    }

    /// The switches that make up a segment.
    pub fn switches(&self, segment: Segment) -> Vec<Switch> {
        let Segment::Switch(switch) = segment else {
            return Vec::new();
        };
        let joined = match self {
            Self::Joined(sets) => sets.iter().find(|set| set.contains(&switch)),
            _ => None,
        };
        joined.map_or(vec![switch], |set| set.iter().copied().collect())
    }

    /// The NICs whose cables do not lead where they should.
    pub fn moved(&self) -> Vec<NicName> {
        match self {
            Self::Moved { nic, .. } => vec![*nic],
            Self::CablesExchanged(nics) | Self::BackToBack(nics) => nics.to_vec(),
            Self::Swapped(servers) => servers.iter().copied().flat_map(nics_of).collect(),
            _ => Vec::new(),
        }
    }

    /// The server that is taken not to be running, if there is one.
    pub fn stopped(&self) -> Option<Server> {
        match *self {
            Self::Identity {
                claims, owner_runs, ..
            } => (!owner_runs).then_some(claims),
            _ => None,
        }
    }

    /// The name that a NIC gives itself.
    pub fn name(&self, nic: NicName) -> NicName {
        let server = match *self {
            Self::Identity { place, claims, .. } if place == nic.server => claims,
            Self::IdentitiesExchanged(servers) => exchanged(servers, nic.server),
            _ => nic.server,
        };
        NicName { server, ..nic }
    }

    /// The NICs that give themselves this name: none, one or two.
    pub fn bearers(&self, name: NicName) -> impl Iterator<Item = NicName> {
        let impostor = match *self {
            Self::Identity { place, .. } => place,
            Self::IdentitiesExchanged(servers) => exchanged(servers, name.server),
            _ => name.server,
        };
        let places = [name.server].into_iter();
        places
            .chain((impostor != name.server).then_some(impostor))
            .map(move |server| NicName { server, ..name })
            .filter(move |&nic| self.name(nic) == name && self.stopped() != Some(nic.server))
    }

    /// What is to be said of a NIC if this is the mistake. `None` if the NIC is not at fault.
    pub fn verdict(&self, fabric: Fabric, nic: NicName) -> Option<Finding> {
        let (place, server) = (nic.server, self.name(nic).server);
        if place != server {
            return Some(Finding::WrongIdentity { server, place });
        }
        let planned = fabric.cable(server, nic.port).0;
        match (self, self.segment(fabric, nic)) {
            (_, Segment::Switch(found)) if found == planned => None,
            (Self::Swapped(_), _) => Some(Finding::Swapped { server }),
            (Self::Joined(_), Segment::Switch(first)) => Some(Finding::Joined {
                switches: [first, planned],
            }),
            (_, Segment::Switch(found)) => Some(Finding::WrongSwitch { nic, found }),
            // Nothing tells such a cable from a switch that keeps two ports apart from the rest.
            (_, Segment::Cable) => None,
        }
    }
}

/// What takes the place of `item`, when the two of a pair are exchanged.
fn exchanged<T: Copy + PartialEq>([one, other]: [T; 2], item: T) -> T {
    if item == one {
        other
    } else if item == other {
        one
    } else {
        item
    }
}
