//! The node's timed work. [`Node::tick`] runs every part of the protocol, always in the same order.

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_topology::Port;

use super::Node;
use crate::faults::{PortCondition, ServerCondition};
use crate::membership::InForce;
use crate::neighbors::Arrivals;
use crate::output::Output;
use crate::timer::next_multiple;
use crate::traffic::TrafficInput;

/// The shortest stall that is reported. Less is ordinary scheduling, however short the hello
/// interval.
const MIN_REPORTED_STALL: Duration = Duration::from_millis(100);

impl Node {
    /// Measures the load on each port and the loss on each link, as far as that is due. Call it
    /// before [`Self::tick`].
    pub fn measure_loss(&mut self, traffic: &impl TrafficInput, now: Time) {
        if self.has_left {
            return;
        }
        self.cx.now = now;
        self.detect_stall();
        let map = self.faults.map();
        let seen = self
            .loss
            .measure(&mut self.cx, &self.neighbors, map, traffic);
        for data in seen {
            self.neighbors.note_data(data);
        }
        for port in Port::BOTH {
            if self.loss.was_crowded(port, now) {
                let arrivals = |seat, id| Arrivals {
                    total: traffic.link(port, seat).received.iter().sum(),
                    per_second: self
                        .loss
                        .meter(port, id)
                        .map_or(0, |it| it.rates.frames_received),
                };
                self.neighbors.allow_for_backlog(port, arrivals, now);
            }
        }
    }

    /// Does all that is due, and returns the time at which it must be called again. Also call it
    /// after every other call that changes the node.
    pub fn tick(&mut self, now: Time) -> Time {
        if self.has_left {
            return now + self.cx.settings.timers.interval;
        }
        self.cx.now = now;
        self.detect_stall();
        self.neighbors.settle_early(now);

        // Expire soft state: withdrawals, and records whose servers are gone.
        self.faults.expire(now);
        self.agree_on_members();
        self.age_records();
        self.has_ever_started |= self.has_started(now);
        self.is_stub = self.is_drained() || !self.has_started(now);

        // Bring the state of each link and cable up to date.
        self.neighbors.maintain(&mut self.cx);
        self.pass_on_neighbor_events();
        self.maintain_cables();

        // Enter what has changed in the fault map and the announcements.
        self.report_ports();
        self.survey_cabling();
        self.maintain_routes();
        self.report_server();
        self.faults.track_restarts(!self.has_ever_started, now);

        // Send last, so that the frames carry all that this tick has changed.
        for port in Port::BOTH {
            let extras = self.hello_extras(port);
            self.neighbors.send_due_hello(&mut self.cx, port, extras);
            let (cx, heard) = (&mut self.cx, &self.neighbors[port]);
            self.membership.flooded.send_due(cx, heard);
            self.faults.flooded.send_due(cx, heard);
            self.routes.flooded.send_due(cx, heard);
        }
        self.deadline = self.cx.timers.deadline();
        self.deadline
    }

    /// When the caller must next read the routine hellos, which do not wake it. It also reads them
    /// at the deadline from [`Self::tick`]. So a silent neighbour is declared down half an interval
    /// late at worst, and never early.
    pub fn next_hello_read(&self, now: Time) -> Time {
        next_multiple(now, self.cx.settings.timers.interval / 2)
    }

    /// Detects that the node is being run well after its deadline, as when its process was paused.
    pub(super) fn detect_stall(&mut self) {
        let late = self.cx.now.saturating_sub(self.deadline);
        let interval = self.cx.settings.timers.interval;
        if late <= interval / 2 {
            return;
        }
        self.deadline = self.cx.now;
        self.neighbors.note_stall(&self.cx, late);
        self.loss.note_missed_frames(self.cx.now);
        if late >= MIN_REPORTED_STALL.max(interval) {
            self.cx.outputs.push(Output::Stalled(late));
        }
    }

    pub(super) fn agree_on_members(&mut self) {
        // A server that has joined knows of no other until it hears the roster, and only then starts.
        let is_settled = self.neighbors.is_settled(self.cx.now) && self.members().count() > 1;
        let change = self
            .membership
            .update(&mut self.cx, is_settled, self.is_drained);
        if change.is_resized {
            let InForce {
                members,
                keep_records_until,
                ..
            } = &self.membership.in_force;
            self.faults
                .set_members(&mut self.cx, members, *keep_records_until);
            self.neighbors
                .set_members(&mut self.cx, members, !is_settled);
        }
        if let Some(earliest) = change.settle_no_sooner_than {
            self.neighbors.put_off_settling(earliest);
        }
        self.pass_on_neighbor_events();
    }

    fn age_records(&mut self) {
        if self.faults.is_ageing_due(&self.cx) {
            let is_settled = self.neighbors.is_settled(self.cx.now);
            let forwarder = self.fib.forwarder(self.fib_inputs());
            self.faults.age(&mut self.cx, forwarder, is_settled);
        }
    }

    /// The time from which this server may report on its ports: it has settled, and the others
    /// have had time for the last change of membership.
    fn quiet_until(&self) -> Time {
        self.neighbors
            .settles_at()
            .max(self.membership.in_force.quiet_until)
    }

    fn maintain_cables(&mut self) {
        let may_report = self.cx.now >= self.quiet_until();
        let (cx, map) = (&mut self.cx, self.faults.map());
        self.loss.check_cables(cx, &self.neighbors, map);
        self.loss
            .decide_avoidance(cx, &self.neighbors, map, self.fib.router(), may_report);
    }

    fn report_ports(&mut self) {
        let quiet_until = self.quiet_until();
        for heard in self.neighbors.ports() {
            let condition = PortCondition::of(heard, self.loss.avoided_for(heard));
            self.faults
                .report_port(&mut self.cx, &condition, quiet_until);
        }
    }

    fn survey_cabling(&mut self) {
        let map = self.faults.map();
        if let Some(mistakes) = self.cabling.survey(&mut self.cx, &self.neighbors, map) {
            // A lossy cable comes first, since only its owner can report it, and other servers must
            // know of it before they take a cable of their own out of use.
            let lossy = self.loss.findings(&self.cx.settings, &self.neighbors);
            self.faults.set_findings(lossy.chain(mistakes));
        }
    }

    fn maintain_routes(&mut self) {
        let members = &self.membership.in_force.members;
        self.routes.announce(&mut self.cx, &self.neighbors, members);
        let fib = self.routes.has_holders().then(|| self.fib().clone());
        let is_settled = self.neighbors.is_settled(self.cx.now);
        self.routes.update_table(&mut self.cx, fib, is_settled);
    }

    fn report_server(&mut self) {
        let condition = ServerCondition {
            is_drained: self.is_drained(),
            has_started: self.has_started(self.cx.now),
            settles_at: self.neighbors.settles_at(),
        };
        self.faults.report_server(&mut self.cx, condition);
    }
}
