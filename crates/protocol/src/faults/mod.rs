//! The fault map, and the link-state flooding that keeps it the same on every server.
//!
//! The fault map is this protocol's link-state database, and a record is its LSA. Unlike in OSPF,
//! every server knows the healthy graph, so only the differences from it are flooded: which seats
//! of a switch still reach each other, which servers are drained, and what mistakes they have
//! found. Soon after the last repair the map is empty again.
//!
//! | file | holds |
//! |---|---|
//! | `mod.rs` | Where records come from, and where they go. |
//! | `report.rs` | What a server says of itself, and when. |
//! | `map.rs` | The records, and the outages that routing reads from them. |
//! | `entry.rs` | The records of one switch or server, and their sequence numbers. |
//! | `ageing.rs` | The withdrawal of orphaned records. |
//! | `graceful_restart.rs` | Which servers the map shows to be restarting, not failed. |

mod ageing;
mod entry;
mod graceful_restart;
pub mod map;
mod report;

use ageing::Ageing;
pub use ageing::MAX_AGE;
use dpillar_forwarding::{Forwarder, Time};
use dpillar_topology::{Membership, PerPort, Port, Server};
use dpillar_wire::control::{Finding, Record, Symptom};
pub use entry::{FLUSH, UPPER_HALF};
pub use graceful_restart::GRACE_PERIOD;
use graceful_restart::GracefulRestarts;
use map::{FaultMap, Statement};
pub(crate) use report::{PortCondition, ServerCondition};
use report::{PortReporter, ServerReporter};
use rustc_hash::FxHashSet;

use crate::context::Context;
use crate::flooding::Flooded;
use crate::neighbors::Neighbors;
use crate::timer::Timer;

/// One server's fault map, and all that keeps it true.
pub(crate) struct Faults {
    pub flooded: Flooded<FaultMap>,
    ports: PerPort<PortReporter>,
    server: ServerReporter,
    ageing: Ageing,
    restarts: GracefulRestarts,
}

impl Faults {
    pub fn new(cx: &mut Context) -> Self {
        let mut map = FaultMap::new(cx.fabric());
        map.set_members(cx.settings.members.clone());
        Self {
            flooded: Flooded::new(map),
            ports: Port::BOTH.map(|_| PortReporter::new()),
            server: ServerReporter::new(),
            ageing: Ageing::new(cx),
            restarts: GracefulRestarts::default(),
        }
    }

    pub fn map(&self) -> &FaultMap {
        &self.flooded.topic
    }

    /// The servers that have just stopped gracefully, and may well be back in a moment.
    pub fn restarting(&self) -> FxHashSet<Server> {
        self.restarts.servers()
    }

    /// Sets which servers exist. The records of those that have left stay until `keep_until`.
    pub fn set_members(&mut self, cx: &mut Context, members: &Membership, keep_until: Time) {
        self.flooded.topic.set_members(members.clone());
        self.ageing.sweep_from(cx, keep_until);
        for reporter in &mut self.ports {
            reporter.keep_records_until = keep_until;
        }
    }

    /// Sets the findings that this server reports. Those that do not fit a record are left out.
    pub fn set_findings(&mut self, findings: impl Iterator<Item = Finding>) {
        self.server.findings = findings.take(Finding::PER_RECORD).collect();
    }

    pub fn note_lost_carrier(&mut self, port: Port) {
        self.ports[port].has_lost_carrier = true;
    }

    /// This server acts on a goodbye before the map shows it, so the graceful restart of a drained
    /// neighbour begins when its link changes.
    pub fn note_link_change(&mut self, neighbor: Server, now: Time) {
        if self.flooded.topic.outages().is_drained(neighbor) {
            self.restarts.begin(neighbor, now);
        }
    }

    pub fn track_restarts(&mut self, is_starting: bool, now: Time) {
        self.restarts.update(&self.flooded.topic, is_starting, now);
    }

    /// Enters a neighbour that is starting as drained before anybody hears that its link is up, as
    /// an OSPF router can start with the maximum metric. News of its links reaches servers at
    /// different moments, and until all have it a path through it could loop. The neighbour
    /// withdraws the record when it has settled.
    pub fn enter_as_drained(&mut self, cx: &mut Context, neighbor: Server) {
        if !self.flooded.topic.outages().is_drained(neighbor) {
            let drained = Statement::of_server(neighbor, Record::DRAIN_SEAT, Symptom::DRAINED);
            self.originate(cx, drained);
        }
    }

    /// Corrects what the map says of one port, though not before `quiet_until`.
    pub fn report_port(&mut self, cx: &mut Context, seen: &PortCondition, quiet_until: Time) {
        let reporter = &mut self.ports[seen.port];
        if let Some(statement) = reporter.correction(cx, &self.flooded.topic, seen, quiet_until) {
            self.originate(cx, statement);
        }
    }

    /// Corrects what the map says of this server's drain and findings.
    pub fn report_server(&mut self, cx: &mut Context, condition: ServerCondition) {
        while let Some(statement) = self.server.correction(cx, &self.flooded.topic, condition) {
            self.originate(cx, statement);
        }
    }

    /// Forgets the withdrawals that have been kept long enough.
    pub fn expire(&mut self, now: Time) {
        self.flooded.topic.expire(now);
    }

    pub fn is_ageing_due(&self, cx: &Context) -> bool {
        cx.is_due(Timer::AgeRecords)
    }

    /// Takes one step in withdrawing the records of servers that are gone.
    pub fn age(&mut self, cx: &mut Context, forwarder: &mut Forwarder, is_settled: bool) {
        for withdrawal in self
            .ageing
            .step(cx, &self.flooded.topic, forwarder, is_settled)
        {
            self.originate(cx, withdrawal);
        }
    }

    /// Merges the records that a neighbour has flooded.
    pub fn receive(&mut self, cx: &mut Context, from: &Neighbors, port: Port, records: &[Record]) {
        let by_subject = records.chunk_by(|a, b| a.subject == b.subject);
        let map = &mut self.flooded.topic;
        let merge = |group: &[Record]| (group[0].subject, map.merge_all(group, cx.now));
        let merged = Vec::from_iter(by_subject.map(merge));
        self.flooded.received(cx, from, port, &merged);
    }

    /// Enters a statement in the map as the newest record, and floods it.
    fn originate(&mut self, cx: &mut Context, statement: Statement) {
        let subject = statement.subject;
        if self.flooded.topic.overrule(statement, cx.now) {
            self.flooded.originated(cx, subject);
        }
    }
}
