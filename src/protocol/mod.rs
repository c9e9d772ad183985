//! One server's logic as a pure state machine. It is handed frames and the time, and leaves frames
//! to send, events, a view for the forwarders, and its next deadline.

pub mod cabling;
pub mod faults;
mod flooding;
mod loss;
pub mod membership;
pub mod neighbors;
pub mod port_state;
mod probes;
mod receive;
mod routes;
mod send;
#[cfg(any(test, feature = "internals"))]
pub mod sim;
mod token_bucket;
mod traffic;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

pub use faults::map::FaultMap;
use faults::{ageing::Ageing, graceful_restart::GracefulRestarts};
use flooding::ByTopic;
use loss::Marking;
pub use loss::{LossSettings, Verdict};
use membership::agreement::Agreement;
pub use neighbors::links::LinkState;
use neighbors::{peers::Peers, settling::Settling};
use port_state::PortState;
use routes::Routes;
pub use routes::{Announce, HostPrefixes, MAX_IN_FABRIC, MAX_PER_SERVER, Policy, StaticRoute};
pub use token_bucket::TokenBucket;
use traffic::BusyWindow;
pub use traffic::{LinkSample, PortSample, TrafficInput, TransitSample};

use crate::forwarding::{DropReason, Fib, Forwarder};
use crate::routing::{Router, Routing};
use crate::topology::{Addressing, Fabric, Membership, Port, SeatSet, Server};
use crate::wire::control::{Echo, Finding, Hello, LinkReport, Message};
use crate::wire::seal::Keyring;
use crate::wire::{BROADCAST, Mac, control};

/// A reading of a clock that never jumps.
pub type Time = Duration;

/// Lateness below this is ordinary scheduling, however short the hello interval.
const LEAST_STALL: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct Settings {
    pub addressing: Addressing,
    /// The servers that this one is configured to expect, itself among them.
    pub members: Membership,
    pub identity: Server,
    pub ethertype: u16,
    pub routing: Routing,
    pub routes: Vec<StaticRoute>,
    pub announce: Announce,
    pub timers: Timers,
    pub loss: LossSettings,
    pub keyring: Keyring,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub interval: Duration,
    pub misses: u32,
}

/// A NIC that is up and has a carrier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nic {
    pub mac: Mac,
    pub mtu: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Send(Port, Bytes),
    Dropped(DropReason),
    /// A sound frame from a NIC that has not finished its handshake, or does not belong.
    Ignored,
    /// A link came up or stopped being up. `expected` if no failure of the neighbour's caused it.
    Link {
        port: Port,
        neighbor: Server,
        state: LinkState,
        expected: bool,
    },
    /// A neighbour has answered a challenge with this nonce.
    Answered(Port, u64),
    /// This server was not run for so long.
    Stalled(Duration),
    /// The membership in force has changed, and has so many servers.
    Resized(u32),
    Echo {
        from: Server,
        echo: Echo,
    },
    LinkReport(LinkReport),
    /// A check of this port's cable has ended.
    Checked(Port, Verdict),
    /// This port's cable was lossy, and no longer counts as that.
    CableCleared(Port),
}

pub struct Node {
    settings: Settings,
    router: Router,
    routes: Routes,
    ports: [PortState; 2],
    faults: FaultMap,
    ageing: Ageing,
    agreement: Agreement,
    /// The mistakes that each port's last survey showed, and since when it has shown each.
    suspected: [BTreeMap<Finding, Time>; 2],
    next_survey: Time,
    /// The findings that it falls to this server to put in the fault map.
    to_report: Vec<Finding>,
    marking: Marking,
    busy_window: BusyWindow,
    graceful_restarts: GracefulRestarts,
    drained: bool,
    left: bool,
    /// It has settled and learnt the routes at least once.
    has_ever_started: bool,
    settling: Settling,
    deadline: Time,
    /// The forwarder for probes. `None` when something has changed since its view was made.
    forwarder: Option<Forwarder>,
    server_reports: TokenBucket,
    probes: TokenBucket,
    random: blake3::OutputReader,
    outputs: Vec<Output>,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            interval: Duration::from_millis(100),
            misses: 3,
        }
    }
}

impl Timers {
    /// How long neighbours wait for a hello before they give this server up.
    pub fn hold(&self) -> Duration {
        self.interval * self.misses
    }
}

