//! The next hop of each packet, by look-up in a table of DPillarMin's answers.
//!
//! A decision takes O(k) time and no allocation, and the table's size depends on k alone. The
//! destination's digits are found without dividing: its index is multiplied by a fixed-point
//! reciprocal, and the digits are read from the fraction, as in Lemire, Kaser and Kurz, *Faster
//! Remainder by Direct Computation* (2019).
//!
//! The kernel programs must choose the same hops, so a change here needs the same change in
//! `datapath/kernel/bpf/route.h`.

mod walk;

use std::hint::select_unpredictable;
use std::sync::Arc;

use arrayvec::ArrayVec;
use dpillar_topology::{Fabric, MAX_K, Port, Seat, Server};

use super::{Hop, MarkedCycle, Move, Routing};

/// The most digits in a row, which is also the most columns.
const MAX_DIGITS: usize = MAX_K as usize;
/// The slots for moves in one table entry. Twelve is the least number that one, two, three or four
/// moves can share equally.
const MOVE_SLOTS: u32 = 12;

/// Chooses next hops in one whole, healthy fabric. Clones share their table.
///
/// Its methods expect servers of that fabric: check any from a frame with [`Fabric::contains`].
///
/// ```
/// use dpillar_routing::{Move, Router, Routing};
/// use dpillar_topology::{Fabric, Port};
///
/// let fabric = Fabric::new(4, 3)?;
/// let router = Router::new(fabric, Routing::Min);
/// let here = router.position(fabric.parse_server("0:000")?);
/// let to = fabric.parse_server("1:100")?;
/// assert_eq!(router.distance(&here, to), 2);
///
/// let hop = router.next_hop(&here, to, 0).unwrap();
/// assert_eq!((hop.kind, hop.port()), (Move::A, Port::Left));
/// assert_eq!(fabric.name(hop.server), "2:100");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Router {
    fabric: Fabric,
    routing: Routing,
    /// DPillarMin's answer for each of the k · 2^k marked cycles.
    table: Arc<[ShortestMoves]>,
    /// m^i for each digit position i.
    weights: [u32; MAX_DIGITS],
    /// 1 / the number of rows, in 64-bit fixed point, rounded down.
    reciprocal: u64,
}

/// A server, with everything precomputed that [`Router::next_hop`] needs to know of it.
///
/// Get it once from [`Router::position`], and use it for every packet that the server forwards.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    server: Server,
    /// The digits of the server's row, the most significant first.
    digits: [u8; MAX_DIGITS],
    /// For each of `digits`, what it adds to the table index if the destination's digit differs.
    marks: [u16; MAX_DIGITS],
    /// For each column, what it adds to the table index if the destination is in it.
    columns: [u32; MAX_DIGITS],
    /// A hash of the server's index. It is mixed into the flow hash, so that the servers along a
    /// path choose independently, which avoids ECMP's hash polarisation.
    pub(super) salt: u32,
    /// Where each move leads, indexed by [`Move`].
    exits: [Exit; 4],
}

/// Where a move leads, except for the one digit that it takes from the destination.
#[derive(Clone, Copy, Debug)]
struct Exit {
    /// What one unit of that digit adds to a server's index.
    weight: u32,
    /// The power of m that brings that digit to the front of a [`Coordinates::row`].
    shift: u32,
    /// The neighbour's index if the digit is zero.
    first_neighbor: u32,
    /// The neighbour's seat if the digit is zero.
    first_seat: u32,
}

/// A server's column and row, in the form from which digits can be read without dividing.
#[derive(Clone, Copy)]
struct Coordinates {
    column: u32,
    /// The row as a fraction of all rows, in 64-bit fixed point. See [`Router::take_digit`].
    row: u64,
}

/// One entry of the table: the moves that begin a shortest path, and that path's length.
///
/// | bits | field |
/// |---|---|
/// | 0 to 23 | [`MOVE_SLOTS`] slots of two bits, shared equally among the moves. Slot 0 has the paper's choice. |
/// | 24 to 26 | The number of different moves |
/// | 27 to 31 | The distance in hops |
#[derive(Clone, Copy, Debug)]
struct ShortestMoves(u32);

impl Router {
    /// Builds the table of k · 2^k entries. [`Self::with_routing`] and `clone` share it instead of
    /// building it again.
    pub fn new(fabric: Fabric, routing: Routing) -> Self {
        let weights = std::array::from_fn(|i| fabric.m().pow(fabric.k().min(i as u32)));
        let table = build_table(fabric.k());
        Self {
            fabric,
            routing,
            table,
            weights,
            reciprocal: u64::MAX / u64::from(fabric.rows()),
        }
    }

    /// A router for the same fabric with another routing.
    #[must_use]
    pub fn with_routing(&self, routing: Routing) -> Self {
        Self {
            routing,
            ..self.clone()
        }
    }

