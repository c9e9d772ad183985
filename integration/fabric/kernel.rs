//! On the kernel path, packets stay out of the daemon, and the metrics still tell of them.

use std::net::{TcpListener, TcpStream};

use dpillar_config::{KernelMode, StaticRoute};
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::wiring::CableSettings;
use dpillar_lab::{Lab, Place, WAIT_TIMEOUT};
use dpillar_topology::{Port, Server};
use nix::sys::signal::Signal;

use dpillar_testing::*;

/// Packets that have visited a daemon, anywhere in the fabric.
fn visits(lab: &Lab) -> u64 {
    let of_server = |server| {
        let status = lab.status(server).unwrap();
        status.packets.total() - status.kernel_packets.total()
    };
    lab.fabric.servers().map(of_server).sum()
}

#[test]
fn ordinary_traffic_visits_no_daemon_and_is_in_every_metric() {
    for kernel in [KernelMode::Tc, KernelMode::Xdp] {
        let lab = lab_with(2, 6, CableSettings::default(), |it| {
            it.datapath.kernel = kernel
        });
        assert_eq!(
            cli_json(&lab, Server(0), "status")["kernel"],
            kernel.as_str()
        );
        all_links_fold(&lab);
        for ipv6 in [false, true] {
            let (from, to) = (Server(0), Server(2));
            let connection = TcpConnection::open(&lab, Ends { from, to, ipv6 }).unwrap();
            connection.transfer(|sent| sent < 4 << 20).unwrap();
        }
        assert_counters_add_up(&lab);
        assert_eq!(visits(&lab), 0);

        let [middle, end] = [1, 2].map(|it| scrape(&lab, Server(it)));
        assert_eq!(
            middle.sum(&format!("dpillar_kernel_mode{{mode=\"{kernel}\"}}")),
            1.0
        );
        assert_eq!(middle.sum("dpillar_kernel_mode"), 1.0);
        assert!(end.sum("dpillar_bytes_total{path=\"delivered\"}") > f64::from(8 << 20));
        let delivered = end.packets("delivered") as f64;
        assert!(delivered > f64::from(8 << 20) / 1482.0);
        assert_eq!(end.sum("dpillar_path_hops_sum"), 2.0 * delivered);
        let forwarded = middle.packets("forwarded") as f64;
        assert_eq!(middle.sum("dpillar_port_frames_total"), 2.0 * forwarded);
        // One packet in 64 is timed on each CPU, and stands for the segments since the last.
        let timed = middle.sum("dpillar_hop_duration_seconds_count");
        assert!((1.0..=forwarded).contains(&timed), "{timed} of {forwarded}");
        assert!(middle.sum("dpillar_hop_duration_seconds_sum") > 0.0);
        assert!(middle.sum("dpillar_route_duration_seconds_count") > 0.0);

        // The driver keeps its own count of what XDP has sent on, which is all but TCP.
        sh(&lab, Server(0), "ping -c 200 -f 10.77.0.3");
        let script = "ethtool -S eth0 | awk '/xdp_redirect/ { sum += $2 } END { print sum }'";
        let by_xdp: u64 = sh(&lab, Server(1), script).trim().parse().unwrap();
        assert_eq!(by_xdp >= 200, kernel == KernelMode::Xdp, "{by_xdp}");
        assert!(by_xdp < 1000, "{by_xdp}");
    }
}

/// Moves some megabytes from server 0 to `address` on server 2.
fn transfer_to(lab: &Lab, address: &str) {
    let listen = || TcpListener::bind((address, 0)).unwrap();
    let listener = lab.within(Server(2).into(), listen).unwrap();
    let connect = || TcpStream::connect_timeout(&listener.local_addr().unwrap(), WAIT_TIMEOUT);
    let sender = lab.within(Server(0).into(), connect).unwrap().unwrap();
    let connection = TcpConnection::between(sender, &listener).unwrap();
    connection.transfer(|sent| sent < 4 << 20).unwrap();
}

