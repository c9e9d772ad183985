//! The marked cycle, and DPillarMin on it.
//!
//! A route depends only on how many columns ahead the destination is and on which digits differ.
//! Erickson, Stewart, Kiasari and Navaridas (arXiv 1509.01746) prove that some shortest path turns
//! at most twice, and list the few candidates. They are tried here in that order.

use super::Move::{self, A, B, C, D};
use crate::topology::MAX_K;

/// A routing problem as seen from the source, which stands at node 0 of a cycle of k nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MarkedCycle {
    k: u32,
    x: u32,
    marks: u32,
}

/// A path as runs of one move: `[(C, 2), (B, 1)]` is `ccb`.
type Runs<'a> = &'a [(Move, u32)];

impl MarkedCycle {
    /// The destination is `x` columns clockwise. Bit i of `marks` says that the digit i columns
    /// clockwise of the source's own differs. `None` if an argument is out of range.
    pub fn new(k: u32, x: u32, marks: u32) -> Option<Self> {
        ((2..=MAX_K).contains(&k) && x < k && marks >> k == 0).then_some(Self { k, x, marks })
    }

    /// The length of a shortest path.
    #[cfg(test)]
    pub fn distance(&self) -> u32 {
        self.opening().0
    }

    /// DPillarMin's path: the first shortest candidate.
    #[cfg(test)]
    pub fn shortest_path(&self) -> Vec<Move> {
        let (distance, mut path) = (self.distance(), Vec::new());
        self.candidates(&mut |runs| {
            if path.is_empty() && length(runs) == distance {
                for &(step, count) in runs {
                    path.extend((0..count).map(|_| step));
                }
            }
        });
        path
    }

    /// The problem that is left after one move.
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
    pub(super) fn opening(&self) -> (u32, Option<Move>) {
        let mut best = (u32::MAX, None);
        self.candidates(&mut |runs| {
            if length(runs) < best.0 {
                let first = runs.iter().find(|run| run.1 > 0);
                best = (length(runs), first.map(|run| run.0));
            }
        });
        best
    }

    pub(super) fn table_index(&self) -> usize {
        (self.x << self.k | self.marks) as usize
    }

    fn candidates(&self, offer: &mut impl FnMut(Runs)) {
        match (self.x, self.marks) {
            (0, 0) => offer(&[]),
            (0, _) => self.within_column(offer),
            _ => self.across_columns(offer),
        }
    }

    fn within_column(&self, offer: &mut impl FnMut(Runs)) {
        let (k, at_source) = (self.k, self.marks & 1);
        offer(&[(C, k)]);
        let beyond = self.marks & !1;
        if beyond == 0 {
            return offer(&[(B, 1)]);
        }
        self.turn_twice_beyond(beyond, offer);
        let (back, last) = (k - beyond.trailing_zeros() - 1, beyond.ilog2());
        offer(&[(B, at_source), (A, back), (D, 1), (C, back)]);
        offer(&[(C, last), (B, 1), (A, last)]);
    }

    fn across_columns(&self, offer: &mut impl FnMut(Runs)) {
        let Self { k, x, marks } = *self;
        // The paper's i (marks past the destination) and j (marks short of it).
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
        // Cases (c) and (d), of one mark, come ahead of (e) and (f), of several.
        for several in [false, true] {
            if beyond != 0 && (beyond.count_ones() > 1) == several {
                self.cover_beyond(beyond, offer);
            }
            if before != 0 && (before.count_ones() > 1) == several {
                self.cover_before(before, offer);
            }
        }
    }

    fn cover_beyond(&self, beyond: u32, offer: &mut impl FnMut(Runs)) {
        let Self { k, x, marks } = *self;
        self.turn_twice_beyond(beyond, offer);
        let (back, last) = (k - beyond.trailing_zeros() - 1, beyond.ilog2());
        offer(&[(A, back), (D, 1), (C, back + x), (B, marks >> x & 1)]);
        offer(&[(C, last), (B, 1), (A, last - x)]);
    }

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

    fn cover_before(&self, before: u32, offer: &mut impl FnMut(Runs)) {
        let Self { k, x, marks } = *self;
        let nodes = (1..x).rev().filter(|node| before >> node & 1 == 1);
        for (high, low) in nodes.clone().zip(nodes.skip(1)) {
            // The paper prints the last run as a-moves, which would end in the wrong column.
            let around = low + k - high - 1;
            offer(&[(C, low), (B, 1), (A, around), (D, 1), (C, x - high - 1)]);
        }
        let (low, high) = (before.trailing_zeros(), before.ilog2());
        offer(&[(B, marks & 1), (A, k - low - 1), (D, 1), (C, x - low - 1)]);
        offer(&[(C, high), (B, 1), (A, high + k - x)]);
    }
}

fn length(runs: Runs) -> u32 {
    runs.iter().map(|run| run.1).sum()
}
