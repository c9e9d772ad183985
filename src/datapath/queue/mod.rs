//! The bounded egress queue of one NIC.
//!
//! Local and transit traffic take turns by bytes, so neither starves the other. Within each, flows
//! take turns as in FQ-CoDel (RFC 8290), where a flow that has been quiet goes first. Its memory is
//! allocated once, kept while NICs come and go, and touched only as deep as the queue has ever been.

mod codel;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::Range;

use codel::Codel;

use crate::forwarding::DropReason;
use crate::forwarding::counters::{Counters, Path};
use crate::sys::packet::MAX_BATCH;
use crate::topology::{Port, Seat};
use crate::wire::control::Colour;
use crate::wire::{ethernet, ip};

/// Flows are hashed into 2^9 buckets in each class.
const BUCKET_BITS: u32 = 9;
/// A full queue drops this many at most, so that the search for the longest flow is seldom made.
const MAX_SHED: u32 = 32;
/// The fewest slots that a queue has. One read from the host can be cut into hundreds of frames, all
/// queued before the NIC is offered any. A smaller capacity limits only what the NIC then leaves.
const BURST: usize = 1024;

pub struct Queue {
    port: Port,
    capacity: usize,
    storage: Vec<u8>,
    slot_size: usize,
    slots: Vec<Slot>,
    /// Used as a stack, so that a short queue stays in the cache.
    free: Vec<u32>,
    /// Local, then transit.
    classes: [Class; 2],
    /// Bytes by which transit traffic is ahead of local.
    lead: i32,
    /// Frames whose turn has come, and that the NIC has yet to take.
    staged: VecDeque<u32>,
}

/// What is kept about a frame. Times are in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    /// [`Path::Originated`] or [`Path::Forwarded`].
    pub path: Path,
    /// That of the neighbour that it is for.
    pub seat: Seat,
    pub colour: Colour,
    pub length: usize,
    pub arrived: u64,
    pub queued: u64,
}

#[derive(Clone, Copy)]
struct Slot {
    entry: Entry,
    next: u32,
}

struct Class {
    flows: Vec<Flow>,
    /// The flows that have lately become active, then the others.
    rounds: [VecDeque<u16>; 2],
    frames: u32,
}

#[derive(Clone, Copy, Default)]
struct Flow {
    head: u32,
    tail: u32,
    frames: u32,
    credit: i32,
    listed: bool,
    codel: Codel,
}

impl Queue {
    pub fn new(port: Port, capacity: usize, longest_frame: usize) -> Self {
        let slot_size = longest_frame.next_multiple_of(64);
        let entry = Entry {
            path: Path::Originated,
            seat: 0,
            colour: Colour::default(),
            length: 0,
            arrived: 0,
            queued: 0,
        };
        let class = |_| Class {
            flows: vec![Flow::default(); 1 << BUCKET_BITS],
            rounds: std::array::from_fn(|_| VecDeque::with_capacity(1 << BUCKET_BITS)),
            frames: 0,
        };
        let slots = capacity.max(BURST);
        Self {
            port,
            capacity,
            storage: vec![0; slots * slot_size],
            slot_size,
            slots: vec![Slot { entry, next: 0 }; slots],
            free: (0..slots as u32).rev().collect(),
            classes: std::array::from_fn(class),
            lead: 0,
            staged: VecDeque::with_capacity(MAX_BATCH),
        }
    }

    /// For an empty queue. It keeps its memory, unless that is too small.
    pub fn set_longest_frame(&mut self, longest_frame: usize) {
        self.slot_size = longest_frame.next_multiple_of(64);
        let needed = self.slots.len() * self.slot_size;
        if self.storage.len() < needed {
            self.storage = vec![0; needed];
        }
    }

    /// Forgets every frame. Returns how many there were.
    pub fn clear(&mut self) -> usize {
        let frames = self.len();
        for class in &mut self.classes {
            class.flows.fill(Flow::default());
            class.rounds.iter_mut().for_each(VecDeque::clear);
            class.frames = 0;
        }
        self.staged.clear();
        self.free.clear();
        self.free.extend((0..self.slots.len() as u32).rev());
        frames
    }

