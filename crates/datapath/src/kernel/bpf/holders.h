// Which server a packet goes to, and which may use an address, as in `forwarding/route_table.rs`.
#pragma once

#include "ip.h"

#define NO_SERVER 0xffffffff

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

// The key for looking an address up in a trie. An IPv4 address comes first in its field, so that
// the trie compares no more bytes than it must.
INLINE struct route_key route_key(u32 holder, u32 kind, struct address address) {
    const u32 bits_before_address = 64;
    bool is_ipv4 = kind == KIND_IPV4;
    u64 high = is_ipv4 ? address.low << 32 : address.high;
    return (struct route_key){
        .prefix_bits = bits_before_address + (is_ipv4 ? 32 : 128),
        .holder = holder,
        .kind = kind,
        .address = {bpf_htonl(high >> 32), bpf_htonl(high), bpf_htonl(address.low >> 32),
                    bpf_htonl(address.low)},
    };
}

// Whether an address is the server's own, or any route puts it behind that server.
GLOBAL int holds_address(u32 server, u32 kind, u64 high, u64 low) {
    const struct shared *shared = get_shared();
    struct address address = {high, low};
    u32 owner = NO_SERVER;
    if (!shared || is_in_fabric(shared, kind, address, &owner))
        return owner == server;
    struct route_key key = route_key(server, kind, address);
    if (!bpf_map_lookup_elem(&dp_holders, &key))
        return false;
    return true;
}

INLINE bool holds(u32 server, u32 kind, struct address address) {
    return holds_address(server, kind, address.high, address.low);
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

// The server that a flow to an address goes to, or NO_SERVER if the daemon must decide. It
// must if there are more than `most_holders` to choose from.
GLOBAL u32 find_destination(u32 flow, u32 kind, u64 high, u64 low, u32 most_holders) {
    const struct shared *shared = get_shared();
    struct address address = {high, low};
    u32 chosen = NO_SERVER;
    if (!shared || is_in_fabric(shared, kind, address, &chosen))
        return chosen;
    struct route_key key = route_key(0, kind, address);
    const struct nearest *nearest = bpf_map_lookup_elem(&dp_routes, &key);
    if (!nearest || nearest->count > most_holders)
        return NO_SERVER;
    chosen = nearest->servers[0];
#pragma clang loop unroll(full)
    for (u32 place = 1; place < MAX_NEAREST; place++) {
        if (place >= READ_ONCE(nearest->count))
            break;
        chosen = preferred_holder(flow, chosen, nearest->servers[place]);
    }
    return chosen;
}

// The server that a packet is for. Multicast and broadcast are for none, whatever the routes say.
INLINE u32 destination_of(struct __sk_buff *skb, const struct packet *packet, u32 flow) {
    struct address to = packet->destination;
    bool to_many = packet->kind == KIND_IPV4 ? to.low >> 28 == 0xe || to.low == 0xffffffff
                                             : to.high >> 56 == 0xff;
    u32 most_holders = may_hide_its_flow(skb, packet) ? 1 : MAX_NEAREST;
    return to_many ? NO_SERVER
                   : find_destination(flow, packet->kind, to.high, to.low, most_holders);
}
