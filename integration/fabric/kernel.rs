//! On the kernel path, packets stay out of the daemon, and the metrics still tell of them.

use dpillar_config::{KernelMode, StaticRoute};
use dpillar_lab::Lab;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::wiring::CableSettings;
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
        // One packet in 64 is timed on each CPU, and stands for those since the last.
        let unsampled = 64.0 * std::thread::available_parallelism().unwrap().get() as f64;
        let timed = middle.sum("dpillar_hop_duration_seconds_count");
        assert!(
            (forwarded - unsampled..=forwarded).contains(&timed),
            "{timed} of {forwarded}"
        );
        assert!(middle.sum("dpillar_hop_duration_seconds_sum") > 0.0);
        assert!(middle.sum("dpillar_route_duration_seconds_count") >= forwarded / 64.0);

        // The driver keeps its own count of what XDP has sent on.
        let script = "ethtool -S eth0 | awk '/xdp_redirect/ { sum += $2 } END { print sum }'";
        let by_xdp: f64 = sh(&lab, Server(1), script).trim().parse().unwrap();
        assert_eq!(
            by_xdp > delivered / 2.0,
            kernel == KernelMode::Xdp,
            "{by_xdp}"
        );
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
