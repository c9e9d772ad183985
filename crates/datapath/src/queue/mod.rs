//! The bounded egress queue that each worker has for each port.
//!
//! Frames are scheduled at two levels. Local and transit traffic share the link equally, by bytes,
//! so neither starves the other. Within each of these classes, flows share it as in FQ-CoDel
//! (RFC 8290): by deficit round robin, where a flow that has been quiet goes first, and with a
//! CoDel (`codel.rs`) for each flow.
//!
//! A third class has the traffic of second lanes, which gets what the other two leave. A frame that
//! has waited there for a while is sent all the same, and its delay makes its source yield.
//!
//! A frame is written into the queue by [`Queue::push`], chosen for sending by [`Queue::stage`],
//! and removed by [`Queue::retire`] once the NIC has taken it. A bundle of segments is queued,
//! marked and dropped as one, and counts as all its frames.

mod codel;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use codel::Codel;
use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::{Counters, PacketRole};
use dpillar_sys::packet::MAX_BATCH;
use dpillar_topology::{Port, Seat};
use dpillar_wire::{Colour, encap, ip};

use crate::offload::VirtioNetHeader;

/// Flows are hashed into 2^9 buckets in each class.
const BUCKET_BITS: u32 = 9;
/// The most frames that a full queue drops at once. Dropping several makes the search for the
/// longest flow rare.
const MAX_OVERFLOW_DROPS: u32 = 32;
/// The fewest slots that a queue has. One read from the host can be cut into hundreds of frames,
/// which are all queued before the NIC is offered any. A smaller capacity limits only what the NIC
/// then leaves behind.
const MIN_SLOTS: usize = 1024;
/// The bytes that may wait, for each slot. Jumbo frames reach this limit first.
const BYTES_PER_SLOT: usize = 2048;
/// A slot keeps its buffer for the next frame, unless all the buffers together are larger than this.
const RETAINED_BYTES: usize = 2 << 20;
/// The bytes that a flow may send in one round: a frame of the standard MTU.
const QUANTUM: i32 = 1514;

/// How many nanoseconds a spare frame gives way to others.
pub const SPARE_WAIT: u64 = 4_000_000;

// The indices of the traffic classes.
const LOCAL: usize = 0;
const TRANSIT: usize = 1;
const SPARE: usize = 2;

/// The frames that wait for one port. Each lies in a slot, and is known by that slot's index.
pub struct Queue {
    port: Port,
    /// The most frames that [`Self::trim`] leaves waiting.
    capacity: usize,
    /// The frames that wait, staged ones included, and their bytes.
    frames: usize,
    bytes: usize,
    /// The capacity of all the slots' buffers.
    allocated: usize,
    slots: Vec<FrameSlot>,
    /// The unused slots. They form a stack, so that a short queue stays in the CPU's cache.
    free: Vec<u32>,
    /// Indexed by [`LOCAL`], [`TRANSIT`] and [`SPARE`].
    classes: [TrafficClass; 3],
    /// The frames that wait and are being forwarded for other servers.
    transit_frames: usize,
    /// How many more bytes transit traffic has sent than local traffic, while both had frames
    /// waiting. The class that is behind goes next.
    transit_lead: i32,
    /// Whether the last frame that was staged was a spare one. Overdue ones get every other turn.
    was_spare: bool,
    /// The slots of the frames whose turn has come, and that the NIC has yet to take.
    staged: VecDeque<u32>,
}

/// The metadata of a queued frame or bundle. Times are in nanoseconds of the monotonic clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct QueuedFrame {
    /// [`PacketRole::Originated`] or [`PacketRole::Forwarded`].
    pub role: PacketRole,
    /// Whether the frame is to use only the capacity that others leave.
    pub is_spare: bool,
    /// The index of the server that the packet started from.
    pub source: u32,
    /// The seat of the neighbour that the frame is sent to.
    pub seat: Seat,
    pub colour: Colour,
    /// The number of frames that it is on the cable.
    pub frames: usize,
    /// The length of those frames together, with their headers.
    pub length: usize,
    /// The length of the IP packets in them.
    pub packet_length: usize,
    /// When the packet reached this server, or was read from the host.
    pub arrived: u64,
    /// When the frame entered the queue.
    pub queued: u64,
}

/// A node of a flow's linked list.
#[derive(Clone, Default)]
struct FrameSlot {
    entry: QueuedFrame,
    /// What to send: an offload header, and the frame.
    bytes: Vec<u8>,
    /// The slot of the flow's next frame. It means nothing in the flow's last slot.
    next: u32,
}

