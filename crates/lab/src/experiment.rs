//! Measures all-to-all throughput, path lengths and link loads with real daemons, for comparison
//! with what `analysis` predicts.
//!
//! The cables are rate-limited so that they, and not the CPU, are the bottleneck. The throughput is
//! the highest rate without loss, found by binary search, as in an RFC 2544 throughput test.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dpillar_analysis::{AllToAll, Direction, LINKS, link_index};
use dpillar_protocol::Timers;
use dpillar_routing::{Router, Routing};
use dpillar_topology::{Port, Server};
use dpillar_wire::{encap, ip};
use nix::sys::signal::Signal;
use socket2::{Domain, Protocol, SockFilter, SockRef, Socket, Type};

use super::traffic::RECEIVE_BUFFER_BYTES;
use super::wiring::{CableSettings, nic_index, switch_port_index};
use super::{Lab, Place, wait_for};

/// The length of the experiment's frames, in bytes. A rate-limited switch port buffers thirty of
/// them.
pub const FRAME: usize = 400;
/// A packet that arrives more than this long after the last one was sent counts as lost: it was
/// only queued, not carried at that rate.
const LATENESS: Duration = Duration::from_millis(500);
/// The hello interval during the experiment. Hellos at the default interval would take much of so
/// slow a cable.
const SLOW_HELLOS: Duration = Duration::from_secs(10);
/// The bounds of the search for the highest rate, as shares of the predicted rate.
const SEARCH_RANGE: (f64, f64) = (0.5, 1.2);
/// How often the range is halved, which narrows it to about 1%.
const SEARCH_STEPS: usize = 6;
/// The sender has fallen behind if it reaches less than this share of the rate that it aims at.
const MIN_SENT_SHARE: f64 = 0.98;
/// How often the receiving sockets are emptied while traffic is being sent.
const RECEIVE_INTERVAL: Duration = Duration::from_millis(50);

/// A figure for each direction of each cable, indexed by position in [`LINKS`] and then by server.
pub type PerLink<T> = [Vec<T>; 4];

/// A traffic generator. In each round, every server sends one UDP datagram to every other. Source
/// ports are random, so each datagram is a flow of its own.
pub struct AllToAllTraffic {
    hosts: Vec<TrafficHost>,
    /// Every ordered pair of servers, as indices into `hosts`.
    pairs: Vec<(usize, usize)>,
    /// The length of each packet's frame, in bytes.
    frame: usize,
    rng: fastrand::Rng,
}

/// One server's sockets.
struct TrafficHost {
    /// A raw socket, so that it can send from any port.
    sender: Socket,
    sink: UdpSocket,
    /// The address of `sink`.
    address: SocketAddr,
}

/// The result of sending at one rate.
#[derive(Clone, Copy, Debug)]
pub struct TrafficRun {
    /// The number of packets that were sent.
    pub sent: u64,
    /// The number of packets that arrived in time.
    pub arrived: u64,
    /// The rate at which frames were really sent, in bits a second.
    pub rate: f64,
    /// The rate at which frames arrived, in bits a second. It is taken over the time until the last
    /// arrival, so that frames which waited in queues do not inflate it.
    pub carried: f64,
}

/// The experiment's measurements for one routing.
pub struct ExperimentResult {
    pub routing: Routing,
    pub predicted: AllToAll,
    /// The rounds of traffic in the trials that lost nothing.
    pub rounds: u64,
    /// The mean number of hops of a packet.
    pub hops: f64,
    /// The load of each link in flows, which is its frames for each round of traffic.
    pub loads: PerLink<f64>,
    /// The highest total rate that was carried without loss, as a multiple of one link's rate.
    pub throughput: f64,
    /// Whether the CPU was ever too slow to send at the intended rate.
    pub fell_behind: bool,
}

impl TrafficHost {
    fn open(lab: &Lab, server: Server) -> Result<Self> {
        let open_raw = || Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::UDP));
        let sender = lab.within(Place::Server(server), open_raw)??;
        let sink = lab.udp(server, false)?;
        // A raw socket gets a copy of every UDP packet that arrives. This filter rejects them all.
        sender.attach_filter(&[SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)])?;
        sink.set_nonblocking(true)?;
        SockRef::from(&sink).set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        let address = sink.local_addr()?;
        Ok(Self {
            sender,
            sink,
            address,
        })
    }
}

