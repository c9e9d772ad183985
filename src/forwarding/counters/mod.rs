//! What one thread has counted. Only that thread writes, so counting takes no lock and no atomic
//! read-modify-write; any thread can read.
//!
//! The kernel programs keep a tally of the same layout for each CPU, in `bpf/counters.h`.

mod set;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use zerocopy::FromBytes;

pub use set::{CounterSet, KernelCounters};

use super::DropReason;
use crate::topology::{MAX_N, Port, Seat};

/// Upper bounds in nanoseconds, for one decision: 2 ns to 1 ms, which a detour search can take.
pub const DECISION_BOUNDS: [u64; 15] = [
    2, 5, 10, 15, 20, 30, 50, 75, 100, 250, 500, 1_000, 10_000, 100_000, 1_000_000,
];
/// Upper bounds in nanoseconds, for time spent in a server: 1 µs to 1 s.
pub const DELAY_BOUNDS: [u64; 18] = [
    1_000,
    2_500,
    5_000,
    10_000,
    25_000,
    50_000,
    100_000,
    250_000,
    500_000,
    1_000_000,
    2_500_000,
    5_000_000,
    10_000_000,
    25_000_000,
    50_000_000,
    100_000_000,
    250_000_000,
    1_000_000_000,
];
pub const HOP_BOUNDS: [u64; 14] = [1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 64];

/// Aligned so that two threads' tallies share no cache line.
#[derive(Default, FromBytes)]
#[repr(C, align(128))]
pub struct Counters {
    /// By [`Path`].
    pub paths: [Traffic; 3],
    pub drops: [Counter; DropReason::ALL.len()],
    pub route_time: Histogram,
    pub hop_time: Histogram,
    pub path_hops: Histogram,
    pub ports: [PortCounters; 2],
    pub icmp_errors: Counter,
    /// IPv4 packets cut into fragments.
    pub fragmented: Counter,
    /// Turns of a worker's loop: a sign of life.
    pub turns: Counter,
    /// By port.
    pub links: [LinkCountersBySeat; 2],
}

/// By the neighbour's seat.
#[derive(FromBytes)]
#[repr(C, align(64))]
pub struct LinkCountersBySeat(pub [LinkCounters; MAX_N as usize]);

/// The data frames to and from one neighbour, by their colour. It fills one cache line.
#[derive(Default, FromBytes)]
#[repr(C)]
pub struct LinkCounters {
    pub sent: [Traffic; 2],
    pub received: [Traffic; 2],
}

#[derive(Default, FromBytes)]
#[repr(C)]
pub struct PortCounters {
    pub received: Traffic,
    pub sent: Traffic,
    pub depth: Counter,
    /// How many of those are other servers' frames.
    pub transit_depth: Counter,
    pub wait: Histogram,
    pub marked: Counter,
    /// Tries at sending that the qdisc or the NIC refused, and counted as drops of its own.
    pub refusals: Counter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    Originated,
    Forwarded,
    Delivered,
}

#[derive(Default, FromBytes)]
#[repr(C)]
pub struct Traffic {
    pub packets: Counter,
    pub bytes: Counter,
}

#[derive(Default, FromBytes)]
#[repr(C)]
pub struct Counter(AtomicU64);

/// A histogram. The bucket after the last bound takes what is larger.
#[derive(Default, FromBytes)]
#[repr(C)]
pub struct Histogram {
    pub buckets: [Counter; DELAY_BOUNDS.len() + 1],
    pub sum: Counter,
}

impl Counters {
    #[inline]
    pub fn path(&self, path: Path) -> &Traffic {
        &self.paths[path as usize]
    }

    #[inline]
    pub fn link(&self, port: Port, seat: Seat) -> &LinkCounters {
        &self.links[port.index()].0[usize::from(seat)]
    }

    #[inline]
    pub fn dropped(&self, reason: DropReason, packets: usize) {
        self.drops[reason as usize].add(packets as u64);
    }
}

impl Default for LinkCountersBySeat {
    fn default() -> Self {
        Self(std::array::from_fn(|_| LinkCounters::default()))
    }
}

impl Path {
    pub const ALL: [Self; 3] = [Self::Originated, Self::Forwarded, Self::Delivered];

    pub fn label(self) -> &'static str {
        ["originated", "forwarded", "delivered"][self as usize]
    }
}

impl Traffic {
    #[inline]
    pub fn add(&self, packets: usize, bytes: usize) {
        self.packets.add(packets as u64);
        self.bytes.add(bytes as u64);
    }
}

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Histogram {
    #[inline]
    pub fn observe<const N: usize>(&self, bounds: &[u64; N], value: u64, times: usize) {
        self.buckets[bounds.partition_point(|&bound| bound < value)].add(times as u64);
        self.sum.add(value * times as u64);
    }
}
