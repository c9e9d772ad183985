//! The hello protocol, which finds the neighbours on each switch and detects their loss.
//!
//! It works as BFD does in asynchronous mode (RFC 5880): each port sends hellos at a fixed
//! interval, and a peer that is silent for its hold time is down. Unlike BFD's, a hello is
//! broadcast to the whole switch, and like OSPF's it lists whom the sender hears. Nor is the
//! interval jittered: periodic hellos go at its whole multiples, so that both ports, the reading of
//! hellos and the survey of the cabling share one wake-up.
//!
//! | file | holds |
//! |---|---|
//! | `mod.rs` | What the other parts call, and what follows when the peers change. |
//! | `port.rs` | Whom one port hears. |
//! | `hello.rs` | What a hello says, and when it is sent. |
//! | `handshake.rs` | The challenges and answers that verify a peer. |
//! | `peers.rs`, `replay.rs` | The NICs that are heard, with their sessions and hold timers. |
//! | `backlog.rs` | The reprieve of neighbours whose hellos wait behind data. |
//! | `wiring.rs` | Whether a NIC belongs on this switch, and in which seat. |
//! | `links.rs` | The state of each link, derived from the peers. |
//! | `link_damping.rs` | The hold-down of a link that flaps. |
//! | `proof.rs`, `proving.rs` | The test of whether a link carries frames like its data. |
//! | `round_trip.rs` | The timing of each link, which shows its queues. |
//! | `folding.rs` | Whether the frames on a link are folded. |
//! | `settling.rs` | The wait after a start or a stall, before silence counts as a failure. |

mod backlog;
mod folding;
mod handshake;
mod hello;
mod link_damping;
mod links;
mod peers;
mod port;
mod proof;
mod proving;
mod replay;
mod round_trip;
mod settling;
#[cfg(test)]
mod tests;
pub mod wiring;

use std::ops::Index;
use std::time::Duration;

pub(crate) use backlog::Arrivals;
use dpillar_forwarding::Time;
use dpillar_topology::{Membership, PerPort, Port, Seat, Server};
use dpillar_wire::control::{Frame, Hello, Message};
pub use folding::FoldState;
pub use hello::HelloExtras;
pub use links::Link;
use peers::Peers;
pub use peers::{MAX_PEERS, Peer, PeerId};
pub(crate) use peers::{PerPeer, Sender};
pub use port::{FoldObstacle, IPV6_NIC_MTU, Nic, PortNeighbors};
pub use proof::Framing;
pub use settling::MAP_SYNC_TIME;
use settling::Settling;

use crate::context::Context;
use crate::output::{LinkState, Output};
use crate::settings::Settings;
use crate::timer::Timer;

/// Whom this server hears on each of its ports, by which it is indexed.
pub struct Neighbors {
    ports: PerPort<PortNeighbors>,
    settling: Settling,
    events: Vec<NeighborEvent>,
}

/// A change that other parts of the protocol must follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NeighborEvent {
    /// Peers may have come to this port, or gone.
    PeersChanged(Port),
    /// The link to this neighbour came up, or stopped being up.
    LinkChanged(Server),
    /// The link came up to a neighbour whose hello asks for no transit traffic.
    StubCameUp(Server),
}

/// What the data path's counters have shown of one link.
pub(crate) struct DataSeen {
    pub port: Port,
    pub peer: PeerId,
    /// Whether data has been sent over it, which calls for a proof.
    pub was_sent: bool,
    /// A time since which the peer's data has arrived, if that is to stand in for its hellos.
    pub alive_since: Option<Time>,
    /// The time since the last reading, multiplied by the share of frames that a full queue loses.
    pub time_lost: Duration,
}

impl Index<Port> for Neighbors {
    type Output = PortNeighbors;

    fn index(&self, port: Port) -> &PortNeighbors {
        &self.ports[port]
    }
}

impl Neighbors {
    pub(crate) fn new(cx: &mut Context) -> Self {
        for port in Port::BOTH {
            cx.timers.set(Timer::Hello(port), cx.now);
        }
        Self {
            ports: Port::BOTH.map(|port| PortNeighbors::new(&cx.settings, port)),
            settling: Settling::after_start(cx.now, cx.settings.timers),
            events: Vec::new(),
        }
    }

