//! The type of a moment, for code that is handed the time and reads no clock.

/// A reading of a monotonic clock: the time since some fixed moment.
pub type Time = std::time::Duration;
