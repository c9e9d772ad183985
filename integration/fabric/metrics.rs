//! The metrics answer an operator's questions: where packets wait, who fills a port, how fast its
//! cable is, and which key a server signs with.

use std::collections::BTreeMap;
use std::process::Command;

use dpillar_lab::wiring::{CableSettings, bridge_name, switch_port_name};
use dpillar_lab::{Lab, Place};
use dpillar_topology::{Port, Server};
use nix::sys::signal::Signal;

use dpillar_testing::*;

on_both_paths!(
    a_queue_in_a_switch_shows_at_both_ends_of_the_link,
    a_ports_traffic_is_put_down_to_the_servers_that_it_started_from,
);

/// A shaper that a flood of [`FLOOD_RATE`] overloads.
const SHAPER: &str = "root handle 1: tbf rate 2mbit burst 4k limit 50k";
const FLOOD_RATE: u32 = 500;

/// A job that sends so many datagrams a second, of 1,400 bytes, as long as it is told to.
fn traffic(lab: &Lab, from: u32, to: u32, rate: u32) -> impl FnOnce(&KeepRunning) + Send + use<> {
    let [sender, sink] = [from, to].map(|it| lab.udp(Server(it), false).unwrap());
    move |keep_running| {
        let pace = Pace::per_second(rate);
        for _ in (0..100_000).take_while(|_| keep_running()) {
            let _ = sender.send_to(&[0; 1400], sink.local_addr().unwrap());
            pace.wait();
        }
    }
}

/// The round trip from a server of a ring to its one neighbour on a port, once it has been timed.
fn round_trip(lab: &Lab, server: u32, port: Port) -> Option<f64> {
    let end = format!("port=\"{port}\"}}");
    let is_wanted = |it: &str| it.starts_with("dpillar_link_round_trip") && it.ends_with(&end);
    let mut series = scrape(lab, Server(server)).0.into_iter();
    series.find(|(name, _)| is_wanted(name)).map(|it| it.1)
}

/// Waits for three long round trips in a row, which a busy machine alone would not give.
#[track_caller]
fn await_queue(lab: &Lab, server: u32, port: Port) {
    let mut long = Vec::new();
    eventually("a standing queue", || {
        match round_trip(lab, server, port).filter(|&seconds| seconds > 0.05) {
            Some(seconds) => long.push(seconds),
            None => long.clear(),
        }
        long.dedup();
        long.len() >= 3
    });
}

#[track_caller]
fn await_no_queue(lab: &Lab, server: u32, port: Port) {
    eventually("a short round trip", || {
        round_trip(lab, server, port).is_some_and(|seconds| seconds < 0.02)
    });
}

fn a_queue_in_a_switch_shows_at_both_ends_of_the_link(paths: Paths) {
    let lab = paths.lab_with(2, 5, long_hold_time);
    // A veth keeps a frame on its sender's account, so a worker would hold the backlog itself. A
    // promiscuous bridge forwards a copy, which frees the sender as a real cable does.
    let bridge = bridge_name(lab.fabric.cable(Server(2), Port::Left).0);
    let device = switch_port_name(Server(2), Port::Left);
    let script = format!("ip link set {bridge} promisc on; tc qdisc add dev {device} {SHAPER}");
    sh(&lab, Place::Switches, &script);
    meanwhile([traffic(&lab, 0, 2, FLOOD_RATE)], || {
        await_queue(&lab, 1, Port::Right);
        // This server sends no data.
        await_queue(&lab, 2, Port::Left);
        await_no_queue(&lab, 1, Port::Left);
    });
    await_no_queue(&lab, 1, Port::Right);
    await_no_queue(&lab, 2, Port::Left);
    let neighbors = cli_json(&lab, Server(1), "neighbors");
    assert!(neighbors["neighbors"][0]["round_trip_seconds"].as_f64() > Some(0.0));
    assert!(succeeded(cli(&lab, Server(1), "neighbors")).contains(" ms "));
}

/// In user space the backlog is in the daemon's own queue, which has metrics of its own.
#[test]
fn a_queue_in_a_qdisc_shows_on_the_kernel_path_although_control_frames_pass_it() {
    let lab = wired(2, 5, CableSettings::default());
    let script = format!(
        "ip link set eth1 txqueuelen 200
        tc qdisc add dev eth1 {SHAPER}
        tc qdisc add dev eth1 parent 1:1 pfifo_fast"
    );
    // The first of these has `tc`, and the second `xdp`.
    for server in [0, 2] {
        sh(&lab, Server(server), &script);
    }
    let lab = started(lab, |config| {
        Paths::Kernel.configure(config);
        long_hold_time(config);
    });
    all_links_fold(&lab);
    let floods = [0, 2].map(|from| traffic(&lab, from, from + 1, FLOOD_RATE));
    meanwhile(floods, || {
        for server in [0, 2] {
            await_queue(&lab, server, Port::Right);
            // The answers to this neighbour have the priority of control frames.
            await_no_queue(&lab, server + 1, Port::Left);
        }
    });
    await_no_queue(&lab, 0, Port::Right);
}