impl Node {
    /// `seed` must be secret and new: sessions and challenges are drawn from it.
    pub fn new(settings: Settings, seed: [u8; 32], now: Time) -> Self {
        let fabric = settings.addressing.fabric();
        let mut random = blake3::Hasher::new_keyed(&seed).finalize_xof();
        let mut faults = FaultMap::new(fabric);
        faults.set_members(settings.members.clone());
        Self {
            router: Router::new(fabric, settings.routing),
            routes: Routes::new(&settings, now),
            ports: Port::BOTH.map(|port| PortState::new(&settings, port, draw(&mut random))),
            faults,
            ageing: Ageing::new(now),
            agreement: Agreement::new(&settings.members, now),
            suspected: Default::default(),
            next_survey: now,
            to_report: Vec::new(),
            marking: Marking::default(),
            busy_window: BusyWindow::default(),
            graceful_restarts: GracefulRestarts::default(),
            drained: false,
            left: false,
            has_ever_started: false,
            settling: Settling::after_start(now, settings.timers),
            deadline: now,
            forwarder: None,
            server_reports: TokenBucket::new(Duration::from_millis(100), 10),
            probes: TokenBucket::new(probes::PERIOD, probes::BURST),
            random,
            outputs: Vec::new(),
            settings,
        }
    }

    /// Takes new routes, announcements, timers, keys and members, or a routing that works with the old one.
    pub fn reconfigure(&mut self, settings: Settings, now: Time) {
        self.router = self.router.with_routing(settings.routing);
        self.routes.reconfigure(&settings, now);
        let old = std::mem::replace(&mut self.settings, settings);
        if old.members != self.settings.members {
            self.replace_own_membership(now);
        }
        self.forwarder = None;
        self.next_survey = now;
        self.ports
            .iter_mut()
            .for_each(|port| port.restart_hellos(now));
    }

    pub fn set_nic(&mut self, port: Port, nic: Option<Nic>, now: Time) {
        let port_state = &mut self.ports[port.index()];
        if port_state.nic != nic {
            port_state.nic = nic;
            if nic.is_none() {
                port_state.peers = Peers::default();
            }
            port_state.announce_soon(now);
            self.refresh(port, now);
        }
    }

    pub fn set_drained(&mut self, drained: bool) {
        self.drained = drained;
    }

    /// Says goodbye, so that neighbours need not wait for silence. The node then stands still,
    /// and its last view goes on forwarding what is already on its way.
    pub fn leave(&mut self, now: Time) {
        self.left = true;
        self.withdraw_findings(now);
        self.withdraw_announcements(now);
        for port in Port::BOTH {
            let hello = self.ports[port.index()].hello(&self.settings, self.digests());
            self.broadcast(
                port,
                Message::Hello(Hello {
                    leaving: true,
                    ..hello
                }),
            );
        }
    }

    /// Does what is due. Call it after every other call, and at the deadline that it returns.
    pub fn tick(&mut self, now: Time) -> Time {
        if self.left {
            return now + self.settings.timers.interval;
        }
        self.notice_stall(now);
        self.settle_early(now);
        self.faults.expire(now);
        let mut deadline = self.agree_on_members(now);
        self.age_out(now);
        if !self.has_ever_started && self.has_started(now) {
            (self.has_ever_started, self.forwarder) = (true, None);
        }
        let stub = self.drained || !self.has_started(now);
        for port in Port::BOTH {
            let port_state = &mut self.ports[port.index()];
            port_state.stub = stub;
            let released = port_state.links.next_release().is_some_and(|at| now >= at);
            if port_state.peers.expire(now) || released {
                self.refresh(port, now);
            }
            for id in self.ports[port.index()].peers.overdue(now) {
                self.tell(
                    port,
                    self.address_of(port, id),
                    id.server,
                    Message::Challenge(0),
                );
            }
        }
        deadline = deadline.min(self.look_after_cables(now));
        for port in Port::BOTH {
            deadline = deadline.min(self.report_port(port, now).unwrap_or(Time::MAX));
        }
        self.look_for_mistakes(now);
        deadline = deadline.min(self.maintain_routes(now));
        deadline = deadline.min(self.report_server(now).unwrap_or(Time::MAX));
        if self
            .graceful_restarts
            .revise(&self.faults, !self.has_ever_started, now)
        {
            self.forwarder = None;
        }
        let digests = self.digests();
        for port in Port::BOTH {
            let port_state = &mut self.ports[port.index()];
            let route = control::HeaderFields {
                source: self.settings.identity,
                destination: BROADCAST,
                flow: if port_state.has_news() {
                    0
                } else {
                    control::ROUTINE
                },
                hops: 1,
            };
            let hellos = port_state.due_hellos(&self.settings, digests, now);
            for hello in hellos.into_iter().flatten() {
                self.send(port, Mac::broadcast(), route, Message::Hello(hello));
            }
            self.flood(port, now);
            self.flood_pages(port, now);
            deadline = deadline.min(self.ports[port.index()].deadline());
        }
        self.deadline = deadline;
        deadline
    }

    /// Routine hellos may wait until then, or until the next deadline if that is sooner. So a
    /// silent neighbour is given up half an interval late at worst, and never early.
    pub fn next_reading(&self, now: Time) -> Time {
        next_multiple(now, self.settings.timers.interval / 2)
    }