/// Joins servers 0 and 2 by a VXLAN over each version of IP. Server 2 is 198.51.100.3 and fd00::3.
fn add_overlays(lab: &Lab) {
    for (server, remote) in [(0, 3), (2, 1)] {
        let own = server + 1;
        let script = format!(
                "ip link add four up type vxlan id 4 remote 10.77.0.{remote} dstport 4789 dev dp0 udpcsum
             ip link add six up type vxlan id 6 remote fd77::{remote} dstport 8472 dev dp0
             ip address add 198.51.100.{own}/24 dev four
             ip address add fd00::{own}/64 dev six nodad"
            );
        sh(lab, Server(server), &script);
    }
}

#[test]
fn a_tunnels_large_packets_pass_between_the_programs_and_a_daemon() {
    for in_user_space in [0, 1, 2].map(Server) {
        let lab = lab_with(2, 5, CableSettings::default(), |config| {
            long_hold_time(config);
            if config.identity != in_user_space {
                config.datapath.kernel = KernelMode::Tc;
            }
        });
        all_links_fold(&lab);
        add_overlays(&lab);
        for address in ["198.51.100.3", "fd00::3"] {
            transfer_to(&lab, address);
        }
        assert_counters_add_up(&lab);
        assert_eq!(
            total(&lab, "dpillar_drops_total{reason=\"malformed\"}"),
            0.0
        );
    }
}

/// The packets and the bytes that a server's NIC has sent, by its driver's count.
fn sent_by_nic(lab: &Lab, server: Server) -> [f64; 2] {
    let shown = sh(lab, server, "ip -json -stats link show eth1");
    let shown: serde_json::Value = serde_json::from_str(&shown).unwrap();
    ["packets", "bytes"].map(|it| shown[0]["stats64"]["tx"][it].as_f64().unwrap())
}