impl AllToAllTraffic {
    /// Opens sockets on every server. `frame` is the length of each packet's frame, in bytes.
    pub fn new(lab: &Lab, frame: usize) -> Result<Self> {
        let open = |server| TrafficHost::open(lab, server);
        let hosts: Vec<_> = lab.fabric.servers().map(open).collect::<Result<_>>()?;
        let all = (0..hosts.len()).flat_map(|from| (0..hosts.len()).map(move |to| (from, to)));
        Ok(Self {
            pairs: all.filter(|(from, to)| from != to).collect(),
            hosts,
            frame,
            rng: fastrand::Rng::with_seed(1),
        })
    }

    /// Sends whole rounds of evenly spaced packets for about `time`. `rate` is the total of all
    /// servers, in bits a second.
    pub fn run(&mut self, rate: f64, time: Duration) -> Result<TrafficRun> {
        // Offsets in the UDP header, which a raw socket leaves to its user.
        const SOURCE_PORT_AT: usize = 0;
        const DESTINATION_PORT_AT: usize = 2;
        const LENGTH_AT: usize = 4;
        let bits = self.frame as f64 * 8.0;
        let mut datagram = vec![0; self.frame - encap::frame_len(ip::IPV4_HEADER_LEN)];
        let length = datagram.len() as u16;
        ip::put16(&mut datagram, LENGTH_AT, length);
        // Whatever an earlier run has left is not counted.
        self.receive_all();
        let start = Instant::now();
        let mut last_received = start;
        let mut sent = 0;
        let mut arrived = 0;
        while sent == 0 || start.elapsed() < time {
            self.rng.shuffle(&mut self.pairs);
            for &(from, to) in &self.pairs {
                let due = Duration::from_secs_f64(sent as f64 * bits / rate);
                std::thread::sleep(due.saturating_sub(start.elapsed()));
                let address = self.hosts[to].address;
                ip::put16(&mut datagram, SOURCE_PORT_AT, self.rng.u16(1024..));
                ip::put16(&mut datagram, DESTINATION_PORT_AT, address.port());
                self.hosts[from]
                    .sender
                    .send_to(&datagram, &address.into())?;
                sent += 1;
                if last_received.elapsed() > RECEIVE_INTERVAL {
                    arrived += self.receive_all();
                    last_received = Instant::now();
                }
            }
        }
        let rate = sent as f64 * bits / start.elapsed().as_secs_f64();
        let end = Instant::now();
        while arrived < sent && end.elapsed() < LATENESS {
            std::thread::sleep(RECEIVE_INTERVAL / 10);
            arrived += self.receive_all();
        }
        let carried = arrived as f64 * bits / start.elapsed().as_secs_f64();
        Ok(TrafficRun {
            sent,
            arrived,
            rate,
            carried,
        })
    }

    /// Empties every server's receiving socket, and returns how many datagrams they held.
    fn receive_all(&self) -> u64 {
        let waiting =
            |host: &TrafficHost| std::iter::from_fn(|| host.sink.recv(&mut [0]).ok()).count();
        self.hosts.iter().map(waiting).sum::<usize>() as u64
    }
}

impl Lab {
    /// Restarts the daemons with a routing, limits the cables to `link_rate` bits a second, and
    /// searches for the highest rate that is carried without loss.
    ///
    /// Each trial lasts about `trial`, and `progress` then gets its share of the predicted rate and
    /// its result. Hops and loads come from the trials that lost nothing.
    pub fn experiment(
        &self,
        routing: Routing,
        link_rate: u64,
        trial: Duration,
        mut progress: impl FnMut(f64, TrafficRun),
    ) -> Result<ExperimentResult> {
        self.prepare_experiment(routing, link_rate)?;
        let predicted = AllToAll::new(&Router::new(self.fabric, routing));
        let mut traffic = AllToAllTraffic::new(self, FRAME)?;
        let servers = self.fabric.server_count() as usize;
        let mut frames = LINKS.map(|_| vec![0.0; servers]);
        let mut packets = 0;
        let mut best = 0.0;
        let mut fell_behind = false;
        let (mut low, mut high) = SEARCH_RANGE;
        for _ in 0..SEARCH_STEPS {
            let share = f64::midpoint(low, high);
            let rate = share * predicted.abt() * link_rate as f64;
            let before = self.link_frames()?;
            let start = Instant::now();
            let run = traffic.run(rate, trial)?;
            progress(share, run);
            fell_behind |= run.rate < MIN_SENT_SHARE * rate;
            if run.arrived < run.sent {
                high = share;
                wait_for("the queues to empty", || {
                    std::thread::sleep(LATENESS);
                    Ok((traffic.receive_all() == 0).then_some(()))
                })?;
            } else {
                low = share;
                best = run.carried.max(best);
                packets += run.sent;
                self.add_data_frames(&mut frames, &before, start)?;
            }
        }
        ensure!(
            packets > 0,
            "half the predicted rate was not carried: lower --rate, to spare the CPU"
        );
        let rounds = packets / traffic.pairs.len() as u64;
        // Each hop of each packet is one frame that a server has sent.
        let sending = Port::BOTH.map(|port| &frames[link_index(port, Direction::Sending)]);
        let hops = sending.into_iter().flatten().sum::<f64>() / packets as f64;
        // The hellos are only estimated, so an idle link can come out below zero.
        let load = |frames: f64| frames.max(0.0) / rounds as f64;
        Ok(ExperimentResult {
            routing,
            predicted,
            rounds,
            hops,
            loads: frames.map(|servers| servers.into_iter().map(load).collect()),
            throughput: best / link_rate as f64,
            fell_behind,
        })
    }

