//! Chooses the next hop of a packet. Every server decides for itself, from the destination and the
//! flow hash alone.
//!
//! | [`Routing`] | algorithm |
//! |---|---|
//! | `Min` | DPillarMin, which takes a shortest path. It is from Erickson, Stewart, Kiasari and Navaridas, *An Optimal Single-Path Routing Algorithm in the Datacenter Network DPillar* (arXiv 1509.01746), called "the paper" here. |
//! | `MinEcmp` | DPillarMin with hash-based equal-cost multipath (ECMP) at every hop. |
//! | `Adaptive` | As `MinEcmp`, but the daemon steers large TCP flows by the load that it finds. |
//! | `Sp`, `SpAnticlockwise` | DPillarSP, which goes one way round the ring of columns. It is DPillar's original routing, from Liao, Yin and Gao, *DPillar: Scalable Dual-Port Server Interconnection for Data Center Networks* (ICCCN 2010). |
//!
//! ```
//! use dpillar_routing::{Router, Routing};
//! use dpillar_topology::Fabric;
//!
//! let fabric = Fabric::new(4, 3)?;
//! let (from, to) = (fabric.parse_server("0:000")?, fabric.parse_server("1:100")?);
//! assert_eq!(Router::new(fabric, Routing::Min).path(from, to, 0).count(), 2);
//! assert_eq!(Router::new(fabric, Routing::Sp).path(from, to, 0).count(), 4);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The public API routes in a whole, healthy fabric. Round missing, failed and drained servers the
//! daemon finds detours by A* search, whose modules are no part of that API.
//!
//! # Source files
//!
//! | file | holds |
//! |---|---|
//! | `lib.rs` | [`Routing`], [`Move`] and [`Hop`] |
//! | `dpillar_min.rs` | DPillarMin as the paper gives it, which fills the router's table |
//! | `router.rs` | [`Router`]: the decision for each packet, by table look-up |
//! | `router/walk.rs` | A fast walk along a flow's whole path |
//! | `outages.rs` | Which servers and links are missing, broken or drained |
//! | `detour.rs` | Next hops despite outages: when to search, and the cache of results |
//! | `search.rs` | The A* search for a shortest surviving path |
//! | `lanes.rs` | The pairs of disjoint paths over which `Adaptive` spreads a flow |
//! | `filter.rs` | The Bloom filter that detours and searches use |

pub mod detour;
mod dpillar_min;
pub mod filter;
#[cfg(test)]
mod invalidation_tests;
pub mod lanes;
pub mod outages;
#[cfg(test)]
mod partial_tests;
mod router;
pub mod search;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;

pub use dpillar_min::MarkedCycle;
use dpillar_topology::{Port, Seat, Server};
pub use router::{Position, Router};

/// How a server chooses the next hop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Routing {
    /// Shortest paths. Each server chooses among all its shortest moves by the flow hash, which
    /// spreads flows over the links.
    #[default]
    MinEcmp,
    /// Shortest paths, one for each pair of servers: DPillarMin with the paper's tie-break.
    Min,
    /// DPillarSP: every hop goes clockwise, to the next column. A path has up to 2k - 1 hops.
    Sp,
    /// DPillarSP with every hop going anticlockwise, to the previous column.
    SpAnticlockwise,
    /// As [`Self::MinEcmp`], except that the daemon spreads a large TCP flow over a second path, and
    /// moves it off a congested one.
    Adaptive,
}

/// The four kinds of hop from a server in column c, named by the paper's letters. Each crosses one
/// switch, and so can set one digit of the row to any value. Columns and digits count modulo k.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Move {
    /// Anticlockwise: through the left switch to column c - 1, setting digit c - 1.
    A,
    /// Through the right switch to a server of the same column, setting digit c.
    B,
    /// Clockwise: through the right switch to column c + 1, setting digit c.
    C,
    /// Through the left switch to a server of the same column, setting digit c - 1.
    D,
}

/// One step of a path: out of a NIC, through its switch, to a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hop {
    /// The move, which gives the NICs at both ends of the hop.
    pub kind: Move,
    /// The neighbour's seat on the switch that the hop crosses.
    pub seat: Seat,
    /// The neighbour that the hop leads to.
    pub server: Server,
}

/// The error from parsing a text that is not the name of a [`Routing`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown routing {0:?}: use adaptive, min-ecmp, min, sp or sp-anticlockwise")]
pub struct UnknownRouting(String);

impl Routing {
    /// Every routing.
    pub const ALL: &'static [Self] = &[
        Self::MinEcmp,
        Self::Min,
        Self::Sp,
        Self::SpAnticlockwise,
        Self::Adaptive,
    ];

    /// The name that the configuration and the command line use, such as `min-ecmp`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::MinEcmp => "min-ecmp",
            Self::Min => "min",
            Self::Sp => "sp",
            Self::SpAnticlockwise => "sp-anticlockwise",
            Self::Adaptive => "adaptive",
        }
    }

    /// Whether this routing gives each flow a shortest path.
    pub fn is_minimal(self) -> bool {
        self.is_ecmp() || self == Self::Min
    }

    /// Whether the flow hash chooses among the shortest paths.
    #[inline]
    pub fn is_ecmp(self) -> bool {
        matches!(self, Self::MinEcmp | Self::Adaptive)
    }

    /// Whether servers that route in these two ways can share a fabric without loops.
    pub fn works_with(self, other: Self) -> bool {
        self == other || (self.is_minimal() && other.is_minimal())
    }
}

impl FromStr for Routing {
    type Err = UnknownRouting;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let plain = text.trim().to_ascii_lowercase().replace('_', "-");
        let found = Self::ALL.iter().find(|routing| routing.as_str() == plain);
        found.copied().ok_or_else(|| UnknownRouting(text.into()))
    }
}

impl fmt::Display for Routing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl Move {
    /// The four moves, in the order of their letters.
    pub const ALL: [Self; 4] = [Self::A, Self::B, Self::C, Self::D];

    /// The sender's NIC that the move leaves by.
    #[inline]
    pub fn port(self) -> Port {
        match self {
            Self::B | Self::C => Port::Right,
            Self::A | Self::D => Port::Left,
        }
    }

    /// The neighbour's NIC that the move arrives at.
    #[inline]
    pub fn arrival(self) -> Port {
        match self {
            Self::A | Self::B => Port::Right,
            Self::C | Self::D => Port::Left,
        }
    }

    /// The move that leaves by `port` and arrives at `arrival`.
    pub fn between(port: Port, arrival: Port) -> Self {
        match (port, arrival) {
            (Port::Left, Port::Right) => Self::A,
            (Port::Right, Port::Right) => Self::B,
            (Port::Right, Port::Left) => Self::C,
            (Port::Left, Port::Left) => Self::D,
        }
    }
}

/// Prints the paper's letter for the move.
impl fmt::Display for Move {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::A => "a",
            Self::B => "b",
            Self::C => "c",
            Self::D => "d",
        })
    }
}

impl Hop {
    /// The sender's NIC that the hop leaves by.
    #[inline]
    pub fn port(&self) -> Port {
        self.kind.port()
    }
}
