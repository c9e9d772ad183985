//! Works out why NICs that belong on different switches, or that claim one seat, hear each other.
//!
//! No switch knows its own name, so different mistakes can look alike, and most of all in a small
//! fabric. A server therefore tries every mistake that could have brought two such NICs together,
//! and compares the rack that it would make with what is heard: the NICs on both ports, and where
//! their hellos say that their servers' other NICs seem to be.
//!
//! A cause is stated only if it explains all that, and every rival that does about as well has the
//! same cause. If two causes remain, the finding holds both. Otherwise it says only what was seen.

use std::collections::{BTreeMap, BTreeSet};

use dpillar_topology::{Fabric, Membership, Port, SeatSet, Server, Switch};
use dpillar_wire::control::{Finding, NicName};

use super::hypothesis::{Hypothesis, Segment};
use super::survey::{Survey, is_most_of, locate};
use crate::neighbors::wiring::{Claim, nics_of, seat_on, seated};

/// The most readings that are weighed, since the control thread must not be late with a hello.
/// More fit only while most of a large switch is silent, and then no cause is stated.
const MAX_READINGS: usize = 64;
/// The most peers on each port whose word on their other NICs is checked, for the same reason.
const MAX_WITNESSES: usize = 8;

/// All that one server hears.
pub struct Inquiry<'a> {
    fabric: Fabric,
    members: &'a Membership,
    me: Server,
    /// What each port hears, by `Port::index`. `None` if it has no carrier.
    surveys: &'a [Option<Survey>; 2],
    /// The servers that are heard, this one among them, and so are known to run.
    running: BTreeSet<Server>,
    /// The peers whose word on their other NICs is checked.
    witnesses: Vec<(Port, Claim)>,
}

/// A hypothesis, with the place in the rack that this server has if it is true.
struct Reading {
    hypothesis: Hypothesis,
    place: Server,
}

/// What a reading leaves unexplained.
#[derive(Clone, Copy, Default)]
struct Misfit {
    /// The servers that should be heard and are not. They may just not be running.
    silences: usize,
    /// What must be supposed and cannot be checked from here: a stopped server, or a spare cable.
    assumptions: usize,
    /// The NICs of running servers that should be heard and are not, and the peers whose other NICs
    /// seem to be where they cannot.
    contradictions: usize,
}

/// How a peer's word on its other NIC fits a hypothesis. The best comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Exact,
    IfSomeAreStopped,
    Impossible,
}

impl<'a> Inquiry<'a> {
    pub fn new(me: Server, surveys: &'a [Option<Survey>; 2], members: &'a Membership) -> Self {
        let (mut running, mut witnesses) = (BTreeSet::new(), Vec::new());
        for survey in surveys.iter().flatten() {
            running.extend(survey.agreeing.iter().map(|claim| claim.server));
            // The NICs in the minority have the most to tell, and those that claim one seat.
            let minority_first = survey.groups().into_iter().rev().flatten();
            let claims = survey.clash().into_iter().flatten().chain(minority_first);
            let mut chosen = vec![survey.own];
            for claim in claims {
                if chosen.len() <= MAX_WITNESSES && !chosen.contains(&claim) {
                    chosen.push(claim);
                    witnesses.push((survey.own.hello.port, claim));
                }
            }
        }
        Self {
            fabric: members.fabric(),
            members,
            me,
            surveys,
            running,
            witnesses,
        }
    }

    /// The findings about the NICs that are out of place on each port, by `Port::index`.
    pub fn findings(&self) -> [Vec<Finding>; 2] {
        let readings = self.best_readings();
        self.surveys.each_ref().map(|survey| {
            let Some((survey, seen)) = survey.as_ref().and_then(|it| Some((it, it.observation()?)))
            else {
                return Vec::new();
            };
            let causes = self.causes(survey, &readings);
            if causes.is_empty() {
                vec![seen]
            } else {
                causes
            }
        })
    }

