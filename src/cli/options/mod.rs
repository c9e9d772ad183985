//! The arguments that several commands share.
//!
//! | file | names |
//! |---|---|
//! | `client` | A running daemon, by its control socket. |
//! | `size` | A fabric, by its shape and its number of servers. |
//! | `endpoint` | The end of a path. |
//! | `connection` | A flow, by its hash or by its TCP or UDP connection. |

mod client;
pub mod connection;
pub mod endpoint;
pub mod size;

use std::time::Duration;

pub use client::Client;

/// Parses a time with its unit, or a number of seconds, up to a day.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let time = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    let time = time.filter(|time| *time <= Duration::from_hours(24));
    time.ok_or("use a time of a day at most, such as 100ms or 5s")
}
