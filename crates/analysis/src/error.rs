//! Why an analysis is refused, and the limits on a fabric's size.

use dpillar_topology::Fabric;

/// The most servers in a simulation that keeps state for each. It admits all the paper's fabrics.
const MAX_SIMULATED: u32 = 1 << 20;
/// The most servers for which orders are compared. Every size is worked out in full, so the time
/// grows with the cube of this number.
pub const MAX_COMPARED: u32 = 512;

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
        "{0} has {servers} servers, but every size is compared for at most {MAX_COMPARED}: lower n or k",
        servers = .0.server_count()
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
