//! Root-cause analysis: reduces the symptoms and findings in the fault map to the few causes that
//! explain them. A dead switch, for example, leaves a symptom at each of its seats, but is one
//! cause.
//!
//! Only servers that can be reached count as witnesses, since the records of the others may be
//! stale.

use std::collections::BTreeSet;

use dpillar_protocol::FaultMap;
use dpillar_protocol::neighbors::wiring::{nics_of, seated};
use dpillar_routing::outages::MAX_REACHABILITY_SERVERS;
use dpillar_topology::{Fabric, Membership, Port, Seat, SeatSet, Server, Switch};
use dpillar_wire::control::{CableLoss, Finding, NicName, Subject, Symptom};
use fixedbitset::FixedBitSet;

use crate::effects::Effects;

/// Unreachable servers are all counted, but only this many named.
const MAX_NAMED: usize = 1000;
/// The most findings that are listed. Links that a further finding would explain are listed as
/// faults of their own.
const MAX_FINDINGS: usize = 256;

/// One thing that is wrong in the fabric. Each is a line of `dpillar faults`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    /// A mistake in cabling or configuration that some server has found.
    Mistake(Finding),
    /// This server reports findings, but a daemon that does not know their kind has passed the
    /// record on without them.
    SeesMistake(Server),
    Switch {
        switch: Switch,
        failure: SwitchFailure,
    },
    /// A cable that carries no link.
    Cable {
        nic: NicName,
        symptom: Symptom,
    },
    /// On a switch of three servers, one hears nothing, and the other two hear only each other.
    CableOrPair {
        nic: NicName,
        pair: [Server; 2],
    },
    LossyCable {
        nic: NicName,
        /// `None` until the record with the figure has arrived too.
        loss: Option<CableLoss>,
        /// Whether traffic goes round the cable.
        avoided: bool,
    },
    /// The server cannot be reached, and is heard on neither of its switches.
    Silent {
        server: Server,
        drained: bool,
    },
    /// The server is not heard on `switch`, and no reachable server is in a position to hear it on
    /// its other switch.
    Hidden {
        server: Server,
        switch: Switch,
    },
    /// The server that makes the analysis has no link itself.
    Isolated(Server),
    Drained(Server),
}

/// What is wrong with a switch, as far as its servers can tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SwitchFailure {
    /// Its servers have no carrier, or hear nothing.
    Down,
    /// All its servers hear NICs that do not belong.
    Mismatched,
    /// It passes small frames, but none of its servers' full MTU.
    SmallMtu,
    /// It passes broadcast frames, and no others.
    BlackHole,
    Flapping,
    /// It passes some frames, but carries no link, for reasons that differ between its servers.
    Unusable,
    /// Its only two servers have a carrier and hear nothing, which either cable would explain.
    SilentPair([Server; 2]),
    /// These two servers both have links on it, but none to each other.
    Partial([Server; 2]),
    /// `servers` have a link to each other and to nobody else. `others` is set if the rest of the
    /// switch is just such a pair too.
    Split {
        servers: [Server; 2],
        others: Option<[Server; 2]>,
    },
}

/// The result of [`analyse`].
#[derive(Default)]
pub struct CauseAnalysis {
    pub causes: BTreeSet<Cause>,
    pub unreachable_count: usize,
    /// Up to [`MAX_NAMED`] of the unreachable servers, in order.
    pub unreachable: Vec<Server>,
}

/// The fault map as one server, `me`, sees it, with what every step of the analysis needs.
struct Analyser<'a> {
    map: &'a FaultMap,
    fabric: Fabric,
    members: &'a Membership,
    me: Server,
    /// The servers to which a path leads from `me`, indexed by `Membership::slot`. `None` in a
    /// fabric too large to search, where a server counts as reachable while it has a link.
    reached: Option<FixedBitSet>,
    /// The mistakes that reachable servers report. Lossy cables are not among them.
    findings: BTreeSet<Finding>,
}

