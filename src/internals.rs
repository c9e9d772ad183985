pub mod analysis {
    pub use crate::analysis::failures::{Damage, Part};
}
pub mod node {
    pub use crate::node::sim;
}
pub mod routing {
    pub use crate::routing::outages::Outages;
    pub use crate::routing::search::{Outcome, Query, Search};
}
