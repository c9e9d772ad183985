//! Takes a cable out of use, if traffic can do without it. The cable is lossy, or its NIC's MTU is
//! too small for IPv6, whose senders cannot be told to send less than 1,280 bytes.
//!
//! A server does that with an ordinary record of the fault map, so every release and every data
//! path routes round the cable as round a cut one. Control frames still cross it.
//!
//! The cable stays out of use only while clean cables lead to every neighbour on its switch, and
//! that is decided again whenever the map changes. No server counts on another's lossy cable, so
//! two servers cannot each rely on the cable that the other takes out of use.

use std::time::Duration;

use dpillar_routing::detour::next_hop_with_outages;
use dpillar_routing::outages::Outages;
use dpillar_topology::{Port, Seat, SeatSet};

use crate::port_state::{IPV6_NIC_MTU, PortState};
use crate::{Node, Time, random_u64};

/// A cable is taken out of use only after it has been dispensable for this long, plus a random time
/// of up to as long again. That lets the news of another cable that went bad at the same time
/// arrive.
const AVOIDANCE_DELAY: Duration = Duration::from_millis(100);
/// Of two lossy cables, the one that is avoided counts as this many times worse than it measures.
/// That keeps noise in the figures from making a server switch between them.
const HYSTERESIS: f64 = 2.0;

/// Whether one port's cable is out of use, or about to be.
#[derive(Default)]
pub struct Avoidance {
    /// Whether data keeps off the cable now.
    pub in_force: bool,
    /// When the cable is, or was, due to go out of use. `None` while it is to stay in use.
    pub due: Option<Time>,
    /// What the last decision was made from. The search is costly, so it is repeated only when this
    /// changes.
    inputs: Option<DecisionInputs>,
}

/// The inputs whose change makes the server decide again whether to avoid a cable.
#[derive(PartialEq)]
struct DecisionInputs {
    map_digest: u64,
    members: u32,
    /// The seats that each port has links to, indexed by `Port::index`.
    links: [SeatSet; 2],
    /// The harm that each port's cable does, likewise.
    harms: [Option<f64>; 2],
}

impl Node {
    /// Decides whether a port's cable is out of use now.
    pub(super) fn decide_avoidance(&mut self, port: Port, now: Time) {
        let inputs = self.avoidance_inputs(port);
        let old = &self.ports[port].avoidance;
        let was_in_force = old.in_force;
        let due = if inputs == old.inputs {
            old.due
        } else if inputs.is_some() && self.is_dispensable(port) {
            old.due.or_else(|| {
                let jitter = random_u64(&mut self.random) % AVOIDANCE_DELAY.as_micros() as u64;
                Some(now + AVOIDANCE_DELAY + Duration::from_micros(jitter))
            })
        } else {
            None
        };
        // Avoidance may begin only when this server can report it. Until the others know of it,
        // they would send back whatever this server sent the other way round.
        let may_report = self.is_settled(now) && now >= self.agreement.quiet_until;
        let in_force = (was_in_force || may_report) && due.is_some_and(|due| now >= due);
        if in_force != was_in_force {
            self.invalidate_fib();
        }
        self.ports[port].avoidance = Avoidance {
            in_force,
            due,
            inputs,
        };
    }

    /// Whether a port's NIC is too small for the fabric's IPv6, while another NIC in sight is not.
    /// Where all are too small, IPv6 is off anyway.
    pub fn has_small_nic(&self, port: Port) -> bool {
        let is_small = |mtu| mtu < IPV6_NIC_MTU;
        let mut in_sight = self.ports.iter().flat_map(|port_state| {
            let links = port_state.links.iter();
            let peers = links.filter_map(|(_, link)| port_state.peer_of(link));
            let own = port_state.nic.map(|nic| nic.mtu);
            peers.map(|peer| peer.hello.mtu).chain(own)
        });
        self.ports[port].nic.is_some_and(|nic| is_small(nic.mtu))
            && self.settings.addressing.ipv6_prefix().is_some()
            && !in_sight.all(is_small)
    }

