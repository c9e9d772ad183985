//! Packet counters and histograms. Each thread has [`Counters`] that only it writes, so counting
//! takes no lock and no atomic read-modify-write. Any thread can sum them, by a [`CounterSet`].
//!
//! The kernel programs keep counters of the same layout for each CPU, so a change to a struct here
//! needs the same change in `bpf/counters.h`. A test of the data path compares the two.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use dpillar_topology::{MAX_N, PerPort, Port, Seat};
use zerocopy::FromBytes;

use crate::drop_reason::DropReason;
use crate::sources::PortSources;

/// Histogram bounds in nanoseconds, for one forwarding decision: 2 ns to 1 ms, which a detour
/// search can take.
pub const DECISION_BOUNDS: [u64; 15] = [
    2, 5, 10, 15, 20, 30, 50, 75, 100, 250, 500, 1_000, 10_000, 100_000, 1_000_000,
];
/// Histogram bounds in nanoseconds, for the time that a packet spends in a server: 1 µs to 1 s.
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
/// Histogram bounds for the length of a path, in hops.
pub const HOP_BOUNDS: [u64; 14] = [1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 64];

/// All that one thread counts. It is aligned so that two threads' counters share no cache line.
#[derive(Default, FromBytes)]
#[repr(C, align(128))]
pub struct Counters {
    /// The packets originated, forwarded and delivered, indexed by [`PacketRole`].
    pub roles: [PacketsAndBytes; 3],
    /// The packets dropped, indexed by [`DropReason`].
    pub drops: [Counter; DropReason::ALL.len()],
    /// Nanoseconds for one forwarding decision. Only a sample of the decisions is timed.
    pub route_time: Histogram,
    /// Nanoseconds from a packet's arrival at this server until it is sent on or delivered.
    pub hop_time: Histogram,
    /// The hops that each delivered packet took.
    pub path_hops: Histogram,
    pub ports: PerPort<PortCounters>,
    /// ICMP errors sent about dropped packets.
    pub icmp_errors: Counter,
    /// IPv4 packets cut into fragments.
    pub fragmented: Counter,
    /// Turns of a worker's loop, by which the watchdog sees that the worker is alive.
    pub turns: Counter,
    pub lanes: LaneCounters,
    pub links: PerPort<LinkCountersBySeat>,
    pub sources: PerPort<PortSources>,
}

/// What `adaptive` routing has done with large flows.
#[derive(Default, FromBytes)]
#[repr(C)]
pub struct LaneCounters {
    /// The bytes that this host's flows have sent on their first and second lanes, while spread.
    pub bytes: [Counter; 2],
    /// How many of its flows are spread now.
    pub spread_flows: Counter,
    /// Moves of a flow to another shortest path.
    pub moves: Counter,
    /// Nanoseconds that each packet of a spread flow to this host waited for earlier ones.
    pub order_wait: Histogram,
    /// Waits that were given up, for want of time or memory, or because a lane has failed.
    pub abandoned: Counter,
}

/// The counters of the links on one port, indexed by the neighbour's seat.
#[derive(FromBytes)]
#[repr(C, align(64))]
pub struct LinkCountersBySeat(pub [LinkCounters; MAX_N as usize]);

/// The data frames to and from one neighbour, indexed by their `Colour`, for measuring loss. They
/// fill one cache line.
#[derive(Default, FromBytes)]
#[repr(C)]
pub struct LinkCounters {
    pub sent: [PacketsAndBytes; 2],
    pub received: [PacketsAndBytes; 2],
}

/// The counters of one port and its egress queue.
#[derive(Default, FromBytes)]
#[repr(C)]
pub struct PortCounters {
    pub received: PacketsAndBytes,
    pub sent: PacketsAndBytes,
    /// The frames in the egress queue now.
    pub depth: Counter,
    /// How many of the queued frames are being forwarded for other servers.
    pub transit_depth: Counter,
    /// Nanoseconds that each frame spent in the egress queue.
    pub wait: Histogram,
    /// Packets marked with ECN instead of being dropped.
    pub marked: Counter,
    /// Attempts to send that the qdisc or the NIC refused, and counted as drops of its own.
    pub refusals: Counter,
    /// Batches that the kernel took only a part of, perhaps because it refused a frame. `sendmmsg`
    /// does not say.
    pub hidden_refusals: Counter,
}

