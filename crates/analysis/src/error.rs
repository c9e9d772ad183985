//! Why an analysis is refused, and the limit on the size of a simulation.

use dpillar_topology::Fabric;

/// The most servers in a simulation that keeps state for each. It admits all the paper's fabrics.
const MAX_SIMULATED: u32 = 1 << 20;

/// Why an analysis cannot be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The fabric is too large to simulate flows or failures in.
    #[error(
        "{0} has {servers} servers, but flows and failures are simulated on at most {MAX_SIMULATED}",
        servers = .0.server_count()
    )]
    TooLarge(Fabric),
    /// The fabric is too large to compare growth orders in.
    #[error(
        "{0} has {servers} servers, but every size is compared for at most {most}: lower n or k",
        servers = .0.server_count(),
        most = super::orders::MAX_COMPARED
    )]
    TooManySizes(Fabric),
    /// So many servers have failed that no pair is left.
    #[error("fewer than two servers survive, so no pair is left to route; fail a smaller share")]
    NoSurvivors,
    /// The size of a DCell or FiConn is invalid or too large. The text says which.
    #[error("{0}")]
    Rival(String),
}

/// Refuses a fabric that is too large to keep state for each of its servers.
pub fn check_simulable(fabric: Fabric) -> Result<(), Error> {
    if fabric.server_count() > MAX_SIMULATED {
        return Err(Error::TooLarge(fabric));
    }
    Ok(())
}
