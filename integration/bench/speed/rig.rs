//! A ring of seven servers, in which 0 reaches 3 by way of 1 and 2, with any of the forwarders.

use std::fmt;
use std::process::{Command, Stdio};

use clap::ValueEnum;
use dpillar_config::{Config, IoBackend, KernelMode};
use dpillar_lab::wiring::{self, CableSettings};
use dpillar_lab::{Lab, Place};
use dpillar_topology::{Port, Server};
use serde_json::Value;

use dpillar_testing::manual_daemon::{ManualDaemon, daemon_command};
use dpillar_testing::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Forwarder {
    Kernel,
    KernelGro,
    Pnet,
    PnetOffloads,
    Ring,
    RingNoMetrics,
    Tc,
    Xdp,
}

/// How the daemons stand to the benchmark's other threads, as the scheduler sees it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scheduling {
    /// As the unit and a lab run them: in a group with nine times the weight of an ordinary one.
    Favoured,
    /// In a group of their own, of the same weight as the thread that stands in for the NIC.
    OwnGroup,
    /// In the same group.
    AmongOthers,
}

/// Whether the cables have segmentation offload. With it a veth passes 64 KiB whole, as if a NIC's
/// work were free. Without it the kernel does that work, and GRO merges the frames again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Segmentation {
    On,
    Off,
}

pub struct Rig {
    /// The daemons that are this process's children, and not the lab's.
    _children: Vec<ManualDaemon>,
    pub lab: Lab,
}

impl Forwarder {
    pub fn is_kernel(self) -> bool {
        matches!(self, Self::Kernel | Self::KernelGro)
    }

    /// Whether this is one of the daemon's paths with its usual settings.
    pub fn is_a_path(self) -> bool {
        matches!(self, Self::Pnet | Self::Ring | Self::Tc | Self::Xdp)
    }

    pub fn configure(self, config: &mut Config) {
        let plain = matches!(self, Self::Pnet | Self::PnetOffloads);
        config.datapath.io = if plain {
            IoBackend::Pnet
        } else {
            IoBackend::Ring
        };
        config.datapath.offloads = Some(self != Self::Pnet);
        config.datapath.kernel = self.mode();
        config.metrics.take_if(|_| self == Self::RingNoMetrics);
    }

    /// A fallback must not be measured under another's name.
    pub fn wait_in_force(self, lab: &Lab, server: Server) {
        eventually("the mode to be in force", || {
            lab.status(server).unwrap().kernel == self.mode()
        });
    }

    fn mode(self) -> KernelMode {
        match self {
            Self::Tc => KernelMode::Tc,
            Self::Xdp => KernelMode::Xdp,
            _ => KernelMode::Off,
        }
    }
}

impl fmt::Display for Forwarder {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(self.to_possible_value().unwrap().get_name())
    }
}

impl Segmentation {
    pub const BOTH: [Self; 2] = [Self::On, Self::Off];
}

impl fmt::Display for Segmentation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::On => "offloads on",
            Self::Off => "segmentation off",
        })
    }
}

impl Rig {
    pub fn for_throughput(
        forwarder: Forwarder,
        mtu: u32,
        segmentation: Segmentation,
        edit: fn(&mut Config),
    ) -> Self {
        Self::build(forwarder, mtu, segmentation, Scheduling::Favoured, edit)
    }

    pub fn scheduled(forwarder: Forwarder, scheduling: Scheduling) -> Self {
        Self::build(forwarder, 1500, Segmentation::On, scheduling, |_| ())
    }

    pub fn for_transit(forwarder: Forwarder) -> Self {
        Self::for_flood(forwarder, Scheduling::OwnGroup)
    }

    pub fn for_flood(forwarder: Forwarder, scheduling: Scheduling) -> Self {
        Self::build(
            forwarder,
            1500,
            Segmentation::Off,
            scheduling,
            crate::generator::tolerate,
        )
    }

    fn build(
        forwarder: Forwarder,
        mtu: u32,
        segmentation: Segmentation,
        scheduling: Scheduling,
        edit: fn(&mut Config),
    ) -> Self {
        let lab = wired(2, 7, CableSettings { mtu, rate: None });
        let switch = |is_on| if is_on { "on" } else { "off" };
        let state = switch(segmentation == Segmentation::On);
        let whole_frames = format!("tso {state} tx-udp-segmentation {state} tx-gso-list {state}");
        let gro = switch(forwarder != Forwarder::Kernel);
        for server in (0..4).map(Server) {
            let ports = Port::BOTH
                .map(|port| wiring::switch_port_name(server, port))
                .join(" ");
            sh(
                &lab,
                Place::Switches,
                &format!("for it in {ports}; do ethtool -K $it {whole_frames}; done"),
            );
            sh(
                &lab,
                server,
                &format!("for it in eth0 eth1; do ethtool -K $it {whole_frames} gro {gro}; done"),
            );
            if forwarder.is_kernel() {
                sh(&lab, server, &static_routes(server));
            }
        }
        let _children = match forwarder.is_kernel() {
            true => Vec::new(),
            false => start_daemons(&lab, forwarder, scheduling, edit),
        };
        Self { _children, lab }
    }

