// The benchmark's own XDP programs: a source of frames, and a sink that counts them.
#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define COPIES 16
#define FIRST_CONTROL_KIND 16
#define FABRIC_ADDRESS_MARK 0xd2
// Offsets in a folded frame of UDP over IPv4.
#define FIELDS_AT 10
#define DESTINATION_AT 30
#define PORTS_AT 34
#define HEADERS_LEN 38
// Server 0 has the address 10.77.0.1.
#define FIRST_ADDRESS 0x0a4d0001
#define MAX_DESTINATIONS 128

// The benchmark sets these before it loads the programs.
const volatile __u32 destination_count = 1;
const volatile __u32 destinations[MAX_DESTINATIONS] = {0};
const volatile __u32 sink_passes = 0;

// Every entry is the switch's end of the forwarder's cable.
struct {
    __uint(type, BPF_MAP_TYPE_DEVMAP);
    __uint(max_entries, COPIES);
    __uint(key_size, sizeof(__u32));
    __uint(value_size, sizeof(struct bpf_devmap_val));
} outlets SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, 1);
    __uint(key_size, sizeof(__u32));
    __uint(value_size, sizeof(__u64));
} arrivals SEC(".maps");

// Copying here is cheaper than sending, so one CPU can offer more than another can forward.
SEC("xdp")
int multiply(__attribute__((unused)) struct xdp_md *context) {
    return (int)bpf_redirect_map(&outlets, 0, BPF_F_BROADCAST);
}

// Gives each copy a flow of its own, and any of the destinations.
SEC("xdp/devmap")
int scatter(struct xdp_md *context) {
    __u8 *frame = (void *)(long)context->data;
    if (frame + HEADERS_LEN > (__u8 *)(long)context->data_end)
        return XDP_DROP;
    __u32 choice = bpf_get_prandom_u32() % destination_count;
    __u32 destination = destinations[choice % MAX_DESTINATIONS];
    *(__u32 *)(frame + PORTS_AT) = bpf_get_prandom_u32();
    *(__u32 *)(frame + DESTINATION_AT) = bpf_htonl(FIRST_ADDRESS + destination);
    return XDP_PASS;
}

// A veth takes frames from XDP only if it has GRO or a program. This is for one without GRO.
SEC("xdp")
int pass(__attribute__((unused)) struct xdp_md *context) {
    return XDP_PASS;
}

// Lets the daemons' control frames and proofs through, and counts the rest. It discards those,
// unless `sink_passes` is set.
SEC("xdp")
int sink(struct xdp_md *context) {
    const __u8 *frame = (void *)(long)context->data;
    if (frame + HEADERS_LEN > (__u8 *)(long)context->data_end)
        return XDP_PASS;
    if (frame[12] == 0x88 && frame[15] >= FIRST_CONTROL_KIND)
        return XDP_PASS;
    if (frame[0] == FABRIC_ADDRESS_MARK && !frame[FIELDS_AT] && !frame[FIELDS_AT + 1])
        return XDP_PASS;
    __u32 first = 0;
    __u64 *count = bpf_map_lookup_elem(&arrivals, &first);
    if (count)
        (*count)++;
    return sink_passes ? XDP_PASS : XDP_DROP;
}

char LICENSE[] SEC("license") = "MIT OR Apache-2.0";
