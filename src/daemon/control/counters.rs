//! The data path's counters, in the form in which the node reads them.

use crate::metrics::{Events, Tallies};
use crate::node::{Counters, DropReason, LinkCounters, PortCounters};
use crate::topology::{Port, Seat};

pub struct DatapathCounters<'a> {
    pub tallies: &'a Tallies,
    pub events: &'a Events,
}

impl Counters for DatapathCounters<'_> {
    fn of_port(&self, port: Port) -> PortCounters {
        let (tallies, at) = (self.tallies, port.index());
        PortCounters {
            sent_bytes: tallies.sum(|tally| &tally.ports[at].sent.bytes),
            received_bytes: tallies.sum(|tally| &tally.ports[at].received.bytes),
            send_drops: tallies.sum(|tally| &tally.ports[at].refusals)
                + self.events.qdisc_drops[at].get(),
            receive_drops: tallies.drops(DropReason::SocketOverflow),
        }
    }

    fn of_link(&self, port: Port, seat: Seat) -> LinkCounters {
        let mut sum = LinkCounters::default();
        for link in self.tallies.all().map(|tally| tally.link(port, seat)) {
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
