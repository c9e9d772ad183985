//! The control plane of one server, as a pure state machine (the "sans-I/O" style).
//!
//! A [`Node`] reads no clock and opens no socket, so the same code runs in the daemon and, for
//! whole fabrics on virtual time, in `sim`. Data frames never pass through it. Its caller:
//!
//! 1. hands it what has happened: [`Node::receive`] for a control frame, [`Node::set_nic`] for a
//!    change of carrier, [`Node::set_drained`] and [`Node::reconfigure`] for the operator's
//!    commands;
//! 2. calls [`Node::tick`], which does all that is due and returns the next deadline;
//! 3. publishes [`Node::fib`] to the workers, which forward by it (see `forwarding`);
//! 4. takes [`Node::outputs`], sends the frames among them, and logs or counts the rest.
//!
//! # How a failure spreads
//!
//! 1. The failure is detected in one of two ways:
//!    - **A server falls silent.** Its hellos stop, as in BFD. After the hold time that they gave,
//!      each neighbour's `expire_link_timers` forgets it.
//!    - **A cable is pulled.** The daemon of the server that it belongs to sees the carrier go, and
//!      calls [`Node::set_nic`]. It polls in `CarrierCounters::next_lost_carrier`, or failing that
//!      in `daemon/devices/carrier.rs`, and also hears from netlink.
//! 2. `refresh_links` takes the links down, which makes the FIB out of date, and triggers a hello.
//!    From here on this server steers round the failure.
//! 3. `report_port` finds that the fault map is now wrong about the port, and enters a record of
//!    which servers on that switch still reach each other.
//!    - The neighbours of a silent server wait up to 20 ms for each other's hellos, so that one can
//!      report for all. No record says that a server is dead: `diagnostics` infers that from the
//!      records of both its switches.
//!    - A server whose cable is pulled reports at once, and its neighbours need add nothing.
//! 4. `flood_records` broadcasts the record on each port that works, as in link-state flooding.
//! 5. On every other server, `receive_records` merges it into the fault map, invalidates the FIB,
//!    and queues the record to be flooded on the other port.
//! 6. `build_fib` makes a FIB that lists what is broken, and the daemon's `publish_fib` hands it to
//!    the workers, which take it with `Forwarder::adopt`. The node computes no paths for them: a
//!    worker searches for a detour when a packet first needs one, in `Detours::next_hop`.
//!
//! [`neighbors`] tells steps 1 and 2 in full, and [`faults`] steps 3 to 5. `docs/development/architecture.md`
//! has a glossary.
//!
//! # How a repair spreads
//!
//! 1. The devices thread sees the carrier return and calls [`Node::set_nic`], or a daemon starts.
//! 2. Hellos are heard again, and the two ends verify each other by the handshake.
//! 3. `refresh_links` brings the link up once both ends offer it. If it has been flapping, it waits
//!    for `expire_link_timers` to end its hold-down.
//! 4. `report_port` enters a withdrawal, which is flooded as the failure was.
//! 5. With the next FIB the flows' usual paths are whole again, so the workers go back to them.
//!
//! # Where things are
//!
//! This file has the node's state. Each part of the protocol adds its methods to `Node` in its own
//! module.
//!
//! | module | holds |
//! |---|---|
//! | `settings`, `output` | What a node is configured with, and what it hands back. |
//! | `receive`, `send` | The dispatch and the encoding of control frames. |
//! | `tick` | The timed work, in order. |
//! | `fib` | The building of the FIB. |
//! | `port_state` | All that is kept for one port. |
//! | `neighbors` | Hellos, the handshake, and the proof and the state of each link. |
//! | `faults` | The fault map, which is the link-state database. |
//! | `routes` | Announcements of prefixes, from which the route table is built. |
//! | `flooding` | The flooding that `faults` and `routes` share. |
//! | `membership` | Agreement on which servers exist. |
//! | `cabling`, `loss` | The detection of cabling mistakes, and of lossy cables. |
//! | `probes` | The frames of `ping`, `traceroute` and `top`. |
//! | `traffic` | What the node is told about data traffic. |
//! | `token_bucket` | The rate limiter. |

