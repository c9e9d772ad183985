//! The control thread's interface to the programs: it gives them each new FIB and route table,
//! renews their lease, and tests XDP.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::fence;
use std::time::Duration;

use bytes::Bytes;
use dpillar_forwarding::{Fib, RouteTable, Time};
use dpillar_routing::outages::OutageChanges;
use dpillar_topology::{PerPort, Port};
use dpillar_wire::Colour;

use super::detours::DetourCache;
use super::fib::{any_neighbor, write_all_but_the_table};
use super::flows::FlowTable;
use super::layout::store_bytes;
use super::maps::Maps;
use super::routes::RouteTrie;
use super::table::TableWriter;
use super::xdp_self_check::{XdpTest, XdpVerdict};
use crate::clock;

/// Keeps the programs' state in step with the node's. The control thread owns it.
pub struct Steering {
    maps: Arc<Maps>,
    pub detours: Arc<DetourCache>,
    routes: RouteTrie,
    /// The FIB that was published last.
    fib: Option<Arc<Fib>>,
    /// The number of FIBs published. Its lowest bit says which of the two copies is in force.
    generation: u64,
    table: TableWriter,
    /// The last FIB did not fit the programs' hash table.
    overflowing: bool,
    /// Each port's XDP test. `None` unless the XDP program is attached.
    tests: Option<PerPort<XdpTest>>,
    /// For each port's test, the nonce of the answer that the program is waiting for.
    armed: PerPort<Option<u64>>,
    /// Frames that XDP sent on a port that then failed its test, and that are yet to be counted as
    /// dropped.
    lost_frames: u64,
}

/// The conditions that keep the programs from forwarding, for the status and the log.
#[derive(Clone, Copy, Debug, Default)]
pub struct SteeringReport {
    /// The fault map is too large for the programs' table.
    pub overflowing: bool,
    /// The kernel has refused to store a route.
    pub routes_refused: bool,
    /// A port on which the frames that XDP sends do not arrive.
    pub xdp_broken: Option<Port>,
    /// Both ports have neighbours, but an XDP test has no verdict yet.
    pub testing: bool,
}

impl Steering {
    pub(super) fn new(maps: Arc<Maps>, routes: RouteTrie) -> Self {
        Self {
            detours: Arc::new(DetourCache::new(maps.clone())),
            maps,
            routes,
            fib: None,
            generation: 0,
            table: TableWriter::default(),
            overflowing: false,
            tests: None,
            armed: [None; 2],
            lost_frames: 0,
        }
    }

    pub(crate) fn flow_table(&self) -> FlowTable {
        FlowTable::new(self.maps.clone())
    }

    /// Lets the programs forward for `span` from now. A daemon that is paused or dead renews
    /// nothing, so the programs stop when its neighbours declare it down. They get no lease while
    /// the trie lacks a route that the kernel refused.
    pub fn renew_lease(&self, span: Duration) {
        let until = if self.routes.is_incomplete {
            0
        } else {
            clock::now() + span.as_nanos() as u64
        };
        self.maps.shared().lease_until.store(until, Relaxed);
    }

    /// Sets the colour that the programs mark data frames with.
    pub fn set_colour(&self, colour: Colour) {
        self.maps.shared().colour.store(colour as u64, Relaxed);
    }

    /// Makes the programs forward by `fib`.
    ///
    /// The FIB is double-buffered: this writes the copy that is not in force, and then swaps the
    /// two. As in a seqlock, a copy's generation is zero while it is written, so a program that is
    /// still reading it notices. The generation stays zero if the FIB does not fit, and the
    /// programs then pass everything to the daemon.
    pub fn publish(&mut self, fib: &Arc<Fib>) {
        let changes = match &self.fib {
            Some(old) if Arc::ptr_eq(old, fib) => return,
            Some(old) => fib.outages.changes_since(&old.outages),
            None => OutageChanges::default(),
        };
        self.fib = Some(fib.clone());
        self.generation += 1;
        let shared = self.maps.shared();
        let spare = self.generation % 2;
        let into = &shared.fibs[spare as usize];
        into.generation.store(0, Relaxed);
        fence(Release);
        write_all_but_the_table(fib, into);
        self.overflowing = !self.table.write(fib, &changes.switches, into);
        if !self.overflowing {
            into.generation.store(self.generation, Release);
        }
        self.detours.revise(fib, &changes.footprint);
        shared.current_fib.store(spare, Release);
    }

