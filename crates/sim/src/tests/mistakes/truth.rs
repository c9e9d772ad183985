//! The oracle: judges what a server says against the mistake that was really made.

use dpillar_diagnostics::causes::{Cause, SwitchFailure};
use dpillar_diagnostics::problem::Problem;
use dpillar_wire::control::{Finding, NicName, Party, Setting, Symptom};

use super::catalogue::{Mistake, SHARED_MAC, SettingEdit, nics, planned_switch};
use crate::tests::*;

/// How one line of `status` or `faults` relates to the mistake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Judgement {
    /// The line names the mistake, alone or as one of the causes that it offers.
    Names,
    /// The line is true, and blames nobody for the mistake.
    Remarks,
    Wrong,
}

/// The mistake that was made, and the fabric that it was made in.
#[derive(Clone, Copy)]
pub struct GroundTruth {
    pub fabric: Fabric,
    pub mistake: Mistake,
}

impl GroundTruth {
    /// Whether the fabric works as if no mistake had been made. A switch's ports are all alike, and
    /// a MAC address need be unique on its own switch only.
    pub fn is_harmless(self) -> bool {
        match self.mistake {
            Mistake::CablesExchanged(one, other) => self.share_switch(one, other),
            Mistake::BackToBack(one, other) => self.share_switch(one, other) && self.is_ring(),
            Mistake::SameMac(one, other) => !self.share_switch(one, other),
            Mistake::IdentitiesExchanged(..) => self.is_pair(),
            _ => false,
        }
    }

    /// The NICs that cannot be expected to carry traffic.
    pub fn lost_nics(self) -> Vec<NicId> {
        let mistake = self.mistake;
        let servers = mistake.reconfigured().into_iter().chain(mistake.stopped());
        let mut lost = [mistake.moved(), servers.flat_map(nics).collect()].concat();
        match mistake {
            _ if self.is_harmless() => lost.clear(),
            Mistake::SameMac(one, other) => lost.extend([one, other]),
            // Neither of two NICs that claim one seat is used.
            Mistake::Identity { place, claims, .. } => {
                let is_contested =
                    |&(_, port): &NicId| self.share_switch((place, port), (claims, port));
                lost.extend(nics(claims).into_iter().filter(is_contested));
            }
            _ => {}
        }
        lost
    }

    /// Whether a server has lost a neighbour to the mistake, or hears a NIC that it should not.
    pub fn is_witness(self, server: Server) -> bool {
        let switches = match self.mistake {
            _ if self.is_harmless() => Vec::new(),
            Mistake::WrongSwitch(nic, switch) => vec![planned_switch(self.fabric, nic), switch],
            Mistake::Joined(one, other) => vec![one, other],
            // On a switch that they share, each fills the other's seat.
            Mistake::IdentitiesExchanged(one, other) => {
                let pairs = Port::BOTH.map(|port| [(one, port), (other, port)]);
                let apart = pairs
                    .into_iter()
                    .filter(|&[one, other]| !self.share_switch(one, other));
                apart
                    .flatten()
                    .map(|nic| planned_switch(self.fabric, nic))
                    .collect()
            }
            mistake => {
                let is_running = |nic: &NicId| Some(nic.0) != mistake.stopped();
                let lost = self.lost_nics().into_iter().filter(is_running);
                lost.map(|nic| planned_switch(self.fabric, nic)).collect()
            }
        };
        nics(server)
            .iter()
            .any(|&nic| switches.contains(&planned_switch(self.fabric, nic)))
    }

    /// The one finding that is called for, where the evidence allows no other cause.
    pub fn plain_finding(self) -> Option<Finding> {
        let name = |(server, port)| NicName { server, port };
        match self.mistake {
            _ if self.is_harmless() => None,
            Mistake::CablesExchanged(..) | Mistake::Identity { .. } | Mistake::Setting(..)
                if self.is_pair() =>
            {
                None
            }
            Mistake::WrongSwitch(nic, found) => Some(Finding::WrongSwitch {
                nic: name(nic),
                found,
            }),
            Mistake::CablesExchanged((server, _), (other, _)) if server == other => {
                Some(Finding::Swapped { server })
            }
            Mistake::Joined(one, other) => Some(Finding::Joined {
                switches: [one.min(other), one.max(other)],
            }),
            Mistake::Identity {
                place,
                claims,
                owner_runs: true,
            } => Some(Finding::WrongIdentity {
                server: claims,
                place,
            }),
            Mistake::SameMac(one, other) => Some(Finding::SharedMac {
                nics: [one.min(other), one.max(other)].map(name),
                mac: SHARED_MAC.into(),
            }),
            Mistake::Setting(
                server,
                edit @ (SettingEdit::OtherKey | SettingEdit::NoKey | SettingEdit::OnlyKey),
            ) => Some(Finding::WrongKey {
                server,
                signed: edit != SettingEdit::NoKey,
            }),
            _ => None,
        }
    }