pub mod cabling;
pub mod diagnostics;
pub mod faults;
mod fib;
mod flooding;
mod loss;
pub mod membership;
pub mod neighbors;
mod output;
pub mod port_state;
mod probes;
mod receive;
mod routes;
mod send;
mod settings;
pub mod sim;
mod tick;
mod traffic;

use std::collections::BTreeMap;
use std::time::Duration;

pub use dpillar_forwarding::Time;
use dpillar_forwarding::{Forwarder, TokenBucket};
use dpillar_routing::Router;
use dpillar_topology::{Fabric, Port, SeatSet, Server};
use dpillar_wire::Mac;
use dpillar_wire::control::{Finding, Hello, Message};
use faults::ageing::Ageing;
use faults::graceful_restart::GracefulRestarts;
pub use faults::map::FaultMap;
use flooding::ByTopic;
use loss::Marking;
pub use loss::{CheckVerdict, LossSettings};
use membership::agreement::MembershipAgreement;
pub use neighbors::links::LinkState;
use neighbors::peers::Peers;
use neighbors::settling::Settling;
pub use output::Output;
use port_state::PortState;
use routes::RouteState;
pub use routes::{
    AnnounceSettings, HostPrefixes, MAX_IN_FABRIC, MAX_PER_SERVER, PrefixPolicy, StaticRoute,
};
pub use settings::{Settings, Timers};
pub use traffic::{LinkSample, PortSample, TrafficInput, TransitSample};

/// A NIC that is up and has a carrier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nic {
    pub mac: Mac,
    pub mtu: u16,
}

/// The protocol's state machine for one server.
pub struct Node {
    settings: Settings,
    router: Router,
    routes: RouteState,
    /// The state of each port, indexed by `Port::index`.
    ports: [PortState; 2],
    faults: FaultMap,
    ageing: Ageing,
    agreement: MembershipAgreement,
    /// The mistakes that each port's last survey showed, and since when it has shown each.
    suspected: [BTreeMap<Finding, Time>; 2],
    next_survey: Time,
    /// The findings that this server is responsible for putting in the fault map.
    findings_to_report: Vec<Finding>,
    marking: Marking,
    graceful_restarts: GracefulRestarts,
    /// Whether this server has been told to drain.
    drained: bool,
    /// Whether [`Self::leave`] has been called.
    has_left: bool,
    /// Whether the node has settled and learnt the routes at least once.
    has_ever_started: bool,
    settling: Settling,
    /// When the next tick is due. A call much later than this shows a stall.
    deadline: Time,
    /// The current FIB, in a forwarder for probes and tests of reachability. `None` if the FIB is
    /// out of date, and is to be built when it is next needed.
    forwarder: Option<Forwarder>,
    /// Limits the records that this server enters about its own drain and findings.
    server_report_limit: TokenBucket,
    /// Limits the probes, link queries and answers that this server handles.
    probe_limit: TokenBucket,
    /// The stream of random bytes that [`random_u64`] reads.
    random: blake3::OutputReader,
    outputs: Vec<Output>,
}

impl Node {
    /// Makes a node that has no NICs yet. `seed` must be secret and never used before, since
    /// session numbers and challenge nonces are drawn from it.
    pub fn new(settings: Settings, seed: [u8; 32], now: Time) -> Self {
        let fabric = settings.addressing.fabric();
        let mut random = blake3::Hasher::new_keyed(&seed).finalize_xof();
        let mut faults = FaultMap::new(fabric);
        faults.set_members(settings.members.clone());
        Self {
            router: Router::new(fabric, settings.routing),
            routes: RouteState::new(&settings, now),
            ports: Port::BOTH.map(|port| PortState::new(&settings, port, random_u64(&mut random))),
            faults,
            ageing: Ageing::new(now),
            agreement: MembershipAgreement::new(&settings.members, now),
            suspected: Default::default(),
            next_survey: now,
            findings_to_report: Vec::new(),
            marking: Marking::default(),
            graceful_restarts: GracefulRestarts::default(),
            drained: false,
            has_left: false,
            has_ever_started: false,
            settling: Settling::after_start(now, settings.timers),
            deadline: now,
            forwarder: None,
            server_report_limit: faults::REPORT_LIMIT,
            probe_limit: probes::PROBE_LIMIT,
            random,
            outputs: Vec::new(),
            settings,
        }
    }

