// The ways in which a tc program ends: it drops a buffer, redirects it, or passes it on.
#pragma once

#include "route.h"

#include <linux/pkt_cls.h>

// Lets the device's other programs run, and then the kernel's own handling.
#define TC_PASS_ON TC_ACT_UNSPEC

INLINE int drop(enum drop_reason reason) {
    count_drop(reason);
    return TC_ACT_SHOT;
}

// Removes whatever follows the first `length` bytes of a frame.
INLINE bool trim_padding(struct __sk_buff *skb, u32 length) {
    return skb->len == length || !bpf_skb_change_tail(skb, length, 0);
}

INLINE int send_to_nic(const struct shared *shared, int hop) {
    u32 nic = shared->devices.nics[HOP_PORT(hop)];
    return nic ? (int)bpf_redirect(nic, 0) : drop(DROP_SEND_FAILED);
}

// Hands a folded frame to the TAP device. The macvlan on it takes any unicast frame for its own.
INLINE int send_to_host(const struct shared *shared, struct __sk_buff *skb) {
    // The packet bears the number of the NIC's receive queue. The TAP device may have no such
    // queue, and RPS warns of that.
    skb->queue_mapping = 0;
    return (int)bpf_redirect(shared->devices.host, BPF_F_INGRESS);
}
