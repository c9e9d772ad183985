//! Re-exports of private items, for the integration tests, the benchmarks and the fuzzers.

pub mod analysis {
    pub use crate::analysis::failures::{FailureScenario, PartKind};
}
pub mod topology {
    pub use crate::topology::membership::Membership;
}
pub mod routing {
    pub use crate::routing::outages::Outages;
    pub use crate::routing::search::{Query, Search, SearchOutcome};
}
pub mod config {
    pub use crate::config::*;
}
pub mod api {
    pub use crate::daemon::api::*;
}
pub mod kernel {
    pub use crate::datapath::kernel::*;
}
pub mod lab {
    pub use crate::lab::*;
}
pub mod metrics {
    pub use crate::metrics::*;
}
pub mod protocol {
    pub use crate::protocol::*;
}
pub mod forwarding {
    pub use crate::forwarding::*;
}
pub mod diagnostics {
    pub use crate::diagnostics::*;
}
pub mod offload {
    pub use crate::datapath::offload::*;
}
pub use crate::sys::{ethtool, packet};
pub mod wire {
    pub use crate::topology::seats::SeatSet;
    pub use crate::wire::auth::{Key, Keyring};
    pub use crate::wire::control::{
        Announcement, AnnouncementSource, Frame, HeaderFields, Hello, MembershipDigest,
        MembershipNotice, Message, Page, PageId, Record, Subject, Symptom,
    };
    pub mod ethernet {
        pub use crate::wire::ethernet::{LEN, PAYLOAD_AT};
    }
    pub mod ip {
        pub use crate::wire::ip::*;
    }
}
