//! The memory that the daemon shares with the programs, field for field as in `bpf/layout.h` and
//! `bpf/counters.h`. `tests.rs` holds every field to the object file's own description of it.

#[cfg(test)]
mod tests;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use dpillar_forwarding::counters::{Counter, Counters, DELAY_BOUNDS};
use dpillar_topology::{Fabric, MAX_K, MAX_N, PerPort};
use dpillar_wire::fold::TAGS;
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const MAX_SEATS: usize = MAX_N as usize;
/// The size of a FIB's hash table: see `table.rs`.
pub const TABLE_SLOTS: usize = 16384;
/// The sets of the detour cache, and the ways in each: see `detours.rs`.
pub const FLOW_SLOTS: usize = 4096;
pub const DETOUR_SETS: usize = 16384;
pub const DETOUR_WAYS: usize = 4;
const FRAGMENT_SLOTS: usize = 1024;
/// The most equally near holders that the programs choose among. They leave a prefix that has more
/// to the daemon.
pub const MAX_NEAREST: usize = 16;
pub const NO_SERVER: u32 = u32::MAX;
/// The room for a challenge frame, in words of 64 bits.
const XDP_TEST_WORDS: usize = 12;

// The values of `enum routing`.
pub const MIN_ECMP: u32 = 0;
pub const MIN: u32 = 1;
pub const SP: u32 = 2;
pub const SP_ANTICLOCKWISE: u32 = 3;

/// The one element of the map `dp_shared`: `struct shared`.
#[derive(FromBytes)]
#[repr(C)]
pub struct SharedMemory {
    /// When the lease ends, in nanoseconds of the monotonic clock. From then on the programs pass
    /// everything to the daemon.
    pub lease_until: AtomicU64,
    /// The index in `fibs` of the copy that is in force. The other is the next to be written.
    pub current_fib: AtomicU64,
    /// The colour that data frames are marked with: 0 or 1.
    pub colour: AtomicU64,
    /// Whether the programs are to use `flows`.
    pub counts_flows: AtomicU64,
    pub fabric: FabricConstants,
    pub devices: Devices,
    /// Indexed by the port under test.
    pub xdp_tests: PerPort<XdpTestRequest>,
    /// The upper bounds of the buckets, in the histograms of decision time, delay and path length.
    pub bounds: [[AtomicU64; DELAY_BOUNDS.len()]; 3],
    /// The flow hashes of recent fragmented datagrams. Only the programs use them.
    _fragments: [AtomicU64; FRAGMENT_SLOTS],
    /// See `flows.rs`.
    pub flows: [FlowSlot; FLOW_SLOTS],
    /// The detour cache: see `detours.rs`.
    pub detours: [[AtomicU64; DETOUR_WAYS]; DETOUR_SETS],
    pub fibs: [KernelFib; 2],
}

/// One of this host's TCP flows: `struct flow_slot`.
#[derive(FromBytes)]
#[repr(C)]
pub struct FlowSlot {
    /// The destination in the upper half, and the flow hash in the lower.
    pub key: AtomicU64,
    /// What the programs have sent of it since the daemon last looked.
    pub bytes: AtomicU64,
    /// What the daemon wants done with it, or 0.
    pub order: AtomicU32,
}

/// What never changes while the daemon runs: `struct fabric`.
#[derive(FromBytes)]
#[repr(C)]
pub struct FabricConstants {
    /// The number of columns, which is also the number of digits in a row.
    pub k: AtomicU32,
    /// The base of a row's digits: n/2.
    pub m: AtomicU32,
    pub rows: AtomicU32,
    pub servers: AtomicU32,
    /// This server's index, column and row.
    pub me: AtomicU32,
    pub column: AtomicU32,
    pub row: AtomicU32,
    /// The number of bits that any digit fits in.
    pub digit_bits: AtomicU32,
    /// This server's digits, packed `digit_bits` each, the lowest first.
    pub digits: AtomicU64,
    /// 2^(31 + `digit_bits`) / m, rounded up, with which the programs divide by m.
    pub reciprocal: AtomicU64,
    /// The place value of each digit: m^i at index i.
    pub weights: [AtomicU32; MAX_K as usize],
    /// The fabric's EtherType, in network byte order.
    pub ethertype: AtomicU32,
    /// Whether to sample how long packets take.
    pub timed: AtomicU32,
    /// The fabric's own prefixes: IPv4's, then IPv6's.
    pub prefixes: [FabricPrefix; 2],
}

/// One of the fabric's own prefixes: `struct prefix`. An address is stored as its higher and then
/// its lower 64 bits, and an IPv4 address is the lowest 32.
#[derive(FromBytes)]
#[repr(C)]
pub struct FabricPrefix {
    pub network: [AtomicU64; 2],
    pub mask: [AtomicU64; 2],
    /// Zero if the fabric has no prefix of this family.
    pub enabled: AtomicU64,
}

