//! All-to-all traffic through real daemons, on links so slow that they and not the CPU are the limit.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use socket2::{Domain, Protocol, SockFilter, SockRef, Socket, Type};

use super::wiring::{Cables, nic_index, switch_port_index};
use super::{Lab, Place, wait_for};
use crate::analysis::{AllToAll, Direction, LINKS};
use crate::protocol::Timers;
use crate::routing::{Router, Routing};
use crate::topology::Port;
use crate::wire::{ethernet, ip};

/// Bytes in a frame. A switch port of the lab buffers thirty of these.
pub const FRAME: usize = 400;
/// A packet that is later than this behind the last one sent was queued, not carried.
const LATENESS: Duration = Duration::from_millis(500);
/// Hellos would otherwise take much of so slow a link.
const SLOW_HELLOS: Duration = Duration::from_secs(10);
/// The search for the highest rate, in shares of the predicted one: halved six times, to 1%.
const SEARCH: (f64, f64, usize) = (0.5, 1.2, 6);
const IPV4_HEADER: usize = 20;

/// Rounds of one UDP datagram from each server to each other, every one a flow of its own.
pub struct AllToAllTraffic {
    hosts: Vec<Host>,
    pairs: Vec<(usize, usize)>,
    frame: usize,
    rng: fastrand::Rng,
}

struct Host {
    /// Raw, so that it can send from any port.
    sender: Socket,
    sink: UdpSocket,
    address: SocketAddr,
}

#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub sent: u64,
    pub arrived: u64,
    /// Bits of frames a second, as they were really sent.
    pub rate: f64,
    /// The same over the time until the last had arrived, so that what queues soak up is no gain.
    pub carried: f64,
}

/// What one routing was seen to do. Loads are in flows: frames for each round of traffic.
pub struct Outcome {
    pub routing: Routing,
    pub predicted: AllToAll,
    pub rounds: u64,
    pub hops: f64,
    /// By [`LINKS`], and then by server.
    pub loads: [Vec<f64>; 4],
    /// The highest rate carried without loss, in link rates.
    pub throughput: f64,
    /// The traffic could not always be sent as fast as it should have been.
    pub fell_behind: bool,
}

impl AllToAllTraffic {
    /// `frame` is the length of each packet's frame.
    pub fn new(lab: &Lab, frame: usize) -> Result<Self> {
        let host = |server| -> Result<Host> {
            let raw = || Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::UDP));
            let (sender, sink) = (
                lab.within(Place::Server(server), raw)??,
                lab.udp(server, false)?,
            );
            sender.attach_filter(&[SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)])?;
            sink.set_nonblocking(true)?;
            SockRef::from(&sink).set_recv_buffer_size(4 << 20)?;
            let address = sink.local_addr()?;
            Ok(Host {
                sender,
                sink,
                address,
            })
        };
        let hosts: Vec<_> = lab.fabric.servers().map(host).collect::<Result<_>>()?;
        let all = (0..hosts.len()).flat_map(|from| (0..hosts.len()).map(move |to| (from, to)));
        Ok(Self {
            pairs: all.filter(|(from, to)| from != to).collect(),
            hosts,
            frame,
            rng: fastrand::Rng::with_seed(1),
        })
    }

    /// Sends whole rounds, evenly spaced, for about `time`. `rate` is in bits a second.
    pub fn run(&mut self, rate: f64, time: Duration) -> Result<Run> {
        const DRAIN_EVERY: Duration = Duration::from_millis(50);
        let bits = self.frame as f64 * 8.0;
        let mut datagram = vec![0; self.frame - ethernet::PAYLOAD_AT - IPV4_HEADER];
        let length = datagram.len() as u16;
        ip::put16(&mut datagram, 4, length);
        self.drain();
        let (start, mut drained, mut sent, mut arrived) = (Instant::now(), Instant::now(), 0, 0);
        while sent == 0 || start.elapsed() < time {
            self.rng.shuffle(&mut self.pairs);
            for &(from, to) in &self.pairs {
                let due = Duration::from_secs_f64(sent as f64 * bits / rate);
                std::thread::sleep(due.saturating_sub(start.elapsed()));
                let address = self.hosts[to].address;
                ip::put16(&mut datagram, 0, self.rng.u16(1024..));
                ip::put16(&mut datagram, 2, address.port());
                self.hosts[from]
                    .sender
                    .send_to(&datagram, &address.into())?;
                sent += 1;
                if drained.elapsed() > DRAIN_EVERY {
                    (arrived, drained) = (arrived + self.drain(), Instant::now());
                }
            }
        }
        let (rate, end) = (
            sent as f64 * bits / start.elapsed().as_secs_f64(),
            Instant::now(),
        );
        while arrived < sent && end.elapsed() < LATENESS {
            std::thread::sleep(DRAIN_EVERY / 10);
            arrived += self.drain();
        }
        let carried = arrived as f64 * bits / start.elapsed().as_secs_f64();
        Ok(Run {
            sent,
            arrived,
            rate,
            carried,
        })
    }

    fn drain(&self) -> u64 {
        let waiting = |host: &Host| std::iter::from_fn(|| host.sink.recv(&mut [0]).ok()).count();
        self.hosts.iter().map(waiting).sum::<usize>() as u64
    }
}

