// As much of IP as a folded frame needs: the header as `wire/ip/packet.rs` reads it, and the flow
// hash of `wire/flow.rs`.
#pragma once

#include "maps.h"

#include <linux/if_ether.h>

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

// What `parse_ip` has read from a packet.
struct packet {
    struct address source;
    struct address destination;
    u32 kind;
    u32 protocol;
    u32 header_length;
    // The length that the header states.
    u32 length;
    u32 part;
    u32 fragment_id;
    // The first four bytes of the transport header, and the place of UDP's checksum. Both are zero
    // in a later fragment.
    u32 ports;
    u32 udp_checksum;
};

// The first byte of an IPv4 header that has no options.
#define PLAIN_IPV4 0x45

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
    u8 version_and_class;
    u8 label[3];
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

// The headers of ICMP and of the other transports are no shorter than this.
struct udp_header {
    __be32 ports;
    __be16 length;
    __be16 checksum;
};

INLINE bool parse_transport(const void *start, const void *end, struct packet *packet) {
    const struct udp_header *header = start;
    if (packet->part == LATER_FRAGMENT)
        return packet->header_length <= packet->length;
    if ((void *)(header + 1) > end)
        return false;
    packet->ports = bpf_ntohl(header->ports);
    packet->udp_checksum = bpf_ntohs(header->checksum);
    return packet->header_length + sizeof(*header) <= packet->length;
}

INLINE bool parse_ipv4(const struct ipv4_header *header, const void *end, struct packet *packet) {
    const u32 more_fragments = 0x2000, offset = 0x1fff;
    if ((void *)(header + 1) > end || header->version_and_length != PLAIN_IPV4)
        return false;
    u32 fragmenting = bpf_ntohs(header->fragmenting);
    *packet = (struct packet){
        .source.low = bpf_ntohl(header->source),
        .destination.low = bpf_ntohl(header->destination),
        .kind = KIND_IPV4,
        .protocol = header->protocol,
        .header_length = sizeof(*header),
        .length = bpf_ntohs(header->total_length),
        .part = fragmenting & offset           ? LATER_FRAGMENT
                : fragmenting & more_fragments ? FIRST_FRAGMENT
                                               : WHOLE_DATAGRAM,
        .fragment_id = bpf_ntohs(header->id),
    };
    return parse_transport(header + 1, end, packet);
}

INLINE bool parse_ipv6(const struct ipv6_header *header, const void *end, struct packet *packet) {
    const struct ipv6_fragment_header *fragment = (void *)(header + 1);
    if ((void *)(fragment + 1) > end || header->version_and_class >> 4 != 6)
        return false;
    *packet = (struct packet){
        .source = {bpf_be64_to_cpu(header->source[0]), bpf_be64_to_cpu(header->source[1])},
        .destination = {bpf_be64_to_cpu(header->destination[0]),
                        bpf_be64_to_cpu(header->destination[1])},
        .kind = KIND_IPV6,
        .protocol = header->next_header,
        .header_length = sizeof(*header),
        .length = sizeof(*header) + bpf_ntohs(header->payload_length),
    };
    if (header->next_header != IPV6_FRAGMENT)
        return parse_transport(header + 1, end, packet);
    packet->protocol = fragment->next_header;
    packet->header_length += sizeof(*fragment);
    packet->part = bpf_ntohs(fragment->fragmenting) >> 3 ? LATER_FRAGMENT : FIRST_FRAGMENT;
    packet->fragment_id = bpf_ntohl(fragment->id);
    return parse_transport(fragment + 1, end, packet);
}

// Reads the packet in an Ethernet frame, whose linear part lasts until `end`. Returns false unless
// it is IP, without IPv4's options, and with room for a transport header.
INLINE bool parse_ip(const void *start, const void *end, struct packet *packet) {
    const struct ethhdr *ethernet = start;
    if (start + ETH_HLEN > end)
        return false;
    if (ethernet->h_proto == bpf_htons(ETH_P_IP))
        return parse_ipv4(start + ETH_HLEN, end, packet);
    return ethernet->h_proto == bpf_htons(ETH_P_IPV6) && parse_ipv6(start + ETH_HLEN, end, packet);
}