    /// Runs iperf3 from server 0 to server 3, and calls `meanwhile` once it has begun. `client` is the
    /// address and any other arguments. Returns what arrived at both ends: bytes, and bits a second.
    pub fn iperf(&self, client: &str, seconds: u32, meanwhile: impl FnOnce()) -> (f64, f64) {
        let spawn = |server: Server, arguments: &str| {
            let mut command = Command::new("iperf3");
            command.args(arguments.split(' ')).stdout(Stdio::piped());
            self.lab
                .within(server.into(), || command.spawn())
                .unwrap()
                .unwrap()
        };
        let sink = spawn(Server(3), "--server --one-off --idle-timeout 30");
        eventually("iperf3 to listen", || {
            sh(&self.lab, Server(3), "ss -ltn").contains(":5201")
        });
        let source = spawn(
            Server(0),
            &format!("--client {client} --json --time {seconds}"),
        );
        meanwhile();
        let report = succeeded(source.wait_with_output().unwrap());
        sink.wait_with_output().unwrap();
        let report: Value = serde_json::from_str(&report).unwrap();
        let figure = |name| {
            let of = |direction| report["end"][direction][name].as_f64();
            of("sum_received").expect("a report") + of("sum_received_bidir_reverse").unwrap_or(0.0)
        };
        (figure("bytes"), figure("bits_per_second"))
    }
}

fn start_daemons(
    lab: &Lab,
    forwarder: Forwarder,
    scheduling: Scheduling,
    edit: fn(&mut Config),
) -> Vec<ManualDaemon> {
    if forwarder == Forwarder::Xdp {
        lab.accept_xdp().unwrap();
    }
    let mut children = Vec::new();
    for server in lab.fabric.servers() {
        lab.configure(server, |it| forwarder.configure(it)).unwrap();
        lab.configure(server, edit).unwrap();
        match scheduling {
            Scheduling::AmongOthers => children.push(ManualDaemon::start(
                lab,
                server,
                daemon_command(lab, server, &[]),
                None,
            )),
            _ => lab.start([server]).unwrap(),
        }
    }
    healthy(lab);
    all_links_fold(lab);
    lab.fabric
        .servers()
        .for_each(|it| forwarder.wait_in_force(lab, it));
    if scheduling == Scheduling::OwnGroup {
        // This is refused only where the kernel has no such groups.
        let _ = std::fs::write(format!("/proc/{}/autogroup", pid(lab, Server(0))), "0");
    }
    children
}

/// The same addresses and path as the daemons would give.
fn static_routes(server: Server) -> String {
    let own = server.0 + 1;
    let mut script =
        format!("sysctl -qw net.ipv4.ip_forward=1; ip address add 10.77.0.{own}/32 dev lo\n");
    for other in (0..4).map(Server).filter(|&other| other != server) {
        script += &kernel_route(server, other, &format!("10.77.0.{}", other.0 + 1));
    }
    script
}

/// The commands that route an address from one server towards another.
pub fn kernel_route(from: Server, to: Server, address: &str) -> String {
    let (nic, next, theirs) = if to < from {
        (0, from.0 - 1, Port::Right)
    } else {
        (1, from.0 + 1, Port::Left)
    };
    let (mac, gateway) = (wiring::mac(Server(next), theirs), next + 1);
    format!(
        "ip neighbour replace 10.77.0.{gateway} lladdr {mac} dev eth{nic}
         ip route add {address} via 10.77.0.{gateway} dev eth{nic} onlink\n"
    )
}

/// Seconds for which the machine has been busy: all of it, then each CPU.
pub fn busy_seconds() -> Vec<f64> {
    let uptime = nix::time::clock_gettime(nix::time::ClockId::CLOCK_MONOTONIC).unwrap();
    let uptime = std::time::Duration::from(uptime).as_secs_f64();
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    // Idle time is exact; the other columns are sampled.
    let busy = |line: &str| {
        let idle = line.split_whitespace().skip(4).take(2);
        uptime
            - idle
                .map(|ticks| ticks.parse::<f64>().unwrap() / 100.0)
                .sum::<f64>()
    };
    let each: Vec<_> = stat
        .lines()
        .skip(1)
        .take_while(|it| it.starts_with("cpu"))
        .map(busy)
        .collect();
    [vec![each.iter().sum()], each].concat()
}
