//! Reports on this server's own two ports: the neighbours on each, and which problems each has.
//! `problem.rs` words those problems.
//!
//! A problem is reported by its best explanation. Findings come first, and only the links that no
//! finding explains are reported by their states.

use dpillar_protocol::LinkState;
use dpillar_protocol::cabling::KeyEvidence;
use dpillar_protocol::neighbors::wiring::{Mismatch, seated};
use dpillar_protocol::neighbors::{Link, PortNeighbors, wiring};
use dpillar_topology::{Port, Seat, SeatSet};
use dpillar_wire::control::{Finding, LossRate, Party, Subject, Symptom};
use serde::{Deserialize, Serialize};

use crate::Diagnostics;
use crate::effects::Effects;
use crate::folding::LinkFolding;
use crate::problem::{MismatchedNic, Problem};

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
    /// Whether frames to the neighbour are folded now.
    #[serde(default)]
    pub folded: bool,
    /// The same, with the cause if they are not. `None` unless the link is up.
    pub folding: Option<LinkFolding>,
    /// How long the link has been in this state.
    pub state_seconds: f64,
    /// How long ago the neighbour was last heard.
    pub last_heard_seconds: Option<f64>,
    /// The latest round trip, with its waits in the NIC's qdisc and in the switch. `None` unless the
    /// link is up and has been timed.
    pub round_trip_seconds: Option<f64>,
    /// The share of the neighbour's frames that is lost on the way here, to congestion or to a bad
    /// cable. `None` if the neighbour is not heard.
    pub loss_in: Option<LossRate>,
    /// The same for this server's frames on the way there.
    pub loss_out: Option<LossRate>,
    /// This rate and the next three count data frames, in the last whole second.
    pub sent_bits_per_second: u64,
    pub received_bits_per_second: u64,
    pub sent_frames_per_second: u64,
    pub received_frames_per_second: u64,
}

impl<'a> Diagnostics<'a> {
    /// Every neighbour on both ports, whether or not it is heard.
    pub fn neighbors(&self) -> Vec<Neighbor> {
        let mut neighbors = Vec::new();
        for port in self.neighbors.ports() {
            for (seat, link) in port.links.iter() {
                neighbors.push(self.describe_neighbor(port, seat, link));
            }
        }
        neighbors
    }

    /// How many NICs are heard on a port that do not belong there.
    pub fn mismatched_nic_count(&self, port: Port) -> usize {
        self.neighbors[port].links.mismatched_nics
    }

    /// What is wrong on a port that has a carrier, one sentence each.
    pub fn problems(&self, port: Port) -> Vec<String> {
        let problems = self.typed_problems(port).into_iter();
        problems
            .map(|problem| problem.sentence(self.settings, port))
            .collect()
    }

    /// The problems of a port, before they are put into words.
    pub fn typed_problems(&self, port: Port) -> Vec<Problem> {
        let heard = &self.neighbors[port];
        let findings = self.relevant_findings(port);
        let mut problems = self.mistake_problems(port, &findings);
        if self.findings(port).next().is_none() {
            problems.extend(self.mismatch_problems(heard));
        }
        if let Some((_, refused)) = heard.unauthenticated_senders(self.now).next() {
            problems.push(Problem::Unauthenticated {
                mac: refused.sender.mac,
                signed: refused.signed,
            });
        }
        if let Some(nic) = heard
            .nic
            .filter(|_| self.neighbors.has_small_nic(self.settings, port))
        {
            let is_avoided = self.loss.is_to_be_avoided(port);
            problems.push(Problem::SmallNic {
                mtu: nic.mtu,
                is_avoided,
            });
        }
        if let Some(mac) = self.keys().signing_stranger(port) {
            problems.push(Problem::Unauthenticated { mac, signed: true });
        }
        if let Some(loss) = self.loss.cable_loss(&self.neighbors[port])
            && let Some(cable) = self.lossy_cable(port)
        {
            problems.push(Problem::LossyCable(loss, cable.usage));
        }
        if heard.nic.is_some() && self.neighbors.is_settled(self.now) {
            problems.extend(self.link_problems(heard, &findings));
        }
        problems
    }