/// Local, transit or spare traffic: one instance of FQ-CoDel.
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
    pub fn new(port: Port, capacity: usize) -> Self {
        let slots = capacity.max(MIN_SLOTS);
        Self {
            port,
            capacity,
            frames: 0,
            bytes: 0,
            allocated: 0,
            slots: vec![FrameSlot::default(); slots],
            free: (0..slots as u32).rev().collect(),
            classes: [(); 3].map(|()| TrafficClass::new()),
            transit_frames: 0,
            transit_lead: 0,
            was_spare: false,
            staged: VecDeque::with_capacity(MAX_BATCH),
        }
    }

    /// Drops the frames that exceed the capacity. Call it once the NIC has taken what it will.
    #[inline]
    pub fn trim(&mut self, counters: &Counters) {
        while self.frames > self.capacity && self.drop_from_longest_flow(counters) {}
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.frames
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether frames from this host with this flow hash may be waiting.
    pub fn has_local(&self, flow: u32) -> bool {
        self.classes[LOCAL].flows[usize::from(bucket_of(flow))].frames > 0
    }

    /// The number of queued frames that are in transit from other servers.
    #[inline]
    pub fn transit_len(&self) -> usize {
        self.transit_frames
    }

    /// Queues a frame of the flow with hash `flow`. `write` appends its offload header and its bytes
    /// to an empty buffer, unless the frame is dropped, which is counted here.
    #[inline]
    pub fn push(
        &mut self,
        flow: u32,
        entry: QueuedFrame,
        counters: &Counters,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        let slots = self.slots.len();
        while self.frames + entry.frames > slots
            || self.bytes + entry.length > slots * BYTES_PER_SLOT
        {
            // A bundle of very many small segments may exceed the limit, if it waits alone.
            if !self.drop_from_longest_flow(counters) {
                break;
            }
        }
        let Some(index) = self.free.pop() else {
            return counters.dropped(DropReason::QueueFull, entry.frames);
        };
        let slot = &mut self.slots[index as usize];
        self.allocated -= slot.bytes.capacity();
        slot.entry = entry;
        slot.bytes.clear();
        slot.bytes
            .reserve_exact(VirtioNetHeader::LEN + entry.length);
        write(&mut slot.bytes);
        self.allocated += slot.bytes.capacity();
        self.frames += entry.frames;
        self.bytes += entry.length;
        self.transit_frames += entry.transit_frames();
        let class = match entry.role {
            _ if entry.is_spare => SPARE,
            PacketRole::Forwarded => TRANSIT,
            _ => LOCAL,
        };
        self.classes[class].push(bucket_of(flow), index, &mut self.slots);
    }

    /// Chooses the frames to send next, until `limit` are staged or none is left.
    #[inline]
    pub fn stage(&mut self, limit: usize, now: u64, counters: &Counters) {
        while self.staged.len() < limit {
            let has_local = self.classes[LOCAL].frames > 0;
            let has_transit = self.classes[TRANSIT].frames > 0;
            let is_transit = has_transit && (!has_local || self.transit_lead < 0);
            let is_spare =
                !(has_local || has_transit) || (!self.was_spare && self.is_spare_overdue(now));
            let ordinary = if is_transit { TRANSIT } else { LOCAL };
            let class = &mut self.classes[if is_spare { SPARE } else { ordinary }];
            let Some(bucket) = class.next_flow() else {
                return;
            };
            self.was_spare = is_spare;
            let slot = class.pop(bucket, &self.slots);
            let flow = &mut class.flows[bucket];
            let entry = self.slots[slot as usize].entry;
            let sojourn = now.saturating_sub(entry.queued);
            if flow.codel.should_signal(sojourn, now, flow.frames == 0) {
                // Signal congestion by ECN if the packet allows that, and otherwise by a drop.
                let frame = &mut self.slots[slot as usize].bytes[VirtioNetHeader::LEN..];
                if !encap::payload_mut(frame).is_some_and(ip::mark_congestion) {
                    counters.dropped(DropReason::QueueDelay, entry.frames);
                    self.release(slot);
                    continue;
                }
                counters.ports[self.port].marked.add(entry.frames as u64);
            }
            let length = entry.length as i32;
            flow.deficit -= length;
            if has_local && has_transit && !is_spare {
                self.transit_lead += if is_transit { length } else { -length };
            }
            self.staged.push_back(slot);
        }
    }

    #[inline(always)]
    fn is_spare_overdue(&mut self, now: u64) -> bool {
        let spare = &mut self.classes[SPARE];
        spare.frames > 0
            && spare.next_flow().is_some_and(|bucket| {
                let oldest = &self.slots[spare.flows[bucket].head as usize];
                now >= oldest.entry.queued + SPARE_WAIT
            })
    }

    /// The staged frames behind their offload headers, in the order in which to send them.
    #[inline]
    pub fn staged(&self) -> impl Iterator<Item = &[u8]> {
        let frame = |&slot| &self.slots[slot as usize].bytes[..];
        self.staged.iter().map(frame)
    }

    /// Removes the first `count` staged frames, and calls `on_frame` for each.
    #[inline]
    pub fn retire(&mut self, count: usize, mut on_frame: impl FnMut(&QueuedFrame)) {
        for _ in 0..count {
            if let Some(slot) = self.staged.pop_front() {
                on_frame(&self.slots[slot as usize].entry);
                self.release(slot);
            }
        }
    }

    /// Frees a slot that is in no flow.
    #[inline(always)]
    fn release(&mut self, index: u32) {
        let slot = &mut self.slots[index as usize];
        self.frames -= slot.entry.frames;
        self.bytes -= slot.entry.length;
        self.transit_frames -= slot.entry.transit_frames();
        if self.allocated > RETAINED_BYTES {
            self.allocated -= std::mem::take(&mut slot.bytes).capacity();
        }
        self.free.push(index);
    }

    /// Makes room by dropping the oldest eighth of the longest flow in the fullest class, up to about
    /// [`MAX_OVERFLOW_DROPS`] frames. Returns false if there is none to drop.
    #[cold]
    fn drop_from_longest_flow(&mut self, counters: &Counters) -> bool {
        let by_length = |&class: &usize| self.classes[class].frames;
        let fullest = [TRANSIT, LOCAL, SPARE]
            .into_iter()
            .max_by_key(by_length)
            .unwrap_or(LOCAL);
        let class = &self.classes[fullest];
        let active = class.new_flows.iter().chain(&class.old_flows);
        let lengths = active.map(|&bucket| (class.flows[usize::from(bucket)].frames, bucket));
        let Some((before @ 1.., bucket)) = lengths.max() else {
            return false;
        };
        let mut dropped = 0;
        while dropped < before.div_ceil(8).min(MAX_OVERFLOW_DROPS) as usize {
            let slot = self.classes[fullest].pop(bucket.into(), &self.slots);
            dropped += self.slots[slot as usize].entry.frames;
            self.release(slot);
        }
        counters.dropped(DropReason::QueueFull, dropped);
        true
    }
}

