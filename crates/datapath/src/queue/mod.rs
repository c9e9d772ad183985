//! The bounded egress queue that each worker has for each port.
//!
//! Frames are scheduled at two levels. Local and transit traffic share the link equally, by bytes,
//! so neither starves the other. Within each of these classes, flows share it as in FQ-CoDel
//! (RFC 8290): by deficit round robin, where a flow that has been quiet goes first, and with a
//! CoDel (`codel.rs`) for each flow.
//!
//! A frame is written into the queue by [`Queue::push`], chosen for sending by [`Queue::stage`],
//! and removed by [`Queue::retire`] once the NIC has taken it. The queue's memory is allocated
//! once, kept while NICs come and go, and touched only as deep as the queue has ever been.

mod codel;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::Range;

use codel::Codel;
use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::{Counters, PacketRole};
use dpillar_sys::packet::MAX_BATCH;
use dpillar_topology::{Port, Seat};
use dpillar_wire::{Colour, encap, ip};

/// Flows are hashed into 2^9 buckets in each class.
const BUCKET_BITS: u32 = 9;
/// The most frames that a full queue drops at once. Dropping several makes the search for the
/// longest flow rare.
const MAX_OVERFLOW_DROPS: u32 = 32;
/// The fewest slots that a queue has. One read from the host can be cut into hundreds of frames,
/// which are all queued before the NIC is offered any. A smaller capacity limits only what the NIC
/// then leaves behind.
const MIN_SLOTS: usize = 1024;
/// A slot's size is a multiple of this, the size of a cache line.
const SLOT_ALIGNMENT: usize = 64;

// The indices of the two traffic classes.
const LOCAL: usize = 0;
const TRANSIT: usize = 1;

/// The frames that wait for one port. Each lies in a slot, and is known by that slot's index.
pub struct Queue {
    port: Port,
    /// The most frames that [`Self::trim`] leaves waiting.
    capacity: usize,
    /// The frames' bytes: `slot_size` for each slot.
    storage: Vec<u8>,
    slot_size: usize,
    slots: Vec<FrameSlot>,
    /// The unused slots. They form a stack, so that a short queue stays in the CPU's cache.
    free: Vec<u32>,
    /// Indexed by [`LOCAL`] and [`TRANSIT`].
    classes: [TrafficClass; 2],
    /// How many more bytes transit traffic has sent than local traffic, while both had frames
    /// waiting. The class that is behind goes next.
    transit_lead: i32,
    /// The slots of the frames whose turn has come, and that the NIC has yet to take.
    staged: VecDeque<u32>,
}

/// The metadata of a queued frame. Times are in nanoseconds of the monotonic clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct QueuedFrame {
    /// [`PacketRole::Originated`] or [`PacketRole::Forwarded`].
    pub role: PacketRole,
    /// The seat of the neighbour that the frame is sent to.
    pub seat: Seat,
    pub colour: Colour,
    /// The length of the whole frame, with its headers.
    pub length: usize,
    /// The length of the IP packet in it.
    pub packet_length: u16,
    /// When the packet reached this server, or was read from the host.
    pub arrived: u64,
    /// When the frame entered the queue.
    pub queued: u64,
}

/// A node of a flow's linked list.
#[derive(Clone, Copy, Default)]
struct FrameSlot {
    entry: QueuedFrame,
    /// The slot of the flow's next frame. It means nothing in the flow's last slot.
    next: u32,
}

/// Local or transit traffic: one instance of FQ-CoDel.
struct TrafficClass {
    /// Indexed by [`bucket_of`].
    flows: Vec<FlowQueue>,
    /// The buckets of the flows that have lately become active, which are served first.
    new_flows: VecDeque<u16>,
    /// The buckets of the other active flows.
    old_flows: VecDeque<u16>,
    /// The number of frames in all the flows.
    frames: u32,
}

/// The frames of the flows that hash to one bucket, as a linked list of slots.
#[derive(Clone, Copy, Default)]
struct FlowQueue {
    head: u32,
    tail: u32,
    frames: u32,
    /// The bytes that the flow may still send in this round.
    deficit: i32,
    /// Whether the flow is in `new_flows` or `old_flows`.
    listed: bool,
    codel: Codel,
}

