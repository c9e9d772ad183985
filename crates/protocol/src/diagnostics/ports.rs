//! Reports on this server's own two ports: the neighbours on each, and which problems each has.
//! `problem.rs` words those problems.
//!
//! A problem is reported by its best explanation. Findings come first, and only the links that no
//! finding explains are reported by their states.

use dpillar_topology::{Port, Seat, SeatSet, port_number};
use dpillar_wire::control::{Finding, LossRate, Party, Subject, Symptom};
use serde::{Deserialize, Serialize};

use super::problem::{MismatchedNic, Problem};
use crate::cabling::effects::{Effects, seated};
use crate::cabling::wiring;
use crate::cabling::wiring::Mismatch;
use crate::neighbors::links::Link;
use crate::port_state::PortState;
use crate::{LinkState, Node, Time};

/// The most mistakes, or mismatched NICs, that are named on one port.
const MISTAKES_NAMED: usize = 4;
/// The most servers whose findings are searched for the cause of a link that is not up. The control
/// thread does that search, and must not be late with a hello.
const REPORTERS_CONSULTED: usize = 256;

/// A server that belongs on one of this server's switches, and the state of the link to it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Neighbor {
    pub port: Port,
    pub server: String,
    pub state: LinkState,
    pub switch: String,
    /// The neighbour's port on the switch, counted from 1.
    pub switch_port: u32,
    pub mac: Option<String>,
    pub mtu: Option<u16>,
    /// How long the link has been in this state.
    pub state_seconds: f64,
    /// How long ago the neighbour was last heard.
    pub last_heard_seconds: Option<f64>,
    /// The share of the neighbour's frames that is lost on the way here, to congestion or to a bad
    /// cable. `None` if the neighbour is not heard, or if its release cannot count them.
    #[serde(default)]
    pub loss_in: Option<LossRate>,
    /// The same for this server's frames on the way there.
    #[serde(default)]
    pub loss_out: Option<LossRate>,
    /// This rate and the next three count data frames, in the last whole second.
    #[serde(default)]
    pub sent_bits_per_second: u64,
    #[serde(default)]
    pub received_bits_per_second: u64,
    #[serde(default)]
    pub sent_frames_per_second: u64,
    #[serde(default)]
    pub received_frames_per_second: u64,
}

impl Node {
    /// Every neighbour on both ports, whether or not it is heard.
    pub fn neighbors(&self, now: Time) -> Vec<Neighbor> {
        let mut neighbors = Vec::new();
        for port in self.ports() {
            for (seat, link) in port.links.iter() {
                neighbors.push(self.describe_neighbor(port, seat, link, now));
            }
        }
        neighbors
    }

    /// How many NICs are heard on a port that do not belong there.
    pub fn mismatched_nic_count(&self, port: Port) -> usize {
        self.ports()[port].links.mismatched_nics
    }

    /// What is wrong on a port that has a carrier, one sentence each.
    pub fn problems(&self, port: Port, now: Time) -> Vec<String> {
        let problems = self.typed_problems(port, now).into_iter();
        problems
            .map(|problem| problem.sentence(self.settings(), port))
            .collect()
    }

    /// The problems of a port, before they are put into words.
    pub(crate) fn typed_problems(&self, port: Port, now: Time) -> Vec<Problem> {
        let port_state = &self.ports()[port];
        let findings = self.relevant_findings(port, now);
        let mut problems = self.mistake_problems(port, &findings, now);
        if self.findings(port, now).next().is_none() {
            problems.extend(self.mismatch_problems(port_state));
        }
        if let Some((_, refused)) = port_state.unauthenticated_senders(now).next() {
            problems.push(Problem::Unauthenticated {
                mac: refused.sender.mac,
                signed: refused.signed,
            });
        }
        if let Some(nic) = port_state.nic.filter(|_| self.has_small_nic(port)) {
            let is_avoided = port_state.avoidance.due.is_some();
            problems.push(Problem::SmallNic {
                mtu: nic.mtu,
                is_avoided,
            });
        }
        if let Some(mac) = self.signing_stranger(port) {
            problems.push(Problem::Unauthenticated { mac, signed: true });
        }
        if let Some(loss) = self.cable_loss(port)
            && let Some(cable) = self.lossy_cable(port)
        {
            problems.push(Problem::LossyCable(loss, cable.usage));
        }
        if port_state.nic.is_some() && self.is_settled(now) {
            problems.extend(self.link_problems(port_state, &findings, now));
        }
        problems
    }

