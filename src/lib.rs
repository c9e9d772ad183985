//! A DPillar datacenter fabric: servers with two NICs forward each other's traffic.
//!
//! The daemon is the `dpillar` binary. This library offers the parts of it that need no network:
//!
//! - [`topology`]: the servers, switches and cables of a fabric, with their names and addresses.
//! - [`routing`]: the next hop, and the whole path, from one server to another.
//! - [`wire`]: the header of the frames that carry traffic.
//! - [`analysis`]: path lengths, link loads and throughput.
//!
//! Each of these modules opens with an example. `docs/architecture.md` maps the rest of the source,
//! and has a glossary.

// The feature `internals` exports private items too, which are no part of the API.
#![cfg_attr(not(feature = "internals"), deny(missing_docs))]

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
