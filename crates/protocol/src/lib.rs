//! The control plane of one server, as a pure state machine (the "sans-I/O" style).
//!
//! A [`Node`] reads no clock and opens no socket, so the same code runs in the daemon and, for
//! whole fabrics on virtual time, in `dpillar-sim`. Data frames never pass through it. Its caller:
//!
//! 1. hands it what has happened: [`Node::receive`] for a control frame, [`Node::receive_folded`]
//!    for a folded proof, [`Node::set_nic`] for a change of carrier, [`Node::set_drained`] and
//!    [`Node::reconfigure`] for the operator's commands;
//! 2. calls [`Node::tick`], which does all that is due and returns the next deadline;
//! 3. publishes [`Node::fib`] to the workers, which forward by it;
//! 4. takes [`Node::outputs`], sends the frames among them, and logs or counts the rest.
//!
//! `docs/development/protocol.md` tells how it works, and why.
//!
//! Each part owns its state, and changes no other's. It is handed a read-only view of what it needs
//! from the parts above it in this table, and a `Context` to send and to set timers with.
//!
//! | module | holds |
//! |---|---|
//! | `settings`, `traffic`, `output` | What a node is told, and what it hands back. |
//! | `timer`, `context` | The table of timers, and all else that every part may touch. |
//! | [`neighbors`] | Hellos, the handshake, and the proof and the state of each link. |
//! | `flooding` | The flooded database, of which the next three have one each. |
//! | [`membership`] | The roster: which servers exist. |
//! | [`faults`] | The fault map: what is broken or drained. |
//! | [`routes`] | Announcements of prefixes, and the route table. |
//! | [`cabling`], [`loss`] | The detection of cabling mistakes, and of lossy cables. |
//! | [`joining`] | How a new server gets its identity. |
//! | `probes` | The frames of `ping`, `traceroute` and `top`. |
//! | `fib` | The FIB, as a function of its inputs. |
//! | `node` | Joins the parts: it hands each its frames, and one part's news to another. |

pub mod cabling;
mod context;
pub mod faults;
mod fib;
#[cfg(test)]
mod fixture;
mod flooding;
pub mod joining;
pub mod loss;
pub mod membership;
pub mod neighbors;
mod node;
mod output;
mod probes;
pub mod routes;
mod settings;
mod timer;
mod traffic;

pub use dpillar_forwarding::{MAX_IN_FABRIC, MAX_PER_SERVER, Time};
pub use faults::map::FaultMap;
pub use neighbors::{FoldObstacle, FoldState, Nic};
pub use node::{Node, NodeView};
pub use output::{CheckVerdict, LinkState, Output};
pub use probes::Way;
pub use routes::{HostPrefixes, PrefixPolicy};
pub use settings::{AnnounceSettings, LossSettings, Settings, StaticRoute, Timers};
pub use traffic::{LinkSample, PortSample, TrafficInput, TransitSample};
