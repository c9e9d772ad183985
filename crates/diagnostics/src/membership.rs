//! Reports that servers disagree on the membership: `fabric.servers` or `fabric.absent`.

use std::collections::BTreeSet;
use std::time::Duration;

use dpillar_protocol::neighbors::{Link, PortNeighbors};
use dpillar_protocol::{LinkState, Time};
use dpillar_topology::Membership;
use dpillar_wire::control::{ListedServers, Standing};

use crate::Diagnostics;
use crate::findings::server_list;

/// A disagreement that is over sooner is taken for a reload in progress, and is not reported.
pub const TOLERATED_DISAGREEMENT: Duration = Duration::from_secs(5);
const RETIRED: &str = "this server has been retired: stop its daemon; to bring it back, move its \
    configuration away and run `dpillar join`";

impl Diagnostics<'_> {
    /// The disagreements that have lasted longer than a rolling reload takes, one sentence each.
    pub fn disagreements(&self) -> Vec<String> {
        let roster = self.membership.roster();
        if roster.standing(self.settings.identity) == Some(Standing::Retired) {
            return vec![RETIRED.into()];
        }
        if self.settings.has_joined && !self.membership.is_member() && roster.files().is_some() {
            return vec![
                "the other servers' files no longer list this one: stop its daemon".into(),
            ];
        }
        let differing = self.membership.differing();
        let lasting = differing.filter(|&(_, since)| has_lasted(Some(since), self.now));
        let difference = lasting.map(|(other, _)| self.difference_sentence(other));
        difference
            .into_iter()
            .chain(self.outsiders_sentence())
            .collect()
    }

    /// Whether a link is one-way because the neighbour does not count this server as a member, and
    /// so will not use it.
    pub(super) fn is_refused_for_its_membership(&self, port: &PortNeighbors, link: &Link) -> bool {
        let theirs = port.peer_of(link).and_then(|peer| peer.hello.roster);
        let differs = theirs.is_some_and(|digest| digest != self.membership.roster().digest());
        link.state == LinkState::OneWay && (differs || !self.membership.is_member())
    }

    /// Says how another server's membership differs from this server's, and what follows from that.
    fn difference_sentence(&self, other: &ListedServers) -> String {
        let own = &self.settings.members;
        let origin = self.fabric().name(other.origin);
        let (key, theirs, ours);
        if other.members.filled() == own.filled() {
            key = "absent";
            theirs = format!("retires {}", retired(&other.members));
            ours = retired(own);
        } else {
            key = "servers";
            theirs = format!("has {}", other.members.filled());
            ours = own.filled().to_string();
        }
        let outcome = if !self.membership.is_member() {
            "that leaves this server out".into()
        } else {
            format!(
                "until they agree, the fabric has {}",
                self.membership.in_force.members.count()
            )
        };
        format!(
            "servers disagree on fabric.{key}: {origin} {theirs}, and this server {ours}; \
             {outcome}"
        )
    }

    /// Names the servers that have been heard for a while, but are not members.
    fn outsiders_sentence(&self) -> Option<String> {
        let outsiders: BTreeSet<_> = self
            .neighbors
            .ports()
            .iter()
            .filter(|port| has_lasted(port.links.outsiders_since, self.now))
            .flat_map(|port| port.servers_in(self.fabric(), port.links.outsiders))
            .collect();
        if outsiders.is_empty() {
            return None;
        }
        Some(format!(
            "heard {}, outside this fabric of {} servers: stop its daemon; to take it in, \
             change fabric.servers or fabric.absent, or have it run `dpillar join`",
            server_list(self.fabric(), &Vec::from_iter(outsiders)),
            self.membership.in_force.members.count()
        ))
    }
}

/// Whether a disagreement that began at `since` has lasted long enough to be reported.
fn has_lasted(since: Option<Time>, now: Time) -> bool {
    since.is_some_and(|since| now >= since + TOLERATED_DISAGREEMENT)
}

/// Names the servers in a membership's `fabric.absent`.
fn retired(members: &Membership) -> String {
    match members.absent() {
        [] => "none".into(),
        servers => server_list(members.fabric(), servers),
    }
}