// Tries to bring all that `parse_ip` reads into the linear part, where a GSO packet has it already.
INLINE void pull_ip_headers(struct __sk_buff *skb) {
    const u32 of_ipv4 = ETH_HLEN + sizeof(struct ipv4_header) + sizeof(struct udp_header);
    const u32 of_ipv6 = ETH_HLEN + sizeof(struct ipv6_header) +
                        sizeof(struct ipv6_fragment_header) + sizeof(struct udp_header);
    if (START_OF(skb) + of_ipv6 <= END_OF(skb) || skb->gso_size)
        return;
    if (skb->protocol != bpf_htons(ETH_P_IP) || START_OF(skb) + of_ipv4 > END_OF(skb))
        bpf_skb_pull_data(skb, skb->len < of_ipv6 ? skb->len : of_ipv6);
}

// Whether a packet may belong to another flow than its hash says, as in `wire/flow.rs`: it is a
// fragment, has extension headers, or is an ICMP error.
INLINE bool may_hide_its_flow(const struct packet *packet) {
    const u32 icmp_errors = 1 << 3 | 1 << 4 | 1 << 5 | 1 << 11 | 1 << 12, first_icmpv6_query = 128;
    u32 protocol = packet->protocol, icmp_type = packet->ports >> 24;
    if (packet->part != WHOLE_DATAGRAM)
        return true;
    if (protocol == ICMP)
        return icmp_type < 32 && (icmp_errors >> icmp_type & 1);
    if (protocol == ICMPV6)
        return icmp_type < first_icmpv6_query;
    return packet->kind == KIND_IPV6 && (protocol == IPV6_HOP_OPTIONS || protocol == IPV6_ROUTING ||
                                         protocol == IPV6_DESTINATION_OPTIONS);
}

// One step of the flow hash: multiplies by a constant, and XORs the two halves of the 128-bit
// product. BPF multiplies 64 bits at most, so the upper half is put together from four products of
// 32 bits.
INLINE u64 hash_word(u64 state, u64 word) {
    const u64 factor = 0x9e3779b97f4a7c15ULL, half = 0xffffffff;
    u64 value = state ^ word;
    u64 low = (value & half) * (factor & half);
    u64 middle = (value >> 32) * (factor & half) + (low >> 32);
    u64 other_middle = (value & half) * (factor >> 32) + (middle & half);
    u64 upper = (value >> 32) * (factor >> 32) + (middle >> 32) + (other_middle >> 32);
    return upper ^ value * factor;
}

#define HASH_SEED 0x243f6a8885a308d3ULL

INLINE u32 finish_hash(u64 state, u64 rest) {
    return hash_word(hash_word(state, rest), 0) >> 32;
}

GLOBAL u32 hash_ipv4(u64 source, u64 destination, u64 rest) {
    return finish_hash(hash_word(hash_word(HASH_SEED, source), destination), rest);
}

GLOBAL u32 hash_ipv6(u64 source_high, u64 source_low, u64 high, u64 low, u64 rest) {
    u64 state = hash_word(hash_word(HASH_SEED, source_high), source_low);
    return finish_hash(hash_word(hash_word(state, high), low), rest);
}

// The hash of a packet's addresses and protocol, and of `ports`.
INLINE u32 hash_with(const struct packet *packet, u32 ports) {
    struct address from = packet->source, to = packet->destination;
    u64 rest = (u64)packet->protocol << 32 | ports;
    return packet->kind == KIND_IPV4 ? hash_ipv4(from.low, to.low, rest)
                                     : hash_ipv6(from.high, from.low, to.high, to.low, rest);
}

// A packet's flow hash. Only a datagram's first fragment has its ports, so that hash is kept for
// the later ones.
INLINE u32 flow_hash(struct shared *shared, const struct packet *packet) {
    u32 protocol = packet->protocol;
    bool has_ports = protocol == TCP || protocol == UDP || protocol == SCTP;
    u32 hash = hash_with(packet, has_ports ? packet->ports : 0);
    if (packet->part == WHOLE_DATAGRAM)
        return hash;
    u32 datagram = hash_with(packet, packet->fragment_id);
    u64 *slot = &shared->fragments[datagram % FRAGMENT_SLOTS];
    if (packet->part == FIRST_FRAGMENT) {
        *slot = (u64)datagram << 32 | hash;
        return hash;
    }
    u64 kept = READ_ONCE(*slot);
    return kept >> 32 == datagram ? (u32)kept : hash;
}
