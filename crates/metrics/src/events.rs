//! The counters of events off the packet path, such as a control frame or a lost neighbour.

use dpillar_forwarding::counters::Counter;
use dpillar_protocol::CheckVerdict;
use dpillar_topology::{PerPort, Port};

use super::scrape::Scrape;

/// The counters that the control thread increments. No other thread may write them.
#[derive(Default)]
pub struct EventCounters {
    /// Control frames received.
    pub received: Counter,
    /// Control frames sent.
    pub sent: Counter,
    /// Valid control frames that were not acted on: see `Output::Ignored`.
    pub ignored: Counter,
    /// Neighbours lost without a goodbye.
    pub neighbor_losses: PerPort<Counter>,
    /// Times that the daemon was not run for longer than a hello interval, and at least 100 ms.
    pub stalls: Counter,
    /// Finished cable checks, indexed by [`CheckVerdict`].
    pub cable_checks: PerPort<[Counter; CheckVerdict::ALL.len()]>,
}

pub fn add(scrape: &mut Scrape, events: &EventCounters, lost_log_lines: u64) {
    let help = "Control frames received and sent, and those ignored, as from a peer that is not a verified neighbour.";
    let mut frames = scrape.counter("dpillar_control_frames_total", help);
    frames.total(&[("outcome", "received")], events.received.get());
    frames.total(&[("outcome", "sent")], events.sent.get());
    frames.total(&[("outcome", "ignored")], events.ignored.get());

    let help = "Times that a neighbour was lost without saying goodbye.";
    let mut losses = scrape.counter("dpillar_neighbor_losses_total", help);
    for port in Port::BOTH {
        losses.total(
            &[("port", port.as_str())],
            events.neighbor_losses[port].get(),
        );
    }

    let help = "Checks of this port's cable with test frames, by what they found.";
    let mut checks = scrape.counter("dpillar_cable_checks_total", help);
    for port in Port::BOTH {
        for (verdict, count) in CheckVerdict::ALL.iter().zip(&events.cable_checks[port]) {
            let labels = [("port", port.as_str()), ("verdict", verdict.label())];
            checks.total(&labels, count.get());
        }
    }

    let help =
        "Times that the daemon was not run for longer than a hello interval, and at least 100 ms.";
    let mut stalls = scrape.counter("dpillar_stalls_total", help);
    stalls.total(&[], events.stalls.get());

    let help = "Lines that the log's reader did not take: it was stuck, gone or out of space.";
    let mut lines = scrape.counter("dpillar_log_lines_lost_total", help);
    lines.total(&[], lost_log_lines);
}
