//! From the fault map's symptoms and findings to the few causes that explain them.

use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;

use crate::protocol::FaultMap;
use crate::protocol::cabling::effects::{nics_of, seated};
use crate::routing::outages::MAX_SEARCHED;
use crate::topology::{Fabric, Membership, Port, Seat, SeatSet, Server, Switch};
use crate::wire::control::{CableLoss, Finding, NicName, Subject, Symptom};

/// Unreachable servers are all counted, but only this many named.
const MAX_NAMED: usize = 1000;
/// The most findings that are listed. The links that any others explain are listed one by one.
const MAX_FINDINGS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Mistake(Finding),
    /// This server reports findings, which were lost on the way through an older daemon.
    SeesMistake(Server),
    Switch {
        switch: Switch,
        failure: SwitchFailure,
    },
    Cable {
        nic: NicName,
        symptom: Symptom,
    },
    LossyCable {
        nic: NicName,
        /// `None` if the figure was lost on the way through an older daemon.
        loss: Option<CableLoss>,
        avoided: bool,
    },
    /// It is heard on neither of its switches.
    Silent {
        server: Server,
        drained: bool,
    },
    /// It is not heard on this switch, and no news comes from its other.
    Hidden {
        server: Server,
        switch: Switch,
    },
    /// The server that is asked has no link.
    Isolated(Server),
    Drained(Server),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SwitchFailure {
    Down,
    Mismatched,
    SmallMtu,
    Flapping,
    /// It has no link, for mixed reasons, but passes some frames.
    Unusable,
    /// Its only two servers have a carrier and hear nothing, which either cable would explain.
    SilentPair([Server; 2]),
    /// These two have links on it, but none to each other.
    Partial([Server; 2]),
    /// Two servers have a link to each other alone, and perhaps the only two `others` likewise.
    Split {
        servers: [Server; 2],
        others: Option<[Server; 2]>,
    },
}

#[derive(Default)]
pub struct Analysis {
    pub causes: BTreeSet<Cause>,
    pub unreachable_count: usize,
    pub unreachable: Vec<Server>,
}

/// The fault map, as seen from one server.
struct Observer<'a> {
    map: &'a FaultMap,
    fabric: Fabric,
    members: &'a Membership,
    me: Server,
    /// `None` in a fabric too large to search. A server then counts as reachable while it has a link.
    reached: Option<FixedBitSet>,
    findings: BTreeSet<Finding>,
}

impl FaultMap {
    pub(crate) fn analyse(&self, me: Server) -> Analysis {
        if !self.outages().has_faults() && self.reporters().next().is_none() {
            return Analysis::default();
        }
        let observer = Observer::new(self, me);
        let mut causes = observer.mistakes();
        causes.extend(observer.lossy_cables());
        let mut missing = BTreeSet::new();
        for switch in self.outages().damaged() {
            // What is on record for a switch that nobody reachable is on may be stale.
            // So may the records of one that the fabric has stopped using.
            let live = observer.live_seats(switch);
            if live.is_empty() || observer.members.seats(switch).len() < 2 {
                continue;
            }
            let absent = observer.members.seats(switch) - live;
            let absent = || absent.iter().map(|seat| observer.nic(switch, seat).server);
            missing.extend(absent());
            match observer.dead_switch(switch, live) {
                // A dead switch hides its servers, so they are not reported as down.
                Some(failure) => _ = causes.insert(Cause::Switch { switch, failure }),
                None => {
                    causes.extend(observer.broken_links(switch, live));
                    causes.extend(absent().filter_map(|server| observer.absence(server)));
                }
            }
        }
        if !self.has_a_link(me) {
            causes.insert(Cause::Isolated(me));
        }
        let drained = self.outages().drained().filter(|&it| observer.reaches(it));
        causes.extend(drained.map(Cause::Drained));

        let (unreachable_count, unreachable) = match &observer.reached {
            Some(reached) => {
                let named = BTreeSet::from_iter(self.outages().cut_off(reached).take(MAX_NAMED));
                let count = observer.members.count() as usize - reached.count_ones(..);
                (count, named.into_iter().collect())
            }
            None => (missing.len(), missing.into_iter().take(MAX_NAMED).collect()),
        };
        Analysis {
            causes,
            unreachable_count,
            unreachable,
        }
    }
}

