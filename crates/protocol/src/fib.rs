//! The forwarding information base (FIB), as a function of its inputs.
//!
//! Nothing marks the FIB as out of date. Whoever asks for it brings the inputs, and it is built
//! again if they differ from last time. So a burst of changes costs one new FIB, and a change that
//! forwarding cannot see costs none, which matters because every worker must go over to each.

use std::sync::Arc;

use dpillar_forwarding::{Fib, Forwarder, PortAdjacencies, RouteTable};
use dpillar_routing::outages::Outages;
use dpillar_routing::{Router, Routing};
use dpillar_topology::{Membership, PerPort, Port, SeatSet, Server};
use rustc_hash::FxHashSet;

use crate::settings::Settings;

/// All that a FIB is made from. The large inputs are shared with their owners, which copy on write.
/// One that has not changed is therefore the same allocation, and is compared in one step.
#[derive(PartialEq)]
pub struct FibInputs {
    pub routing: Routing,
    /// What the fault map says.
    pub outages: Arc<Outages>,
    /// The members that may carry transit traffic, which new ones may not.
    pub established: Membership,
    pub restarting: FxHashSet<Server>,
    pub routes: ByIdentity<RouteTable>,
    /// Whether the node has yet to settle and learn the routes for the first time.
    pub is_starting: bool,
    /// The seats that each port may send data to, and its own.
    pub usable_seats: PerPort<SeatSet>,
    pub adjacencies: PerPort<Arc<PortAdjacencies>>,
}

/// A shared value that equals only itself.
pub struct ByIdentity<T>(pub Arc<T>);

impl<T> PartialEq for ByIdentity<T> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// The last FIB, and what it was made from.
pub struct FibCache {
    identity: Server,
    router: Router,
    last: Option<(FibInputs, Forwarder)>,
}

impl FibCache {
    pub fn new(settings: &Settings) -> Self {
        Self {
            identity: settings.identity,
            router: Router::new(settings.fabric(), settings.routing),
            last: None,
        }
    }

    /// The healthy fabric's routing tables.
    pub fn router(&self) -> &Router {
        &self.router
    }

    /// The FIB of these inputs, in a forwarder for probes and tests of reachability.
    pub fn forwarder(&mut self, inputs: FibInputs) -> &mut Forwarder {
        let forwarder = match self.last.take() {
            Some((before, forwarder)) if before == inputs => forwarder,
            _ => Forwarder::new(Arc::new(self.build(&inputs))),
        };
        &mut self.last.insert((inputs, forwarder)).1
    }

    fn build(&self, inputs: &FibInputs) -> Fib {
        let mut outages = Outages::clone(&inputs.outages);
        outages.set_members(outages.members().clone(), inputs.established.clone());
        // What this server sees on its own ports counts before the fault map has a record of it,
        // but only where that record is about to follow. While it starts, and of a new member, it
        // reports nothing. The others would then send its detours straight back to it.
        if !inputs.is_starting {
            for port in Port::BOTH {
                let (switch, seat) = outages.fabric().cable(self.identity, port);
                let to_new_members =
                    outages.claimed(switch, seat) - inputs.established.seats(switch);
                outages.set_seat(switch, seat, inputs.usable_seats[port] | to_new_members);
            }
        }
        Fib {
            router: self.router.with_routing(inputs.routing),
            position: self.router.position(self.identity),
            routes: inputs.routes.0.clone(),
            outages,
            restarting: inputs.restarting.clone(),
            is_starting: inputs.is_starting,
            ports: Port::BOTH.map(|port| PortAdjacencies::clone(&inputs.adjacencies[port])),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture;

    #[test]
    fn the_fib_is_built_again_exactly_when_an_input_differs() {
        let settings = fixture::settings(Server(0));
        let routes = Arc::new(RouteTable::new(settings.addressing, Vec::new()));
        let mut cache = FibCache::new(&settings);
        let mut fib_of = |outages: &Arc<Outages>| {
            let inputs = FibInputs {
                routing: settings.routing,
                outages: outages.clone(),
                established: settings.members.clone(),
                restarting: FxHashSet::default(),
                routes: ByIdentity(routes.clone()),
                is_starting: true,
                usable_seats: [SeatSet::EMPTY; 2],
                adjacencies: Default::default(),
            };
            cache.forwarder(inputs).fib().clone()
        };
        let mut outages = Arc::new(Outages::none(settings.fabric()));
        let first = fib_of(&outages);
        Arc::make_mut(&mut outages).set_drained(Server(3), false);
        assert!(Arc::ptr_eq(&first, &fib_of(&outages)));
        Arc::make_mut(&mut outages).set_drained(Server(3), true);
        assert!(fib_of(&outages).outages.is_drained(Server(3)));
    }
}