    fn describe_neighbor(&self, port: &PortState, seat: Seat, link: &Link, now: Time) -> Neighbor {
        let fabric = self.fabric();
        let peer = port.peer_of(link);
        let rates = peer.map(|peer| peer.meter.rates).unwrap_or_default();
        Neighbor {
            port: port.port,
            server: fabric.name(fabric.seated(port.switch, seat).0),
            state: link.state,
            switch: fabric.switch_name(port.switch),
            switch_port: port_number(seat),
            mac: link.peer.map(|id| id.mac.to_string()),
            mtu: peer.map(|peer| peer.hello.mtu),
            state_seconds: (now - link.since).as_secs_f64(),
            last_heard_seconds: peer.map(|peer| (now - peer.heard).as_secs_f64()),
            loss_in: peer.and_then(|peer| peer.inbound_loss()),
            loss_out: peer.and_then(|peer| peer.outbound_loss(now)),
            sent_bits_per_second: rates.bits.sent,
            received_bits_per_second: rates.bits.received,
            sent_frames_per_second: rates.frames_sent,
            received_frames_per_second: rates.frames_received,
        }
    }

    /// This server's own findings on a port, and those of other servers that explain why one of the
    /// port's links is not up.
    fn relevant_findings(&self, port: Port, now: Time) -> Vec<Finding> {
        let port_state = &self.ports()[port];
        let mut findings = Vec::new();
        for finding in self.findings(port, now).map(|it| self.best_known(it)) {
            if !findings.contains(&finding) {
                findings.push(finding);
            }
        }
        if port_state.nic.is_none() {
            return findings;
        }
        let mut unexplained = self.unexplained_seats(port_state, &findings);
        for reporter in self.faults().reporters().take(REPORTERS_CONSULTED) {
            if unexplained.is_empty() || findings.len() >= MISTAKES_NAMED {
                break;
            }
            for finding in self.faults().findings(reporter) {
                let explained = self.explained_seats(port_state, finding) & unexplained;
                if !explained.is_empty() && self.faults().has_a_link(reporter) {
                    findings.push(*finding);
                    unexplained = unexplained - explained;
                }
            }
        }
        findings.truncate(MISTAKES_NAMED);
        findings
    }

    /// One of this server's findings, or in its place that of a server that knows the cause better.
    fn best_known(&self, own: Finding) -> Finding {
        let reporters = self.faults().reporters().take(REPORTERS_CONSULTED);
        let linked = reporters.filter(|&reporter| self.faults().has_a_link(reporter));
        let mut others = linked.flat_map(|reporter| self.faults().findings(reporter));
        let better = others.find(|other| own.is_narrowed_by(self.fabric(), other));
        better.copied().unwrap_or(own)
    }

    /// The seats whose links are not up, and that none of `findings` explains.
    fn unexplained_seats(&self, port_state: &PortState, findings: &[Finding]) -> SeatSet {
        let mut seats = port_state.links.expected - port_state.links.reaches;
        for finding in findings {
            seats = seats - self.explained_seats(port_state, finding);
        }
        seats
    }

