//! The per-packet decision: O(k), with no allocation and no state that grows with the fabric.

mod walk;

use std::hint::select_unpredictable;
use std::sync::Arc;

use arrayvec::ArrayVec;

use super::{Hop, MarkedCycle, Move, Routing};
use crate::topology::{Fabric, MAX_K, Port, Seat, Server};

const DIGITS: usize = MAX_K as usize;
const SLOTS: u32 = 12;

/// Chooses next hops in one fabric. Clones share their table.
///
/// Its methods expect servers of that fabric: check any from a frame with [`Fabric::contains`].
#[derive(Clone, Debug)]
pub struct Router {
    fabric: Fabric,
    routing: Routing,
    /// DPillarMin's answer for each of the k · 2^k marked cycles.
    table: Arc<[Entry]>,
    /// m^i.
    weights: [u32; DIGITS],
    /// Of the number of rows, in 64-bit fixed point.
    reciprocal: u64,
}

/// A server with all that depends on it alone worked out, so that a forwarder does that once.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    server: Server,
    /// The most significant first.
    digits: [u8; DIGITS],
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
    /// The weight of that digit, and the factor that brings it to the front of a row.
    weight: u32,
    shift: u32,
    /// The neighbour and its seat if the digit is zero.
    first: u32,
    first_seat: u32,
}

/// A server's column, and its row as a fraction of all rows. Multiplying the fraction by m gives
/// the first digit and the fraction of the rest, so no digit takes a division.
#[derive(Clone, Copy)]
struct Target {
    column: u32,
    row: u64,
}

/// From the lowest bits up: twelve moves of two bits, how many different ones they are, and the
/// distance. One, two, three or four moves divide twelve evenly; the first is the paper's choice.
#[derive(Clone, Copy, Debug)]
struct Entry(u32);

impl Router {
    pub fn new(fabric: Fabric, routing: Routing) -> Self {
        let weights = std::array::from_fn(|i| fabric.m().pow(fabric.k().min(i as u32)));
        let table = fill_table(fabric.k());
        Self {
            fabric,
            routing,
            table,
            weights,
            reciprocal: u64::MAX / u64::from(fabric.rows()),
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
        let Target { column, mut row } = self.target(server);
        let mut digits = [0; DIGITS];
        for digit in &mut digits[..k as usize] {
            *digit = self.take_digit(&mut row) as u8;
        }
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
            let (weight, place) = (self.weights[position as usize], (k - 1 - position) as usize);
            let rest = server.0 - column * rows - u32::from(digits[place]) * weight;
            Exit {
                weight,
                shift: self.weights[place],
                first: next_column * rows + rest,
                first_seat,
            }
        };
        // Seen from this server, its own column is the first.
        let turned = |position: u32| position + if position < column { k } else { 0 } - column;
        let (mut marks, mut columns) = ([0; DIGITS], [0; DIGITS]);
        for position in 0..k {
            marks[(k - 1 - position) as usize] = 1 << turned(position);
            columns[position as usize] = turned(position) << k;
        }
        Position {
            server,
            digits,
            marks,
            columns,
            salt: mix(server.0),
            exits: Move::ALL.map(exit),
        }
    }

    /// Where a packet of `flow` goes next on its way to `to`; `None` once it is there.
    #[inline(always)]
    pub fn next_hop(&self, at: &Position, to: Server, flow: u32) -> Option<Hop> {
        if at.server == to {
            return None;
        }
        let kind = if self.routing.is_minimal() {
            let slots = if self.routing == Routing::MinEcmp {
                SLOTS
            } else {
                0
            };
            let slot = ((mix(flow ^ at.salt) >> 16) * slots) >> 16;
            self.entry(at, to).slot(slot)
        } else if self.routing == Routing::Sp {
            Move::C
        } else {
            Move::A
        };
        Some(self.hop(at, to, kind))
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
    ///
    /// # Panics
    /// If an end is outside the fabric.
    pub fn path(&self, from: Server, to: Server, flow: u32) -> impl Iterator<Item = Hop> {
        assert!(
            self.fabric.contains(from.max(to)),
            "an end is outside the fabric"
        );
        let next = move |at| self.next_hop(&self.position(at), to, flow);
        std::iter::successors(next(from), move |hop| next(hop.server))
    }

    /// The length of a shortest path, whatever the routing.
    pub fn distance(&self, from: &Position, to: Server) -> u32 {
        self.entry(from, to).distance()
    }

    /// The table's entries, for the kernel programs.
    pub(crate) fn table(&self) -> impl ExactSizeIterator<Item = u32> {
        self.table.iter().map(|entry| entry.0)
    }

    /// The neighbour that a move reaches when it sets its digit to the destination's.
    #[inline(always)]
    pub(super) fn hop(&self, at: &Position, to: Server, kind: Move) -> Hop {
        let exit = &at.exits[kind as usize];
        let digit = self.take_digit(&mut self.target(to).row.wrapping_mul(exit.shift.into()));
        Hop {
            kind,
            seat: (exit.first_seat + digit) as Seat,
            server: Server(exit.first + digit * exit.weight),
        }
    }

    #[inline(always)]
    fn entry(&self, at: &Position, to: Server) -> Entry {
        let Target { column, mut row } = self.target(to);
        let mut mark = |index: u32, place: usize| {
            let differs = self.take_digit(&mut row) as u8 != at.digits[place];
            index + select_unpredictable(differs, at.marks[place].into(), 0)
        };
        // Every fabric has two digits, and most a third.
        let mut index = (0..2).fold(at.columns[column as usize % DIGITS], &mut mark);
        match self.fabric.k() as usize {
            3 => index = mark(index, 2),
            k => index = (2..k.min(DIGITS)).fold(index, mark),
        }
        self.table[index as usize]
    }

    /// The product falls short of (index + 1) / rows by less than one row, so every digit is exact.
    #[inline(always)]
    fn target(&self, server: Server) -> Target {
        let product = u128::from(u64::from(server.0) + 1) * u128::from(self.reciprocal);
        Target {
            column: (product >> 64) as u32,
            row: product as u64,
        }
    }

    #[inline(always)]
    fn take_digit(&self, row: &mut u64) -> u32 {
        let product = u128::from(*row) * u128::from(self.fabric.m());
        *row = product as u64;
        (product >> 64) as u32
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

/// Spreads every input bit over the high half of the result.
#[inline]
fn mix(value: u32) -> u32 {
    let value = value.wrapping_mul(0x9e37_79b1);
    (value ^ value >> 15).wrapping_mul(0x85eb_ca6b)
}
