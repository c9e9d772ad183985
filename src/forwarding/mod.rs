//! Per-packet forwarding decisions, free of I/O.

pub mod counters;
mod drop_reason;
mod fib;
mod forwarder;
mod rejection;
mod route_table;

pub use drop_reason::DropReason;
pub use fib::{Adjacency, Decision, Fib, PortAdjacencies, sender_key};
pub use forwarder::{Forwarder, LATE_HOPS};
pub use rejection::Rejection;
pub use route_table::{Holder, HolderState, Learnt, RefusedRoute, RouteEntry, RouteTable};