    /// The share of frames that a port's cable loses, if that is a reason to avoid it. A NIC that
    /// is too small loses all of IPv6's full-sized ones.
    ///
    /// A lossy cable counts even while its links are down, so that it is still avoided when they
    /// come back.
    fn harm(&self, port: Port) -> Option<f64> {
        if self.has_small_nic(port) {
            return Some(1.0);
        }
        let lossy = self.ports[port].cable.lossy.as_ref();
        let lossy = lossy.filter(|_| self.settings.loss.avoid)?;
        Some(lossy.loss.worse_direction().fraction())
    }

    /// `None` if there is nothing to decide, since the cable does no harm.
    fn avoidance_inputs(&self, port: Port) -> Option<DecisionInputs> {
        self.harm(port)?;
        Some(DecisionInputs {
            map_digest: self.faults.digest(),
            members: self.members().count(),
            links: self.ports.each_ref().map(|port| port.links.reaches),
            harms: Port::BOTH.map(|port| self.harm(port)),
        })
    }

    /// Whether a port's cable is the worse of this server's two, and a clean detour leads to every
    /// neighbour on its switch.
    fn is_dispensable(&self, port: Port) -> bool {
        let this = &self.ports[port];
        let other = &self.ports[port.other()];
        if !self.is_better_cable(other, this) {
            return false;
        }
        let clean = self.clean_cables_without(port);
        // A drained server may be about to stop, so no detour may lead through one.
        let undrained = self.without_drained_servers(&clean);
        let has_detour = |seat| {
            let (neighbor, _) = self.fabric().seated(this.switch, seat);
            let outages = if clean.is_drained(neighbor) {
                &clean
            } else {
                &undrained
            };
            next_hop_with_outages(&self.router, outages, self.settings.identity, neighbor, 0)
                .is_some()
        };
        // A dependable neighbour leads on to all that it has links to, so one search most often
        // covers the whole switch.
        let neighbors = this.links.reaches - SeatSet::only(this.seat);
        let (dependable, others): (Vec<_>, Vec<_>) = neighbors
            .iter()
            .partition(|&seat| self.is_dependable(this, seat));
        let mut covered = SeatSet::EMPTY;
        for seat in dependable {
            if !covered.contains(seat) && !has_detour(seat) {
                return false;
            }
            covered = covered | self.faults.outages().links(this.switch, seat);
        }
        others
            .into_iter()
            .all(|seat| covered.contains(seat) || has_detour(seat))
    }

    /// The fabric without the lossy cables of other servers, and without one of this server's.
    fn clean_cables_without(&self, port: Port) -> Outages {
        let mut clean = self.faults.outages().clone();
        for (nic, _) in self.faults.lossy_cables() {
            clean.cut(nic.server, nic.port);
        }
        let kept = &self.ports[port.other()];
        clean.set_seat(kept.switch, kept.seat, kept.links.reaches);
        clean.cut(self.settings.identity, port);
        clean
    }

    /// The same outages, with the cables of every other server that is drained cut as well.
    fn without_drained_servers(&self, outages: &Outages) -> Outages {
        let mut undrained = outages.clone();
        for server in outages
            .drained()
            .filter(|&server| server != self.settings.identity)
        {
            for port in Port::BOTH {
                undrained.cut(server, port);
            }
        }
        undrained
    }

    /// Whether a neighbour is in service, and has a clean cable to a port's switch.
    fn is_dependable(&self, port_state: &PortState, seat: Seat) -> bool {
        let (server, port) = self.fabric().seated(port_state.switch, seat);
        !self.faults.is_lossy(server, port) && !self.faults.outages().is_drained(server)
    }

    /// Whether the cable of `one` port is better to keep than that of the `other`. A clean cable is
    /// better than any lossy one, and the order of the ports breaks a tie.
    fn is_better_cable(&self, one: &PortState, other: &PortState) -> bool {
        let rank = |port_state: &PortState| {
            let is_avoided = port_state.avoidance.due.is_some();
            let weight = if is_avoided { HYSTERESIS } else { 1.0 };
            let harm = self.harm(port_state.port);
            (harm.map(|harm| weight * harm), port_state.port)
        };
        rank(one) < rank(other)
    }
}
