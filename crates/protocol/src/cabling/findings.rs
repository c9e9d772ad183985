//! Keeps this server's list of the mistakes that it can see, and chooses those that it reports to
//! the fabric.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dpillar_topology::{Port, Server};
use dpillar_wire::Mac;
use dpillar_wire::control::Finding;

use super::inquiry::Inquiry;
use super::survey::Survey;
use super::wiring;
use super::wiring::Claim;
use crate::neighbors::peers::PeerId;
use crate::port_state::PortState;
use crate::{LinkState, Node, Time, next_multiple};

/// The most findings that are kept for a port. No single mistake causes more.
const MAX_PER_PORT: usize = 4;

impl Node {
    /// Surveys both ports, once in each hello interval, just before the hellos go.
    pub(crate) fn survey_cabling(&mut self, now: Time) {
        if now < self.next_survey {
            return;
        }
        self.next_survey = next_multiple(now, self.settings.timers.interval);
        self.locate_other_nics();
        for (port, found) in Port::BOTH.into_iter().zip(self.findings_from_hellos()) {
            let mut findings = BTreeSet::from_iter(self.key_findings(port, now));
            findings.extend(found);
            let before = &self.suspected[port];
            let dated = |finding| (finding, before.get(&finding).copied().unwrap_or(now));
            let suspected = findings.into_iter().take(MAX_PER_PORT).map(dated).collect();
            self.suspected[port] = suspected;
        }
        self.findings_to_report = self.choose_reports(now);
    }

    /// The mistakes that have been suspected on a port for long enough to be believed.
    pub fn findings(&self, port: Port, now: Time) -> impl Iterator<Item = Finding> {
        self.suspected_for(port, self.confirmation_time(), now)
    }

    /// How long a mistake must be suspected before it is believed. A survey made while cables are
    /// being moved is wrong until the NICs that went have timed out and the others have said so.
    fn confirmation_time(&self) -> Duration {
        self.settings.timers.hold() + 2 * self.settings.timers.interval
    }

    /// The mistakes that have been suspected on a port for at least `time`.
    fn suspected_for(
        &self,
        port: Port,
        time: Duration,
        now: Time,
    ) -> impl Iterator<Item = Finding> {
        let suspected = self.suspected[port].iter();
        suspected.filter_map(move |(&finding, &since)| (now >= since + time).then_some(finding))
    }

    /// The mistakes that the hellos on each port show now.
    fn findings_from_hellos(&self) -> [Vec<Finding>; 2] {
        if self.ports.iter().all(PortState::is_as_planned) {
            return Default::default();
        }
        let surveys = Port::BOTH.map(|port| self.survey(port));
        let mut all = Inquiry::new(self.settings.identity, &surveys, self.members()).findings();
        for survey in surveys.iter().flatten() {
            let findings = &mut all[survey.own.hello.port.index()];
            findings.extend(survey.wrong_settings(self.members()));
            findings.extend(survey.shared_macs());
        }
        all
    }

    /// The survey of what a port hears now. `None` if it has no NIC.
    fn survey(&self, port: Port) -> Option<Survey> {
        let port_state = &self.ports[port];
        let own = Claim {
            mac: port_state.nic?.mac,
            server: self.settings.identity,
            hello: port_state.hello(&self.settings, self.digests()),
        };
        Some(Survey::new(own, port_state.heard()))
    }

    /// Has the hellos of each port that hears a mismatched NIC say where the server's other NIC
    /// seems to be.
    fn locate_other_nics(&mut self) {
        for port in Port::BOTH {
            let is_needed = self.ports[port].links.mismatched_nics > 0;
            self.ports[port].other_nic = if is_needed {
                self.survey(port.other())
                    .and_then(|survey| survey.location(self.members()))
            } else {
                None
            };
        }
    }

