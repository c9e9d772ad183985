//! The daemon's Prometheus metrics, and the status that `dpillar status` shows.
//!
//! There are three kinds of metric, and a new one goes in the file of its kind:
//!
//! - `traffic`: counters and histograms of packets. Each thread and kernel program counts in its
//!   own [`Counters`](dpillar_forwarding::counters::Counters), and a scrape sums them.
//! - `events`: counters of rarer events, such as a lost neighbour, which the control thread keeps.
//! - `gauges`: the present state. Nothing is stored: each scrape makes them from a fresh
//!   [`Status`].
//!
//! Each adds its metrics to a `scrape`. `status` defines the snapshot, and `totals` the running
//! totals in it that `dpillar top` takes its rates from. `sources` ranks the servers whose traffic
//! crosses each port.

mod events;
mod gauges;
mod scrape;
mod sources;
mod status;
mod totals;
mod traffic;

use std::sync::Arc;

use anyhow::Result;
use dpillar_diagnostics::{Diagnosis, Neighbor};
use dpillar_forwarding::counters::CounterSet;
pub use events::EventCounters;
use prometheus::core::Collector;
use prometheus::process_collector::ProcessCollector;
use scrape::Scrape;
pub use sources::{SourceMeter, Sources};
pub use status::{HostStatus, PortStatus, RunState, Status};
pub use totals::{HistogramTotals, Packets, Totals};

/// The sources of the metrics that last from one scrape to the next.
pub struct Metrics {
    process: ProcessCollector,
    counter_set: CounterSet,
    pub events: Arc<EventCounters>,
}

impl Metrics {
    pub fn new(counter_set: CounterSet) -> Self {
        Self {
            process: ProcessCollector::for_self(),
            counter_set,
            events: Arc::default(),
        }
    }

    /// The answer to a scrape: every metric in Prometheus's text format.
    pub fn render(
        &self,
        status: &Status,
        neighbors: &[Neighbor],
        diagnosis: &Diagnosis,
    ) -> Result<String> {
        let mut scrape = Scrape(self.process.collect());
        traffic::add(&mut scrape, &self.counter_set);
        events::add(&mut scrape, &self.events, status.log_lines_lost);
        gauges::add(&mut scrape, status, neighbors, diagnosis);
        Ok(scrape.encode()?)
    }
}
