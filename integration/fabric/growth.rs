//! Fabrics that are only partly filled, and that change their size under traffic.

use std::process::Command;

use dpillar_config::KernelMode;
use dpillar_lab::Lab;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::traffic::{Ends, UdpStream};
use dpillar_lab::wiring::CableSettings;
use dpillar_topology::Server;
use dpillar_topology::membership::Membership;

use dpillar_testing::home::LabHome;
use dpillar_testing::on_both_paths;
use dpillar_testing::*;

on_both_paths!(
    a_partial_fabric_is_healthy_and_takes_shortest_paths;
    long_in_the_kernel: growing_and_shrinking_lose_no_packet,
);

fn partial(paths: Paths, members: Membership) -> Lab {
    started(wired_for(members, CableSettings::default()), |it| {
        paths.configure(it)
    })
}

/// The last of these 13 servers has one cable, and some usual paths lead through missing servers.
fn a_partial_fabric_is_healthy_and_takes_shortest_paths(paths: Paths) {
    let lab = partial(paths, first_servers(4, 3, 13));
    let (all, last) = (everyone(&lab), lab.members.last_filled());
    let unused = lab.status(last).unwrap().ports.remove(1);
    assert_eq!((unused.carrier, unused.neighbors_expected), (false, 0));
    for &server in &all {
        eventually("an empty fault map", || {
            lab.status(server).unwrap().fault_records == 0
        });
    }

    // Each pair exchanges two requests and two replies, and each hop but the last is a forwarding.
    let forwarded = || total(&lab, "dpillar_packets_total{path=\"forwarded\"}") as usize;
    lab.ping_all(&all, false).unwrap();
    let from = |&from| distances(lab.fabric, from, |it, _| lab.members.contains(it)).into_values();
    let between: usize = all
        .iter()
        .flat_map(from)
        .map(|it| it.saturating_sub(1))
        .sum();
    eventually("the packets to be counted", || forwarded() >= 2 * between);
    assert_eq!(forwarded(), 2 * between);
    if paths == Paths::Kernel {
        let in_daemons = || {
            let statuses = all.iter().map(|&it| lab.status(it).unwrap());
            let packets = statuses.map(|it| it.packets.total() - it.kernel_packets.total());
            packets.sum::<u64>()
        };
        // Each round has other flows. A detour visits the daemon only until it is known.
        eventually("a round that stays in the kernel", || {
            let before = in_daemons();
            lab.ping_all(&all, false).unwrap();
            in_daemons() == before
        });
    }

    let missing = server(&lab, "0:101");
    for ipv6 in [false, true] {
        let mut ping = Command::new("ping");
        ping.args(["-c", "1", "-W", "30"]);
        let output = run(
            &lab,
            Server(0),
            ping.arg(lab.address(missing, ipv6).to_string()),
        );
        let said = String::from_utf8_lossy(&output.stdout).to_lowercase();
        assert!(said.contains("unreachable"), "{output:?}");
    }
    let refused = cli(
        &lab,
        Server(0),
        &format!("ping {}", lab.fabric.name(missing)),
    );
    assert_eq!(refused.status.code(), Some(2), "{refused:?}");

    lab.fail(LabPart::Server(last), FailureMode::Dead).unwrap();
    eventually("the failure to be named once", || {
        let faults = cli_json(&lab, Server(0), "faults");
        faults["faults"].as_array().unwrap().len() == 1
            && faults["faults"][0]["server"] == "0:100"
            && faults["unreachable"] == serde_json::json!(["0:100"])
    });
}

fn growing_and_shrinking_lose_no_packet(paths: Paths) {
    let mut lab = partial(paths, first_servers(4, 3, 17));
    // The paths between these run through the unfinished layer, so growth changes them.
    let pairs = [("2:100", "0:111"), ("0:111", "1:001"), ("1:011", "2:100")];
    let ends = pairs.map(|(from, to)| Ends::new(server(&lab, from), server(&lab, to)));
    let streams = ends.map(|ends| UdpStream::start(&lab, ends, 100).unwrap());
    for count in [22, 24, 17] {
        lab.resize(first_servers(4, 3, count), || ()).unwrap();
        healthy(&lab);
        lab.ping_all(&everyone(&lab), false).unwrap();
        assert_eq!(lab.status(Server(0)).unwrap().servers, count);
    }
    assert_eq!(streams.map(|it| it.finish().unwrap().lost), [0; 3]);
    let mode = lab.status(Server(0)).unwrap().kernel;
    assert_eq!(mode != KernelMode::Off, paths == Paths::Kernel);
}

#[test]
fn the_readmes_lab_of_20_grows_to_27() {
    let home = LabHome::new();
    let up = succeeded(home.run("up -n 8 --servers 20"));
    assert!(
        up.contains("DPillar(8,2) is up: 20 daemons and 7 switches"),
        "{up}"
    );
    let refused = home.run("exec 0:30 -- true");
    assert_eq!(refused.status.code(), Some(2), "{refused:?}");
    assert_eq!(home.run("resize --servers 33").status.code(), Some(2));
    let grown = succeeded(home.run("resize --servers 27"));
    assert!(
        grown.contains("from 20 to 27") && grown.contains("is healthy"),
        "{grown}"
    );
    succeeded(home.run("exec 0:30 -- ping -c 1 10.77.0.1"));
    assert_eq!(succeeded(home.run("status")).matches("healthy").count(), 27);
    succeeded(home.run("down"));
    home.assert_empty();
}

#[test]
fn a_retirement_is_a_disagreement_until_every_server_has_it() {
    let lab = partial(Paths::UserSpace, first_servers(6, 2, 10));
    let dead = server(&lab, "1:11");
    let rest = lab.members.without(&[dead]).unwrap();
    lab.fail(LabPart::Server(dead), FailureMode::Dead).unwrap();
    rest.servers()
        .skip(1)
        .for_each(|server| reload(&lab, server, |it| it.members = rest.clone()));
    let witness = server(&lab, "1:12");
    let sentence = "servers disagree on fabric.absent: 0:00 retires none, and this server 1:11";
    eventually(sentence, || problems(&lab, witness).contains(sentence));
    assert_eq!(scrape(&lab, witness).sum("dpillar_servers_disagree"), 1.0);

    reload(&lab, Server(0), |it| it.members = rest.clone());
    for server in rest.servers() {
        eventually("health", || {
            let status = lab.status(server).unwrap();
            status.healthy && (status.servers, status.faults) == (9, 0)
        });
    }
    lab.ping_all(&Vec::from_iter(rest.servers()), true).unwrap();
}
