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

// A test from which the verifier learns nothing about what the value was made of. With a plain
// comparison, that of Linux 6.1 would check the rest of a loop anew after each outcome.
INLINE bool is_zero(u32 value) {
    OPAQUE(value);
    return !value;
}

// Looks for an IP header whose length field reaches just to the end of a packet of `length` bytes,
// in the frame at `start`. Returns the offset of its end times 256, plus its protocol, or else 0.
INLINE u32 find_inner_header(const void *start, const void *end, u32 header_length, u32 length) {
    u32 payload = length - header_length;
#pragma clang loop unroll(full)
    for (u32 offset = sizeof(struct ipv4_header); offset <= LAST_INNER_OFFSET; offset += 2) {
        // This keeps the compiler from working out values ahead, and holding them on the stack.
        OPAQUE(start);
        OPAQUE(length);
        const struct ipv4_header *ipv4 = start + ETH_HLEN + offset;
        const struct ipv6_header *ipv6 = (void *)ipv4;
        if ((void *)(ipv4 + 1) + sizeof(struct udp_header) > end)
            break;
        u32 rest = length - offset;
        // `payload - rest` is negative while the offset is within the outer header.
        if (is_zero(rest ^ bpf_ntohs(ipv4->total_length)) &&
            is_zero((payload - rest) >> 31 | (ipv4->version_and_length ^ PLAIN_IPV4)))
            return (offset + sizeof(*ipv4)) << 8 | ipv4->protocol;
        if (is_zero(rest ^ (sizeof(*ipv6) + bpf_ntohs(ipv6->payload_length))) &&
            is_zero((payload - rest) >> 31 | (ipv6->version_and_class >> 4 ^ 6)))
            return (offset + sizeof(*ipv6)) << 8 | ipv6->next_header;
    }
    return 0;
}

// The same if that header is of TCP or UDP, and otherwise 0. This is how a tunnel's packet is
// known: no outer header need say so, since VXLAN and Geneve can use any port.
INLINE u32 find_inner_transport(const void *start, const void *end, u32 header_length, u32 length) {
    u32 found = find_inner_header(start, end, header_length, length);
    return (u8)found == TCP || (u8)found == UDP ? found : 0;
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