impl Queue {
    pub fn new(port: Port, capacity: usize, longest_frame: usize) -> Self {
        let slot_size = longest_frame.next_multiple_of(SLOT_ALIGNMENT);
        let slots = capacity.max(MIN_SLOTS);
        Self {
            port,
            capacity,
            storage: vec![0; slots * slot_size],
            slot_size,
            slots: vec![FrameSlot::default(); slots],
            free: (0..slots as u32).rev().collect(),
            classes: [TrafficClass::new(), TrafficClass::new()],
            transit_lead: 0,
            staged: VecDeque::with_capacity(MAX_BATCH),
        }
    }

    /// Resizes the slots of a queue, which must be empty. It keeps its memory, unless that is too
    /// small.
    pub fn set_longest_frame(&mut self, longest_frame: usize) {
        self.slot_size = longest_frame.next_multiple_of(SLOT_ALIGNMENT);
        let needed = self.slots.len() * self.slot_size;
        if self.storage.len() < needed {
            self.storage = vec![0; needed];
        }
    }

    /// Removes every frame. Returns how many there were, for the caller to count.
    pub fn clear(&mut self) -> usize {
        let frames = self.len();
        for class in &mut self.classes {
            class.flows.fill(FlowQueue::default());
            class.new_flows.clear();
            class.old_flows.clear();
            class.frames = 0;
        }
        self.staged.clear();
        self.free.clear();
        self.free.extend((0..self.slots.len() as u32).rev());
        frames
    }

