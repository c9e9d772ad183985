//! The fault map, and the link-state flooding that keeps it the same on every server.

pub mod ageing;
pub(super) mod entry;
mod exchange;
pub mod graceful_restart;
pub mod map;
