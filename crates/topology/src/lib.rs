//! The shape of a DPillar: its servers, its switches and the cables between them.
//!
//! DPillar(n, k) has k columns of m^k servers, where m = n/2, and a column of n-port switches after
//! each of them. The columns close into a ring. A server is named by its column and its *row*, a
//! number of k digits in base m: `1:010` is row 010 of column 1. Digit 0 is the rightmost.
//!
//! A server's right NIC goes to a switch in its own column, and its left NIC to one in the column
//! before. A switch in column c joins the servers of columns c and c + 1 whose rows differ in digit
//! c alone. The topology is from Liao, Yin and Gao, *DPillar: Scalable Dual-Port Server
//! Interconnection for Data Center Networks* (ICCCN 2010).
//!
//! ```
//! use dpillar_topology::{Fabric, Port};
//!
//! let fabric = Fabric::new(4, 3)?;
//! assert_eq!((fabric.server_count(), fabric.switch_count()), (24, 12));
//!
//! let server = fabric.parse_server("1:010")?;
//! let (switch, seat) = fabric.cable(server, Port::Right);
//! assert_eq!(fabric.switch_name(switch), "sw1:00");
//! assert_eq!(fabric.seated(switch, seat), (server, Port::Right));
//!
//! let neighbors = fabric.neighbors(server, Port::Right);
//! let names: Vec<_> = neighbors.map(|neighbor| fabric.name(neighbor)).collect();
//! assert_eq!(names, ["1:000", "2:000", "2:010"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Source files
//!
//! | file | holds |
//! |---|---|
//! | `lib.rs` | [`Fabric`], and the arithmetic between servers, switches and seats |
//! | `name.rs` | Printing and parsing the names of servers and switches |
//! | `address.rs` | [`Addressing`]: the IP address of each server |
//! | `fill.rs` | The order in which servers are added to a fabric that is not full |
//! | `membership.rs` | Which servers of such a fabric exist |
//! | `open.rs` | Fabrics whose switches may be of any size |
//! | `seats.rs` | A bit set of the seats of one switch |

mod address;
pub mod fill;
pub mod membership;
mod name;
mod open;
pub mod seats;

use std::fmt;
use std::ops::{Index, IndexMut};

pub use address::{AddressError, Addressing};
#[doc(no_inline)]
pub use ipnet::{IpNet, Ipv4Net, Ipv6Net};
pub use membership::{MAX_ABSENT, MAX_JOINED, MIN_SERVERS, Membership};
pub use name::{NameError, bare_name, plain_name};
pub use seats::SeatSet;
use serde::{Deserialize, Serialize};

/// The most ports a switch can have.
pub const MAX_N: u32 = 256;
/// The most columns a fabric can have.
pub const MAX_K: u32 = 16;

/// The shape DPillar(n, k). Everything about it is computed from n and k, so it is cheap to copy.
///
/// Its methods expect servers, switches and seats of this fabric. Check a server from an untrusted
/// source with [`Fabric::contains`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fabric {
    /// n/2, the base of a row's digits.
    m: u32,
    /// The number of columns.
    k: u32,
    /// m^k, the number of servers in one column.
    rows: u32,
    /// See [`Fabric::open`].
    is_open: bool,
}

/// A server, identified by its index: column · m^k + the value of its row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Server(pub u32);

/// A switch, identified by its index: column · m^(k-1) + the value of the k - 1 row digits that its
/// servers share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Switch(pub u32);

/// A server's position on one switch: the number of the switch port that its NIC is cabled to, from
/// 0 to n - 1. A server has two seats, one on each of its switches. ([`Port`] always means a NIC of
/// a server, never a port of a switch.)
///
/// On a switch in column c, the first m seats hold the right NICs of servers in column c, and the
/// other m the left NICs of servers in column c + 1. Within each half, digit c of a server's row
/// gives its place. So `sw1:00` of DPillar(4,3) has these seats:
///
/// | seat | server | its NIC |
/// |---|---|---|
/// | 0 | `1:000` | right |
/// | 1 | `1:010` | right |
/// | 2 | `2:000` | left |
/// | 3 | `2:010` | left |
///
/// [`Fabric::cable`] finds a NIC's seat, and [`Fabric::seated`] the NIC in a seat. The commands and
/// the cabling list print its [`Fabric::port_number`].
pub type Seat = u8;

/// One of a server's two NICs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Port {
    /// The NIC that is cabled to a switch in the column before the server's.
    Left,
    /// The NIC that is cabled to a switch in the server's own column.
    Right,
}

/// One value for each of a server's ports, indexed by [`Port`].
pub type PerPort<T> = [T; 2];

impl<T> Index<Port> for PerPort<T> {
    type Output = T;

    #[inline]
    fn index(&self, port: Port) -> &T {
        &self[port as usize]
    }
}

impl<T> IndexMut<Port> for PerPort<T> {
    #[inline]
    fn index_mut(&mut self, port: Port) -> &mut T {
        &mut self[port as usize]
    }
}