/// The bytes a second of each source on a port, and of `other`.
fn sources(lab: &Lab, server: u32, direction: &str, port: Port) -> BTreeMap<String, f64> {
    let start = format!(
        "dpillar_port_source_bytes_per_second{{direction=\"{direction}\",port=\"{port}\",source=\""
    );
    let series = scrape(lab, Server(server)).0.into_iter();
    let source = |name: String| Some(name.strip_prefix(&start)?.trim_end_matches("\"}").into());
    let named = series.filter_map(|(name, rate)| Some((source(name)?, rate)));
    named.collect()
}

/// In a ring of nine, 0 and 1 reach 4 through 2 and 3. On the kernel path 2 has `xdp`, and 3 has `tc`.
fn a_ports_traffic_is_put_down_to_the_servers_that_it_started_from(paths: Paths) {
    let lab = paths.lab_with(2, 9, long_hold_time);
    all_links_fold(&lab);
    let [light, heavy] = [0, 1].map(|it| lab.fabric.name(Server(it)));
    let await_sources = |server, direction, port| {
        eventually("the two sources", || {
            let rates = sources(&lab, server, direction, port);
            rates.keys().eq([&light, &heavy, "other"])
                && rates["other"] == 0.0
                && rates[&heavy] > 2.0 * rates[&light]
        })
    };
    let jobs = [traffic(&lab, 0, 4, 40), traffic(&lab, 1, 4, 400)];
    meanwhile(jobs, || {
        await_sources(1, "tx", Port::Right);
        for server in [2, 3] {
            await_sources(server, "rx", Port::Left);
            await_sources(server, "tx", Port::Right);
        }
        await_sources(4, "rx", Port::Left);
        let status = cli_json(&lab, Server(4), "status");
        let busiest = &status["ports"][0]["sources_in"]["busiest"];
        assert_eq!(busiest[0]["server"], heavy);
    });
    if paths == Paths::Kernel {
        let status = lab.status(Server(3)).unwrap();
        assert!(2 * status.kernel_packets.forwarded > status.packets.forwarded);
    }
    eventually("the sources to be forgotten", || {
        sources(&lab, 3, "tx", Port::Right) == [("other".into(), 0.0)].into()
    });
}

#[test]
fn a_ports_speed_is_the_one_that_its_driver_reports() {
    let lab = lab(2, 2);
    let reported = sh(&lab, Server(0), "ethtool eth0");
    assert!(reported.contains("Speed: 10000Mb/s"), "{reported}");
    let metrics = scrape(&lab, Server(0));
    assert_eq!(
        metrics.sum("dpillar_port_speed_bytes{port=\"left\"}"),
        1.25e9
    );
    let status = cli_json(&lab, Server(0), "status");
    assert_eq!(
        status["ports"][0]["speed_bits_per_second"],
        10_000_000_000u64
    );
    assert!(succeeded(cli(&lab, Server(0), "status")).contains(" 10G "));
}

#[test]
fn the_keys_that_are_shown_follow_each_step_of_a_change() {
    let lab = lab(2, 2);
    let me = Server(0);
    let shown = || {
        let series = scrape(&lab, me).0;
        ["signing", "accepted"].map(|role| {
            let start = format!("dpillar_{role}_key_info{{key=\"");
            let keys = series.keys().filter_map(|it| it.strip_prefix(&start));
            Vec::from_iter(keys.map(|it| it.trim_end_matches("\"}").to_owned()))
        })
    };
    let [old, accepted] = shown();
    assert!(old.len() == 1 && accepted == old, "{old:?} {accepted:?}");

    let file = lab.file(me, "key");
    let keygen = || {
        Command::new(dpillar_binary())
            .arg("keygen")
            .arg(&file)
            .output()
    };
    succeeded(keygen().unwrap());
    reload(&lab, me, |config| config.key_files.push(file.clone()));
    let [signing, both] = shown();
    assert_eq!((&signing, both.len()), (&old, 2));
    let new = Vec::from_iter(both.iter().filter(|key| **key != old[0]).cloned());
    let text = succeeded(cli(&lab, me, "status"));
    let sentence = format!("signs with {}, also accepts {}", old[0], new[0]);
    assert!(text.contains(&sentence), "{text}");

    reload(&lab, me, |config| config.key_files.reverse());
    assert_eq!(shown(), [new.clone(), both]);
    assert_eq!(cli_json(&lab, me, "status")["signing_key"], new[0]);

    // One key that is listed twice is one series.
    reload(&lab, me, |config| config.key_files = vec![file.clone(); 2]);
    let page = http_get(&lab, me, "/metrics").1;
    assert_eq!(page.matches("dpillar_accepted_key_info{").count(), 1);
    assert_eq!(shown(), [new.clone(), new.clone()]);

    // Another key in the same file leaves the configuration as it was.
    std::fs::remove_file(&file).unwrap();
    succeeded(keygen().unwrap());
    lab.signal(me, Signal::SIGHUP).unwrap();
    eventually("the third key", || shown()[0] != new);
}
