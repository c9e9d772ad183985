//! Whether traffic can do without a lossy cable.
//!
//! A server takes its cable out of use with an ordinary record of the fault map, so every release
//! and every data path routes round it as round a cut one. Control frames still cross it. The
//! server does that only while clean cables lead to everyone whom it would otherwise part from,
//! and looks again whenever the map changes. Since no server counts on another's lossy cable, two
//! of them cannot each rely on the one that the other gives up.

use std::time::Duration;

use crate::node::attachment::Attachment;
use crate::node::{Node, Time, draw};
use crate::routing::detour::Detours;
use crate::routing::search::Query;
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
        let in_force = due.is_some_and(|due| now >= due);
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
        let mut clean = self.faults.outages().clone();
        let lossy = self.faults.lossy_cables();
        lossy.for_each(|(nic, _)| clean.cut(nic.server, nic.port));
        let (this, other) = (&self.ports[port.index()], &self.ports[port.other().index()]);
        if !self.prefers(other, this) {
            return false;
        }
        clean.set_seat(other.switch, other.seat, other.links.reaches);
        clean.cut(self.settings.identity, port);

        let mut detours = Detours::default();
        let mut is_reached = |seat| {
            let query = Query {
                from: self.settings.identity,
                to: self.fabric().seated(this.switch, seat).0,
                avoid_drained: false,
            };
            detours
                .next_hop_now(&self.router, &clean, query, 0)
                .is_some()
        };
        // Clean cables first: one search then settles all the seats that have a link to that one.
        let neighbors = this.links.reaches - SeatSet::only(this.seat);
        let mut seats = Vec::from_iter(neighbors.iter());
        seats.sort_by_key(|&seat| clean.links(this.switch, seat).is_empty());
        let mut settled = SeatSet::EMPTY;
        seats.into_iter().all(|seat| {
            let is_new = !settled.contains(seat);
            if is_new {
                settled = settled | self.staying_linked(this, seat);
            }
            !is_new || is_reached(seat)
        })
    }

    /// The seats that keep a link to `seat` on a port's switch. It must have a clean cable to be
    /// counted on.
    fn staying_linked(&self, port: &Attachment, seat: Seat) -> SeatSet {
        let server = self.fabric().seated(port.switch, seat);
        match self.faults.is_lossy(server.0, server.1) {
            true => SeatSet::EMPTY,
            false => self.faults.outages().links(port.switch, seat),
        }
    }

    /// Of two lossy cables a server keeps one: the one that it has kept so far, or else the better.
    fn prefers(&self, kept: &Attachment, given_up: &Attachment) -> bool {
        let rank = |it: &Attachment| {
            let loss = self.cable_loss(it.port).map(|loss| loss.worse_direction());
            (loss.is_some(), it.avoidance.due.is_some(), loss, it.port)
        };
        rank(kept) < rank(given_up)
    }
}