    /// The fabric that this router is for.
    pub fn fabric(&self) -> Fabric {
        self.fabric
    }

    /// How this router chooses hops.
    pub fn routing(&self) -> Routing {
        self.routing
    }

    /// Precomputes what forwarding at `server` needs.
    pub fn position(&self, server: Server) -> Position {
        let k = self.fabric.k();
        let Coordinates { column, mut row } = self.coordinates(server);
        let mut digits = [0; MAX_DIGITS];
        for digit in &mut digits[..k as usize] {
            *digit = self.take_digit(&mut row) as u8;
        }
        // The table is for a source in column 0, so columns and digits count from this server's.
        let rotated = |position: u32| position + if position < column { k } else { 0 } - column;
        let mut marks = [0; MAX_DIGITS];
        let mut columns = [0; MAX_DIGITS];
        for position in 0..k {
            marks[(k - 1 - position) as usize] = 1 << rotated(position);
            columns[position as usize] = rotated(position) << k;
        }
        Position {
            server,
            digits,
            marks,
            columns,
            salt: mix(server.0),
            exits: Move::ALL.map(|kind| self.exit(server, column, &digits, kind)),
        }
    }

    /// The next hop of a packet at `at` on its way to `to`, or `None` if it has arrived.
    ///
    /// `flow` is the flow hash, by which [`Routing::MinEcmp`] and [`Routing::Adaptive`] choose among
    /// shortest moves. The other routings ignore it.
    #[inline(always)]
    pub fn next_hop(&self, at: &Position, to: Server, flow: u32) -> Option<Hop> {
        if at.server == to {
            return None;
        }
        let kind = if self.routing.is_minimal() {
            // With no slots to choose among, every flow gets slot 0: the paper's choice.
            let slots = if self.routing.is_ecmp() {
                MOVE_SLOTS
            } else {
                0
            };
            let slot = choose_slot(flow, at.salt, slots);
            self.shortest_moves(at, to).slot(slot)
        } else if self.routing == Routing::Sp {
            Move::C
        } else {
            Move::A
        };
        Some(self.hop(at, to, kind))
    }

    /// Every hop that [`Self::next_hop`] returns for some flow. Flows are spread equally over them.
    pub fn choices(&self, at: &Position, to: Server) -> impl Iterator<Item = Hop> + use<> {
        let mut hops = [None; 4];
        if self.routing.is_ecmp() {
            let moves = self.shortest_moves(at, to);
            for choice in 0..moves.count() {
                let kind = moves.slot(choice * MOVE_SLOTS / moves.count());
                hops[choice as usize] = Some(self.hop(at, to, kind));
            }
        } else {
            hops[0] = self.next_hop(at, to, 0);
        }
        hops.into_iter().flatten()
    }

    /// The hops of one flow from `from` to `to`, with each server on the way deciding for itself,
    /// as the daemons do.
    ///
    /// # Panics
    /// If `from` or `to` is outside the fabric.
    pub fn path(&self, from: Server, to: Server, flow: u32) -> impl Iterator<Item = Hop> {
        assert!(
            self.fabric.contains(from.max(to)),
            "an end is outside the fabric"
        );
        let next = move |at| self.next_hop(&self.position(at), to, flow);
        std::iter::successors(next(from), move |hop| next(hop.server))
    }

    /// The length of a shortest path in hops, whatever the routing.
    pub fn distance(&self, from: &Position, to: Server) -> u32 {
        self.shortest_moves(from, to).distance()
    }

    /// The table's entries, laid out as [`ShortestMoves`] describes, for the kernel programs.
    pub fn table(&self) -> impl ExactSizeIterator<Item = u32> {
        self.table.iter().map(|entry| entry.0)
    }

    /// The hop that a move makes when it sets its digit to the destination's.
    #[inline(always)]
    pub(super) fn hop(&self, at: &Position, to: Server, kind: Move) -> Hop {
        let exit = &at.exits[kind as usize];
        let mut shifted_row = self.coordinates(to).row.wrapping_mul(exit.shift.into());
        let digit = self.take_digit(&mut shifted_row);
        Hop {
            kind,
            seat: (exit.first_seat + digit) as Seat,
            server: Server(exit.first_neighbor + digit * exit.weight),
        }
    }

    /// Works out where a move from `server` leads, given that server's column and digits.
    #[inline(always)]
    fn exit(&self, server: Server, column: u32, digits: &[u8; MAX_DIGITS], kind: Move) -> Exit {
        let (k, m, rows) = (self.fabric.k(), self.fabric.m(), self.fabric.rows());
        // The switch's column is also the position of the digit that the move sets.
        let switch_column = match kind.port() {
            Port::Right => column,
            Port::Left => column.checked_sub(1).unwrap_or(k - 1),
        };
        let (next_column, first_seat) = match kind.arrival() {
            Port::Right => (switch_column, 0),
            Port::Left if switch_column + 1 == k => (0, m),
            Port::Left => (switch_column + 1, m),
        };
        let weight = self.weights[switch_column as usize];
        let higher_digits = (k - 1 - switch_column) as usize;
        let first_row = server.0 - column * rows - u32::from(digits[higher_digits]) * weight;
        Exit {
            weight,
            shift: self.weights[higher_digits],
            first_neighbor: next_column * rows + first_row,
            first_seat,
        }
    }

