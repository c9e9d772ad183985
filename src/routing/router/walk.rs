//! A flow's whole shortest path, for a few nanoseconds a hop.
//!
//! A hop changes the column and one digit, so the walk updates those where [`Router::path`] works
//! out each server's position anew. The kernel programs walk in the same way, in `route.h`.

use super::{DIGITS, Router, SLOTS, mix};
use crate::routing::{Hop, Routing};
use crate::topology::{Port, Seat, Server};

pub struct Walk<'a> {
    router: &'a Router,
    flow: u32,
    column: u32,
    goal_column: u32,
    row: u32,
    /// The least significant first.
    digits: [u8; DIGITS],
    goal_digits: [u8; DIGITS],
    /// Bit i says that digit i is not yet the destination's.
    differing: u32,
}

/// One hop, with the switch that it crosses.
pub struct Crossing {
    pub from: Server,
    pub hop: Hop,
    /// The server in the switch's first seat, which names the switch without a division.
    pub first_server: Server,
}

impl Router {
    /// The path of `Min` if that is this router's routing, and otherwise of `MinEcmp`.
    #[inline]
    pub(in crate::routing) fn walk(&self, from: Server, to: Server, flow: u32) -> Walk<'_> {
        let (mut start, mut goal) = (self.target(from), self.target(to));
        let mut walk = Walk {
            router: self,
            flow,
            column: start.column,
            goal_column: goal.column,
            row: from.0 - start.column * self.fabric.rows(),
            digits: [0; DIGITS],
            goal_digits: [0; DIGITS],
            differing: 0,
        };
        for position in (0..DIGITS.min(self.fabric.k() as usize)).rev() {
            let own = self.take_digit(&mut start.row) as u8;
            let wanted = self.take_digit(&mut goal.row) as u8;
            (walk.digits[position], walk.goal_digits[position]) = (own, wanted);
            walk.differing |= u32::from(own != wanted) << position;
        }
        walk
    }
}

impl Iterator for Walk<'_> {
    type Item = Crossing;

    #[inline]
    fn next(&mut self) -> Option<Crossing> {
        if self.column == self.goal_column && self.differing == 0 {
            return None;
        }
        let (router, fabric) = (self.router, self.router.fabric);
        let (k, rows) = (fabric.k(), fabric.rows());
        let wrap = |column: u32| column.min(column.wrapping_sub(k));
        let from = Server(self.column * rows + self.row);

        // The table sees every case from column 0, so the column and the digits are rotated.
        let ahead = wrap(self.goal_column + k - self.column);
        let marks = (self.differing | self.differing << k) >> self.column & ((1 << k) - 1);
        let slot = match router.routing {
            Routing::Min => 0,
            _ => ((mix(self.flow ^ mix(from.0)) >> 16) * SLOTS) >> 16,
        };
        let kind = router.table[(ahead << k | marks) as usize].slot(slot);

        let leaves_right = u32::from(kind.port() == Port::Right);
        let arrives_left = u32::from(kind.arrival() == Port::Left);
        let position = wrap(self.column + k - 1 + leaves_right);
        let index = position as usize % DIGITS;
        let (weight, digit) = (router.weights[index], self.goal_digits[index]);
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
