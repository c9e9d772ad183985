//! A DPillar datacenter fabric: servers with two NICs forward each other's traffic.
//!
//! The daemon is the `dpillar` binary. This library offers the parts of it that need no network:
//!
//! - [`topology`]: the servers, switches and cables of a fabric, with their names and addresses.
//! - [`routing`]: the next hop, and the whole path, from one server to another.
//! - [`wire`]: the header of the frames that carry traffic.
//! - [`analysis`]: path lengths, link loads and throughput.
//!
//! Each of these modules opens with an example. `docs/development/architecture.md` maps the rest of the source.

#[doc(inline)]
pub use {
    dpillar_analysis as analysis, dpillar_routing as routing, dpillar_topology as topology,
    dpillar_wire as wire,
};

mod cli;
mod daemon;

/// The binary's entry point. Not part of the library's interface.
#[doc(hidden)]
pub use cli::main;
