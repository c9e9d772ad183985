// The two headers of a frame, and the checks of `Fib::check_frame` in `forwarding/fib.rs`.
#pragma once

#include "route.h"

#define VERSION 1
#define MAX_HOPS 64
// After this many hops a frame is in a loop, and the daemon holds it: see
// `forwarding/forwarder.rs`.
#define LOOP_HOPS 40
#define ETHERNET_LEN 14
// The bit of the flags that holds a data frame's colour.
#define COLOUR 1

enum kind {
    KIND_IPV4 = 1,
    KIND_IPV6 = 2,
    KIND_FIRST_CONTROL = 16,
    KIND_ANSWER = 18,
};

// The Ethernet header and ours. The two MAC addresses are read as words, for speed.
struct frame {
    u64 addresses_start;
    u32 addresses_end;
    __be16 ethertype;
    u8 version;
    u8 kind;
    u8 flags;
    u8 hops;
    __be16 length;
    __be32 flow;
    __be32 source;
    __be32 destination;
};

#define HEADERS_LEN ((u32)sizeof(struct frame))

// A MAC address as a number has its first byte lowest.
INLINE u64 receiver_mac(const struct frame *frame) {
    return frame->addresses_start << 16 >> 16;
}

INLINE u64 sender_mac(const struct frame *frame) {
    return frame->addresses_start >> 48 | (u64)frame->addresses_end << 16;
}

INLINE u32 payload_length(const struct frame *frame) {
    return bpf_ntohs(frame->length);
}

// Sets `port` to the port that a NIC serves. Returns false for any other device.
INLINE bool find_port(const struct shared *shared, u32 ifindex, u32 *port) {
    // This is `ifindex == nics[RIGHT]` without a branch, for the verifier: see `maps.h`.
    u64 difference = ifindex ^ shared->devices.nics[RIGHT];
    OPAQUE(difference);
    *port = (difference - 1) >> 63;
    return ifindex == shared->devices.nics[*port];
}

// Whether this is a data frame for this NIC's own address. Any other is passed on untouched.
INLINE bool is_our_data(const struct fib *fib, u32 port, const struct frame *frame) {
    u64 own = fib->macs[port];
    return frame->kind < KIND_FIRST_CONTROL && own && receiver_mac(frame) == own;
}

// Checks a data frame. Returns the reason to drop it, or else NO_DROP with `seat` set to the
// sender's.
INLINE enum drop_reason check_frame(const struct fabric *fabric, const struct fib *fib, u32 port,
                                    const struct frame *frame, u32 frame_length, u32 *seat) {
    u32 destination = bpf_ntohl(frame->destination);
    if (frame->version != VERSION)
        return DROP_UNKNOWN_VERSION;
    if (frame_length < HEADERS_LEN + payload_length(frame))
        return DROP_TRUNCATED;
    if (frame->kind != KIND_IPV4 && frame->kind != KIND_IPV6)
        return DROP_UNKNOWN_TYPE;
    if (bpf_ntohl(frame->source) >= fabric->servers || destination >= fabric->servers)
        return DROP_BAD_INDEX;
    if (frame->hops > MAX_HOPS - (destination != fabric->me))
        return DROP_HOP_LIMIT;
    const struct slot *sender = find_slot(fib, KEY_SENDER(port) | sender_mac(frame));
    if (!sender)
        return DROP_NOT_NEIGHBOR;
    *seat = sender->seats[0];
    return NO_DROP;
}

// Decides a transit frame's next hop. Returns false if the daemon must take the frame, to search
// for a detour, to hold it, to fragment it, or to send an ICMP error.
INLINE bool decide_transit(struct snapshot snapshot, const struct frame *frame, bool timed,
                           struct decision *decision) {
    u32 destination = bpf_ntohl(frame->destination);
    return frame->hops < LOOP_HOPS &&
           decide(snapshot, destination, bpf_ntohl(frame->flow), frame->hops, timed, decision) &&
           payload_length(frame) <= decision->neighbor.mtu;
}

INLINE void set_ethernet_header(struct frame *frame, const struct neighbor *neighbor) {
    frame->addresses_start = neighbor->addresses_start;
    frame->addresses_end = neighbor->addresses_end;
    frame->ethertype = neighbor->ethertype;
}

INLINE struct link_counters *link_counters(struct counters *counters, u32 port, u32 seat) {
    u64 index = port * MAX_SEATS + seat;
    OPAQUE(index);
    return &counters->links[index % (2 * MAX_SEATS)];
}

INLINE void count_received(struct counters *counters, u32 port, u32 frame_length) {
    count(&counters->ports[port].received, 1, frame_length);
}

// Counts a valid frame on its sender's link, by the colour that it arrived with.
INLINE void count_received_from(struct counters *counters, u32 port, u32 seat, u32 flags,
                                u32 frame_length) {
    count(&link_counters(counters, port, seat)->received[flags & COLOUR], 1, frame_length);
}

// Gives a frame the present colour, and counts it as sent.
INLINE void mark_as_sent(const struct shared *shared, struct counters *counters,
                         struct frame *frame, u32 port, u32 seat) {
    u32 colour = READ_ONCE(shared->colour) & COLOUR;
    u32 frame_length = HEADERS_LEN + payload_length(frame);
    frame->flags = colour;
    count(&counters->ports[port & 1].sent, 1, frame_length);
    count(&link_counters(counters, port, seat)->sent[colour], 1, frame_length);
}

// Rewrites a frame for its next hop, and counts it as sent.
INLINE void rewrite_for_next_hop(const struct shared *shared, struct counters *counters,
                                 struct frame *frame, const struct decision *decision) {
    set_ethernet_header(frame, &decision->neighbor);
    frame->hops++;
    count(&counters->forwarded, 1, payload_length(frame));
    mark_as_sent(shared, counters, frame, decision->port, decision->seat);
}
