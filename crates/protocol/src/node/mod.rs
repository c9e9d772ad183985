//! The node, which joins the parts of the protocol and decides nothing that one of them could.
//!
//! | file | holds |
//! |---|---|
//! | `mod.rs` | The parts, what the caller tells them, and what it reads back. |
//! | `receive.rs` | The way of a control frame to its part. |
//! | `joining.rs` | The way of an applicant's request, and retirement. |
//! | `tick.rs` | The timed work, in order. |

mod joining;
mod receive;
mod tick;

use std::sync::Arc;

use bytes::Bytes;
use dpillar_forwarding::{Fib, Forwarder, RouteTable, Time};
use dpillar_topology::{Membership, Port, Server};
use dpillar_wire::Colour;
use dpillar_wire::control::{HeaderFields, Message, Standing};

use crate::cabling::Cabling;
use crate::context::Context;
use crate::faults::Faults;
use crate::faults::map::FaultMap;
use crate::fib::{ByIdentity, FibCache, FibInputs};
use crate::joining::Registrar;
use crate::loss::Loss;
use crate::membership::Agreement;
use crate::neighbors::{HelloExtras, NeighborEvent, Neighbors, Nic};
use crate::output::Output;
use crate::probes::{self, Probes, Relay, Way};
use crate::routes::{HostPrefixes, Routes};
use crate::settings::Settings;

/// The protocol's state machine for one server.
pub struct Node {
    cx: Context,
    neighbors: Neighbors,
    membership: Agreement,
    registrar: Registrar,
    faults: Faults,
    routes: Routes,
    cabling: Cabling,
    loss: Loss,
    probes: Probes,
    fib: FibCache,
    /// Whether this server has been told to drain.
    is_drained: bool,
    /// Whether hellos say that this server wants no transit traffic, being drained or starting.
    is_stub: bool,
    /// Whether the node has settled and learnt the routes at least once.
    has_ever_started: bool,
    /// Whether [`Self::leave`] has been called.
    has_left: bool,
    /// When the next tick is due. A call much later than this shows a stall.
    deadline: Time,
}

/// A node's parts at one moment, for reading only.
#[derive(Clone, Copy)]
pub struct NodeView<'a> {
    pub now: Time,
    pub settings: &'a Settings,
    pub neighbors: &'a Neighbors,
    pub membership: &'a Agreement,
    pub faults: &'a FaultMap,
    pub routes: &'a Routes,
    pub cabling: &'a Cabling,
    pub loss: &'a Loss,
}

impl Node {
    /// Makes a node that has no NICs yet. `seed` must be secret and never used before, since
    /// session numbers and challenge nonces are drawn from it.
    pub fn new(settings: Settings, seed: [u8; 32], now: Time) -> Self {
        let mut cx = Context::new(settings, seed, now);
        Self {
            neighbors: Neighbors::new(&mut cx),
            membership: Agreement::new(&cx),
            registrar: Registrar::new(),
            faults: Faults::new(&mut cx),
            routes: Routes::new(&mut cx),
            cabling: Cabling::new(&mut cx),
            loss: Loss::default(),
            probes: Probes::default(),
            fib: FibCache::new(&cx.settings),
            is_drained: false,
            is_stub: true,
            has_ever_started: false,
            has_left: false,
            deadline: now,
            cx,
        }
    }

    /// Applies new settings. The routes, announcements, timers, loss settings, keys and members
    /// may differ, and so may the routing if it can share a fabric with the old one.
    pub fn reconfigure(&mut self, settings: Settings, now: Time) {
        self.cx.now = now;
        let old = std::mem::replace(&mut self.cx.settings, settings);
        self.routes.reconfigure(&self.cx);
        self.membership.reconfigure(&mut self.cx, &old);
        self.cabling.survey_soon(&mut self.cx);
        self.neighbors.reconfigure(&mut self.cx, &old);
        self.pass_on_neighbor_events();
    }

