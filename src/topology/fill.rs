//! The fill order: the one fixed sequence in which a fabric's places are taken by servers.
//!
//! It is a stored format, since `fabric.servers: N` means the first N. `docs/growth.md` has the
//! measurements that chose it.
//!
//! The fabric grows as a box: all columns, with each digit of the row below a bound. The bounds rise
//! by one in turn, digit 0 first, so the box stays close to a cube, which takes the fewest switches.
//! Each rise adds a layer. A layer is filled a column at a time, outwards from the two columns that
//! have a cable into the box, so that every new server has a neighbour among the earlier ones.

use super::{Fabric, Server};

/// The servers that one rise of a bound adds: those in the box whose digit `position` is `value`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layer {
    fabric: Fabric,
    pub position: u32,
    pub value: u32,
}

impl Fabric {
    /// A server's place in the fill order, from 0.
    pub(crate) fn rank(&self, server: Server) -> u32 {
        let (layer, column) = (Layer::of(*self, server), self.column(server));
        let turn = layer.turn_of(column);
        let places = layer.digit_order(turn).rev();
        let row = places.fold(0, |row, at| row * layer.bound(at) + self.digit(server, at));
        layer.first_rank() + turn * layer.rows() + row
    }

    /// The reverse of [`Self::rank`].
    pub(crate) fn at_rank(&self, rank: u32) -> Server {
        let layer = Layer::holding(*self, rank);
        let within = rank - layer.first_rank();
        let (turn, mut rest) = (within / layer.rows(), within % layer.rows());
        let mut row = layer.value * self.m.pow(layer.position);
        for position in layer.digit_order(turn) {
            row += rest % layer.bound(position) * self.m.pow(position);
            rest /= layer.bound(position);
        }
        Server(layer.column(turn) * self.rows + row)
    }
}

impl Layer {
    /// A server came with the last of its highest digits.
    pub fn of(fabric: Fabric, server: Server) -> Self {
        let digits = (0..fabric.k).map(|position| (fabric.digit(server, position), position));
        let (value, position) = digits.max().unwrap_or_default();
        Self {
            fabric,
            position,
            value,
        }
    }

    fn holding(fabric: Fabric, rank: u32) -> Self {
        let layer = |number: u32| Self {
            fabric,
            position: number % fabric.k,
            value: number / fabric.k,
        };
        // The first box is the ring of row 0, which is the last layer of the value 0.
        let numbers = fabric.k - 1..fabric.m * fabric.k;
        let begun = super::count_while(numbers.len() as u32, |later| {
            layer(numbers.start + later).first_rank() <= rank
        });
        layer(numbers.start + begun - 1)
    }

    /// How many values a digit has in the box that this layer completes.
    pub fn bound(&self, position: u32) -> u32 {
        self.value + u32::from(position <= self.position)
    }

    /// The column that is filled after `turn` others. They alternate between the layer's two ends.
    pub fn column(&self, turn: u32) -> u32 {
        let k = self.fabric.k;
        match turn % 2 {
            0 => (self.position + 1 + turn / 2) % k,
            _ => (self.position + k - turn / 2) % k,
        }
    }

    /// The reverse of [`Self::column`].
    pub fn turn_of(&self, column: u32) -> u32 {
        let k = self.fabric.k;
        let clockwise = (column + k - 1 - self.position) % k;
        (2 * clockwise).min(2 * (k - 1 - clockwise) + 1)
    }

    /// The digit that changes fastest within a column. It is that of the switches which face away
    /// from the box, so that each new switch is filled before the next is needed.
    pub fn fastest_digit(&self, turn: u32) -> u32 {
        (self.column(turn) + self.fabric.k - turn % 2) % self.fabric.k
    }

    /// The digits that vary within the layer, the fastest first.
    fn digit_order(&self, turn: u32) -> impl DoubleEndedIterator<Item = u32> {
        let (k, fastest) = (self.fabric.k, self.fastest_digit(turn));
        let positions = (fastest..fastest + k).map(move |position| position % k);
        positions.filter(|&position| position != self.position)
    }

    /// Servers in each of its columns.
    fn rows(&self) -> u32 {
        let higher = self.fabric.k - 1 - self.position;
        (self.value + 1).pow(self.position) * self.value.pow(higher)
    }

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
        ranks.map(|it| fabric.name(fabric.at_rank(it))).collect()
    }

    /// Stored configurations depend on these. They must never change.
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
    fn rank_and_server_are_each_others_reverse() {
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
            let (count, mut rng) = (fabric.server_count(), fastrand::Rng::with_seed(1));
            let sample = (0..2000).map(|_| rng.u32(..count));
            for rank in (0..count.min(2000)).chain(sample).chain([count - 1]) {
                let server = fabric.at_rank(rank);
                assert!(fabric.contains(server));
                assert_eq!(fabric.rank(server), rank, "{fabric}");
            }
        }
    }

    /// So a plan may leave ports of its switches spare, and loses nothing by it.
    #[test]
    fn larger_switches_go_on_where_smaller_ones_end() {
        assert!(order(12, 3).starts_with(&order(8, 3)));
    }
}
