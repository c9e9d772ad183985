// The kernel path: five eBPF programs that originate, forward and deliver ordinary frames.
//
//                      the host's IP stack
//                  dp_originate |  ^
//                       dp0     v  | dp_deliver
//                           inner end        A veth pair. On the way out the kernel cuts packets
//                               |  ^         into segments and finishes their checksums. On the
//                           outer end        way in it merges TCP segments, by GRO.
//                     dp_segment|  |
//                               v  |
//     NIC -> dp_xdp -> dp_receive -> NIC
//
// Whatever a program cannot finish goes on as if the program were not there: from dp0 to the
// daemon's TUN queue, from XDP to tc, and from tc to the daemon's packet socket.
//
// This file has the programs. Each header builds on those before it in this list:
//
//     maps.h       the memory shared with the daemon, which holds the FIB
//     counters.h   counters and timing
//     members.h    which servers exist
//     route.h      the next hop towards a server
//     frame.h      checking and rewriting a frame's headers
//     ip.h         parsing IP, and the flow hash
//     holders.h    which server an IP address belongs to
#include "holders.h"

#include <linux/if_ether.h>
#include <linux/pkt_cls.h>

// Lets the device's other programs run, and then the kernel's own handling.
#define TC_PASS_ON TC_ACT_UNSPEC

// Both macros take the context of a tc program or of an XDP program. The headers may be read only
// after IS_READABLE has shown that they are in the buffer's linear part. A helper that changes the
// packet invalidates the pointer, which must then be taken and checked again.
#define FRAME_OF(context) ((struct frame *)(long)(context)->data)
#define IS_READABLE(frame, context) ((void *)((frame) + 1) <= (void *)(long)(context)->data_end)

INLINE int drop(enum drop_reason reason) {
    count_drop(reason);
    return TC_ACT_SHOT;
}

INLINE int send_to_nic(const struct shared *shared, struct __sk_buff *skb, u32 port, u32 flow) {
    u32 nic = shared->devices.nics[port & 1];
    if (!nic)
        return drop(DROP_SEND_FAILED);
    // The kernel cannot hash what is behind our EtherType. This lets fq_codel tell the flows apart.
    bpf_set_hash(skb, flow);
    return (int)bpf_redirect(nic, 0);
}

INLINE int send_to_host(const struct shared *shared, struct __sk_buff *skb) {
    // The packet bears the number of the NIC's receive queue. The host device may have no such
    // queue, and RPS warns of that.
    skb->queue_mapping = 0;
    return (int)bpf_redirect(shared->devices.host, BPF_F_INGRESS);
}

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

// On the host device's egress: decides once for a packet of up to 64 KiB, and puts the headers in
// front. Segmentation copies them to each segment, and `dp_segment` completes them.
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
        !fits(shared, skb, &packet, decision.neighbor.mtu) ||
        bpf_skb_change_head(skb, HEADERS_LEN, 0))
        return TC_PASS_ON;

    struct frame *frame = FRAME_OF(skb);
    if (!IS_READABLE(frame, skb))
        return drop(DROP_SEND_FAILED);
    set_ethernet_header(frame, &decision.neighbor);
    frame->version = VERSION;
    frame->kind = packet.kind;
    frame->flow = bpf_htonl(flow);
    frame->source = bpf_htonl(me);
    frame->destination = bpf_htonl(destination);
    // Until `dp_segment` gives them their real values, these three fields carry the port, the seat
    // and the MTU.
    frame->flags = decision.port;
    frame->hops = decision.seat;
    frame->length = bpf_htons(decision.neighbor.mtu);
    finish_timing(cpu, started, skb->gso_size ? skb->gso_segs : 1);
    return (int)bpf_redirect(shared->devices.inner, 0);
}

// On the outer end's ingress: gives each segment its own length, and sends it.
SEC("classifier")
int dp_segment(struct __sk_buff *skb) {
    const struct shared *shared = get_shared();
    struct cpu_counters *cpu = get_cpu_counters();
    struct frame *frame = FRAME_OF(skb);
    if (!shared || !cpu || !IS_READABLE(frame, skb) || frame->ethertype != shared->fabric.ethertype)
        return TC_PASS_ON;
    u32 port = frame->flags, seat = frame->hops, length = skb->len - HEADERS_LEN;
    count(&cpu->counters.originated, 1, length);
    // The length field still holds the next hop's MTU.
    if (length > payload_length(frame))
        return drop(DROP_TOO_BIG);
    frame->hops = 1;
    frame->length = bpf_htons(length);
    mark_as_sent(shared, &cpu->counters, frame, port, seat);
    return send_to_nic(shared, skb, port, bpf_ntohl(frame->flow));
}