impl<'a> Observer<'a> {
    fn new(map: &'a FaultMap, me: Server) -> Self {
        let (fabric, members) = (map.outages().fabric(), map.outages().members());
        let mut observer = Self {
            map,
            fabric,
            members,
            me,
            reached: (members.filled() <= MAX_SEARCHED).then(|| map.outages().reachable(me)),
            findings: BTreeSet::new(),
        };
        let findings = observer.reporters().flat_map(|it| map.findings(it));
        let is_mistake = |it: &&Finding| !matches!(it, Finding::LossyCable { .. });
        let distinct = BTreeSet::from_iter(findings.filter(is_mistake).copied());
        observer.findings = distinct.into_iter().take(MAX_FINDINGS).collect();
        observer
    }

    fn reaches(&self, server: Server) -> bool {
        match &self.reached {
            _ if !self.members.contains(server) => false,
            Some(reached) => reached.contains(self.members.slot(server)),
            None => server == self.me || self.map.has_a_link(server),
        }
    }

    /// Only a server that can be reached keeps its findings up to date.
    fn reporters(&self) -> impl Iterator<Item = Server> {
        self.map.reporters().filter(|&server| self.reaches(server))
    }

    fn mistakes(&self) -> BTreeSet<Cause> {
        // What such a server has found is most likely the lossy cable that it avoids.
        let is_unexplained = |&server: &Server| {
            let mut ports = Port::BOTH.into_iter();
            !ports.any(|port| self.map.is_lossy(server, port))
        };
        match self.findings.is_empty() {
            true => self
                .reporters()
                .filter(is_unexplained)
                .map(Cause::SeesMistake)
                .collect(),
            false => self.findings.iter().copied().map(Cause::Mistake).collect(),
        }
    }

    fn lossy_cables(&self) -> impl Iterator<Item = Cause> {
        let named = self.map.lossy_cables().map(|(nic, _)| nic);
        let avoided = self.map.outages().damaged().flat_map(move |switch| {
            let seats = self.map.avoided_seats(switch).iter();
            seats.map(move |seat| self.nic(switch, seat))
        });
        let current = named.chain(avoided).filter(|nic| self.reaches(nic.server));
        current.map(|nic| {
            let (switch, seat) = self.fabric.cable(nic.server, nic.port);
            Cause::LossyCable {
                nic,
                loss: self.map.cable_loss(nic.server, nic.port),
                avoided: self.symptom(switch, seat) == Symptom::LOSSY,
            }
        })
    }

    fn live_seats(&self, switch: Switch) -> SeatSet {
        let seats = self.members.seats(switch).iter();
        seats
            .filter(|&seat| self.reaches(self.nic(switch, seat).server))
            .collect()
    }

    /// The seats whose trouble a finding or a lossy cable explains. No mistake explains a lost carrier.
    fn explained_seats(&self, switch: Switch) -> SeatSet {
        let is_unplugged = |seat| {
            self.symptom(switch, seat) == Symptom::NO_CARRIER
                && self.reaches(self.nic(switch, seat).server)
        };
        let is_explained = |&seat: &Seat| {
            self.findings
                .iter()
                .any(|it| it.disturbs(self.nic(switch, seat)))
                && !is_unplugged(seat)
        };
        let seats = self.members.seats(switch).iter();
        seats.filter(is_explained).collect::<SeatSet>() | self.map.avoided_seats(switch)
    }

    /// What to say of a server that cannot be reached, unless a finding says it already.
    fn absence(&self, server: Server) -> Option<Cause> {
        let nics = nics_of(server);
        if nics.iter().any(|&nic| self.is_displaced(nic)) || !self.map.has_a_link(self.me) {
            return None;
        }
        let drained = self.map.outages().is_drained(server);
        let switches = nics.map(|nic| self.fabric.cable(server, nic.port).0);
        let watched = Vec::from_iter(switches.into_iter().filter(|&it| self.is_watched(it)));
        let has_two_cables = nics.iter().all(|nic| self.members.uses(server, nic.port));
        match watched[..] {
            // A cable that is down is cause enough for what lies behind it.
            _ if watched.iter().all(|&it| self.is_unplugged_from(it)) => None,
            [switch] if !drained && has_two_cables => Some(Cause::Hidden { server, switch }),
            _ => Some(Cause::Silent { server, drained }),
        }
    }

    /// Whether some server that can be reached would hear a NIC on this switch.
    fn is_watched(&self, switch: Switch) -> bool {
        let mut live = self.live_seats(switch).iter();
        live.any(|seat| !self.is_displaced(self.nic(switch, seat)))
    }

