//! Frames in a fabric whose servers do not yet agree on what works.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use dpillar_config::Config;
use dpillar_lab::WAIT_TIMEOUT;
use dpillar_lab::wiring::CableSettings;
use dpillar_topology::Port::{Left, Right};
use dpillar_topology::Server;

use crate::tap::{Data, Tap, mac};
use dpillar_testing::on_both_paths;
use dpillar_testing::*;

on_both_paths!(a_cold_start_makes_no_loop, a_looping_frame_is_held);

/// The hold time outlasts the test, so the fabric stays in the moment before its last server
/// starts.
fn a_cold_start_makes_no_loop(paths: Paths) {
    let lab = wired(4, 2, CableSettings::default());
    let (late, running) = (Server(7), (0..7).map(Server));
    for server in running.clone() {
        let edit = |config: &mut Config| {
            paths.configure(config);
            config.hello.interval = Duration::from_secs(10);
            config.hello.misses = 100;
        };
        lab.configure(server, edit).unwrap();
    }
    lab.accept_xdp().unwrap();
    lab.start(running.clone()).unwrap();
    let sum = |series: &str| -> f64 {
        let of = |server| scrape(&lab, server).sum(series);
        running.clone().map(of).sum()
    };
    eventually("the daemons", || {
        running.clone().all(|it| lab.status(it).is_ok())
    });
    // Each server has three neighbours on each port, and six of those links lead to the late one.
    eventually("the links", || {
        let up = |port| {
            sum(&format!(
                "dpillar_neighbors{{port=\"{port}\",state=\"up\"}}"
            ))
        };
        up(Left) + up(Right) == 7.0 * 6.0 - 6.0
    });
    for server in running.clone() {
        let socket = lab.udp(server, false).unwrap();
        socket
            .send_to(b"early", (lab.address(late, false), 9))
            .unwrap();
    }
    let drops = |reason| sum(&format!("dpillar_drops_total{{reason=\"{reason}\"}}"));
    eventually("the drops", || {
        drops("unreachable") + drops("hop_limit") == 7.0
    });
    assert_eq!(drops("hop_limit"), 0.0);
    assert!(sum("dpillar_packets_total{path=\"forwarded\"}") < 7.0);
}

fn a_looping_frame_is_held(paths: Paths) {
    let lab = paths.lab_with(2, 5, long_hold_time);
    // One of these two runs tc on the kernel path, and the other XDP.
    for middle in [Server(2), Server(3)] {
        let [from, to] = [Server(middle.0 - 1), Server(middle.0 + 1)];
        let inlet = Tap::switch_port(&lab, middle, Left);
        let sink = lab.within(to.into(), || UdpSocket::bind("0.0.0.0:9"));
        let sink = sink.unwrap().unwrap();
        sink.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        let [source, destination] = [from, to].map(|it| lab.address(it, false).to_string());
        let frame = Data::new(&source, &destination).with(|it| {
            (it.from, it.to) = (mac(from, Right), mac(middle, Left));
            (it.header.source, it.header.destination, it.header.hops) = (from, to, 40);
        });
        let start = Instant::now();
        inlet.send(&frame);
        sink.recv(&mut [0; 4]).unwrap();
        assert!(start.elapsed() >= Duration::from_millis(15));
    }
}