impl Lab {
    /// Restarts the lab with a routing, and searches for the highest rate that links of
    /// `link_rate` carry. Hops and loads come from the trials that lost nothing.
    pub fn experiment(
        &self,
        routing: Routing,
        link_rate: u64,
        trial: Duration,
        mut progress: impl FnMut(f64, Run),
    ) -> Result<Outcome> {
        self.prepare(routing, link_rate)?;
        let predicted = AllToAll::new(&Router::new(self.fabric, routing));
        let mut traffic = AllToAllTraffic::new(self, FRAME)?;
        let servers = self.fabric.server_count() as usize;
        let mut loads = LINKS.map(|_| vec![0.0; servers]);
        let ((mut low, mut high, steps), mut best) = (SEARCH, 0.0);
        let (mut packets, mut fell_behind) = (0, false);
        for _ in 0..steps {
            let share = f64::midpoint(low, high);
            let rate = share * predicted.abt() * link_rate as f64;
            let (before, start) = (self.link_frames()?, Instant::now());
            let run = traffic.run(rate, trial)?;
            progress(share, run);
            fell_behind |= run.rate < 0.98 * rate;
            if run.arrived < run.sent {
                high = share;
                wait_for("the queues to empty", || {
                    std::thread::sleep(LATENESS);
                    Ok((traffic.drain() == 0).then_some(()))
                })?;
                continue;
            }
            (low, best, packets) = (share, run.carried.max(best), packets + run.sent);
            let after = self.link_frames()?;
            // A plain hello and a padded one from each NIC, which all the others receive.
            let hellos = 2.0 * start.elapsed().div_duration_f64(SLOW_HELLOS);
            for (link, (_, direction)) in LINKS.into_iter().enumerate() {
                let senders = if direction == Direction::Sending {
                    1
                } else {
                    self.fabric.n() - 1
                };
                for (server, load) in loads[link].iter_mut().enumerate() {
                    *load += (after[link][server] - before[link][server]) as f64
                        - hellos * f64::from(senders);
                }
            }
        }
        ensure!(
            packets > 0,
            "half the predicted rate was not carried: lower --rate, to spare the CPU"
        );
        let rounds = packets / traffic.pairs.len() as u64;
        let sending = LINKS
            .iter()
            .zip(&loads)
            .filter(|(link, _)| link.1 == Direction::Sending);
        let hops = sending.flat_map(|(_, loads)| loads).sum::<f64>() / packets as f64;
        loads
            .iter_mut()
            .flatten()
            .for_each(|load| *load = load.max(0.0) / rounds as f64);
        Ok(Outcome {
            routing,
            predicted,
            rounds,
            hops,
            loads,
            throughput: best / link_rate as f64,
            fell_behind,
        })
    }

    fn prepare(&self, routing: Routing, link_rate: u64) -> Result<()> {
        self.limit_links(None)?;
        let servers = self.fabric.servers();
        servers
            .clone()
            .try_for_each(|server| self.signal(server, Signal::SIGKILL))?;
        for server in servers.clone() {
            self.stop(server, Signal::SIGKILL)?;
            self.configure(server, |it| {
                (it.routing, it.hello) = (routing, Timers::default())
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

    fn limit_links(&self, rate: Option<u64>) -> Result<()> {
        let cables = Cables {
            rate,
            ..self.cables
        };
        for (server, port) in self
            .fabric
            .servers()
            .flat_map(|it| Port::BOTH.map(|port| (it, port)))
        {
            let ends = [
                (Place::Switches, switch_port_index(server, port)),
                (server.into(), nic_index(port)),
            ];
            for (place, index) in ends {
                self.netlink(place, |netlink| cables.limit(&netlink, index))?;
            }
        }
        Ok(())
    }

    /// Frames as the switches' ports have counted them, by [`LINKS`] and then by server.
    fn link_frames(&self) -> Result<[Vec<u64>; 4]> {
        let devices = self.netlink(Place::Switches, |it| Ok(it.devices()?))?;
        Ok(LINKS.map(|(port, direction)| {
            let frames = |server| {
                let device = devices
                    .iter()
                    .find(|it| it.index == switch_port_index(server, port));
                device.map_or(0, |device| match direction {
                    Direction::Sending => device.stats.rx_packets,
                    Direction::Receiving => device.stats.tx_packets,
                })
            };
            self.fabric.servers().map(frames).collect()
        }))
    }
}