    /// Judges a finding of the server in the place `at`. `me` is the name that this server has for
    /// itself, in its own size of fabric.
    pub fn finding(self, finding: Finding, at: Server, me: Server) -> Judgement {
        let is_true = match finding {
            _ if self.plain_finding().is_some() => self.plain_finding() == Some(finding),
            Finding::WrongSwitch { nic, found } => self.is_plugged(nic, found),
            Finding::WrongSwitchOrIdentity { nic, found, place } => {
                self.is_plugged(nic, found) || place.is_some_and(|it| self.claims(it, nic.server))
            }
            Finding::Swapped { server } => self.is_swapped(server),
            Finding::SwappedOrIdentity { server, place } => {
                self.is_swapped(server) || self.claims(place, server)
            }
            Finding::WrongIdentity { server, place } => self.claims(place, server),
            Finding::Crossed { nics } => nics.iter().any(|&nic| self.is_out_of_place(nic)),
            Finding::WrongSetting { party, has, .. } => match self.mistake {
                Mistake::Setting(culprit, edit) => {
                    let name = if at == culprit { me } else { culprit };
                    party == Party::Named(name) && is_about(has, edit)
                }
                _ => false,
            },
            Finding::SettingsDiffer { have, .. } => {
                self.is_pair()
                    && matches!(self.mistake, Mistake::Setting(_, edit) if is_about(have[0], edit))
            }
            Finding::KeysDiffer { .. } => {
                self.is_pair()
                    && matches!(
                        self.mistake,
                        Mistake::Setting(
                            _,
                            SettingEdit::OtherKey | SettingEdit::NoKey | SettingEdit::OnlyKey
                        )
                    )
            }
            _ => false,
        };
        names_if(is_true)
    }

    /// Judges a line of `faults`. `at` and `me` are as for [`Self::finding`].
    pub fn cause(self, cause: Cause, at: Server, me: Server) -> Judgement {
        match (cause, self.mistake) {
            (Cause::Mistake(finding), _) => self.finding(finding, at, me),
            (Cause::Cable { nic, symptom }, Mistake::Unplugged(unplugged)) => {
                names_if((nic.server, nic.port) == unplugged && symptom == Symptom::NO_CARRIER)
            }
            (Cause::Switch { failure, .. }, Mistake::BackToBack(one, other)) => {
                let pair = BTreeSet::from([one.0, other.0]);
                let SwitchFailure::Split { servers, others } = failure else {
                    return Judgement::Wrong;
                };
                names_if(
                    [Some(servers), others]
                        .into_iter()
                        .flatten()
                        .any(|it| pair == it.into()),
                )
            }
            (Cause::Isolated(_), _) if self.silenced() == Some(at) => Judgement::Names,
            (Cause::Isolated(server), _) => remarks_if(server == me),
            (Cause::Silent { server, .. } | Cause::Hidden { server, .. }, _) => {
                self.silence(&[server])
            }
            _ => Judgement::Wrong,
        }
    }

    /// Judges a line of `status`, likewise.
    pub fn problem(self, problem: &Problem, at: Server, me: Server) -> Judgement {
        match (problem, self.mistake) {
            (Problem::Mistake { finding, .. }, _) => self.finding(*finding, at, me),
            (Problem::Unplugged(servers), Mistake::Unplugged(nic)) => names_if(*servers == [nic.0]),
            (Problem::Apart(_), Mistake::BackToBack(one, other)) => {
                names_if(self.share_switch(one, other))
            }
            (Problem::Unauthenticated { mac: from, .. }, Mistake::Setting(culprit, _)) => {
                remarks_if(at == culprit || nics(culprit).iter().any(|it| mac(it.0, it.1) == *from))
            }
            (Problem::Alone { on_both: true, .. }, _) if self.silenced() == Some(at) => {
                Judgement::Names
            }
            (Problem::Silent(servers), _) => self.silence(servers),
            (Problem::Alone { expected, .. }, _) => self.silence(expected),
            _ => Judgement::Wrong,
        }
    }