    pub fn ports(&self) -> &PerPort<PortNeighbors> {
        &self.ports
    }

    /// Whether this server has heard every neighbour, or has waited long enough for the silent
    /// ones.
    pub fn is_settled(&self, now: Time) -> bool {
        now >= self.settles_at()
    }

    /// Whether a port's NIC is too small for the fabric's IPv6, while another NIC in sight is not.
    /// Where all are too small, IPv6 is off anyway.
    pub fn has_small_nic(&self, settings: &Settings, port: Port) -> bool {
        let is_small = |mtu| mtu < IPV6_NIC_MTU;
        let mut in_sight = self.ports.iter().flat_map(|heard| {
            let peers = heard
                .links
                .iter()
                .filter_map(|(_, link)| heard.peer_of(link));
            let own = heard.nic.map(|nic| nic.mtu);
            peers.map(|peer| peer.hello.mtu).chain(own)
        });
        self.ports[port].nic.is_some_and(|nic| is_small(nic.mtu))
            && settings.addressing.ipv6_prefix().is_some()
            && !in_sight.all(is_small)
    }

    pub(crate) fn settles_at(&self) -> Time {
        self.settling.until
    }

    pub(crate) fn settle_early(&mut self, now: Time) {
        self.settling.cut_short(&self.ports, now);
    }

    pub(crate) fn put_off_settling(&mut self, earliest: Time) {
        self.settling.extend_to(earliest);
    }

    pub(crate) fn take_events(&mut self) -> Vec<NeighborEvent> {
        std::mem::take(&mut self.events)
    }

    /// Follows a change of settings. A hello goes at once and its schedule starts afresh, as a new
    /// interval requires.
    pub(crate) fn reconfigure(&mut self, cx: &mut Context, old: &Settings) {
        let route_policy = folding::route_policy(&cx.settings);
        for port in Port::BOTH {
            self.ports[port].route_policy = route_policy;
            if old.keyring != cx.settings.keyring {
                self.ports[port].peers.question_all(cx.now);
            }
            self.refresh_links(cx, port);
            cx.timers.set(Timer::Hello(port), cx.now);
            cx.timers.set(Timer::TriggeredHello(port), cx.now);
        }
    }

    pub(crate) fn set_nic(&mut self, cx: &mut Context, port: Port, nic: Option<Nic>) {
        let heard = &mut self.ports[port];
        heard.nic = nic;
        cx.set_address(port, nic.map(|nic| nic.mac));
        cx.timers.start(Timer::Proofs(port), cx.now);
        if nic.is_none() {
            heard.peers = Peers::default();
            cx.timers.stop(Timer::Proofs(port));
        }
        heard.trigger_hello(cx);
        self.refresh_links(cx, port);
    }

    /// Expects these servers from now on. A server that `is_starting` has only now learnt whom to
    /// wait for, and so settles afresh.
    pub(crate) fn set_members(
        &mut self,
        cx: &mut Context,
        members: &Membership,
        is_starting: bool,
    ) {
        if is_starting {
            self.settling = Settling::after_start(cx.now, cx.settings.timers);
        }
        for port in Port::BOTH {
            let heard = &mut self.ports[port];
            heard
                .links
                .set_expected(members.seats(heard.switch), cx.now);
            self.refresh_links(cx, port);
        }
    }

    /// Allows for a time in which this server was not run. It was not listening, so the silence
    /// does not count against its neighbours.
    pub(crate) fn note_stall(&mut self, cx: &Context, time: Duration) {
        for heard in &mut self.ports {
            heard.peers.extend_hold_times(time);
        }
        // After so long without a hello, the neighbours may have declared this server down.
        let timers = cx.settings.timers;
        if time + timers.interval >= timers.hold() {
            self.settling = Settling::after_stall(cx.now, timers);
        }
    }

