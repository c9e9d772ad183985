// The ways in which a tc program ends: it drops a buffer, redirects it, or passes it on.
#pragma once

#include "counters.h"

#include <linux/pkt_cls.h>

// Lets the device's other programs run, and then the kernel's own handling.
#define TC_PASS_ON TC_ACT_UNSPEC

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
