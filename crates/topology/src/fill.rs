//! The fill order: the fixed sequence in which servers are added to a fabric that is not full.
//!
//! The order must never change, because `fabric.servers: N` in a stored configuration means its
//! first N servers. `docs/reference/fill-order.md` has the measurements that chose it.
//!
//! - The fabric grows as a *box*: the servers of all columns whose row digits are each below that
//!   digit's *bound*. The bounds rise by one in turn, digit 0 first, so the box stays close to a
//!   cube, which takes the fewest switches.
//! - Raising one bound adds a *layer* of servers.
//! - A layer is filled a column at a time, starting from the two columns that have cables into the
//!   box, so that every new server has a neighbour among the earlier ones. A column's *turn* is its
//!   place in that sequence.
//! - A server's *rank* is its place in the whole order.

use super::{Fabric, Server};

/// The servers that are added when the bound of one digit rises: those of the enlarged box whose
/// digit `position` equals `value`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layer {
    fabric: Fabric,
    /// The digit whose bound rises.
    pub position: u32,
    /// The value that this digit could not take before.
    pub value: u32,
}

impl Fabric {
    /// A server's place in the fill order, from 0.
    pub fn rank(&self, server: Server) -> u32 {
        let layer = Layer::of(*self, server);
        let turn = layer.turn_of(self.column(server));
        // The varying digits form a mixed-radix number, which counts the column's earlier servers.
        let slowest_first = layer.digit_order(turn).rev();
        let rank_in_column = slowest_first.fold(0, |rank, position| {
            rank * layer.bound(position) + self.digit(server, position)
        });
        layer.first_rank() + turn * layer.rows() + rank_in_column
    }

    /// The server at a place in the fill order. This is the inverse of [`Self::rank`].
    pub fn at_rank(&self, rank: u32) -> Server {
        let layer = Layer::at_rank(*self, rank);
        let rank_in_layer = rank - layer.first_rank();
        let turn = rank_in_layer / layer.rows();
        let mut rest = rank_in_layer % layer.rows();
        let mut row = layer.value * self.m.pow(layer.position);
        for position in layer.digit_order(turn) {
            row += rest % layer.bound(position) * self.m.pow(position);
            rest /= layer.bound(position);
        }
        Server(layer.column(turn) * self.rows + row)
    }
}

impl Layer {
    /// The layer that a server belongs to. Its greatest digit decides; among equal digits, the one
    /// at the highest position, whose bound rose last.
    pub fn of(fabric: Fabric, server: Server) -> Self {
        let digits = (0..fabric.k).map(|position| (fabric.digit(server, position), position));
        let (value, position) = digits.max().unwrap_or_default();
        Self {
            fabric,
            position,
            value,
        }
    }

    /// The layer that contains the server of this rank.
    fn at_rank(fabric: Fabric, rank: u32) -> Self {
        let layer = |number: u32| Self {
            fabric,
            position: number % fabric.k,
            value: number / fabric.k,
        };
        // Layers are numbered value · k + position. The first is number k - 1: the servers of row
        // 0, whose digits are all zero.
        let numbers = fabric.k - 1..fabric.m * fabric.k;
        let begun = super::count_while(numbers.len() as u32, |later| {
            layer(numbers.start + later).first_rank() <= rank
        });
        layer(numbers.start + begun - 1)
    }

    /// How many values the digit at `position` takes in the box that this layer completes.
    pub fn bound(&self, position: u32) -> u32 {
        self.value + u32::from(position <= self.position)
    }

    /// The column that is filled after `turn` others. Even turns go clockwise from column `position
    /// + 1`, and odd turns anticlockwise from column `position`.
    pub fn column(&self, turn: u32) -> u32 {
        let k = self.fabric.k;
        match turn % 2 {
            0 => (self.position + 1 + turn / 2) % k,
            _ => (self.position + k - turn / 2) % k,
        }
    }

