//! Builds the forwarding information base (FIB) from the node's state.
//!
//! The FIB is built lazily. A change only invalidates it, so a burst of changes costs one new FIB.

use std::sync::Arc;

use dpillar_forwarding::{Adjacency, Fib, Forwarder, PortAdjacencies, sender_key};
use dpillar_topology::Port;
use dpillar_wire::{HEADER_LEN, ethernet};

use super::port_state::PortState;
use super::{LinkState, Node, Settings};

impl Node {
    /// The current FIB. It is the same `Arc` until something that forwarding depends on changes.
    pub fn fib(&mut self) -> &Arc<Fib> {
        self.forwarder().fib()
    }

    /// The node's own forwarder, over the current FIB.
    pub(super) fn forwarder(&mut self) -> &mut Forwarder {
        match self.forwarder {
            Some(ref mut forwarder) => forwarder,
            None => {
                let fib = Arc::new(self.build_fib());
                self.forwarder.insert(Forwarder::new(fib))
            }
        }
    }

    /// Marks the FIB as out of date. Call it after changing anything that `build_fib` reads.
    pub(super) fn invalidate_fib(&mut self) {
        self.forwarder = None;
    }

    /// Marks the FIB as out of date only if a port's adjacencies differ from those in it. Every
    /// worker must go over to a new FIB, so a peer that changes no adjacency should not cause one.
    pub(super) fn invalidate_fib_if_adjacencies_changed(&mut self, port: Port) {
        let adjacencies = self.ports[port].adjacencies(&self.settings);
        self.forwarder
            .take_if(|forwarder| forwarder.fib().ports[port] != adjacencies);
    }

    fn build_fib(&self) -> Fib {
        let mut outages = self.faults.outages().clone();
        // Servers that have only just been added are kept free of transit traffic.
        let established = self.agreement.established.clone();
        outages.set_members(outages.members().clone(), established);
        // What this server sees on its own ports counts before the fault map has a record of it,
        // but only where that record is about to follow. While it starts, and of a new member, it
        // reports nothing. The others would then send its detours straight back to it.
        if self.has_ever_started {
            for port in &self.ports {
                let claimed = outages.claimed(port.switch, port.seat);
                let to_new_members = claimed - outages.established().seats(port.switch);
                outages.set_seat(port.switch, port.seat, port.usable_seats() | to_new_members);
            }
        }
        Fib {
            router: self.router.clone(),
            position: self.router.position(self.settings.identity),
            routes: self.routes.table.clone(),
            outages,
            restarting: self.graceful_restarts.servers(),
            is_starting: !self.has_ever_started,
            ports: self
                .ports
                .each_ref()
                .map(|port| port.adjacencies(&self.settings)),
        }
    }
}

impl PortState {
    /// This port's part of the FIB. Frames are sent only over links that are up, but are admitted
    /// from every verified neighbour, since the far end may see the link come up first.
    fn adjacencies(&self, settings: &Settings) -> PortAdjacencies {
        let Some(nic) = self.nic else {
            return PortAdjacencies::default();
        };
        let common_mtu = self.common_mtu();
        let adjacency = |seat| {
            let link = self.links.get(seat);
            if link.state != LinkState::Up {
                return None;
            }
            let ethernet = ethernet::header(link.peer?.mac, nic.mac, settings.ethertype);
            let mtu = common_mtu.min(self.peer_of(link)?.hello.mtu);
            let mtu = mtu.saturating_sub(HEADER_LEN as u16);
            Some(Adjacency { ethernet, mtu })
        };
        PortAdjacencies {
            by_seat: settings
                .addressing
                .fabric()
                .seats()
                .map(adjacency)
                .collect(),
            senders: self
                .links
                .iter()
                .filter_map(|(seat, link)| Some((sender_key(link.peer?.mac), seat)))
                .collect(),
        }
    }
}
