//! The per-packet decision: O(k), with no allocation and no state that grows with the fabric.

use std::sync::Arc;

use super::{Hop, MarkedCycle, Move, Routing};
use crate::topology::{Fabric, MAX_K, Port, Seat, Server};

const DIGITS: usize = MAX_K as usize;

/// Chooses next hops in one fabric. Clones share their table.
#[derive(Clone, Debug)]
pub struct Router {
    fabric: Fabric,
    routing: Routing,
    /// DPillarMin's answer for each of the k · 2^k marked cycles.
    table: Arc<[Entry]>,
    /// m^i, and its reciprocal in 64-bit fixed point.
    weights: [(u32, u64); DIGITS + 1],
}

/// A server with its digits worked out, so that a forwarder does that once.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    server: Server,
    column: u32,
    digits: [u8; DIGITS],
    salt: u32,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    distance: u8,
    /// How many moves begin a shortest path.
    count: u8,
    /// Those moves, two bits each. The lowest is the paper's choice.
    moves: u8,
}

impl Router {
    pub fn new(fabric: Fabric, routing: Routing) -> Self {
        let weights = std::array::from_fn(|i| {
            let weight = fabric.m().pow(fabric.k().min(i as u32));
            (weight, u64::MAX / u64::from(weight))
        });
        let table = fill_table(fabric.k());
        Self {
            fabric,
            routing,
            table,
            weights,
        }
    }

    /// A router for the same fabric that routes in another way.
    #[must_use]
    pub fn with_routing(&self, routing: Routing) -> Self {
        Self {
            routing,
            ..self.clone()
        }
    }

    pub fn fabric(&self) -> Fabric {
        self.fabric
    }

    pub fn routing(&self) -> Routing {
        self.routing
    }

    pub fn position(&self, server: Server) -> Position {
        let mut digits = [0; DIGITS];
        for position in 0..self.fabric.k() {
            digits[position as usize] = self.digit(server, position) as u8;
        }
        let (column, salt) = (self.quotient(server, self.fabric.k()), mix(server.0));
        Position {
            server,
            column,
            digits,
            salt,
        }
    }

    /// Where a packet of `flow` goes next on its way to `to`; `None` once it is there.
    #[inline]
    pub fn next_hop(&self, at: &Position, to: Server, flow: u32) -> Option<Hop> {
        self.next_hop_by(self.routing, at, to, flow)
    }

    /// Every hop that this routing takes for some flow. It takes them equally often.
    pub fn choices(&self, at: &Position, to: Server) -> impl Iterator<Item = Hop> + use<> {
        let mut hops = [None; 4];
        if self.routing == Routing::MinEcmp {
            let entry = self.entry(at, to);
            for choice in 0..entry.count {
                hops[usize::from(choice)] = Some(self.hop(at, to, entry.choice(choice.into())));
            }
        } else {
            hops[0] = self.next_hop(at, to, 0);
        }
        hops.into_iter().flatten()
    }

    /// The hops of one flow, each server deciding anew as the daemons do.
    pub fn path(&self, from: Server, to: Server, flow: u32) -> impl Iterator<Item = Hop> {
        self.path_by(self.routing, from, to, flow)
    }

    /// The length of a shortest path, whatever the routing.
    pub fn distance(&self, from: &Position, to: Server) -> u32 {
        self.entry(from, to).distance.into()
    }

    pub(super) fn path_by(
        &self,
        routing: Routing,
        from: Server,
        to: Server,
        flow: u32,
    ) -> impl Iterator<Item = Hop> {
        let next = move |at| self.next_hop_by(routing, &self.position(at), to, flow);
        std::iter::successors(next(from), move |hop| next(hop.server))
    }

