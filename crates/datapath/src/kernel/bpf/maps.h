// The maps through which the daemon steers the programs and reads their counters.
//
// The arrays are mapped into the daemon's memory. `../layout.rs` declares the same structures in
// Rust, and says what each field means to the side that writes it.
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;

#define INLINE static __always_inline
// The verifier checks a global function once, and not at each call with each caller's state. Its
// result is a number, and its arguments are numbers, the context, or pointers that it must check.
#define GLOBAL __noinline
// Hides a value from the optimiser, which could turn it into a form that the verifier refuses.
#define OPAQUE(variable) asm volatile("" : "+r"(variable))
#define READ_ONCE(place) (*(const volatile typeof(place) *)&(place))

// The programs must load without CAP_PERFMON too, when the verifier guards against Spectre. It
// wants each index bounded in a way that holds while the processor speculates, and bounded alike on
// every path to its use. So loops are unrolled, these sizes are powers of two, and indices come
// from masks and not from branches.
#define MAX_COLUMNS 16
#define MAX_SEATS 256
#define TABLE_SLOTS 16384
#define DETOUR_SETS 16384
#define FRAGMENT_SLOTS 32

#define DETOUR_WAYS 4
#define MAX_NEAREST 16
#define HISTOGRAM_BOUNDS 18
#define XDP_TEST_WORDS 12

enum port {
    LEFT,
    RIGHT,
};

// An IPv6 address as a number. An IPv4 address is the lowest 32 bits.
struct address {
    u64 high;
    u64 low;
};

// One of the fabric's own prefixes.
struct prefix {
    struct address network;
    struct address mask;
    u64 enabled;
};

// What never changes while the daemon runs.
struct fabric {
    u32 k;
    u32 m;
    u32 rows;
    u32 servers;
    u32 me;
    u32 column;
    u32 row;
    u32 digit_bits;
    u64 digits;
    u64 reciprocal;
    u32 weights[MAX_COLUMNS];
    u32 ethertype;
    u32 timed;
    struct prefix prefixes[2]; // IPv4's, then IPv6's
};

// Interface indices. Zero stands for a device that the programs must not use.
struct devices {
    u32 nics[2];
    u32 host;
    u32 inner;
    u32 outer;
    u32 host_mtu;
    u32 host_offloads;
    u32 xdp_works[2];
};

// An adjacency: the Ethernet header of a frame to one neighbour, and the longest IP packet that the
// frame may carry. An MTU of zero says that the neighbour is not up.
struct neighbor {
    u64 addresses_start;
    u32 addresses_end;
    u16 ethertype;
    u16 mtu;
};

// A slot of an open-addressing hash table. A key of zero marks an empty slot.
struct slot {
    u64 key;
    u64 seats[MAX_SEATS / 64];
};

enum routing {
    MIN_ECMP,
    MIN,
    SP,
    SP_ANTICLOCKWISE,
};

// Where the fill order stops, if it does so before its end.
struct frontier {
    u64 last_row;
    u32 partial;
    u32 position;
    u32 value;
    u32 full_columns;
    u32 last_column;
    u32 fastest_digit;
};

// A copy of the daemon's FIB: the servers, the neighbours and the faults at one moment.
struct fib {
    u64 generation;
    u32 routing;
    u32 damaged;
    u32 drained;
    u32 table_mask;
    u64 retired;
    u64 digits_past_retired[MAX_COLUMNS];
    struct frontier frontier;
    u64 macs[2];
    struct neighbor neighbors[2 * MAX_SEATS];
    struct slot table[TABLE_SLOTS];
};

// A frame that the daemon wants sent by XDP, in place of the answer that carries `trigger`.
struct xdp_test {
    u64 trigger;
    u64 frame[XDP_TEST_WORDS];
};

// Indices into `bounds`.
enum histogram_kind {
    DECISION_TIME,
    DELAY,
    PATH_HOPS,
};

// Everything that the daemon tells the programs, except routes and the table of moves.
struct shared {
    u64 lease_until;
    u64 current_fib;
    u64 routes_lag;
    u64 colour;
    struct fabric fabric;
    struct devices devices;
    struct xdp_test xdp_tests[2];
    u64 bounds[3][HISTOGRAM_BOUNDS];
    u64 fragments[FRAGMENT_SLOTS];
    u64 detours[DETOUR_SETS][DETOUR_WAYS];
    struct fib fibs[2];
};

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(map_flags, BPF_F_MMAPABLE);
    __uint(max_entries, 1);
    __uint(key_size, sizeof(u32));
    __uint(value_size, sizeof(struct shared));
} dp_shared SEC(".maps");

