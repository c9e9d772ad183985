//! The shape of a DPillar: its servers, its switches and the cables between them.
//!
//! DPillar(n, k) has k columns of m^k servers, where m = n/2. A server's right NIC goes to a
//! switch in its own column and its left NIC to one in the column before. The switch in column c
//! joins the servers of columns c and c + 1 whose rows differ in digit c alone.

mod address;
pub(crate) mod fill;
pub(crate) mod membership;
mod name;
pub(crate) mod seats;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use address::{AddressError, Addressing};
#[doc(no_inline)]
pub use ipnet::{IpNet, Ipv4Net, Ipv6Net};
pub(crate) use membership::{MAX_ABSENT, MIN_SERVERS, Membership};
pub use name::NameError;
pub(crate) use name::{bare_name, plain_name, port_number};
pub(crate) use seats::SeatSet;

/// The most ports a switch can have.
pub const MAX_N: u32 = 256;
/// The most columns a fabric can have.
pub const MAX_K: u32 = 16;

/// DPillar(n, k). Its methods expect servers, switches and seats of this fabric.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fabric {
    m: u32,
    k: u32,
    rows: u32,
}

/// A server, by index: column · m^k + the row's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Server(pub u32);

/// A switch, by index: column · m^(k-1) + the value of its k - 1 digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Switch(pub u32);

/// A port of a switch, below n. The switch's own column takes the first m, the next column the
/// rest, each in row order.
pub type Seat = u8;

/// One of a server's two NICs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Port {
    /// Goes to the switch column before the server's.
    Left,
    /// Goes to the server's own switch column.
    Right,
}

/// Why a pair of n and k is no DPillar.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SizeError {
    #[error("n is {0}, but it is the number of ports on a switch: an even number from 2 to 256")]
    Ports(u32),
    #[error("k is {0}, but it is the number of columns: from 2 to 16")]
    Columns(u32),
    #[error("DPillar({n},{k}) has 2^32 - 1 servers or more, too many to number; lower n or k")]
    #[non_exhaustive]
    TooLarge { n: u32, k: u32 },
}

impl Fabric {
    /// The fabric of `n`-port switches and `k` columns.
    pub fn new(n: u32, k: u32) -> Result<Self, SizeError> {
        if !(2..=MAX_N).contains(&n) || !n.is_multiple_of(2) {
            return Err(SizeError::Ports(n));
        }
        if !(2..=MAX_K).contains(&k) {
            return Err(SizeError::Columns(k));
        }
        let m = n / 2;
        m.checked_pow(k)
            .filter(|rows| rows.checked_mul(k).is_some_and(|all| all < u32::MAX))
            .map(|rows| Self { m, k, rows })
            .ok_or(SizeError::TooLarge { n, k })
    }

    /// Ports on a switch.
    pub fn n(&self) -> u32 {
        self.m * 2
    }

    /// Columns, and digits in a row.
    pub fn k(&self) -> u32 {
        self.k
    }

    /// The base of a row's digits: n/2.
    pub fn m(&self) -> u32 {
        self.m
    }

    /// Servers in one column.
    pub fn rows(&self) -> u32 {
        self.rows
    }

    pub fn server_count(&self) -> u32 {
        self.rows * self.k
    }

    pub fn switch_count(&self) -> u32 {
        self.rows / self.m * self.k
    }

    /// Every server, in index order.
    pub fn servers(&self) -> impl Iterator<Item = Server> + Clone + use<> {
        (0..self.server_count()).map(Server)
    }

    /// Every switch, in index order.
    pub fn switches(&self) -> impl Iterator<Item = Switch> + Clone + use<> {
        (0..self.switch_count()).map(Switch)
    }

    /// Every port of one switch.
    pub fn seats(&self) -> impl Iterator<Item = Seat> + Clone + use<> {
        0..=(self.n() - 1) as Seat
    }

    pub fn contains(&self, server: Server) -> bool {
        server.0 < self.server_count()
    }

    /// The longest shortest path, in hops.
    pub fn diameter(&self) -> u32 {
        match (self.m, self.k) {
            // With one server in each column the fabric is a plain ring.
            (1, k) => k / 2,
            (_, k @ (2 | 3)) => k,
            (_, k) => k + k / 2 - 2,
        }
    }

    pub fn column(&self, server: Server) -> u32 {
        server.0 / self.rows
    }