    /// The seats of a port's switch for which a finding would explain a link that is not up.
    fn explained_seats(&self, port_state: &PortState, finding: &Finding) -> SeatSet {
        let links = &port_state.links;
        let nic = |seat| seated(self.fabric(), port_state.switch, seat);
        // A NIC that is itself out of place cannot expect to hear any of its planned neighbours.
        let is_about_own_nic = if links.is_alone() {
            finding.disturbs(self.fabric(), nic(port_state.seat))
        } else {
            links.mismatched_nics > 0 && finding.displaces(self.fabric(), nic(port_state.seat))
        };
        let is_explained = |(seat, link): &(Seat, &Link)| match link.state {
            _ if is_about_own_nic => true,
            LinkState::Duplicate => finding.disturbs(self.fabric(), nic(*seat)),
            _ => finding.displaces(self.fabric(), nic(*seat)),
        };
        links
            .iter()
            .filter(is_explained)
            .map(|(seat, _)| seat)
            .collect()
    }

    /// Turns a port's findings into problems. A mistake that shows on both ports is named once, on
    /// the port that has the better [`Self::naming_priority`].
    fn mistake_problems(&self, port: Port, findings: &[Finding], now: Time) -> Vec<Problem> {
        if findings.is_empty() {
            return Vec::new();
        }
        let on_other_port = self.relevant_findings(port.other(), now);
        let mut problems = Vec::new();
        for &finding in findings {
            let priority = |port| self.naming_priority(port, finding, now);
            if !on_other_port.contains(&finding) || priority(port) > priority(port.other()) {
                let evidence = self.evidence(port, finding, now);
                problems.push(Problem::Mistake { finding, evidence });
            }
        }
        problems
    }

    /// Ranks a port as the place to name a mistake: the greater, the better.
    fn naming_priority(&self, port: Port, finding: Finding, now: Time) -> NamingPriority {
        let evidence = self.evidence(port, finding, now);
        NamingPriority {
            hears_own_identity: evidence.is_some_and(|nic| nic.mismatch == Mismatch::SameIdentity),
            has_evidence: evidence.is_some(),
            is_left: port == Port::Left,
        }
    }

    /// The mismatched NIC to cite for a finding: the one that it is about if that is heard on this
    /// port, or else any. `None` unless this server made the finding itself, on this port.
    fn evidence(&self, port: Port, finding: Finding, now: Time) -> Option<MismatchedNic> {
        if !self.findings(port, now).any(|own| own == finding) {
            return None;
        }
        let is_subject = |nic: &MismatchedNic| match finding {
            Finding::WrongSetting {
                party: Party::Unnamed(mac),
                ..
            } => nic.claim.mac == mac,
            _ => finding.disturbs(self.fabric(), nic.claim.nic()),
        };
        self.mismatched_nics(port)
            .find(is_subject)
            .or_else(|| self.mismatched_nics(port).next())
    }

    /// Reports the mismatched NICs themselves, for a port where no finding explains them yet.
    fn mismatch_problems(&self, port_state: &PortState) -> Vec<Problem> {
        let own_hello = port_state.hello(self.settings(), self.digests());
        self.mismatched_nics(port_state.port)
            .take(MISTAKES_NAMED)
            .map(|heard| Problem::Mismatch {
                heard,
                difference: wiring::difference(&heard.claim.hello, &own_hello),
            })
            .collect()
    }

    fn mismatched_nics(&self, port: Port) -> impl Iterator<Item = MismatchedNic> {
        self.ports()[port].heard().filter_map(move |claim| {
            let mismatch = wiring::seat(self.settings(), port, claim.server, &claim.hello).err()?;
            Some(MismatchedNic { claim, mismatch })
        })
    }

