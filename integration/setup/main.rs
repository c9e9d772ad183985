//! Racks that are built with `init` and `join` alone, and that grow and lose servers.

mod rack;
mod refusals;

use std::collections::BTreeSet;
use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use dpillar_testing::*;
use rack::{NICS, Rack};

on_both_paths!(swapped_cables_are_used_the_right_way_round; long_in_the_kernel: a_rack_grows_from_8_to_9_and_back_with_no_packet_lost);

/// Starts a host's daemon again, with the longer hold time that a loaded test machine needs for no
/// packet to be lost, and on a data path.
fn restart_on(paths: Paths, rack: &Rack, number: usize) {
    let host = &rack.hosts[number];
    let kernel = match paths {
        Paths::UserSpace => "off",
        Paths::Kernel => "tc",
    };
    let settings = format!("hello: {{ misses: 20 }}\ndatapath: {{ kernel: {kernel} }}\n");
    host.kill();
    fs::write(host.file("etc/dpillar.yaml"), host.config() + &settings).unwrap();
    host.start();
}

#[test]
fn two_servers_join_over_two_cables_and_their_files_set_only_what_they_must() {
    let rack = Rack::cabled(2, 2);
    rack.init("");
    rack.hosts[0].await_status("health", |status| status["healthy"] == true);
    assert!(!rack.hosts[0].file("lib/dpillar").exists());
    rack.join(1);
    rack.await_fabric(0..2);
    assert_eq!(
        rack.hosts[1].config(),
        "# Server 1:00 of DPillar(any,2).\n\
         fabric: { n: any, k: 2 }\n\
         identity: { column: 1, row: \"00\" }\n\
         interfaces: { left: \"nic1\", right: \"nic0\" }\n\
         auth: { key_files: [\"keys/fabric.key\"] }\n"
    );
}

#[test]
fn three_servers_join_in_a_ring_whose_cut_cable_is_called_one() {
    let rack = Rack::cabled(3, 3);
    rack.init("-k 3");
    rack.join(2);
    rack.join(1);
    rack.await_fabric(0..3);
    rack.hosts[0].net.sh("ip link set nic0 down");
    eventually("the cable to be named", || {
        let faults = &rack.hosts[2].json("faults")["faults"];
        let cause = faults[0]["cause"].as_str().unwrap_or_default();
        faults[0]["kind"] == "cable" && faults[1].is_null() && cause.starts_with("the cable from")
    });
}

#[test]
fn six_servers_join_out_of_order() {
    let rack = Rack::cabled(2, 6);
    rack.init("");
    for host in [4, 5, 2, 1, 3] {
        rack.join(host);
    }
    rack.await_fabric(0..6);
}

#[test]
fn ten_servers_join_at_once() {
    let rack = Rack::cabled(2, 10);
    rack.init("");
    rack.join_all(1..10);
    rack.await_fabric(0..10);
    let names = rack
        .hosts
        .iter()
        .map(|host| host.json("status")["server"].to_string());
    assert_eq!(BTreeSet::from_iter(names).len(), 10);
}

/// Sends numbered datagrams between the two of each pair while `work` runs, each once the last has
/// come, and asserts that none is lost.
fn without_loss(pairs: &[(UdpSocket, UdpSocket)], work: impl FnOnce()) {
    let stream = |keep_running: &KeepRunning| {
        for number in (0u64..).take_while(|_| keep_running()) {
            for (one, other) in pairs {
                for (from, to) in [(one, other), (other, one)] {
                    to.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
                    from.send_to(&number.to_be_bytes(), to.local_addr().unwrap())
                        .unwrap();
                    let mut received = [0; 8];
                    to.recv(&mut received).expect("a datagram was lost");
                    assert_eq!(u64::from_be_bytes(received), number);
                }
            }
        }
    };
    meanwhile([&stream], work);
}

