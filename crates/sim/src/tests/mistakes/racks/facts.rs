//! The oracle for planned racks: whether a sentence is true of the rack. One that offers several
//! causes is true if any of them is, and one that offers none must be true to what can be seen.

use dpillar_diagnostics::causes::{Cause, SwitchFailure};
use dpillar_diagnostics::problem::Problem;
use dpillar_wire::control::{Finding, NicName, Party, Symptom};

use super::blunders::{Blunder, Rack};
use crate::tests::mistakes::catalogue::{Mistake, SettingEdit, nics, planned_switch};
use crate::tests::*;

impl Rack<'_> {
    /// Whether a finding of the server in the place `at` is true.
    pub fn bears_out(&self, finding: Finding, at: Server) -> bool {
        let fabric = self.members.fabric();
        let edited = match self.single() {
            Some(Mistake::Setting(server, edit)) => Some((server, edit)),
            _ => None,
        };
        // A server with another size of fabric has names of its own for everybody.
        let is_culprit = |server| edited.is_some_and(|(it, _)| it == server || it == at);
        let is_named_culprit = |party| matches!(party, Party::Named(it) if is_culprit(it));
        let has_other_key = {
            use SettingEdit::*;
            matches!(edited, Some((_, OtherKey | NoKey | OnlyKey)))
        };
        match finding {
            Finding::WrongSwitch { nic, found } => self.is_misplugged(nic, found),
            Finding::WrongSwitchOrIdentity { nic, found, place } => {
                let mut places = self
                    .members
                    .servers()
                    .filter(|&it| place.is_none_or(|p| p == it));
                self.is_misplugged(nic, found) || places.any(|it| self.claims(it, nic.server))
            }
            Finding::Swapped { server } => self.is_swapped(server),
            Finding::SeveralSwapped { switch, seats } => seats
                .iter()
                .all(|it| self.is_swapped(fabric.seated(switch, it).0)),
            Finding::SwappedOrIdentity { server, place } => {
                self.is_swapped(server) || self.claims(place, server)
            }
            Finding::WrongIdentity { server, place } => self.claims(place, server),
            Finding::SharedIdentity { server, .. } => {
                self.members.servers().any(|it| self.claims(it, server))
            }
            Finding::SharedMac { .. } => matches!(self.single(), Some(Mistake::SameMac(..))),
            Finding::Joined { switches } => {
                self.single() == Some(Mistake::Joined(switches[0], switches[1]))
            }
            Finding::Crossed { nics } => {
                matches!(self.single(), Some(Mistake::Joined(..)))
                    || nics.into_iter().any(|nic| self.is_out_of_place(nic))
            }
            Finding::WrongSetting {
                party: Party::Unnamed(mac),
                ..
            } => {
                let odd_one = edited.map_or(self.stranger(), |(server, _)| server);
                at == odd_one || nics(odd_one).iter().any(|&it| self.sim.mac(it) == mac)
            }
            Finding::WrongSetting {
                party: Party::Named(server),
                ..
            } => self.is_name_of_culprit(server, at),
            Finding::SettingsDiffer { parties, .. } => parties.into_iter().any(is_named_culprit),
            Finding::WrongKey { server, .. } => {
                has_other_key && self.is_name_of_culprit(server, at)
            }
            Finding::KeysDiffer { servers } => has_other_key && servers.into_iter().any(is_culprit),
            Finding::LossyCable { .. } => false,
        }
    }

    /// Whether a line of `faults` is true.
    pub fn is_true_cause(&self, cause: Cause, at: Server) -> bool {
        match cause {
            Cause::Mistake(finding) => self.bears_out(finding, at),
            Cause::Cable { nic, symptom } => match symptom {
                Symptom::NO_CARRIER => self.is_unplugged(nic),
                Symptom::MISWIRED => self.hears_a_misfit(),
                _ => false,
            },
            Cause::CableOrPair { .. } => self.is_back_to_back(),
            Cause::Switch { failure, switch } => match failure {
                SwitchFailure::Mismatched => self.hears_a_misfit(),
                SwitchFailure::Split { .. } => self.is_back_to_back(),
                SwitchFailure::SilentPair(_) => self.has_lost_a_cable(switch),
                _ => false,
            },
            // These say only that a server is not heard.
            Cause::Silent { .. } | Cause::Hidden { .. } | Cause::Isolated(_) => {
                !self.has_stranger()
            }
            _ => false,
        }
    }

    /// Whether a line of `status` is true.
    pub fn is_true_problem(&self, problem: &Problem, at: Server) -> bool {
        match problem {
            Problem::Mistake { finding, .. } => self.bears_out(*finding, at),
            Problem::Unplugged(servers) => servers.iter().all(|&server| {
                let is_unplugged = |&port: &Port| self.is_unplugged(NicName { server, port });
                Port::BOTH.iter().any(is_unplugged)
            }),
            Problem::Apart(_) => self.is_back_to_back(),
            Problem::Unauthenticated { .. } => true,
            Problem::Mismatch { .. }
            | Problem::Contested(_)
            | Problem::Silent(_)
            | Problem::Alone { .. } => !self.has_stranger(),
            _ => false,
        }
    }

    /// Whether every server has the very links that it should, which some mistakes leave it.
    pub fn works_as_planned(&self) -> bool {
        let nodes = self.members.servers().filter_map(|it| self.sim.node(it));
        let mut ports = nodes.flat_map(|node| node.view(self.sim.now).neighbors.ports());
        !self.has_stranger() && ports.all(|port| port.is_as_planned())
    }

    fn single(&self) -> Option<Mistake> {
        match *self.blunder {
            Blunder::Single(mistake) => Some(mistake),
            _ => None,
        }
    }

    fn has_stranger(&self) -> bool {
        matches!(self.blunder, Blunder::Stranger(_))
    }

    fn hears_a_misfit(&self) -> bool {
        !self.has_stranger() && !matches!(self.single(), Some(Mistake::Unplugged(_)))
    }

    fn is_back_to_back(&self) -> bool {
        matches!(self.single(), Some(Mistake::BackToBack(..)))
    }

    /// Whether a cable that belongs in this switch is not in it.
    fn has_lost_a_cable(&self, switch: Switch) -> bool {
        let mut moved = self.single().into_iter().flat_map(Mistake::moved);
        moved.any(|nic| planned_switch(self.members.fabric(), nic) == switch)
    }

    /// Whether the server in the place `at` has this name for the one with the wrong setting.
    fn is_name_of_culprit(&self, name: Server, at: Server) -> bool {
        match self.single() {
            Some(Mistake::Setting(culprit, _)) if culprit == at => name == self.identity_at(at),
            Some(Mistake::Setting(culprit, _)) => name == culprit,
            _ => false,
        }
    }

    fn identity_at(&self, place: Server) -> Server {
        let node = self.sim.node(place);
        node.map_or(place, |node| node.settings().identity)
    }

    /// Whether the server in `place` has wrongly been given this identity.
    fn claims(&self, place: Server, identity: Server) -> bool {
        place != identity
            && self
                .single()
                .is_some_and(|it| it.identity(place) == identity)
    }

    fn is_swapped(&self, server: Server) -> bool {
        match self.blunder {
            Blunder::Swapped(servers) => servers.contains(&server),
            _ => self.single() == Some(Mistake::CablesExchanged(nics(server)[0], nics(server)[1])),
        }
    }

    fn is_misplugged(&self, nic: NicName, found: Switch) -> bool {
        let (fabric, nic) = (self.members.fabric(), (nic.server, nic.port));
        match self.single() {
            Some(Mistake::CablesExchanged(one, other)) => [(one, other), (other, one)]
                .into_iter()
                .any(|(moved, to)| moved == nic && planned_switch(fabric, to) == found),
            mistake => mistake == Some(Mistake::WrongSwitch(nic, found)),
        }
    }

    fn is_out_of_place(&self, nic: NicName) -> bool {
        let is_moved = |it: Mistake| it.moved().contains(&(nic.server, nic.port));
        self.is_swapped(nic.server)
            || self.single().is_some_and(is_moved)
            || self.members.servers().any(|it| self.claims(it, nic.server))
    }

    /// Whether a NIC that goes by this name has no carrier.
    fn is_unplugged(&self, nic: NicName) -> bool {
        self.members.servers().any(|place| {
            let is_cut = self.sim.cable(place, nic.port) == CableCondition::Cut;
            is_cut && self.identity_at(place) == nic.server
        })
    }
}
