//! Works out which mistake explains the NICs that are heard on one switch.
//!
//! No switch knows its own name, so the servers on it vote. Each NIC's hello says which switch it
//! expects, and while there is a disagreement, where its server's other NIC seems to be. All of
//! them hear the same hellos, so the culprit and the witnesses come to the same finding. Where two
//! mistakes would look alike, the finding holds both.

use std::collections::BTreeMap;

use super::wiring;
use super::wiring::Claim;
use crate::topology::{Fabric, Membership, Port, Seat, SeatSet, Server, Switch};
use crate::wire::control::{Finding, NicLocation, NicName, Party};

/// The claims of one NIC and of all the peers that it hears.
pub struct Survey {
    own: Claim,
    fabric: Fabric,
    members: Membership,
    /// The NICs whose settings agree with this one's, itself included. They are sorted, so that
    /// every server lists them in the same order.
    agreeing: Vec<Claim>,
    /// The NICs whose settings differ from this one's, in the same order.
    disagreeing: Vec<Claim>,
    /// The seats that the agreeing NICs claim, on each switch that any of them expects.
    seats: BTreeMap<Switch, SeatSet>,
}

impl Survey {
    pub fn new(own: Claim, heard: impl Iterator<Item = Claim>, members: &Membership) -> Self {
        let named = heard.filter(|claim| claim.hello.fabric.contains(claim.server));
        let mut all: Vec<_> = named.chain([own]).collect();
        all.sort_by_key(|claim| (claim.nic(), claim.mac));
        let (agreeing, disagreeing): (Vec<_>, _) =
            all.into_iter().partition(|claim| agree(claim, &own));
        let mut seats = BTreeMap::<_, SeatSet>::new();
        for claim in &agreeing {
            seats
                .entry(claim.switch())
                .or_default()
                .insert(claim.seat());
        }
        Self {
            own,
            fabric: own.hello.fabric,
            members: members.clone(),
            agreeing,
            disagreeing,
            seats,
        }
    }

    /// Where this NIC seems to be: on its own switch if most of that is heard, and otherwise on the
    /// one that most peers expect. `None` on a tie, or if it hears nobody. It takes no account of
    /// what others say of their other NICs, so that no opinion can feed on itself.
    pub fn location(&self) -> Option<NicLocation> {
        let expected = self.own.switch();
        let mut votes = BTreeMap::<Switch, u32>::new();
        let mut contested = false;
        for other in self.agreeing.iter().filter(|claim| **claim != self.own) {
            *votes.entry(other.switch()).or_default() += 1;
            contested |= other.nic() == self.own.nic();
        }
        let switch = if self.is_mostly_present(expected) {
            expected
        } else {
            let (&switch, _) = sole_best(&votes, |(_, votes)| **votes).ok()?;
            switch
        };
        Some(NicLocation { switch, contested })
    }

    /// Every mistake that the claims show.
    pub fn findings(&self) -> Vec<Finding> {
        let mut findings = self.wrong_settings();
        findings.extend(self.shared_macs());
        findings.extend(self.misplaced());
        findings
    }

    /// The findings about NICs whose settings differ. The settings that most NICs have win. Between
    /// equals, as on a two-port switch, those win whose servers have a neighbour that agrees on
    /// their other switch.
    fn wrong_settings(&self) -> Vec<Finding> {
        let Some(first_other) = self.disagreeing.first() else {
            return Vec::new();
        };
        let mut groups = vec![self.agreeing.clone()];
        for &claim in &self.disagreeing {
            match groups.iter_mut().find(|group| agree(&group[0], &claim)) {
                Some(group) => group.push(claim),
                None => groups.push(vec![claim]),
            }
        }
        let strength = |group: &&Vec<Claim>| {
            let backed = group.iter().filter(|claim| claim.hello.other_nic.is_some());
            (group.len(), backed.count())
        };
        let outvoted = |claim: &Claim, winner: &Claim| {
            let [has, usual] = wiring::difference(&claim.hello, &winner.hello)?;
            let party = self.party(claim);
            Some(Finding::WrongSetting { party, has, usual })
        };
        match sole_best(&groups, strength).map(|group| &group[0]) {
            Ok(winner) if agree(winner, &self.own) => {
                let losers = self.disagreeing.iter();
                losers.filter_map(|loser| outvoted(loser, winner)).collect()
            }
            Ok(winner) => Vec::from_iter(outvoted(&self.own, winner)),
            Err(_) => {
                let mut pair = [&self.agreeing[0], first_other];
                pair.sort_by_key(|claim| self.party(claim));
                let have = wiring::difference(&pair[0].hello, &pair[1].hello);
                let parties = pair.map(|claim| self.party(claim));
                Vec::from_iter(have.map(|have| Finding::SettingsDiffer { parties, have }))
            }
        }
    }

