//! Takes a cable out of use, if traffic can do without it. The cable is lossy, or its NIC's MTU is
//! too small for IPv6, whose senders cannot be told to send less than 1,280 bytes.
//!
//! A server does that with an ordinary record of the fault map, so every data path routes
//! round the cable as round a cut one. Control frames still cross it.
//!
//! The cable stays out of use only while clean cables lead to every neighbour on its switch, and
//! that is decided again whenever the map changes. No server counts on another's lossy cable, so
//! two servers cannot each rely on the cable that the other takes out of use.

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_routing::Router;
use dpillar_routing::detour::next_hop_with_outages;
use dpillar_routing::outages::Outages;
use dpillar_topology::{PerPort, Port, Seat, SeatSet, Server};

use crate::context::Context;
use crate::faults::map::FaultMap;
use crate::neighbors::{Neighbors, PortNeighbors};
use crate::timer::Timer;

/// A cable is taken out of use only after it has been dispensable for this long, plus a random time
/// of up to as long again. That lets the news of another cable that went bad at the same time
/// arrive.
const AVOIDANCE_DELAY: Duration = Duration::from_millis(100);
/// Of two lossy cables, the one that is avoided counts as this many times worse than it measures.
/// That keeps noise in the figures from making a server switch between them.
const HYSTERESIS: f64 = 2.0;

/// Which of the two cables are out of use, or about to be.
#[derive(Default)]
pub struct Avoidance(PerPort<CableDecision>);

#[derive(Default)]
struct CableDecision {
    /// Whether data keeps off the cable now.
    in_force: bool,
    /// When the cable is, or was, due to go out of use. `None` while it is to stay in use.
    due: Option<Time>,
    /// What the decision was made from. The search is costly, so it is repeated only when this
    /// changes. `None` while the cable does no harm.
    inputs: Option<DecisionInputs>,
}

#[derive(PartialEq)]
struct DecisionInputs {
    map_version: u64,
    members: u32,
    /// The seats that each port has links to.
    links: PerPort<SeatSet>,
    harms: PerPort<Option<f64>>,
}

/// All that a decision rests on.
pub struct Surroundings<'a> {
    pub me: Server,
    pub neighbors: &'a Neighbors,
    pub faults: &'a FaultMap,
    pub router: &'a Router,
    /// The share of frames that each cable loses, if that is a reason to avoid it.
    pub harms: PerPort<Option<f64>>,
}

impl Avoidance {
    pub fn is_in_force(&self, port: Port) -> bool {
        self.0[port].in_force
    }

    pub fn is_planned(&self, port: Port) -> bool {
        self.0[port].due.is_some()
    }

    /// Decides whether a port's cable is out of use now.
    pub fn decide(&mut self, cx: &mut Context, around: &Surroundings, port: Port, may_begin: bool) {
        let inputs = around.harms[port].map(|_| around.inputs());
        let old = &self.0[port];
        let due = if inputs == old.inputs {
            old.due
        } else if inputs.is_some() && self.is_worse(around, port) && around.is_dispensable(port) {
            old.due.or_else(|| {
                let jitter = cx.random() % AVOIDANCE_DELAY.as_micros() as u64;
                Some(cx.now + AVOIDANCE_DELAY + Duration::from_micros(jitter))
            })
        } else {
            None
        };
        self.0[port] = CableDecision {
            in_force: (old.in_force || may_begin) && due.is_some_and(|due| cx.now >= due),
            due,
            inputs,
        };
        cx.timers
            .set(Timer::Avoidance(port), due.filter(|&due| due > cx.now));
    }

    /// Whether a port's cable is the worse of the two. A clean cable is better than any lossy one,
    /// and the order of the ports breaks a tie.
    fn is_worse(&self, around: &Surroundings, port: Port) -> bool {
        let rank = |port: Port| {
            let weight = if self.is_planned(port) {
                HYSTERESIS
            } else {
                1.0
            };
            (around.harms[port].map(|harm| weight * harm), port)
        };
        rank(port) > rank(port.other())
    }
}

impl Surroundings<'_> {
    fn inputs(&self) -> DecisionInputs {
        DecisionInputs {
            map_version: self.faults.version(),
            members: self.faults.outages().members().count(),
            links: Port::BOTH.map(|port| self.neighbors[port].links.reaches),
            harms: self.harms,
        }
    }

    /// Whether a clean detour leads to every neighbour on a port's switch.
    fn is_dispensable(&self, port: Port) -> bool {
        let this = &self.neighbors[port];
        let clean = self.clean_cables_without(port);
        // A drained server may be about to stop, so no detour may lead through one.
        let undrained = self.without_drained_servers(&clean);
        let has_detour = |seat| {
            let (neighbor, _) = self.router.fabric().seated(this.switch, seat);
            let outages = if clean.is_drained(neighbor) {
                &clean
            } else {
                &undrained
            };
            next_hop_with_outages(self.router, outages, self.me, neighbor, 0).is_some()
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
        let mut clean = Outages::clone(self.faults.outages());
        for (nic, _) in self.faults.lossy_cables() {
            clean.cut(nic.server, nic.port);
        }
        let kept = &self.neighbors[port.other()];
        clean.set_seat(kept.switch, kept.seat, kept.links.reaches);
        clean.cut(self.me, port);
        clean
    }

    /// The same outages, with the cables of every other server that is drained cut as well.
    fn without_drained_servers(&self, outages: &Outages) -> Outages {
        let mut undrained = outages.clone();
        for server in outages.drained().filter(|&server| server != self.me) {
            for port in Port::BOTH {
                undrained.cut(server, port);
            }
        }
        undrained
    }

    /// Whether a neighbour is in service, and has a clean cable to a port's switch.
    fn is_dependable(&self, heard: &PortNeighbors, seat: Seat) -> bool {
        let (server, port) = self.router.fabric().seated(heard.switch, seat);
        !self.faults.is_lossy(server, port) && !self.faults.outages().is_drained(server)
    }
}
