//! The protocol's input about data traffic, and the decisions that rest on it alone: whether a port
//! is busy, and whether a drain has emptied the server.
//!
//! Data frames never pass through the node, so it is told of them through [`TrafficInput`]. The
//! daemon implements that from the data path's counters, and the simulator from its cables. The
//! metrics read the same counters, but no decision reads a metric.

use std::time::Duration;

use super::{Node, Time};
use crate::topology::{Port, Seat};

/// Above this rate a port is busy, which means that congestion could be losing its frames. A queue
/// that is full for just 1% of the time on a link of 100 Mbit/s passes twice as much.
pub const BUSY_BITS_PER_SECOND: u64 = 500_000;
/// The least time over which arrivals are averaged. It is half the default hello interval, so a
/// port counts as busy before congestion can have cost it two hellos.
const BUSY_WINDOW: Duration = Duration::from_millis(50);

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
    /// The frames sent and received, indexed by their [`Colour`](crate::wire::control::Colour).
    pub sent: [u64; 2],
    pub received: [u64; 2],
    pub sent_bytes: u64,
    pub received_bytes: u64,
}

/// One reading of the traffic that this server forwards for others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransitSample {
    /// The packets that it has forwarded since it started.
    pub forwarded: u64,
    /// The forwarded packets that wait in its queues now.
    pub queued: u64,
}

/// The start of the window over which arrivals are being averaged.
#[derive(Default)]
pub struct BusyWindow {
    start: Time,
    /// Each port's total at the start.
    received_bytes: [u64; 2],
}

impl TransitSample {
    /// Whether a drain has done its work: nothing was forwarded since `earlier`, and nothing waits.
    pub fn has_stopped_since(self, earlier: Self) -> bool {
        self.forwarded == earlier.forwarded && self.queued == 0
    }
}

impl Node {
    /// Works out which ports are busy, once a window has passed. On a busy port a missed hello may
    /// be congestion, so the neighbour is polled before it is declared down.
    pub fn detect_busy_ports(&mut self, traffic: &impl TrafficInput, now: Time) {
        let elapsed = now.saturating_sub(self.busy_window.start);
        if elapsed < BUSY_WINDOW {
            return;
        }
        let busy_above_bits = BUSY_BITS_PER_SECOND as f64 * elapsed.as_secs_f64();
        for port in Port::BOTH {
            let total = traffic.port(port).received_bytes;
            let before =
                std::mem::replace(&mut self.busy_window.received_bytes[port.index()], total);
            let bits = 8.0 * total.saturating_sub(before) as f64;
            self.set_busy(port, bits > busy_above_bits);
        }
        self.busy_window.start = now;
    }

    /// Marks a port as busy or not. The simulator calls this in place of carrying that much data.
    pub fn set_busy(&mut self, port: Port, busy: bool) {
        self.ports[port.index()].peers.busy = busy;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::sim::Sim;
    use crate::topology::{Fabric, Server};

    /// Traffic in which this many bytes have arrived on the left port, and none on the right.
    struct ArrivedOnLeft(u64);

    impl TrafficInput for ArrivedOnLeft {
        fn port(&self, port: Port) -> PortSample {
            PortSample {
                received_bytes: if port == Port::Left { self.0 } else { 0 },
                ..PortSample::default()
            }
        }

        fn link(&self, _: Port, _: Seat) -> LinkSample {
            LinkSample::default()
        }
    }

    #[test]
    fn a_port_is_busy_while_more_than_500_kbit_a_second_arrives() {
        let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), 1);
        sim.with(Server(0), |node, _| {
            let mut busy_at = |milliseconds, bytes| {
                node.detect_busy_ports(&ArrivedOnLeft(bytes), Time::from_millis(milliseconds));
                node.ports.each_ref().map(|port| port.peers.busy)
            };
            // 500 kbit/s is 6,250 bytes in 100 ms.
            assert_eq!(busy_at(100, 6_240), [false, false]);
            assert_eq!(busy_at(200, 12_500), [true, false]);
            assert_eq!(
                busy_at(249, 12_500),
                [true, false],
                "the window is not over"
            );
            assert_eq!(busy_at(250, 12_500), [false, false]);
        });
    }

    #[test]
    fn transit_has_stopped_only_if_nothing_passed_and_nothing_waits() {
        let sample = |forwarded, queued| TransitSample { forwarded, queued };
        assert!(sample(7, 0).has_stopped_since(sample(7, 3)));
        assert!(!sample(8, 0).has_stopped_since(sample(7, 0)));
        assert!(!sample(7, 1).has_stopped_since(sample(7, 1)));
    }
}