/// Finds the causes of what is in the map, as seen from the server `me`.
pub fn analyse(map: &FaultMap, me: Server) -> CauseAnalysis {
    if !map.outages().has_faults() && map.reporters().next().is_none() {
        return CauseAnalysis::default();
    }
    let analyser = Analyser::new(map, me);
    let mut causes = analyser.mistakes();
    causes.extend(analyser.harmful_cables());
    let mut missing = BTreeSet::new();
    for (switch, reachable) in analyser.damaged_switches() {
        let absent = analyser.servers_in(switch, analyser.members.seats(switch) - reachable);
        causes.extend(analyser.causes_on(switch, reachable, &absent));
        missing.extend(absent);
    }
    if !map.has_a_link(me) {
        causes.insert(Cause::Isolated(me));
    }
    causes.extend(analyser.drained_servers());

    let (unreachable_count, unreachable) = analyser.unreachable_servers(missing);
    CauseAnalysis {
        causes,
        unreachable_count,
        unreachable,
    }
}

// The steps of the analysis, in the order in which they are taken.
impl<'a> Analyser<'a> {
    fn new(map: &'a FaultMap, me: Server) -> Self {
        let members = map.outages().members();
        let is_searchable = members.filled() <= MAX_REACHABILITY_SERVERS;
        let mut analyser = Self {
            map,
            fabric: map.outages().fabric(),
            members,
            me,
            reached: is_searchable.then(|| map.outages().reachable(me)),
            findings: BTreeSet::new(),
        };
        let mistakes: BTreeSet<Finding> = analyser
            .reporters()
            .flat_map(|reporter| map.findings(reporter))
            .filter(|finding| !matches!(finding, Finding::LossyCable { .. }))
            .copied()
            .collect();
        analyser.findings = mistakes.into_iter().take(MAX_FINDINGS).collect();
        analyser
    }

    /// The mistakes that have been found. If the content of none has arrived, names the servers
    /// that report having found one.
    fn mistakes(&self) -> BTreeSet<Cause> {
        if !self.findings.is_empty() {
            let is_covered = |finding: &Finding| {
                let mut others = self.findings.iter();
                others.any(|other| {
                    finding.is_narrowed_by(self.fabric, other)
                        || finding.repeats(self.fabric, other)
                })
            };
            let telling = self.findings.iter().filter(|finding| !is_covered(finding));
            return telling.copied().map(Cause::Mistake).collect();
        }
        // A reporter that has a lossy cable has most likely found just that.
        let has_lossy_cable = |server| {
            Port::BOTH
                .iter()
                .any(|&port| self.map.is_lossy(server, port))
        };
        self.reporters()
            .filter(|&server| !has_lossy_cable(server))
            .map(Cause::SeesMistake)
            .collect()
    }

    /// The lossy and the avoided cables of reachable servers. A cable can appear twice: once from
    /// its finding, and once from the record that takes it out of use.
    fn harmful_cables(&self) -> impl Iterator<Item = Cause> {
        let named = self.map.lossy_cables().map(|(nic, _)| nic);
        let avoided = self.map.outages().damaged().flat_map(move |switch| {
            let seats = self.map.avoided_seats(switch).iter();
            seats.map(move |seat| self.nic(switch, seat))
        });
        let current = named.chain(avoided).filter(|nic| self.reaches(nic.server));
        current.map(|nic| {
            let (switch, seat) = self.fabric.cable(nic.server, nic.port);
            let symptom = self.symptom(switch, seat);
            if symptom == Symptom::SMALL_NIC {
                return Cause::Cable { nic, symptom };
            }
            Cause::LossyCable {
                nic,
                loss: self.map.cable_loss(nic.server, nic.port),
                avoided: symptom == Symptom::LOSSY,
            }
        })
    }

