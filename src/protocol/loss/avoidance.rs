//! Whether traffic can do without a lossy cable.
//!
//! A server takes its cable out of use with an ordinary record of the fault map, so every release
//! and every data path routes round it as round a cut one. Control frames still cross it. The
//! server does that only while clean cables lead to everyone whom it would otherwise part from,
//! and looks again whenever the map changes. Since no server counts on another's lossy cable, two
//! of them cannot each rely on the one that the other gives up.

use std::time::Duration;

use crate::protocol::port_state::PortState;
use crate::protocol::{Node, Time, draw};
use crate::routing::detour::hop_among;
use crate::routing::outages::Outages;
use crate::topology::{Port, Seat, SeatSet};
use crate::wire::control::CableLoss;

/// A cable is taken out of use only after it has been dispensable for this long, and up to as long
/// again by chance. That lets the news of another cable that went bad at the same time arrive.
const WAIT: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Avoidance {
    pub in_force: bool,
    /// When it is to come into force, if nothing changes.
    pub due: Option<Time>,
    /// What the last decision was made from. A search is costly, so none is repeated.
    basis: Option<Basis>,
}

#[derive(PartialEq)]
struct Basis {
    map_digest: u64,
    members: u32,
    /// By port.
    links: [SeatSet; 2],
    losses: [Option<CableLoss>; 2],
}

impl Node {
    pub(super) fn decide_avoidance(&mut self, port: Port, now: Time) {
        let is_wanted = self.settings.loss.avoid && self.cable_loss(port).is_some();
        let basis = is_wanted.then(|| Basis {
            map_digest: self.faults.digest(),
            members: self.members().count(),
            links: self.ports.each_ref().map(|it| it.links.reaches),
            losses: Port::BOTH.map(|it| self.cable_loss(it)),
        });
        let old = &self.ports[port.index()].avoidance;
        let due = match basis == old.basis {
            true => old.due,
            false if is_wanted && self.is_dispensable(port) => old.due.or_else(|| {
                let chance = draw(&mut self.random) % WAIT.as_micros() as u64;
                Some(now + WAIT + Duration::from_micros(chance))
            }),
            false => None,
        };
        // Until the others can be told, they would send back whatever this server sent round.
        let may_report = self.is_settled(now) && now >= self.agreement.quiet_until;
        let may_act = may_report || self.ports[port.index()].avoidance.in_force;
        let in_force = may_act && due.is_some_and(|due| now >= due);
        let avoidance = &mut self.ports[port.index()].avoidance;
        if avoidance.in_force != in_force {
            self.forwarder = None;
        }
        *avoidance = Avoidance {
            in_force,
            due,
            basis,
        };
    }

    fn is_dispensable(&self, port: Port) -> bool {
        let (this, other) = (&self.ports[port.index()], &self.ports[port.other().index()]);
        if !self.prefers(other, this) {
            return false;
        }
        let (clean, me) = (self.clean_cables_without(port), self.settings.identity);
        // A drained server may be about to stop, so no way round may lead through one.
        let mut lasting = clean.clone();
        for server in clean.drained().filter(|&server| server != me) {
            Port::BOTH
                .into_iter()
                .for_each(|it| lasting.cut(server, it));
        }
        let has_way_round = |seat| {
            let neighbor = self.fabric().seated(this.switch, seat).0;
            let outages = if clean.is_drained(neighbor) {
                &clean
            } else {
                &lasting
            };
            hop_among(&self.router, outages, me, neighbor, 0).is_some()
        };
        // A dependable neighbour leads on to all that it has links to, so one search most often
        // settles the whole switch.
        let neighbors = this.links.reaches - SeatSet::only(this.seat);
        let (dependable, others): (Vec<_>, Vec<_>) = neighbors
            .iter()
            .partition(|&seat| self.is_dependable(this, seat));
        let mut settled = SeatSet::EMPTY;
        for seat in dependable {
            if !settled.contains(seat) && !has_way_round(seat) {
                return false;
            }
            settled = settled | self.faults.outages().links(this.switch, seat);
        }
        others
            .into_iter()
            .all(|seat| settled.contains(seat) || has_way_round(seat))
    }

    /// The fabric without the lossy cables of other servers, and without one of this server's.
    fn clean_cables_without(&self, port: Port) -> Outages {
        let mut clean = self.faults.outages().clone();
        for (nic, _) in self.faults.lossy_cables() {
            clean.cut(nic.server, nic.port);
        }
        let kept = &self.ports[port.other().index()];
        clean.set_seat(kept.switch, kept.seat, kept.links.reaches);
        clean.cut(self.settings.identity, port);
        clean
    }

    /// Whether a neighbour is in service, and has a clean cable to a port's switch.
    fn is_dependable(&self, port_state: &PortState, seat: Seat) -> bool {
        let (server, port) = self.fabric().seated(port_state.switch, seat);
        !self.faults.is_lossy(server, port) && !self.faults.outages().is_drained(server)
    }

    /// Of two lossy cables a server keeps the better. It changes its mind only for one that is
    /// twice as good, since the figures wobble.
    fn prefers(&self, kept: &PortState, given_up: &PortState) -> bool {
        let rank = |it: &PortState| {
            let handicap = if it.avoidance.due.is_some() { 2.0 } else { 1.0 };
            let loss = self.cable_loss(it.port).map(|loss| loss.worse_direction());
            (loss.map(|loss| handicap * loss.fraction()), it.port)
        };
        rank(kept) < rank(given_up)
    }
}
