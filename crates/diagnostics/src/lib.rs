//! Turns the protocol's state into the reports and sentences that operators read.
//!
//! It reads a [`NodeView`], and the protocol does not know of this crate, so a change here cannot
//! change what a daemon sends or forwards.
//!
//! | file | what it holds | shown by |
//! |---|---|---|
//! | `causes.rs` | Reduces the fault map to the few causes that explain it | |
//! | `effects.rs` | Which broken links a finding explains | |
//! | `diagnosis.rs` | The sentence and the JSON of each cause | `dpillar faults` |
//! | `ports.rs` | The neighbours, and which problems each port has | `dpillar neighbors` |
//! | `problem.rs` | The kinds of problem on a port, and the sentence of each | `dpillar status` |
//! | `membership.rs` | Disagreements on which servers exist | `dpillar status` |
//! | `growth.rs` | Where the next server's cables go | `dpillar status` |
//! | `loss.rs` | This server's lossy cables | `dpillar status` |
//! | `folding.rs` | Why a link does not fold | `dpillar status` |
//! | `routes.rs` | Routes, and refused announcements | `dpillar routes`, `dpillar status` |
//! | `findings.rs` | The sentence of each finding, and phrases that the others share | |
//!
//! # Adding a sentence
//!
//! - For something that one port sees, add a [`Problem`](problem::Problem), and detect it in
//!   `ports.rs`. A problem makes the server unhealthy, which fails `dpillar wait` and fires an
//!   alert.
//! - For something that any server can infer from the fault map, add a [`Cause`](causes::Cause),
//!   detect it in `causes.rs`, and word it in `diagnosis.rs`.
//! - A new [`Finding`](dpillar_wire::control::Finding) is worded in `findings.rs`, and then appears
//!   in both `status` and `faults`.
//!
//! Problems and causes are values first and text last, so that the tests in `dpillar-sim`
//! can judge whether each is true.

pub mod causes;
mod diagnosis;
mod effects;
mod findings;
mod folding;
mod growth;
mod loss;
mod membership;
mod ports;
pub mod problem;
mod routes;

use std::ops::Deref;

pub use diagnosis::{Diagnosis, FaultKind, diagnose};
use dpillar_protocol::NodeView;
use dpillar_topology::Fabric;
pub use folding::{LinkFolding, UnfoldedLinks};
pub use growth::{NextCable, NextServer, switch_beside};
pub use loss::{CableUse, LossyCable};
pub use membership::TOLERATED_DISAGREEMENT;
pub use ports::Neighbor;
pub use routes::{ListedHolder, OwnRoutes, RouteList, RouteStatus};

/// The reports on one server. Each file of this crate adds those on its topic.
#[derive(Clone, Copy)]
pub struct Diagnostics<'a>(pub NodeView<'a>);

impl Diagnostics<'_> {
    fn fabric(&self) -> Fabric {
        self.settings.fabric()
    }
}

impl<'a> Deref for Diagnostics<'a> {
    type Target = NodeView<'a>;

    fn deref(&self) -> &NodeView<'a> {
        &self.0
    }
}
