//! Offers frames to one forwarder as a NIC's driver would, and counts those that it sends on.
//!
//! The generator has CPU 0. CPU 1 does all that the forwarder's own core would do on a real
//! server: it polls the NIC, builds the socket buffers, forwards, and runs the daemon.

use std::collections::BTreeSet;
use std::io::IoSlice;
use std::net::IpAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use aya::maps::{DevMap, PerCpuArray};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use dpillar_config::Config;
use dpillar_lab::supervisor::DaemonProcess;
use dpillar_lab::{Lab, Place, wiring};
use dpillar_sys::packet;
use dpillar_topology::membership::Membership;
use dpillar_topology::{Port, Server};
use dpillar_wire::fold::{self, FabricAddress, Fields};
use dpillar_wire::{DEFAULT_ETHERTYPE, Header, Kind, ethernet, ip};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use socket2::{Domain, Socket, Type};

use crate::rig::{Forwarder, busy_seconds};
use dpillar_testing::{sh, succeeded};

/// The server that is measured. Frames come in at its left NIC.
pub const MIDDLE: Server = Server(1);
const WARM_UP: Duration = Duration::from_millis(100);
const SPAN: Duration = Duration::from_millis(500);
/// As in `traffic.bpf.c`.
const COPIES: u32 = 16;
const MAX_DESTINATIONS: usize = 128;
/// Frames in one send. Their copies must not overflow a veth's ring of 256.
const BATCH: usize = 4;
/// The interface indices of the spare veth pair that does the copying.
const COPIER: [u32; 2] = [900, 901];

/// Where the frames are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spread {
    /// One flow, to server 2.
    OneFlow,
    /// Each frame is a new flow, to a server picked at random.
    Everywhere,
}

pub struct Generator<'a> {
    lab: &'a Lab,
    forwarder: Forwarder,
    programs: Ebpf,
    /// Whether a daemon is offered folded frames, and not ones with the long header.
    pub folds: bool,
}

/// Frames a second, and the share of the time that the forwarder's CPU was busy.
#[derive(Clone, Copy)]
pub struct Rates {
    pub offered: f64,
    pub delivered: f64,
    pub busy: f64,
}

impl Rates {
    /// The forwarder's CPU time for each frame that it delivered, in nanoseconds.
    pub fn cpu_ns_per_frame(&self) -> f64 {
        self.busy * 1e9 / self.delivered
    }
}

impl<'a> Generator<'a> {
    pub fn new(lab: &'a Lab, forwarder: Forwarder, spread: Spread) -> Self {
        Self::among(lab, &lab.members, forwarder, spread)
    }

    /// Frames go to none but `members`.
    pub fn among(lab: &'a Lab, members: &Membership, forwarder: Forwarder, spread: Spread) -> Self {
        Self::build(lab, members, forwarder, spread, false)
    }

    /// The frames go on to their destination once they are counted. The other generators discard
    /// them there, which is a black hole to a daemon that checks its cables.
    pub fn delivering(lab: &'a Lab, forwarder: Forwarder) -> Self {
        Self::build(lab, &lab.members, forwarder, Spread::OneFlow, true)
    }

    fn build(
        lab: &'a Lab,
        members: &Membership,
        forwarder: Forwarder,
        spread: Spread,
        delivers: bool,
    ) -> Self {
        let (mut destinations, passes) = ([0; MAX_DESTINATIONS], u32::from(delivers));
        for (at, server) in members.servers().filter(|&it| it != MIDDLE).enumerate() {
            destinations[at] = server.0;
        }
        let count = members.count() - 1;
        let mut programs = EbpfLoader::new()
            .override_global("destination_count", &count, true)
            .override_global("destinations", &destinations, true)
            .override_global("sink_passes", &passes, true)
            .load(&compile())
            .unwrap();
        for (_, program) in programs.programs_mut() {
            <&mut Xdp>::try_from(program).unwrap().load().unwrap();
        }
        let mut generator = Self {
            lab,
            forwarder,
            programs,
            folds: true,
        };
        generator.wire(spread);
        generator.separate_cpus();
        generator
    }

    /// The most that the forwarder delivers at any rate offered. A packet socket does best just
    /// below overload, so this tries several.
    pub fn peak(&self, size: usize) -> Rates {
        Self::peaks([self], size, SPAN)[0]
    }