    /// The reading that leaves the least unexplained, and its rivals. There are none unless one of
    /// the best is free of contradictions, since the truth is then likely to be several mistakes.
    fn best_readings(&self) -> Vec<Reading> {
        let mut readings = Vec::new();
        for hypothesis in self.hypotheses() {
            let name = NicName {
                server: self.me,
                port: Port::Left,
            };
            let possible = hypothesis.bearers(name).map(|nic| Reading {
                hypothesis: hypothesis.clone(),
                place: nic.server,
            });
            readings.extend(possible.filter(|reading| self.places_every_peer(reading)));
            if readings.len() > MAX_READINGS {
                return Vec::new();
            }
        }
        let weighed = Vec::from_iter(readings.into_iter().map(|it| (self.misfit(&it), it)));
        // An assumption cannot be checked, so it counts against a reading's lead, but never rules
        // the reading out as a rival.
        let score = |(it, _): &(Misfit, _)| (it.total() + it.assumptions, it.contradictions);
        let Some((least, 0)) = weighed.iter().map(score).min() else {
            return Vec::new();
        };
        // The more that even the best leaves unexplained, the less a small lead means.
        let rivals = weighed
            .into_iter()
            .filter(|(it, _)| it.total() <= 2 * least);
        rivals.map(|(_, reading)| reading).collect()
    }

    /// Every mistake that could have caused one clash. The true one must explain that clash, as it
    /// must any other, so it is among them.
    fn hypotheses(&self) -> BTreeSet<Hypothesis> {
        let mut surveys = self.surveys.iter().flatten();
        let Some((survey, [one, other])) = surveys.find_map(|it| Some((it, it.clash()?))) else {
            return BTreeSet::new();
        };
        let heard = BTreeSet::from_iter(survey.agreeing.iter().map(Claim::nic));
        let expected = |survey: &Option<Survey>| {
            let claims = survey.iter().flat_map(|survey| &survey.agreeing);
            claims.map(Claim::switch).collect()
        };
        let mut all = BTreeSet::from([
            Hypothesis::BackToBack([one.nic(), other.nic()]),
            Hypothesis::Joined(self.surveys.each_ref().map(expected)),
            Hypothesis::IdentitiesExchanged(ordered(one.server, other.server)),
            self.swaps(false),
            self.swaps(true),
        ]);
        for (nic, to) in [(one.nic(), other.switch()), (other.nic(), one.switch())] {
            all.insert(Hypothesis::Moved { nic, to });
            let missing = self.nics_on(to).filter(|it| !heard.contains(it));
            for ousted in missing.filter(|it| it.server != nic.server) {
                if !self.amounts_to_a_swap([nic, ousted]) {
                    all.insert(Hypothesis::CablesExchanged(ordered(nic, ousted)));
                }
                if ousted.port == nic.port {
                    let (place, claims) = (ousted.server, nic.server);
                    all.extend([true, false].map(|owner_runs| Hypothesis::Identity {
                        place,
                        claims,
                        owner_runs,
                    }));
                    all.insert(Hypothesis::IdentitiesExchanged(ordered(place, claims)));
                }
            }
        }
        all
    }

    /// The hypothesis that every NIC that is out of place is swapped with its server's other NIC.
    fn swaps(&self, is_this_server_swapped: bool) -> Hypothesis {
        let mut swapped = BTreeSet::new();
        for survey in self.surveys.iter().flatten() {
            let own = survey.own.nic();
            let meant = if is_this_server_swapped {
                own.other()
            } else {
                own
            };
            let here = self.fabric.cable(meant.server, meant.port).0;
            let foreign = survey.agreeing.iter().filter(|it| it.switch() != here);
            swapped.extend(foreign.map(|claim| claim.server));
        }
        Hypothesis::Swapped(swapped)
    }

    /// Whether these NICs are at the far ends of one server's two cables. A two-port switch is only
    /// a cable, so exchanging those makes the same network as exchanging the near ends.
    fn amounts_to_a_swap(&self, nics: [NicName; 2]) -> bool {
        let [one, other] = nics.map(|nic| self.fabric.neighbors(nic.server, nic.port).next());
        self.fabric.n() == 2 && one == other
    }

    /// Whether a reading has a NIC for each one that is heard, in the right segment.
    fn places_every_peer(&self, reading: &Reading) -> bool {
        self.surveys.iter().flatten().all(|survey| {
            let mut namesakes = survey.agreeing.chunk_by(|a, b| a.nic() == b.nic());
            namesakes.all(|claims| {
                let bearers = self.bearers(reading, survey.own.hello.port, &claims[0]);
                bearers.count() >= claims.len()
            })
        })
    }

