//! A whole fabric of real nodes on virtual time, with seeded faults, loss and reordering.

#[cfg(test)]
mod ageing_tests;
#[cfg(test)]
mod agreement_tests;
mod announcing;
#[cfg(test)]
mod auth_tests;
mod cables;
#[cfg(test)]
mod checks;
#[cfg(test)]
mod graceful_restart_tests;
#[cfg(test)]
mod growth_tests;
#[cfg(test)]
mod load_tests;
#[cfg(test)]
mod loss_tests;
#[cfg(test)]
mod mistakes;
#[cfg(test)]
mod resizing;
#[cfg(test)]
mod route_tests;
#[cfg(test)]
mod settling_tests;
#[cfg(test)]
mod storm_tests;
mod switching;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

pub use cables::{Cables, Congestion, Impairment};
pub use switching::{Plug, Switching};

use super::{Nic, Node, Output, Settings, Time, Timers};
use crate::forwarding::{Decision, Forwarder};
use crate::routing::Routing;
use crate::topology::{Addressing, Fabric, Membership, Port, Server, Switch};
use crate::wire::control::Frame;
use crate::wire::seal::Keyring;
use crate::wire::{DEFAULT_ETHERTYPE, Header, MAX_HOPS, Mac, ethernet};

/// The state of the cable from one NIC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cable {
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
    /// Frames above 1,400 bytes are lost.
    Narrow,
}

pub struct Sim {
    pub fabric: Fabric,
    pub now: Time,
    pub rng: fastrand::Rng,
    /// The share of control frames that each receiver misses. Test frames are spared, so that no
    /// cable counts as lossy: see [`Self::cables`] for that.
    pub loss: f32,
    /// Frames take up to this much longer than the least, and so overtake each other.
    pub jitter: Duration,
    /// What a node is started with, its identity aside.
    pub settings: Settings,
    /// Frames and bytes sent, by type.
    pub traffic: [(u64, u64); 256],
    /// If set, collects every output of every node.
    pub log: Option<Vec<(Server, Output)>>,
    /// Pairs of servers between which their switch passes nothing.
    pub blocked: BTreeSet<(Server, Server)>,
    pub switching: Switching,
    pub cables: Cables,
    hosts: Vec<Host>,
    events: BinaryHeap<Reverse<Event>>,
}

/// A frame arrives at a server, or its timer runs out.
type Event = (Time, Server, Option<(Port, Bytes)>);

#[derive(Default)]
struct Host {
    node: Option<Node>,
    cables: [Cable; 2],
    macs: [Mac; 2],
    wake: Option<Time>,
    paused_until: Time,
}

