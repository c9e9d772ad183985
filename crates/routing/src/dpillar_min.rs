//! DPillarMin, from Erickson, Stewart, Kiasari and Navaridas (arXiv 1509.01746), in their notation.
//!
//! A shortest path depends only on how many columns clockwise the destination is, and on which
//! digits of its row differ from the source's. The paper draws that as a *marked cycle* of k nodes,
//! one for each column, with the source at node 0 and the destination at node x. A node is marked
//! if its column's digit differs. A path must *cover* every mark, by a move that sets that digit,
//! and end at x.
//!
//! The paper proves that some shortest path turns at most twice, and lists the few candidates. They
//! are tried here in its order, and the first of the shortest wins.

use dpillar_topology::MAX_K;

use super::Move::{self, A, B, C, D};

/// A source and a destination, reduced to what a shortest path between them depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MarkedCycle {
    /// The number of columns.
    k: u32,
    /// How many columns clockwise of the source the destination is.
    x: u32,
    /// Bit i is set if the rows differ in the digit of the column i clockwise of the source's.
    marks: u32,
}

/// The length of a shortest path, and how it begins.
#[derive(Clone, Copy, Debug)]
pub(super) struct Solution {
    pub distance: u8,
    /// `None` if the source is the destination.
    pub first_move: Option<Move>,
}

/// A path, run-length encoded: `[(C, 2), (B, 1)]` is `ccb`. A run may be empty.
type Runs<'a> = &'a [(Move, u32)];

impl MarkedCycle {
    /// The destination is `x` columns clockwise. Bit i of `marks` says that the digit i columns
    /// clockwise of the source's own differs. `None` if an argument is out of range.
    pub fn new(k: u32, x: u32, marks: u32) -> Option<Self> {
        ((2..=MAX_K).contains(&k) && x < k && marks >> k == 0).then_some(Self { k, x, marks })
    }

    /// DPillarMin's path: the first shortest candidate.
    #[cfg(test)]
    pub fn shortest_path(&self) -> Vec<Move> {
        let distance = u32::from(self.solve().distance);
        let mut path = Vec::new();
        self.candidates(&mut |runs| {
            if path.is_empty() && length(runs) == distance {
                for &(step, count) in runs {
                    path.extend((0..count).map(|_| step));
                }
            }
        });
        path
    }

    /// The marked cycle as the next server sees it, after a move that covers its digit.
    #[must_use]
    pub fn after(&self, step: Move) -> Self {
        let Self { k, x, marks } = *self;
        let last = 1 << (k - 1);
        let (x, marks) = match step {
            A => ((x + 1) % k, (marks & !last) << 1),
            B => (x, marks & !1),
            C => ((x + k - 1) % k, marks >> 1),
            D => (x, marks & !last),
        };
        Self { k, x, marks }
    }

    /// The length and first move of DPillarMin's path.
    pub(super) fn solve(&self) -> Solution {
        let mut shortest = u32::MAX;
        let mut first_move = None;
        self.candidates(&mut |runs| {
            let hops = length(runs);
            if hops < shortest {
                shortest = hops;
                let first_run = runs.iter().find(|&&(_, count)| count > 0);
                first_move = first_run.map(|&(step, _)| step);
            }
        });
        Solution {
            distance: shortest as u8,
            first_move,
        }
    }

    /// This cycle's index in the router's table, which has k · 2^k entries.
    pub(super) fn table_index(&self) -> usize {
        (self.x << self.k | self.marks) as usize
    }

    /// Calls `offer` with each of the paper's candidate paths, in its order.
    fn candidates(&self, offer: &mut impl FnMut(Runs)) {
        match (self.x, self.marks) {
            (0, 0) => offer(&[]),
            (0, _) => self.within_column(offer),
            _ => self.across_columns(offer),
        }
    }

    /// The candidates for a destination in the source's own column.
    fn within_column(&self, offer: &mut impl FnMut(Runs)) {
        let k = self.k;
        let at_source = self.marks & 1;
        offer(&[(C, k)]);
        let beyond = self.marks & !1;
        if beyond == 0 {
            return offer(&[(B, 1)]);
        }
        self.turn_twice_beyond(beyond, offer);
        let back = k - beyond.trailing_zeros() - 1;
        let last = beyond.ilog2();
        offer(&[(B, at_source), (A, back), (D, 1), (C, back)]);
        offer(&[(C, last), (B, 1), (A, last)]);
    }

    /// The candidates for a destination in another column.
    fn across_columns(&self, offer: &mut impl FnMut(Runs)) {
        let Self { k, x, marks } = *self;
        // Going clockwise, the marks beyond the destination are the paper's i, and those between
        // the source and the destination its j.
        let beyond = marks >> (x + 1) << (x + 1);
        let before = marks & ((1 << x) - 2);
        offer(&[(C, k + x)]);
        offer(&[(A, 2 * k - x)]);
        if beyond == 0 {
            offer(&[(C, x), (B, marks >> x & 1)]);
        }
        if before == 0 {
            offer(&[(B, marks & 1), (A, k - x)]);
        }
        // The paper's cases (c) and (d), with one mark, come before (e) and (f), with several.
        for several in [false, true] {
            if beyond != 0 && (beyond.count_ones() > 1) == several {
                self.cover_beyond(beyond, offer);
            }
            if before != 0 && (before.count_ones() > 1) == several {
                self.cover_before(before, offer);
            }
        }
    }

    /// The candidates that turn to cover the marks `beyond` the destination.
    fn cover_beyond(&self, beyond: u32, offer: &mut impl FnMut(Runs)) {
        let Self { k, x, marks } = *self;
        self.turn_twice_beyond(beyond, offer);
        let back = k - beyond.trailing_zeros() - 1;
        let last = beyond.ilog2();
        offer(&[(A, back), (D, 1), (C, back + x), (B, marks >> x & 1)]);
        offer(&[(C, last), (B, 1), (A, last - x)]);
    }

    /// For each two successive marks `beyond` the destination, the candidate that turns at both and
    /// so never crosses the gap between them.
    fn turn_twice_beyond(&self, beyond: u32, offer: &mut impl FnMut(Runs)) {
        let nodes = (1..self.k).filter(|node| beyond >> node & 1 == 1);
        for (low, high) in nodes.clone().zip(nodes.skip(1)) {
            let back = self.k - high - 1;
            offer(&[
                (A, back),
                (D, 1),
                (C, back + low),
                (B, 1),
                (A, low - self.x),
            ]);
        }
    }

    /// The candidates that turn to cover the marks `before` the destination.
    fn cover_before(&self, before: u32, offer: &mut impl FnMut(Runs)) {
        let Self { k, x, marks } = *self;
        let nodes = (1..x).rev().filter(|node| before >> node & 1 == 1);
        for (high, low) in nodes.clone().zip(nodes.skip(1)) {
            // The paper prints the last run as a-moves, which would end in the wrong column.
            let around = low + k - high - 1;
            offer(&[(C, low), (B, 1), (A, around), (D, 1), (C, x - high - 1)]);
        }
        let low = before.trailing_zeros();
        let high = before.ilog2();
        offer(&[(B, marks & 1), (A, k - low - 1), (D, 1), (C, x - low - 1)]);
        offer(&[(C, high), (B, 1), (A, high + k - x)]);
    }
}

/// The number of hops in a path.
fn length(runs: Runs) -> u32 {
    runs.iter().map(|&(_, count)| count).sum()
}