/// This server's role for a packet: its source, a server on its way, or its destination.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum PacketRole {
    #[default]
    Originated,
    Forwarded,
    Delivered,
}

/// A count of packets, and of their bytes.
#[derive(Default, FromBytes)]
#[repr(C)]
pub struct PacketsAndBytes {
    pub packets: Counter,
    pub bytes: Counter,
}

/// A counter or gauge with a single writer. Two threads that added to it at once could lose counts.
#[derive(Default, FromBytes)]
#[repr(C)]
pub struct Counter(AtomicU64);

/// A histogram whose bounds are kept apart from it. A bucket counts the values above the bound
/// before it and up to its own, and the bucket after the last bound takes all larger ones.
#[derive(Default, FromBytes)]
#[repr(C)]
pub struct Histogram {
    pub buckets: [Counter; DELAY_BOUNDS.len() + 1],
    pub sum: Counter,
}

/// What the kernel programs have counted on one CPU, in memory that is the kernel's.
pub type KernelCounters = Arc<dyn AsRef<Counters> + Send + Sync>;

/// Shared references to all of the daemon's packet counters.
#[derive(Clone, Default)]
pub struct CounterSet {
    pub threads: Vec<Arc<Counters>>,
    pub kernel: Vec<KernelCounters>,
    pub nics: Arc<PerPort<NicDropCounters>>,
}

/// The frames that the kernel has dropped on one port. The devices thread alone writes these, from
/// the kernel's statistics.
#[derive(Default)]
pub struct NicDropCounters {
    /// Frames that arrived while the NIC's receive ring was full.
    pub ring: Counter,
    /// Frames that arrived while one of the daemon's sockets was full.
    pub sockets: Counter,
    /// All that the NIC's qdisc dropped or refused.
    pub qdisc: Counter,
    /// Frames that the qdisc or the NIC dropped, beyond the refusals that the daemon's threads saw.
    pub unseen: Counter,
}

impl Counters {
    #[inline]
    pub fn role(&self, role: PacketRole) -> &PacketsAndBytes {
        &self.roles[role as usize]
    }

    #[inline]
    pub fn link(&self, port: Port, seat: Seat) -> &LinkCounters {
        &self.links[port].0[usize::from(seat)]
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

impl PacketRole {
    pub const ALL: [Self; 3] = [Self::Originated, Self::Forwarded, Self::Delivered];

    pub fn label(self) -> &'static str {
        self.into()
    }
}

impl PacketsAndBytes {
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
    /// Counts `value` as seen `times` times. Every call on one histogram must pass the same
    /// `bounds`.
    #[inline]
    pub fn observe<const N: usize>(&self, bounds: &[u64; N], value: u64, times: usize) {
        self.buckets[bounds.partition_point(|&bound| bound < value)].add(times as u64);
        self.sum.add(value * times as u64);
    }
}

impl CounterSet {
    pub fn of_nic(&self, port: Port) -> &NicDropCounters {
        &self.nics[port]
    }

    /// The total of one counter over all threads and CPUs.
    pub fn sum(&self, pick: impl Fn(&Counters) -> &Counter) -> u64 {
        self.all().map(|counters| pick(counters).get()).sum()
    }

    /// The counters of each thread, and then those of each CPU in the kernel.
    pub fn all(&self) -> impl Iterator<Item = &Counters> {
        let threads = self.threads.iter().map(|counters| &**counters);
        threads.chain(self.kernel.iter().map(|cpu| (**cpu).as_ref()))
    }

    /// How many of the [`Self::packets`] the kernel programs handled without the daemon.
    pub fn packets_in_kernel(&self, role: PacketRole) -> u64 {
        let cpus = self.kernel.iter().map(|cpu| (**cpu).as_ref());
        cpus.map(|cpu| cpu.role(role).packets.get()).sum()
    }

    pub fn packets(&self, role: PacketRole) -> u64 {
        self.sum(|counters| &counters.role(role).packets)
    }

    pub fn drops(&self, reason: DropReason) -> u64 {
        self.sum(|counters| &counters.drops[reason as usize])
    }
}