    /// Drops the frames that exceed the capacity. Call it once the NIC has taken what it will.
    #[inline]
    pub fn trim(&mut self, counters: &Counters) {
        while self.len() > self.capacity.max(self.staged.len()) {
            self.drop_from_longest_flow(counters);
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of queued frames that are in transit from other servers.
    #[inline]
    pub fn transit_len(&self) -> usize {
        let is_transit =
            |&&slot: &&u32| self.slots[slot as usize].entry.role == PacketRole::Forwarded;
        self.classes[TRANSIT].frames as usize + self.staged.iter().filter(is_transit).count()
    }

    /// Queues a frame of the flow with hash `flow`, and returns its bytes for the caller to fill.
    /// Returns `None` if the frame was dropped, which is counted here.
    #[inline]
    pub fn push(
        &mut self,
        flow: u32,
        entry: QueuedFrame,
        counters: &Counters,
    ) -> Option<&mut [u8]> {
        if entry.length > self.slot_size {
            counters.dropped(DropReason::TooBig, 1);
            return None;
        }
        if self.free.is_empty() {
            self.drop_from_longest_flow(counters);
        }
        let Some(slot) = self.free.pop() else {
            counters.dropped(DropReason::QueueFull, 1);
            return None;
        };
        self.slots[slot as usize].entry = entry;
        let class = if entry.role == PacketRole::Forwarded {
            TRANSIT
        } else {
            LOCAL
        };
        let quantum = self.quantum();
        self.classes[class].push(bucket_of(flow), slot, &mut self.slots, quantum);
        let range = self.byte_range(slot);
        Some(&mut self.storage[range])
    }

    /// Chooses the frames to send next, until `limit` are staged or none is left.
    #[inline]
    pub fn stage(&mut self, limit: usize, now: u64, counters: &Counters) {
        while self.staged.len() < limit {
            let has_local = self.classes[LOCAL].frames > 0;
            let has_transit = self.classes[TRANSIT].frames > 0;
            let is_transit = has_transit && (!has_local || self.transit_lead < 0);
            let quantum = self.quantum();
            let class = &mut self.classes[if is_transit { TRANSIT } else { LOCAL }];
            let Some(bucket) = class.next_flow(quantum) else {
                return;
            };
            let slot = class.pop(bucket, &self.slots);
            let flow = &mut class.flows[bucket];
            let entry = self.slots[slot as usize].entry;
            let sojourn = now.saturating_sub(entry.queued);
            if flow.codel.should_signal(sojourn, now, flow.frames == 0) {
                // Signal congestion by ECN if the packet allows that, and otherwise by a drop.
                let frame = &mut self.storage[slot as usize * self.slot_size..][..entry.length];
                if !encap::payload_mut(frame).is_some_and(ip::mark_congestion) {
                    counters.dropped(DropReason::QueueDelay, 1);
                    self.free.push(slot);
                    continue;
                }
                counters.ports[self.port].marked.add(1);
            }
            let length = entry.length as i32;
            flow.deficit -= length;
            if has_local && has_transit {
                self.transit_lead += if is_transit { length } else { -length };
            }
            self.staged.push_back(slot);
        }
    }

    /// The bytes of the staged frames, in the order in which to send them.
    #[inline]
    pub fn staged(&self) -> impl Iterator<Item = &[u8]> {
        let frame = |&slot| &self.storage[self.byte_range(slot)];
        self.staged.iter().map(frame)
    }

    /// Removes the first `count` staged frames, and calls `on_frame` for each.
    #[inline]
    pub fn retire(&mut self, count: usize, mut on_frame: impl FnMut(&QueuedFrame)) {
        for slot in self.staged.drain(..count) {
            on_frame(&self.slots[slot as usize].entry);
            self.free.push(slot);
        }
    }

    /// The bytes that a flow may send in one round: enough for the longest frame.
    #[inline]
    fn quantum(&self) -> i32 {
        self.slot_size as i32
    }

    /// Where a slot's frame lies in `storage`.
    #[inline]
    fn byte_range(&self, slot: u32) -> Range<usize> {
        let start = slot as usize * self.slot_size;
        start..start + self.slots[slot as usize].entry.length
    }

    /// Makes room by dropping the oldest eighth of the longest flow in the fuller class, up to
    /// [`MAX_OVERFLOW_DROPS`] frames.
    #[cold]
    fn drop_from_longest_flow(&mut self, counters: &Counters) {
        let is_transit = self.classes[TRANSIT].frames > self.classes[LOCAL].frames;
        let class = &mut self.classes[if is_transit { TRANSIT } else { LOCAL }];
        let active = class.new_flows.iter().chain(&class.old_flows);
        let buckets = active.map(|&bucket| usize::from(bucket));
        let Some(bucket) = buckets.max_by_key(|&bucket| class.flows[bucket].frames) else {
            return;
        };
        let count = class.flows[bucket]
            .frames
            .div_ceil(8)
            .min(MAX_OVERFLOW_DROPS);
        self.free
            .extend((0..count).map(|_| class.pop(bucket, &self.slots)));
        counters.dropped(DropReason::QueueFull, count as usize);
    }
}

impl TrafficClass {
    fn new() -> Self {
        Self {
            flows: vec![FlowQueue::default(); 1 << BUCKET_BITS],
            new_flows: VecDeque::with_capacity(1 << BUCKET_BITS),
            old_flows: VecDeque::with_capacity(1 << BUCKET_BITS),
            frames: 0,
        }
    }

    /// Appends a slot to a flow. A flow that was not active becomes a new one.
    #[inline(always)]
    fn push(&mut self, bucket: u16, slot: u32, slots: &mut [FrameSlot], quantum: i32) {
        let flow = &mut self.flows[usize::from(bucket)];
        if flow.frames == 0 {
            flow.head = slot;
        } else {
            slots[flow.tail as usize].next = slot;
        }
        flow.tail = slot;
        flow.frames += 1;
        self.frames += 1;
        if !flow.listed {
            flow.listed = true;
            flow.deficit = quantum;
            self.new_flows.push_back(bucket);
        }
    }

    /// The bucket of the flow whose turn it is (RFC 8290, section 4.2), if any has a frame.
    #[inline]
    fn next_flow(&mut self, quantum: i32) -> Option<usize> {
        loop {
            let is_new = !self.new_flows.is_empty();
            let list = if is_new {
                &mut self.new_flows
            } else {
                &mut self.old_flows
            };
            let bucket = *list.front()?;
            let flow = &mut self.flows[usize::from(bucket)];
            if flow.deficit > 0 && flow.frames > 0 {
                return Some(bucket.into());
            }
            list.pop_front();
            // The flow has used up its deficit, or is empty. An empty new flow must pass through
            // the old flows before it can be new again, or it could starve them.
            flow.listed = flow.deficit <= 0 || (is_new && !self.old_flows.is_empty());
            if flow.deficit <= 0 {
                flow.deficit += quantum;
            }
            if flow.listed {
                self.old_flows.push_back(bucket);
            }
        }
    }

    /// Removes the oldest frame of a flow, which must have one. Returns its slot.
    #[inline]
    fn pop(&mut self, bucket: usize, slots: &[FrameSlot]) -> u32 {
        let flow = &mut self.flows[bucket];
        let slot = flow.head;
        flow.head = slots[slot as usize].next;
        flow.frames -= 1;
        self.frames -= 1;
        slot
    }
}

/// The bucket of a flow hash, by Fibonacci hashing.
#[inline(always)]
fn bucket_of(flow: u32) -> u16 {
    (flow.wrapping_mul(0x9e37_79b1) >> (32 - BUCKET_BITS)) as u16
}
