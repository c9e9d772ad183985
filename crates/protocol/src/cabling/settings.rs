//! Works out who is at fault when the NICs on a switch have different settings.
//!
//! The identity that such a NIC claims proves nothing, since every fabric has a `0:00`. It is taken
//! for one of the fabric's servers only if that server belongs on this switch and is missing from
//! it. Any other is a stranger, and goes by its MAC address.

use std::collections::BTreeSet;

use dpillar_topology::{Fabric, Membership, Server};
use dpillar_wire::control::{Finding, MembershipDigest, Party};

use super::survey::Survey;
use crate::neighbors::wiring::{Claim, agree, difference};

impl Survey {
    /// The findings about the NICs whose settings differ from this one's.
    pub fn wrong_settings(&self, members: &Membership) -> Vec<Finding> {
        let mut groups: Vec<Vec<Claim>> = Vec::new();
        for &claim in &self.disagreeing {
            match groups.iter_mut().find(|group| agree(&group[0], &claim)) {
                Some(group) => group.push(claim),
                None => groups.push(vec![claim]),
            }
        }
        let stronger = groups.iter().max_by_key(|group| strength(group));
        let stronger = stronger.filter(|group| strength(group) > strength(&self.agreeing));
        if let Some(finding) = stronger.and_then(|group| self.own_fault(group, members)) {
            return vec![finding];
        }
        let against = |group: &Vec<Claim>| self.findings_against(group, members);
        groups.iter().flat_map(against).collect()
    }

    /// The finding that this server is at fault, if it is one that the `majority` is missing. It is
    /// not if its other NIC has found a fabric that agrees with it.
    fn own_fault(&self, majority: &[Claim], members: &Membership) -> Option<Finding> {
        let theirs = majority[0].hello;
        let members = if theirs.fabric == members.fabric()
            && theirs.membership == MembershipDigest::of(members)
        {
            members.clone()
        } else {
            Membership::first(theirs.fabric, theirs.membership.filled).ok()?
        };
        let is_missed = missing_server(&self.own, majority, &members).is_some();
        let [has, usual] = difference(&self.own.hello, &theirs)?;
        let party = Party::Named(self.own.server);
        (is_missed && self.own.hello.other_nic.is_none()).then_some(Finding::WrongSetting {
            party,
            has,
            usual,
        })
    }

    /// The findings about a group of NICs that agree with each other, and not with this one.
    fn findings_against(&self, group: &[Claim], members: &Membership) -> Vec<Finding> {
        let Some([has, usual]) = difference(&group[0].hello, &self.own.hello) else {
            return Vec::new();
        };
        let as_member = |claim| missing_server(claim, &self.agreeing, members);
        let outvoted = |party| Finding::WrongSetting { party, has, usual };
        // Servers that belong together are all ours, or all strangers. One address will do to find
        // where those are plugged in.
        let Some(servers) = group.iter().map(as_member).collect::<Option<Vec<_>>>() else {
            return vec![outvoted(Party::Unnamed(group[0].mac))];
        };
        if strength(group) < strength(&self.agreeing) {
            return Vec::from_iter(servers.into_iter().map(Party::Named).map(outvoted));
        }
        let mut sides = [(servers[0], has), (self.agreeing[0].server, usual)];
        sides.sort();
        vec![Finding::SettingsDiffer {
            parties: sides.map(|(server, _)| Party::Named(server)),
            have: sides.map(|(_, setting)| setting),
        }]
    }
}

/// The settings that most servers have win. Between equals, as on a two-port switch, those win
/// whose servers have a neighbour that agrees on their other switch.
fn strength(group: &[Claim]) -> (usize, usize) {
    let servers = BTreeSet::from_iter(group.iter().map(|claim| claim.server));
    let backed = group.iter().filter(|claim| claim.hello.other_nic.is_some());
    (servers.len(), backed.count())
}

/// The server that `claim` comes from, among those of `members` that are missing from the switch of
/// the NICs in `group`. That is the one of the same name; or, since with another k all names
/// differ, the only one on its side.
fn missing_server(claim: &Claim, group: &[Claim], members: &Membership) -> Option<Server> {
    let (fabric, port) = (members.fabric(), claim.hello.port);
    let is_heard = |server| group.iter().any(|other| other.server == server);
    let missing: Vec<Server> = members
        .nics_on(group[0].switch())
        .filter_map(|(server, side)| (side == port && !is_heard(server)).then_some(server))
        .collect();
    // Names are compared by their digits, since they are written differently where n is large.
    let name = |fabric: Fabric, server| {
        let digits = (0..fabric.k()).map(|position| fabric.digit(server, position));
        (fabric.column(server), Vec::from_iter(digits))
    };
    let claimed = name(claim.hello.fabric, claim.server);
    let namesake = missing.iter().find(|&&it| name(fabric, it) == claimed);
    match missing[..] {
        [only] if claim.hello.fabric.k() != fabric.k() => Some(only),
        _ => namesake.copied(),
    }
}
