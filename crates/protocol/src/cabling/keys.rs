//! Works out who has the wrong key.
//!
//! Frames that fail authentication are not read, so no hello can settle that. Instead each server
//! counts its own neighbours, on both ports, that share its key and that do not, and the majority
//! is taken to be right.

use std::collections::{BTreeMap, BTreeSet};

use dpillar_forwarding::Time;
use dpillar_topology::{Port, Server};
use dpillar_wire::Mac;
use dpillar_wire::control::Finding;

use crate::faults::map::FaultMap;
use crate::neighbors::{Neighbors, PeerId, PortNeighbors, wiring};
use crate::output::LinkState;
use crate::settings::Settings;

/// What a server knows that bears on keys.
pub struct KeyEvidence<'a> {
    pub settings: &'a Settings,
    pub neighbors: &'a Neighbors,
    pub faults: &'a FaultMap,
}

impl KeyEvidence<'_> {
    /// The findings about keys on a port.
    pub fn findings(&self, port: Port, now: Time) -> Vec<Finding> {
        let me = self.settings.identity;
        let here = self.neighbors_with_other_keys(&self.neighbors[port], now);
        let Some(&first) = here.keys().next() else {
            return Vec::new();
        };
        let there = self.neighbors_with_other_keys(&self.neighbors[port.other()], now);
        let differing = BTreeSet::from_iter(here.keys().chain(there.keys())).len();
        let claims = self.neighbors.ports().iter().flat_map(PortNeighbors::heard);
        let agreeing = BTreeSet::from_iter(claims.map(|claim| claim.server)).len();
        let wrong_key = |(server, signed)| Finding::WrongKey { server, signed };
        let has_ally_here = self.neighbors[port].heard().next().is_some();
        if agreeing > 0 && here.len() > 1 && !has_ally_here {
            // This cable may lead to another fabric, whose servers have the same names as ours.
            Vec::new()
        } else if agreeing + 1 > differing {
            // This server votes too.
            here.into_iter().map(wrong_key).collect()
        } else if agreeing == 0 && differing > 1 {
            vec![wrong_key((me, !self.settings.keyring.keys.is_empty()))]
        } else {
            let servers = [me.min(first), me.max(first)];
            vec![Finding::KeysDiffer { servers }]
        }
    }

    /// The neighbours on a port that seem to have no key in common with this server, and whether
    /// each signs its frames. A frame that fails authentication proves nothing, so it counts only
    /// as the explanation of a seat that is silent anyway.
    fn neighbors_with_other_keys(
        &self,
        heard: &PortNeighbors,
        now: Time,
    ) -> BTreeMap<Server, bool> {
        if self.settings.keyring.keys.is_empty() {
            let signers = self.unanswering_signers(heard);
            return signers.map(|server| (server, true)).collect();
        }
        let is_silent = |seat| {
            let mut links = heard.links.iter();
            links.any(|(other, link)| other == seat && link.state == LinkState::Down)
        };
        let refused = heard
            .unauthenticated_senders(now)
            .filter(|(seat, _)| seat.is_some_and(is_silent));
        refused
            .map(|(_, refused)| (refused.sender.server, refused.signed))
            .collect()
    }

    /// The servers that seem to have a key, when this one has none. A server without a key refuses
    /// nothing: it hears signed hellos, and gets no answers to its challenges. A one-way cable
    /// looks the same, but would leave each of its two servers its other links.
    fn unanswering_signers(&self, heard: &PortNeighbors) -> impl Iterator<Item = Server> {
        let is_shut_out = |port: &PortNeighbors| {
            port.peers.verified.is_empty() && port.peers.unverified.values().any(|peer| peer.signed)
        };
        let mut in_use = self
            .neighbors
            .ports()
            .iter()
            .filter(|port| port.links.expected.len() > 1);
        let is_shut_out = in_use.all(is_shut_out);
        let signers = self.unverified_signers(heard);
        let servers = signers.filter_map(|(id, is_missed)| is_missed.then_some(id.server));
        servers.filter(move |&server| is_shut_out || !self.faults.has_a_link(server))
    }

    /// The address of a NIC that signs its hellos, does not answer this server, which has no key,
    /// and is none of its neighbours.
    pub fn signing_stranger(&self, port: Port) -> Option<Mac> {
        let mut signers = self.unverified_signers(&self.neighbors[port]);
        let (id, _) = signers.find(|(_, is_missed)| !is_missed)?;
        self.settings.keyring.keys.is_empty().then_some(id.mac)
    }

    /// The peers on a port that sign their hellos and have not answered, and whether each claims
    /// the seat of a neighbour that is not heard otherwise.
    fn unverified_signers(&self, heard: &PortNeighbors) -> impl Iterator<Item = (PeerId, bool)> {
        let peers = &heard.peers;
        let unverified = peers.unverified.iter();
        let signers =
            unverified.filter(|(id, peer)| peer.signed && !peers.verified.contains_key(id));
        signers.map(|(&id, peer)| {
            let seat = wiring::seat(self.settings, heard.port, id.server, &peer.hello);
            let is_vacant =
                |seat| heard.links.expected.contains(seat) && heard.links.get(seat).peer.is_none();
            (id, seat.is_ok_and(is_vacant))
        })
    }
}
