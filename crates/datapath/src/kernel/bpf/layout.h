// The structures that the daemon writes for the programs. `../layout/mod.rs` declares the same in
// Rust, and says what each field means to the side that writes it.
#pragma once

#include "base.h"

// These sizes are powers of two, for the verifier.
#define MAX_COLUMNS 16
#define MAX_SEATS 256
#define TABLE_SLOTS 16384
#define DETOUR_SETS 16384
#define FRAGMENT_SLOTS 1024
#define FLOW_SLOTS 4096
#define TAGS 32

#define DETOUR_WAYS 4
#define MAX_NEAREST 16
#define HISTOGRAM_BOUNDS 18
#define XDP_TEST_WORDS 12

enum port {
    LEFT,
    RIGHT,
};

// The type of a frame's payload, which also tells the two versions of IP apart.
enum kind {
    KIND_IPV4 = 1,
    KIND_IPV6 = 2,
    KIND_LANES = 3,
    KIND_FIRST_CONTROL = 16,
    KIND_ANSWER = 18,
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

// The same for a folded frame, whose fields are left zero. Here an MTU of zero says that the link
// does not fold. `routed` says whether it does so for addresses outside the fabric's own, and `udp`
// whether for UDP.
struct folding {
    u64 addresses_start;
    u32 addresses_end;
    u8 routed;
    u8 udp;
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
    enum routing routing;
    u32 damaged;
    u32 drained;
    u32 table_mask;
    u64 retired;
    u64 digits_past_retired[MAX_COLUMNS];
    struct frontier frontier;
    u64 macs[2];
    u64 fabric_addresses[2];
    struct neighbor neighbors[2 * MAX_SEATS];
    struct folding foldings[2 * MAX_SEATS];
    struct slot table[TABLE_SLOTS];
};

// A frame that the daemon wants sent by XDP, in place of the answer that carries `trigger`.
struct xdp_test {
    u64 trigger;
    u64 frame[XDP_TEST_WORDS];
};

// One of this host's TCP flows.
struct flow_slot {
    u64 key;
    u64 bytes;
    u32 order;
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
    u64 colour;
    u64 counts_flows;
    struct fabric fabric;
    struct devices devices;
    struct xdp_test xdp_tests[2];
    u64 bounds[3][HISTOGRAM_BOUNDS];
    u64 fragments[FRAGMENT_SLOTS];
    struct flow_slot flows[FLOW_SLOTS];
    u64 detours[DETOUR_SETS][DETOUR_WAYS];
    struct fib fibs[2];
};

// A prefix in `dp_routes`.
struct route_key {
    u32 prefix_bits;
    u32 kind;
    __be32 address[4];
};

// The holders of a prefix.
struct holders {
    // Those that share this server's flows. The count can be more than are listed.
    u32 nearest_count;
    u32 nearest[MAX_NEAREST];
    // The one that each tag of a folded frame names, or NO_SERVER.
    u32 by_tag[TAGS];
};
