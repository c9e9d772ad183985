//! The NICs that one port hears, and what is amiss among them whatever the cause may be.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use dpillar_topology::{Membership, Switch};
use dpillar_wire::control::{Finding, NicLocation, NicName};

use crate::neighbors::wiring;
use crate::neighbors::wiring::Claim;

/// The claims of one NIC and of all the peers that it hears.
pub struct Survey {
    pub own: Claim,
    /// The NICs whose settings agree with this one's, itself included. They are sorted, so that
    /// every server lists them in the same order.
    pub agreeing: Vec<Claim>,
    /// The NICs whose settings differ from this one's, in the same order.
    pub disagreeing: Vec<Claim>,
}

impl Survey {
    pub fn new(own: Claim, heard: impl Iterator<Item = Claim>) -> Self {
        let named = heard.filter(|claim| claim.hello.fabric.contains(claim.server));
        let mut all: Vec<_> = named.chain([own]).collect();
        all.sort_by_key(|claim| (claim.nic(), claim.mac));
        let (agreeing, disagreeing) = all
            .into_iter()
            .partition(|claim| wiring::agree(claim, &own));
        Self {
            own,
            agreeing,
            disagreeing,
        }
    }

    /// Where this NIC seems to be.
    pub fn location(&self, members: &Membership) -> Option<NicLocation> {
        let peers = self.agreeing.iter().filter(|claim| **claim != self.own);
        locate(self.own.nic(), peers.map(Claim::nic), members)
    }

    /// The agreeing NICs, grouped by the switch that they expect to be on, the largest group first.
    pub fn groups(&self) -> Vec<Vec<Claim>> {
        let mut groups = BTreeMap::<Switch, Vec<Claim>>::new();
        for &claim in &self.agreeing {
            groups.entry(claim.switch()).or_default().push(claim);
        }
        let mut groups = Vec::from_iter(groups.into_values());
        groups.sort_by_key(|group| Reverse(group.len()));
        groups
    }

    /// Two NICs that hear each other and should not, if there are any: they claim one seat, or
    /// expect different switches.
    pub fn clash(&self) -> Option<[Claim; 2]> {
        self.rivals_for_a_seat()
            .or_else(|| match &self.groups()[..] {
                [most, next, ..] => Some([most[0], next[0]]),
                _ => None,
            })
    }

    /// The finding that tells of the [clash](Self::clash), and names no cause.
    pub fn observation(&self) -> Option<Finding> {
        let [one, other] = self.clash()?;
        Some(if one.nic() == other.nic() {
            Finding::SharedIdentity {
                server: one.server,
                macs: [one.mac, other.mac],
            }
        } else {
            let nics = [one.nic().min(other.nic()), one.nic().max(other.nic())];
            Finding::Crossed { nics }
        })
    }

    /// A finding for each NIC that has the MAC address of an earlier one.
    pub fn shared_macs(&self) -> Vec<Finding> {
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

    fn rivals_for_a_seat(&self) -> Option<[Claim; 2]> {
        let mut pairs = self.agreeing.windows(2).map(|pair| [pair[0], pair[1]]);
        pairs.find(|[one, other]| one.nic() == other.nic())
    }
}

/// Where a NIC that hears these `peers` seems to be: on its own switch if most of that is heard,
/// and otherwise on the one that most peers expect. `None` on a tie, or if it hears nobody.
///
/// This is evidence, and may well be wrong. A server that reads it in a hello works out what it
/// would have been under each hypothesis, so every release must compute it alike.
pub fn locate(
    nic: NicName,
    peers: impl Iterator<Item = NicName>,
    members: &Membership,
) -> Option<NicLocation> {
    let expected_by = |nic: NicName| members.fabric().cable(nic.server, nic.port).0;
    let expected = expected_by(nic);
    let mut votes = BTreeMap::<Switch, u32>::new();
    let mut present = BTreeSet::from([nic]);
    let mut contested = false;
    for peer in peers {
        *votes.entry(expected_by(peer)).or_default() += 1;
        contested |= peer == nic;
        if expected_by(peer) == expected {
            present.insert(peer);
        }
    }
    let switch = if is_most_of(expected, present.len(), members) {
        expected
    } else {
        let most = votes.values().max()?;
        let mut leaders = votes.iter().filter(|(_, votes)| *votes == most);
        let (&leader, _) = leaders.next()?;
        leaders.next().is_none().then_some(leader)?
    };
    Some(NicLocation { switch, contested })
}

/// Whether so many NICs are more than half of those that belong on a switch, and at least two.
pub fn is_most_of(switch: Switch, count: usize, members: &Membership) -> bool {
    count > 1 && count > members.seats(switch).len() as usize / 2
}
