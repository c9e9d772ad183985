//! What the daemon tells Prometheus.

mod gauges;
mod status;
mod totals;
mod traffic;

use anyhow::Result;
use prometheus::process_collector::ProcessCollector;
use prometheus::{IntCounter, IntCounterVec, Opts, Registry, TextEncoder};

pub use status::{HostStatus, Packets, PortStatus, State, Status};
pub use totals::{HistogramTotals, Totals};

use crate::diagnostics::{Diagnosis, Neighbor};
use crate::forwarding::counters::CounterSet;
use crate::protocol::Verdict;
use crate::topology::Port;

/// The counters that are no part of a tally, their labels looked up once.
#[derive(Clone)]
pub struct Events {
    pub received: IntCounter,
    pub sent: IntCounter,
    pub ignored: IntCounter,
    pub losses: [IntCounter; 2],
    pub stalls: IntCounter,
    /// By port and [`Verdict`].
    pub cable_checks: [[IntCounter; Verdict::ALL.len()]; 2],
}

pub struct Metrics {
    registry: Registry,
    pub events: Events,
}

/// The log starts before the other metrics do.
pub fn lost_log_lines() -> Result<IntCounter> {
    let help = "Lines that the log's reader did not take: it was stuck, gone or out of space.";
    Ok(IntCounter::new("dpillar_log_lines_lost_total", help)?)
}

impl Metrics {
    pub fn new(counter_set: CounterSet, lost_log_lines: IntCounter) -> Result<Self> {
        let registry = Registry::new();
        registry.register(Box::new(counter_set))?;
        registry.register(Box::new(ProcessCollector::for_self()))?;
        let counters = |name, help, labels: &[&str]| -> Result<_> {
            let counters = IntCounterVec::new(Opts::new(name, help), labels)?;
            registry.register(Box::new(counters.clone()))?;
            Ok(move |values: &[&str]| counters.with_label_values(values))
        };
        let frames = counters(
            "dpillar_control_frames_total",
            "Control frames received and sent, and those received before a handshake had ended.",
            &["outcome"],
        )?;
        let losses = counters(
            "dpillar_neighbor_losses_total",
            "Times that a neighbour was lost without saying goodbye.",
            &["port"],
        )?;
        let stalls = counters(
            "dpillar_stalls_total",
            "Times that the daemon was not run for longer than a hello interval.",
            &[],
        )?;
        let checks = counters(
            "dpillar_cable_checks_total",
            "Checks of this port's cable with test frames, by what they found.",
            &["port", "verdict"],
        )?;
        let events = Events {
            cable_checks: Port::BOTH
                .map(|port| Verdict::ALL.map(|it| checks(&[port.as_str(), it.label()]))),
            received: frames(&["received"]),
            sent: frames(&["sent"]),
            ignored: frames(&["ignored"]),
            losses: Port::BOTH.map(|port| losses(&[port.as_str()])),
            stalls: stalls(&[]),
        };
        registry.register(Box::new(lost_log_lines))?;
        Ok(Self { registry, events })
    }

    /// The text of a scrape.
    pub fn render(
        &self,
        status: &Status,
        neighbors: &[Neighbor],
        diagnosis: &Diagnosis,
    ) -> Result<String> {
        let gauges = gauges::of(status, neighbors, diagnosis)?;
        let mut families = [self.registry.gather(), gauges.gather()].concat();
        families.sort_by(|a, b| a.name().cmp(b.name()));
        Ok(TextEncoder::new().encode_to_string(&families)?)
    }
}
