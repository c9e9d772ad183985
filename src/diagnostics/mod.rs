//! What an operator is told: reports and sentences, made from the protocol's state.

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
