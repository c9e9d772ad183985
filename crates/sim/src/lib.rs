//! A deterministic discrete-event simulator: a whole fabric of real nodes on virtual time, with
//! seeded faults, loss and reordering. The same seed gives the same run.
//!
//! Control frames are really encoded, switched and decoded. Data frames are not: [`Sim::deliver`]
//! asks the nodes' forwarders which way one would go at this instant, and [`Sim::run_with_data`]
//! only moves the counters that loss is measured from.
//!
//! A [`Server`] in this API is a place in the rack, whatever identity its daemon is given.
//!
//! | file | what it holds |
//! |---|---|
//! | `lib.rs` | The event loop, the servers, and cables that fail outright |
//! | `switching.rs` | Where each NIC is plugged in, and learning switches |
//! | `cables.rs` | Lossy cables, congestion, and data traffic |
//! | `delivery.rs` | The path of one data frame, and the true distances |
//! | `announcing.rs` | Helpers for announcements |
//! | `applying.rs` | Servers that run `dpillar join` |
//! | `tests/` | The protocol's tests, by topic |
//!
//! The benchmarks and the fuzzers use the simulator too.

mod announcing;
mod applying;
mod cables;
mod delivery;
mod switching;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::time::Duration;

use bytes::Bytes;
use cables::Crossing;
pub use cables::{CableModel, Congestion, Impairment, Load, LossPattern, Victims};
pub use delivery::DeliveryFailure;
use dpillar_protocol::joining::Applicant;
use dpillar_protocol::{Nic, Node, Output, Settings, Time, Timers};
use dpillar_routing::Routing;
use dpillar_topology::{Addressing, Fabric, Membership, Port, Server, Switch};
use dpillar_wire::auth::Keyring;
use dpillar_wire::control::{FoldedProof, Frame};
use dpillar_wire::encap::filter_fields;
use dpillar_wire::fold::{self, FabricAddress, FoldedView};
use dpillar_wire::{DEFAULT_ETHERTYPE, Kind, Mac, ethernet, mtu};
pub use switching::{NicId, Switching};

/// The MTU of every NIC.
const MTU: u16 = 1500;
/// The length of a frame that fills that MTU.
const FULL_FRAME_BYTES: usize = mtu::longest_frame(MTU);
/// The longest frame that a [`CableCondition::Narrow`] passes.
const NARROW_FRAME_BYTES: usize = 1400;
/// The least time that a frame takes from one NIC to another.
const LEAST_LATENCY: Duration = Duration::from_micros(20);

/// The state of the cable from one NIC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CableCondition {
    #[default]
    Whole,
    /// No carrier.
    Cut,
    /// A carrier, but no frames.
    Silent,
    /// The NIC sends but does not receive.
    Deaf,
    /// The NIC receives but nothing it sends gets out.
    Mute,
    /// Frames longer than 1,400 bytes are lost, as on a switch port whose MTU is too small.
    Narrow,
}

/// A simulated fabric. Tests set its public fields directly.
pub struct Sim {
    pub fabric: Fabric,
    /// The virtual time, which only [`Self::run`] advances.
    pub now: Time,
    pub rng: fastrand::Rng,
    /// The share of control frames that each receiver misses. Test frames are spared, so that no
    /// cable counts as lossy: see [`Self::cables`] for that.
    pub loss: f32,
    /// Each frame is delayed by a random time of up to this, so frames can overtake each other.
    pub jitter: Duration,
    /// The settings that [`Self::start`] gives a node, apart from its identity.
    pub settings: Settings,
    /// The number of control frames sent, and their bytes, indexed by the type of frame. The segments
    /// of folded proofs count as IPv4 and IPv6.
    pub traffic: [(u64, u64); 256],
    /// If set, collects every output of every node.
    pub log: Option<Vec<(Server, Output)>>,
    /// Pairs of servers between which their switch passes nothing, each with the lower one first.
    pub blocked: BTreeSet<(Server, Server)>,
    pub switching: Switching,
    pub cables: CableModel,
    /// Whether [`Self::deliver`] and [`Self::true_distances`] take a link that harms data for one
    /// that does not work.
    pub counts_grey_faults: bool,
    /// The servers, indexed by their places.
    machines: Vec<SimMachine>,
    /// The events that are still to come, the earliest on top.
    events: BinaryHeap<Reverse<SimEvent>>,
}

