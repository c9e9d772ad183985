//! The protocol's [input about data traffic](TrafficInput), taken from the data path's counters.

use crate::forwarding::DropReason;
use crate::forwarding::counters::{CounterSet, Path};
use crate::protocol::{LinkSample, PortSample, TrafficInput, TransitSample};
use crate::topology::{Port, Seat};

/// Every decision that depends on data traffic reads it through this.
#[derive(Clone)]
pub struct DatapathTraffic(CounterSet);

impl DatapathTraffic {
    pub fn new(counters: CounterSet) -> Self {
        Self(counters)
    }

    /// The traffic that this server forwards for others, which a drain waits on.
    pub fn transit(&self) -> TransitSample {
        let queued = |port: Port| self.0.sum(|it| &it.ports[port.index()].transit_depth);
        TransitSample {
            forwarded: self.0.packets(Path::Forwarded),
            queued: queued(Port::Left) + queued(Port::Right),
        }
    }
}

impl TrafficInput for DatapathTraffic {
    fn port(&self, port: Port) -> PortSample {
        let index = port.index();
        let refusals = self.0.sum(|it| &it.ports[index].refusals);
        PortSample {
            sent_bytes: self.0.sum(|it| &it.ports[index].sent.bytes),
            received_bytes: self.0.sum(|it| &it.ports[index].received.bytes),
            send_drops: refusals + self.0.qdisc_drops[index].get(),
            receive_drops: self.0.drops(DropReason::SocketOverflow),
        }
    }

    fn link(&self, port: Port, seat: Seat) -> LinkSample {
        let mut sum = LinkSample::default();
        for link in self.0.all().map(|it| it.link(port, seat)) {
            for colour in 0..2 {
                sum.sent[colour] += link.sent[colour].packets.get();
                sum.sent_bytes += link.sent[colour].bytes.get();
                sum.received[colour] += link.received[colour].packets.get();
                sum.received_bytes += link.received[colour].bytes.get();
            }
        }
        sum
    }
}
