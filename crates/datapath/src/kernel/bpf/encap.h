// The long header: the one place where its fields are read and rewritten. The daemon's counterpart
// is `wire/encap.rs`, which alone puts the header on and takes it off.
#pragma once

#include "counters.h"

#define VERSION 1
// The bit of the flags that holds a data frame's colour.
#define COLOUR 1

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

// The headers may be read only after this has shown that they are in the buffer's linear part.
#define IS_READABLE(frame, context) ((void *)((frame) + 1) <= END_OF(context))

// Tries to make the headers readable. Some drivers leave all but the Ethernet header in a page.
INLINE void pull_headers(struct __sk_buff *skb) {
    const struct frame *frame = START_OF(skb);
    if (!IS_READABLE(frame, skb))
        bpf_skb_pull_data(skb, HEADERS_LEN);
}

// A MAC address as a number has its first byte lowest.
INLINE u64 receiver_mac(const struct frame *frame) {
    return frame->addresses_start << 16 >> 16;
}

INLINE u64 sender_mac(const struct frame *frame) {
    return frame->addresses_start >> 48 | (u64)frame->addresses_end << 16;
}

INLINE u32 frame_kind(const struct frame *frame) {
    return frame->kind;
}

INLINE u32 frame_colour(const struct frame *frame) {
    return frame->flags & COLOUR;
}

INLINE u32 frame_steering(const struct frame *frame) {
    return frame->flags >> 1 & 31;
}

INLINE u32 frame_hops(const struct frame *frame) {
    return frame->hops;
}

INLINE u32 frame_flow(const struct frame *frame) {
    return bpf_ntohl(frame->flow);
}

INLINE u32 frame_source(const struct frame *frame) {
    return bpf_ntohl(frame->source);
}

INLINE u32 frame_destination(const struct frame *frame) {
    return bpf_ntohl(frame->destination);
}

INLINE u32 payload_start(void) {
    return HEADERS_LEN;
}

INLINE u32 payload_length(const struct frame *frame) {
    return bpf_ntohs(frame->length);
}

// The length of the headers and the payload. A switch pads a shorter frame to 60 bytes.
INLINE u32 unpadded_length(const struct frame *frame) {
    return HEADERS_LEN + payload_length(frame);
}

// Checks that a frame of `length` bytes can be read at all, as `FrameView::parse` does.
INLINE enum drop_reason check_encapsulation(const struct frame *frame, u32 length) {
    if (frame->version != VERSION)
        return DROP_UNKNOWN_VERSION;
    return length < unpadded_length(frame) ? DROP_TRUNCATED : NO_DROP;
}

INLINE void rewrite_for_next_hop(struct frame *frame, const struct neighbor *neighbor, u32 colour) {
    frame->addresses_start = neighbor->addresses_start;
    frame->addresses_end = neighbor->addresses_end;
    frame->flags = frame_steering(frame) << 1 | colour;
    frame->hops++;
}
