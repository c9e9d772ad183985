//! The protocol's tests in whole fabrics, a file for each topic. `checks.rs` and `resizing.rs` have
//! the fixtures that they share, and `mistakes` tries every single mistake in cabling or
//! configuration.

mod ageing;
mod agreement;
mod auth;
mod carrier;
mod checks;
mod convergence;
mod failures;
mod folding;
mod graceful_restart;
mod grey;
mod growth;
mod joining;
mod load;
mod loss;
mod mistakes;
mod resizing;
mod round_trips;
mod routes;
mod settling;
mod sides;
mod storm;

use dpillar_diagnostics::causes::analyse;
use dpillar_diagnostics::{Diagnostics, diagnose};

use crate::*;

/// The reports of a server that is running.
fn report(sim: &Sim, server: Server) -> Diagnostics<'_> {
    Diagnostics(sim.node(server).unwrap().view(sim.now))
}
