//! The two ends of `adaptive` routing, as state machines that are handed packets and the time.
//!
//! A large TCP flow keeps a shortest path, its *first lane*, whose congestion is TCP's own business.
//! Its source adds a *second lane* while that is idle, and its destination restores the order:
//!
//! 1. The [`Spreader`] notices that a flow is large.
//! 2. It *surveys* the flow's possible lanes with probes. If the first lane has a queue and another
//!    has none, it moves the flow there, or opens that as the second lane.
//! 3. The destination's [`Resequencer`] holds what comes early, and reports when each piece came.
//! 4. From those reports the source *balances* the lanes. The second is a scavenger, and yields to
//!    any queue.
//! 5. The source closes the second lane once it has little to give, or the flow is no faster for it.
//!
//! Times are nanoseconds of a monotonic clock, and rates are bytes a nanosecond.
//!
//! | file | holds |
//! |---|---|
//! | `spreader.rs` | The source's table of large flows. |
//! | `flow.rs` | One such flow, and the steps by which it changes lanes in order. |
//! | `survey.rs` | The probing of lanes, and the choice among them. |
//! | `balance.rs` | Which lane each piece takes. |
//! | `pace.rs` | The second lane's congestion control. |
//! | `meter.rs` | A flow's rate. |
//! | `backoff.rs` | The pauses between its surveys and changes. |
//! | `resequencer.rs` | The destination's side of one flow. |

mod backoff;
mod balance;
mod flow;
mod meter;
mod pace;
mod resequencer;
mod spreader;
mod survey;
#[cfg(test)]
mod tests;

pub use flow::LargeFlow;
pub use resequencer::{Release, Resequencer};
pub use spreader::{FlowKey, Network, Spreader};
pub use survey::Choices;

const MILLISECOND: u64 = 1_000_000;

/// How far one TCP sequence number is ahead of another (RFC 1982).
#[inline]
fn ahead(one: u32, other: u32) -> i32 {
    one.wrapping_sub(other) as i32
}
