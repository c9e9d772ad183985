//! The daemon's Prometheus metrics, and the status that `dpillar status` shows.
//!
//! There are three kinds of metric, and a new one goes in the file of its kind:
//!
//! - `traffic`: counters and histograms of packets. Each thread and kernel program counts in its
//!   own [`Counters`](dpillar_forwarding::counters::Counters), and a scrape sums them.
//! - `events`: counters of rarer events, such as a lost neighbour. They are ordinary Prometheus
//!   counters, incremented where the event happens.
//! - `gauges`: the present state. Nothing is stored: each scrape makes them from a fresh
//!   [`Status`].
//!
//! `status` defines that snapshot, and `totals` the running totals in it that `dpillar top` takes
//! its rates from.

mod events;
mod gauges;
mod status;
mod totals;
mod traffic;

use anyhow::Result;
use dpillar_diagnostics::{Diagnosis, Neighbor};
use dpillar_forwarding::counters::CounterSet;
pub use events::{EventCounters, lost_log_lines};
use prometheus::process_collector::ProcessCollector;
use prometheus::{IntCounter, Registry, TextEncoder};
pub use status::{HostStatus, PortStatus, RunState, Status};
pub use totals::{HistogramTotals, Packets, Totals};
use traffic::TrafficCollector;

/// The registry of the metrics that last from one scrape to the next: all but the gauges.
pub struct Metrics {
    registry: Registry,
    pub events: EventCounters,
}

impl Metrics {
    pub fn new(counter_set: CounterSet, lost_log_lines: IntCounter) -> Result<Self> {
        let registry = Registry::new();
        registry.register(Box::new(TrafficCollector::new(counter_set)))?;
        registry.register(Box::new(ProcessCollector::for_self()))?;
        let events = EventCounters::register(&registry)?;
        registry.register(Box::new(lost_log_lines))?;
        Ok(Self { registry, events })
    }

    /// The answer to a scrape: every metric in Prometheus's text format, sorted by name.
    pub fn render(
        &self,
        status: &Status,
        neighbors: &[Neighbor],
        diagnosis: &Diagnosis,
    ) -> Result<String> {
        let gauges = gauges::build(status, neighbors, diagnosis)?;
        let mut families = [self.registry.gather(), gauges.gather()].concat();
        families.sort_by(|a, b| a.name().cmp(b.name()));
        Ok(TextEncoder::new().encode_to_string(&families)?)
    }
}