    /// The turn in which a column is filled. This is the inverse of [`Self::column`].
    pub fn turn_of(&self, column: u32) -> u32 {
        let k = self.fabric.k;
        let clockwise = (column + k - 1 - self.position) % k;
        (2 * clockwise).min(2 * (k - 1 - clockwise) + 1)
    }

    /// The position of the digit that changes fastest while the column of this turn is filled. It
    /// is the digit of the switches that face away from the box, so that each new switch is filled
    /// before the next is needed.
    pub fn fastest_digit(&self, turn: u32) -> u32 {
        (self.column(turn) + self.fabric.k - turn % 2) % self.fabric.k
    }

    /// The positions of the digits that vary within the layer, the fastest first.
    fn digit_order(&self, turn: u32) -> impl DoubleEndedIterator<Item = u32> {
        let k = self.fabric.k;
        let fastest = self.fastest_digit(turn);
        let positions = (fastest..fastest + k).map(move |position| position % k);
        positions.filter(|&position| position != self.position)
    }

    /// The number of servers in each column of the layer.
    fn rows(&self) -> u32 {
        let higher_digits = self.fabric.k - 1 - self.position;
        (self.value + 1).pow(self.position) * self.value.pow(higher_digits)
    }

    /// The rank of the layer's first server, which is the size of the box before it.
    fn first_rank(&self) -> u32 {
        self.fabric.k * self.rows() * self.value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order(n: u32, k: u32) -> Vec<String> {
        let fabric = Fabric::new(n, k).unwrap();
        let ranks = 0..fabric.server_count();
        ranks
            .map(|rank| fabric.name(fabric.at_rank(rank)))
            .collect()
    }

    /// Stored configurations depend on this order, so the expected values must never change.
    #[test]
    fn the_order_is_pinned() {
        assert_eq!(
            order(8, 2).join(" "),
            "0:00 1:00 1:01 0:01 0:10 0:11 1:10 1:11 1:02 1:12 0:02 0:12 0:20 0:21 0:22 1:20 \
             1:21 1:22 1:03 1:13 1:23 0:03 0:13 0:23 0:30 0:31 0:32 0:33 1:30 1:31 1:32 1:33"
        );
        assert_eq!(
            order(4, 3).join(" "),
            "0:000 2:000 1:000 1:001 0:001 2:001 2:010 2:011 1:010 1:011 0:010 0:011 \
             0:100 0:101 0:110 0:111 2:100 2:110 2:101 2:111 1:100 1:110 1:101 1:111"
        );
        let digest =
            |n, k| blake3::hash(order(n, k).join(" ").as_bytes()).to_hex()[..16].to_owned();
        assert_eq!(
            [digest(16, 3), digest(6, 4), digest(6, 5), digest(4, 8)],
            [
                "a423fb25d866941a",
                "01d9713811f91d8d",
                "80b2b119556a981c",
                "f47eb40809e4792e"
            ]
        );
    }

    #[test]
    fn rank_and_server_are_each_others_inverse() {
        for (n, k) in [
            (2, 2),
            (2, 7),
            (10, 2),
            (8, 3),
            (6, 4),
            (4, 7),
            (256, 4),
            (6, 16),
        ] {
            let fabric = Fabric::new(n, k).unwrap();
            let count = fabric.server_count();
            let mut rng = fastrand::Rng::with_seed(1);
            let sample = (0..2000).map(|_| rng.u32(..count));
            for rank in (0..count.min(2000)).chain(sample).chain([count - 1]) {
                let server = fabric.at_rank(rank);
                assert!(fabric.contains(server));
                assert_eq!(fabric.rank(server), rank, "{fabric}");
            }
        }
    }

    /// The order does not depend on n, so a plan loses nothing by leaving switch ports spare.
    #[test]
    fn larger_switches_go_on_where_smaller_ones_end() {
        assert!(order(12, 3).starts_with(&order(8, 3)));
    }
}
