//! Reports that servers disagree on the membership: `fabric.servers` or `fabric.absent`.

use std::collections::BTreeSet;
use std::time::Duration;

use dpillar_protocol::membership::Notice;
use dpillar_protocol::neighbors::{Link, PortNeighbors};
use dpillar_protocol::{LinkState, Time};
use dpillar_topology::Membership;
use dpillar_wire::control::MembershipDigest;

use crate::Diagnostics;
use crate::findings::server_list;

/// A disagreement that is over sooner is taken for a reload in progress, and is not reported.
pub const TOLERATED_DISAGREEMENT: Duration = Duration::from_secs(5);

impl Diagnostics<'_> {
    /// The disagreements that have lasted longer than a rolling reload takes, one sentence each.
    pub fn disagreements(&self) -> Vec<String> {
        let mut sentences = Vec::new();
        if has_lasted(self.membership.differing_since(), self.now) {
            for notice in self.membership.differing() {
                // A notice in this server's own name describes its file before the last reload.
                if notice.origin != self.settings.identity {
                    sentences.push(self.difference_sentence(notice));
                }
            }
        }
        sentences.extend(self.outsiders_sentence());
        sentences
    }

    /// Whether a link is one-way because the neighbour is configured with another membership, and
    /// so will not use it.
    pub(super) fn is_refused_for_its_membership(&self, port: &PortNeighbors, link: &Link) -> bool {
        link.state == LinkState::OneWay
            && port.peer_of(link).is_some_and(|peer| {
                peer.hello.membership != MembershipDigest::of(&self.settings.members)
            })
    }

    /// Says how another server's membership differs from this server's, and what follows from that.
    fn difference_sentence(&self, other: &Notice) -> String {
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
        let is_left_out = !other.members.contains(self.settings.identity);
        let outcome = if is_left_out && self.has_refused_link() {
            "that leaves this server out".into()
        } else {
            format!(
                "until they agree, the fabric has {}",
                self.membership.in_force().count()
            )
        };
        format!(
            "servers disagree on fabric.{key}: {origin} {theirs}, and this server {ours}; \
             {outcome}"
        )
    }

    /// Whether any neighbour refuses its link to this server over the membership.
    fn has_refused_link(&self) -> bool {
        self.neighbors.ports().iter().any(|port| {
            let mut links = port.links.iter();
            links.any(|(_, link)| self.is_refused_for_its_membership(port, link))
        })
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
            "heard {}, outside this fabric of {} servers: change fabric.servers or \
             fabric.absent to take it in, or stop its daemon",
            server_list(self.fabric(), &Vec::from_iter(outsiders)),
            self.membership.in_force().count()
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
