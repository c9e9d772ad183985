//! The running totals in a server's status. Two readings of them give rates and latencies.

use std::collections::BTreeMap;
use std::time::Duration;

use dpillar_forwarding::counters::{CounterSet, Counters, DELAY_BOUNDS, Histogram, PacketRole};
use dpillar_topology::Port;
use serde::{Deserialize, Serialize};

/// What the daemon has counted since it started, on every data path together.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    /// The daemon's uptime when the totals were read.
    pub seconds: f64,
    /// The bytes of the IP packets that the status counts.
    pub bytes: Packets,
    /// The time from a packet's arrival at this server to its departure.
    pub hop_time: HistogramTotals,
    pub left: PortTotals,
    pub right: PortTotals,
    #[serde(default)]
    pub lanes: LaneTotals,
}

/// What `adaptive` routing has done with large flows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LaneTotals {
    /// How many of this host's flows are spread now.
    pub spread_flows: u64,
    /// The bytes that its flows have sent on each lane while they were spread.
    pub first_bytes: u64,
    pub second_bytes: u64,
    pub moves: u64,
    /// The time that packets to this host waited for earlier ones, and the waits that were given up.
    pub order_wait: HistogramTotals,
    pub order_timeouts: u64,
}

/// One port's data frames, and their bytes with headers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PortTotals {
    pub frames_in: u64,
    pub bytes_in: u64,
    pub frames_out: u64,
    pub bytes_out: u64,
    pub ecn_marks: u64,
    /// The time that frames spent in the egress queue.
    pub queue_wait: HistogramTotals,
}

/// How many delays fell in each bucket, by the bucket's upper bound in microseconds. Empty buckets
/// are left out, and the one that ends at a second also takes whatever is longer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HistogramTotals(pub BTreeMap<u64, u64>);

/// A count of packets, or of their bytes, for each [`PacketRole`].
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Packets {
    pub originated: u64,
    pub forwarded: u64,
    pub delivered: u64,
}

impl Packets {
    pub fn by_role(count: impl Fn(PacketRole) -> u64) -> Self {
        Self {
            originated: count(PacketRole::Originated),
            forwarded: count(PacketRole::Forwarded),
            delivered: count(PacketRole::Delivered),
        }
    }

    pub fn total(self) -> u64 {
        self.originated + self.forwarded + self.delivered
    }
}

impl Totals {
    pub fn read(counter_set: &CounterSet, uptime: Duration) -> Self {
        Self {
            seconds: uptime.as_secs_f64(),
            bytes: Packets::by_role(|role| counter_set.sum(|counters| &counters.role(role).bytes)),
            hop_time: HistogramTotals::read(counter_set, |counters| &counters.hop_time),
            left: PortTotals::read(counter_set, Port::Left),
            right: PortTotals::read(counter_set, Port::Right),
            lanes: LaneTotals::read(counter_set),
        }
    }

    pub fn port(&self, port: Port) -> &PortTotals {
        match port {
            Port::Left => &self.left,
            Port::Right => &self.right,
        }
    }
}

impl LaneTotals {
    fn read(counter_set: &CounterSet) -> Self {
        Self {
            spread_flows: counter_set.sum(|counters| &counters.lanes.spread_flows),
            first_bytes: counter_set.sum(|counters| &counters.lanes.bytes[0]),
            second_bytes: counter_set.sum(|counters| &counters.lanes.bytes[1]),
            moves: counter_set.sum(|counters| &counters.lanes.moves),
            order_wait: HistogramTotals::read(counter_set, |counters| &counters.lanes.order_wait),
            order_timeouts: counter_set.sum(|counters| &counters.lanes.abandoned),
        }
    }
}

impl PortTotals {
    fn read(counter_set: &CounterSet, port: Port) -> Self {
        Self {
            frames_in: counter_set.sum(|counters| &counters.ports[port].received.packets),
            bytes_in: counter_set.sum(|counters| &counters.ports[port].received.bytes),
            frames_out: counter_set.sum(|counters| &counters.ports[port].sent.packets),
            bytes_out: counter_set.sum(|counters| &counters.ports[port].sent.bytes),
            ecn_marks: counter_set.sum(|counters| &counters.ports[port].marked),
            queue_wait: HistogramTotals::read(counter_set, |counters| &counters.ports[port].wait),
        }
    }
}

impl HistogramTotals {
    fn read(counter_set: &CounterSet, pick: impl Fn(&Counters) -> &Histogram) -> Self {
        let mut counts = BTreeMap::new();
        for bucket in 0..=DELAY_BOUNDS.len() {
            let nanoseconds = DELAY_BOUNDS[bucket.min(DELAY_BOUNDS.len() - 1)];
            let count = counter_set.sum(|counters| &pick(counters).buckets[bucket]);
            if count > 0 {
                *counts.entry(nanoseconds / 1000).or_default() += count;
            }
        }
        Self(counts)
    }
}
