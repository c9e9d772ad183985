// The XDP program, which forwards frames from one NIC to the other before tc sees them.
#pragma once

#include "arrival.h"
#include "checksum.h"
#include "unfold.h"

// If this is the answer that the daemon is waiting for, overwrites it with the daemon's own frame
// and sends that on `nic` by XDP: see `../xdp_self_check.rs`.
INLINE int run_xdp_test(struct xdp_test *test, u32 nic, struct xdp_md *context) {
    // An answer's nonce follows the session, the counter and the flags.
    const u32 nonce_at = payload_start() + 17;
    u8 *start = START_OF(context);
    u64 trigger = READ_ONCE(test->trigger);
    if (!trigger || start + sizeof(test->frame) > (u8 *)END_OF(context) ||
        *(u64 *)(start + nonce_at) != trigger)
        return XDP_PASS;
    // What is left of the answer counts as padding.
    __builtin_memcpy((u64 *)start, test->frame, sizeof(test->frame));
    test->trigger = 0;
    return (int)bpf_redirect(nic, 0);
}

// Removes whatever follows the first `wanted` bytes of a frame of `length` bytes.
INLINE bool trim_xdp_padding(struct xdp_md *context, u32 length, u32 wanted) {
    return length == wanted || !bpf_xdp_adjust_tail(context, (int)(wanted - length));
}

// The way of a frame through XDP: it came in at `port`, and may leave by the `other` one's `nic`.
struct passage {
    u32 port;
    u32 other;
    u32 nic;
    struct cpu_counters *cpu;
    struct snapshot snapshot;
    u64 started;
};

// Returns false if the frame is at no NIC of the fabric's, or the other port has none.
INLINE bool find_passage(const struct shared *shared, const struct xdp_md *context,
                         struct passage *passage) {
    if (!find_port(shared, context->ingress_ifindex, &passage->port))
        return false;
    passage->other = (passage->port ^ 1) & 1;
    passage->nic = shared->devices.nics[passage->other];
    return passage->nic;
}

// Returns false if XDP must not forward at present.
INLINE bool begin_passage(const struct shared *shared, struct passage *passage) {
    if (!shared->devices.xdp_works[passage->other])
        return false;
    passage->cpu = get_cpu_counters();
    if (!passage->cpu || !take_snapshot(shared, &passage->snapshot))
        return false;
    passage->started = start_timing(shared, passage->cpu);
    return true;
}

INLINE int finish_passage(const struct passage *passage) {
    passage->cpu->xdp_sent[passage->other]++;
    finish_timing(passage->cpu, passage->started, 1);
    return (int)bpf_redirect(passage->nic, 0);
}

INLINE int forward_long(struct shared *shared, struct xdp_md *context, struct frame *frame) {
    struct passage passage;
    if (!find_passage(shared, context, &passage))
        return XDP_PASS;
    if (frame_kind(frame) == KIND_ANSWER)
        return run_xdp_test(&shared->xdp_tests[passage.other], passage.nic, context);
    const struct fabric *fabric = &shared->fabric;
    if (!begin_passage(shared, &passage) ||
        !is_transit(fabric, passage.snapshot.fib, passage.port, frame))
        return XDP_PASS;
    u32 length = bpf_xdp_get_buff_len(context), seat = 0;
    struct decision decision = {};
    if (check_arrival(fabric, passage.snapshot.fib, passage.port, frame, length, &seat) !=
            NO_DROP ||
        !decide_transit(passage.snapshot, frame, passage.started, &decision) ||
        HOP_PORT(decision.hop) != passage.other ||
        !trim_xdp_padding(context, length, unpadded_length(frame)))
        return XDP_PASS;
    frame = START_OF(context);
    if (!IS_READABLE(frame, context))
        return XDP_PASS;
    struct counters *counters = &passage.cpu->counters;
    count_received(counters, passage.port, seat, frame_colour(frame), frame_source(frame), 1,
                   length);
    prepare_transit(shared, counters, frame, &decision);
    return finish_passage(&passage);
}

GLOBAL int is_tunnel(struct xdp_md *context, u32 header_length, u32 length) {
    return find_inner_transport(START_OF(context), END_OF(context), header_length, length) != 0;
}

// Whether a folded packet is of a kind that XDP forwards. TCP and tunnels are left to tc, which
// gets them merged by GRO and keeps a checksum's offload. Size plays no part, since a flow that
// took both ways would be reordered.
INLINE bool suits_xdp(struct xdp_md *context, const struct packet *packet) {
    if (packet->protocol != UDP)
        return packet->protocol == ICMP || packet->protocol == ICMPV6;
    return packet->part != WHOLE_DATAGRAM ||
           !is_tunnel(context, packet->header_length, packet->length);
}

INLINE int forward_folded(struct shared *shared, struct xdp_md *context) {
    struct packet packet;
    struct passage passage;
    if (!parse_ip(START_OF(context), END_OF(context), &packet) || !suits_xdp(context, &packet) ||
        !find_passage(shared, context, &passage) || !begin_passage(shared, &passage))
        return XDP_PASS;
    u32 length = bpf_xdp_get_buff_len(context);
    struct frame *frame = START_OF(context);
    struct unfolded unfolded;
    struct folded_hop next;
    if (!IS_READABLE(frame, context) ||
        !unfold(shared, passage.snapshot.fib, passage.port, frame, length, &packet, &unfolded) ||
        unfolded.path.destination.server == shared->fabric.me ||
        !choose_folded_hop(passage.snapshot, &unfolded.path, flow_hash(shared, &packet),
                           packet.protocol, packet.length, passage.started, &next) ||
        HOP_PORT(next.hop) != passage.other ||
        !trim_xdp_padding(context, length, ETH_HLEN + packet.length) ||
        !ensure_checksum(context, &packet))
        return XDP_PASS;
    frame = START_OF(context);
    if (!IS_READABLE(frame, context))
        return XDP_PASS;
    struct segments segments = one_segment(&packet);
    count_received(&passage.cpu->counters, passage.port, unfolded.seat, unfolded.colour,
                   unfolded.path.source.server, 1, length);
    prepare_folded(shared, &passage.cpu->counters, FORWARDED, frame, unfolded.path.source.server,
                   &next, &segments);
    return finish_passage(&passage);
}

// In a NIC's driver: forwards a valid frame for another server to the other NIC, and leaves all
// else to `dp_receive`.
INLINE int forward_in_xdp(struct xdp_md *context) {
    struct shared *shared = get_shared();
    struct frame *frame = START_OF(context);
    if (!shared || !IS_READABLE(frame, context))
        return XDP_PASS;
    if (frame->ethertype == shared->fabric.ethertype)
        return forward_long(shared, context, frame);
    return may_be_folded(frame) ? forward_folded(shared, context) : XDP_PASS;
}

SEC("xdp")
int dp_xdp(struct xdp_md *context) {
    return forward_in_xdp(context);
}

// The same, for frames that may lie in several buffers, as they do at a jumbo MTU.
SEC("xdp.frags")
int dp_xdp_frags(struct xdp_md *context) {
    return forward_in_xdp(context);
}