    /// The server whose frames reach no other daemon, so that its silence is all there is to see.
    fn silenced(self) -> Option<Server> {
        match self.mistake {
            Mistake::Setting(server, SettingEdit::Ethertype) => Some(server),
            Mistake::BackToBack((one, _), (other, _)) if one == other => Some(one),
            Mistake::Identity {
                place,
                owner_runs: false,
                ..
            } if self.is_pair() => Some(place),
            _ => None,
        }
    }

    /// Judges a report that these servers are not heard.
    fn silence(self, servers: &[Server]) -> Judgement {
        let &[server] = servers else {
            return Judgement::Wrong;
        };
        if self.silenced() == Some(server) {
            return Judgement::Names;
        }
        // One mistake can cut a ring in pieces. Then a server may know only that it has lost a
        // link, and which neighbour was at the other end.
        let lost = self.lost_nics();
        let has_lost_link = |nic| lost.iter().any(|&other| self.share_switch(nic, other));
        let is_cut_off = self.is_ring() && nics(server).into_iter().any(has_lost_link);
        remarks_if(is_cut_off || self.mistake.stopped() == Some(server))
    }

    /// Whether the switches have two ports, which makes the fabric a plain ring.
    pub fn is_ring(self) -> bool {
        self.fabric.n() == 2
    }

    /// Whether the fabric has just two servers, which cannot outvote each other, nor tell their
    /// places apart.
    fn is_pair(self) -> bool {
        self.fabric.server_count() == 2
    }

    fn share_switch(self, one: NicId, other: NicId) -> bool {
        planned_switch(self.fabric, one) == planned_switch(self.fabric, other)
    }

    /// Whether the server in `place` has wrongly been given this identity.
    fn claims(self, place: Server, identity: Server) -> bool {
        place != identity && self.mistake.identity(place) == identity
    }

    /// Whether an exchange of cables has put this NIC on the switch `found`.
    fn is_plugged(self, nic: NicName, found: Switch) -> bool {
        let Mistake::CablesExchanged(one, other) = self.mistake else {
            return false;
        };
        let went = |(moved, to)| {
            moved == (nic.server, nic.port) && planned_switch(self.fabric, to) == found
        };
        [(one, other), (other, one)].into_iter().any(went)
    }

    /// Whether the mistake amounts to swapping this server's NICs. A two-port switch is only a
    /// cable, so exchanging the far ends of a server's two makes the same network as exchanging the
    /// near ends.
    fn is_swapped(self, server: Server) -> bool {
        let Mistake::CablesExchanged(one, other) = self.mistake else {
            return false;
        };
        let switches =
            |nics: [NicId; 2]| BTreeSet::from(nics.map(|nic| planned_switch(self.fabric, nic)));
        let far_ends = one.0 != server && other.0 != server;
        self.is_ring() && far_ends && switches([one, other]) == switches(nics(server))
    }

    fn is_out_of_place(self, nic: NicName) -> bool {
        let impostors = self.mistake.reconfigured().into_iter();
        let claimed = Vec::from_iter(impostors.map(|place| self.mistake.identity(place)));
        self.mistake.moved().contains(&(nic.server, nic.port)) || claimed.contains(&nic.server)
    }
}

fn is_about(setting: Setting, edit: SettingEdit) -> bool {
    matches!(
        (setting, edit),
        (Setting::Size { .. }, SettingEdit::N | SettingEdit::K)
            | (Setting::Ipv4(_), SettingEdit::Ipv4)
            | (Setting::Ipv6(_), SettingEdit::Ipv6)
            | (Setting::Routing(_), SettingEdit::Routing)
    )
}

fn names_if(is_true: bool) -> Judgement {
    if is_true {
        Judgement::Names
    } else {
        Judgement::Wrong
    }
}

fn remarks_if(is_true: bool) -> Judgement {
    if is_true {
        Judgement::Remarks
    } else {
        Judgement::Wrong
    }
}
