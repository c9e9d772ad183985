//! Reads data traffic from the data path's counters, for the code that makes decisions from it: the
//! protocol (as its [`TrafficInput`]), the drain, and the counting of the NICs' drops.
//!
//! These read traffic only through this file. The status and the metrics read the same counters
//! directly, so a change to what a counter counts affects both.

use dpillar_forwarding::counters::{CounterSet, PacketRole};
use dpillar_protocol::{LinkSample, PortSample, TrafficInput, TransitSample};
use dpillar_topology::{Port, Seat};

/// The traffic of all workers and kernel programs together.
pub struct DatapathTraffic<'a>(pub &'a CounterSet);

impl DatapathTraffic<'_> {
    /// The data frames that a port has sent, received or had no room for since the daemon started.
    pub fn frames(&self, port: Port) -> u64 {
        let ports = self.0.all().map(|counters| &counters.ports[port]);
        let carried = ports.map(|port| port.sent.packets.get() + port.received.packets.get());
        carried.sum::<u64>() + self.port(port).receive_drops
    }

    /// The traffic that this server forwards for others, which a drain waits on.
    pub fn transit(&self) -> TransitSample {
        let queued = |port: Port| self.0.sum(|counters| &counters.ports[port].transit_depth);
        TransitSample {
            forwarded: self.0.packets(PacketRole::Forwarded),
            queued: queued(Port::Left) + queued(Port::Right),
        }
    }
}

impl TrafficInput for DatapathTraffic<'_> {
    fn port(&self, port: Port) -> PortSample {
        let refusals = self.0.sum(|counters| &counters.ports[port].refusals);
        let drops = self.0.of_nic(port);
        PortSample {
            sent_bytes: self.0.sum(|counters| &counters.ports[port].sent.bytes),
            received_bytes: self.0.sum(|counters| &counters.ports[port].received.bytes),
            send_drops: refusals + drops.unseen.get(),
            receive_drops: drops.ring.get() + drops.sockets.get(),
        }
    }

    fn link(&self, port: Port, seat: Seat) -> LinkSample {
        let mut sum = LinkSample::default();
        for link in self.0.all().map(|counters| counters.link(port, seat)) {
            for colour in 0..2 {
                sum.sent[colour] += link.sent[colour].packets.get();
                sum.sent_bytes[colour] += link.sent[colour].bytes.get();
                sum.received[colour] += link.received[colour].packets.get();
                sum.received_bytes[colour] += link.received[colour].bytes.get();
            }
        }
        sum
    }
}
