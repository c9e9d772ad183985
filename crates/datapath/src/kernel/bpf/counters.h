// Counters for each CPU, laid out as a worker's are in `forwarding/counters.rs`.
//
// A program counts only the packets that it sends, delivers or drops itself. The daemon counts
// those that are passed on to it.
#pragma once

#include "maps.h"

// One packet in this many is timed.
#define SAMPLE_EVERY 64
// As in `forwarding/sources.rs`: the slots of a table of sources, those in use, and the bytes
// between two samples.
#define SOURCE_TABLE_LENGTH 256
#define SOURCE_SLOTS 251
#define SOURCE_SAMPLE_BYTES 65536

// The numbers are those of `DropReason` in `forwarding/drop_reason.rs`.
enum drop_reason {
    NO_DROP = -1,
    DROP_TRUNCATED = 0,
    DROP_UNKNOWN_VERSION = 1,
    DROP_UNKNOWN_TYPE = 2,
    DROP_BAD_INDEX = 3,
    DROP_HOP_LIMIT = 4,
    DROP_NOT_NEIGHBOR = 5,
    DROP_SEND_FAILED = 16,
    DROP_REASONS = 26,
};

// `PacketRole` in Rust.
enum role {
    ORIGINATED,
    FORWARDED,
    DELIVERED,
    ROLES,
};

enum direction {
    RECEIVED,
    SENT,
};

struct traffic {
    u64 packets;
    u64 bytes;
};

struct histogram {
    u64 buckets[HISTOGRAM_BOUNDS + 1];
    u64 sum;
};

struct port_counters {
    struct traffic received;
    struct traffic sent;
    // The rest is about a worker's own queue, and stays zero here.
    u64 depth;
    u64 transit_depth;
    struct histogram wait;
    u64 marked;
    u64 refusals;
    u64 hidden_refusals;
};

// The data frames to and from one neighbour, by their colour.
struct link_counters {
    struct traffic sent[2];
    struct traffic received[2];
} __attribute__((aligned(64)));

struct source_slot {
    u64 bytes;
    u64 server;
};

// `Counters` in Rust.
struct counters {
    struct traffic roles[ROLES];
    u64 drops[DROP_REASONS];
    struct histogram route_time;
    struct histogram hop_time;
    struct histogram path_hops;
    struct port_counters ports[2];
    u64 icmp_errors;
    u64 fragmented;
    u64 turns;
    // Only workers count in this.
    u64 lanes[HISTOGRAM_BOUNDS + 7];
    struct link_counters links[2 * MAX_SEATS];
    // A table for each port and direction.
    struct source_slot sources[4 * SOURCE_TABLE_LENGTH];
} __attribute__((aligned(128)));

// One CPU's counters, and what only the programs need: `CpuCounters` in `../layout/mod.rs`.
struct cpu_counters {
    struct counters counters;
    u64 xdp_sent[2];
    // Packets until the next one is timed, and packets since the last one was.
    u64 until_sample;
    u64 since_sample;
};

// The daemon sets the size to the number of CPUs. A per-CPU array could not be mapped.
struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(map_flags, BPF_F_MMAPABLE);
    __uint(max_entries, 1);
    __type(key, u32);
    __type(value, struct cpu_counters);
} dp_counters SEC(".maps");

INLINE struct cpu_counters *get_cpu_counters(void) {
    u32 index = bpf_get_smp_processor_id();
    return bpf_map_lookup_elem(&dp_counters, &index);
}

INLINE void count(struct traffic *traffic, u64 packets, u64 bytes) {
    traffic->packets += packets;
    traffic->bytes += bytes;
}

INLINE struct link_counters *link_counters(struct counters *counters, u32 port, u32 seat) {
    u64 index = port * MAX_SEATS + seat;
    OPAQUE(index);
    return &counters->links[index % (2 * MAX_SEATS)];
}