    /// Reports the links that are not up and that no finding explains, grouped by their states.
    fn link_problems(
        &self,
        port_state: &PortState,
        findings: &[Finding],
        now: Time,
    ) -> Vec<Problem> {
        let unexplained = self.unexplained_seats(port_state, findings);
        let alone = port_state.links.is_alone();
        let mut problems = Vec::new();
        for state in LinkState::ALL {
            let is_in_state = |&seat: &Seat| {
                let link = port_state.links.get(seat);
                link.state == state && self.is_worth_reporting(port_state, link, now)
            };
            let seats: SeatSet = unexplained.iter().filter(is_in_state).collect();
            if seats.is_empty() {
                continue;
            }
            let servers = self.servers_in(port_state, seats);
            match state {
                LinkState::Up => {}
                LinkState::Down => problems.extend(self.silence_problems(port_state, seats)),
                LinkState::OneWay => problems.push(Problem::OneWay { servers, alone }),
                LinkState::BlackHole => problems.push(Problem::BlackHole { servers, alone }),
                LinkState::Damped => problems.push(Problem::Damped(servers)),
                LinkState::Duplicate => problems.push(Problem::Contested(servers)),
                LinkState::SmallMtu => {
                    let mtu = port_state.nic.map_or(0, |nic| nic.mtu);
                    problems.push(Problem::SmallMtu {
                        servers,
                        alone,
                        mtu,
                    });
                }
            }
        }
        problems
    }

    /// Filters out two kinds of one-way link. Every handshake passes through that state, so it
    /// counts only after a hold time. And a neighbour that does not count this server as a member
    /// is reported as a disagreement instead.
    fn is_worth_reporting(&self, port_state: &PortState, link: &Link, now: Time) -> bool {
        if link.state != LinkState::OneWay {
            return true;
        }
        now - link.since >= self.settings().timers.hold()
            && !self.is_refused_for_its_membership(port_state, link)
    }

    /// Reports the seats that are not heard, grouped by what their servers say in the fault map.
    fn silence_problems(&self, port_state: &PortState, seats: SeatSet) -> Vec<Problem> {
        let unplugged = self.unplugged_seats(port_state, seats);
        let apart = self.seats_apart(port_state, seats);
        let silent = seats - unplugged - apart;
        let neighbor_count = port_state.links.expected.len() - 1;
        let mut problems = Vec::new();
        if silent.len() == neighbor_count && hears_nothing(port_state) {
            problems.push(Problem::Alone {
                expected: self.servers_in(port_state, silent),
                on_both: self.ports().iter().all(hears_nothing),
            });
        } else if !silent.is_empty() {
            problems.push(Problem::Silent(self.servers_in(port_state, silent)));
        }
        if !unplugged.is_empty() {
            problems.push(Problem::Unplugged(self.servers_in(port_state, unplugged)));
        }
        if !apart.is_empty() {
            problems.push(Problem::Apart(self.servers_in(port_state, apart)));
        }
        problems
    }

    /// Those of the `unheard` seats whose servers report, by way of their other ports, that they
    /// have no carrier here.
    fn unplugged_seats(&self, port_state: &PortState, unheard: SeatSet) -> SeatSet {
        let switch = port_state.switch;
        let is_unplugged = |&seat: &Seat| {
            let (server, _) = self.fabric().seated(switch, seat);
            self.faults().symptom(Subject::Switch(switch), seat) == Symptom::NO_CARRIER
                && self.faults().has_a_link(server)
        };
        unheard.iter().filter(is_unplugged).collect()
    }

    /// Those of the `unheard` seats that do not reach this server either, but have links among
    /// themselves.
    fn seats_apart(&self, port_state: &PortState, unheard: SeatSet) -> SeatSet {
        let switch = port_state.switch;
        let outages = self.faults().outages();
        let is_apart = |&seat: &Seat| {
            !outages.claimed(switch, seat).contains(port_state.seat)
                && !(outages.links(switch, seat) & unheard).is_empty()
        };
        unheard.iter().filter(is_apart).collect()
    }
}

/// How plain one port's evidence for a mistake is. The fields are compared in order.
#[derive(PartialEq, PartialOrd)]
struct NamingPriority {
    hears_own_identity: bool,
    has_evidence: bool,
    /// Breaks a tie.
    is_left: bool,
}

/// Whether a port has a carrier, but hears no peer at all.
fn hears_nothing(port: &PortState) -> bool {
    port.nic.is_some() && port.peers.verified.is_empty() && port.peers.unverified.is_empty()
}