    fn describe_neighbor(&self, port: &PortNeighbors, seat: Seat, link: &Link) -> Neighbor {
        let fabric = self.fabric();
        let peer = port.peer_of(link);
        let meter = link.peer.and_then(|id| self.loss.meter(port.port, id));
        let rates = meter.map(|meter| meter.rates).unwrap_or_default();
        let folding = LinkFolding::of_link(port, link);
        let round_trip = peer.and_then(|peer| peer.round_trip.latest);
        let round_trip = round_trip.filter(|_| link.state == LinkState::Up);
        Neighbor {
            port: port.port,
            server: fabric.name(fabric.seated(port.switch, seat).0),
            state: link.state,
            switch: fabric.switch_name(port.switch),
            switch_port: fabric.port_number(port.switch, seat),
            mac: link.peer.map(|id| id.mac.to_string()),
            mtu: peer.map(|peer| peer.hello.mtu),
            folded: folding.is_some_and(LinkFolding::is_folded),
            folding,
            state_seconds: (self.now - link.since).as_secs_f64(),
            last_heard_seconds: peer.map(|peer| (self.now - peer.heard).as_secs_f64()),
            round_trip_seconds: round_trip.map(|time| time.as_secs_f64()),
            loss_in: meter.map(|meter| meter.inbound_loss()),
            loss_out: meter.map(|meter| meter.outbound_loss(self.now)),
            sent_bits_per_second: rates.bits.sent,
            received_bits_per_second: rates.bits.received,
            sent_frames_per_second: rates.frames_sent,
            received_frames_per_second: rates.frames_received,
        }
    }