    /// Whether no server that can be reached has a carrier from this switch.
    fn is_unplugged_from(&self, switch: Switch) -> bool {
        let mut live = self.live_seats(switch).iter();
        live.all(|seat| self.symptom(switch, seat) == Symptom::NO_CARRIER)
    }

    fn is_displaced(&self, nic: NicName) -> bool {
        self.findings.iter().any(|it| it.displaces(nic))
    }

    /// Several servers that all have no link point to the switch, not to each of their cables.
    fn dead_switch(&self, switch: Switch, live: SeatSet) -> Option<SwitchFailure> {
        let witnesses = live - self.explained_seats(switch);
        if witnesses.len() < 2 || self.alone(switch, live) != live {
            return None;
        }
        let symptoms = BTreeSet::from_iter(witnesses.iter().map(|it| self.symptom(switch, it)));
        let symptoms = Vec::from_iter(symptoms);
        let hears_nothing = |it: &Symptom| [Symptom::SILENCE, Symptom::NO_CARRIER].contains(it);
        Some(match (&symptoms[..], self.pair(switch, witnesses)) {
            ([Symptom::MISWIRED], _) => SwitchFailure::Mismatched,
            ([Symptom::SMALL_MTU], _) => SwitchFailure::SmallMtu,
            ([Symptom::FLAPPING], _) => SwitchFailure::Flapping,
            ([Symptom::SILENCE], Some(pair)) => SwitchFailure::SilentPair(pair),
            // Two servers that see different things point to a cable.
            ([_, _], Some(_)) => return None,
            _ if symptoms.iter().all(hears_nothing) => SwitchFailure::Down,
            _ => SwitchFailure::Unusable,
        })
    }

    fn broken_links(&self, switch: Switch, live: SeatSet) -> Vec<Cause> {
        let explained = self.explained_seats(switch);
        let alone = self.alone(switch, live);
        let is_at_fault = |&seat: &Seat| match self.symptom(switch, seat) {
            // A server that merely hears nobody is not at fault if there is nobody to hear.
            Symptom::SILENCE => alone != live,
            // Nor is one whose neighbours have all taken their lossy cables out of use.
            Symptom::WELL => self.map.avoided_seats(switch).is_empty(),
            // Nor is one that hears only the NIC that a finding is about.
            Symptom::MISWIRED | Symptom::ONE_WAY => alone != live || explained.is_empty(),
            _ => true,
        };
        let cable = |seat| Cause::Cable {
            nic: self.nic(switch, seat),
            symptom: self.symptom(switch, seat),
        };
        let cables = (alone - explained).iter().filter(is_at_fault).map(cable);
        let split = self.split(switch, live - alone - explained);
        cables
            .chain(split.map(|failure| Cause::Switch { switch, failure }))
            .collect()
    }

    /// Whether the seats that have links fail to have them all with each other.
    fn split(&self, switch: Switch, linked: SeatSet) -> Option<SwitchFailure> {
        let group = |seat| self.map.outages().links(switch, seat) | SeatSet::only(seat);
        let unlinked =
            |seat| Some(SeatSet::only(seat) | SeatSet::only((linked - group(seat)).first()?));
        let unlinked = self.pair(switch, linked.iter().find_map(unlinked)?)?;
        let closed_pair = |seats: SeatSet| {
            let is_closed = seats.iter().all(|seat| group(seat) == seats);
            self.pair(switch, seats).filter(|_| is_closed)
        };
        let split = linked.iter().find_map(|seat| {
            Some(SwitchFailure::Split {
                servers: closed_pair(group(seat))?,
                others: closed_pair(linked - group(seat)),
            })
        });
        Some(split.unwrap_or(SwitchFailure::Partial(unlinked)))
    }

    /// Those of `seats` that have no link.
    fn alone(&self, switch: Switch, seats: SeatSet) -> SeatSet {
        let is_alone = |&seat: &Seat| self.map.outages().links(switch, seat).is_empty();
        seats.iter().filter(is_alone).collect()
    }

    /// The servers in these seats, if there are exactly two.
    fn pair(&self, switch: Switch, seats: SeatSet) -> Option<[Server; 2]> {
        let servers = Vec::from_iter(seats.iter().map(|seat| self.nic(switch, seat).server));
        servers.try_into().ok()
    }

    fn symptom(&self, switch: Switch, seat: Seat) -> Symptom {
        self.map.symptom(Subject::Switch(switch), seat)
    }

    fn nic(&self, switch: Switch, seat: Seat) -> NicName {
        seated(self.fabric, switch, seat)
    }
}
