// The checks that tc and XDP both make on a folded frame from a NIC, as `Fib::unfold` does in
// `forwarding/folding.rs`. A frame that fails them goes to the daemon, which may know routes that
// the programs have yet to get.
#pragma once

#include "fold.h"

// What a folded frame stands for.
struct unfolded {
    struct path path;
    // The sender's seat, and the colour that it gave the frame.
    u32 seat;
    u32 colour;
};

// Returns false unless the frame is from a neighbour to this port's fabric address, holds all of
// its packet in its `length` bytes, and names a server at each end. Those two servers may then use
// the packet's addresses.
INLINE bool unfold(const struct shared *shared, const struct fib *fib, u32 port,
                   const struct frame *frame, u32 length, const struct packet *packet,
                   struct unfolded *unfolded) {
    if (receiver_mac(frame) != fib->fabric_addresses[port] || length < ETH_HLEN + packet->length)
        return false;
    u32 fields = folded_fields(frame);
    const struct slot *sender = find_slot(fib, KEY_SENDER(port) | folded_sender(frame));
    if (!sender)
        return false;
    u32 neighbor = sender_server(sender);
    unfolded->seat = sender_seat(sender);
    unfolded->colour = fields >> COLOUR_SHIFT & 1;
    struct path *path = &unfolded->path;
    path->hops = fields & MAX_FOLDED_HOPS;
    path->steering = folded_steering(frame);
    path->source =
        tagged_end(shared, packet->kind, packet->source, fields >> SOURCE_TAG_SHIFT & (TAGS - 1));
    if (path->source.server == NO_SERVER || (path->hops == 1 && path->source.server != neighbor))
        return false;
    path->destination =
        tagged_end(shared, packet->kind, packet->destination, fields >> DESTINATION_TAG_SHIFT);
    return path->destination.server != NO_SERVER;
}
