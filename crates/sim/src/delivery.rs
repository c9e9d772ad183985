//! Follows a data frame through a simulated fabric, and gives the distances to check its path by.

use std::collections::VecDeque;

use dpillar_forwarding::{Decision, Forwarder};
use dpillar_topology::{Port, Server};
use dpillar_wire::MAX_HOPS;

use super::{FULL_FRAME_BYTES, NicId, Sim};

/// Why [`Sim::deliver`] could not deliver a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeliveryFailure {
    /// This server knew that there is no path.
    Unreachable(Server),
    /// The frame was sent where nothing receives it, or where the wrong NIC does.
    Wire,
    /// The frame used up its hop limit.
    Loop,
}

impl Sim {
    /// The number of hops from `from` to every server, by breadth-first search over what truly
    /// works. It is the oracle for routing, and takes the fabric to be cabled and configured as
    /// planned.
    pub fn true_distances(&self, from: Server) -> Vec<Option<u32>> {
        let mut distances = vec![None; self.machines.len()];
        distances[from.0 as usize] = Some(0);
        let mut queue = VecDeque::from([(from, 0)]);
        while let Some((at, hops)) = queue.pop_front() {
            for port in Port::BOTH {
                let switch = self.fabric.cable(at, port).0;
                for seat in self.fabric.seats() {
                    let (next, next_port) = self.fabric.seated(switch, seat);
                    let distance = &mut distances[next.0 as usize];
                    if distance.is_none() && self.link_works((at, port), (next, next_port)) {
                        *distance = Some(hops + 1);
                        queue.push_back((next, hops + 1));
                    }
                }
            }
        }
        distances
    }

    /// Follows a full-sized data frame through the running nodes' own forwarders and the switches,
    /// with no time passing, to whichever server has the identity `to`. Returns its path, with both
    /// ends, which names servers by their places.
    pub fn deliver(
        &mut self,
        from: Server,
        to: Server,
        flow: u32,
    ) -> Result<Vec<Server>, DeliveryFailure> {
        let mut path = vec![from];
        let mut at = from;
        let mut hops = 0;
        while self.identity_at(at) != to {
            if hops == MAX_HOPS {
                return Err(DeliveryFailure::Loop);
            }
            at = self.forward(at, to, flow, hops)?;
            path.push(at);
            hops += 1;
        }
        Ok(path)
    }

    /// Like [`Self::deliver`], but time passes while the frame is held for being in a loop. Its
    /// hops take no time, which is the worst case.
    #[cfg(test)]
    pub fn deliver_in_time(
        &mut self,
        from: Server,
        to: Server,
        flow: u32,
    ) -> Result<(), DeliveryFailure> {
        let mut at = from;
        for hops in 0..MAX_HOPS {
            if hops >= dpillar_forwarding::LOOP_HOPS {
                self.run(dpillar_forwarding::LOOP_WAIT);
            }
            at = self.forward(at, to, flow, hops)?;
            if self.identity_at(at) == to {
                return Ok(());
            }
        }
        Err(DeliveryFailure::Loop)
    }

    /// Takes a data frame one hop on from `at`, and returns the place where it arrives.
    fn forward(
        &mut self,
        at: Server,
        to: Server,
        flow: u32,
        hops: u8,
    ) -> Result<Server, DeliveryFailure> {
        let node = self.machines[at.0 as usize]
            .node
            .as_mut()
            .ok_or(DeliveryFailure::Wire)?;
        let Decision::Out(hop, adjacency) = decide(node.forwarder(), to, flow, hops) else {
            return Err(DeliveryFailure::Unreachable(at));
        };
        let sender = (at, hop.port());
        let (destination, source) = (adjacency.neighbor_mac(), adjacency.own_mac());
        let receives =
            |&nic: &NicId| self.accepts(nic, &adjacency.ethernet) && self.carries_data(sender, nic);
        let mut receivers = self.switching.receivers(sender, destination).into_iter();
        let (next, port) = receivers.find(receives).ok_or(DeliveryFailure::Wire)?;
        let is_intended_nic = self.identity_at(next) == hop.server && port == hop.kind.arrival();
        if source != self.mac(sender) || !is_intended_nic {
            return Err(DeliveryFailure::Wire);
        }
        Ok(next)
    }

    /// The identity of the daemon in a place, or the planned one if none is running there.
    fn identity_at(&self, place: Server) -> Server {
        self.node(place)
            .map_or(place, |node| node.settings().identity)
    }

    /// Whether full-sized frames pass both ways between two NICs.
    fn link_works(&self, one: NicId, other: NicId) -> bool {
        self.carries_data(one, other) && self.carries_data(other, one)
    }

    fn carries_data(&self, from: NicId, to: NicId) -> bool {
        self.can_cross(from, to, FULL_FRAME_BYTES)
            && !(self.counts_grey_faults && self.cables.harms_data(from, to))
    }
}

/// A forwarder's decision for a frame, once any search for a detour has finished.
fn decide(forwarder: &mut Forwarder, to: Server, flow: u32, hops: u8) -> Decision {
    loop {
        match forwarder.decide(to, flow, hops) {
            Decision::Pending => forwarder.run_searches(),
            decision => return decision,
        }
    }
}
