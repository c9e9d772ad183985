// The XDP program, which forwards frames from one NIC to the other before tc sees them.
#pragma once

#include "arrival.h"

// If this is the answer that the daemon is waiting for, overwrites it with the daemon's own frame
// and sends that on `nic` by XDP: see `../xdp_self_check.rs`.
INLINE int run_xdp_test(struct xdp_test *test, u32 nic, struct xdp_md *context) {
    // An answer's nonce follows the session, the counter and the flags.
    const u32 nonce_at = payload_start() + 17;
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
    if (!shared || !IS_READABLE(frame, context) || !has_our_ethertype(shared, frame))
        return XDP_PASS;
    u32 port;
    if (!find_port(shared, context->ingress_ifindex, &port))
        return XDP_PASS;
    u32 other = (port ^ 1) & 1, nic = shared->devices.nics[other];
    if (!nic)
        return XDP_PASS;
    if (frame_kind(frame) == KIND_ANSWER)
        return run_xdp_test(&shared->xdp_tests[other], nic, context);
    if (frame_destination(frame) == shared->fabric.me || !shared->devices.xdp_works[other])
        return XDP_PASS;
    struct cpu_counters *cpu = get_cpu_counters();
    struct snapshot snapshot;
    if (!cpu || !take_snapshot(shared, &snapshot) || !is_our_data(snapshot.fib, port, frame))
        return XDP_PASS;

    u64 started = start_timing(shared, cpu);
    u32 frame_length = bpf_xdp_get_buff_len(context), seat = 0;
    struct decision decision = {};
    if (check_arrival(&shared->fabric, snapshot.fib, port, frame, frame_length, &seat) != NO_DROP ||
        !decide_transit(snapshot, frame, started, &decision))
        return XDP_PASS;
    int padding = (int)(frame_length - unpadded_length(frame));
    if (decision.port != other || (padding && bpf_xdp_adjust_tail(context, -padding)))
        return XDP_PASS;
    frame = FRAME_OF(context);
    if (!IS_READABLE(frame, context))
        return XDP_PASS;
    count_received(&cpu->counters, port, frame_length);
    count_received_from(&cpu->counters, port, seat, frame_colour(frame), frame_length);
    prepare_transit(shared, &cpu->counters, frame, &decision);
    cpu->xdp_sent[other]++;
    finish_timing(cpu, started, 1);
    return (int)bpf_redirect(nic, 0);
}