    /// Looks up the table entry for a packet at `at` on its way to `to`.
    #[inline(always)]
    fn shortest_moves(&self, at: &Position, to: Server) -> ShortestMoves {
        let Coordinates { column, mut row } = self.coordinates(to);
        let mut add_mark = |index: u32, place: usize| {
            let differs = self.take_digit(&mut row) as u8 != at.digits[place];
            index + select_unpredictable(differs, at.marks[place].into(), 0)
        };
        // The loop over the digits is unrolled for k = 2 and k = 3, which most fabrics have.
        let mut index = (0..2).fold(at.columns[column as usize % MAX_DIGITS], &mut add_mark);
        match self.fabric.k() as usize {
            3 => index = add_mark(index, 2),
            k => index = (2..k.min(MAX_DIGITS)).fold(index, add_mark),
        }
        self.table[index as usize]
    }

    /// Divides a server's index by the number of rows. The product lies just below (index + 1) /
    /// rows, and no lower than index / rows, so the column and every digit are exact.
    #[inline(always)]
    fn coordinates(&self, server: Server) -> Coordinates {
        let product = u128::from(u64::from(server.0) + 1) * u128::from(self.reciprocal);
        Coordinates {
            column: (product >> 64) as u32,
            row: product as u64,
        }
    }

    /// Removes the most significant digit from a [`Coordinates::row`], and returns it. Multiplying
    /// the fraction by m leaves that digit in the integer part and the others in the fraction.
    #[inline(always)]
    fn take_digit(&self, row: &mut u64) -> u32 {
        let product = u128::from(*row) * u128::from(self.fabric.m());
        *row = product as u64;
        (product >> 64) as u32
    }
}

impl Position {
    /// The server at this position.
    pub fn server(&self) -> Server {
        self.server
    }
}

impl ShortestMoves {
    const COUNT_SHIFT: u32 = 2 * MOVE_SLOTS;
    const DISTANCE_SHIFT: u32 = Self::COUNT_SHIFT + 3;

    fn new(distance: u8, moves: impl Iterator<Item = Move>) -> Self {
        let moves: ArrayVec<_, 4> = moves.collect();
        let count = moves.len() as u32;
        let mut bits = count << Self::COUNT_SHIFT | u32::from(distance) << Self::DISTANCE_SHIFT;
        for slot in 0..MOVE_SLOTS {
            // The entry for a packet that has arrived has no move.
            if let Some(&kind) = moves.get((slot * count / MOVE_SLOTS) as usize) {
                bits |= (kind as u32) << (2 * slot);
            }
        }
        Self(bits)
    }

    /// The number of different moves.
    fn count(self) -> u32 {
        self.0 >> Self::COUNT_SHIFT & 0b111
    }

    fn distance(self) -> u32 {
        self.0 >> Self::DISTANCE_SHIFT
    }

    /// The move in a slot below [`MOVE_SLOTS`].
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

/// Runs DPillarMin on every marked cycle, in the order of [`MarkedCycle::table_index`].
fn build_table(k: u32) -> Arc<[ShortestMoves]> {
    let cycles = (0..k << k).filter_map(|i| MarkedCycle::new(k, i >> k, i & ((1 << k) - 1)));
    let solutions: Vec<_> = cycles.clone().map(|cycle| cycle.solve()).collect();
    let entry = |cycle: MarkedCycle| {
        let best = solutions[cycle.table_index()];
        // Any other move that comes one hop closer is as good as the paper's.
        let others = Move::ALL.into_iter().filter(|&step| {
            Some(step) != best.first_move
                && solutions[cycle.after(step).table_index()].distance + 1 == best.distance
        });
        ShortestMoves::new(best.distance, best.first_move.into_iter().chain(others))
    };
    cycles.map(entry).collect()
}

/// Hashes a flow and a server's salt to one of `slots` slots, or to slot 0 if `slots` is 0.
#[inline(always)]
fn choose_slot(flow: u32, salt: u32, slots: u32) -> u32 {
    ((mix(flow ^ salt) >> 16) * slots) >> 16
}

/// A multiplicative hash that spreads every input bit over the high half of the result.
#[inline]
fn mix(value: u32) -> u32 {
    let value = value.wrapping_mul(0x9e37_79b1);
    (value ^ value >> 15).wrapping_mul(0x85eb_ca6b)
}