    /// The value of the server's row, read as a number in base m.
    pub fn row(&self, server: Server) -> u32 {
        server.0 % self.rows
    }

    /// One digit of the server's row; position 0 is the least significant.
    pub fn digit(&self, server: Server, position: u32) -> u32 {
        server.0 / self.m.pow(position) % self.m
    }

    pub fn switch_column(&self, switch: Switch) -> u32 {
        switch.0 / (self.rows / self.m)
    }

    /// Where the cable from one of a server's NICs ends.
    pub fn cable(&self, server: Server, port: Port) -> (Switch, Seat) {
        let (column, first_seat) = match port {
            Port::Right => (self.column(server), 0),
            Port::Left => ((self.column(server) + self.k - 1) % self.k, self.m),
        };
        let (row, weight) = (self.row(server), self.m.pow(column));
        let name = row / weight / self.m * weight + row % weight;
        let switch = Switch(column * (self.rows / self.m) + name);
        (switch, (first_seat + row / weight % self.m) as Seat)
    }

    /// The NIC that is cabled to one port of a switch.
    pub fn seated(&self, switch: Switch, seat: Seat) -> (Server, Port) {
        let column = self.switch_column(switch);
        let (name, weight) = (switch.0 % (self.rows / self.m), self.m.pow(column));
        let digit = u32::from(seat) % self.m;
        let row = (name / weight * self.m + digit) * weight + name % weight;
        if u32::from(seat) < self.m {
            (Server(column * self.rows + row), Port::Right)
        } else {
            (Server((column + 1) % self.k * self.rows + row), Port::Left)
        }
    }

    /// The n - 1 other servers on the switch at one of a server's NICs.
    pub fn neighbors(&self, server: Server, port: Port) -> impl Iterator<Item = Server> + use<> {
        let (fabric, (switch, own)) = (*self, self.cable(server, port));
        let others = self.seats().filter(move |&seat| seat != own);
        others.map(move |seat| fabric.seated(switch, seat).0)
    }
}

impl fmt::Display for Fabric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DPillar({},{})", self.n(), self.k)
    }
}

impl Port {
    /// Both ports, in the order of [`Port::index`].
    pub const BOTH: [Self; 2] = [Self::Left, Self::Right];

    /// 0 for left and 1 for right.
    pub fn index(self) -> usize {
        self as usize
    }

    #[must_use]
    pub fn other(self) -> Self {
        Self::BOTH[1 - self.index()]
    }

    pub fn as_str(self) -> &'static str {
        ["left", "right"][self.index()]
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// How many numbers from 0 pass a test that is true up to some point and false from there on, by
/// binary search below `limit`.
fn count_while(limit: u32, passes: impl Fn(u32) -> bool) -> u32 {
    let (mut low, mut high) = (0, limit);
    while low < high {
        let middle = low.midpoint(high);
        if passes(middle) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_outside_the_limits_are_refused() {
        assert_eq!(Fabric::new(5, 3), Err(SizeError::Ports(5)));
        assert_eq!(Fabric::new(0, 3), Err(SizeError::Ports(0)));
        assert_eq!(Fabric::new(258, 2), Err(SizeError::Ports(258)));
        assert_eq!(Fabric::new(4, 1), Err(SizeError::Columns(1)));
        assert_eq!(Fabric::new(4, 17), Err(SizeError::Columns(17)));
        assert!(Fabric::new(256, 5).is_err());
        assert_eq!(Fabric::new(256, 4).unwrap().server_count(), 1 << 30);
    }

    #[test]
    fn a_cable_reads_the_same_from_both_ends() {
        for (n, k) in [(2, 2), (2, 5), (4, 2), (6, 3), (4, 5), (256, 2)] {
            let fabric = Fabric::new(n, k).unwrap();
            for server in fabric.servers() {
                for port in Port::BOTH {
                    let (switch, seat) = fabric.cable(server, port);
                    assert!(switch.0 < fabric.switch_count());
                    assert_eq!(fabric.seated(switch, seat), (server, port));
                }
            }
        }
    }

    #[test]
    fn a_switch_is_named_by_the_digits_its_servers_share() {
        let fabric = Fabric::new(12, 5).unwrap();
        let server = fabric.parse_server("1:12530").unwrap();
        let name = |port| fabric.switch_name(fabric.cable(server, port).0);
        assert_eq!(name(Port::Right), "sw1:1250");
        assert_eq!(name(Port::Left), "sw0:1253");
    }
}