    /// The same for several forwarders. They take turns at each rate, so that a change in the
    /// machine's speed meets them all.
    pub fn peaks<const N: usize>(all: [&Self; N], size: usize, span: Duration) -> [Rates; N] {
        let mut bests = all.map(|it| it.offer(size, f64::INFINITY, span));
        for factor in [1.05, 1.2, 1.2, 1.1] {
            for (generator, best) in all.iter().zip(&mut bests) {
                let rates = generator.offer(size, best.delivered * factor, span);
                if rates.delivered > best.delivered {
                    *best = rates;
                }
            }
        }
        bests
    }

    /// `size` is the bytes in a frame, without its check sequence.
    pub fn offer(&self, size: usize, rate: f64, span: Duration) -> Rates {
        let frame = self.frame(size);
        let generate = || {
            pin(Pid::from_raw(0), 0);
            let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).unwrap();
            packet::bind(&socket, COPIER[0], DEFAULT_ETHERTYPE).unwrap();
            send(&socket, &frame, rate, WARM_UP);
            let before = (self.arrivals(), busy_seconds()[2], Instant::now());
            let offered = send(&socket, &frame, rate, span);
            let (arrived, busy) = (self.arrivals() - before.0, busy_seconds()[2] - before.1);
            let seconds = before.2.elapsed().as_secs_f64();
            Rates {
                offered: offered / seconds,
                delivered: arrived as f64 / seconds,
                busy: busy / seconds,
            }
        };
        self.lab.within(Place::Switches, generate).unwrap()
    }

    /// Has a program on the measured server send small datagrams as fast as it can, from CPU 0, to
    /// each of `destinations` in turn. Returns the frames a second that leave the server.
    pub fn originate(&self, destinations: &[IpAddr], span: Duration) -> f64 {
        let socket = self.lab.udp(MIDDLE, false).unwrap();
        let generate = || {
            pin(Pid::from_raw(0), 0);
            let mut turns = destinations.iter().cycle();
            let mut send_for = |span| {
                let start = Instant::now();
                while start.elapsed() < span {
                    for &to in turns.by_ref().take(64) {
                        socket.send_to(&[0; 18], (to, 9)).unwrap();
                    }
                }
                start.elapsed().as_secs_f64()
            };
            send_for(WARM_UP);
            let before = self.arrivals();
            let seconds = send_for(span);
            (self.arrivals() - before) as f64 / seconds
        };
        self.lab.within(MIDDLE.into(), generate).unwrap()
    }

    fn wire(&mut self, spread: Spread) {
        let [near, far] = COPIER;
        let copier = format!(
            "ip link add copier index {near} type veth peer name copied index {far}
             ip link set copier up; ip link set copied up"
        );
        sh(self.lab, Place::Switches, &copier);
        let cables = Port::BOTH.map(|port| wiring::switch_port_index(MIDDLE, port));
        self.attach("multiply", Place::Switches, far);
        for cable in cables {
            self.attach("sink", Place::Switches, cable);
        }
        if self.forwarder == Forwarder::Kernel {
            self.attach("pass", MIDDLE.into(), wiring::nic_index(Port::Left));
        } else {
            sh(self.lab, MIDDLE, "ethtool -K eth0 gro on");
        }
        let scatter = self.programs.program("scatter").unwrap().fd().unwrap();
        let scatter = Some(scatter.try_clone().unwrap()).filter(|_| spread == Spread::Everywhere);
        let mut outlets = DevMap::try_from(self.programs.map_mut("outlets").unwrap()).unwrap();
        let fill =
            || (0..COPIES).try_for_each(|at| outlets.set(at, cables[0], scatter.as_ref(), 0));
        self.lab.within(Place::Switches, fill).unwrap().unwrap();
    }

    fn attach(&mut self, name: &str, place: Place, index: u32) {
        let program: &mut Xdp = self.programs.program_mut(name).unwrap().try_into().unwrap();
        let attach = || program.attach_to_if_index(index, XdpMode::Driver).map(drop);
        self.lab.within(place, attach).unwrap().unwrap();
    }

    /// Left alone, a veth does its receiving on the sender's CPU. Threaded NAPI moves that.
    fn separate_cpus(&self) {
        let before = napi_threads();
        let script = "mount -t sysfs none /sys; echo 1 >/sys/class/net/eth0/threaded";
        sh(
            self.lab,
            MIDDLE,
            &format!("unshare --mount sh -ec '{script}'"),
        );
        let started: Vec<_> = napi_threads().difference(&before).copied().collect();
        assert!(!started.is_empty(), "the NIC has no NAPI thread");
        started.into_iter().for_each(|thread| pin(thread, 1));
        for (server, daemon) in self.lab.members.servers().zip(self.lab.daemons().unwrap()) {
            if let DaemonProcess::Running(pid) = daemon {
                let cpu = usize::from(server == MIDDLE);
                sh(self.lab, server, &format!("taskset -a -c -p {cpu} {pid}"));
            }
        }
    }

    fn arrivals(&self) -> u64 {
        let counts = PerCpuArray::<_, u64>::try_from(self.programs.map("arrivals").unwrap());
        counts.unwrap().get(&0, 0).unwrap().iter().sum()
    }

    fn frame(&self, size: usize) -> Vec<u8> {
        let switch = self.lab.fabric.cable(MIDDLE, Port::Left).0;
        let (sender, port) = self.lab.fabric.seated(switch, 0);
        let macs = [wiring::mac(MIDDLE, Port::Left), wiring::mac(sender, port)];
        let mut frame = macs.map(|mac| mac.octets()).concat();
        if self.forwarder.is_kernel() {
            frame.extend(0x0800u16.to_be_bytes());
        } else if self.folds {
            let [to, from] = macs.map(|mac| FabricAddress::of(mac, DEFAULT_ETHERTYPE));
            let fields = Fields {
                hops: 1,
                ..Fields::default()
            };
            frame = fold::header(to, from, Kind::IPV4, fields).into();
        } else {
            let length = (size - ethernet::PAYLOAD_AT) as u16;
            frame.extend(DEFAULT_ETHERTYPE.to_be_bytes());
            frame.extend(Header::new(Kind::IPV4, sender, Server(2), 7, length).to_bytes());
        }
        let start = frame.len();
        frame.resize(size, 0);
        let [from, to] = [sender, Server(2)].map(|server| self.lab.address(server, false));
        ip::write_header(&mut frame[start..], from, to, ip::UDP).unwrap();
        frame
    }
}