// DPillarMin's shortest moves for each of the k * 2^k cases. An array rounds its elements up to
// eight bytes, so each holds two cases. The daemon sets the size.
struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(map_flags, BPF_F_MMAPABLE);
    __uint(max_entries, 1);
    __uint(key_size, sizeof(u32));
    __uint(value_size, sizeof(u64));
} dp_moves SEC(".maps");

// A prefix in either trie below. In `dp_routes` the holder is zero.
struct route_key {
    u32 prefix_bits;
    u32 holder;
    u32 kind;
    __be32 address[4];
};

// The holders of a prefix that share this server's flows. `count` can be more than are listed.
struct nearest {
    u32 count;
    u32 servers[MAX_NEAREST];
};

// Maps an address to its nearest holders. A prefix without a reachable holder is left out, so that
// a shorter one matches.
struct {
    __uint(type, BPF_MAP_TYPE_LPM_TRIE);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __uint(max_entries, 1);
    __uint(key_size, sizeof(struct route_key));
    __uint(value_size, sizeof(struct nearest));
} dp_routes SEC(".maps");

// Each prefix under each of its holders, to check that a server may use an address.
struct {
    __uint(type, BPF_MAP_TYPE_LPM_TRIE);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __uint(max_entries, 1);
    __uint(key_size, sizeof(struct route_key));
    __uint(value_size, sizeof(u32));
} dp_holders SEC(".maps");

INLINE struct shared *get_shared(void) {
    u32 first = 0;
    return bpf_map_lookup_elem(&dp_shared, &first);
}

// The FIB that one packet is handled by. There are two copies: the daemon writes the one that is
// not in force, and then swaps them.
struct snapshot {
    const struct fib *fib;
    u32 index;
    u64 generation;
};

// Returns false if the programs must not forward: the lease has run out because the daemon is
// paused or dead, the FIB is unusable, or there is no host device.
INLINE bool take_snapshot(const struct shared *shared, struct snapshot *snapshot) {
    if (bpf_ktime_get_coarse_ns() >= READ_ONCE(shared->lease_until))
        return false;
    snapshot->index = READ_ONCE(shared->current_fib) & 1;
    snapshot->fib = &shared->fibs[snapshot->index];
    snapshot->generation = READ_ONCE(snapshot->fib->generation);
    return snapshot->generation && READ_ONCE(shared->devices.host);
}

// Whether the FIB is unchanged since the snapshot, as a seqlock's reader checks. A program that was
// held up across two updates may have read half of each.
INLINE bool is_intact(struct snapshot snapshot) {
    asm volatile("" ::: "memory");
    return READ_ONCE(snapshot.fib->generation) == snapshot.generation;
}

// A key of the FIB's hash table has its kind in the highest 16 bits, and its subject in the 48
// below. `../table.rs` describes each kind.
#define KEY_SENDER(port) ((u64)(1 + (port)) << 48)
#define KEY_SWITCH (3ULL << 48)
#define KEY_SEAT (4ULL << 48)
#define KEY_DRAINED (5ULL << 48)
#define KEY_RETIRED (6ULL << 48)
// The daemon puts no key further than this from its home slot.
#define MAX_PROBES 16

// Finds a key in the FIB's hash table, by linear probing. Returns NULL if it is not there.
INLINE const struct slot *find_slot(const struct fib *fib, u64 key) {
    u32 home = (key * 0x9e3779b97f4a7c15ULL) >> 48;
#pragma clang loop unroll(full)
    for (u32 probe = 0; probe < MAX_PROBES; probe++) {
        const struct slot *slot = &fib->table[(home + probe) & fib->table_mask & (TABLE_SLOTS - 1)];
        if (slot->key == key)
            return slot;
        if (!slot->key)
            break;
    }
    return NULL;
}

INLINE bool has_seat(const struct slot *slot, u32 seat) {
    return slot->seats[seat / 64 % (MAX_SEATS / 64)] >> (seat % 64) & 1;
}
