// The maps through which the daemon steers the programs, and how the FIB in them is read.
#pragma once

#include "layout.h"

// The arrays are mapped into the daemon's memory. Naming the value's type puts its layout in the
// object's BTF, which `../layout/tests.rs` reads.
struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(map_flags, BPF_F_MMAPABLE);
    __uint(max_entries, 1);
    __type(key, u32);
    __type(value, struct shared);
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

// Maps an address to its holders. A prefix without a reachable holder is left out, so that a
// shorter one matches.
struct {
    __uint(type, BPF_MAP_TYPE_LPM_TRIE);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __uint(max_entries, 1);
    __type(key, struct route_key);
    __type(value, struct holders);
} dp_routes SEC(".maps");

INLINE struct shared *get_shared(void) {
    u32 first = 0;
    return bpf_map_lookup_elem(&dp_shared, &first);
}

// The colour that data frames are marked with at present: 0 or 1.
INLINE u32 present_colour(const struct shared *shared) {
    return READ_ONCE(shared->colour) & 1;
}

// The FIB that one packet is handled by. There are two copies: the daemon writes the one that is
// not in force, and then swaps them.
struct snapshot {
    const struct fib *fib;
    u32 index;
    u64 generation;
};

// Returns false if the programs must not forward: the lease has run out because the daemon is
// paused or dead, or the FIB is unusable.
INLINE bool take_snapshot(const struct shared *shared, struct snapshot *snapshot) {
    if (bpf_ktime_get_coarse_ns() >= READ_ONCE(shared->lease_until))
        return false;
    snapshot->index = READ_ONCE(shared->current_fib) & 1;
    snapshot->fib = &shared->fibs[snapshot->index];
    snapshot->generation = READ_ONCE(snapshot->fib->generation);
    return snapshot->generation;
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

// The neighbour that a sender's slot is about.
INLINE u32 sender_seat(const struct slot *slot) {
    return (u32)slot->seats[0];
}

INLINE u32 sender_server(const struct slot *slot) {
    return slot->seats[0] >> 32;
}
