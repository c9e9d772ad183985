// This host's TCP flows, for `adaptive` routing: see `../flows.rs`.
#pragma once

#include "maps.h"

// In a slot's `order`. Its lowest four bits are the flow's lane.
#define TO_DAEMON (1 << 5)
// A shorter packet counts for nothing, which spares acknowledgements and requests a shared write.
#define LEAST_COUNTED 512

// Counts a packet of `length` bytes, and returns the daemon's order for its flow, or 0. Flows that
// share a slot hold a majority vote for it, after Boyer and Moore.
GLOBAL u32 count_flow(u32 destination, u32 flow, u32 length) {
    struct shared *shared = get_shared();
    if (!shared || !shared->counts_flows)
        return 0;
    struct flow_slot *slot = &shared->flows[flow % FLOW_SLOTS];
    u64 key = (u64)destination << 32 | flow;
    u32 order = READ_ONCE(slot->order);
    bool is_own = READ_ONCE(slot->key) == key;
    if (length < LEAST_COUNTED || order & TO_DAEMON || (order && !is_own))
        return is_own ? order : 0;
    if (is_own) {
        __sync_fetch_and_add(&slot->bytes, length);
    } else if (slot->bytes > length) {
        slot->bytes -= length;
    } else {
        slot->key = key;
        slot->bytes = length;
    }
    return order;
}