    fn misfit(&self, reading: &Reading) -> Misfit {
        let mut misfit = Misfit::default();
        let mut silent = BTreeSet::new();
        for (port, survey) in Port::BOTH.into_iter().zip(self.surveys) {
            let peers = self.peers(&reading.hypothesis, reading.nic(port));
            let Some(survey) = survey else {
                misfit.silences += usize::from(!peers.is_empty());
                continue;
            };
            // A NIC that has nobody to hear needs no cable, and yet this one has a carrier.
            misfit.assumptions += usize::from(peers.is_empty());
            let heard = survey.agreeing.iter().filter(|claim| **claim != survey.own);
            let mut unmatched = BTreeMap::<NicName, usize>::new();
            heard.for_each(|claim| *unmatched.entry(claim.nic()).or_default() += 1);
            for peer in peers {
                let name = reading.hypothesis.name(peer);
                let has_namesake = reading.hypothesis.bearers(name).count() > 1;
                match unmatched.get_mut(&name) {
                    Some(count @ 1..) => *count -= 1,
                    _ if self.running.contains(&name.server) && !has_namesake => {
                        misfit.contradictions += 1;
                    }
                    _ => drop(silent.insert(peer.server)),
                }
            }
        }
        misfit.silences += silent.len();
        misfit.assumptions += usize::from(reading.hypothesis.stopped().is_some());
        for (port, claim) in &self.witnesses {
            let bearers = self.bearers(reading, *port, claim);
            let fits = bearers.map(|nic| self.fit(&reading.hypothesis, nic, *port, claim));
            match fits.min().unwrap_or(Fit::Impossible) {
                Fit::Exact => {}
                Fit::IfSomeAreStopped => misfit.assumptions += 1,
                Fit::Impossible => misfit.contradictions += 1,
            }
        }
        misfit
    }

    /// Whether `nic` would say of its server's other NIC what a claim that is heard on `port` does.
    fn fit(&self, hypothesis: &Hypothesis, nic: NicName, port: Port, claim: &Claim) -> Fit {
        let is_mismatched = |other: &Claim| {
            other != claim && (other.switch() != claim.switch() || other.server == claim.server)
        };
        let mut heard = self.surveys[port].iter().flat_map(|it| &it.agreeing);
        // A NIC tells only while it hears a mismatched NIC.
        if !heard.any(is_mismatched) && claim.hello.other_nic.is_none() {
            return Fit::Exact;
        }
        let peers = self.peers(hypothesis, nic.other()).into_iter();
        let mut names = Vec::from_iter(peers.map(|peer| hypothesis.name(peer)));
        // Servers that are not heard here may be swapped too, and so go by either NIC's name.
        let is_open = matches!(hypothesis, Hypothesis::Swapped(_));
        if is_open {
            names = Vec::from_iter(names.into_iter().flat_map(|name| nics_of(name.server)));
        }
        let (said, other) = (claim.hello.other_nic, claim.nic().other());
        let is_possible = said.is_none_or(|said| {
            let expects = |it: &NicName| self.fabric.cable(it.server, it.port).0 == said.switch;
            names.iter().any(expects) && (!said.contested || names.contains(&other))
        });
        if !is_possible {
            Fit::Impossible
        } else if is_open || said == locate(other, names.into_iter(), self.members) {
            Fit::Exact
        } else {
            Fit::IfSomeAreStopped
        }
    }

    /// The causes, of what one port hears, that hold whichever of the readings is true.
    fn causes(&self, survey: &Survey, readings: &[Reading]) -> Vec<Finding> {
        let port = survey.own.hello.port;
        let mut causes = BTreeSet::new();
        for claim in &survey.agreeing {
            let verdict = |reading: &Reading| {
                let mut bearers = self.bearers(reading, port, claim);
                bearers.find_map(|nic| reading.hypothesis.verdict(self.fabric, nic))
            };
            let verdicts: Option<BTreeSet<_>> = readings.iter().map(verdict).collect();
            causes.extend(verdicts.and_then(|it| one_finding_for(&Vec::from_iter(it))));
        }
        // A few NICs of a switch can come by other ways than a cable from that switch.
        let is_present = |switch| {
            let claims = survey.agreeing.iter().filter(|it| it.switch() == switch);
            is_most_of(switch, claims.count(), self.members)
        };
        causes.retain(|cause| match cause {
            Finding::Joined { switches } => switches.iter().copied().all(is_present),
            _ => true,
        });
        let segments = readings.iter().map(|it| it.segment(self.fabric, port));
        match segments.reduce(|one, other| if one == other { one } else { Segment::Cable }) {
            Some(Segment::Switch(switch)) => self.with_swaps_in_one(causes, switch),
            _ => causes.into_iter().collect(),
        }
    }

