//! Tells an operator that servers differ on `fabric.servers` or `fabric.absent`.

use std::collections::BTreeSet;

use super::sentences::list;
use crate::protocol::membership::agreement::TOLERATED;
use crate::protocol::membership::notices::Notice;
use crate::protocol::neighbors::links::Link;
use crate::protocol::port_state::PortState;
use crate::protocol::{LinkState, Node, Time};
use crate::topology::Membership;

impl Node {
    /// The disagreements that have lasted, one sentence each.
    pub fn disagreements(&self, now: Time) -> Vec<String> {
        let has_lasted = |since: Option<Time>| since.is_some_and(|it| now >= it + TOLERATED);
        let mut sentences = Vec::new();
        if has_lasted(self.agreement().differing_since) {
            // A notice in this server's own name tells of its file before the last reload.
            let others = self.agreement().notices.others();
            let others = others.filter(|it| it.origin != self.settings().identity);
            sentences.extend(others.map(|it| self.difference(it)));
            sentences.extend(self.older_daemons());
        }
        let ports = self.ports().iter();
        let ports = ports.filter(|it| has_lasted(it.links.outsiders_since));
        let outsiders = ports.flat_map(|it| self.servers_in(it, it.links.outsiders));
        let outsiders = Vec::from_iter(BTreeSet::from_iter(outsiders));
        if !outsiders.is_empty() {
            sentences.push(format!(
                "heard {}, outside this fabric of {} servers: change fabric.servers or \
                 fabric.absent to take it in, or stop its daemon",
                list(self.fabric(), &outsiders),
                self.members().count()
            ));
        }
        sentences
    }

    /// Whether a neighbour that is configured with other servers will not use the link.
    pub(super) fn is_refused_for_its_membership(&self, port: &PortState, link: &Link) -> bool {
        let peer = port
            .peer_of(link)
            .filter(|_| link.state == LinkState::OneWay);
        peer.is_some_and(|it| it.hello.configured() != self.agreement().digest)
    }

    fn difference(&self, other: &Notice) -> String {
        let (fabric, own) = (self.fabric(), &self.settings().members);
        let origin = fabric.name(other.origin);
        let (key, theirs, ours) = match other.members.filled() == own.filled() {
            false => (
                "servers",
                format!("has {}", other.members.filled()),
                own.filled().to_string(),
            ),
            true => (
                "absent",
                format!("retires {}", retired(&other.members)),
                retired(own),
            ),
        };
        let is_shut_out = |port: &PortState| {
            let mut links = port.links.iter();
            links.any(|(_, link)| self.is_refused_for_its_membership(port, link))
        };
        let is_left_out = !other.members.contains(self.settings().identity);
        let outcome = match is_left_out && self.ports().iter().any(is_shut_out) {
            true => "that leaves this server out".into(),
            false => format!(
                "until they agree, the fabric has {}",
                self.members().count()
            ),
        };
        format!(
            "servers disagree on fabric.{key}: {origin} {theirs}, and this server {ours}; \
             {outcome}"
        )
    }

    fn older_daemons(&self) -> Option<String> {
        let silent = self.neighbors_without_digest();
        let servers = Vec::from_iter(BTreeSet::from_iter(silent));
        (!servers.is_empty() && !self.settings().members.is_whole()).then(|| {
            format!(
                "the daemon on {} is too old for fabric.servers and fabric.absent: upgrade it",
                list(self.fabric(), &servers)
            )
        })
    }
}

fn retired(members: &Membership) -> String {
    match members.absent() {
        [] => "none".into(),
        servers => list(members.fabric(), servers),
    }
}
