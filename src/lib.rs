//! A DPillar datacenter fabric: servers with two NICs forward each other's traffic.
//!
//! The library offers the parts that need no network. The daemon is the `dpillar` binary.

pub mod analysis;
pub mod routing;
pub mod topology;
pub mod wire;

mod cli;
mod config;
mod daemon;
mod datapath;
mod diagnostics;
mod forwarding;
mod lab;
mod metrics;
mod plan;
mod protocol;
mod sys;

/// Private modules, opened to the tests, benchmarks and fuzzers. Not a stable interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;

/// The binary's entry point. Not part of the library's interface.
#[doc(hidden)]
pub use cli::main;