    pub(crate) fn note_data(&mut self, data: DataSeen) {
        if let Some(peer) = self.ports[data.port].peers.verified.get_mut(&data.peer) {
            peer.proof.has_sent_data |= data.was_sent;
            peer.excuse_broadcasts(data.time_lost);
            if let Some(then) = data.alive_since {
                peer.note_data_since(then);
            }
        }
    }

    /// Keeps the overdue neighbours of a crowded port, if its data shows that their hellos wait.
    pub(crate) fn allow_for_backlog(
        &mut self,
        port: Port,
        arrivals: impl Fn(Seat, PeerId) -> Arrivals,
        now: Time,
    ) {
        self.ports[port].allow_for_backlog(arrivals, now);
    }

    /// Stops folding for a time, as a neighbour has asked.
    pub(crate) fn hold_unfolded(&mut self, cx: &mut Context, port: Port, id: PeerId) {
        if let Some(peer) = self.ports[port].peers.verified.get_mut(&id) {
            peer.folding.hold_down(cx.settings.loss.clear_after, cx.now);
            self.refresh_links(cx, port);
        }
    }

    pub(crate) fn note_unauthenticated(
        &mut self,
        cx: &Context,
        port: Port,
        sender: PeerId,
        signed: bool,
    ) {
        self.ports[port].note_unauthenticated(&cx.settings, sender, signed, cx.now);
    }

    /// Handles a fresh hello from the verified peer `id`.
    pub(crate) fn receive_hello(
        &mut self,
        cx: &mut Context,
        port: Port,
        id: PeerId,
        frame: &Frame,
        hello: Hello,
    ) {
        if self.ports[port]
            .peers
            .record_hello(id, frame, hello, cx.now)
        {
            self.refresh_links(cx, port);
        }
    }

    /// Forgets the peers whose hold time has run out, releases the links whose hold-down has, and
    /// sends the polls and proofs that are due.
    pub(crate) fn maintain(&mut self, cx: &mut Context) {
        for port in Port::BOTH {
            if self.ports[port].peers.expire(cx.now) || cx.is_due(Timer::HoldDown(port)) {
                self.refresh_links(cx, port);
            }
            self.poll_overdue_peers(cx, port);
            let heard = &mut self.ports[port];
            heard.prove_links(cx);
            cx.timers.set(Timer::Peers(port), heard.peers.deadline());
        }
    }

    pub(crate) fn send_due_hello(&mut self, cx: &mut Context, port: Port, extras: HelloExtras) {
        self.ports[port].send_due_hello(cx, extras);
    }

    pub(crate) fn say_goodbye(&self, cx: &mut Context, port: Port, extras: HelloExtras) {
        let hello = Hello {
            leaving: true,
            ..self.ports[port].hello(&cx.settings, extras)
        };
        cx.broadcast(port, Message::Hello(hello));
    }

    /// Derives the state of a port's links from its peers again, and makes known what has changed.
    /// It follows every change to the peers, the NIC or the membership.
    fn refresh_links(&mut self, cx: &mut Context, port: Port) {
        let is_settling = !self.is_settled(cx.now);
        let heard = &mut self.ports[port];
        let before = (heard.links.offers, heard.links.reaches);
        let changes = heard.update_links(cx, is_settling);
        cx.timers.set(Timer::HoldDown(port), heard.next_release());
        self.events.push(NeighborEvent::PeersChanged(port));
        if before != (heard.links.offers, heard.links.reaches) {
            heard.trigger_hello(cx);
        }
        for change in changes {
            let (neighbor, _) = cx.fabric().seated(heard.switch, change.seat);
            self.events.push(NeighborEvent::LinkChanged(neighbor));
            let peer = heard.peer_of(heard.links.get(change.seat));
            match change.state {
                LinkState::Up if peer.is_some_and(|peer| peer.hello.stub) => {
                    self.events.push(NeighborEvent::StubCameUp(neighbor));
                }
                LinkState::Up | LinkState::Down => {}
                _ if change.is_graceful => {}
                _ => heard.prove_all_links(cx.now),
            }
            cx.outputs.push(Output::Link {
                port,
                neighbor,
                state: change.state,
                is_graceful: change.is_graceful,
            });
        }
    }
}
