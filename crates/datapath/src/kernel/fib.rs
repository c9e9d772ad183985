//! Translates a FIB into the form that the programs read: `struct fib` in `bpf/layout.h`.
//!
//! `table.rs` writes the hash table in it, and `steering.rs` puts the finished copy in force.

use std::sync::atomic::Ordering::Relaxed;

use dpillar_forwarding::{Adjacency, Fib, PortAdjacencies, sender_key};
use dpillar_routing::Routing;
use dpillar_topology::fill::Layer;
use dpillar_topology::{Membership, Server};
use dpillar_wire::fold::{self, FabricAddress, Fields};
use dpillar_wire::{Kind, ethernet};

use super::layout::{self, Frontier, KernelFib, MIN, MIN_ECMP, SP, SP_ANTICLOCKWISE, store_bytes};

/// Writes every field except the generation and the hash table.
pub fn write_all_but_the_table(fib: &Fib, into: &KernelFib) {
    let members = fib.outages.established();
    let routing = match fib.router.routing() {
        Routing::MinEcmp | Routing::Adaptive => MIN_ECMP,
        Routing::Min => MIN,
        // DPillarSP could loop with the detours round missing servers.
        _ if !members.is_whole() => MIN_ECMP,
        Routing::Sp => SP,
        Routing::SpAnticlockwise => SP_ANTICLOCKWISE,
    };
    into.routing.store(routing, Relaxed);
    write_retired(members, fib.identity(), into);
    write_frontier(members, &into.frontier);
    let any_damaged = fib.outages.damaged().next().is_some();
    into.damaged.store(any_damaged.into(), Relaxed);
    let any_drained = fib.outages.drained().next().is_some();
    into.drained.store(any_drained.into(), Relaxed);
    write_adjacencies(fib, into);
}

/// One of a port's neighbours that are up, if it has any.
pub fn any_neighbor(port: &PortAdjacencies) -> Option<&Adjacency> {
    port.by_seat.iter().flatten().next()
}

/// Writes the filter that tells the programs which destinations' usual paths could meet a retired
/// server. A hop can only set a digit to the destination's, so a usual path meets a server only if
/// each digit of that server is either this server's or the destination's.
fn write_retired(members: &Membership, me: Server, into: &KernelFib) {
    let fabric = members.fabric();
    let retired = members.absent();
    into.retired.store((!retired.is_empty()).into(), Relaxed);
    for (position, field) in (0..fabric.k()).zip(&into.digits_past_retired) {
        let mut destination_digits = 0;
        for &server in retired {
            let digit = fabric.digit(server, position);
            if digit == fabric.digit(me, position) {
                destination_digits = u64::MAX;
            } else {
                destination_digits |= 1 << (digit % u64::BITS);
            }
        }
        field.store(destination_digits, Relaxed);
    }
}

/// Describes where the fill order stops, for `bpf/members.h`. See `topology/fill.rs` for layers.
fn write_frontier(members: &Membership, into: &Frontier) {
    let fabric = members.fabric();
    let last = members.last_filled();
    let layer = Layer::of(fabric, last);
    let turn = layer.turn_of(fabric.column(last));
    let fastest = layer.fastest_digit(turn);
    let packed = |place: u32| {
        let digit = fabric.digit(last, (fastest + place) % fabric.k());
        u64::from(digit) << (place * layout::digit_bits(fabric))
    };
    let last_row = (0..fabric.k()).map(packed).sum();
    into.last_row.store(last_row, Relaxed);
    let full_columns = (0..turn).map(|earlier| 1 << layer.column(earlier)).sum();
    let fields = [
        (&into.partial, (!members.is_all_filled()).into()),
        (&into.position, layer.position),
        (&into.value, layer.value),
        (&into.full_columns, full_columns),
        (&into.last_column, fabric.column(last)),
        (&into.fastest_digit, fastest),
    ];
    for (field, value) in fields {
        field.store(value, Relaxed);
    }
}

/// Writes each port's own addresses, and each seat's Ethernet headers and MTU. A seat whose
/// neighbour is not up gets zeros.
fn write_adjacencies(fib: &Fib, into: &KernelFib) {
    let seats = fib.router.fabric().n() as usize;
    for (index, port) in fib.ports.iter().enumerate() {
        // A port that has no neighbour up gets no address, so its frames go to the daemon.
        let own_mac = any_neighbor(port).map_or(0, |any| sender_key(any.own_mac()));
        into.macs[index].store(own_mac, Relaxed);
        let own_address = any_neighbor(port).map_or(0, |any| {
            let address = FabricAddress::of(any.own_mac(), ethernet::ethertype(&any.ethernet));
            sender_key(address.mac())
        });
        into.fabric_addresses[index].store(own_address, Relaxed);
        for seat in 0..seats {
            let adjacency = port.by_seat.get(seat).copied().flatten();
            let long = adjacency.map(neighbor_bytes);
            store_bytes(&into.neighbors[index][seat], &long.unwrap_or_default());
            let folded = adjacency.and_then(folding_bytes);
            store_bytes(&into.foldings[index][seat], &folded.unwrap_or_default());
        }
    }
}

/// An adjacency as a `struct neighbor`: the Ethernet header, and then the MTU.
fn neighbor_bytes(adjacency: Adjacency) -> [u8; 16] {
    let mut bytes = [0; _];
    let (ethernet, mtu) = bytes.split_at_mut(adjacency.ethernet.len());
    ethernet.copy_from_slice(&adjacency.ethernet);
    mtu.copy_from_slice(&adjacency.mtu.to_ne_bytes());
    bytes
}

/// An adjacency as a `struct folding`, if its link folds. That is a `struct neighbor` with `routed`
/// in place of the EtherType.
fn folding_bytes(adjacency: Adjacency) -> Option<[u8; 16]> {
    let link = adjacency.folding?;
    let mut ethernet = fold::header(link.to, link.from, Kind::IPV4, Fields::default());
    *ethernet.last_chunk_mut()? = [link.routed, link.udp].map(u8::from);
    Some(neighbor_bytes(Adjacency {
        ethernet,
        ..adjacency
    }))
}
