//! Agreement on which servers exist.

pub mod agreement;
pub mod notices;