    /// Puts the swapped servers of a switch in one finding, if there are several. A record has no
    /// room for one each.
    fn with_swaps_in_one(&self, mut causes: BTreeSet<Finding>, switch: Switch) -> Vec<Finding> {
        let seat = |cause: &Finding| match *cause {
            Finding::Swapped { server } => seat_on(self.fabric, switch, server),
            _ => None,
        };
        let seats: SeatSet = causes.iter().filter_map(seat).collect();
        if seats.len() > 1 {
            causes.retain(|cause| seat(cause).is_none());
            causes.insert(Finding::SeveralSwapped { switch, seats });
        }
        causes.into_iter().collect()
    }

    /// The NICs that a claim on `port` can have come from, if a reading is true.
    fn bearers(
        &self,
        reading: &Reading,
        port: Port,
        claim: &Claim,
    ) -> impl Iterator<Item = NicName> {
        let (fabric, hypothesis) = (self.fabric, &reading.hypothesis);
        let here = reading.segment(fabric, port);
        let bearers = hypothesis.bearers(claim.nic());
        bearers.filter(move |&nic| hypothesis.segment(fabric, nic) == here)
    }

    /// The NICs that `nic` hears if a hypothesis is true, and no server is silent.
    fn peers(&self, hypothesis: &Hypothesis, nic: NicName) -> BTreeSet<NicName> {
        let segment = hypothesis.segment(self.fabric, nic);
        let switches = hypothesis.switches(segment).into_iter();
        let planned = switches.flat_map(|switch| self.nics_on(switch));
        planned
            .chain(hypothesis.moved())
            .filter(|peer| hypothesis.stopped() != Some(peer.server))
            .filter(|&peer| peer != nic && hypothesis.segment(self.fabric, peer) == segment)
            .collect()
    }

    /// The NICs that belong on a switch. A server that is heard counts, even if it is no member
    /// yet.
    fn nics_on(&self, switch: Switch) -> impl Iterator<Item = NicName> {
        let members = self.members.seats(switch);
        self.fabric.seats().filter_map(move |seat| {
            let nic = seated(self.fabric, switch, seat);
            (members.contains(seat) || self.running.contains(&nic.server)).then_some(nic)
        })
    }
}

impl Misfit {
    /// A contradiction counts treble, since it takes another mistake, and a silence takes none.
    fn total(self) -> usize {
        self.silences + 3 * self.contradictions
    }
}

impl Reading {
    /// One of this server's own NICs, by its place.
    fn nic(&self, port: Port) -> NicName {
        let server = self.place;
        NicName { server, port }
    }

    fn segment(&self, fabric: Fabric, port: Port) -> Segment {
        self.hypothesis.segment(fabric, self.nic(port))
    }
}

/// The finding that is true whichever of these is, if there is one. They are in order, and about
/// one NIC.
fn one_finding_for(verdicts: &[Finding]) -> Option<Finding> {
    use Finding::*;
    match *verdicts {
        [only] => Some(only),
        [Swapped { server }, WrongIdentity { place, .. }] => {
            Some(SwappedOrIdentity { server, place })
        }
        [WrongSwitch { nic, found }, WrongIdentity { place, .. }] => {
            let place = Some(place);
            Some(WrongSwitchOrIdentity { nic, found, place })
        }
        [
            WrongSwitch { nic, found },
            WrongIdentity { .. },
            ..,
            WrongIdentity { .. },
        ] => {
            let place = None;
            Some(WrongSwitchOrIdentity { nic, found, place })
        }
        _ => None,
    }
}

fn ordered<T: Ord + Copy>(one: T, other: T) -> [T; 2] {
    [one.min(other), one.max(other)]
}
