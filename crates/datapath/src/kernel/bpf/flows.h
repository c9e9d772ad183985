// This host's TCP flows, for `adaptive` routing: see `../flows.rs`.
#pragma once

#include "maps.h"

// In a slot's `order`. Its lowest four bits are the flow's lane.
#define TO_DAEMON (1 << 5)
// A shorter packet counts for nothing, which spares acknowledgements and requests a shared write.
#define LEAST_COUNTED 512

INLINE u64 flow_key(u32 destination, u32 flow) {
    return (u64)destination << 32 | flow;
}

// The daemon's order for a flow, or 0.
GLOBAL u32 order_for_flow(u32 destination, u32 flow) {
    const struct shared *shared = get_shared();
    if (!shared || !shared->counts_flows)
        return 0;
    const struct flow_slot *slot = &shared->flows[flow % FLOW_SLOTS];
    u32 order = READ_ONCE(slot->order);
    return READ_ONCE(slot->key) == flow_key(destination, flow) ? order : 0;
}

// Counts a packet of `length` bytes that the program sends. Flows that share a slot hold a majority
// vote for it, after Boyer and Moore, unless one of them has an order.
GLOBAL int count_flow(u32 destination, u32 flow, u32 length) {
    struct shared *shared = get_shared();
    if (!shared || !shared->counts_flows || length < LEAST_COUNTED)
        return 0;
    struct flow_slot *slot = &shared->flows[flow % FLOW_SLOTS];
    u64 key = flow_key(destination, flow);
    if (READ_ONCE(slot->key) == key) {
        __sync_fetch_and_add(&slot->bytes, length);
    } else if (READ_ONCE(slot->order)) {
        return 0;
    } else if (slot->bytes > length) {
        slot->bytes -= length;
    } else {
        slot->key = key;
        slot->bytes = length;
    }
    return 0;
}
