//! The memory that the daemon shares with the programs, field for field as in `bpf/maps.h` and
//! `bpf/counters.h`. Loading checks that the sizes agree, and the differential test the rest.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use zerocopy::FromBytes;

use crate::forwarding::counters::{Counter, Counters, DELAY_BOUNDS};
use crate::topology::{MAX_K, MAX_N};

pub const MAX_SEATS: usize = MAX_N as usize;
pub const TABLE_SLOTS: usize = 16384;
pub const DETOUR_SETS: usize = 16384;
pub const DETOUR_WAYS: usize = 4;
const FRAGMENT_SLOTS: usize = 32;
const XDP_TEST_WORDS: usize = 12;

#[derive(FromBytes)]
#[repr(C)]
pub struct Shared {
    /// On the monotonic clock, in nanoseconds. From then on the programs pass everything on.
    pub lease_until: AtomicU64,
    /// Which of the two views is in force. The other is the next to be written.
    pub current_view: AtomicU64,
    /// Not zero while the tries lack some of the route table. The programs then drop no packet for
    /// its addresses, but leave it to the daemon.
    pub routes_lag: AtomicU64,
    /// What data frames are marked with: 0 or 1.
    pub colour: AtomicU64,
    pub fabric: Fabric,
    pub devices: Devices,
    /// By port.
    pub xdp_tests: [XdpTest; 2],
    /// The buckets of the histograms of decision time, of delay, and of path length.
    pub bounds: [[AtomicU64; DELAY_BOUNDS.len()]; 3],
    /// The programs' own: the flow hashes of fragmented datagrams.
    _fragments: [AtomicU64; FRAGMENT_SLOTS],
    pub detours: [[AtomicU64; DETOUR_WAYS]; DETOUR_SETS],
    pub views: [FibHeader; 2],
}

/// What never changes while the daemon runs.
#[derive(FromBytes)]
#[repr(C)]
pub struct Fabric {
    pub k: AtomicU32,
    pub m: AtomicU32,
    pub rows: AtomicU32,
    pub servers: AtomicU32,
    /// This server's index, column and row.
    pub me: AtomicU32,
    pub column: AtomicU32,
    pub row: AtomicU32,
    /// The bits that any digit fits in.
    pub digit_bits: AtomicU32,
    /// This server's digits, of so many bits each, the lowest first.
    pub digits: AtomicU64,
    /// 2^(31 + `digit_bits`) / m, rounded up.
    pub reciprocal: AtomicU64,
    /// m^i.
    pub weights: [AtomicU32; MAX_K as usize],
    /// In network byte order.
    pub ethertype: AtomicU32,
    /// Whether to sample how long packets take.
    pub timed: AtomicU32,
    /// The fabric's own prefixes: IPv4's, then IPv6's.
    pub prefixes: [Prefix; 2],
}

/// An address is its higher and then its lower 64 bits. An IPv4 address is the lowest 32.
#[derive(FromBytes)]
#[repr(C)]
pub struct Prefix {
    pub network: [AtomicU64; 2],
    pub mask: [AtomicU64; 2],
    pub enabled: AtomicU64,
}

/// Interface indices, or zero. While `host` is zero the programs pass everything on.
#[derive(FromBytes)]
#[repr(C)]
pub struct Devices {
    pub nics: [AtomicU32; 2],
    pub host: AtomicU32,
    /// The two ends of the helper veth pair.
    pub inner: AtomicU32,
    pub outer: AtomicU32,
    pub host_mtu: AtomicU32,
    pub host_offloads: AtomicU32,
    /// By port: whether a frame that XDP sends there has been seen to arrive.
    pub xdp_works: [AtomicU32; 2],
}

#[derive(FromBytes)]
#[repr(C)]
pub struct XdpTest {
    /// The nonce of the answer to overwrite, as its bytes lie in the frame. The program clears it.
    pub trigger: AtomicU64,
    pub frame: [AtomicU64; XDP_TEST_WORDS],
}

#[derive(FromBytes)]
#[repr(C)]
pub struct FibHeader {
    /// Different for each view, and zero while this one is being written or cannot be used.
    pub generation: AtomicU64,
    pub routing: AtomicU32,
    /// Whether any link is broken, and whether any server is drained.
    pub damaged: AtomicU32,
    pub drained: AtomicU32,
    /// One less than the number of slots in use, which is a power of two.
    pub table_mask: AtomicU32,
    /// Whether any server is retired.
    pub retired: AtomicU64,
    /// By position, a bit for each digit modulo 64. The usual path from this server can meet a
    /// retired one only if every digit of its destination has its bit set.
    pub digits_past_retired: [AtomicU64; MAX_K as usize],
    pub frontier: Frontier,
    /// By port: this server's MAC address, with its first byte lowest.
    pub macs: [AtomicU64; 2],
    /// By port and seat: 14 bytes of Ethernet header, and two of MTU.
    pub neighbors: [[[AtomicU64; 2]; MAX_SEATS]; 2],
    pub table: [Slot; TABLE_SLOTS],
}

/// Where the fill order stops, for the servers that may carry transit traffic.
#[derive(FromBytes)]
#[repr(C)]
pub struct Frontier {
    /// The last server's digits, packed from `fastest_digit` upwards and round.
    pub last_row: AtomicU64,
    /// If this is zero the order is filled to its end, and the other fields mean nothing.
    pub partial: AtomicU32,
    /// The last layer: the servers whose digit at this position has this value.
    pub position: AtomicU32,
    pub value: AtomicU32,
    /// A bit for each column that is filled before the last server's.
    pub full_columns: AtomicU32,
    pub last_column: AtomicU32,
    pub fastest_digit: AtomicU32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct Slot {
    pub key: AtomicU64,
    pub seats: [AtomicU64; MAX_SEATS / 64],
}

/// What the programs have counted on one CPU.
#[derive(FromBytes)]
#[repr(C)]
pub struct CpuCounters {
    pub counters: Counters,
    /// By port: those of the frames sent that XDP sent.
    pub xdp_sent: [Counter; 2],
    _sampling: [Counter; 2],
}

/// The bits that any digit of a row fits in.
pub fn digit_bits(fabric: crate::topology::Fabric) -> u32 {
    fabric.m().next_power_of_two().ilog2()
}

/// Fills `words` from the start of `bytes`, and with zeros beyond its end.
pub fn store_bytes(words: &[AtomicU64], bytes: &[u8]) {
    let mut chunks = bytes.chunks(8);
    for word in words {
        let (chunk, mut whole) = (chunks.next().unwrap_or_default(), [0; 8]);
        whole[..chunk.len()].copy_from_slice(chunk);
        word.store(u64::from_ne_bytes(whole), Relaxed);
    }
}