/// Something that happens at one server. Events are ordered by time, and the other fields break
/// ties in the same way in every run.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SimEvent {
    at: Time,
    server: Server,
    kind: SimEventKind,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum SimEventKind {
    /// The deadline that the node asked for has come.
    Timer,
    /// A frame arrives on this port.
    Frame(Port, Bytes),
}

/// One place in the rack: its hardware, and the daemon that runs there.
#[derive(Default)]
struct SimMachine {
    /// `None` while the daemon is not running.
    node: Option<Node>,
    /// `None` unless `dpillar join` is running.
    applicant: Option<Applicant>,
    cables: [CableCondition; 2],
    macs: [Mac; 2],
    /// When the node's timer is set for. Timer events for any other time are obsolete.
    wake: Option<Time>,
    paused_until: Time,
}

impl Sim {
    /// Cables a fabric as planned, with no server running yet.
    pub fn new(fabric: Fabric, seed: u64) -> Self {
        let settings = Settings {
            addressing: Addressing::with_defaults(fabric),
            members: Membership::whole(fabric),
            has_joined: false,
            identity: Server(0),
            ethertype: DEFAULT_ETHERTYPE,
            fold: true,
            routing: Routing::MinEcmp,
            routes: Vec::new(),
            announce: Default::default(),
            timers: Timers::default(),
            loss: Default::default(),
            keyring: Keyring::default(),
        };
        let machine = |server| SimMachine {
            macs: Port::BOTH.map(|port| mac(server, port)),
            ..SimMachine::default()
        };
        Self {
            fabric,
            now: Time::ZERO,
            rng: fastrand::Rng::with_seed(seed),
            loss: 0.0,
            jitter: Duration::from_micros(100),
            settings,
            traffic: [(0, 0); 256],
            log: None,
            blocked: BTreeSet::new(),
            switching: Switching::new(fabric),
            cables: CableModel::new(fabric, seed),
            counts_grey_faults: false,
            machines: fabric.servers().map(machine).collect(),
            events: BinaryHeap::new(),
        }
    }

    /// Starts every server, and lets the fabric settle.
    pub fn start_all(&mut self) {
        let servers = self.settings.members.servers();
        servers.for_each(|server| self.start(server));
        self.run(self.settings.timers.hold() * 2);
    }

    /// Starts a server afresh, whether or not it was running.
    pub fn start(&mut self, server: Server) {
        self.start_as(
            server,
            Settings {
                identity: server,
                ..self.settings.clone()
            },
        );
    }

    /// Starts the server in one place afresh with settings of its own, which may give it any
    /// identity.
    pub fn start_as(&mut self, server: Server, mut settings: Settings) {
        let seed = std::array::from_fn(|_| self.rng.u8(..));
        // A test that gives a server another shape of fabric means all of that one.
        let fabric = settings.addressing.fabric();
        if settings.members.fabric() != fabric {
            settings.members = Membership::whole(fabric);
        }
        self.machines[server.0 as usize].node = Some(Node::new(settings, seed, self.now));
        for port in Port::BOTH {
            self.set_cable(server, port, self.cable(server, port));
        }
    }

    /// Stops a server's daemon without a goodbye, as a crash does. Its NICs keep their carriers.
    pub fn kill(&mut self, server: Server) {
        self.machines[server.0 as usize].node = None;
    }

    /// Stops a server's daemon from running for a while. Its frames wait for it.
    pub fn pause(&mut self, server: Server, time: Duration) {
        self.machines[server.0 as usize].paused_until = self.now + time;
    }

    pub fn cable(&self, server: Server, port: Port) -> CableCondition {
        self.machines[server.0 as usize].cables[port]
    }