    /// Tells the node which NIC a port has. `None` means that it is missing or has no carrier,
    /// which takes all its links down at once.
    pub fn set_nic(&mut self, port: Port, nic: Option<Nic>, now: Time) {
        self.cx.now = now;
        if self.neighbors[port].nic == nic {
            return;
        }
        if nic.is_none() && !self.neighbors[port].links.is_alone() {
            self.faults.note_lost_carrier(port);
        }
        self.loss.note_new_nic(port, nic, now);
        self.neighbors.set_nic(&mut self.cx, port, nic);
        self.pass_on_neighbor_events();
    }

    /// Sets a NIC's line rate in bits a second. `None` if its driver does not know it.
    pub fn set_speed(&mut self, port: Port, speed: Option<u64>) {
        self.loss.set_speed(port, speed);
    }

    /// Notes that a worker has not been reading, so that frames may have arrived uncounted.
    pub fn note_stuck_worker(&mut self, now: Time) {
        self.loss.note_missed_frames(now);
    }

    /// Replaces the host's addresses and routes that are to be announced.
    pub fn set_host_prefixes(&mut self, found: HostPrefixes, now: Time) {
        self.cx.now = now;
        self.routes.set_host_prefixes(&self.cx, found);
    }

    /// Asks the fabric to keep transit traffic off this server, or stops asking.
    pub fn set_drained(&mut self, drained: bool) {
        self.is_drained = drained;
    }

    /// Says goodbye in a last hello, so that neighbours need not wait for the hold time. The node
    /// then does nothing more, and its last FIB goes on forwarding what is already on its way.
    pub fn leave(&mut self, now: Time) {
        self.cx.now = now;
        self.has_left = true;
        self.routes.withdraw_all(&mut self.cx, &self.neighbors);
        for port in Port::BOTH {
            let extras = self.hello_extras(port);
            self.neighbors.say_goodbye(&mut self.cx, port, extras);
        }
    }

    /// Sends a probe that takes at most `limit` hops. Its echo, if one comes, is an
    /// [`Output::Echo`] with the same `id`.
    pub fn probe(&mut self, way: Way, id: u32, limit: u8, now: Time) {
        self.start_request(way, Message::Probe { id, limit }, now);
    }

    /// Asks a server about its links. The answer is an [`Output::LinkReport`] with the same `id`,
    /// or an [`Output::Echo`] from where the query could go no further.
    pub fn query_links(&mut self, destination: Server, id: u32, now: Time) {
        self.start_request(Way::hashed(destination, id), Message::LinkQuery(id), now);
    }

    /// A challenge to a random neighbour whose link is up, for the caller to send. Its answer comes
    /// out as [`Output::Answered`]. `None` if no link on the port is up.
    pub fn challenge_frame(&mut self, port: Port, nonce: u64) -> Option<Bytes> {
        self.neighbors.challenge_frame(&mut self.cx, port, nonce)
    }

    /// Broadcasts any message in a port's session, for a test that plays a faulty daemon.
    pub fn broadcast(&mut self, port: Port, message: Message) {
        self.cx.broadcast(port, message);
    }

