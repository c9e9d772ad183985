//! Reports that servers disagree on the membership: `fabric.servers` or `fabric.absent`.

use std::collections::BTreeSet;

use dpillar_topology::Membership;

use super::sentences::server_list;
use crate::membership::agreement::TOLERATED_DISAGREEMENT;
use crate::membership::notices::Notice;
use crate::neighbors::links::Link;
use crate::port_state::PortState;
use crate::{LinkState, Node, Time};

impl Node {
    /// The disagreements that have lasted longer than a rolling reload takes, one sentence each.
    pub fn disagreements(&self, now: Time) -> Vec<String> {
        let mut sentences = Vec::new();
        if has_lasted(self.agreement().differing_since, now) {
            for notice in self.agreement().notices.others() {
                // A notice in this server's own name describes its file before the last reload.
                if notice.origin != self.settings().identity {
                    sentences.push(self.difference_sentence(notice));
                }
            }
            sentences.extend(self.older_daemons_sentence());
        }
        sentences.extend(self.outsiders_sentence(now));
        sentences
    }

    /// Whether a link is one-way because the neighbour is configured with another membership, and
    /// so will not use it.
    pub(super) fn is_refused_for_its_membership(&self, port: &PortState, link: &Link) -> bool {
        link.state == LinkState::OneWay
            && port
                .peer_of(link)
                .is_some_and(|peer| peer.hello.configured() != self.agreement().digest)
    }

    /// Says how another server's membership differs from this server's, and what follows from that.
    fn difference_sentence(&self, other: &Notice) -> String {
        let own = &self.settings().members;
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
        let is_left_out = !other.members.contains(self.settings().identity);
        let outcome = if is_left_out && self.has_refused_link() {
            "that leaves this server out".into()
        } else {
            format!(
                "until they agree, the fabric has {}",
                self.members().count()
            )
        };
        format!(
            "servers disagree on fabric.{key}: {origin} {theirs}, and this server {ours}; \
             {outcome}"
        )
    }

    /// Whether any neighbour refuses its link to this server over the membership.
    fn has_refused_link(&self) -> bool {
        self.ports().iter().any(|port| {
            let mut links = port.links.iter();
            links.any(|(_, link)| self.is_refused_for_its_membership(port, link))
        })
    }

    /// Names the neighbours whose release knows only whole fabrics, if this one is not whole.
    fn older_daemons_sentence(&self) -> Option<String> {
        let servers = Vec::from_iter(BTreeSet::from_iter(self.neighbors_without_digest()));
        if servers.is_empty() || self.settings().members.is_whole() {
            return None;
        }
        Some(format!(
            "the daemon on {} is too old for fabric.servers and fabric.absent: upgrade it",
            server_list(self.fabric(), &servers)
        ))
    }

    /// Names the servers that have been heard for a while, but are not members.
    fn outsiders_sentence(&self, now: Time) -> Option<String> {
        let outsiders: BTreeSet<_> = self
            .ports()
            .iter()
            .filter(|port| has_lasted(port.links.outsiders_since, now))
            .flat_map(|port| self.servers_in(port, port.links.outsiders))
            .collect();
        if outsiders.is_empty() {
            return None;
        }
        Some(format!(
            "heard {}, outside this fabric of {} servers: change fabric.servers or \
             fabric.absent to take it in, or stop its daemon",
            server_list(self.fabric(), &Vec::from_iter(outsiders)),
            self.members().count()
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