    /// The switches that have a broken link, each with the seats of its reachable servers.
    ///
    /// A switch is left out if it has no reachable server, or if the fabric has stopped using it,
    /// since its records may then be stale.
    fn damaged_switches(&self) -> impl Iterator<Item = (Switch, SeatSet)> {
        self.map.outages().damaged().filter_map(|switch| {
            let reachable = self.reachable_seats(switch);
            let is_in_use = self.members.seats(switch).len() >= 2;
            (is_in_use && !reachable.is_empty()).then_some((switch, reachable))
        })
    }

    /// Explains the broken links of one switch. `absent` are its servers that cannot be reached.
    fn causes_on(&self, switch: Switch, reachable: SeatSet, absent: &[Server]) -> Vec<Cause> {
        // A dead switch hides its servers, so they are not reported as down.
        if let Some(failure) = self.total_failure(switch, reachable) {
            return vec![Cause::Switch { switch, failure }];
        }
        // In a ring, a server that is switched off takes both its neighbours' carriers with it.
        if let &[server] = absent
            && self.members.is_ring()
            && nics_of(server)
                .iter()
                .all(|nic| self.has_lost_its_far_end(*nic))
        {
            let drained = self.map.outages().is_drained(server);
            return vec![Cause::Silent { server, drained }];
        }
        let isolated = self.seats_without_link(switch, reachable);
        let explained = self.explained_seats(switch);
        let mut causes = self.broken_cables(switch, reachable, isolated, explained);
        if let Some(failure) = self.partial_failure(switch, reachable - isolated - explained) {
            causes.push(Cause::Switch { switch, failure });
        }
        causes.extend(absent.iter().filter_map(|&server| self.absence(server)));
        causes
    }

    /// Blames the switch, and not each of its cables, if none of its reachable servers has a link
    /// on it. That takes two or more servers whose trouble nothing else explains.
    fn total_failure(&self, switch: Switch, reachable: SeatSet) -> Option<SwitchFailure> {
        let witnesses = reachable - self.explained_seats(switch);
        if witnesses.len() < 2 || self.seats_without_link(switch, reachable) != reachable {
            return None;
        }
        let distinct = BTreeSet::from_iter(witnesses.iter().map(|seat| self.symptom(switch, seat)));
        let symptoms = Vec::from_iter(distinct);
        let hears_nothing =
            |symptom: &Symptom| matches!(*symptom, Symptom::SILENCE | Symptom::NO_CARRIER);
        match (&symptoms[..], self.pair(switch, witnesses)) {
            ([Symptom::MISWIRED], _) => Some(SwitchFailure::Mismatched),
            ([Symptom::SMALL_MTU], _) => Some(SwitchFailure::SmallMtu),
            ([Symptom::BLACK_HOLE], _) => Some(SwitchFailure::BlackHole),
            ([Symptom::FLAPPING], _) => Some(SwitchFailure::Flapping),
            ([Symptom::SILENCE], Some(pair)) => Some(SwitchFailure::SilentPair(pair)),
            // Just two servers that see different symptoms point to a cable.
            ([_, _], Some(_)) => None,
            _ if symptoms.iter().all(hears_nothing) => Some(SwitchFailure::Down),
            _ => Some(SwitchFailure::Unusable),
        }
    }

    /// Blames the cables of the `isolated` seats, which have no link on the switch, apart from
    /// those that are `explained` already.
    fn broken_cables(
        &self,
        switch: Switch,
        reachable: SeatSet,
        isolated: SeatSet,
        explained: SeatSet,
    ) -> Vec<Cause> {
        let others_have_links = isolated != reachable;
        let mut causes = Vec::new();
        for seat in (isolated - explained).iter() {
            let symptom = self.symptom(switch, seat);
            let is_at_fault = match symptom {
                // A server that merely hears nobody is not at fault if there is nobody to hear.
                Symptom::SILENCE => others_have_links,
                // Nor is one whose neighbours have all taken their lossy cables out of use.
                Symptom::WELL => self.map.avoided_seats(switch).is_empty(),
                // Nor is one that hears only the NIC that a finding is about.
                Symptom::MISWIRED | Symptom::ONE_WAY => others_have_links || explained.is_empty(),
                _ => true,
            };
            if is_at_fault {
                let nic = self.nic(switch, seat);
                let others = self.members.seats(switch) - SeatSet::only(seat);
                causes.push(match (symptom, self.closed_pair(switch, others)) {
                    (Symptom::SILENCE, Some(pair)) => Cause::CableOrPair { nic, pair },
                    _ => Cause::Cable { nic, symptom },
                });
            }
        }
        causes
    }

