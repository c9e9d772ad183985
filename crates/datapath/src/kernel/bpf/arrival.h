// What tc and XDP both do with a frame from a NIC that has the long header: the checks of
// `Fib::check_arrival` in `forwarding/fib.rs`, and the step to the next hop.
#pragma once

#include "counters.h"
#include "encap.h"
#include "route.h"

#define MAX_HOPS 64
// After this many hops a frame is in a loop, and the daemon holds it: see
// `forwarding/forwarder.rs`.
#define LOOP_HOPS 40

// Sets `port` to the port that a NIC serves. Returns false for any other device.
INLINE bool find_port(const struct shared *shared, u32 ifindex, u32 *port) {
    // This is `ifindex == nics[RIGHT]` without a branch, for the verifier: see `base.h`.
    u64 difference = ifindex ^ shared->devices.nics[RIGHT];
    OPAQUE(difference);
    *port = (difference - 1) >> 63;
    return ifindex == shared->devices.nics[*port];
}

// Whether this is a data frame to this NIC's own address, for another server. Any other is passed
// on untouched, and so is a message about lanes, from which the daemon learns the lane.
INLINE bool is_transit(const struct fabric *fabric, const struct fib *fib, u32 port,
                       const struct frame *frame) {
    u64 own = fib->macs[port];
    return frame_kind(frame) < KIND_FIRST_CONTROL && frame_kind(frame) != KIND_LANES && own &&
           receiver_mac(frame) == own && frame_destination(frame) != fabric->me;
}

// Checks a transit frame. Returns the reason to drop it, or else NO_DROP with `seat` set to the
// sender's.
INLINE enum drop_reason check_arrival(const struct fabric *fabric, const struct fib *fib, u32 port,
                                      const struct frame *frame, u32 frame_length, u32 *seat) {
    u32 destination = frame_destination(frame);
    enum drop_reason unreadable = check_encapsulation(frame, frame_length);
    if (unreadable != NO_DROP)
        return unreadable;
    if (frame_kind(frame) != KIND_IPV4 && frame_kind(frame) != KIND_IPV6)
        return DROP_UNKNOWN_TYPE;
    if (frame_source(frame) >= fabric->servers || destination >= fabric->servers)
        return DROP_BAD_INDEX;
    if (frame_hops(frame) >= MAX_HOPS)
        return DROP_HOP_LIMIT;
    const struct slot *sender = find_slot(fib, KEY_SENDER(port) | sender_mac(frame));
    if (!sender)
        return DROP_NOT_NEIGHBOR;
    *seat = sender_seat(sender);
    return NO_DROP;
}

// Where a frame goes next.
struct decision {
    int hop;
    struct neighbor neighbor;
};

// Decides a transit frame's next hop. Returns false if the daemon must take the frame, to search
// for a detour, to hold it, to fragment it, or to send an ICMP error.
INLINE bool decide_transit(struct snapshot snapshot, const struct frame *frame, bool timed,
                           struct decision *decision) {
    u32 lane = frame_steering(frame) & LANE_BITS;
    if (frame_hops(frame) >= (lane ? LATE_HOPS : LOOP_HOPS))
        return false;
    int hop = lane ? hop_in_lane(frame_source(frame), frame_destination(frame), lane)
                   : choose_hop(snapshot, frame_destination(frame), frame_flow(frame),
                                frame_hops(frame), timed);
    if (hop == NO_HOP)
        return false;
    decision->hop = hop;
    decision->neighbor = snapshot.fib->neighbors[HOP_INDEX(hop)];
    u32 mtu = decision->neighbor.mtu;
    return mtu && payload_length(frame) <= mtu && is_intact(snapshot);
}

// Rewrites a transit frame for its next hop, and counts it as forwarded and sent.
INLINE void prepare_transit(const struct shared *shared, struct counters *counters,
                            struct frame *frame, const struct decision *decision) {
    u32 colour = present_colour(shared);
    rewrite_for_next_hop(frame, &decision->neighbor, colour);
    count(&counters->roles[FORWARDED], 1, payload_length(frame));
    count_sent(counters, HOP_PORT(decision->hop), HOP_SEAT(decision->hop), colour,
               frame_source(frame), 1, unpadded_length(frame));
}
