//! The destination's part in `adaptive` routing: the table of flows whose order is being restored.
//!
//! One lane may bring folded frames and the other frames with the long header, and the kernel shares
//! the two kinds among the workers in different ways. So the workers share the table. A flow's part of
//! it stays locked while its packets are written to the host, which keeps them in order.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use dpillar_adaptive::{FlowKey, Resequencer};
use dpillar_forwarding::counters::DELAY_BOUNDS;
use dpillar_wire::Header;
use dpillar_wire::ip::transport::TcpSpan;
use dpillar_wire::lanes::Report;
use rustc_hash::FxHashMap;

use crate::delivery::Delivery;
use crate::offload::{OwnedSegments, Segments};

/// The table has this many parts, each with a lock and with room for so many flows. A further flow
/// gets no report, and so keeps one lane.
const PARTS: usize = 16;
const FLOWS_IN_PART: usize = 16;
/// The most memory that held packets take, in all flows together, and what each takes beside its bytes.
const MAX_HELD_BYTES: usize = 8 << 20;
const OVERHEAD: usize = 256;
/// A flow gives up its place after this many nanoseconds of silence. Its source forgets it sooner.
const IDLE: u64 = 3_000_000_000;

/// The reports that are due, each with its flow.
pub type Reports = Vec<(FlowKey, Report)>;
type Part = FxHashMap<FlowKey, Resequencer<HeldPacket>>;

/// One worker's handle on the table. A clone is another worker's.
#[derive(Clone, Default)]
pub struct Ordering {
    table: Arc<Table>,
    /// When a packet that this worker has seen waiting is next to be looked at.
    pub deadline: Option<u64>,
}

#[derive(Default)]
struct Table {
    parts: [Mutex<Part>; PARTS],
    held_bytes: AtomicUsize,
}

struct HeldPacket {
    segments: OwnedSegments,
    hops: u8,
    arrived: u64,
}

impl Ordering {
    /// Delivers or holds a packet that asks to be ordered, and delivers those that it sets free.
    pub fn deliver(
        &mut self,
        header: &Header,
        (span, segments): (TcpSpan, Segments),
        delivery: &mut Delivery,
        [arrived, now]: [u64; 2],
    ) -> Reports {
        let (table, key, hops) = (&*self.table, (header.source, header.flow), header.hops);
        let mut part = table.lock(key.1 as usize);
        if !part.contains_key(&key) {
            part.retain(|_, it| it.deadline().is_some() || now < it.last_heard() + IDLE);
            if part.len() == FLOWS_IN_PART {
                delivery.deliver(segments, hops, arrived);
                return Reports::new();
            }
        }
        let flow = part
            .entry(key)
            .or_insert_with(|| Resequencer::new(span.sequence));
        let keep = || {
            table.held_bytes.fetch_add(cost(segments), Relaxed);
            let segments = segments.to_owned();
            HeldPacket {
                segments,
                hops,
                arrived,
            }
        };
        if flow.arrive(header.steering.lane, span, arrived, keep) {
            let waits = &delivery.counters.lanes.order_wait;
            waits.observe(&DELAY_BOUNDS, 0, segments.count());
            delivery.deliver(segments, hops, arrived);
        }
        table.release(flow, false, delivery, now);
        self.deadline = self.deadline.into_iter().chain(flow.deadline()).min();
        Reports::from_iter(flow.take_report(now).map(|report| (key, report)))
    }

    /// Delivers the packets that have waited long enough. Call it at the deadline.
    pub fn expire(&mut self, delivery: &mut Delivery, now: u64) -> Reports {
        let mut reports = Reports::new();
        self.deadline = None;
        for number in 0..PARTS {
            for (&key, flow) in self.table.lock(number).iter_mut() {
                self.table.release(flow, false, delivery, now);
                self.deadline = self.deadline.into_iter().chain(flow.deadline()).min();
                reports.extend(flow.take_report(now).map(|report| (key, report)));
            }
        }
        reports
    }

    /// Removes a flow, and delivers what it holds.
    pub fn forget(&mut self, key: FlowKey, delivery: &mut Delivery, now: u64) {
        let mut part = self.table.lock(key.1 as usize);
        if let Some(mut flow) = part.remove(&key) {
            self.table.release(&mut flow, true, delivery, now);
        }
    }
}

impl Table {
    fn lock(&self, hash: usize) -> MutexGuard<'_, Part> {
        let part = self.parts[hash % PARTS].lock();
        part.unwrap_or_else(PoisonError::into_inner)
    }

    /// Delivers those of a flow's packets that need wait no longer or have no room, or `all` of them.
    fn release(
        &self,
        flow: &mut Resequencer<HeldPacket>,
        all: bool,
        delivery: &mut Delivery,
        now: u64,
    ) {
        let is_short_of_room = || all || self.held_bytes.load(Relaxed) > MAX_HELD_BYTES;
        while let Some(release) = flow.release(is_short_of_room(), now) {
            let HeldPacket {
                segments,
                hops,
                arrived,
            } = release.packet;
            let (segments, counters) = (segments.borrow(), &delivery.counters.lanes);
            self.held_bytes.fetch_sub(cost(segments), Relaxed);
            counters.abandoned.add(release.is_forced.into());
            counters
                .order_wait
                .observe(&DELAY_BOUNDS, release.waited, segments.count());
            delivery.deliver(segments, hops, arrived);
        }
    }
}

fn cost(segments: Segments) -> usize {
    segments.original().len() + OVERHEAD
}