    /// Blames the switch if the `linked` seats, which each have some link on it, do not all have
    /// links to each other.
    fn partial_failure(&self, switch: Switch, linked: SeatSet) -> Option<SwitchFailure> {
        let unlinked_pair = self.first_unlinked_pair(switch, linked)?;
        for seat in linked.iter() {
            let group = self.link_group(switch, seat);
            if let Some(servers) = self.closed_pair(switch, group) {
                let others = self.closed_pair(switch, linked - group);
                return Some(SwitchFailure::Split { servers, others });
            }
        }
        Some(SwitchFailure::Partial(unlinked_pair))
    }

    /// The cause to give for a server that cannot be reached. `None` if another cause covers it: a
    /// finding, this server's own isolation, or a cable that is down on the way to it.
    fn absence(&self, server: Server) -> Option<Cause> {
        let nics = nics_of(server);
        if nics.iter().any(|&nic| self.is_displaced(nic)) || !self.map.has_a_link(self.me) {
            return None;
        }
        let watched: Vec<Switch> = nics
            .iter()
            .map(|nic| self.fabric.cable(server, nic.port).0)
            .filter(|&switch| self.is_watched(switch))
            .collect();
        if watched.iter().all(|&switch| self.is_unplugged_from(switch)) {
            return None;
        }
        let drained = self.map.outages().is_drained(server);
        let has_two_cables = nics
            .iter()
            .all(|nic| self.members.needs_cable(server, nic.port));
        match watched[..] {
            [switch] if !drained && has_two_cables => Some(Cause::Hidden { server, switch }),
            _ => Some(Cause::Silent { server, drained }),
        }
    }

    fn drained_servers(&self) -> impl Iterator<Item = Cause> {
        let drained = self.map.outages().drained();
        drained
            .filter(|&server| self.reaches(server))
            .map(Cause::Drained)
    }

    /// Counts the unreachable servers, and lists up to [`MAX_NAMED`] of them. In a fabric too large
    /// to search, they are taken to be those that are `missing` from damaged switches.
    fn unreachable_servers(&self, missing: BTreeSet<Server>) -> (usize, Vec<Server>) {
        let Some(reached) = &self.reached else {
            return (missing.len(), missing.into_iter().take(MAX_NAMED).collect());
        };
        let count = self.members.count() as usize - reached.count_ones(..);
        let named = BTreeSet::from_iter(self.map.outages().cut_off(reached).take(MAX_NAMED));
        (count, named.into_iter().collect())
    }
}