    pub fn set_cable(&mut self, server: Server, port: Port, cable: CableCondition) {
        self.machines[server.0 as usize].cables[port] = cable;
        let nic = (cable != CableCondition::Cut).then_some(Nic {
            fold_obstacle: None,
            takes_folded_udp: true,
            mac: self.mac((server, port)),
            mtu: MTU,
        });
        self.with(server, |node, now| node.set_nic(port, nic, now));
    }

    pub fn mac(&self, (server, port): NicId) -> Mac {
        self.machines[server.0 as usize].macs[port]
    }

    pub fn set_mac(&mut self, (server, port): NicId, mac: Mac) {
        self.machines[server.0 as usize].macs[port] = mac;
        self.set_cable(server, port, self.cable(server, port));
    }

    /// Puts every cable of a switch in the same state.
    pub fn set_switch(&mut self, switch: Switch, cable: CableCondition) {
        for seat in self.fabric.seats() {
            let (server, port) = self.fabric.seated(switch, seat);
            self.set_cable(server, port, cable);
        }
    }

    /// A server's node, if it is running.
    pub fn node(&self, server: Server) -> Option<&Node> {
        self.machines[server.0 as usize].node.as_ref()
    }

    /// Calls `action` on a server's node, if it is running. Then does what the daemon's control
    /// thread would: ticks the node, sets its timer, and sends its frames.
    pub fn with(&mut self, server: Server, action: impl FnOnce(&mut Node, Time)) {
        let machine = &mut self.machines[server.0 as usize];
        let Some(node) = &mut machine.node else {
            return;
        };
        action(node, self.now);
        node.measure_loss(&self.cables.counters(server), self.now);
        let deadline = node.tick(self.now);
        assert!(deadline > self.now, "the node would spin");
        if machine.wake.is_none_or(|wake| deadline < wake) {
            machine.wake = Some(deadline);
            self.events.push(Reverse(SimEvent {
                at: deadline,
                server,
                kind: SimEventKind::Timer,
            }));
        }
        for output in node.outputs().collect::<Vec<_>>() {
            match output.clone() {
                Output::Send(port, frame) | Output::SendAsData(port, frame) => {
                    self.transmit(server, port, &frame)
                }
                Output::SendFolded {
                    port,
                    frame,
                    segment_size,
                } => {
                    let proof = FoldedProof {
                        frame,
                        segment_size,
                    };
                    for segment in proof.segments().unwrap() {
                        self.transmit(server, port, &segment);
                    }
                }
                _ => {}
            }
            if let Some(log) = &mut self.log {
                log.push((server, output));
            }
        }
    }