    /// Applies new settings. The routes, announcements, timers, loss settings, keys and members
    /// may differ, and so may the routing if it can share a fabric with the old one.
    pub fn reconfigure(&mut self, settings: Settings, now: Time) {
        self.router = self.router.with_routing(settings.routing);
        self.routes.reconfigure(&settings, now);
        let old = std::mem::replace(&mut self.settings, settings);
        if old.members != self.settings.members {
            self.replace_own_membership(now);
        }
        self.invalidate_fib();
        self.next_survey = now;
        for port_state in &mut self.ports {
            if old.keyring != self.settings.keyring {
                port_state.peers.question_all(now);
            }
            port_state.restart_hellos(now);
        }
    }

    /// Tells the node which NIC a port has. `None` means that it is missing or has no carrier,
    /// which takes all its links down at once.
    pub fn set_nic(&mut self, port: Port, nic: Option<Nic>, now: Time) {
        let port_state = &mut self.ports[port];
        if port_state.nic != nic {
            port_state.nic = nic;
            if nic.is_none() {
                port_state.peers = Peers::default();
                // Test frames that met no carrier say nothing of the cable's loss.
                port_state.cable.check = None;
                port_state.has_lost_carrier = !port_state.links.is_alone();
            }
            // A new MTU brings new sockets, and frames can be lost between the old and the new.
            port_state.load_meter.note_missed_frames(now);
            port_state.trigger_hello(now);
            self.refresh_links(port, now);
        }
    }

    /// Asks the fabric to keep transit traffic off this server, or stops asking.
    pub fn set_drained(&mut self, drained: bool) {
        self.drained = drained;
    }

    /// Says goodbye in a last hello, so that neighbours need not wait for the hold time. The node
    /// then does nothing more, and its last FIB goes on forwarding what is already on its way.
    pub fn leave(&mut self, now: Time) {
        self.has_left = true;
        self.withdraw_findings(now);
        self.withdraw_announcements(now);
        for port in Port::BOTH {
            let hello = self.ports[port].hello(&self.settings, self.digests());
            self.broadcast(
                port,
                Message::Hello(Hello {
                    leaving: true,
                    ..hello
                }),
            );
        }
    }

    /// Takes what the node has to send and to report. Publish [`Self::fib`] before sending these
    /// frames, since a neighbour may send data as soon as it reads a hello.
    pub fn outputs(&mut self) -> std::vec::Drain<'_, Output> {
        self.outputs.drain(..)
    }

    pub fn faults(&self) -> &FaultMap {
        &self.faults
    }

    pub fn is_drained(&self) -> bool {
        self.drained
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The state of each port, indexed by [`Port::index`].
    pub fn ports(&self) -> &[PortState; 2] {
        &self.ports
    }

    pub fn agreement(&self) -> &MembershipAgreement {
        &self.agreement
    }

    pub fn routes(&self) -> &RouteState {
        &self.routes
    }

    pub fn fabric(&self) -> Fabric {
        self.router.fabric()
    }

    /// The servers that belong at these seats of a port's switch.
    pub fn servers_in(&self, port_state: &PortState, seats: SeatSet) -> Vec<Server> {
        let seated = |seat| self.fabric().seated(port_state.switch, seat).0;
        seats.iter().map(seated).collect()
    }

    /// The digests of the flooded databases, which hellos carry.
    pub fn digests(&self) -> ByTopic<u64> {
        ByTopic {
            faults: self.faults.hello_digest(),
            announcements: self.routes.database.digest(),
        }
    }
}

/// The first multiple of `step` after `now`. Timers that are aligned in this way share their
/// wake-ups.
fn next_multiple(now: Time, step: Duration) -> Time {
    Time::from_nanos(((now.as_nanos() / step.as_nanos() + 1) * step.as_nanos()) as u64)
}

/// Draws the next random number.
fn random_u64(random: &mut blake3::OutputReader) -> u64 {
    let mut bytes = [0; 8];
    random.fill(&mut bytes);
    u64::from_be_bytes(bytes)
}