// Removes our header, and leaves an Ethernet frame of IP. Its MAC addresses are zero, except that
// the first byte carries the number of hops to `dp_deliver`.
//
// The kernel removes bytes only from what it takes for IP, and no helper sets a buffer's protocol.
// But popping a VLAN tag sets it from the type behind the tag. That takes two tags, since the first
// is stored beside the frame and not in it.
INLINE bool strip_header(struct __sk_buff *skb, u32 kind, u32 hops) {
    struct frame *frame = FRAME_OF(skb);
    if (!IS_READABLE(frame, skb))
        return false;
    frame->addresses_start = hops;
    frame->addresses_end = 0;
    frame->ethertype = kind == KIND_IPV4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
    for (u32 tag = 0; tag < 2; tag++)
        if (bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0))
            return false;
    for (u32 tag = 0; tag < 2; tag++)
        if (bpf_skb_vlan_pop(skb))
            return false;
    return !bpf_skb_adjust_room(skb, ETHERNET_LEN - (int)HEADERS_LEN, BPF_ADJ_ROOM_MAC, 0);
}

// Removes what a switch has added to make a short frame 60 bytes long.
INLINE bool trim_padding(struct __sk_buff *skb, u32 length) {
    return skb->len == HEADERS_LEN + length || !bpf_skb_change_tail(skb, HEADERS_LEN + length, 0);
}

// Checks the packet in a valid frame whose destination is this server, as `Fib::check_delivery`
// does, and sends it to the host. TCP goes by way of the veth pair, to be merged.
INLINE int deliver(const struct shared *shared, struct __sk_buff *skb, const struct frame *frame) {
    u32 kind = frame->kind, hops = frame->hops, length = payload_length(frame);
    u32 source = bpf_ntohl(frame->source);
    struct packet packet = {};
    if (!parse_ip(skb, HEADERS_LEN, length, &packet) || packet.kind != kind)
        return drop(DROP_MALFORMED);
    bool routes_lag = READ_ONCE(shared->routes_lag);
    if (!holds(source, kind, packet.source)) {
        // A router beyond a gateway sends its errors from an address that no route names.
        bool may_be_error = packet.protocol == ICMP || packet.protocol == ICMPV6;
        return may_be_error || routes_lag ? TC_PASS_ON : drop(DROP_BAD_SOURCE);
    }
    if (!holds(shared->fabric.me, kind, packet.destination))
        return routes_lag ? TC_PASS_ON : drop(DROP_BAD_DESTINATION);
    if (!shared->devices.host || !trim_padding(skb, length) || !strip_header(skb, kind, hops))
        return drop(DROP_HOST_REFUSED);
    if (packet.protocol == TCP)
        return (int)bpf_redirect(shared->devices.outer, 0);
    count_delivery(1, length, hops);
    return send_to_host(shared, skb);
}

// Sends a valid frame on to its next hop, or leaves it to the daemon.
INLINE int forward(const struct shared *shared, struct counters *counters, struct snapshot snapshot,
                   struct __sk_buff *skb, struct frame *frame, bool timed) {
    struct decision decision = {};
    if (!decide_transit(snapshot, frame, timed, &decision) ||
        !trim_padding(skb, payload_length(frame)))
        return TC_PASS_ON;
    frame = FRAME_OF(skb);
    if (!IS_READABLE(frame, skb))
        return TC_PASS_ON;
    rewrite_for_next_hop(shared, counters, frame, &decision);
    return send_to_nic(shared, skb, decision.port, bpf_ntohl(frame->flow));
}

// On a NIC's ingress: forwards a frame, delivers it, or drops it.
SEC("classifier")
int dp_receive(struct __sk_buff *skb) {
    const struct shared *shared = get_shared();
    if (!shared || skb->protocol != shared->fabric.ethertype || skb->vlan_present)
        return TC_PASS_ON;
    struct cpu_counters *cpu = get_cpu_counters();
    u32 port;
    struct snapshot snapshot;
    if (!cpu || !find_port(shared, skb->ifindex, &port) || !take_snapshot(shared, &snapshot))
        return TC_PASS_ON;
    u64 started = start_timing(shared, cpu);
    // Some drivers leave all but the Ethernet header in a page.
    if (!IS_READABLE(FRAME_OF(skb), skb))
        bpf_skb_pull_data(skb, HEADERS_LEN);
    struct frame *frame = FRAME_OF(skb);
    if (!IS_READABLE(frame, skb) || !is_our_data(snapshot.fib, port, frame))
        return TC_PASS_ON;

    u32 frame_length = skb->len, flags = frame->flags, seat = 0;
    enum drop_reason reason =
        check_frame(&shared->fabric, snapshot.fib, port, frame, frame_length, &seat);
    int verdict;
    if (reason != NO_DROP)
        verdict = is_intact(snapshot) ? drop(reason) : TC_PASS_ON;
    else if (bpf_ntohl(frame->destination) == shared->fabric.me)
        verdict = deliver(shared, skb, frame);
    else
        verdict = forward(shared, &cpu->counters, snapshot, skb, frame, started);
    if (verdict != TC_PASS_ON)
        count_received(&cpu->counters, port, frame_length);
    if (verdict != TC_PASS_ON && reason == NO_DROP)
        count_received_from(&cpu->counters, port, seat, flags, frame_length);
    if (verdict == TC_ACT_REDIRECT)
        finish_timing(cpu, started, 1);
    return verdict;
}

