// As much of IP as the two ends of a path need: the header as `wire/ip/packet.rs` reads it, and the
// flow hash of `wire/flow.rs`.
#pragma once

#include "maps.h"

enum protocol {
    IPV6_HOP_OPTIONS = 0,
    ICMP = 1,
    TCP = 6,
    UDP = 17,
    IPV6_ROUTING = 43,
    IPV6_FRAGMENT = 44,
    ICMPV6 = 58,
    IPV6_DESTINATION_OPTIONS = 60,
    SCTP = 132,
};

// Which part of its datagram a packet is.
enum part {
    WHOLE_DATAGRAM,
    FIRST_FRAGMENT,
    LATER_FRAGMENT,
};

// What `parse_ip` has read from an IP header.
struct packet {
    struct address source;
    struct address destination;
    u32 kind;
    u32 protocol;
    u32 header_length;
    u32 part;
    u64 fragment_id;
};

struct ipv4_header {
    u8 version_and_length;
    u8 service;
    __be16 total_length;
    __be16 id;
    __be16 fragmenting;
    u8 time_to_live;
    u8 protocol;
    __be16 checksum;
    __be32 source;
    __be32 destination;
};

struct ipv6_header {
    __be32 version_and_label;
    __be16 payload_length;
    u8 next_header;
    u8 hop_limit;
    __be64 source[2];
    __be64 destination[2];
};

struct ipv6_fragment_header {
    u8 next_header;
    u8 reserved;
    __be16 fragmenting;
    __be32 id;
};

INLINE bool parse_ipv4(struct __sk_buff *skb, u32 start, u32 length, struct packet *packet) {
    const u32 more_fragments = 0x2000, offset = 0x1fff;
    struct ipv4_header header = {};
    if (bpf_skb_load_bytes(skb, start, &header, sizeof(header)))
        return false;
    u32 fragmenting = bpf_ntohs(header.fragmenting);
    *packet = (struct packet){
        .source.low = bpf_ntohl(header.source),
        .destination.low = bpf_ntohl(header.destination),
        .kind = KIND_IPV4,
        .protocol = header.protocol,
        .header_length = (header.version_and_length & 15) * 4,
        .part = fragmenting & offset           ? LATER_FRAGMENT
                : fragmenting & more_fragments ? FIRST_FRAGMENT
                                               : WHOLE_DATAGRAM,
        .fragment_id = bpf_ntohs(header.id),
    };
    return packet->header_length >= sizeof(header) && packet->header_length <= length;
}

INLINE bool parse_ipv6(struct __sk_buff *skb, u32 start, u32 length, struct packet *packet) {
    struct ipv6_header header = {};
    struct ipv6_fragment_header fragment = {};
    if (length < sizeof(header) || bpf_skb_load_bytes(skb, start, &header, sizeof(header)))
        return false;
    *packet = (struct packet){
        .source = {bpf_be64_to_cpu(header.source[0]), bpf_be64_to_cpu(header.source[1])},
        .destination = {bpf_be64_to_cpu(header.destination[0]),
                        bpf_be64_to_cpu(header.destination[1])},
        .kind = KIND_IPV6,
        .protocol = header.next_header,
        .header_length = sizeof(header),
    };
    if (header.next_header == IPV6_FRAGMENT && length >= sizeof(header) + sizeof(fragment) &&
        !bpf_skb_load_bytes(skb, start + sizeof(header), &fragment, sizeof(fragment))) {
        packet->protocol = fragment.next_header;
        packet->header_length += sizeof(fragment);
        packet->part = bpf_ntohs(fragment.fragmenting) >> 3 ? LATER_FRAGMENT : FIRST_FRAGMENT;
        packet->fragment_id = bpf_ntohl(fragment.id);
    }
    return true;
}

// Reads the header of the IP packet that takes `length` bytes from `start`.
//
// Each buffer that a helper fills is zeroed first. Without CAP_PERFMON, the verifier of Linux 7.3
// does not count what a helper writes as initialised.
GLOBAL int parse_ip(struct __sk_buff *skb, u32 start, u32 length, struct packet *packet) {
    u8 first = 0;
    if (!packet || bpf_skb_load_bytes(skb, start, &first, 1))
        return false;
    if (first >> 4 == 4)
        return parse_ipv4(skb, start, length, packet);
    return first >> 4 == 6 && parse_ipv6(skb, start, length, packet);
}

