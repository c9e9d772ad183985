//! One server's logic as a pure state machine. It is handed frames and the time, and leaves frames
//! to send, events, a view for the forwarders, and its next deadline.

mod ageing;
mod agreement;
mod attachment;
mod causes;
mod diagnosis;
mod disagreement;
mod drops;
mod entry;
mod faults;
mod findings;
mod flooding;
mod forward;
mod gossip;
mod limit;
mod links;
mod loss;
mod notices;
mod pauses;
mod peers;
mod probes;
mod problem;
mod receive;
mod replay;
mod report;
mod routes;
mod send;
mod sentences;
mod settling;
#[cfg(any(test, feature = "internals"))]
pub mod sim;
mod survey;
mod wiring;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use ageing::Ageing;
use agreement::Agreement;
use attachment::Attachment;
pub use diagnosis::{Diagnosis, FaultKind};
pub use drops::DropReason;
pub use faults::FaultMap;
use flooding::ByTopic;
#[cfg(test)]
pub use forward::sender_key;
pub use forward::{Forwarder, LATE_HOPS, Next, PortView, View, Way};
pub use limit::RateLimit;
pub use links::LinkState;
use loss::Marking;
pub use loss::{CableUse, Counters, LinkCounters, LossSettings, LossyCable, PortCounters, Verdict};
use pauses::Pauses;
pub use report::Neighbor;
use routes::Routes;
pub use routes::{
    Announce, HolderState, HostPrefixes, ListedHolder, MAX_IN_FABRIC, MAX_PER_SERVER, OwnRoutes,
    Policy, Rejection, Route, RouteEntry, RouteList, RouteStatus, RouteTable,
};
#[cfg(any(test, feature = "internals"))]
pub use routes::{Holder, Learnt};
use settling::Settling;

use crate::routing::{Router, Routing};
use crate::topology::{Addressing, Fabric, Membership, Port, Server};
use crate::wire::control::{self, Echo, Finding, Hello, LinkReport, Message};
use crate::wire::seal::Keyring;
use crate::wire::{BROADCAST, Mac};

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
    pub routes: Vec<Route>,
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
    ports: [Attachment; 2],
    faults: FaultMap,
    ageing: Ageing,
    agreement: Agreement,
    /// The mistakes that each port's last survey showed, and since when it has shown each.
    suspected: [BTreeMap<Finding, Time>; 2],
    next_survey: Time,
    /// The findings that it falls to this server to put in the fault map.
    to_report: Vec<Finding>,
    marking: Marking,
    pauses: Pauses,
    drained: bool,
    left: bool,
    /// It has settled and learnt the routes at least once.
    has_ever_started: bool,
    settling: Settling,
    deadline: Time,
    /// The forwarder for probes. `None` when something has changed since its view was made.
    forwarder: Option<Forwarder>,
    server_reports: RateLimit,
    probes: RateLimit,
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
            ports: Port::BOTH.map(|port| Attachment::new(&settings, port, draw(&mut random))),
            faults,
            ageing: Ageing::new(now),
            agreement: Agreement::new(&settings.members, now),
            suspected: Default::default(),
            next_survey: now,
            to_report: Vec::new(),
            marking: Marking::default(),
            pauses: Pauses::default(),
            drained: false,
            left: false,
            has_ever_started: false,
            settling: Settling::after_start(now, settings.timers),
            deadline: now,
            forwarder: None,
            server_reports: RateLimit::new(Duration::from_millis(100), 10),
            probes: RateLimit::new(probes::PERIOD, probes::BURST),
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
        let attachment = &mut self.ports[port.index()];
        if attachment.nic != nic {
            attachment.nic = nic;
            if nic.is_none() {
                attachment.peers = peers::Peers::default();
            }
            attachment.announce_soon(now);
            self.refresh(port, now);
        }
    }

    /// Says whether so much data is arriving on a port that congestion could cost it hellos.
    pub fn set_busy(&mut self, port: Port, busy: bool) {
        self.ports[port.index()].peers.busy = busy;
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
            let attachment = &mut self.ports[port.index()];
            attachment.stub = stub;
            let released = attachment.links.next_release().is_some_and(|at| now >= at);
            if attachment.peers.expire(now) || released {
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
            .pauses
            .revise(&self.faults, !self.has_ever_started, now)
        {
            self.forwarder = None;
        }
        let digests = self.digests();
        for port in Port::BOTH {
            let attachment = &mut self.ports[port.index()];
            let route = control::Route {
                source: self.settings.identity,
                destination: BROADCAST,
                flow: if attachment.has_news() {
                    0
                } else {
                    control::ROUTINE
                },
                hops: 1,
            };
            let hellos = attachment.due_hellos(&self.settings, digests, now);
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
    pub fn view(&mut self) -> &Arc<View> {
        self.forwarder().view()
    }

    /// A challenge to some neighbour that is up, for the caller to send. Its answer comes out as
    /// [`Output::Answered`].
    pub fn challenge_frame(&mut self, port: Port, nonce: u64) -> Option<Bytes> {
        let attachment = &self.ports[port.index()];
        let links = attachment.links.iter();
        let up: Vec<_> = links.filter(|(_, it)| it.state == LinkState::Up).collect();
        let (seat, link) = up.get(draw(&mut self.random) as usize % up.len().max(1))?;
        let route = self.direct(self.fabric().seated(attachment.switch, *seat).0);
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

    fn fabric(&self) -> Fabric {
        self.router.fabric()
    }

    /// What hellos say of the flooded databases.
    fn digests(&self) -> ByTopic<u64> {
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
            Forwarder::new(Arc::new(View {
                router: self.router.clone(),
                at: self.router.position(self.settings.identity),
                routes: self.routes.table.clone(),
                outages,
                paused: self.pauses.servers(),
                is_starting: !self.has_ever_started,
                ports: self.ports.each_ref().map(|port| port.view(&self.settings)),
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
                port.gauge.doubt_received(now);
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
        let (fabric, attachment) = (self.fabric(), &mut self.ports[port.index()]);
        let before = (attachment.links.offers, attachment.links.reaches);
        let own_mac = attachment.nic.map(|nic| nic.mac);
        let mut stubs = Vec::new();
        for change in attachment.links.refresh(
            &self.settings,
            port,
            own_mac,
            &attachment.peers,
            now,
            excused,
        ) {
            let neighbor = fabric.seated(attachment.switch, change.seat).0;
            let peer = attachment.peer_of(attachment.links.get(change.seat));
            if change.state == LinkState::Up && peer.is_some_and(|it| it.hello.stub) {
                stubs.push(neighbor);
            }
            // This server acts on a goodbye before the fault map shows it.
            if self.faults.outages().is_drained(neighbor) {
                self.pauses.begin(neighbor, now);
            }
            self.outputs.push(Output::Link {
                port,
                neighbor,
                state: change.state,
                expected: change.expected,
            });
        }
        if before != (attachment.links.offers, attachment.links.reaches) {
            attachment.announce_soon(now);
            self.agreement.send_soon(now);
        }
        // Every forwarder must go over to a new view, so mere noise on a port makes none.
        let present = attachment.view(&self.settings);
        self.forwarder
            .take_if(|it| it.view().ports[port.index()] != present);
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