// On the inner end's ingress, after GRO: hands TCP to the host, and counts each segment in it.
SEC("classifier")
int dp_deliver(struct __sk_buff *skb) {
    const struct shared *shared = get_shared();
    u8 hops = 0;
    // What `strip_header` made is the only kind of frame here that has no source address.
    u32 sender = 1;
    bpf_skb_load_bytes(skb, ETH_ALEN, &sender, sizeof(sender));
    if (!shared || sender || bpf_skb_load_bytes(skb, 0, &hops, 1))
        return TC_PASS_ON;
    if (!shared->devices.host)
        return drop(DROP_HOST_REFUSED);
    u32 packets = 1, bytes = skb->len - ETHERNET_LEN;
    struct packet packet = {};
    if (skb->gso_segs > 1 && parse_ip(skb, ETHERNET_LEN, bytes, &packet)) {
        packets = skb->gso_segs;
        bytes += (packets - 1) * tcp_headers_length(skb, ETHERNET_LEN, &packet);
    }
    count_delivery(packets, bytes, hops);
    return send_to_host(shared, skb);
}

// If this is the answer that the daemon is waiting for, overwrites it with the daemon's own frame
// and sends that on `nic` by XDP: see `../xdp_test.rs`.
INLINE int run_xdp_test(struct xdp_test *test, u32 nic, struct xdp_md *context) {
    // An answer's nonce follows the session, the counter and the flags.
    const u32 nonce_at = HEADERS_LEN + 17;
    u8 *start = (void *)(long)context->data;
    u64 trigger = READ_ONCE(test->trigger);
    if (!trigger || start + sizeof(test->frame) > (u8 *)(long)context->data_end ||
        *(u64 *)(start + nonce_at) != trigger)
        return XDP_PASS;
    // What is left of the answer counts as padding.
    __builtin_memcpy((u64 *)start, test->frame, sizeof(test->frame));
    test->trigger = 0;
    return (int)bpf_redirect(nic, 0);
}

// In a NIC's driver: forwards a valid frame for another server to the other NIC, and leaves all
// else to `dp_receive`.
SEC("xdp")
int dp_xdp(struct xdp_md *context) {
    struct shared *shared = get_shared();
    struct frame *frame = FRAME_OF(context);
    if (!shared || !IS_READABLE(frame, context) || frame->ethertype != shared->fabric.ethertype)
        return XDP_PASS;
    u32 port;
    if (!find_port(shared, context->ingress_ifindex, &port))
        return XDP_PASS;
    u32 other = (port ^ 1) & 1, nic = shared->devices.nics[other];
    if (!nic)
        return XDP_PASS;
    if (frame->kind == KIND_ANSWER)
        return run_xdp_test(&shared->xdp_tests[other], nic, context);
    if (bpf_ntohl(frame->destination) == shared->fabric.me || !shared->devices.xdp_works[other])
        return XDP_PASS;
    struct cpu_counters *cpu = get_cpu_counters();
    struct snapshot snapshot;
    if (!cpu || !take_snapshot(shared, &snapshot) || !is_our_data(snapshot.fib, port, frame))
        return XDP_PASS;

    u64 started = start_timing(shared, cpu);
    u32 frame_length = bpf_xdp_get_buff_len(context), seat = 0;
    struct decision decision = {};
    if (check_frame(&shared->fabric, snapshot.fib, port, frame, frame_length, &seat) != NO_DROP ||
        !decide_transit(snapshot, frame, started, &decision))
        return XDP_PASS;
    int padding = (int)(frame_length - HEADERS_LEN - payload_length(frame));
    if (decision.port != other || (padding && bpf_xdp_adjust_tail(context, -padding)))
        return XDP_PASS;
    frame = FRAME_OF(context);
    if (!IS_READABLE(frame, context))
        return XDP_PASS;
    count_received(&cpu->counters, port, frame_length);
    count_received_from(&cpu->counters, port, seat, frame->flags, frame_length);
    rewrite_for_next_hop(shared, &cpu->counters, frame, &decision);
    cpu->xdp_sent[other]++;
    finish_timing(cpu, started, 1);
    return (int)bpf_redirect(nic, 0);
}

char LICENSE[] SEC("license") = "MIT OR Apache-2.0";
