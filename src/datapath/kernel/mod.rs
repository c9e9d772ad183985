//! The optional kernel path: BPF programs that handle ordinary frames, and what steers them.
//!
//! The programs' source is in `bpf/`. They decide by a copy of the node's view, which the control
//! thread keeps in memory that it shares with them. They pass whatever they cannot finish to the
//! workers, so the user-space path is always there behind them.

mod counters;
mod detours;
#[cfg(test)]
mod differential;
mod layout;
mod maps;
mod programs;
mod routes;
mod steering;
mod table;
mod xdp_test;

pub use detours::DetourCache;
pub use maps::{Maps, Wiring};
pub use programs::{Attachment, Hook, Programs};
use routes::RouteTries;
pub use steering::{Steering, SteeringReport};
