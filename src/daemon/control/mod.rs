//! The control thread, which runs the node: it feeds it control frames and the time, and acts on
//! its outputs. It does nothing that can block, so that nothing can make a hello late.
//!
//! - From other threads: `messages` lists all that they can ask, `handle` sends it, and `views` has
//!   the copies of the node's state that they get back.
//! - `thread` is the event loop, and `timer` wakes it at the next deadline.
//! - `outputs` acts on what the node decides. `sockets` sends and receives its frames, `resend`
//!   retries those that a full qdisc refused, and `probes` matches answers to probes.
//! - `carriers` polls the NICs' carriers.

mod carriers;
mod handle;
mod messages;
mod outputs;
mod probes;
mod resend;
mod sockets;
mod thread;
mod timer;
mod views;

pub use carriers::{CarrierCounter, POLL_PERIOD};
pub use handle::ControlHandle;
pub use messages::{Command, ControlMessage};
pub use outputs::OutputSinks;
pub use probes::{Query, QueryAnswer, QueryReply};
pub use views::{MapVersion, NodeSnapshot};
