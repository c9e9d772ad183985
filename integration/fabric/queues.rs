//! On a slow link the backlog builds in the daemon's own queue, which keeps it short and fair.

use dpillar_config::IoBackend;
use dpillar_lab::Lab;
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::wiring::CableSettings;
use dpillar_topology::Server;

use dpillar_testing::*;

/// A ring of five, in which 0 reaches 2 through 1 alone, and 1's right NIC sends 10 Mbit/s.
fn bottleneck(io: IoBackend) -> Lab {
    let lab = wired(2, 5, CableSettings::default());
    sh(
        &lab,
        Server(1),
        "tc qdisc add dev eth1 root tbf rate 10mbit burst 4k limit 1m",
    );
    started(lab, |config| config.datapath.io = io)
}

/// Runs `check` while `from` sends to server 2 at twice the bottleneck's rate.
fn flooding(lab: &Lab, from: Server, check: impl FnOnce()) {
    let [sender, sink] = [from, Server(2)].map(|server| lab.udp(server, false).unwrap());
    let flood = |keep_running: &KeepRunning| {
        for _ in (0..100_000).take_while(|_| keep_running()) {
            for _ in 0..2 {
                let _ = sender.send_to(&[0; 1400], sink.local_addr().unwrap());
            }
            Pace::per_second(1000).wait();
        }
    };
    meanwhile([flood], check);
}

#[test]
fn a_backlog_of_its_own_traffic_does_not_hold_up_a_drain() {
    let lab = bottleneck(IoBackend::Ring);
    flooding(&lab, Server(1), || {
        eventually("a backlog", || {
            scrape(&lab, Server(1)).sum("dpillar_queue_depth") > 100.0
        });
        assert_eq!(cli_json(&lab, Server(1), "drain")["forwarding"], false);
    });
}

#[test]
fn a_flood_builds_up_in_our_queue_and_starves_nobody() {
    for (io, flooder, other) in [(IoBackend::Ring, 0, 1), (IoBackend::Pnet, 1, 0)] {
        let lab = bottleneck(io);
        flooding(&lab, Server(flooder), || {
            eventually("a backlog, and CoDel's answer", || {
                let metrics = scrape(&lab, Server(1));
                metrics.sum("dpillar_queue_depth{port=\"right\"}") > 100.0
                    && metrics.drops("queue_delay") > 0
            });
            let stream = UdpStream::start(&lab, Ends::new(Server(other), Server(2)), 100).unwrap();
            assert_eq!(stream.finish().unwrap().lost, 0);
        });
        assert_counters_add_up(&lab);
        assert!(sh(&lab, Server(1), "tc -s qdisc show dev eth1").contains("dropped 0,"));
        assert_eq!(total(&lab, "dpillar_neighbor_losses_total"), 0.0);
    }
}

#[test]
fn tcp_with_ecn_is_marked_and_not_dropped() {
    let lab = bottleneck(IoBackend::Ring);
    // A sender that fills any queue it finds, whatever the host's default is.
    sh(
        &lab,
        Server(0),
        "sysctl -qw net.ipv4.tcp_ecn=1 net.ipv4.tcp_congestion_control=reno",
    );
    let connection = TcpConnection::open(&lab, Ends::new(Server(0), Server(2))).unwrap();
    connection.transfer(|sent| sent < 2 << 20).unwrap();
    let metrics = scrape(&lab, Server(1));
    assert!(
        metrics.sum("dpillar_ecn_marks_total{port=\"right\"}")
            > metrics.drops("queue_delay") as f64
    );
    let counter = sh(
        &lab,
        Server(2),
        "nstat -asz IpExtInCEPkts | awk '/CE/ { print $2 }'",
    );
    assert!(counter.trim().parse::<u64>().unwrap() > 0);
}