impl QueuedFrame {
    /// The same for so many frames, whose packets have this length together, behind headers of that.
    #[inline(always)]
    pub fn sized(self, frames: usize, packet_length: usize, headers_len: usize) -> Self {
        Self {
            frames,
            length: packet_length + frames * headers_len,
            packet_length,
            ..self
        }
    }

    #[inline(always)]
    fn transit_frames(&self) -> usize {
        self.frames * usize::from(self.role == PacketRole::Forwarded)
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
    fn push(&mut self, bucket: u16, slot: u32, slots: &mut [FrameSlot]) {
        let frames = slots[slot as usize].entry.frames as u32;
        let flow = &mut self.flows[usize::from(bucket)];
        if flow.frames == 0 {
            flow.head = slot;
        } else {
            slots[flow.tail as usize].next = slot;
        }
        flow.tail = slot;
        flow.frames += frames;
        self.frames += frames;
        if !flow.listed {
            flow.listed = true;
            flow.deficit = QUANTUM;
            self.new_flows.push_back(bucket);
        }
    }

    /// The bucket of the flow whose turn it is (RFC 8290, section 4.2), if any has a frame.
    #[inline]
    fn next_flow(&mut self) -> Option<usize> {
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
                flow.deficit += QUANTUM;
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
        let frames = slots[slot as usize].entry.frames as u32;
        flow.frames -= frames;
        self.frames -= frames;
        slot
    }
}

/// The bucket of a flow hash, by Fibonacci hashing.
#[inline(always)]
fn bucket_of(flow: u32) -> u16 {
    (flow.wrapping_mul(0x9e37_79b1) >> (32 - BUCKET_BITS)) as u16
}