// The questions that those steps ask of the map.
impl Analyser<'_> {
    fn reaches(&self, server: Server) -> bool {
        if !self.members.contains(server) {
            return false;
        }
        match &self.reached {
            Some(reached) => reached.contains(self.members.slot(server)),
            None => server == self.me || self.map.has_a_link(server),
        }
    }

    /// The reachable servers that report findings. The findings of any other may be out of date.
    fn reporters(&self) -> impl Iterator<Item = Server> {
        self.map.reporters().filter(|&server| self.reaches(server))
    }

    fn reachable_seats(&self, switch: Switch) -> SeatSet {
        let seats = self.members.seats(switch).iter();
        seats
            .filter(|&seat| self.reaches(self.nic(switch, seat).server))
            .collect()
    }

    /// The seats whose trouble a finding or an avoided lossy cable explains.
    fn explained_seats(&self, switch: Switch) -> SeatSet {
        let seats = self.members.seats(switch).iter();
        let by_findings: SeatSet = seats
            .filter(|&seat| self.finding_explains(switch, seat))
            .collect();
        by_findings | self.map.avoided_seats(switch)
    }

    /// Whether a finding explains the trouble at a seat. No mistake explains a lost carrier.
    fn finding_explains(&self, switch: Switch, seat: Seat) -> bool {
        let nic = self.nic(switch, seat);
        if !self
            .findings
            .iter()
            .any(|finding| finding.disturbs(self.fabric, nic))
        {
            return false;
        }
        let is_unplugged =
            self.symptom(switch, seat) == Symptom::NO_CARRIER && self.reaches(nic.server);
        !is_unplugged
    }

    /// Whether some reachable server would hear a NIC on this switch.
    fn is_watched(&self, switch: Switch) -> bool {
        let mut reachable = self.reachable_seats(switch).iter();
        reachable.any(|seat| !self.is_displaced(self.nic(switch, seat)))
    }

    /// Whether no reachable server has a carrier from this switch.
    fn is_unplugged_from(&self, switch: Switch) -> bool {
        let mut reachable = self.reachable_seats(switch).iter();
        reachable.all(|seat| self.symptom(switch, seat) == Symptom::NO_CARRIER)
    }

    /// Whether the server at the other end of a NIC's direct cable reports that it has no carrier.
    fn has_lost_its_far_end(&self, nic: NicName) -> bool {
        let (switch, _) = self.fabric.cable(nic.server, nic.port);
        self.is_watched(switch) && self.is_unplugged_from(switch) && self.map.has_a_link(self.me)
    }

    /// Whether a finding explains why this NIC is not heard on its own switch.
    fn is_displaced(&self, nic: NicName) -> bool {
        self.findings
            .iter()
            .any(|finding| finding.displaces(self.fabric, nic))
    }

    fn seats_without_link(&self, switch: Switch, seats: SeatSet) -> SeatSet {
        let has_no_link = |&seat: &Seat| self.map.outages().links(switch, seat).is_empty();
        seats.iter().filter(has_no_link).collect()
    }

    /// A seat together with all the seats that it has links to.
    fn link_group(&self, switch: Switch, seat: Seat) -> SeatSet {
        self.map.outages().links(switch, seat) | SeatSet::only(seat)
    }

    /// The first two servers in `seats` that have no link to each other.
    fn first_unlinked_pair(&self, switch: Switch, seats: SeatSet) -> Option<[Server; 2]> {
        for seat in seats.iter() {
            if let Some(other) = (seats - self.link_group(switch, seat)).first() {
                return self.pair(switch, SeatSet::only(seat) | SeatSet::only(other));
            }
        }
        None
    }

    /// The servers in `seats`, if there are exactly two and their only link is to each other.
    fn closed_pair(&self, switch: Switch, seats: SeatSet) -> Option<[Server; 2]> {
        if seats
            .iter()
            .any(|seat| self.link_group(switch, seat) != seats)
        {
            return None;
        }
        self.pair(switch, seats)
    }

    /// The servers in `seats`, if there are exactly two.
    fn pair(&self, switch: Switch, seats: SeatSet) -> Option<[Server; 2]> {
        self.servers_in(switch, seats).try_into().ok()
    }

    fn servers_in(&self, switch: Switch, seats: SeatSet) -> Vec<Server> {
        seats
            .iter()
            .map(|seat| self.nic(switch, seat).server)
            .collect()
    }

    fn symptom(&self, switch: Switch, seat: Seat) -> Symptom {
        self.map.symptom(Subject::Switch(switch), seat)
    }

    fn nic(&self, switch: Switch, seat: Seat) -> NicName {
        seated(self.fabric, switch, seat)
    }
}
