//! Follows a flow's shortest path through a healthy fabric, for a few nanoseconds a hop.
//!
//! A hop changes only the column and one digit, so the walk updates those, where [`Router::path`]
//! computes a whole new `Position` at each server. The kernel programs walk in the same way, in
//! `route.h`.

use dpillar_topology::{Port, Seat, Server};

use super::{MAX_DIGITS, MOVE_SLOTS, Router, choose_slot, mix};
use crate::{Hop, Routing};

/// An iterator over the hops of a flow's path. `column`, `row` and `digits` are those of the server
/// that it has reached, and the goal is the destination.
pub struct PathWalk<'a> {
    router: &'a Router,
    flow: u32,
    column: u32,
    goal_column: u32,
    row: u32,
    /// The digits of `row`, the least significant first.
    digits: [u8; MAX_DIGITS],
    goal_digits: [u8; MAX_DIGITS],
    /// Bit i is set while digit i differs from the destination's.
    differing: u32,
}

/// One hop, with the switch that it crosses.
pub struct Crossing {
    /// The server that the hop leaves.
    pub from: Server,
    pub hop: Hop,
    /// The server in seat 0 of the switch. It identifies the switch, whose own index would take a
    /// division to compute.
    pub first_server: Server,
}

impl Router {
    /// Walks a flow's shortest path: that of `Min` if it is this router's routing, and otherwise
    /// that of `MinEcmp`, even for a router that uses DPillarSP.
    #[inline]
    pub(crate) fn walk(&self, from: Server, to: Server, flow: u32) -> PathWalk<'_> {
        let mut start = self.coordinates(from);
        let mut goal = self.coordinates(to);
        let mut walk = PathWalk {
            router: self,
            flow,
            column: start.column,
            goal_column: goal.column,
            row: from.0 - start.column * self.fabric.rows(),
            digits: [0; MAX_DIGITS],
            goal_digits: [0; MAX_DIGITS],
            differing: 0,
        };
        for position in (0..MAX_DIGITS.min(self.fabric.k() as usize)).rev() {
            let own = self.take_digit(&mut start.row) as u8;
            let wanted = self.take_digit(&mut goal.row) as u8;
            walk.digits[position] = own;
            walk.goal_digits[position] = wanted;
            walk.differing |= u32::from(own != wanted) << position;
        }
        walk
    }
}

impl Iterator for PathWalk<'_> {
    type Item = Crossing;

    #[inline]
    fn next(&mut self) -> Option<Crossing> {
        if self.column == self.goal_column && self.differing == 0 {
            return None;
        }
        let router = self.router;
        let fabric = router.fabric;
        let (k, rows) = (fabric.k(), fabric.rows());
        // `wrap` reduces a number below 2k modulo k, without a division or a branch.
        let wrap = |column: u32| column.min(column.wrapping_sub(k));
        let from = Server(self.column * rows + self.row);

        // Look up the move. The table is for a source in column 0, so the columns and the digits
        // are rotated.
        let ahead = wrap(self.goal_column + k - self.column);
        let marks = (self.differing | self.differing << k) >> self.column & ((1 << k) - 1);
        let slot = match router.routing {
            Routing::Min => 0,
            _ => choose_slot(self.flow, mix(from.0), MOVE_SLOTS),
        };
        let kind = router.table[(ahead << k | marks) as usize].slot(slot);

        // Make the move, which sets the digit of the switch's column to the destination's.
        let leaves_right = u32::from(kind.port() == Port::Right);
        let arrives_left = u32::from(kind.arrival() == Port::Left);
        let position = wrap(self.column + k - 1 + leaves_right);
        let index = position as usize % MAX_DIGITS;
        let weight = router.weights[index];
        let digit = self.goal_digits[index];
        let first_row = self.row - u32::from(self.digits[index]) * weight;
        self.column = wrap(position + arrives_left);
        self.row = first_row + u32::from(digit) * weight;
        self.digits[index] = digit;
        self.differing &= !(1 << position);
        Some(Crossing {
            from,
            hop: Hop {
                kind,
                seat: (arrives_left * fabric.m() + u32::from(digit)) as Seat,
                server: Server(self.column * rows + self.row),
            },
            first_server: Server(position * rows + first_row),
        })
    }
}
