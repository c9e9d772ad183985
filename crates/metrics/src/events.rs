//! The counters of events off the packet path, such as a control frame or a lost neighbour.

use anyhow::Result;
use dpillar_protocol::CheckVerdict;
use dpillar_topology::{PerPort, Port};
use prometheus::{IntCounter, IntCounterVec, Opts, Registry};

/// The counters that the control thread increments. Each has had its labels looked up in advance.
#[derive(Clone)]
pub struct EventCounters {
    /// Control frames received.
    pub received: IntCounter,
    /// Control frames sent.
    pub sent: IntCounter,
    /// Valid control frames that were not acted on: see `Output::Ignored`.
    pub ignored: IntCounter,
    /// Neighbours lost without a goodbye.
    pub neighbor_losses: PerPort<IntCounter>,
    /// Times that the daemon was not run for longer than a hello interval, and at least 100 ms.
    pub stalls: IntCounter,
    /// Finished cable checks, indexed by [`CheckVerdict`].
    pub cable_checks: PerPort<[IntCounter; CheckVerdict::ALL.len()]>,
}

/// Makes the counter of lost log lines. It stands apart because the log starts before the registry.
pub fn lost_log_lines() -> Result<IntCounter> {
    let help = "Lines that the log's reader did not take: it was stuck, gone or out of space.";
    Ok(IntCounter::new("dpillar_log_lines_lost_total", help)?)
}

impl EventCounters {
    /// Makes the counters, and adds them to `registry`.
    pub(super) fn register(registry: &Registry) -> Result<Self> {
        let family = |name, help, labels: &[&str]| -> Result<IntCounterVec> {
            let counters = IntCounterVec::new(Opts::new(name, help), labels)?;
            registry.register(Box::new(counters.clone()))?;
            Ok(counters)
        };
        let frames = family(
            "dpillar_control_frames_total",
            "Control frames received and sent, and those ignored, as from a peer that is not a verified neighbour.",
            &["outcome"],
        )?;
        let losses = family(
            "dpillar_neighbor_losses_total",
            "Times that a neighbour was lost without saying goodbye.",
            &["port"],
        )?;
        let stalls = family(
            "dpillar_stalls_total",
            "Times that the daemon was not run for longer than a hello interval, and at least 100 ms.",
            &[],
        )?;
        let checks = family(
            "dpillar_cable_checks_total",
            "Checks of this port's cable with test frames, by what they found.",
            &["port", "verdict"],
        )?;
        Ok(Self {
            cable_checks: Port::BOTH.map(|port| {
                CheckVerdict::ALL
                    .map(|verdict| checks.with_label_values(&[port.as_str(), verdict.label()]))
            }),
            received: frames.with_label_values(&["received"]),
            sent: frames.with_label_values(&["sent"]),
            ignored: frames.with_label_values(&["ignored"]),
            neighbor_losses: Port::BOTH.map(|port| losses.with_label_values(&[port.as_str()])),
            stalls: stalls.with_label_values::<&str>(&[]),
        })
    }
}
