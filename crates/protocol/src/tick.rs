//! The node's timed work. [`Node::tick`] runs every part of the protocol, always in the same order.

use std::time::Duration;

use dpillar_topology::Port;

use super::neighbors::settling::Settling;
use super::{Node, Output, Time, next_multiple};

/// The shortest stall that is reported. Less is ordinary scheduling, however short the hello
/// interval.
const MIN_REPORTED_STALL: Duration = Duration::from_millis(100);

impl Node {
    /// Does all that is due, and returns the time at which it must be called again. Also call it
    /// after every other call that changes the node.
    pub fn tick(&mut self, now: Time) -> Time {
        if self.has_left {
            return now + self.settings.timers.interval;
        }
        self.detect_stall(now);
        self.settle_early(now);

        // Expire soft state: withdrawals, membership notices, and records whose servers are gone.
        self.faults.expire(now);
        let mut deadline = self.agree_on_members(now);
        self.age_out(now);
        self.notice_first_start(now);

        // Bring the state of each link and cable up to date.
        let stub = self.drained || !self.has_started(now);
        for port in Port::BOTH {
            self.ports[port].stub = stub;
            self.expire_link_timers(port, now);
            self.poll_overdue_peers(port, now);
            self.prove_links(port, now);
        }
        deadline = deadline.min(self.maintain_cables(now));

        // Enter what has changed in the fault map and the announcements.
        for port in Port::BOTH {
            deadline = deadline.min(self.report_port(port, now).unwrap_or(Time::MAX));
        }
        self.survey_cabling(now);
        deadline = deadline.min(self.maintain_routes(now));
        deadline = deadline.min(self.report_server(now).unwrap_or(Time::MAX));
        self.track_graceful_restarts(now);

        // Send last, so that the frames carry all that this tick has changed.
        let digests = self.digests();
        for port in Port::BOTH {
            self.send_due_hellos(port, digests, now);
            self.flood_records(port, now);
            self.flood_pages(port, now);
            deadline = deadline.min(self.ports[port].deadline());
        }
        self.deadline = deadline;
        deadline
    }

    /// When the caller must next read the routine hellos, which do not wake it. It also reads them
    /// at the deadline from [`Self::tick`]. So a silent neighbour is declared down half an interval
    /// late at worst, and never early.
    pub fn next_hello_read(&self, now: Time) -> Time {
        next_multiple(now, self.settings.timers.interval / 2)
    }

    /// Detects that the node is being run well after its deadline, as when its process was paused.
    /// It was not listening in that time, so the silence does not count against its neighbours.
    pub(super) fn detect_stall(&mut self, now: Time) {
        let late = now.saturating_sub(self.deadline);
        let timers = self.settings.timers;
        if late <= timers.interval / 2 {
            return;
        }
        self.deadline = now;
        for port in &mut self.ports {
            port.peers.extend_hold_times(late);
            port.load_meter.note_missed_frames(now);
        }
        if late >= MIN_REPORTED_STALL.max(timers.interval) {
            self.outputs.push(Output::Stalled(late));
        }
        // After so long without a hello, the neighbours may have declared this server down.
        if late + timers.interval >= timers.hold() {
            self.settling = Settling::after_stall(now, timers);
        }
    }

    /// Ends the FIB's `is_starting`, the first time that the node has settled and knows the routes.
    fn notice_first_start(&mut self, now: Time) {
        if !self.has_ever_started && self.has_started(now) {
            self.has_ever_started = true;
            self.invalidate_fib();
        }
    }

    /// Keeps the FIB's list of restarting servers in step with the fault map.
    fn track_graceful_restarts(&mut self, now: Time) {
        let is_starting = !self.has_ever_started;
        if self
            .graceful_restarts
            .update(&self.faults, is_starting, now)
        {
            self.invalidate_fib();
        }
    }
}
