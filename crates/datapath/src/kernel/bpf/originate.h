// The start of a path: the tc program that folds a packet from this host.
#pragma once

#include "flows.h"
#include "fold.h"
#include "verdicts.h"

// On the TAP device's egress: decides once for a packet of up to 64 KiB, and sends it to a NIC with
// its offloads as they are.
SEC("classifier")
int dp_originate(struct __sk_buff *skb) {
    struct shared *shared = get_shared();
    struct cpu_counters *cpu = get_cpu_counters();
    struct snapshot snapshot;
    if (!shared || !cpu || !shared->devices.host || skb->vlan_present ||
        !take_snapshot(shared, &snapshot))
        return TC_PASS_ON;
    u64 started = start_timing(shared, cpu);
    pull_ip_headers(skb);
    struct packet packet;
    struct segments segments;
    if (!parse_ip(START_OF(skb), END_OF(skb), &packet) || skb->len != ETH_HLEN + packet.length ||
        !find_segments(skb, &packet, &segments))
        return TC_PASS_ON;
    u32 me = shared->fabric.me, flow = flow_hash(shared, &packet);
    struct path path = {
        .source = tagged_end(shared, packet.kind, packet.source, tag_of(me)),
        .destination = destination_of(shared, &packet, flow),
    };
    if (path.source.server != me || path.destination.server == me ||
        path.destination.server == NO_SERVER)
        return TC_PASS_ON;
    u32 order = packet.protocol == TCP ? order_for_flow(path.destination.server, flow) : 0;
    path.steering = order & LANE_BITS;
    struct folded_hop next;
    if (order & TO_DAEMON || !choose_folded_hop(snapshot, &path, flow, packet.protocol,
                                                segments.longest, started, &next))
        return TC_PASS_ON;
    struct frame *frame = START_OF(skb);
    if (!IS_READABLE(frame, skb))
        return TC_PASS_ON;
    prepare_folded(shared, &cpu->counters, ORIGINATED, frame, me, &next, &segments);
    if (packet.protocol == TCP)
        count_flow(path.destination.server, flow, packet.length);
    finish_timing(cpu, started, segments.count);
    return send_to_nic(shared, next.hop);
}
