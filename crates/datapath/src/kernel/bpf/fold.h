// Folded frames: the one place where their fields are read and written, as in `wire/fold.rs`, and
// the choice of a next hop that can take one, as in `Fib::fold`.
//
// Only the Ethernet part of a `struct frame` means anything here.
#pragma once

#include "encap.h"
#include "holders.h"
#include "route.h"
#include "segments.h"

// The first byte of every fabric address.
#define FOLD_MARK 0xd2
#define MAX_FOLDED_HOPS 15

// The lowest bit of each field but the hops, which come first.
#define COLOUR_SHIFT 4
#define ORDERED_SHIFT 5
#define SOURCE_TAG_SHIFT 6
#define DESTINATION_TAG_SHIFT 11
// The lane flips the upper half of the source address's first byte.
#define LANE_SHIFT 4

// A packet's two ends, the hops that it has taken, and its steering.
struct path {
    struct end source;
    struct end destination;
    u16 hops;
    u16 steering;
};

// The next hop of a folded frame, and the frame's addresses there, without the colour.
struct folded_hop {
    u64 addresses_start;
    u32 addresses_end;
    int hop;
};

// The last two bytes of the source address.
INLINE u32 folded_fields(const struct frame *frame) {
    return bpf_ntohs(frame->addresses_end >> 16);
}

// Fields, as they lie in a frame's `addresses_end`.
INLINE u32 placed_fields(u32 fields) {
    return (u32)bpf_htons(fields) << 16;
}

INLINE u32 folded_lane(const struct frame *frame) {
    return ((u8)sender_mac(frame) ^ FOLD_MARK) >> LANE_SHIFT;
}

INLINE u32 folded_steering(const struct frame *frame) {
    u32 steering = folded_lane(frame) | (folded_fields(frame) >> ORDERED_SHIFT & 1) * ORDERED;
    OPAQUE(steering);
    return steering;
}

// The sender's fabric address.
INLINE u64 folded_sender(const struct frame *frame) {
    return (u32)sender_mac(frame) ^ folded_lane(frame) << LANE_SHIFT;
}

// A quick test that turns away proofs, which have no hops, and nearly all of a NIC's own traffic.
INLINE bool may_be_folded(const struct frame *frame) {
    return (u8)receiver_mac(frame) == FOLD_MARK && (folded_fields(frame) & MAX_FOLDED_HOPS);
}

// Decides the next hop of a packet whose longest segment has `length` bytes. Returns false if the
// daemon must take the packet: to search for a detour, to give it the long header, to fragment it,
// or to send an ICMP error.
INLINE bool choose_folded_hop(struct snapshot snapshot, const struct path *path, u32 flow,
                              u32 protocol, u32 length, bool timed, struct folded_hop *next) {
    if (path->hops >= MAX_FOLDED_HOPS)
        return false;
    u32 lane = path->steering & LANE_BITS;
    int hop = lane ? hop_in_lane(path->source.server, path->destination.server, lane)
                   : choose_hop(snapshot, path->destination.server, flow, path->hops, timed);
    if (hop == NO_HOP)
        return false;
    const struct folding *link = &snapshot.fib->foldings[HOP_INDEX(hop)];
    // This keeps the compiler from holding the steering's parts on the stack during the decision.
    u32 steering = path->steering;
    OPAQUE(steering);
    u32 fields = (path->hops + 1) | steering / ORDERED << ORDERED_SHIFT |
                 path->source.tag << SOURCE_TAG_SHIFT |
                 path->destination.tag << DESTINATION_TAG_SHIFT;
    u64 placed_lane = (u64)(steering & LANE_BITS) << (48 + LANE_SHIFT);
    *next = (struct folded_hop){
        .addresses_start = link->addresses_start ^ placed_lane,
        .addresses_end = link->addresses_end | placed_fields(fields),
        .hop = hop,
    };
    bool is_routed = path->source.is_routed | path->destination.is_routed;
    return length <= link->mtu && (link->routed || !is_routed) && (link->udp || protocol != UDP) &&
           is_intact(snapshot);
}

// Addresses a frame to its next hop, and counts its segments in their role and as sent.
INLINE void prepare_folded(const struct shared *shared, struct counters *counters, enum role role,
                           struct frame *frame, u32 source, const struct folded_hop *next,
                           const struct segments *segments) {
    u32 colour = present_colour(shared);
    frame->addresses_start = next->addresses_start;
    frame->addresses_end = next->addresses_end | placed_fields(colour << COLOUR_SHIFT);
    count(&counters->roles[role], segments->count, segments->bytes);
    count_sent(counters, HOP_PORT(next->hop), HOP_SEAT(next->hop), colour, source, segments->count,
               frame_bytes(segments));
}