// Counts bytes by the server that they started from, as `SourceTable::add` does.
GLOBAL int count_source(u32 port, enum direction direction, u32 source, u32 bytes) {
    struct cpu_counters *cpu = get_cpu_counters();
    if (!cpu)
        return 0;
    u64 index = (port * 2 + direction) * SOURCE_TABLE_LENGTH + source % SOURCE_SLOTS;
    OPAQUE(index);
    struct source_slot *slot = &cpu->counters.sources[index % (4UL * SOURCE_TABLE_LENGTH)];
    if (-slot->bytes % SOURCE_SAMPLE_BYTES < bytes)
        slot->server = source;
    slot->bytes += bytes;
    return 0;
}

// Counts valid frames at their port, by their source, and on their sender's link by the colour that
// they came with.
INLINE void count_received(struct counters *counters, u32 port, u32 seat, u32 colour, u32 source,
                           u32 frames, u32 bytes) {
    count(&counters->ports[port].received, frames, bytes);
    count(&link_counters(counters, port, seat)->received[colour], frames, bytes);
    count_source(port, RECEIVED, source, bytes);
}

INLINE void count_sent(struct counters *counters, u32 port, u32 seat, u32 colour, u32 source,
                       u32 frames, u32 bytes) {
    count(&counters->ports[port & 1].sent, frames, bytes);
    count(&link_counters(counters, port, seat)->sent[colour], frames, bytes);
    count_source(port, SENT, source, bytes);
}

GLOBAL int count_drop(enum drop_reason reason) {
    struct cpu_counters *cpu = get_cpu_counters();
    u32 index = reason;
    if (cpu && index < DROP_REASONS)
        cpu->counters.drops[index]++;
    return 0;
}

// Adds `value` to a histogram, `times` times over.
INLINE void observe_in(struct histogram *histogram, const u64 *bounds, u64 value, u64 times) {
    histogram->sum += value * times;
    u64 below = 0;
    // The bounds rise, and are far below 2^63: the sign of each difference says which is larger.
#pragma clang loop unroll(full)
    for (u32 i = 0; i < HISTOGRAM_BOUNDS; i++)
        below += (bounds[i] - value) >> 63;
    OPAQUE(below);
    if (below <= HISTOGRAM_BOUNDS)
        histogram->buckets[below] += times;
}

GLOBAL int observe_decision(u64 nanoseconds) {
    const struct shared *shared = get_shared();
    struct cpu_counters *cpu = get_cpu_counters();
    if (shared && cpu)
        observe_in(&cpu->counters.route_time, shared->bounds[DECISION_TIME], nanoseconds, 1);
    return 0;
}

// Records the time that a packet has spent in this server. The workers time every packet, so to be
// comparable a sample here stands for all the packets since the last.
GLOBAL int observe_hop(u64 started) {
    const struct shared *shared = get_shared();
    struct cpu_counters *cpu = get_cpu_counters();
    if (!shared || !cpu)
        return 0;
    u64 spent = bpf_ktime_get_ns() - started;
    observe_in(&cpu->counters.hop_time, shared->bounds[DELAY], spent, cpu->since_sample);
    cpu->since_sample = 0;
    cpu->until_sample = SAMPLE_EVERY - 1;
    return 0;
}

GLOBAL int count_delivery(u32 packets, u32 bytes, u32 hops) {
    const struct shared *shared = get_shared();
    struct cpu_counters *cpu = get_cpu_counters();
    if (!shared || !cpu)
        return 0;
    count(&cpu->counters.roles[DELIVERED], packets, bytes);
    observe_in(&cpu->counters.path_hops, shared->bounds[PATH_HOPS], hops, packets);
    return 0;
}

// The time now if this packet is to be timed, and otherwise zero.
INLINE u64 start_timing(const struct shared *shared, const struct cpu_counters *cpu) {
    return !cpu->until_sample && shared->fabric.timed ? bpf_ktime_get_ns() : 0;
}

// Ends what `start_timing` began. Call it for each packet that the program sends on, timed or not.
INLINE void finish_timing(struct cpu_counters *cpu, u64 started, u32 packets) {
    cpu->since_sample += packets;
    if (started)
        observe_hop(started);
    else if (cpu->until_sample)
        cpu->until_sample--;
}
