//! The programs' table of this host's TCP flows, for `adaptive` routing. `bpf/flows.h` is their side.
//!
//! The programs count each flow's bytes, and the first worker collects the counts. It can give a flow
//! a lane, which the programs then send it on, or take the flow over in order to spread it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dpillar_adaptive::FlowKey;
use dpillar_routing::lanes::Lane;
use dpillar_topology::Server;
use rustc_hash::FxHashMap;

use super::layout::{FLOW_SLOTS, FlowSlot};
use super::maps::Maps;

/// The nanoseconds between two collections, while some flow sends and while none does.
const BUSY_PERIOD: u64 = 25_000_000;
const IDLE_PERIOD: u64 = 50_000_000;
/// In a slot's `order`, beside a lane's number: the flow keeps the slot; its packets go to the daemon.
const PINNED: u32 = 1 << 4;
const TO_DAEMON: u32 = 1 << 5;

/// The first worker's side of the table.
pub struct FlowTable {
    maps: Arc<Maps>,
    next_collection: u64,
    /// The `order` of each flow that has been given one.
    orders: FxHashMap<FlowKey, u32>,
}

impl FlowTable {
    pub(super) fn new(maps: Arc<Maps>) -> Self {
        Self {
            maps,
            next_collection: 0,
            orders: FxHashMap::default(),
        }
    }

    pub(crate) fn is_counting(&self) -> bool {
        self.maps.shared().counts_flows.load(Relaxed) != 0
    }

    /// When [`Self::collect`] is next due.
    pub(crate) fn deadline(&self) -> u64 {
        self.next_collection
    }

    /// If a collection is due, calls `count` with each flow's bytes since the last. The programs go on
    /// counting only if that `is_wanted`.
    pub(crate) fn collect(
        &mut self,
        is_wanted: bool,
        now: u64,
        mut count: impl FnMut(FlowKey, usize),
    ) {
        if now < self.next_collection {
            return;
        }
        let shared = self.maps.shared();
        shared.counts_flows.store(is_wanted.into(), Relaxed);
        self.next_collection = now + IDLE_PERIOD;
        for slot in shared.flows.iter().filter(|it| it.bytes.load(Relaxed) != 0) {
            let key = slot.key.load(Relaxed);
            let bytes = slot.bytes.swap(0, Relaxed) as usize;
            count((Server((key >> 32) as u32), key as u32), bytes);
            self.next_collection = now + BUSY_PERIOD;
        }
    }

    /// Tells the programs each large flow's only lane, or with `None` that the daemon sends the flow.
    /// A flow that `has_backlog` in the worker is not handed back: its new packets would overtake those.
    pub(crate) fn assign(
        &mut self,
        flows: impl Iterator<Item = (FlowKey, Option<Lane>)>,
        has_backlog: impl Fn(u32) -> bool,
    ) {
        let mut former = std::mem::take(&mut self.orders);
        for (key, lane) in flows {
            let was_ours = former.remove(&key).is_some_and(|it| it & TO_DAEMON != 0);
            let order = match lane.filter(|_| !(was_ours && has_backlog(key.1))) {
                Some(lane) => PINNED | u32::from(lane.number()),
                None => PINNED | TO_DAEMON,
            };
            self.orders.insert(key, order);
        }
        for &key in former.keys() {
            if let Some(slot) = self.slot_of(key) {
                slot.order.store(0, Relaxed);
            }
        }
        for (&key, &order) in &self.orders {
            if let Some(slot) = self.slot_of(key) {
                slot.order.store(order, Relaxed);
            }
        }
    }

    /// A flow's slot, unless another flow has pinned it. One that is not pinned is taken over.
    fn slot_of(&self, (destination, flow): FlowKey) -> Option<&FlowSlot> {
        let slot = &self.maps.shared().flows[flow as usize % FLOW_SLOTS];
        let key = u64::from(destination.0) << 32 | u64::from(flow);
        if slot.order.load(Relaxed) == 0 {
            slot.key.store(key, Relaxed);
        }
        (slot.key.load(Relaxed) == key).then_some(slot)
    }
}
