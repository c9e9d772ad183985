// The tc program that takes frames from a NIC.
#pragma once

#include "arrival.h"
#include "unfold.h"
#include "verdicts.h"

#include <linux/if_packet.h>

// Forwards or drops a transit frame that has the long header.
INLINE int receive_long(const struct shared *shared, struct __sk_buff *skb) {
    struct cpu_counters *cpu = get_cpu_counters();
    u32 port;
    struct snapshot snapshot;
    if (!cpu || !find_port(shared, skb->ifindex, &port) || !take_snapshot(shared, &snapshot))
        return TC_PASS_ON;
    u64 started = start_timing(shared, cpu);
    pull_headers(skb);
    struct frame *frame = START_OF(skb);
    if (!IS_READABLE(frame, skb) || !is_transit(&shared->fabric, snapshot.fib, port, frame))
        return TC_PASS_ON;

    u32 length = skb->len, seat = 0;
    enum drop_reason reason =
        check_arrival(&shared->fabric, snapshot.fib, port, frame, length, &seat);
    if (reason != NO_DROP) {
        if (!is_intact(snapshot))
            return TC_PASS_ON;
        count(&cpu->counters.ports[port].received, 1, length);
        return drop(reason);
    }
    struct decision decision = {};
    if (!decide_transit(snapshot, frame, started, &decision) ||
        !trim_padding(skb, unpadded_length(frame)))
        return TC_PASS_ON;
    frame = START_OF(skb);
    if (!IS_READABLE(frame, skb))
        return TC_PASS_ON;
    count_received(&cpu->counters, port, seat, frame_colour(frame), frame_source(frame), 1, length);
    prepare_transit(shared, &cpu->counters, frame, &decision);
    // The kernel cannot hash what is behind our EtherType. This lets fq_codel tell the flows apart.
    bpf_set_hash(skb, frame_flow(frame));
    finish_timing(cpu, started, 1);
    return send_to_nic(shared, decision.hop);
}

// Forwards or delivers a folded frame, which may be a whole GSO packet.
INLINE int receive_folded(struct shared *shared, struct __sk_buff *skb) {
    struct cpu_counters *cpu = get_cpu_counters();
    u32 port;
    struct snapshot snapshot;
    if (!cpu || !find_port(shared, skb->ifindex, &port) || !take_snapshot(shared, &snapshot))
        return TC_PASS_ON;
    u64 started = start_timing(shared, cpu);
    pull_ip_headers(skb);
    struct frame *frame = START_OF(skb);
    struct packet packet;
    struct unfolded unfolded;
    struct segments segments;
    if (!IS_READABLE(frame, skb) || !may_be_folded(frame) ||
        !parse_ip(frame, END_OF(skb), &packet) ||
        !unfold(shared, snapshot.fib, port, frame, skb->len, &packet, &unfolded) ||
        !find_segments(skb, &packet, &segments))
        return TC_PASS_ON;

    bool is_for_host = unfolded.path.destination.server == shared->fabric.me;
    struct folded_hop next = {};
    // A program cannot hold a packet back, so the daemon delivers those that are to be ordered.
    if (is_for_host
            ? !shared->devices.host || unfolded.path.steering & ORDERED || !is_intact(snapshot)
            : !choose_folded_hop(snapshot, &unfolded.path, flow_hash(shared, &packet),
                                 packet.protocol, segments.longest, started, &next))
        return TC_PASS_ON;
    u32 padding = skb->len - ETH_HLEN - packet.length;
    if (!trim_padding(skb, ETH_HLEN + packet.length))
        return TC_PASS_ON;
    frame = START_OF(skb);
    if (!IS_READABLE(frame, skb))
        return TC_PASS_ON;
    count_received(&cpu->counters, port, unfolded.seat, unfolded.colour,
                   unfolded.path.source.server, segments.count, frame_bytes(&segments) + padding);
    finish_timing(cpu, started, segments.count);
    if (is_for_host) {
        count_delivery(segments.count, segments.bytes, unfolded.path.hops);
        return send_to_host(shared, skb);
    }
    prepare_folded(shared, &cpu->counters, FORWARDED, frame, unfolded.path.source.server, &next,
                   &segments);
    return send_to_nic(shared, next.hop);
}

// On a NIC's ingress. A fabric address is not the NIC's own, so the kernel takes a folded frame for
// another host's.
SEC("classifier")
int dp_receive(struct __sk_buff *skb) {
    struct shared *shared = get_shared();
    if (!shared || skb->vlan_present)
        return TC_PASS_ON;
    if (skb->protocol == shared->fabric.ethertype)
        return receive_long(shared, skb);
    return skb->pkt_type == PACKET_OTHERHOST ? receive_folded(shared, skb) : TC_PASS_ON;
}