    /// Advances the virtual time by `time`, and handles every event on the way.
    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.next_event_at().is_some_and(|at| at <= end)
            && let Some(Reverse(event)) = self.events.pop()
        {
            self.now = event.at;
            self.handle(event);
        }
        self.now = end;
    }

    /// Puts a frame on the switch at one NIC, as if that NIC had sent it.
    pub fn transmit(&mut self, from: Server, port: Port, frame: &Bytes) {
        let Some((destination, source, _)) = ethernet::parse(frame) else {
            return;
        };
        let folded = FoldedView::parse(frame).ok().map(|view| view.packet.kind());
        let Kind(kind) = folded.unwrap_or(Kind(frame[filter_fields::KIND]));
        let (frames, bytes) = &mut self.traffic[usize::from(kind)];
        *frames += 1;
        *bytes += frame.len() as u64;

        let sender = (from, port);
        if matches!(
            self.cable(from, port),
            CableCondition::Whole | CableCondition::Deaf | CableCondition::Narrow
        ) {
            self.switching.learn(sender, source);
        }
        for receiver in self.switching.receivers(sender, destination) {
            let crossing = Crossing {
                from: sender,
                to: receiver,
                length: frame.len(),
                is_broadcast: destination.is_broadcast(),
                is_data: false,
                folded,
            };
            if self.accepts(receiver, frame)
                && self.can_cross(sender, receiver, frame.len())
                && ((folded.is_none() && Frame::is_train(frame)) || self.rng.f32() >= self.loss)
                && let Some(wait) = self.cables.cross(crossing, self.now)
            {
                self.schedule_arrival(receiver, frame.clone(), wait);
            }
        }
    }

    fn next_event_at(&self) -> Option<Time> {
        self.events.peek().map(|Reverse(event)| event.at)
    }

    fn handle(&mut self, event: SimEvent) {
        let SimEvent { at, server, kind } = event;
        let machine = &mut self.machines[server.0 as usize];
        let is_timer = kind == SimEventKind::Timer;
        if is_timer && machine.wake.take_if(|wake| *wake <= at).is_none() {
            return;
        }
        if at < machine.paused_until {
            // A tiny share of the original time keeps the deferred events in their order.
            let at = machine.paused_until + at / 1_000_000;
            if is_timer {
                machine.wake = Some(at);
            }
            self.events.push(Reverse(SimEvent { at, server, kind }));
            return;
        }
        if let (Some(applicant), SimEventKind::Frame(port, frame)) = (&mut machine.applicant, &kind)
        {
            return applicant.receive(port.index(), frame, at);
        }
        match kind {
            SimEventKind::Timer => self.with(server, |_, _| ()),
            SimEventKind::Frame(port, frame) if fold::is_folded(&frame) => {
                self.with(server, |node, now| node.receive_folded(port, &frame, now))
            }
            SimEventKind::Frame(port, frame) => {
                self.with(server, |node, now| node.receive(port, &frame, now))
            }
        }
    }

    fn schedule_arrival(&mut self, (server, port): NicId, frame: Bytes, wait: Duration) {
        let delay = wait + LEAST_LATENCY + self.jitter.mul_f32(self.rng.f32());
        self.events.push(Reverse(SimEvent {
            at: self.now + delay,
            server,
            kind: SimEventKind::Frame(port, frame),
        }));
    }

    /// Whether a frame is for this NIC's address, and of the EtherType that its daemon listens for,
    /// or is folded and for its fabric address.
    fn accepts(&self, nic: NicId, frame: &[u8]) -> bool {
        if self.is_applying(nic.0) {
            return ethernet::parse(frame).is_some_and(|(to, ..)| to.is_broadcast());
        }
        let (Some((to, source, _)), Some(node)) = (ethernet::parse(frame), self.node(nic.0)) else {
            return false;
        };
        if fold::is_folded(frame) {
            return to == FabricAddress::of(self.mac(nic), node.settings().ethertype).mac();
        }
        (to.is_broadcast() || to == self.mac(nic))
            && frame.starts_with(&ethernet::header(to, source, node.settings().ethertype))
    }

    /// Whether a frame of this length gets through both cables and the switch to a running daemon.
    /// Random loss is not considered.
    fn can_cross(&self, (from, from_port): NicId, (to, to_port): NicId, length: usize) -> bool {
        self.cable(from, from_port).sends(length)
            && self.cable(to, to_port).receives(length)
            && (self.node(to).is_some() || self.is_applying(to))
            && !self.blocked.contains(&(from.min(to), from.max(to)))
    }
}

impl CableCondition {
    /// Whether a frame of this length gets from the NIC to the switch.
    fn sends(self, length: usize) -> bool {
        match self {
            Self::Whole | Self::Deaf => true,
            Self::Narrow => length <= NARROW_FRAME_BYTES,
            Self::Cut | Self::Silent | Self::Mute => false,
        }
    }

    /// Whether a frame of this length gets from the switch to the NIC.
    fn receives(self, length: usize) -> bool {
        match self {
            Self::Whole | Self::Mute => true,
            Self::Narrow => length <= NARROW_FRAME_BYTES,
            Self::Cut | Self::Silent | Self::Deaf => false,
        }
    }
}

/// The MAC address that a NIC has unless a test changes it.
pub fn mac(server: Server, port: Port) -> Mac {
    let [a, b, c, d] = server.0.to_be_bytes();
    Mac::new(2, port.index() as u8, a, b, c, d)
}
