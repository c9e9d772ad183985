//! The per-packet decision: O(k), with no allocation and no state that grows with the fabric.

use std::hint::select_unpredictable;
use std::sync::Arc;

use arrayvec::ArrayVec;

use super::{Hop, MarkedCycle, Move, Routing};
use crate::topology::{Fabric, MAX_K, Port, Seat, Server};

const DIGITS: usize = MAX_K as usize;
const SLOTS: u32 = 12;

/// Chooses next hops in one fabric. Clones share their table.
#[derive(Clone, Debug)]
pub struct Router {
    fabric: Fabric,
    routing: Routing,
    /// DPillarMin's answer for each of the k · 2^k marked cycles.
    table: Arc<[Entry]>,
    /// m^i.
    weights: [u32; DIGITS],
    /// 1 / m^i, as a fraction of 2^64.
    ///
    /// An index times the one for i + 1, wrapping, is its digits from i down read as a fraction.
    /// So digit i is the m-th of the range that the product falls in, and no digit needs a division
    /// or another digit. Reciprocals are rounded down, so an index is taken as one, or a half, more.
    reciprocals: [u64; DIGITS + 1],
}

/// A server with all that depends on it alone worked out, so that a forwarder does that once.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    server: Server,
    /// For each digit, the least product of an index that has the same one as this server.
    floors: [u64; DIGITS],
    /// What each digit adds to the index into the table if it differs, and what a column adds.
    marks: [u16; DIGITS],
    columns: [u32; DIGITS],
    salt: u32,
    /// By [`Move`].
    exits: [Exit; 4],
}

/// Where a move leads, but for the one digit that it takes from the destination.
#[derive(Clone, Copy, Debug)]
struct Exit {
    reciprocal: u64,
    weight: u32,
    /// The neighbour and its seat if the digit is zero.
    first: u32,
    first_seat: u32,
}

/// From the lowest bits up: twelve moves of two bits, how many different ones they are, and the
/// distance. One, two, three or four moves divide twelve evenly; the first is the paper's choice.
#[derive(Clone, Copy, Debug)]
struct Entry(u32);