    /// Names a server in this fabric's terms, though it may be configured for another size of
    /// fabric. It must then be one that is missing from this switch: the one of the same name, or
    /// the only one on its side.
    fn party(&self, claim: &Claim) -> Party {
        let (fabric, switch) = (self.fabric, self.own.switch());
        if claim.hello.fabric == fabric {
            return Party::Named(claim.server);
        }
        let name = claim.hello.fabric.name(claim.server);
        let missing: Vec<_> = self.missing(switch, claim.hello.port).collect();
        let namesake = missing.iter().find(|&&server| fabric.name(server) == name);
        match (namesake, &missing[..]) {
            (Some(&server), _) | (None, &[server]) => Party::Named(server),
            _ => Party::Unnamed(claim.mac),
        }
    }

    /// A finding for each NIC that has the MAC address of an earlier one.
    fn shared_macs(&self) -> Vec<Finding> {
        let mut first_with_mac = BTreeMap::new();
        let mut findings = Vec::new();
        for claim in &self.agreeing {
            let first = *first_with_mac.entry(claim.mac).or_insert(claim.nic());
            if first != claim.nic() {
                findings.push(Finding::SharedMac {
                    nics: [first, claim.nic()],
                    mac: claim.mac,
                });
            }
        }
        findings
    }

    /// The findings about NICs that are on the wrong switch or have the wrong identity. If most
    /// NICs of two switches are heard, the switches are joined. Otherwise this is taken to be the
    /// switch that needs the fewest mistakes to explain what is heard.
    fn misplaced(&self) -> Vec<Finding> {
        let switches = self.seats.keys().copied();
        let present: Vec<_> = switches
            .clone()
            .filter(|&switch| self.is_mostly_present(switch))
            .collect();
        if let [first, others @ ..] = &present[..]
            && !others.is_empty()
        {
            let joined = |&other| Finding::Joined {
                switches: [*first, other],
            };
            return others.iter().map(joined).collect();
        }
        let here = match sole_best(switches, |&switch| {
            std::cmp::Reverse(self.mistakes_if_on(switch))
        }) {
            Ok(switch) => switch,
            Err(tied) => return Vec::from_iter(tied.map(|pair| self.crossed(pair))),
        };
        let mut findings = self.shared_identities(here);
        for claim in self.agreeing.iter().filter(|claim| claim.switch() != here) {
            // Several NICs of one other switch may have come by one cable between the switches.
            let companions = self
                .expecting(claim.switch())
                .filter(|other| is_other_nic_in_place(other));
            findings.push(if companions.count() > 1 {
                self.crossed([here, claim.switch()])
            } else {
                self.explain(claim, here)
            });
        }
        findings
    }

    /// How many mistakes, in halves, it would take for this switch to be `here`. A NIC that would
    /// then be out of place counts half if one mistake explains both it and its server's other NIC.
    fn mistakes_if_on(&self, here: Switch) -> usize {
        let weight = |claim| match self.explain(claim, here) {
            Finding::WrongSwitch { .. } | Finding::WrongSwitchOrIdentity { .. } => 2,
            _ => 1,
        };
        let foreign = self.agreeing.iter().filter(|claim| claim.switch() != here);
        foreign.map(weight).sum()
    }

    /// Why a NIC that expects another switch is on the switch `found`.
    fn explain(&self, claim: &Claim, found: Switch) -> Finding {
        let (nic, server) = (claim.nic(), claim.server);
        let Some(other) = claim.hello.other_nic else {
            let place = None;
            return match self.missing(found, nic.port).next() {
                Some(_) => Finding::WrongSwitchOrIdentity { nic, found, place },
                None => Finding::WrongSwitch { nic, found },
            };
        };
        let (other_switch, other_seat) = self.fabric.cable(server, nic.port.other());
        let swapped = (found, other.switch) == (other_switch, claim.switch())
            && self.is_vacant(found, other_seat);
        match (self.cabled_as(claim, found), swapped) {
            (Some(place), true) => Finding::SwappedOrIdentity { server, place },
            (None, true) => Finding::Swapped { server },
            // The other NIC fits both identities, so only this one is evidence.
            (place @ Some(_), false) if is_other_nic_in_place(claim) => {
                Finding::WrongSwitchOrIdentity { nic, found, place }
            }
            (Some(place), false) => Finding::WrongIdentity { server, place },
            (None, false) => Finding::WrongSwitch { nic, found },
        }
    }

