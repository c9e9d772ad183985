//! Turns the protocol's state into the reports and sentences that operators read.
//!
//! This module only reads that state. Its methods on `Node` and `FaultMap` all take `&self`, and
//! the protocol never calls them, so a change here cannot change what a daemon sends or forwards.
//!
//! | file | what it holds | shown by |
//! |---|---|---|
//! | `causes.rs` | Reduces the fault map to the few causes that explain it | |
//! | `diagnosis.rs` | The sentence and the JSON of each cause | `dpillar faults` |
//! | `ports.rs` | The neighbours, and which problems each port has | `dpillar neighbors` |
//! | `problem.rs` | The kinds of problem on a port, and the sentence of each | `dpillar status` |
//! | `membership.rs` | Disagreements on which servers exist | `dpillar status` |
//! | `loss.rs` | This server's lossy cables | `dpillar status` |
//! | `routes.rs` | Routes, and refused announcements | `dpillar routes`, `dpillar status` |
//! | `sentences.rs` | The sentence of each finding, and phrases that the others share | |
//!
//! # Adding a sentence
//!
//! - For something that one port sees, add a [`Problem`](problem::Problem), and detect it in
//!   `ports.rs`. A problem makes the server unhealthy, which fails `dpillar wait` and fires an
//!   alert.
//! - For something harmless, add a *note* instead: a method such as `too_old_to_measure`, whose
//!   sentence `daemon/snapshot.rs` puts in `Status::notes`.
//! - For something that any server can infer from the fault map, add a [`Cause`](causes::Cause),
//!   detect it in `causes.rs`, and word it in `diagnosis.rs`.
//! - A new [`Finding`](dpillar_wire::control::Finding) is worded in `sentences.rs`, and then appears
//!   in both `status` and `faults`.
//!
//! Problems and causes are values first and text last, so that the tests in `protocol/sim/mistakes`
//! can judge whether each is true.

pub(crate) mod causes;
mod diagnosis;
mod loss;
mod membership;
mod ports;
pub(crate) mod problem;
mod routes;
mod sentences;

pub use diagnosis::{Diagnosis, FaultKind};
pub use loss::{CableUse, LossyCable};
pub use ports::Neighbor;
pub use routes::{ListedHolder, OwnRoutes, RouteList, RouteStatus};
