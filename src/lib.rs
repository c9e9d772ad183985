//! A DPillar datacenter fabric: servers with two NICs forward each other's traffic.
//!
//! The library offers the parts that need no network. The daemon is the `dpillar` binary.

pub mod analysis;
pub mod routing;
pub mod topology;
pub mod wire;

mod cli;
mod config;
mod node;
mod plan;

/// The binary's entry point. Not part of the library's interface.
#[doc(hidden)]
pub use cli::main;

/// What the benchmarks and fuzzers need. Not part of the library's interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::analysis::failures::{Damage, Part};
    pub use crate::node::sim::{Cable, Loss, Sim};
    pub use crate::routing::outages::Outages;
    pub use crate::routing::search::{Outcome, Query, Search};
}