    /// The findings about NICs that claim the same seat of `here`. The one with the wrong identity
    /// is the one whose other NIC is cabled as a missing server.
    fn shared_identities(&self, here: Switch) -> Vec<Finding> {
        let claims: Vec<_> = self.expecting(here).collect();
        let mut findings = Vec::new();
        for rivals in claims.chunk_by(|one, other| one.nic() == other.nic()) {
            let [first, second, ..] = rivals else {
                continue;
            };
            let server = first.server;
            let places = rivals
                .iter()
                .filter_map(|claim| self.cabled_as(claim, here));
            let before = findings.len();
            findings.extend(places.map(|place| Finding::WrongIdentity { server, place }));
            if findings.len() == before {
                let macs = [first.mac, second.mac];
                findings.push(Finding::SharedIdentity { server, macs });
            }
        }
        findings
    }

    /// The server that the claimant is cabled as: one that is missing from the switch `found`, and
    /// whose other cable should lead where the claimant's does.
    fn cabled_as(&self, claim: &Claim, found: Switch) -> Option<Server> {
        let (port, other) = (claim.hello.port, claim.hello.other_nic?);
        let fits = |&server: &Server| self.fabric.cable(server, port.other()).0 == other.switch;
        self.missing(found, port).find(fits)
    }

    /// The finding that NICs of two switches hear each other. It names the first NIC of each.
    fn crossed(&self, switches: [Switch; 2]) -> Finding {
        let mut nics = switches.map(|switch| {
            let first = self.seats[&switch].first().unwrap_or_default();
            let (server, port) = self.fabric.seated(switch, first);
            NicName { server, port }
        });
        nics.sort();
        Finding::Crossed { nics }
    }

    /// The agreeing NICs that expect to be on `switch`.
    fn expecting(&self, switch: Switch) -> impl Iterator<Item = &Claim> {
        self.agreeing
            .iter()
            .filter(move |claim| claim.switch() == switch)
    }

    /// The servers whose `port` belongs on `switch`, and is not heard.
    fn missing(&self, switch: Switch, port: Port) -> impl Iterator<Item = Server> {
        let seats = self.members.seats(switch).iter();
        let vacant = seats.filter(move |&seat| self.is_vacant(switch, seat));
        let nics = vacant.map(move |seat| self.fabric.seated(switch, seat));
        nics.filter_map(move |(server, side)| (side == port).then_some(server))
    }

    /// Whether no agreeing NIC claims this seat.
    fn is_vacant(&self, switch: Switch, seat: Seat) -> bool {
        self.seats
            .get(&switch)
            .is_none_or(|seats| !seats.contains(seat))
    }

    /// Whether more than half of a switch's seats are claimed here, and at least two.
    fn is_mostly_present(&self, switch: Switch) -> bool {
        let heard = self.seats[&switch].len();
        heard > 1 && heard > self.members.seats(switch).len() / 2
    }
}

/// Whether two NICs have settings that work together.
fn agree(one: &Claim, other: &Claim) -> bool {
    wiring::difference(&one.hello, &other.hello).is_none()
}

/// Whether the server's other NIC is where it should be, and has its seat to itself.
fn is_other_nic_in_place(claim: &Claim) -> bool {
    let cable = claim
        .hello
        .fabric
        .cable(claim.server, claim.hello.port.other());
    let in_place = NicLocation {
        switch: cable.0,
        contested: false,
    };
    claim.hello.other_nic == Some(in_place)
}

/// The one candidate with the highest score. The error has two that tie for it, or `None` if there
/// is no candidate.
fn sole_best<T: Copy, S: Ord>(
    candidates: impl IntoIterator<Item = T>,
    score: impl Fn(&T) -> S,
) -> Result<T, Option<[T; 2]>> {
    let mut scored: Vec<_> = candidates
        .into_iter()
        .map(|candidate| (score(&candidate), candidate))
        .collect();
    scored.sort_by(|one, other| other.0.cmp(&one.0));
    match &scored[..] {
        [] => Err(None),
        [first, second, ..] if first.0 == second.0 => Err(Some([first.1, second.1])),
        [first, ..] => Ok(first.1),
    }
}