fn a_rack_grows_from_8_to_9_and_back_with_no_packet_lost(paths: Paths) {
    let mut rack = Rack::cabled(2, 8);
    rack.hosts.extend(Rack::new(1).hosts);
    rack.init("");
    (1..8).for_each(|host| _ = rack.join(host));
    (0..8).for_each(|host| restart_on(paths, &rack, host));
    rack.await_fabric(0..8);
    let files = || Vec::from_iter(rack.hosts[..8].iter().map(|host| host.config()));
    let before = files();
    let pair = |host: usize| (rack.hosts[host].socket(), rack.hosts[7 - host].socket());
    without_loss(&[0, 1, 2, 3].map(pair), || {
        let next = &rack.hosts[3].json("status")["next"];
        assert_eq!(next["server"], "1:02");
        for (cable, nic) in next["cables"].as_array().unwrap().iter().zip(NICS) {
            rack.plug(8, nic, cable["switch"].as_str().unwrap());
        }
        succeeded(rack.try_join(8, ""));
        restart_on(paths, &rack, 8);
        rack.await_fabric(0..9);
        assert_eq!(rack.hosts[8].json("status")["server"], "1:02");
        let retired = succeeded(rack.hosts[5].ask("retire 1:02"));
        assert_eq!(retired, "1:02 is retired, and the fabric has 8 servers\n");
        rack.await_fabric(0..8);
    });
    assert_eq!(files(), before);
    let is_retired =
        |status: &serde_json::Value| status["problems"].to_string().contains("has been retired");
    rack.hosts[8].await_status("the retirement", is_retired);
}

#[test]
fn a_dead_server_is_a_fault_after_the_rack_restarts_until_it_is_replaced_or_retired() {
    let mut rack = Rack::cabled(2, 4);
    rack.hosts.extend(Rack::new(1).hosts);
    rack.init("");
    (1..4).for_each(|host| _ = rack.join(host));
    rack.await_fabric(0..4);
    let restart_the_others = |state: &str| {
        for host in &rack.hosts[..3] {
            let file = host.file("lib/dpillar/members.json");
            eventually("the roster to be stored", || {
                fs::read_to_string(&file).is_ok_and(|it| it.contains(state))
            });
        }
        rack.hosts.iter().for_each(|host| host.kill());
        // One server's copy is enough.
        fs::write(rack.hosts[0].file("lib/dpillar/members.json"), "{").unwrap();
        fs::remove_dir_all(rack.hosts[1].file("lib/dpillar")).unwrap();
        rack.hosts[..3].iter().for_each(|host| host.start());
    };
    restart_the_others("0:01");
    for host in &rack.hosts[..3] {
        eventually("the fault", || {
            host.json("faults")["unreachable"] == serde_json::json!(["0:01"])
        });
    }
    assert!(
        rack.hosts[0]
            .log()
            .contains("members.json is not used, and has been copied")
    );

    rack.plug(4, "nic0", "sw0:0");
    rack.plug(4, "nic1", "sw1:1");
    assert!(rack.join(4).contains("It replaces the 0:01"));
    rack.await_fabric([0, 1, 2, 4].into_iter());

    rack.hosts[4].kill();
    succeeded(rack.hosts[1].ask("retire 10.77.0.2"));
    restart_the_others("retired");
    rack.await_fabric(0..3);
}

fn swapped_cables_are_used_the_right_way_round(paths: Paths) {
    let rack = Rack::cabled(2, 4);
    rack.init("");
    (1..4).for_each(|host| _ = rack.join(host));
    restart_on(paths, &rack, 0);
    rack.await_fabric(0..4);
    rack.plug(0, "nic0", "sw0:0");
    rack.plug(0, "nic1", "sw1:0");
    let host = &rack.hosts[0];
    host.await_status("the NICs to change sides", |status| {
        status["swapped"] == true
    });
    rack.await_fabric(0..4);
    let status = host.json("status");
    assert_eq!(status["ports"][0]["interface"], "nic1");
    assert_eq!(
        status["kernel_packets"]["delivered"] != 0,
        paths == Paths::Kernel
    );
    assert!(succeeded(host.ask("status")).contains("the other way round"));
    assert!(host.log().contains("the NICs have changed sides"));
}

#[test]
fn a_roster_that_cannot_be_stored_is_a_problem_until_it_can() {
    let rack = Rack::cabled(2, 2);
    let (host, obstacle) = (&rack.hosts[0], rack.hosts[0].file("lib/dpillar"));
    fs::write(&obstacle, "").unwrap();
    rack.init("");
    rack.join(1);
    host.await_status("the problem", |status| {
        status["problems"]
            .to_string()
            .contains("make state.dir writable")
    });
    fs::remove_file(&obstacle).unwrap();
    rack.await_fabric(0..2);
    assert!(obstacle.join("members.json").exists());
}