    #[inline]
    fn next_hop_by(&self, routing: Routing, at: &Position, to: Server, flow: u32) -> Option<Hop> {
        if at.server == to {
            return None;
        }
        let kind = match routing {
            Routing::Sp => Move::C,
            Routing::SpAnticlockwise => Move::A,
            Routing::Min => self.entry(at, to).choice(0),
            Routing::MinEcmp => {
                let entry = self.entry(at, to);
                entry.choice(((mix(flow ^ at.salt) >> 16) * u32::from(entry.count)) >> 16)
            }
        };
        Some(self.hop(at, to, kind))
    }

    /// The neighbour that a move reaches when it sets its digit to the destination's.
    #[inline]
    pub(super) fn hop(&self, at: &Position, to: Server, kind: Move) -> Hop {
        let k = self.fabric.k();
        let position = match kind.port() {
            Port::Right => at.column,
            Port::Left => at.column.checked_sub(1).unwrap_or(k - 1),
        };
        let (column, first_seat) = match kind.arrival() {
            Port::Right => (position, 0),
            Port::Left if position + 1 == k => (0, self.fabric.m()),
            Port::Left => (position + 1, self.fabric.m()),
        };
        let (digit, weight) = (self.digit(to, position), self.weights[position as usize].0);
        let rest = at.server.0
            - at.column * self.fabric.rows()
            - u32::from(at.digits[position as usize]) * weight;
        Hop {
            kind,
            seat: (first_seat + digit) as Seat,
            server: Server(rest + digit * weight + column * self.fabric.rows()),
        }
    }

    #[inline]
    fn entry(&self, at: &Position, to: Server) -> Entry {
        let (k, m) = (self.fabric.k(), self.fabric.m());
        let (mut rest, mut marks) = (to.0, 0u32);
        for position in 0..k {
            let above = self.quotient(to, position + 1);
            marks |=
                u32::from(rest - above * m != u32::from(at.digits[position as usize])) << position;
            rest = above;
        }
        let x = if rest >= at.column { rest } else { rest + k } - at.column;
        let rotated = (marks | marks << k) >> at.column & ((1 << k) - 1);
        self.table[(x << k | rotated) as usize]
    }

    #[inline]
    fn digit(&self, server: Server, position: u32) -> u32 {
        self.quotient(server, position) - self.quotient(server, position + 1) * self.fabric.m()
    }

    /// The index divided by m^position. One multiplication is exact for every 32-bit operand.
    #[inline]
    fn quotient(&self, server: Server, position: u32) -> u32 {
        let reciprocal = self.weights[position as usize].1;
        ((u128::from(u64::from(server.0) + 1) * u128::from(reciprocal)) >> 64) as u32
    }
}

impl Position {
    pub fn server(&self) -> Server {
        self.server
    }

    /// A number of this server's own, for choices that should differ between servers.
    pub(super) fn salt(&self) -> u32 {
        self.salt
    }
}

impl Entry {
    #[inline]
    fn choice(self, choice: u32) -> Move {
        Move::ALL[usize::from(self.moves >> (2 * choice) & 3)]
    }
}

fn fill_table(k: u32) -> Arc<[Entry]> {
    let cycles = (0..k << k).filter_map(|i| MarkedCycle::new(k, i >> k, i & ((1 << k) - 1)));
    let openings = cycles.clone().map(|cycle| cycle.opening());
    let openings: Vec<_> = openings.map(|(hops, first)| (hops as u8, first)).collect();
    let entry = |cycle: MarkedCycle| {
        let (distance, first) = openings[cycle.table_index()];
        let others = Move::ALL.into_iter().filter(|&step| {
            Some(step) != first && openings[cycle.after(step).table_index()].0 + 1 == distance
        });
        let mut entry = Entry {
            distance,
            count: 0,
            moves: 0,
        };
        for step in first.into_iter().chain(others) {
            entry.moves |= (step as u8) << (2 * entry.count);
            entry.count += 1;
        }
        entry
    };
    cycles.map(entry).collect()
}

/// Spreads every input bit over the high half of the result.
#[inline]
fn mix(value: u32) -> u32 {
    let value = value.wrapping_mul(0x9e37_79b1);
    (value ^ value >> 15).wrapping_mul(0x85eb_ca6b)
}
