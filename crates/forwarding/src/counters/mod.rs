//! Packet counters and histograms. `thread.rs` has those of one thread, and `set.rs` sums them over
//! all threads and the kernel programs.

mod set;
mod thread;

pub use set::{CounterSet, KernelCounters};
pub use thread::{
    Counter, Counters, DECISION_BOUNDS, DELAY_BOUNDS, HOP_BOUNDS, Histogram, LinkCounters,
    PacketRole, PacketsAndBytes, PortCounters,
};
