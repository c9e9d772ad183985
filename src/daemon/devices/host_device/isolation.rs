//! Notices that a gateway has no neighbour left. Its host device then loses its carrier, which is
//! how a routing daemon learns that it must stop attracting traffic for the fabric from outside.

use std::time::{Duration, Instant};

use crate::daemon::control::ControlMessage;
use crate::daemon::devices::context::DevicesContext;

/// The time between two checks while the server has a neighbour.
const CHECK_GAP: Duration = Duration::from_millis(250);
/// The time between two checks while it has none, and so the longest that the carrier lags behind
/// the first neighbour.
const CHECK_GAP_WHILE_ISOLATED: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Isolation {
    pub is_isolated: bool,
    /// The time of the next check. There is none on a server that is no gateway.
    pub due: Option<Instant>,
}

impl Isolation {
    /// Asks the node, if that is due. Returns whether [`Self::is_isolated`] has changed.
    pub fn advance(&mut self, context: &DevicesContext, is_gateway: bool, now: Instant) -> bool {
        if is_gateway && self.due.is_some_and(|due| now < due) {
            return false;
        }
        let ask = || context.control.ask_blocking(ControlMessage::IsIsolated);
        let is_isolated = is_gateway && ask().unwrap_or(false);
        let gap = if is_isolated {
            CHECK_GAP_WHILE_ISOLATED
        } else {
            CHECK_GAP
        };
        self.due = is_gateway.then_some(now + gap);
        std::mem::replace(&mut self.is_isolated, is_isolated) != is_isolated
    }
}
