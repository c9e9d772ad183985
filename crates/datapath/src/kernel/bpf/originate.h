// The start of a path: the two programs that turn a packet from this host into frames.
#pragma once

#include "encap.h"
#include "holders.h"
#include "verdicts.h"

// Whether the kernel can still segment a large packet once our headers are in front of it. For a
// batch of UDP datagrams, it can only if it has left their checksums to the device. It has not if
// the host device has no offloads, or behind IPv6's extension headers.
INLINE bool can_be_segmented(const struct shared *shared, u32 protocol) {
    if (protocol == UDP)
        return shared->devices.host_offloads;
    return protocol != IPV6_HOP_OPTIONS && protocol != IPV6_ROUTING &&
           protocol != IPV6_DESTINATION_OPTIONS;
}

// Whether each segment that the kernel will make of a packet from this host fits the next hop.
INLINE bool fits(const struct shared *shared, struct __sk_buff *skb, const struct packet *packet,
                 u32 mtu) {
    if (!skb->gso_size)
        return skb->len <= mtu;
    if (!can_be_segmented(shared, packet->protocol))
        return false;
    // The host makes no segment longer than its own device takes.
    if (mtu >= shared->devices.host_mtu)
        return true;
    // Behind UDP there may be a tunnel's headers, of a length that only the kernel knows.
    return packet->protocol == TCP && tcp_headers_length(skb, 0, packet) + skb->gso_size <= mtu;
}

// On the host device's egress: decides once for a packet of up to 64 KiB, and encapsulates it.
SEC("classifier")
int dp_originate(struct __sk_buff *skb) {
    struct shared *shared = get_shared();
    struct cpu_counters *cpu = get_cpu_counters();
    struct snapshot snapshot;
    if (!shared || !cpu || !take_snapshot(shared, &snapshot))
        return TC_PASS_ON;
    u64 started = start_timing(shared, cpu);
    struct packet packet = {};
    if (!parse_ip(skb, 0, skb->len, &packet))
        return TC_PASS_ON;
    u32 flow = flow_hash(shared, skb, &packet);
    u32 me = shared->fabric.me, destination = destination_of(skb, &packet, flow);
    if (destination == NO_SERVER || destination == me || !holds(me, packet.kind, packet.source))
        return TC_PASS_ON;
    struct decision decision = {};
    if (!decide(snapshot, destination, flow, 0, started, &decision) ||
        !fits(shared, skb, &packet, decision.neighbor.mtu))
        return TC_PASS_ON;
    enum encapsulation_result result =
        encapsulate(skb, packet.kind, flow, me, destination, &decision);
    if (result != ENCAPSULATED)
        return result == UNCHANGED ? TC_PASS_ON : drop(DROP_SEND_FAILED);
    finish_timing(cpu, started, skb->gso_size ? skb->gso_segs : 1);
    return (int)bpf_redirect(shared->devices.inner, 0);
}

// On the outer end's ingress: gives each segment its own length, and sends it.
SEC("classifier")
int dp_segment(struct __sk_buff *skb) {
    const struct shared *shared = get_shared();
    struct cpu_counters *cpu = get_cpu_counters();
    struct frame *frame = FRAME_OF(skb);
    if (!shared || !cpu || !IS_READABLE(frame, skb) || !has_our_ethertype(shared, frame))
        return TC_PASS_ON;
    struct segment segment = segment_of(skb, frame);
    count(&cpu->counters.roles[ORIGINATED], 1, segment.packet_length);
    if (segment.packet_length > segment.mtu)
        return drop(DROP_TOO_BIG);
    u32 colour = present_colour(shared);
    finish_segment(frame, &segment, colour);
    count_sent(&cpu->counters, segment.port, segment.seat, colour, unpadded_length(frame));
    return send_to_nic(shared, skb, segment.port, frame_flow(frame));
}
