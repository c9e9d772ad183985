// Finishes a UDP checksum that the sender has left to its NIC.
//
// A veth passes a packet on with its checksum unfinished, and with a note that says so. A redirect
// by XDP loses the note, and the receiver would then drop the packet. XDP cannot read the note
// either, but an unfinished checksum is the sum of the pseudo-header alone. A finished one that
// happens to have that value comes out of this unchanged.
#pragma once

#include "ip.h"

// The bytes that are summed at a time, which must fit on the stack.
#define SUM_CHUNK 128
// Enough chunks for the largest MTU that the daemon works with.
#define MAX_SUM_CHUNKS 128

// Reduces a sum below 2^48 to 16 bits, in one's complement arithmetic.
INLINE u32 reduce_sum(u64 sum) {
    sum = (sum & 0xffff) + (sum >> 16 & 0xffff) + (sum >> 32);
    sum = (sum & 0xffff) + (sum >> 16);
    return (u16)(sum + (sum >> 16));
}

INLINE u64 sum_address(struct address address) {
    return (address.high >> 32) + (u32)address.high + (address.low >> 32) + (u32)address.low;
}

// The sum of the chunk of a frame that begins at `offset`, up to the frame's `length`.
GLOBAL u32 sum_chunk(struct xdp_md *context, u32 offset, u32 length) {
    __be32 chunk[SUM_CHUNK / sizeof(__be32)] = {};
    u64 last = length - offset < SUM_CHUNK ? length - offset - 1 : SUM_CHUNK - 1;
    OPAQUE(last);
    bpf_xdp_load_bytes(context, offset, chunk, last % SUM_CHUNK + 1);
    return bpf_csum_diff(NULL, 0, chunk, sizeof(chunk), 0);
}

// Finishes the checksum of the datagram that lies from `start` to the end of a frame.
GLOBAL int finish_checksum(struct xdp_md *context, u32 start, u32 length) {
    u64 sum = 0;
#pragma clang loop unroll(disable)
    for (u32 chunk = 0; chunk < MAX_SUM_CHUNKS && start + chunk * SUM_CHUNK < length; chunk++)
        sum += sum_chunk(context, start + chunk * SUM_CHUNK, length);
    // In UDP a checksum of 0 means that there is none, so it is sent as its other form.
    u16 checksum = ~reduce_sum(sum);
    if (!checksum)
        checksum = 0xffff;
    u32 at = start + __builtin_offsetof(struct udp_header, checksum);
    return !bpf_xdp_store_bytes(context, at, &checksum, sizeof(checksum));
}

// Makes sure that a packet without padding has no unfinished UDP checksum. A fragment never has.
INLINE bool ensure_checksum(struct xdp_md *context, const struct packet *packet) {
    if (packet->protocol != UDP || packet->part != WHOLE_DATAGRAM)
        return true;
    u64 pseudo_header = sum_address(packet->source) + sum_address(packet->destination) + UDP +
                        packet->length - packet->header_length;
    return packet->udp_checksum != reduce_sum(pseudo_header) ||
           finish_checksum(context, ETH_HLEN + packet->header_length, ETH_HLEN + packet->length);
}