/// The [`Wiring`](super::Wiring): interface indices, or zero for none.
#[derive(FromBytes)]
#[repr(C)]
pub struct Devices {
    pub nics: PerPort<AtomicU32>,
    pub host: AtomicU32,
    /// For each port, whether a frame that XDP sent there has been seen to arrive.
    pub xdp_works: PerPort<AtomicU32>,
}

/// Asks the XDP program to overwrite an answer with a challenge, and send that: `struct xdp_test`.
/// See `xdp_self_check.rs`.
#[derive(FromBytes)]
#[repr(C)]
pub struct XdpTestRequest {
    /// The nonce of the answer to overwrite, as its bytes lie in the frame. The program clears it.
    pub trigger: AtomicU64,
    /// The challenge to send.
    pub frame: [AtomicU64; XDP_TEST_WORDS],
}

/// The programs' copy of a FIB: `struct fib`. `fib.rs` and `table.rs` write it.
#[derive(FromBytes)]
#[repr(C)]
pub struct KernelFib {
    /// Different for each FIB, and zero while this copy is being written or cannot be used.
    pub generation: AtomicU64,
    /// A value of `enum routing`.
    pub routing: AtomicU32,
    /// Whether any link is broken.
    pub damaged: AtomicU32,
    /// Whether any server is drained.
    pub drained: AtomicU32,
    /// One less than the number of slots of `table` in use, which is a power of two.
    pub table_mask: AtomicU32,
    /// Whether any server is retired.
    pub retired: AtomicU64,
    /// For each position in a row, a bit for each digit modulo 64. The usual path from this server
    /// can meet a retired one only if every digit of its destination has its bit set.
    pub digits_past_retired: [AtomicU64; MAX_K as usize],
    pub frontier: Frontier,
    /// This server's MAC address on each port, with its first byte lowest.
    pub macs: PerPort<AtomicU64>,
    /// The same of its fabric addresses.
    pub fabric_addresses: PerPort<AtomicU64>,
    /// The adjacencies, indexed by port and seat: 14 bytes of Ethernet header, and two of MTU.
    pub neighbors: PerPort<[[AtomicU64; 2]; MAX_SEATS]>,
    /// The same for folded frames: 12 bytes of addresses, two that say whether routed addresses
    /// and UDP fold, and two of MTU. All are zero for a link that does not fold.
    pub foldings: PerPort<[[AtomicU64; 2]; MAX_SEATS]>,
    pub table: [TableSlot; TABLE_SLOTS],
}

/// Where the fill order stops, for the servers that may carry transit traffic.
#[derive(FromBytes)]
#[repr(C)]
pub struct Frontier {
    /// The last server's digits, packed with `fastest_digit` lowest and wrapping round, so that
    /// rows packed alike compare in the fill order.
    pub last_row: AtomicU64,
    /// If this is zero the order is filled to its end, and the other fields mean nothing.
    pub partial: AtomicU32,
    /// The last layer: the servers whose digit at this position has this value.
    pub position: AtomicU32,
    pub value: AtomicU32,
    /// A bit for each column that is filled before the last server's.
    pub full_columns: AtomicU32,
    /// The last server's column.
    pub last_column: AtomicU32,
    /// The position of the digit that changes fastest as that column of the last layer is filled.
    pub fastest_digit: AtomicU32,
}

/// A slot of the hash table: `struct slot`. A key of zero marks it as empty.
#[derive(FromBytes)]
#[repr(C)]
pub struct TableSlot {
    pub key: AtomicU64,
    /// The value: a bit for each seat, or for a sender its seat and its server.
    pub seats: [AtomicU64; MAX_SEATS / 64],
}

/// What the programs have counted on one CPU: `struct cpu_counters`.
#[derive(FromBytes)]
#[repr(C)]
pub struct CpuCounters {
    pub counters: Counters,
    /// For each port, how many of the frames sent there were sent by XDP.
    pub xdp_sent: PerPort<Counter>,
    /// The state of the sampling of delays. Only the programs use it.
    _until_sample: Counter,
    _since_sample: Counter,
}

/// The holders of a prefix, as the trie of routes has them: `struct holders`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct Holders {
    /// The number of holders that share this server's flows, which can be more than are listed.
    pub nearest_count: u32,
    pub nearest: [u32; MAX_NEAREST],
    /// The holder that each tag of a folded frame names, or [`NO_SERVER`].
    pub by_tag: [u32; TAGS],
}

/// The number of bits that any digit of a row fits in.
pub fn digit_bits(fabric: Fabric) -> u32 {
    fabric.m().next_power_of_two().ilog2()
}

/// Fills `words` from the start of `bytes`, and with zeros beyond its end.
pub fn store_bytes(words: &[AtomicU64], bytes: &[u8]) {
    let mut chunks = bytes.chunks(8);
    for word in words {
        let chunk = chunks.next().unwrap_or_default();
        let mut whole = [0; 8];
        whole[..chunk.len()].copy_from_slice(chunk);
        word.store(u64::from_ne_bytes(whole), Relaxed);
    }
}
