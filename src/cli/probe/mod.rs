//! `ping` and `traceroute`, which probe with the fabric's own frames instead of IP.
//!
//! The daemon sends each probe. `target.rs` has the options that say where to, and `trace.rs` finds
//! a path hop by hop.

pub mod ping;
mod target;
mod trace;
pub mod traceroute;

pub use trace::Trace;