    /// Drops what is over the capacity. Call it once the NIC has taken what it will.
    #[inline]
    pub fn trim(&mut self, counters: &Counters) {
        while self.len() > self.capacity.max(self.staged.len()) {
            self.shed(counters);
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

    /// How many of the frames are other servers'.
    #[inline]
    pub fn transit_len(&self) -> usize {
        let paths = self
            .staged
            .iter()
            .map(|&slot| self.slots[slot as usize].entry.path);
        self.classes[1].frames as usize + paths.filter(|&path| path == Path::Forwarded).count()
    }

    /// Makes room for a frame, for the caller to fill. `None` if it was counted as dropped.
    #[inline]
    pub fn push(&mut self, flow: u32, entry: Entry, counters: &Counters) -> Option<&mut [u8]> {
        if entry.length > self.slot_size {
            counters.dropped(DropReason::TooBig, 1);
            return None;
        }
        if self.free.is_empty() {
            self.shed(counters);
        }
        let Some(slot) = self.free.pop() else {
            counters.dropped(DropReason::QueueFull, 1);
            return None;
        };
        self.slots[slot as usize].entry = entry;
        let class = &mut self.classes[usize::from(entry.path == Path::Forwarded)];
        let bucket = (flow.wrapping_mul(0x9e37_79b1) >> (32 - BUCKET_BITS)) as u16;
        let flow = &mut class.flows[usize::from(bucket)];
        match flow.frames {
            0 => flow.head = slot,
            _ => self.slots[flow.tail as usize].next = slot,
        }
        (flow.tail, flow.frames) = (slot, flow.frames + 1);
        class.frames += 1;
        if !flow.listed {
            (flow.listed, flow.credit) = (true, self.slot_size as i32);
            class.rounds[0].push_back(bucket);
        }
        let range = self.range(slot);
        Some(&mut self.storage[range])
    }

    /// Picks the frames to send next, until there are `limit`.
    #[inline]
    pub fn stage(&mut self, limit: usize, now: u64, counters: &Counters) {
        while self.staged.len() < limit {
            let waiting = self.classes.each_ref().map(|class| class.frames > 0);
            let transit = waiting[1] && (!waiting[0] || self.lead < 0);
            let class = &mut self.classes[usize::from(transit)];
            let Some(bucket) = class.next_flow(self.slot_size as i32) else {
                return;
            };
            let slot = class.pop(bucket, &self.slots);
            let (flow, entry) = (&mut class.flows[bucket], self.slots[slot as usize].entry);
            let waited = now.saturating_sub(entry.queued);
            let range = slot as usize * self.slot_size..;
            if flow.codel.signals(waited, now, flow.frames == 0) {
                let packet = self.storage[range].get_mut(ethernet::PAYLOAD_AT..entry.length);
                if !packet.is_some_and(ip::mark_congestion) {
                    counters.dropped(DropReason::QueueDelay, 1);
                    self.free.push(slot);
                    continue;
                }
                counters.ports[self.port.index()].marked.add(1);
            }
            let length = entry.length as i32;
            flow.credit -= length;
            if waiting == [true; 2] {
                self.lead += if transit { length } else { -length };
            }
            self.staged.push_back(slot);
        }
    }

    #[inline]
    pub fn staged(&self) -> impl Iterator<Item = &[u8]> {
        let frame = |&slot| &self.storage[self.range(slot)];
        self.staged.iter().map(frame)
    }

    /// Forgets the first `count` staged frames, and shows each to `note`.
    #[inline]
    pub fn retire(&mut self, count: usize, mut note: impl FnMut(&Entry)) {
        for slot in self.staged.drain(..count) {
            note(&self.slots[slot as usize].entry);
            self.free.push(slot);
        }
    }

    #[inline]
    fn range(&self, slot: u32) -> Range<usize> {
        let start = slot as usize * self.slot_size;
        start..start + self.slots[slot as usize].entry.length
    }

    /// Drops from the head of the longest flow of the fuller class.
    #[cold]
    fn shed(&mut self, counters: &Counters) {
        let transit = self.classes[1].frames > self.classes[0].frames;
        let class = &mut self.classes[usize::from(transit)];
        let buckets = class.rounds.iter().flatten().map(|&at| usize::from(at));
        let Some(bucket) = buckets.max_by_key(|&bucket| class.flows[bucket].frames) else {
            return;
        };
        let count = class.flows[bucket].frames.div_ceil(8).min(MAX_SHED);
        self.free
            .extend((0..count).map(|_| class.pop(bucket, &self.slots)));
        counters.dropped(DropReason::QueueFull, count as usize);
    }
}

impl Class {
    /// The flow whose turn it is.
    #[inline]
    fn next_flow(&mut self, quantum: i32) -> Option<usize> {
        loop {
            let round = usize::from(self.rounds[0].is_empty());
            let bucket = *self.rounds[round].front()?;
            let flow = &mut self.flows[usize::from(bucket)];
            if flow.credit > 0 && flow.frames > 0 {
                return Some(bucket.into());
            }
            self.rounds[round].pop_front();
            // A flow must pass through the old ones before it can be new again, or it could
            // starve them.
            flow.listed = flow.credit <= 0 || (round == 0 && !self.rounds[1].is_empty());
            if flow.credit <= 0 {
                flow.credit += quantum;
            }
            if flow.listed {
                self.rounds[1].push_back(bucket);
            }
        }
    }

    #[inline]
    fn pop(&mut self, bucket: usize, slots: &[Slot]) -> u32 {
        let flow = &mut self.flows[bucket];
        let slot = flow.head;
        (flow.head, flow.frames) = (slots[slot as usize].next, flow.frames - 1);
        self.frames -= 1;
        slot
    }
}