    /// The findings that this server is to put in the fault map. The servers on a switch
    /// mostly have the same findings, and the lowest seat reports them. The others wait an interval
    /// for that, and then report what it has left out.
    fn choose_reports(&self, now: Time) -> Vec<Finding> {
        let mut reports = BTreeSet::new();
        for port_state in &self.ports {
            if self.suspected[port_state.port].is_empty() {
                continue;
            }
            let lower_servers = self.servers_in(port_state, port_state.linked_lower_seats());
            let wait = if lower_servers.is_empty() {
                Duration::ZERO
            } else {
                self.settings.timers.interval
            };
            let is_reported = |finding: &Finding| {
                lower_servers
                    .iter()
                    .any(|&server| self.faults.findings(server).contains(finding))
            };
            let findings =
                self.suspected_for(port_state.port, self.confirmation_time() + wait, now);
            reports.extend(findings.filter(|finding| !is_reported(finding)));
        }
        // A lossy cable comes first, since only its owner can report it, and other servers must
        // know of it before they take a cable of their own out of use.
        let all = self.lossy_cable_findings().chain(reports);
        all.take(Finding::PER_RECORD).collect()
    }

    /// The findings about keys on a port. Frames that fail authentication are not read, so no hello
    /// can settle who has the wrong key. Instead each server counts its own neighbours, on both
    /// ports, that share its key and that do not, and the majority is taken to be right.
    fn key_findings(&self, port: Port, now: Time) -> Vec<Finding> {
        let me = self.settings.identity;
        let here = self.neighbors_with_other_keys(&self.ports[port], now);
        let Some(&first) = here.keys().next() else {
            return Vec::new();
        };
        let there = self.neighbors_with_other_keys(&self.ports[port.other()], now);
        let differing = BTreeSet::from_iter(here.keys().chain(there.keys())).len();
        let heard = self.ports.iter().flat_map(PortState::heard);
        let agreeing = BTreeSet::from_iter(heard.map(|claim| claim.server)).len();
        let wrong_key = |(server, signed)| Finding::WrongKey { server, signed };
        let has_ally_here = self.ports[port].heard().next().is_some();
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
        port_state: &PortState,
        now: Time,
    ) -> BTreeMap<Server, bool> {
        if self.settings.keyring.keys.is_empty() {
            let signers = self.unanswering_signers(port_state);
            return signers.map(|server| (server, true)).collect();
        }
        let is_silent = |seat| {
            let mut links = port_state.links.iter();
            links.any(|(other, link)| other == seat && link.state == LinkState::Down)
        };
        let refused = port_state
            .unauthenticated_senders(now)
            .filter(|(seat, _)| seat.is_some_and(is_silent));
        refused
            .map(|(_, refused)| (refused.sender.server, refused.signed))
            .collect()
    }

    /// The servers that seem to have a key, when this one has none. A server without a key refuses
    /// nothing: it hears signed hellos, and gets no answers to its challenges. A one-way cable
    /// looks the same, but would leave each of its two servers its other links.
    fn unanswering_signers(&self, port_state: &PortState) -> impl Iterator<Item = Server> {
        let is_shut_out = |port: &PortState| {
            port.peers.verified.is_empty() && port.peers.unverified.values().any(|peer| peer.signed)
        };
        let mut in_use = self
            .ports
            .iter()
            .filter(|port| port.links.expected.len() > 1);
        let is_shut_out = in_use.all(is_shut_out);
        let signers = self.unverified_signers(port_state);
        let servers = signers.filter_map(|(id, is_missed)| is_missed.then_some(id.server));
        servers.filter(move |&server| is_shut_out || !self.faults.has_a_link(server))
    }

    /// The address of a NIC that signs its hellos, does not answer this server, which has no key,
    /// and is none of its neighbours.
    pub fn signing_stranger(&self, port: Port) -> Option<Mac> {
        let mut signers = self.unverified_signers(&self.ports[port]);
        let (id, _) = signers.find(|(_, is_missed)| !is_missed)?;
        self.settings.keyring.keys.is_empty().then_some(id.mac)
    }

    /// The peers on a port that sign their hellos and have not answered, and whether each claims
    /// the seat of a neighbour that is not heard otherwise.
    fn unverified_signers(&self, port_state: &PortState) -> impl Iterator<Item = (PeerId, bool)> {
        let peers = &port_state.peers;
        let unverified = peers.unverified.iter();
        let signers =
            unverified.filter(|(id, peer)| peer.signed && !peers.verified.contains_key(id));
        signers.map(|(&id, peer)| {
            let seat = wiring::seat(&self.settings, port_state.port, id.server, &peer.hello);
            let is_vacant = |seat| {
                port_state.links.expected.contains(seat)
                    && port_state.links.get(seat).peer.is_none()
            };
            (id, seat.is_ok_and(is_vacant))
        })
    }
}
