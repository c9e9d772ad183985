//! A worker: the thread that does the I/O round one pipeline.
//!
//! | file | job |
//! |---|---|
//! | `event_loop.rs` | Waits for the NICs and the host device, and reads from them. |
//! | `port.rs` | Hands an egress queue's frames to the NIC. |
//! | `backpressure.rs` | Says when the NIC may be given frames, and how many. |
//! | `channel.rs` | Brings other threads' updates to a running worker. |
//! | `thread.rs`, `scheduling.rs` | Start the thread, and choose its scheduling policy. |

mod backpressure;
mod channel;
mod event_loop;
mod port;
mod scheduling;
mod thread;

pub use channel::{PortUpdate, WorkerChannel};
pub use event_loop::Worker;
pub use port::WorkerPort;
pub use thread::spawn;
