// The end of a path: checks the packet in a frame for this server, and hands it to the host.
#pragma once

#include "encap.h"
#include "holders.h"
#include "verdicts.h"

// Checks the packet in a valid frame whose destination is this server, as `Fib::check_delivery`
// does, and sends it to the host. TCP goes by way of the veth pair, to be merged.
INLINE int deliver(const struct shared *shared, struct __sk_buff *skb, const struct frame *frame) {
    u32 kind = frame_kind(frame), hops = frame_hops(frame), length = payload_length(frame);
    u32 source = frame_source(frame);
    struct packet packet = {};
    if (!parse_ip(skb, payload_start(), length, &packet) || packet.kind != kind)
        return drop(DROP_MALFORMED);
    bool routes_lag = READ_ONCE(shared->routes_lag);
    if (!holds(source, kind, packet.source)) {
        // A router beyond a gateway sends its errors from an address that no route names.
        bool may_be_error = packet.protocol == ICMP || packet.protocol == ICMPV6;
        return may_be_error || routes_lag ? TC_PASS_ON : drop(DROP_BAD_SOURCE);
    }
    if (!holds(shared->fabric.me, kind, packet.destination))
        return routes_lag ? TC_PASS_ON : drop(DROP_BAD_DESTINATION);
    if (!shared->devices.host || !decapsulate(skb, kind, hops, length))
        return drop(DROP_HOST_REFUSED);
    if (packet.protocol == TCP)
        return (int)bpf_redirect(shared->devices.outer, 0);
    count_delivery(1, length, hops);
    return send_to_host(shared, skb);
}

// On the inner end's ingress, after GRO: hands TCP to the host, and counts each segment in it.
SEC("classifier")
int dp_deliver(struct __sk_buff *skb) {
    const struct shared *shared = get_shared();
    u8 hops = 0;
    if (!shared || !is_decapsulated(skb, &hops))
        return TC_PASS_ON;
    if (!shared->devices.host)
        return drop(DROP_HOST_REFUSED);
    u32 start = decapsulated_packet_start();
    u32 packets = 1, bytes = skb->len - start;
    struct packet packet = {};
    if (skb->gso_segs > 1 && parse_ip(skb, start, bytes, &packet)) {
        packets = skb->gso_segs;
        bytes += (packets - 1) * tcp_headers_length(skb, start, &packet);
    }
    count_delivery(packets, bytes, hops);
    return send_to_host(shared, skb);
}
