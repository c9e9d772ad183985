//! Next hops in a healthy fabric: DPillarMin, its even-choice variant, and DPillarSP.
//!
//! ```
//! use dpillar::routing::{Router, Routing};
//! use dpillar::topology::Fabric;
//!
//! let fabric = Fabric::new(4, 3)?;
//! let (from, to) = (fabric.parse_server("0:000")?, fabric.parse_server("1:100")?);
//! assert_eq!(Router::new(fabric, Routing::Min).path(from, to, 0).count(), 2);
//! assert_eq!(Router::new(fabric, Routing::Sp).path(from, to, 0).count(), 4);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cycle;
pub(crate) mod detour;
pub(crate) mod filter;
pub(crate) mod outages;
#[cfg(test)]
mod partial_tests;
#[cfg(test)]
mod revision_tests;
mod router;
pub(crate) mod search;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;

pub(crate) use cycle::MarkedCycle;
pub use router::{Position, Router};

use crate::topology::{Port, Seat, Server};

/// How a server chooses the next hop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Routing {
    /// DPillarMin, each hop choosing among all its shortest moves by flow hash.
    #[default]
    MinEcmp,
    /// DPillarMin with the paper's tie-break.
    Min,
    /// DPillarSP, clockwise.
    Sp,
    /// DPillarSP, anticlockwise.
    SpAnticlockwise,
}

/// The four ways to leave a server in column c. Each can set one digit of the row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Move {
    /// Anticlockwise: to column c - 1, setting digit c - 1.
    A,
    /// Within the column, setting digit c.
    B,
    /// Clockwise: to column c + 1, setting digit c.
    C,
    /// Within the column, setting digit c - 1.
    D,
}

/// One step of a path: out of a NIC, through its switch, to a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hop {
    pub kind: Move,
    /// The neighbour's port on the switch.
    pub seat: Seat,
    pub server: Server,
}

/// A text that names no [`Routing`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown routing {0:?}: use min-ecmp, min, sp or sp-anticlockwise")]
pub struct UnknownRouting(String);

impl Routing {
    pub const ALL: &'static [Self] = &[Self::MinEcmp, Self::Min, Self::Sp, Self::SpAnticlockwise];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::MinEcmp => "min-ecmp",
            Self::Min => "min",
            Self::Sp => "sp",
            Self::SpAnticlockwise => "sp-anticlockwise",
        }
    }

    /// Whether every path it takes is a shortest one.
    pub fn is_minimal(self) -> bool {
        matches!(self, Self::MinEcmp | Self::Min)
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
    pub const ALL: [Self; 4] = [Self::A, Self::B, Self::C, Self::D];

    /// The NIC the move leaves by.
    #[inline]
    pub fn port(self) -> Port {
        match self {
            Self::B | Self::C => Port::Right,
            Self::A | Self::D => Port::Left,
        }
    }

    /// The NIC the move arrives at.
    #[inline]
    pub fn arrival(self) -> Port {
        match self {
            Self::A | Self::B => Port::Right,
            Self::C | Self::D => Port::Left,
        }
    }

    pub(crate) fn between(port: Port, arrival: Port) -> Self {
        match (port, arrival) {
            (Port::Left, Port::Right) => Self::A,
            (Port::Right, Port::Right) => Self::B,
            (Port::Right, Port::Left) => Self::C,
            (Port::Left, Port::Left) => Self::D,
        }
    }
}

/// The paper's letter for the move.
impl fmt::Display for Move {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["a", "b", "c", "d"][*self as usize])
    }
}

impl Hop {
    /// The NIC the hop leaves by.
    #[inline]
    pub fn port(&self) -> Port {
        self.kind.port()
    }
}
