//! The running totals in a server's status. Two readings of them give rates and latencies.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::tally::{DELAY_BOUNDS, Spread, Tally};
use super::{Packets, Tallies};
use crate::topology::Port;

/// What the daemon has counted since it started, on every data path together.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    /// For how long the daemon had run when they were read.
    pub seconds: f64,
    /// The bytes of the IP packets that the status counts.
    pub bytes: Packets,
    /// From a packet's arrival at this server to its departure.
    pub hop_time: Histogram,
    pub left: PortCounters,
    pub right: PortCounters,
}

/// Data frames, and their bytes with headers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PortCounters {
    pub frames_in: u64,
    pub bytes_in: u64,
    pub frames_out: u64,
    pub bytes_out: u64,
    pub ecn_marks: u64,
    pub queue_wait: Histogram,
}

/// How many delays fell in each bucket, by the bucket's upper bound in microseconds. Empty buckets
/// are left out, and the one that ends at a second also takes whatever is longer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Histogram(pub BTreeMap<u64, u64>);

impl Counters {
    pub fn read(tallies: &Tallies, uptime: Duration) -> Self {
        Self {
            seconds: uptime.as_secs_f64(),
            bytes: Packets::by_path(|path| tallies.sum(|tally| &tally.path(path).bytes)),
            hop_time: Histogram::read(tallies, |tally| &tally.hop_time),
            left: PortCounters::read(tallies, Port::Left),
            right: PortCounters::read(tallies, Port::Right),
        }
    }

    pub fn port(&self, port: Port) -> &PortCounters {
        match port {
            Port::Left => &self.left,
            Port::Right => &self.right,
        }
    }
}

impl PortCounters {
    fn read(tallies: &Tallies, port: Port) -> Self {
        let index = port.index();
        Self {
            frames_in: tallies.sum(|tally| &tally.ports[index].received.packets),
            bytes_in: tallies.sum(|tally| &tally.ports[index].received.bytes),
            frames_out: tallies.sum(|tally| &tally.ports[index].sent.packets),
            bytes_out: tallies.sum(|tally| &tally.ports[index].sent.bytes),
            ecn_marks: tallies.sum(|tally| &tally.ports[index].marked),
            queue_wait: Histogram::read(tallies, |tally| &tally.ports[index].wait),
        }
    }
}

impl Histogram {
    fn read(tallies: &Tallies, pick: impl Fn(&Tally) -> &Spread) -> Self {
        let mut counts = BTreeMap::new();
        for bucket in 0..=DELAY_BOUNDS.len() {
            let nanoseconds = DELAY_BOUNDS[bucket.min(DELAY_BOUNDS.len() - 1)];
            let count = tallies.sum(|tally| &pick(tally).buckets[bucket]);
            if count > 0 {
                *counts.entry(nanoseconds / 1000).or_default() += count;
            }
        }
        Self(counts)
    }
}