/// Has a daemon bear with a generator: its flood spares no hello, and its sink loses all data.
pub fn tolerate(config: &mut Config) {
    config.hello.misses = 100;
    config.loss.threshold = None;
}

/// Confines a thread to one CPU. The process ID 0 is the calling thread.
pub fn pin(thread: Pid, cpu: usize) {
    let mut cpus = CpuSet::new();
    cpus.set(cpu).unwrap();
    sched_setaffinity(thread, &cpus).unwrap();
}

/// Returns how many frames were offered.
fn send(socket: &Socket, frame: &[u8], rate: f64, span: Duration) -> f64 {
    let (batch, start, mut offered) = ([IoSlice::new(frame); BATCH], Instant::now(), 0.0);
    while let Some(spent) = Some(start.elapsed()).filter(|spent| *spent < span) {
        if offered < rate * spent.as_secs_f64() {
            let sent = packet::send_all(socket, &batch).unwrap_or(0);
            offered += sent as f64 * f64::from(COPIES);
        }
    }
    offered
}

fn compile() -> Vec<u8> {
    let source = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/integration/bench/speed/traffic.bpf.c"
    );
    let object = tempfile::NamedTempFile::new().unwrap();
    let headers = format!("-I/usr/include/{}-linux-gnu", std::env::consts::ARCH);
    let mut clang = Command::new("clang-14");
    clang.args([
        "-target", "bpf", "-O2", "-g", "-Wall", "-Wextra", "-Werror", &headers,
    ]);
    succeeded(
        clang
            .args(["-c", source, "-o"])
            .arg(object.path())
            .output()
            .unwrap(),
    );
    std::fs::read(object.path()).unwrap()
}

fn napi_threads() -> BTreeSet<Pid> {
    let processes = std::fs::read_dir("/proc").unwrap().flatten();
    let napi = |process: std::fs::DirEntry| {
        let name = std::fs::read_to_string(process.path().join("comm")).ok()?;
        let pid = process.file_name().to_str()?.parse().ok()?;
        name.starts_with("napi/eth0").then_some(Pid::from_raw(pid))
    };
    processes.filter_map(napi).collect()
}
