// Which servers a packet is from and for, as in `forwarding/route_table.rs`.
#pragma once

#include "ip.h"

#define NO_SERVER 0xffffffff

// The server at one end of a packet's path, and the tag that names it in a folded frame.
struct end {
    u32 server;
    u32 tag;
    // Whether the server's address in the packet is outside the fabric's own.
    bool is_routed;
};

// Whether an address is in one of the fabric's own prefixes. If so, `server` is set to the server
// that has it, or to NO_SERVER. No route applies in these prefixes, even to an unused address.
INLINE bool is_in_fabric(const struct shared *shared, u32 kind, struct address address,
                         u32 *server) {
    const struct prefix *own = &shared->fabric.prefixes[kind / KIND_IPV6 % 2];
    if (!own->enabled || (address.high & own->mask.high) != own->network.high ||
        (address.low & own->mask.low) != own->network.low)
        return false;
    u64 index = address.low - own->network.low - 1;
    bool exists = address.high == own->network.high && index < shared->fabric.servers;
    *server = exists ? index : NO_SERVER;
    return true;
}

// An IPv4 address comes first in its field, so that the trie compares no more bytes than it must.
INLINE const struct holders *find_holders(u32 kind, u64 high, u64 low) {
    const u32 bits_before_address = 32;
    bool is_ipv4 = kind == KIND_IPV4;
    u64 first = is_ipv4 ? low << 32 : high;
    struct route_key key = {
        .prefix_bits = bits_before_address + (is_ipv4 ? 32 : 128),
        .kind = kind,
        .address = {bpf_htonl(first >> 32), bpf_htonl(first), bpf_htonl(low >> 32), bpf_htonl(low)},
    };
    return bpf_map_lookup_elem(&dp_routes, &key);
}

// The tag of one of several holders: `tag` in `wire/fold.rs`.
INLINE u32 tag_of(u32 holder) {
    return 1 + holder % (TAGS - 1);
}

// The holder that a tag names, with the tag to send in the upper 32 bits. That is 0 for an only
// holder.
INLINE u64 name_holder(const struct holders *holders, u32 tag) {
    u64 index = tag;
    OPAQUE(index);
    u32 server = holders->by_tag[index % TAGS];
    return server == holders->by_tag[0] ? server : index << 32 | server;
}

INLINE struct end routed_end(u64 named_holder) {
    return (struct end){.server = named_holder, .tag = named_holder >> 32, .is_routed = true};
}

GLOBAL u64 find_tagged_holder(u32 kind, u64 high, u64 low, u32 tag) {
    const struct holders *holders = find_holders(kind, high, low);
    return holders ? name_holder(holders, tag) : NO_SERVER;
}

// The server that an address and a tag stand for, which may be NO_SERVER.
INLINE struct end tagged_end(const struct shared *shared, u32 kind, struct address address,
                             u32 tag) {
    struct end end = {};
    if (is_in_fabric(shared, kind, address, &end.server))
        return end;
    return routed_end(find_tagged_holder(kind, address.high, address.low, tag));
}

// Rendezvous hashing: a flow goes to the holder for which this weight is highest.
INLINE u64 rendezvous_weight(u32 flow, u32 holder) {
    u64 value = (u64)flow << 32 | holder;
    value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9ULL;
    return (value ^ value >> 27) * 0x94d049bb133111ebULL;
}

// The one of two holders that a flow ranks higher. As a global function it adds no paths for the
// verifier to check.
GLOBAL u32 preferred_holder(u32 flow, u32 one, u32 other) {
    return rendezvous_weight(flow, one) > rendezvous_weight(flow, other) ? one : other;
}

// The holder that a flow goes to, as `name_holder` gives it. It is NO_SERVER if there are more than
// `most_holders` to choose from, or if no tag names the chosen one.
GLOBAL u64 choose_holder(u32 flow, u32 kind, u64 high, u64 low, u32 most_holders) {
    const struct holders *holders = find_holders(kind, high, low);
    if (!holders || holders->nearest_count > most_holders)
        return NO_SERVER;
    u32 chosen = holders->nearest[0];
#pragma clang loop unroll(full)
    for (u32 place = 1; place < MAX_NEAREST; place++) {
        if (place >= READ_ONCE(holders->nearest_count))
            break;
        chosen = preferred_holder(flow, chosen, holders->nearest[place]);
    }
    u64 named = name_holder(holders, tag_of(chosen));
    return (u32)named == chosen ? named : NO_SERVER;
}

// The server that a packet from this host is for, or NO_SERVER if the daemon must decide. Multicast
// and broadcast are for none, whatever the routes say.
INLINE struct end destination_of(const struct shared *shared, const struct packet *packet,
                                 u32 flow) {
    struct address to = packet->destination;
    struct end end = {.server = NO_SERVER};
    if (is_in_fabric(shared, packet->kind, to, &end.server))
        return end;
    if (packet->kind == KIND_IPV4 ? to.low >> 28 == 0xe || to.low == 0xffffffff
                                  : to.high >> 56 == 0xff)
        return end;
    u32 most_holders = may_hide_its_flow(packet) ? 1 : MAX_NEAREST;
    return routed_end(choose_holder(flow, packet->kind, to.high, to.low, most_holders));
}