/// Why [`Fabric::new`] rejected n and k.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SizeError {
    /// n is odd, or is not from 2 to [`MAX_N`].
    #[error("n is {0}, but it is the number of ports on a switch: an even number from 2 to 256")]
    Ports(u32),
    /// k is not from 2 to [`MAX_K`].
    #[error("k is {0}, but it is the number of columns: from 2 to 16")]
    Columns(u32),
    /// The fabric has too many servers for a 32-bit index.
    #[error("DPillar({n},{k}) has 2^32 - 1 servers or more, too many to number; lower n or k")]
    #[non_exhaustive]
    TooLarge {
        /// The requested number of ports on a switch.
        n: u32,
        /// The requested number of columns.
        k: u32,
    },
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
        // The index `u32::MAX` is reserved for broadcasts.
        m.checked_pow(k)
            .filter(|rows| {
                rows.checked_mul(k)
                    .is_some_and(|servers| servers < u32::MAX)
            })
            .map(|rows| Self {
                m,
                k,
                rows,
                is_open: false,
            })
            .ok_or(SizeError::TooLarge { n, k })
    }

    /// The number of ports on each switch.
    pub fn n(&self) -> u32 {
        self.m * 2
    }

    /// The number of columns, which is also the number of digits in a row.
    pub fn k(&self) -> u32 {
        self.k
    }

    /// The base of a row's digits: n/2.
    pub fn m(&self) -> u32 {
        self.m
    }

    /// The number of servers in one column: m^k.
    pub fn rows(&self) -> u32 {
        self.rows
    }

    /// The number of servers: k · m^k.
    pub fn server_count(&self) -> u32 {
        self.rows * self.k
    }

    /// The number of switches: k · m^(k-1).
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

    /// Every seat of a switch, from 0 to n - 1.
    pub fn seats(&self) -> impl Iterator<Item = Seat> + Clone + use<> {
        0..=(self.n() - 1) as Seat
    }

    /// Whether the server's index is within this fabric.
    pub fn contains(&self, server: Server) -> bool {
        server.0 < self.server_count()
    }

    /// The length of the longest shortest path, in hops.
    pub fn diameter(&self) -> u32 {
        match (self.m, self.k) {
            // With one server in each column the fabric is a plain ring.
            (1, k) => k / 2,
            (_, k @ (2 | 3)) => k,
            (_, k) => k + k / 2 - 2,
        }
    }

    /// The server's column, from 0 to k - 1.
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

    /// The switch's column. A switch in column c joins servers of columns c and c + 1.
    pub fn switch_column(&self, switch: Switch) -> u32 {
        switch.0 / (self.rows / self.m)
    }

    /// The switch and the seat that one of a server's NICs is cabled to.
    pub fn cable(&self, server: Server, port: Port) -> (Switch, Seat) {
        let (column, first_seat) = match port {
            Port::Right => (self.column(server), 0),
            Port::Left => ((self.column(server) + self.k - 1) % self.k, self.m),
        };
        // The digit of the switch's column chooses the seat, and the other digits the switch.
        let row = self.row(server);
        let weight = self.m.pow(column);
        let digit = row / weight % self.m;
        let other_digits = row / weight / self.m * weight + row % weight;
        let switch = Switch(column * (self.rows / self.m) + other_digits);
        (switch, (first_seat + digit) as Seat)
    }

    /// The NIC that is cabled to a seat of a switch. This is the inverse of [`Fabric::cable`].
    pub fn seated(&self, switch: Switch, seat: Seat) -> (Server, Port) {
        let column = self.switch_column(switch);
        // The row is the switch's digits, with the seat's digit inserted at the switch's column.
        let other_digits = switch.0 % (self.rows / self.m);
        let weight = self.m.pow(column);
        let digit = u32::from(seat) % self.m;
        let row = (other_digits / weight * self.m + digit) * weight + other_digits % weight;
        if u32::from(seat) < self.m {
            (Server(column * self.rows + row), Port::Right)
        } else {
            (Server((column + 1) % self.k * self.rows + row), Port::Left)
        }
    }

    /// The n - 1 other servers on the switch at one of a server's NICs, in the order of their
    /// seats.
    pub fn neighbors(&self, server: Server, port: Port) -> impl Iterator<Item = Server> + use<> {
        let fabric = *self;
        let (switch, own_seat) = self.cable(server, port);
        let others = self.seats().filter(move |&seat| seat != own_seat);
        others.map(move |seat| fabric.seated(switch, seat).0)
    }
}

impl fmt::Display for Fabric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.is_open {
            true => write!(f, "DPillar(any,{})", self.k),
            false => write!(f, "DPillar({},{})", self.n(), self.k),
        }
    }
}

impl Port {
    /// Both ports, in the order of [`Port::index`].
    pub const BOTH: [Self; 2] = [Self::Left, Self::Right];

    /// 0 for left and 1 for right.
    pub fn index(self) -> usize {
        self as usize
    }

    /// The server's other port.
    #[must_use]
    pub fn other(self) -> Self {
        match self {
            Self::Left => Self::Right,
            Self::Right => Self::Left,
        }
    }

    /// `"left"` or `"right"`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Left => "left",
            Self::Right => "right",
        }
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// Counts the numbers below `limit` for which `passes` is true, by binary search. `passes` must be
/// true up to some number and false from there on, as for [`slice::partition_point`].
fn count_while(limit: u32, passes: impl Fn(u32) -> bool) -> u32 {
    let mut low = 0;
    let mut high = limit;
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
