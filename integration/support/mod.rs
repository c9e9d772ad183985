//! The crate `dpillar_testing`, for the tests that know it as the module `support`.
#![allow(dead_code, reason = "each test binary uses a part")]

pub use dpillar_testing::*;

pub const DPILLAR: &str = env!("CARGO_BIN_EXE_dpillar");
