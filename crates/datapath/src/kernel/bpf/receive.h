// The tc program that takes frames from a NIC.
#pragma once

#include "arrival.h"
#include "deliver.h"
#include "verdicts.h"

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
    prepare_transit(shared, counters, frame, &decision);
    return send_to_nic(shared, skb, decision.port, frame_flow(frame));
}

// On a NIC's ingress: forwards a frame, delivers it, or drops it.
SEC("classifier")
int dp_receive(struct __sk_buff *skb) {
    const struct shared *shared = get_shared();
    if (!shared || !is_encapsulated(shared, skb))
        return TC_PASS_ON;
    struct cpu_counters *cpu = get_cpu_counters();
    u32 port;
    struct snapshot snapshot;
    if (!cpu || !find_port(shared, skb->ifindex, &port) || !take_snapshot(shared, &snapshot))
        return TC_PASS_ON;
    u64 started = start_timing(shared, cpu);
    pull_headers(skb);
    struct frame *frame = FRAME_OF(skb);
    if (!IS_READABLE(frame, skb) || !is_our_data(snapshot.fib, port, frame))
        return TC_PASS_ON;

    u32 frame_length = skb->len, colour = frame_colour(frame), seat = 0;
    enum drop_reason reason =
        check_arrival(&shared->fabric, snapshot.fib, port, frame, frame_length, &seat);
    int verdict;
    if (reason != NO_DROP)
        verdict = is_intact(snapshot) ? drop(reason) : TC_PASS_ON;
    else if (frame_destination(frame) == shared->fabric.me)
        verdict = deliver(shared, skb, frame);
    else
        verdict = forward(shared, &cpu->counters, snapshot, skb, frame, started);
    if (verdict != TC_PASS_ON)
        count_received(&cpu->counters, port, frame_length);
    if (verdict != TC_PASS_ON && reason == NO_DROP)
        count_received_from(&cpu->counters, port, seat, colour, frame_length);
    if (verdict == TC_ACT_REDIRECT)
        finish_timing(cpu, started, 1);
    return verdict;
}