    /// Restarts every daemon with `routing`, and then slows the hellos and the cables. The daemons
    /// start at the default hello interval, so that the fabric comes up quickly.
    fn prepare_experiment(&self, routing: Routing, link_rate: u64) -> Result<()> {
        self.limit_links(None)?;
        let servers = self.fabric.servers();
        for server in servers.clone() {
            self.signal(server, Signal::SIGKILL)?;
        }
        for server in servers.clone() {
            self.stop(server, Signal::SIGKILL)?;
            self.configure(server, |config| {
                config.routing = routing;
                config.hello = Timers::default();
                // Then every frame has one length, and no proof of folding takes from a slow link.
                config.datapath.fold = false;
            })?;
        }
        self.start(servers.clone())?;
        self.wait_healthy(|_| ())?;
        for server in servers {
            self.configure(server, |config| config.hello.interval = SLOW_HELLOS)?;
            self.signal(server, Signal::SIGHUP)?;
        }
        self.wait_healthy(|_| ())?;
        self.limit_links(Some(link_rate))
    }

    /// Limits both ends of every cable to `rate` bits a second, or removes the limit.
    pub fn limit_links(&self, rate: Option<u64>) -> Result<()> {
        let cables = CableSettings {
            rate,
            ..self.cables
        };
        for server in self.fabric.servers() {
            for port in Port::BOTH {
                let limit =
                    |place, index| self.netlink(place, |netlink| cables.limit(&netlink, index));
                limit(Place::Switches, switch_port_index(server, port))?;
                limit(Place::Server(server), nic_index(port))?;
            }
        }
        Ok(())
    }

    /// Adds to `totals` the frames that each link has carried since `start`, less an estimate of
    /// the hellos among them. `before` holds the counters as they were at `start`.
    fn add_data_frames(
        &self,
        totals: &mut PerLink<f64>,
        before: &PerLink<u64>,
        start: Instant,
    ) -> Result<()> {
        let after = self.link_frames()?;
        // In each interval a NIC sends a hello, which all the other NICs on its switch receive.
        let hellos = start.elapsed().div_duration_f64(SLOW_HELLOS);
        for (link, (_, direction)) in LINKS.into_iter().enumerate() {
            let senders = match direction {
                Direction::Sending => 1,
                Direction::Receiving => self.fabric.n() - 1,
            };
            for (server, total) in totals[link].iter_mut().enumerate() {
                let frames = after[link][server] - before[link][server];
                *total += frames as f64 - hellos * f64::from(senders);
            }
        }
        Ok(())
    }

    /// The frame counter of each link, read at the switches' ports. What a server sends, its
    /// switch port receives.
    fn link_frames(&self) -> Result<PerLink<u64>> {
        let devices = self.netlink(Place::Switches, |netlink| Ok(netlink.devices()?))?;
        Ok(LINKS.map(|(port, direction)| {
            let frames = |server| {
                let device = devices
                    .iter()
                    .find(|device| device.index == switch_port_index(server, port));
                device.map_or(0, |device| match direction {
                    Direction::Sending => device.stats.rx_packets,
                    Direction::Receiving => device.stats.tx_packets,
                })
            };
            self.fabric.servers().map(frames).collect()
        }))
    }
}