impl Sim {
    /// No server is running yet.
    pub fn new(fabric: Fabric, seed: u64) -> Self {
        let settings = Settings {
            addressing: Addressing::with_defaults(fabric),
            members: Membership::whole(fabric),
            identity: Server(0),
            ethertype: DEFAULT_ETHERTYPE,
            routing: Routing::MinEcmp,
            routes: Vec::new(),
            announce: Default::default(),
            timers: Timers::default(),
            loss: Default::default(),
            keyring: Keyring::default(),
        };
        let host = |server| Host {
            macs: Port::BOTH.map(|port| mac(server, port)),
            ..Host::default()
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
            cables: Cables::new(fabric, seed),
            hosts: fabric.servers().map(host).collect(),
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

    pub fn start_as(&mut self, server: Server, mut settings: Settings) {
        let seed = std::array::from_fn(|_| self.rng.u8(..));
        // A test that gives a server another shape of fabric means all of that one.
        let fabric = settings.addressing.fabric();
        if settings.members.fabric() != fabric {
            settings.members = Membership::whole(fabric);
        }
        self.hosts[server.0 as usize].node = Some(Node::new(settings, seed, self.now));
        for port in Port::BOTH {
            self.set_cable(server, port, self.cable(server, port));
        }
    }

    pub fn kill(&mut self, server: Server) {
        self.hosts[server.0 as usize].node = None;
    }

    /// Stops a server's daemon from running for a while. Its frames wait for it.
    pub fn pause(&mut self, server: Server, time: Duration) {
        self.hosts[server.0 as usize].paused_until = self.now + time;
    }

    pub fn cable(&self, server: Server, port: Port) -> Cable {
        self.hosts[server.0 as usize].cables[port.index()]
    }

    pub fn set_cable(&mut self, server: Server, port: Port, cable: Cable) {
        self.hosts[server.0 as usize].cables[port.index()] = cable;
        let nic = (cable != Cable::Cut).then_some(Nic {
            mac: self.mac((server, port)),
            mtu: 1500,
        });
        self.with(server, |node, now| node.set_nic(port, nic, now));
    }

    pub fn mac(&self, (server, port): Plug) -> Mac {
        self.hosts[server.0 as usize].macs[port.index()]
    }

    pub fn set_mac(&mut self, (server, port): Plug, mac: Mac) {
        self.hosts[server.0 as usize].macs[port.index()] = mac;
        self.set_cable(server, port, self.cable(server, port));
    }

    pub fn set_switch(&mut self, switch: Switch, cable: Cable) {
        for seat in self.fabric.seats() {
            let (server, port) = self.fabric.seated(switch, seat);
            self.set_cable(server, port, cable);
        }
    }

    pub fn node(&self, server: Server) -> Option<&Node> {
        self.hosts[server.0 as usize].node.as_ref()
    }

    /// Acts on a server's node, if it is running, and carries out what follows.
    pub fn with(&mut self, server: Server, action: impl FnOnce(&mut Node, Time)) {
        let host = &mut self.hosts[server.0 as usize];
        let Some(node) = &mut host.node else { return };
        action(node, self.now);
        node.measure_loss(&self.cables.counters(server), self.now);
        let deadline = node.tick(self.now);
        assert!(deadline > self.now, "the node would spin");
        if host.wake.is_none_or(|wake| deadline < wake) {
            host.wake = Some(deadline);
            self.events.push(Reverse((deadline, server, None)));
        }
        for output in node.outputs().collect::<Vec<_>>() {
            if let Output::Send(port, frame) = &output {
                self.transmit(server, *port, frame);
            }
            if let Some(log) = &mut self.log {
                log.push((server, output));
            }
        }
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.events.peek().is_some_and(|event| event.0.0 <= end)
            && let Some(Reverse((at, server, frame))) = self.events.pop()
        {
            self.now = at;
            let host = &mut self.hosts[server.0 as usize];
            if frame.is_none() && host.wake.take_if(|wake| *wake <= at).is_none() {
                continue;
            }
            match frame {
                _ if at < host.paused_until => {
                    // Keeps the order in which the frames came.
                    let resume = host.paused_until + at / 1_000_000;
                    host.wake = host.wake.or(frame.is_none().then_some(resume));
                    self.events.push(Reverse((resume, server, frame)));
                }
                Some((port, frame)) => {
                    self.with(server, |node, now| node.receive(port, &frame, now))
                }
                None => self.with(server, |_, _| ()),
            }
        }
        self.now = end;
    }

    /// Puts a frame on the switch at one NIC, as if that NIC had sent it.
    pub fn transmit(&mut self, from: Server, port: Port, frame: &Bytes) {
        let Some((to, source, _)) = ethernet::parse(frame) else {
            return;
        };
        let tally = &mut self.traffic[usize::from(frame[ethernet::LEN + Header::KIND_AT])];
        *tally = (tally.0 + 1, tally.1 + frame.len() as u64);
        if matches!(
            self.cable(from, port),
            Cable::Whole | Cable::Deaf | Cable::Narrow
        ) {
            self.switching.learn((from, port), source);
        }
        let leaves = self.cables.lets_out((from, port));
        for (server, arrival) in self.switching.receivers((from, port), to) {
            if self.takes((server, arrival), frame)
                && self.passes((from, port), (server, arrival), frame.len())
                && (Frame::is_test(frame) || self.rng.f32() >= self.loss)
                && leaves
                && self.cables.lets_in((server, arrival), self.now)
            {
                let delay = Duration::from_micros(20) + self.jitter.mul_f32(self.rng.f32());
                self.events.push(Reverse((
                    self.now + delay,
                    server,
                    Some((arrival, frame.clone())),
                )));
            }
        }
    }

    /// Hops from `from` to every server, by breadth-first search over what truly works. It takes
    /// the fabric to be cabled and configured as planned.
    pub fn true_distances(&self, from: Server) -> Vec<Option<u32>> {
        let mut distances = vec![None; self.hosts.len()];
        distances[from.0 as usize] = Some(0);
        let mut queue = VecDeque::from([(from, 0)]);
        while let Some((at, hops)) = queue.pop_front() {
            for port in Port::BOTH {
                let switch = self.fabric.cable(at, port).0;
                for next in self
                    .fabric
                    .seats()
                    .map(|seat| self.fabric.seated(switch, seat))
                {
                    let works = || {
                        self.passes((at, port), next, 1514) && self.passes(next, (at, port), 1514)
                    };
                    if distances[next.0.0 as usize].is_none() && works() {
                        distances[next.0.0 as usize] = Some(hops + 1);
                        queue.push_back((next.0, hops + 1));
                    }
                }
            }
        }
        distances
    }

    /// Takes a full data frame through the running nodes' own forwarders and the switches, this
    /// instant, to whichever server has the identity `to`. The path names servers by their places.
    pub fn deliver(&mut self, from: Server, to: Server, flow: u32) -> Result<Vec<Server>, Loss> {
        let mut path = vec![from];
        let identity = |sim: &Self, at| sim.node(at).map_or(at, |node| node.settings.identity);
        while let Some(&at) = path.last().filter(|&&at| identity(self, at) != to) {
            let hops = u8::try_from(path.len() - 1)
                .ok()
                .filter(|&hops| hops < MAX_HOPS)
                .ok_or(Loss::Loop)?;
            let node = self.hosts[at.0 as usize].node.as_mut().ok_or(Loss::Wire)?;
            let Decision::Out(hop, next) = decide(node.forwarder(), to, flow, hops) else {
                return Err(Loss::Unreachable(at));
            };
            let sender = (at, hop.port());
            let (address, source, _) = ethernet::parse(&next.ethernet).ok_or(Loss::Wire)?;
            let gets_it =
                |&nic: &Plug| self.takes(nic, &next.ethernet) && self.passes(sender, nic, 1514);
            let mut receivers = self.switching.receivers(sender, address).into_iter();
            let arrival = receivers.find(gets_it).ok_or(Loss::Wire)?;
            let meant = (hop.server, hop.kind.arrival());
            if source != self.mac(sender) || (identity(self, arrival.0), arrival.1) != meant {
                return Err(Loss::Wire);
            }
            path.push(arrival.0);
        }
        Ok(path)
    }

    /// Whether a frame is for this NIC's address, and of the EtherType that its daemon listens for.
    fn takes(&self, nic: Plug, frame: &[u8]) -> bool {
        let (Some((to, source, _)), Some(node)) = (ethernet::parse(frame), self.node(nic.0)) else {
            return false;
        };
        (to.is_broadcast() || to == self.mac(nic))
            && frame.starts_with(&ethernet::header(to, source, node.settings.ethertype))
    }

    fn passes(&self, from: (Server, Port), to: (Server, Port), length: usize) -> bool {
        let carries = |(server, port), one_way| match self.cable(server, port) {
            Cable::Whole => true,
            Cable::Narrow => length <= 1400,
            other => other == one_way,
        };
        let pair = (from.0.min(to.0), from.0.max(to.0));
        carries(from, Cable::Deaf)
            && carries(to, Cable::Mute)
            && self.node(to.0).is_some()
            && !self.blocked.contains(&pair)
    }
}

/// Why [`Sim::deliver`] did not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// This server knew that there is no path.
    Unreachable(Server),
    /// It was sent where nothing receives it.
    Wire,
    Loop,
}

fn decide(forwarder: &mut Forwarder, to: Server, flow: u32, hops: u8) -> Decision {
    loop {
        match forwarder.route(to, flow, hops) {
            Decision::Pending => forwarder.work(),
            way => return way,
        }
    }
}

pub fn mac(server: Server, port: Port) -> Mac {
    let [a, b, c, d] = server.0.to_be_bytes();
    Mac::new(2, port.index() as u8, a, b, c, d)
}