// The length of the IP and TCP headers together, which each segment of a larger packet repeats.
INLINE u32 tcp_headers_length(struct __sk_buff *skb, u32 start, const struct packet *packet) {
    const u32 data_offset_at = 12;
    u8 data_offset = 0;
    bpf_skb_load_bytes(skb, start + packet->header_length + data_offset_at, &data_offset, 1);
    return packet->header_length + (data_offset >> 4) * 4;
}

// Whether a packet that starts the buffer may belong to another flow than its hash says, as in
// `wire/flow.rs`: it is a fragment, has extension headers, or is an ICMP error.
GLOBAL int may_hide_its_flow(struct __sk_buff *skb, const struct packet *packet) {
    const u32 icmp_errors = 1 << 3 | 1 << 4 | 1 << 5 | 1 << 11 | 1 << 12, first_icmpv6_query = 128;
    if (!packet || packet->part != WHOLE_DATAGRAM)
        return true;
    u32 protocol = packet->protocol;
    if (protocol == ICMP || protocol == ICMPV6) {
        // The header of an error has 8 bytes, of which the first is its type.
        u8 header[8] = {};
        if (bpf_skb_load_bytes(skb, packet->header_length, header, sizeof(header)))
            return false;
        u32 type = header[0];
        return protocol == ICMPV6 ? type < first_icmpv6_query
                                  : type < 32 && (icmp_errors >> type & 1);
    }
    return packet->kind == KIND_IPV6 &&
           (protocol == IPV6_HOP_OPTIONS || protocol == IPV6_ROUTING || protocol == IPV6_FRAGMENT ||
            protocol == IPV6_DESTINATION_OPTIONS);
}

// One step of the flow hash: multiplies by a constant, and XORs the two halves of the 128-bit
// product. BPF multiplies 64 bits at most, so the upper half is put together from four products of
// 32 bits.
GLOBAL u64 fold(u64 state, u64 word) {
    const u64 factor = 0x9e3779b97f4a7c15ULL, half = 0xffffffff;
    u64 value = state ^ word;
    u64 low = (value & half) * (factor & half);
    u64 middle = (value >> 32) * (factor & half) + (low >> 32);
    u64 other_middle = (value & half) * (factor >> 32) + (middle & half);
    u64 upper = (value >> 32) * (factor >> 32) + (middle >> 32) + (other_middle >> 32);
    return upper ^ value * factor;
}

INLINE u64 hash_addresses(const struct packet *packet) {
    const u64 seed = 0x243f6a8885a308d3ULL;
    if (packet->kind == KIND_IPV4)
        return fold(fold(seed, packet->source.low), packet->destination.low);
    u64 state = fold(fold(seed, packet->source.high), packet->source.low);
    return fold(fold(state, packet->destination.high), packet->destination.low);
}

INLINE u32 finish_hash(u64 addresses, u32 protocol, u32 ports) {
    return fold(fold(addresses, (u64)protocol << 32 | ports), 0) >> 32;
}

// The flow hash of a packet that starts the buffer. Only a datagram's first fragment has its ports,
// so that hash is kept for the later ones.
INLINE u32 flow_hash(struct shared *shared, struct __sk_buff *skb, const struct packet *packet) {
    u32 protocol = packet->protocol;
    __be32 ports = 0;
    // A load that fails leaves zeros.
    if ((protocol == TCP || protocol == UDP || protocol == SCTP) && packet->part != LATER_FRAGMENT)
        bpf_skb_load_bytes(skb, packet->header_length, &ports, sizeof(ports));
    u64 addresses = hash_addresses(packet);
    u32 hash = finish_hash(addresses, protocol, bpf_ntohl(ports));
    if (packet->part == WHOLE_DATAGRAM)
        return hash;
    u32 datagram = finish_hash(addresses, protocol, packet->fragment_id);
    u64 *slot = &shared->fragments[datagram % FRAGMENT_SLOTS];
    if (packet->part == FIRST_FRAGMENT) {
        *slot = (u64)datagram << 32 | hash;
        return hash;
    }
    u64 kept = READ_ONCE(*slot);
    return kept >> 32 == datagram ? (u32)kept : hash;
}
