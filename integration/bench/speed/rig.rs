//! A ring of seven servers, in which 0 reaches 3 by way of 1 and 2, with any of the forwarders.

use std::fmt;
use std::process::{Command, Stdio};

use clap::ValueEnum;
use dpillar::internals::config::Io;
use dpillar::internals::lab::wiring::{self, Cables};
use dpillar::internals::lab::{Lab, Place};
use dpillar::topology::{Port, Server};
use serde_json::Value;

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Forwarder {
    Kernel,
    KernelGro,
    Pnet,
    PnetOffloads,
    Ring,
    RingNoMetrics,
}

pub struct Rig {
    pub lab: Lab,
    pub forwarder: Forwarder,
}

impl Forwarder {
    pub fn is_kernel(self) -> bool {
        matches!(self, Self::Kernel | Self::KernelGro)
    }
}

impl fmt::Display for Forwarder {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(self.to_possible_value().unwrap().get_name())
    }
}

impl Rig {
    pub fn new(forwarder: Forwarder, mtu: u32) -> Self {
        let lab = wired(2, 7, Cables { mtu, rate: None });
        // Left alone, veth passes 64 KiB frames, which no cable would.
        let whole_frames = "tso off tx-udp-segmentation off tx-gso-list off";
        let gro = if forwarder == Forwarder::KernelGro {
            "on"
        } else {
            "off"
        };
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
        if !forwarder.is_kernel() {
            for server in lab.fabric.servers() {
                let edited = lab.configure(server, |config| {
                    let plain = matches!(forwarder, Forwarder::Pnet | Forwarder::PnetOffloads);
                    config.datapath.io = if plain { Io::Pnet } else { Io::Ring };
                    config.datapath.offloads = Some(forwarder != Forwarder::Pnet);
                    config
                        .metrics
                        .take_if(|_| forwarder == Forwarder::RingNoMetrics);
                });
                edited.unwrap();
            }
            lab.start(lab.fabric.servers()).unwrap();
            healthy(&lab);
        }
        Self { lab, forwarder }
    }

    /// Puts the forwarding of server 1 on CPU 1, and makes server 2 discard what reaches it.
    pub fn isolate_transit(&self) {
        let lab = &self.lab;
        if self.forwarder.is_kernel() {
            let steer =
                "mount -t sysfs none /sys; echo 2 >/sys/class/net/eth0/queues/rx-0/rps_cpus";
            sh(lab, Server(1), &format!("unshare --mount sh -ec '{steer}'"));
        } else {
            sh(
                lab,
                Server(1),
                &format!("taskset -a -p 2 {}", pid(lab, Server(1))),
            );
        }
        // Everything but control frames, whose type in byte 15 is 16 to 31.
        let verdicts = "4,48 0 0 15,69 0 1 16,6 0 0 0,6 0 0 2";
        let drop = format!("tc filter add dev eth0 ingress bpf da bytecode '{verdicts}'");
        sh(
            lab,
            Server(2),
            &format!("tc qdisc add dev eth0 clsact; {drop}"),
        );
    }

    /// Frames that a server's left NIC has received.
    pub fn received(&self, server: Server) -> u64 {
        let read = self
            .lab
            .netlink(server.into(), async |it| Ok(it.device("eth0").await?));
        read.unwrap().unwrap().stats.rx_packets
    }

    /// Sends one TCP stream from server 0 to server 3, and calls `meanwhile` once it has begun.
    /// Returns what arrived: bytes, and bits a second.
    pub fn iperf(&self, seconds: u32, meanwhile: impl FnOnce()) -> (f64, f64) {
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
            &format!("--client 10.77.0.4 --json --time {seconds}"),
        );
        meanwhile();
        let report = succeeded(source.wait_with_output().unwrap());
        sink.wait_with_output().unwrap();
        let report: Value = serde_json::from_str(&report).unwrap();
        let figure = |name| {
            report["end"]["sum_received"][name]
                .as_f64()
                .expect("a report")
        };
        (figure("bytes"), figure("bits_per_second"))
    }
}

/// The same addresses and path as the daemons would give.
fn static_routes(server: Server) -> String {
    let own = server.0 + 1;
    let mut script =
        format!("sysctl -qw net.ipv4.ip_forward=1; ip address add 10.77.0.{own}/32 dev lo\n");
    for other in (1..=4).filter(|&other| other != own) {
        let (nic, next, theirs) = if other < own {
            (0, own - 1, Port::Right)
        } else {
            (1, own + 1, Port::Left)
        };
        let mac = wiring::mac(Server(next - 1), theirs);
        script += &format!(
            "ip neighbour replace 10.77.0.{next} lladdr {mac} dev eth{nic}
             ip route add 10.77.0.{other} via 10.77.0.{next} dev eth{nic} onlink\n"
        );
    }
    script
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