impl Router {
    pub fn new(fabric: Fabric, routing: Routing) -> Self {
        let weight = |i: usize| fabric.m().pow(fabric.k().min(i as u32));
        let table = fill_table(fabric.k());
        Self {
            fabric,
            routing,
            table,
            weights: std::array::from_fn(weight),
            reciprocals: std::array::from_fn(|i| u64::MAX / u64::from(weight(i))),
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
        let (k, m, rows) = (self.fabric.k(), self.fabric.m(), self.fabric.rows());
        let column = self.column(server);
        let exit = |kind: Move| {
            let position = match kind.port() {
                Port::Right => column,
                Port::Left => column.checked_sub(1).unwrap_or(k - 1),
            };
            let (next_column, first_seat) = match kind.arrival() {
                Port::Right => (position, 0),
                Port::Left if position + 1 == k => (0, m),
                Port::Left => (position + 1, m),
            };
            let (weight, reciprocal) = (
                self.weights[position as usize],
                self.reciprocals[position as usize + 1],
            );
            let rest = server.0 - column * rows - self.digit(server, reciprocal) * weight;
            Exit {
                reciprocal,
                weight,
                first: next_column * rows + rest,
                first_seat,
            }
        };
        // Seen from this server, its own column is the first.
        let turned = |position: u32| position + if position < column { k } else { 0 } - column;
        let (mut floors, mut marks, mut columns) = ([0; DIGITS], [0; DIGITS], [0; DIGITS]);
        for position in 0..k as usize {
            let reciprocal = self.reciprocals[position + 1];
            let floor = u64::from(self.digit(server, reciprocal)) * self.reciprocals[1];
            floors[position] = floor.wrapping_sub(reciprocal / 2);
            marks[position] = 1 << turned(position as u32);
            columns[position] = turned(position as u32) << k;
        }
        Position {
            server,
            floors,
            marks,
            columns,
            salt: mix(server.0),
            exits: Move::ALL.map(exit),
        }
    }

    /// Where a packet of `flow` goes next on its way to `to`; `None` once it is there.
    #[inline(always)]
    pub fn next_hop(&self, at: &Position, to: Server, flow: u32) -> Option<Hop> {
        self.next_hop_by(self.routing, at, to, flow)
    }

    /// Every hop that this routing takes for some flow. It takes them equally often.
    pub fn choices(&self, at: &Position, to: Server) -> impl Iterator<Item = Hop> + use<> {
        let mut hops = [None; 4];
        if self.routing == Routing::MinEcmp {
            let entry = self.entry(at, to);
            for choice in 0..entry.count() {
                let kind = entry.slot(choice * SLOTS / entry.count());
                hops[choice as usize] = Some(self.hop(at, to, kind));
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
        self.entry(from, to).distance()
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

    #[inline(always)]
    fn next_hop_by(&self, routing: Routing, at: &Position, to: Server, flow: u32) -> Option<Hop> {
        if at.server == to {
            return None;
        }
        let kind = if routing.is_minimal() {
            let slots = if routing == Routing::MinEcmp {
                SLOTS
            } else {
                0
            };
            let slot = ((mix(flow ^ at.salt) >> 16) * slots) >> 16;
            self.entry(at, to).slot(slot)
        } else if routing == Routing::Sp {
            Move::C
        } else {
            Move::A
        };
        Some(self.hop(at, to, kind))
    }

    /// The neighbour that a move reaches when it sets its digit to the destination's.
    #[inline(always)]
    pub(super) fn hop(&self, at: &Position, to: Server, kind: Move) -> Hop {
        let exit = &at.exits[kind as usize];
        let digit = self.digit(to, exit.reciprocal);
        Hop {
            kind,
            seat: (exit.first_seat + digit) as Seat,
            server: Server(exit.first + digit * exit.weight),
        }
    }

    #[inline(always)]
    fn entry(&self, at: &Position, to: Server) -> Entry {
        let mark = |index: u32, position: usize| {
            let product = u64::from(to.0).wrapping_mul(self.reciprocals[position + 1]);
            let differs = product.wrapping_sub(at.floors[position]) > self.reciprocals[1];
            index + select_unpredictable(differs, at.marks[position].into(), 0)
        };
        // Every fabric has two digits, and most a third.
        let mut index = (0..2).fold(at.columns[self.column(to) as usize % DIGITS], mark);
        match self.fabric.k() as usize {
            3 => index = mark(index, 2),
            k => index = (2..k.min(DIGITS)).fold(index, mark),
        }
        self.table[index as usize]
    }

    #[inline(always)]
    fn column(&self, server: Server) -> u32 {
        high_word(u64::from(server.0) + 1, self.reciprocals[DIGITS])
    }

    #[inline(always)]
    fn digit(&self, server: Server, reciprocal: u64) -> u32 {
        let fraction = (u64::from(server.0) + 1).wrapping_mul(reciprocal);
        high_word(fraction, self.fabric.m().into())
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
    fn new(distance: u8, moves: impl Iterator<Item = Move>) -> Self {
        let moves: ArrayVec<_, 4> = moves.collect();
        let count = moves.len() as u32;
        let bits = |slot| Some((*moves.get((slot * count / SLOTS) as usize)? as u32) << (2 * slot));
        Self((0..SLOTS).filter_map(bits).sum::<u32>() | count << 24 | u32::from(distance) << 27)
    }

    fn count(self) -> u32 {
        self.0 >> 24 & 7
    }

    fn distance(self) -> u32 {
        self.0 >> 27
    }

    #[inline]
    fn slot(self, slot: u32) -> Move {
        match self.0 >> (2 * slot) & 3 {
            0 => Move::A,
            1 => Move::B,
            2 => Move::C,
            _ => Move::D,
        }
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
        Entry::new(distance, first.into_iter().chain(others))
    };
    cycles.map(entry).collect()
}

#[inline(always)]
fn high_word(one: u64, other: u64) -> u32 {
    ((u128::from(one) * u128::from(other)) >> 64) as u32
}

/// Spreads every input bit over the high half of the result.
#[inline]
fn mix(value: u32) -> u32 {
    let value = value.wrapping_mul(0x9e37_79b1);
    (value ^ value >> 15).wrapping_mul(0x85eb_ca6b)
}