    /// The mistakes that this server has itself found on a port.
    pub fn findings(&self, port: Port) -> impl Iterator<Item = Finding> + use<'a> {
        self.0
            .cabling
            .findings(port, self.settings.timers, self.now)
    }

    fn keys(&self) -> KeyEvidence<'_> {
        KeyEvidence {
            settings: self.settings,
            neighbors: self.neighbors,
            faults: self.faults,
        }
    }

    /// This server's own findings on a port, and those of other servers that explain why one of the
    /// port's links is not up.
    fn relevant_findings(&self, port: Port) -> Vec<Finding> {
        let heard = &self.neighbors[port];
        let mut findings = Vec::new();
        for finding in self.findings(port).map(|it| self.best_known(it)) {
            if !findings.contains(&finding) {
                findings.push(finding);
            }
        }
        if heard.nic.is_none() {
            return findings;
        }
        let mut unexplained = self.unexplained_seats(heard, &findings);
        for reporter in self.faults.reporters().take(REPORTERS_CONSULTED) {
            if unexplained.is_empty() || findings.len() >= MISTAKES_NAMED {
                break;
            }
            for finding in self.faults.findings(reporter) {
                let explained = self.explained_seats(heard, finding) & unexplained;
                if !explained.is_empty() && self.faults.has_a_link(reporter) {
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
        let reporters = self.faults.reporters().take(REPORTERS_CONSULTED);
        let linked = reporters.filter(|&reporter| self.faults.has_a_link(reporter));
        let mut others = linked.flat_map(|reporter| self.faults.findings(reporter));
        let better = others.find(|other| own.is_narrowed_by(self.fabric(), other));
        better.copied().unwrap_or(own)
    }

    /// The seats whose links are not up, and that none of `findings` explains.
    fn unexplained_seats(&self, heard: &PortNeighbors, findings: &[Finding]) -> SeatSet {
        let mut seats = heard.links.expected - heard.links.reaches;
        for finding in findings {
            seats = seats - self.explained_seats(heard, finding);
        }
        seats
    }

    /// The seats of a port's switch for which a finding would explain a link that is not up.
    fn explained_seats(&self, heard: &PortNeighbors, finding: &Finding) -> SeatSet {
        let links = &heard.links;
        let nic = |seat| seated(self.fabric(), heard.switch, seat);
        // A NIC that is itself out of place cannot expect to hear any of its planned neighbours.
        let is_about_own_nic = if links.is_alone() {
            finding.disturbs(self.fabric(), nic(heard.seat))
        } else {
            links.mismatched_nics > 0 && finding.displaces(self.fabric(), nic(heard.seat))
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
    fn mistake_problems(&self, port: Port, findings: &[Finding]) -> Vec<Problem> {
        if findings.is_empty() {
            return Vec::new();
        }
        let on_other_port = self.relevant_findings(port.other());
        let mut problems = Vec::new();
        for &finding in findings {
            let priority = |port| self.naming_priority(port, finding);
            if !on_other_port.contains(&finding) || priority(port) > priority(port.other()) {
                let evidence = self.evidence(port, finding);
                problems.push(Problem::Mistake { finding, evidence });
            }
        }
        problems
    }

    /// Ranks a port as the place to name a mistake: the greater, the better.
    fn naming_priority(&self, port: Port, finding: Finding) -> NamingPriority {
        let evidence = self.evidence(port, finding);
        NamingPriority {
            hears_own_identity: evidence.is_some_and(|nic| nic.mismatch == Mismatch::SameIdentity),
            has_evidence: evidence.is_some(),
            is_left: port == Port::Left,
        }
    }

    /// The mismatched NIC to cite for a finding: the one that it is about if that is heard on this
    /// port, or else any. `None` unless this server made the finding itself, on this port.
    fn evidence(&self, port: Port, finding: Finding) -> Option<MismatchedNic> {
        if !self.findings(port).any(|own| own == finding) {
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
    fn mismatch_problems(&self, heard: &PortNeighbors) -> Vec<Problem> {
        let own_hello = heard.hello(self.settings, Default::default());
        self.mismatched_nics(heard.port)
            .take(MISTAKES_NAMED)
            .map(|nic| Problem::Mismatch {
                heard: nic,
                difference: wiring::difference(&nic.claim.hello, &own_hello),
            })
            .collect()
    }

    fn mismatched_nics(&self, port: Port) -> impl Iterator<Item = MismatchedNic> {
        self.neighbors[port].heard().filter_map(move |claim| {
            let mismatch = wiring::seat(self.settings, port, claim.server, &claim.hello).err()?;
            Some(MismatchedNic { claim, mismatch })
        })
    }

    /// Reports the links that are not up and that no finding explains, grouped by their states.
    fn link_problems(&self, heard: &PortNeighbors, findings: &[Finding]) -> Vec<Problem> {
        let unexplained = self.unexplained_seats(heard, findings);
        let alone = heard.links.is_alone();
        let mut problems = Vec::new();
        for state in LinkState::ALL {
            let is_in_state = |&seat: &Seat| {
                let link = heard.links.get(seat);
                link.state == state && self.is_worth_reporting(heard, link)
            };
            let seats: SeatSet = unexplained.iter().filter(is_in_state).collect();
            if seats.is_empty() {
                continue;
            }
            let servers = heard.servers_in(self.fabric(), seats);
            match state {
                LinkState::Up => {}
                LinkState::Down => problems.extend(self.silence_problems(heard, seats)),
                LinkState::OneWay => problems.push(Problem::OneWay { servers, alone }),
                LinkState::BlackHole => problems.push(Problem::BlackHole { servers, alone }),
                LinkState::Damped => problems.push(Problem::Damped(servers)),
                LinkState::Duplicate => problems.push(Problem::Contested(servers)),
                LinkState::SmallMtu => {
                    let mtu = heard.nic.map_or(0, |nic| nic.mtu);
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
    fn is_worth_reporting(&self, heard: &PortNeighbors, link: &Link) -> bool {
        if link.state != LinkState::OneWay {
            return true;
        }
        self.now - link.since >= self.settings.timers.hold()
            && !self.is_refused_for_its_membership(heard, link)
    }

    /// Reports the seats that are not heard, grouped by what their servers say in the fault map.
    fn silence_problems(&self, heard: &PortNeighbors, seats: SeatSet) -> Vec<Problem> {
        let unplugged = self.unplugged_seats(heard, seats);
        let apart = self.seats_apart(heard, seats);
        let silent = seats - unplugged - apart;
        let neighbor_count = heard.links.expected.len() - 1;
        let mut problems = Vec::new();
        if silent.len() == neighbor_count && hears_nothing(heard) {
            problems.push(Problem::Alone {
                expected: heard.servers_in(self.fabric(), silent),
                on_both: self.neighbors.ports().iter().all(hears_nothing),
            });
        } else if !silent.is_empty() {
            problems.push(Problem::Silent(heard.servers_in(self.fabric(), silent)));
        }
        if !unplugged.is_empty() {
            problems.push(Problem::Unplugged(
                heard.servers_in(self.fabric(), unplugged),
            ));
        }
        if !apart.is_empty() {
            problems.push(Problem::Apart(heard.servers_in(self.fabric(), apart)));
        }
        problems
    }

    /// Those of the `unheard` seats whose servers report, by way of their other ports, that they
    /// have no carrier here.
    fn unplugged_seats(&self, heard: &PortNeighbors, unheard: SeatSet) -> SeatSet {
        let switch = heard.switch;
        let is_unplugged = |&seat: &Seat| {
            let (server, _) = self.fabric().seated(switch, seat);
            self.faults.symptom(Subject::Switch(switch), seat) == Symptom::NO_CARRIER
                && self.faults.has_a_link(server)
        };
        unheard.iter().filter(is_unplugged).collect()
    }

    /// Those of the `unheard` seats that do not reach this server either, but have links among
    /// themselves.
    fn seats_apart(&self, heard: &PortNeighbors, unheard: SeatSet) -> SeatSet {
        let switch = heard.switch;
        let outages = self.faults.outages();
        let is_apart = |&seat: &Seat| {
            !outages.claimed(switch, seat).contains(heard.seat)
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
fn hears_nothing(port: &PortNeighbors) -> bool {
    port.nic.is_some() && port.peers.verified.is_empty() && port.peers.unverified.is_empty()
}
