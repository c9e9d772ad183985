// The frames that a packet is on the wire. A GSO packet, which the host has yet to cut up or GRO
// has merged, is many segments that each repeat its headers.
//
// Their number is worked out here, because `gso_segs` is 0 in a packet from a packet socket or from
// a virtual machine.
#pragma once

#include "ip.h"

// A tunnel's inner IP header is looked for up to this far from the start of the outer one. That is
// enough for Geneve over IPv6 with 56 bytes of options.
#define LAST_INNER_OFFSET 126

struct segments {
    u32 count;
    // The lengths of their IP packets: the sum, and the longest.
    u32 bytes;
    u32 longest;
};

INLINE struct segments one_segment(const struct packet *packet) {
    return (struct segments){.count = 1, .bytes = packet->length, .longest = packet->length};
}

// The sum of the lengths of their folded frames.
INLINE u32 frame_bytes(const struct segments *segments) {
    return segments->bytes + segments->count * ETH_HLEN;
}

// Finds the TCP or UDP header inside a tunnel's packet of `length` bytes, in the frame at `start`.
// Returns its offset in that packet times 256, plus its protocol, or 0 if there is none.
//
// No header need say that a packet is a tunnel's, since VXLAN and Geneve can use any port. But
// every tunnel has an inner IP header whose length field reaches just to the end of the packet.
INLINE u32 find_inner_transport(const void *start, const void *end, u32 header_length, u32 length) {
#pragma clang loop unroll(full)
    for (u32 offset = sizeof(struct ipv4_header); offset <= LAST_INNER_OFFSET; offset += 2) {
        const struct ipv4_header *ipv4 = start + ETH_HLEN + offset;
        const struct ipv6_header *ipv6 = (void *)ipv4;
        if ((void *)(ipv4 + 1) + sizeof(struct udp_header) > end)
            break;
        u32 found = 0;
        if (offset + bpf_ntohs(ipv4->total_length) == length &&
            ipv4->version_and_length == PLAIN_IPV4)
            found = (offset + sizeof(*ipv4)) << 8 | ipv4->protocol;
        else if (offset + sizeof(*ipv6) + bpf_ntohs(ipv6->payload_length) == length &&
                 ipv6->version_and_class >> 4 == 6)
            found = (offset + sizeof(*ipv6)) << 8 | ipv6->next_header;
        if (((u8)found == TCP || (u8)found == UDP) && offset >= header_length)
            return found;
    }
    return 0;
}

// The length of the headers that each segment of a GSO packet repeats, or 0 if that is unknown. The
// kernel keeps all of them in the linear part.
GLOBAL u32 repeated_length(struct __sk_buff *skb, u32 protocol, u32 header_length, u32 length) {
    const u32 data_offset_at = 12;
    if (protocol != TCP) {
        u32 inner = find_inner_transport(START_OF(skb), END_OF(skb), header_length, length);
        if (inner) {
            protocol = (u8)inner;
            header_length = inner >> 8;
        }
    }
    if (protocol == UDP)
        return header_length + sizeof(struct udp_header);
    // Without CAP_PERFMON, the verifier of Linux 7.3 does not count what a helper writes as
    // initialised.
    u8 data_offset = 0;
    if (protocol != TCP ||
        bpf_skb_load_bytes(skb, ETH_HLEN + header_length + data_offset_at, &data_offset, 1))
        return 0;
    return header_length + (data_offset >> 4) * 4;
}

// Returns false for a GSO packet of a kind that only the kernel can take apart, such as SCTP's.
INLINE bool find_segments(struct __sk_buff *skb, const struct packet *packet,
                          struct segments *segments) {
    u32 size = skb->gso_size, length = packet->length;
    *segments = one_segment(packet);
    if (!size)
        return true;
    if (packet->part != WHOLE_DATAGRAM || skb->len != ETH_HLEN + length)
        return false;
    u32 headers = repeated_length(skb, packet->protocol, packet->header_length, length);
    if (headers && headers + size < length) {
        segments->count = (length - headers + size - 1) / size;
        segments->bytes += (segments->count - 1) * headers;
        segments->longest = headers + size;
    }
    return headers;
}