    /// Takes what the node has to send and to report. Publish [`Self::fib`] before sending these
    /// frames, since a neighbour may send data as soon as it reads a hello.
    pub fn outputs(&mut self) -> std::vec::Drain<'_, Output> {
        self.cx.outputs.drain(..)
    }

    /// The current FIB. It is the same `Arc` until something that forwarding depends on changes.
    pub fn fib(&mut self) -> &Arc<Fib> {
        self.forwarder().fib()
    }

    /// The node's own forwarder, over the current FIB.
    pub fn forwarder(&mut self) -> &mut Forwarder {
        self.fib.forwarder(self.fib_inputs())
    }

    pub fn view(&self, now: Time) -> NodeView<'_> {
        NodeView {
            now,
            settings: &self.cx.settings,
            neighbors: &self.neighbors,
            membership: &self.membership,
            faults: self.faults.map(),
            routes: &self.routes,
            cabling: &self.cabling,
            loss: &self.loss,
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.cx.settings
    }

    /// The servers that exist, as the whole fabric has agreed.
    pub fn members(&self) -> &Membership {
        &self.membership.in_force.members
    }

    pub fn faults(&self) -> &FaultMap {
        self.faults.map()
    }

    pub fn route_table(&self) -> &Arc<RouteTable> {
        self.routes.table()
    }

    /// The colour that the data path is to give its frames from now on.
    pub fn colour(&self) -> Colour {
        self.loss.colour()
    }

    /// Whether a check is deciding if a cable is lossy, and needs to know of a stuck worker.
    pub fn is_checking(&self) -> bool {
        self.loss.is_checking()
    }

    /// Whether this server has been told to drain, or has been retired.
    pub fn is_drained(&self) -> bool {
        self.is_drained
            || self.roster().standing(self.cx.settings.identity) == Some(Standing::Retired)
    }

    /// Whether this server has settled and knows the routes. Until then it stays drained: flows
    /// that came to it as a holder could be refused, or be for a prefix that it had in an earlier
    /// run.
    pub fn has_started(&self, now: Time) -> bool {
        self.neighbors.is_settled(now) && self.routes.are_known(&self.cx.settings)
    }

    fn fib_inputs(&self) -> FibInputs {
        FibInputs {
            routing: self.cx.settings.routing,
            outages: self.faults.map().outages().clone(),
            established: self.membership.in_force.established.clone(),
            restarting: self.faults.restarting(),
            routes: ByIdentity(self.routes.table().clone()),
            is_starting: !self.has_ever_started,
            usable_seats: Port::BOTH.map(|port| self.loss.usable_seats(&self.neighbors[port])),
            adjacencies: Port::BOTH.map(|port| self.neighbors[port].adjacencies().clone()),
        }
    }

    fn hello_extras(&self, port: Port) -> HelloExtras {
        HelloExtras {
            is_stub: self.is_stub,
            other_nic: self.cabling.other_nic(port),
            fault_digest: self.faults.map().digest(),
            announcement_digest: self.routes.digest(),
            roster_digest: self.roster().digest(),
        }
    }

    /// Tells the other parts what has changed among the neighbours.
    fn pass_on_neighbor_events(&mut self) {
        let is_settled = self.neighbors.is_settled(self.cx.now);
        for event in self.neighbors.take_events() {
            match event {
                NeighborEvent::PeersChanged(port) => {
                    let heard = &self.neighbors[port];
                    self.membership.flooded.follow_peers(heard);
                    self.faults.flooded.follow_peers(heard);
                    self.routes.flooded.follow_peers(heard);
                    self.loss.follow_peers(heard);
                }
                NeighborEvent::LinkChanged(neighbor) => {
                    self.faults.note_link_change(neighbor, self.cx.now);
                }
                NeighborEvent::StubCameUp(neighbor) if is_settled => {
                    self.faults.enter_as_drained(&mut self.cx, neighbor);
                }
                NeighborEvent::StubCameUp(_) => {}
            }
        }
    }

    /// Starts a request on its way, as if it had arrived at the left port having taken no hop.
    fn start_request(&mut self, way: Way, request: Message, now: Time) {
        self.cx.now = now;
        let header = probes::first_header(&self.cx, way);
        self.relay(Port::Left, header, request);
    }

    fn relay(&mut self, arrival: Port, header: HeaderFields, message: Message) {
        let now = self.cx.now;
        match message {
            _ if header.destination != self.cx.settings.identity => {}
            Message::JoinRequest(request) => return self.judge(header.source, &request),
            Message::JoinAnswer(answer) => return self.pass_on_answer(answer),
            _ => {}
        }
        let mut relay = Relay {
            arrival,
            forwarder: self.fib.forwarder(self.fib_inputs()),
            link_report: &|id| self.loss.link_report(&self.neighbors, id, now),
        };
        self.probes.relay(&mut self.cx, &mut relay, header, message);
    }
}