    /// Writes the next batch of a route table's changes to the trie. Returns when to be called
    /// again.
    pub fn write_routes(&mut self, table: &Arc<RouteTable>, now: Time) -> Time {
        self.routes.write_next_batch(table, now)
    }

    /// Records that the XDP program has been attached anew, or detached. It forwards on a port only
    /// once that has passed a new test.
    pub fn set_xdp(&mut self, attached: bool) {
        let untested = |port| XdpTest::new(fastrand::u32(..), self.maps.sent_by_xdp(port));
        self.armed = [None; 2];
        self.tests = attached.then(|| Port::BOTH.map(untested));
        self.apply_verdicts();
    }

    /// Starts the next attempt of a port's XDP test, if one is due. Returns the challenges for the
    /// caller to send, each with its port. `challenge` makes the frame that asks a neighbour on a
    /// port to answer with a nonce.
    pub fn test_xdp(
        &mut self,
        port: Port,
        now: Time,
        mut challenge: impl FnMut(Port, u64) -> Option<Bytes>,
    ) -> Option<[(Port, Bytes); 2]> {
        if now < self.next_test(port)? {
            return None;
        }
        // The previous attempt ends. If the program has cleared the trigger, then its answer did
        // arrive, although the daemon never saw it.
        let was_triggered = self.maps.shared().xdp_tests[port].trigger.swap(0, Relaxed) == 0;
        if let Some(nonce) = self.armed[port].take().filter(|_| was_triggered) {
            self.answered(nonce, now);
        }
        let test = &mut self.tests.as_mut()?[port];
        let attempt = test.poll(now, self.maps.sent_by_xdp(port))?;
        let witness = challenge(port, attempt.witness)?;
        let trigger = challenge(port.other(), attempt.trigger)?;
        let request = &self.maps.shared().xdp_tests[port];
        store_bytes(&request.frame, &challenge(port, attempt.proof)?);
        request.trigger.store(attempt.trigger.to_be(), Release);
        self.armed[port] = Some(attempt.trigger);
        Some([(port, witness), (port.other(), trigger)])
    }

    /// When [`Self::test_xdp`] is next to be called. The test needs a neighbour on each port, as
    /// transit does.
    pub fn next_test(&self, port: Port) -> Option<Time> {
        for adjacencies in &self.fib.as_ref()?.ports {
            any_neighbor(adjacencies)?;
        }
        Some(self.tests.as_ref()?[port].next_at)
    }

    /// Takes a neighbour's answer to a challenge.
    pub fn answered(&mut self, nonce: u64, now: Time) {
        if let Some(tests) = &mut self.tests {
            for (port, test) in Port::BOTH.into_iter().zip(tests) {
                self.lost_frames += test.answered(nonce, now, self.maps.sent_by_xdp(port));
            }
            self.apply_verdicts();
        }
    }

    /// An upper bound on the frames that XDP has lost since the last call.
    pub fn take_losses(&mut self) -> usize {
        std::mem::take(&mut self.lost_frames) as usize
    }

    pub fn report(&self) -> SteeringReport {
        let awaited =
            |port| self.has_verdict(port, XdpVerdict::Untested) && self.next_test(port).is_some();
        let is_broken = |&port: &Port| self.has_verdict(port, XdpVerdict::Broken);
        SteeringReport {
            overflowing: self.overflowing,
            routes_refused: self.routes.is_incomplete,
            testing: Port::BOTH.into_iter().any(awaited),
            xdp_broken: Port::BOTH.into_iter().find(is_broken),
        }
    }

    fn has_verdict(&self, port: Port, verdict: XdpVerdict) -> bool {
        let tests = self.tests.as_ref();
        tests.is_some_and(|tests| tests[port].verdict == verdict)
    }

    /// Lets XDP forward on the ports that have passed their test, and on no other.
    fn apply_verdicts(&self) {
        let works = |port| self.has_verdict(port, XdpVerdict::Works);
        self.maps.allow_xdp(Port::BOTH.map(works));
    }
}
