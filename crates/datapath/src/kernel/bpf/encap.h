// Encapsulation: the one place where a packet gets its headers, where they are read and rewritten,
// and where it loses them. No other file knows where a frame keeps its fields. The daemon's
// counterpart is `wire/encap.rs`.
#pragma once

#include "counters.h"
#include "route.h"

#include <linux/if_ether.h>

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

// Both macros take the context of a tc program or of an XDP program. The headers may be read only
// after IS_READABLE has shown that they are in the buffer's linear part. A helper that changes the
// packet invalidates the pointer, which must then be taken and checked again.
#define FRAME_OF(context) ((struct frame *)(long)(context)->data)
#define IS_READABLE(frame, context) ((void *)((frame) + 1) <= (void *)(long)(context)->data_end)

// 1. Reading a frame

// Whether a buffer that a NIC has received is a frame of this fabric, and not of a VLAN.
INLINE bool is_encapsulated(const struct shared *shared, const struct __sk_buff *skb) {
    return skb->protocol == shared->fabric.ethertype && !skb->vlan_present;
}

// The same by the frame's own bytes, for where the kernel has not read them.
INLINE bool has_our_ethertype(const struct shared *shared, const struct frame *frame) {
    return frame->ethertype == shared->fabric.ethertype;
}

// Tries to make the headers readable. Some drivers leave all but the Ethernet header in a page.
INLINE void pull_headers(struct __sk_buff *skb) {
    if (!IS_READABLE(FRAME_OF(skb), skb))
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

// 2. At the source

INLINE void set_ethernet_header(struct frame *frame, const struct neighbor *neighbor) {
    frame->addresses_start = neighbor->addresses_start;
    frame->addresses_end = neighbor->addresses_end;
    frame->ethertype = neighbor->ethertype;
}

enum encapsulation_result {
    ENCAPSULATED,
    // The packet is as it was, and can still go to the daemon.
    UNCHANGED,
    // The packet has room for headers that could not be written, and must be dropped.
    SPOILT,
};

// Puts the headers in front of an IP packet of up to 64 KiB. The kernel copies them to each
// segment, and `finish_segment` completes them.
INLINE enum encapsulation_result encapsulate(struct __sk_buff *skb, u32 kind, u32 flow, u32 source,
                                             u32 destination, const struct decision *decision) {
    if (bpf_skb_change_head(skb, HEADERS_LEN, 0))
        return UNCHANGED;
    struct frame *frame = FRAME_OF(skb);
    if (!IS_READABLE(frame, skb))
        return SPOILT;
    set_ethernet_header(frame, &decision->neighbor);
    frame->version = VERSION;
    frame->kind = kind;
    frame->flow = bpf_htonl(flow);
    frame->source = bpf_htonl(source);
    frame->destination = bpf_htonl(destination);
    // Until they get their real values, these three fields carry the decision to `segment_of`.
    frame->flags = decision->port;
    frame->hops = decision->seat;
    frame->length = bpf_htons(decision->neighbor.mtu);
    return ENCAPSULATED;
}

// One segment of an encapsulated packet, with the hop that was decided for the whole.
struct segment {
    u32 packet_length;
    u32 port;
    u32 seat;
    u32 mtu;
};

INLINE struct segment segment_of(const struct __sk_buff *skb, const struct frame *frame) {
    return (struct segment){
        .packet_length = skb->len - HEADERS_LEN,
        .port = frame->flags,
        .seat = frame->hops,
        .mtu = payload_length(frame),
    };
}

// Makes a segment a frame that is ready for its first hop.
INLINE void finish_segment(struct frame *frame, const struct segment *segment, u32 colour) {
    frame->flags = colour;
    frame->hops = 1;
    frame->length = bpf_htons(segment->packet_length);
}

// 3. In transit

INLINE void rewrite_for_next_hop(struct frame *frame, const struct neighbor *neighbor, u32 colour) {
    set_ethernet_header(frame, neighbor);
    frame->flags = colour;
    frame->hops++;
}

// Removes any padding behind a payload of this length.
INLINE bool trim_padding(struct __sk_buff *skb, u32 length) {
    return skb->len == HEADERS_LEN + length || !bpf_skb_change_tail(skb, HEADERS_LEN + length, 0);
}

// 4. At the destination

// Removes our header and any padding, and leaves an Ethernet frame of IP. Its MAC addresses are
// zero, except that the first byte carries the number of hops to `is_decapsulated`.
//
// The kernel removes bytes only from what it takes for IP, and no helper sets a buffer's protocol.
// But popping a VLAN tag sets it from the type behind the tag. That takes two tags, since the first
// is stored beside the frame and not in it.
INLINE bool decapsulate(struct __sk_buff *skb, u32 kind, u32 hops, u32 length) {
    if (!trim_padding(skb, length))
        return false;
    struct frame *frame = FRAME_OF(skb);
    if (!IS_READABLE(frame, skb))
        return false;
    frame->addresses_start = hops;
    frame->addresses_end = 0;
    frame->ethertype = kind == KIND_IPV4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
    for (u32 tag = 0; tag < 2; tag++)
        if (bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0))
            return false;
    for (u32 tag = 0; tag < 2; tag++)
        if (bpf_skb_vlan_pop(skb))
            return false;
    return !bpf_skb_adjust_room(skb, ETH_HLEN - (int)HEADERS_LEN, BPF_ADJ_ROOM_MAC, 0);
}

// Whether `decapsulate` made this buffer, as the only kind of frame without a source address. If
// so, `hops` is set to the number of hops that the packet took.
INLINE bool is_decapsulated(struct __sk_buff *skb, u8 *hops) {
    u32 sender = 1;
    bpf_skb_load_bytes(skb, ETH_ALEN, &sender, sizeof(sender));
    return !sender && !bpf_skb_load_bytes(skb, 0, hops, 1);
}

// Where the IP packet starts in a buffer that `decapsulate` made.
INLINE u32 decapsulated_packet_start(void) {
    return ETH_HLEN;
}
