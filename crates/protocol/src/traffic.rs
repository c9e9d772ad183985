//! The protocol's input about data traffic, and the one decision that rests on it alone: whether
//! a drain has emptied the server.
//!
//! Data frames never pass through the node, so it is told of them through [`TrafficInput`]. The
//! daemon implements that from the data path's counters, and the simulator from its cables. The
//! metrics read the same counters, but no decision reads a metric.

use dpillar_topology::{Port, Seat};

/// The source of the protocol's knowledge of data traffic.
pub trait TrafficInput {
    /// The totals of one NIC.
    fn port(&self, port: Port) -> PortSample;
    /// The totals of the link to the neighbour at `seat` of that port's switch.
    fn link(&self, port: Port, seat: Seat) -> LinkSample;
}

/// One reading of a port's running totals, which never go down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortSample {
    pub sent_bytes: u64,
    pub received_bytes: u64,
    /// Frames that the NIC's qdisc or driver had no room for.
    pub send_drops: u64,
    /// Frames that arrived, but that the server's sockets had no room for.
    pub receive_drops: u64,
}

/// One reading of the data path's running totals for one neighbour, which never go down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkSample {
    /// The frames sent and received, and their bytes, each indexed by
    /// [`Colour`](dpillar_wire::Colour).
    pub sent: [u64; 2],
    pub received: [u64; 2],
    pub sent_bytes: [u64; 2],
    pub received_bytes: [u64; 2],
}

/// One reading of the traffic that this server forwards for others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransitSample {
    /// The packets that it has forwarded since it started.
    pub forwarded: u64,
    /// The forwarded packets that wait in its queues now.
    pub queued: u64,
}

impl TransitSample {
    /// Whether a drain has done its work: nothing was forwarded since `earlier`, and nothing waits.
    pub fn has_stopped_since(self, earlier: Self) -> bool {
        self.forwarded == earlier.forwarded && self.queued == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transit_has_stopped_only_if_nothing_passed_and_nothing_waits() {
        let sample = |forwarded, queued| TransitSample { forwarded, queued };
        assert!(sample(7, 0).has_stopped_since(sample(7, 3)));
        assert!(!sample(8, 0).has_stopped_since(sample(7, 0)));
        assert!(!sample(7, 1).has_stopped_since(sample(7, 1)));
    }
}
