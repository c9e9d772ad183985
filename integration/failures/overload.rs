//! A long FIFO that fills holds hellos back for longer than the hold time.

use dpillar_lab::Place;
use dpillar_lab::wiring::switch_port_name;
use dpillar_testing::*;
use dpillar_topology::{Port, Server};

dpillar_testing::on_both_paths!(a_flood_into_a_long_fifo_takes_no_neighbour_down);

const VICTIM: Server = Server(0);

/// The frames that wait in the switch's queue towards one of the victim's ports.
fn backlog(lab: &dpillar_lab::Lab, port: Port) -> u64 {
    let script = format!(
        "tc -s -j qdisc show dev {} root",
        switch_port_name(VICTIM, port)
    );
    let shown: serde_json::Value =
        serde_json::from_str(&sh(lab, Place::Switches, &script)).unwrap();
    shown[0]["qlen"].as_u64().unwrap()
}

fn a_flood_into_a_long_fifo_takes_no_neighbour_down(paths: Paths) {
    let lab = paths.lab(4, 2);
    for port in Port::BOTH.map(|port| switch_port_name(VICTIM, port)) {
        let script = format!(
            "tc qdisc add dev {port} root handle 1: tbf rate 20mbit burst 16k limit 2m
             tc qdisc add dev {port} parent 1:1 pfifo limit 1000"
        );
        sh(&lab, Place::Switches, &script);
    }
    let sink = lab.udp(VICTIM, false).unwrap();
    // A veth charges a queued frame to its socket, so it takes several sockets to fill the queue.
    let open = |server| [(); 4].map(|()| lab.udp(server, false).unwrap());
    let senders = Vec::from_iter(lab.fabric.servers().skip(1).flat_map(open));
    senders
        .iter()
        .for_each(|it| it.set_nonblocking(true).unwrap());
    let flood = |keep_running: &KeepRunning| {
        while keep_running() {
            for sender in &senders {
                let _ = sender.send_to(&[0; 1400], sink.local_addr().unwrap());
            }
            Pace::per_second(1000).wait();
        }
    };
    meanwhile([flood], || {
        // In user space a worker's own socket holds it back before the queue is that long.
        let least = if paths == Paths::Kernel { 600 } else { 10 };
        eventually("a backlog", || {
            Port::BOTH.iter().any(|&port| backlog(&lab, port) > least)
        });
        // Some seconds pass, by the clock of a server that is no neighbour of the victim's.
        await_control_frames(&lab, server(&lab, "1:11"), 200);
    });
    let losses = total(&lab, "dpillar_neighbor_losses_total");
    assert_eq!(losses, 0.0, "{}", all_logs(&lab));
    assert_eq!(cable_checks(&lab, "lossy"), 0.0);
    assert!(!all_logs(&lab).contains("does not fold"));
}