/// Server 0 hands its NIC whole packets, and the switch cuts them up for server 1. So the segments
/// that the one has worked out must be the frames that the other sees, whether or not GRO then
/// merges them again.
#[test]
fn tunnels_and_routed_prefixes_stay_whole_in_the_kernel_and_count_as_their_frames() {
    for kernel in [KernelMode::Tc, KernelMode::Xdp] {
        let lab = lab_with(2, 6, CableSettings::default(), |config| {
            long_hold_time(config);
            config.datapath.kernel = kernel;
            let route = |prefix: &str, via: &[u32]| StaticRoute {
                prefix: prefix.parse().unwrap(),
                via: via.iter().copied().map(Server).collect(),
            };
            config.routes = vec![route("192.0.2.0/24", &[2]), route("2001:db8::/32", &[2, 3])];
        });
        add_overlays(&lab);
        let addresses = "ip address add 192.0.2.1/32 dev lo; ip address add 2001:db8::1/128 dev lo";
        sh(&lab, Server(2), addresses);
        holders_forward(&lab, &[Server(2)], Server(0));
        all_links_fold(&lab);
        sh(
            &lab,
            Place::Switches,
            "ethtool -K s1l tso off tx-udp_tnl-segmentation off",
        );
        let start = visits(&lab);
        for gro in ["off", "on"] {
            sh(&lab, Server(1), &format!("ethtool -K eth0 gro {gro}"));
            for address in [
                "10.77.0.3",
                "192.0.2.1",
                "2001:db8::1",
                "198.51.100.3",
                "fd00::3",
            ] {
                let before = sent_by_nic(&lab, Server(0));
                transfer_to(&lab, address);
                let after = sent_by_nic(&lab, Server(0));
                let mean_length = (after[1] - before[1]) / (after[0] - before[0]);
                assert!(mean_length > 2000.0, "{address}: {mean_length}");
                for unit in ["frames", "bytes"] {
                    let count = |server, labels| {
                        scrape(&lab, Server(server))
                            .sum(&format!("dpillar_port_{unit}_total{{{labels}}}"))
                    };
                    eventually(&format!("the {unit} to {address} to agree"), || {
                        count(0, r#"direction="tx",port="right""#)
                            == count(1, r#"direction="rx",port="left""#)
                    });
                }
            }
        }
        assert_counters_add_up(&lab);
        assert_eq!(visits(&lab), start);
    }
}

#[test]
fn a_detour_visits_the_daemons_at_first_and_then_stays_in_the_kernel() {
    let lab = Paths::Kernel.lab_with(4, 3, |config| config.hello.misses = 20);
    lab.fail(LabPart::Cable(Server(3), Port::Left), FailureMode::Dead)
        .unwrap();
    succeeded(cli(&lab, Server(12), "drain"));
    for server in lab.fabric.servers() {
        eventually("the faults", || lab.status(server).unwrap().faults == 2);
    }
    // The cable's neighbours keep their links for the hold time, and then discard their detours.
    let switch = lab.fabric.cable(Server(3), Port::Left).0;
    for (server, port) in lab.members.nics_on(switch) {
        eventually("the link to go down", || {
            let port = &lab.status(server).unwrap().ports[port.index()];
            port.neighbors_up < port.neighbors_expected
        });
    }
    // A ping's flow is the same each time.
    let round = || {
        let before = visits(&lab);
        lab.ping_all(&everyone(&lab), false).unwrap();
        visits(&lab) - before
    };
    assert!(round() > 0);
    // A worker enters no detour while another thread has the cache.
    eventually("a round without a visit", || round() == 0);
    assert_eq!(round(), 0);
    assert_eq!(lab.status(Server(12)).unwrap().packets.forwarded, 0);
}

#[test]
fn a_reload_gives_the_programs_new_routes() {
    let lab = Paths::Kernel.lab(2, 4);
    for gateway in [Server(1), Server(2)] {
        let (prefix, via) = ("192.0.2.0/24".parse().unwrap(), gateway);
        sh(&lab, gateway, "ip address add 192.0.2.1/32 dev lo");
        for server in lab.fabric.servers() {
            let routes = vec![StaticRoute {
                prefix,
                via: vec![via],
            }];
            lab.configure(server, |it| it.routes = routes).unwrap();
            lab.signal(server, Signal::SIGHUP).unwrap();
        }
        eventually("the gateway's answer, without a daemon's help", || {
            let delivered = || lab.status(gateway).unwrap().kernel_packets.delivered;
            let before = (visits(&lab), delivered());
            let ping = sh(&lab, Server(0), "ping -c 1 -W 1 192.0.2.1 || true");
            ping.contains("ttl=") && (visits(&lab), delivered()) == (before.0, before.1 + 1)
        });
    }
}

#[test]
fn the_qdisc_is_the_queue_and_its_drops_are_counted() {
    let lab = lab_with(2, 5, CableSettings::default(), |config| {
        // Hellos wait behind the backlog.
        config.datapath.kernel = KernelMode::Tc;
        config.hello.misses = 20;
    });
    let shape = "tc qdisc add dev eth1 root tbf rate 2mbit burst 4k limit 100k";
    sh(&lab, Server(1), shape);
    let stream = UdpStream::start(&lab, Ends::new(Server(0), Server(2)), 1300).unwrap();
    eventually("a backlog and drops", || {
        let metrics = scrape(&lab, Server(1));
        metrics.sum("dpillar_queue_depth{port=\"right\"}") > 50.0
            && metrics.sum("dpillar_qdisc_drops_total{port=\"right\"}") > 100.0
    });
    drop(stream);
    eventually("every loss to be counted", || {
        let [source, middle, end] = [0, 1, 2].map(|it| scrape(&lab, Server(it)));
        let lost = source.packets("originated") - end.packets("delivered");
        let shown = sh(&lab, Server(1), "tc -s qdisc show dev eth1 root");
        // The qdisc also counts each try at a hello that it refused.
        let with_tries = middle.sum("dpillar_qdisc_drops_total");
        middle.sum("dpillar_queue_depth") == 0.0
            && middle.drops("queue_full") == lost
            && shown.contains(&format!("dropped {with_tries},"))
    });
}
