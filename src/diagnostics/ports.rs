//! What a node can tell an operator about its own two ports.

use serde::{Deserialize, Serialize};

use super::problem::{MismatchedNic, Problem};
use crate::protocol::cabling::effects::seated;
use crate::protocol::cabling::wiring;
use crate::protocol::cabling::wiring::Mismatch;
use crate::protocol::neighbors::links::Link;
use crate::protocol::port_state::PortState;
use crate::protocol::{LinkState, Node, Time};
use crate::topology::{Port, Seat, SeatSet, port_number};
use crate::wire::control::{Finding, LossRate, Subject, Symptom};

/// Mistakes, or NICs that do not belong, are named up to this many on a port.
const MISTAKES_NAMED: usize = 4;
/// The findings of this many other servers are searched for the cause of a link that is not up.
/// The control thread does that, and must not be late with a hello.
const REPORTERS_CONSULTED: usize = 256;

/// A server that should be on one of this server's switches.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Neighbor {
    pub port: Port,
    pub server: String,
    pub state: LinkState,
    pub switch: String,
    /// Counted from 1.
    pub switch_port: u32,
    pub mac: Option<String>,
    pub mtu: Option<u16>,
    /// For how long it has been in this state.
    pub state_seconds: f64,
    pub last_heard_seconds: Option<f64>,
    /// The shares of frames that are lost on the way from it and to it, to congestion or to a bad
    /// cable. `None` if it is not heard, or if its release cannot count them.
    #[serde(default)]
    pub loss_in: Option<LossRate>,
    #[serde(default)]
    pub loss_out: Option<LossRate>,
    /// Of data, in the last whole second.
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
    pub fn neighbors(&self, now: Time) -> Vec<Neighbor> {
        let fabric = self.fabric();
        let links = self
            .ports()
            .iter()
            .flat_map(|port| port.links.iter().map(move |link| (port, link)));
        let neighbor = |(port, (seat, link)): (&PortState, (_, &Link))| {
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
        };
        links.map(neighbor).collect()
    }

    /// How many NICs are heard on a port that do not belong there.
    pub fn mismatched_nic_count(&self, port: Port) -> usize {
        self.ports()[port.index()].links.mismatched_nics
    }

    /// What is wrong on a port that has a carrier, one sentence each.
    pub fn problems(&self, port: Port, now: Time) -> Vec<String> {
        let problems = self.typed_problems(port, now).into_iter();
        problems
            .map(|it| it.sentence(self.settings(), port))
            .collect()
    }

    pub(crate) fn typed_problems(&self, port: Port, now: Time) -> Vec<Problem> {
        let port_state = &self.ports()[port.index()];
        let findings = self.relevant_findings(port, now);
        let mut problems = self.mistakes(port, &findings, now);
        if self.findings(port, now).next().is_none() {
            let own = port_state.hello(self.settings(), self.digests());
            let unexplained = self.mismatched_nics(port).map(|heard| Problem::Mismatch {
                heard,
                difference: wiring::difference(&heard.claim.hello, &own),
            });
            problems.extend(unexplained.take(MISTAKES_NAMED));
        }
        if let Some((_, refused)) = port_state.refused(now).next() {
            let (mac, signed) = (refused.sender.mac, refused.signed);
            problems.push(Problem::Unauthenticated { mac, signed });
        }
        problems.extend(self.doubtful_mtu(port_state));
        let lossy = self.cable_loss(port).zip(self.lossy_cable(port));
        problems.extend(lossy.map(|(loss, cable)| Problem::LossyCable(loss, cable.usage)));
        if port_state.nic.is_some() && self.is_settled(now) {
            problems.extend(self.link_problems(port_state, &findings, now));
        }
        problems
    }

    /// What this server has found on a port, and what others have found that explains a link of
    /// that port's which is not up.
    fn relevant_findings(&self, port: Port, now: Time) -> Vec<Finding> {
        let port_state = &self.ports()[port.index()];
        let mut findings: Vec<_> = self.findings(port, now).collect();
        let mut unexplained = self.unexplained_seats(port_state, &findings);
        if port_state.nic.is_none() {
            return findings;
        }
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

    /// The seats whose links are not up, for no reason among `findings`.
    fn unexplained_seats(&self, port_state: &PortState, findings: &[Finding]) -> SeatSet {
        let unlinked = port_state.links.expected - port_state.links.reaches;
        let explained = findings
            .iter()
            .map(|it| self.explained_seats(port_state, it));
        explained.fold(unlinked, |rest, explained| rest - explained)
    }

    fn explained_seats(&self, port_state: &PortState, finding: &Finding) -> SeatSet {
        let nic = |seat| seated(self.fabric(), port_state.switch, seat);
        // A NIC that is itself out of place cannot expect to hear its planned neighbours.
        let is_own_doing = match port_state.links.is_alone() {
            true => finding.disturbs(nic(port_state.seat)),
            false => {
                port_state.links.mismatched_nics > 0 && finding.displaces(nic(port_state.seat))
            }
        };
        let explained = |(seat, link): &(Seat, &Link)| match link.state {
            _ if is_own_doing => true,
            LinkState::Duplicate => finding.disturbs(nic(*seat)),
            _ => finding.displaces(nic(*seat)),
        };
        port_state
            .links
            .iter()
            .filter(explained)
            .map(|(seat, _)| seat)
            .collect()
    }

    /// A mistake that shows on both ports is named once: on the left, unless the right has the
    /// plainer evidence.
    fn mistakes(&self, port: Port, findings: &[Finding], now: Time) -> Vec<Problem> {
        if findings.is_empty() {
            return Vec::new();
        }
        let on_other_port = self.relevant_findings(port.other(), now);
        let precedence = |port, finding| {
            let evidence = self.evidence(port, finding, now).map(|it| it.mismatch);
            let is_plain = evidence == Some(Mismatch::SameIdentity);
            (is_plain, evidence.is_some(), port == Port::Left)
        };
        let is_named_here = |finding: &Finding| {
            !on_other_port.contains(finding)
                || precedence(port, *finding) > precedence(port.other(), *finding)
        };
        let mistake = |finding| Problem::Mistake {
            finding,
            evidence: self.evidence(port, finding, now),
        };
        findings
            .iter()
            .copied()
            .filter(is_named_here)
            .map(mistake)
            .collect()
    }

    /// The NIC that a finding is about if it is heard here, or else any that does not belong.
    fn evidence(&self, port: Port, finding: Finding, now: Time) -> Option<MismatchedNic> {
        self.findings(port, now).find(|own| *own == finding)?;
        let subject = self
            .mismatched_nics(port)
            .find(|it| finding.disturbs(it.claim.nic()));
        subject.or(self.mismatched_nics(port).next())
    }

    fn mismatched_nics(&self, port: Port) -> impl Iterator<Item = MismatchedNic> {
        self.ports()[port.index()].heard().filter_map(move |claim| {
            let mismatch = wiring::seat(self.settings(), port, claim.server, &claim.hello).err()?;
            Some(MismatchedNic { claim, mismatch })
        })
    }

    fn doubtful_mtu(&self, port_state: &PortState) -> Option<Problem> {
        let is_doubtful = |(_, link): &(_, &Link)| {
            let peer = port_state.peer_of(link);
            peer.is_some_and(|peer| peer.doubtful_mtu && !peer.small_mtu)
        };
        let (seat, _) = port_state.links.iter().find(is_doubtful)?;
        Some(Problem::DoubtfulMtu(seated(
            self.fabric(),
            port_state.switch,
            seat,
        )))
    }

    /// The links that are not up and that no finding explains, by state.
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
            let in_state = |&seat: &Seat| {
                let link = port_state.links.get(seat);
                // Every handshake passes through one-way.
                let lasts = now - link.since >= self.settings().timers.hold();
                // A neighbour that does not count this server in is named as a disagreement.
                let differs = self.is_refused_for_its_membership(port_state, link);
                link.state == state && (state != LinkState::OneWay || (lasts && !differs))
            };
            let seats: SeatSet = unexplained.iter().filter(in_state).collect();
            let servers = self.servers_in(port_state, seats);
            match state {
                _ if seats.is_empty() => {}
                LinkState::Up => {}
                LinkState::Down => problems.extend(self.silences(port_state, seats)),
                LinkState::OneWay => problems.push(Problem::OneWay { servers, alone }),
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

    /// Sorts silent seats by what their servers say in the fault map.
    fn silences(&self, port_state: &PortState, seats: SeatSet) -> Vec<Problem> {
        let (switch, outages) = (port_state.switch, self.faults().outages());
        let is_unplugged = |&seat: &Seat| {
            self.faults().symptom(Subject::Switch(switch), seat) == Symptom::NO_CARRIER
                && self
                    .faults()
                    .has_a_link(self.fabric().seated(switch, seat).0)
        };
        let is_apart = |&seat: &Seat| {
            !outages.claimed(switch, seat).contains(port_state.seat)
                && !(outages.links(switch, seat) & seats).is_empty()
        };
        let unplugged: SeatSet = seats.iter().filter(is_unplugged).collect();
        let apart: SeatSet = seats.iter().filter(is_apart).collect();
        let silent = seats - unplugged - apart;
        let hears_nothing = |port: &PortState| {
            port.nic.is_some() && port.peers.verified.is_empty() && port.peers.callers.is_empty()
        };
        let mut problems = Vec::new();
        if silent.len() == port_state.links.expected.len() - 1 && hears_nothing(port_state) {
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
}