    /// Hand the view to the forwarders before sending these: a hello invites traffic.
    pub fn outputs(&mut self) -> std::vec::Drain<'_, Output> {
        self.outputs.drain(..)
    }

    /// The same `Arc` until something changes.
    pub fn fib(&mut self) -> &Arc<Fib> {
        self.forwarder().fib()
    }

    /// A challenge to some neighbour that is up, for the caller to send. Its answer comes out as
    /// [`Output::Answered`].
    pub fn challenge_frame(&mut self, port: Port, nonce: u64) -> Option<Bytes> {
        let port_state = &self.ports[port.index()];
        let links = port_state.links.iter();
        let up: Vec<_> = links.filter(|(_, it)| it.state == LinkState::Up).collect();
        let (seat, link) = up.get(draw(&mut self.random) as usize % up.len().max(1))?;
        let route = self.direct(self.fabric().seated(port_state.switch, *seat).0);
        self.encode(port, link.peer?.mac, route, Message::Challenge(nonce))
    }

    pub fn timers(&self) -> Timers {
        self.settings.timers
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

    /// The state of both ports, by [`Port::index`].
    pub fn ports(&self) -> &[PortState; 2] {
        &self.ports
    }

    pub fn agreement(&self) -> &Agreement {
        &self.agreement
    }

    pub fn routes(&self) -> &Routes {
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

    /// What hellos say of the flooded databases.
    pub fn digests(&self) -> ByTopic<u64> {
        ByTopic {
            faults: self.faults.hello_digest(),
            announcements: self.routes.database.digest(),
        }
    }

    fn forwarder(&mut self) -> &mut Forwarder {
        self.forwarder.get_or_insert_with(|| {
            // What this server sees itself counts before it has been reported.
            let mut outages = self.faults.outages().clone();
            let established = self.agreement.established.clone();
            outages.set_members(outages.members().clone(), established);
            for port in &self.ports {
                outages.set_seat(port.switch, port.seat, port.usable_seats());
            }
            Forwarder::new(Arc::new(Fib {
                router: self.router.clone(),
                at: self.router.position(self.settings.identity),
                routes: self.routes.table.clone(),
                outages,
                restarting: self.graceful_restarts.servers(),
                is_starting: !self.has_ever_started,
                ports: self.ports.each_ref().map(|port| port.fib(&self.settings)),
            }))
        })
    }

    fn notice_stall(&mut self, now: Time) {
        let late = now.saturating_sub(self.deadline);
        let timers = self.settings.timers;
        if late > timers.interval / 2 {
            self.deadline = now;
            for port in &mut self.ports {
                port.peers.excuse(late);
                port.load_meter.doubt_received(now);
            }
            if late >= LEAST_STALL.max(timers.interval) {
                self.outputs.push(Output::Stalled(late));
            }
            if late + timers.interval >= timers.hold() {
                self.settling = Settling::after_stall(now, timers);
            }
        }
    }

    fn refresh(&mut self, port: Port, now: Time) {
        let excused = !self.is_settled(now);
        let (fabric, port_state) = (self.fabric(), &mut self.ports[port.index()]);
        let before = (port_state.links.offers, port_state.links.reaches);
        let own_mac = port_state.nic.map(|nic| nic.mac);
        let mut stubs = Vec::new();
        for change in port_state.links.refresh(
            &self.settings,
            port,
            own_mac,
            &port_state.peers,
            now,
            excused,
        ) {
            let neighbor = fabric.seated(port_state.switch, change.seat).0;
            let peer = port_state.peer_of(port_state.links.get(change.seat));
            if change.state == LinkState::Up && peer.is_some_and(|it| it.hello.stub) {
                stubs.push(neighbor);
            }
            // This server acts on a goodbye before the fault map shows it.
            if self.faults.outages().is_drained(neighbor) {
                self.graceful_restarts.begin(neighbor, now);
            }
            self.outputs.push(Output::Link {
                port,
                neighbor,
                state: change.state,
                expected: change.expected,
            });
        }
        if before != (port_state.links.offers, port_state.links.reaches) {
            port_state.announce_soon(now);
            self.agreement.send_soon(now);
        }
        // Every forwarder must go over to a new view, so mere noise on a port makes none.
        let present = port_state.fib(&self.settings);
        self.forwarder
            .take_if(|it| it.fib().ports[port.index()] != present);
        for neighbor in stubs {
            self.keep_transit_from(neighbor, now);
        }
    }
}

fn next_multiple(now: Time, step: Duration) -> Time {
    Time::from_nanos(((now.as_nanos() / step.as_nanos() + 1) * step.as_nanos()) as u64)
}

fn draw(random: &mut blake3::OutputReader) -> u64 {
    let mut bytes = [0; 8];
    random.fill(&mut bytes);
    u64::from_be_bytes(bytes)
}
