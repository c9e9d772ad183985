//! Each kind of failure, on real daemons.

mod folding;
mod grey_faults;
mod lossy_cables;
mod overload;

use dpillar_api::Request;
use dpillar_config::IoBackend;
use dpillar_diagnostics::Diagnosis;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::supervisor::DaemonProcess;
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::wiring::CableSettings;
use dpillar_lab::{Lab, Place, wait_for};
use dpillar_routing::Routing;
use dpillar_testing::capture::assert_shortest_paths;
use dpillar_testing::*;
use dpillar_topology::{Port, Server};
use nix::sys::signal::Signal;
use serde_json::json;

dpillar_testing::on_both_paths!(
    many_things_fail_at_once,
    a_partition_gives_errors_at_once_and_heals,
    a_half_built_rack_works_and_the_rest_joins_in_any_order,
    a_flapping_cable_is_damped,
    a_drain_moves_transit_traffic_without_loss,
    #[ignore = "long: 22 restarts"]
    a_rolling_restart_loses_no_packet_and_no_connection,
    an_overloaded_switch_port_takes_no_neighbour_down_and_blames_no_cable;
    long_in_the_kernel: a_server_or_a_switch_fails, a_cable_or_a_nic_fails,
);

fn part(lab: &Lab, name: &str) -> LabPart {
    LabPart::parse(&lab.members, name).unwrap()
}

/// Whether a cable is left working when these parts have failed.
fn spared(lab: &Lab, parts: &[LabPart]) -> impl Fn(Server, Port) -> bool {
    move |server, port| {
        let switch = LabPart::Switch(lab.fabric.cable(server, port).0);
        let own = [
            LabPart::Server(server),
            LabPart::Cable(server, port),
            switch,
        ];
        !own.iter().any(|part| parts.contains(part))
    }
}

/// Waits until all these servers list exactly these causes, each known by a part of its text.
#[track_caller]
fn assert_faults(lab: &Lab, servers: impl Iterator<Item = Server> + Clone, causes: &[&str]) {
    let mut told = Diagnosis::default();
    let agreed = wait_for("the causes", || {
        for server in servers.clone() {
            told = lab.ask(server, &Request::Faults)?;
            let listed = |cause: &&str| told.faults.iter().any(|it| it.cause.contains(cause));
            if told.faults.len() != causes.len() || !causes.iter().all(listed) {
                return Ok(None);
            }
        }
        Ok(Some(()))
    });
    assert!(agreed.is_ok(), "expected {causes:?}, but was told {told:?}");
}

fn survives(paths: Paths, failures: &[(&str, FailureMode, &str)]) {
    let lab = paths.lab(4, 3);
    for &(name, how, cause) in failures {
        let failed = [part(&lab, name)];
        lab.fail(failed[0], how).unwrap();
        let others = lab
            .fabric
            .servers()
            .filter(|&it| failed[0] != LabPart::Server(it));
        assert_faults(&lab, others, &[cause]);
        assert_shortest_paths(&lab, spared(&lab, &failed));
        lab.repair(failed[0]).unwrap();
        healthy(&lab);
    }
    assert_shortest_paths(&lab, |_, _| true);
    eventually("the fault map to empty", || {
        total(&lab, "dpillar_fault_records") == 0.0
    });
}

fn a_server_or_a_switch_fails(paths: Paths) {
    survives(
        paths,
        &[
            ("1:010", FailureMode::Dead, "server 1:010 is down"),
            ("2:111", FailureMode::Silent, "server 2:111 is down"),
            ("0:001", FailureMode::Graceful, "server 0:001 is down"),
            ("sw0:01", FailureMode::Dead, "switch sw0:01 is down"),
            ("sw2:10", FailureMode::Silent, "switch sw2:10 is down"),
        ],
    );
}

fn a_cable_or_a_nic_fails(paths: Paths) {
    survives(
        paths,
        &[
            (
                "1:010/left",
                FailureMode::Dead,
                "left cable of 1:010, to sw0:01 port 3, is down",
            ),
            ("0:000/right", FailureMode::Silent, "right cable of 0:000"),
            ("2:101/left", FailureMode::Deaf, "left cable of 2:101"),
            (
                "2:011/right",
                FailureMode::Mute,
                "right cable of 2:011, to sw2:11 port 1, works in one direction",
            ),
            ("1:111/right", FailureMode::Nic, "right cable of 1:111"),
        ],
    );
}

fn many_things_fail_at_once(paths: Paths) {
    let lab = paths.lab(4, 3);
    let names = [
        "0:011",
        "1:100",
        "sw1:01",
        "2:000/left",
        "0:110/right",
        "2:110/right",
    ];
    let failed = names.map(|name| part(&lab, name));
    failed
        .iter()
        .for_each(|&part| lab.fail(part, FailureMode::Dead).unwrap());
    let reached = distances(lab.fabric, Server(0), spared(&lab, &failed));
    let causes = [
        "0:011 is",
        "1:100 is",
        "sw1:01 is",
        "of 2:000",
        "of 0:110",
        "of 2:110",
    ];
    assert_faults(&lab, reached.keys().copied(), &causes);
    assert_shortest_paths(&lab, spared(&lab, &failed));
    let metrics = scrape(&lab, Server(0));
    let count = |kind| metrics.sum(&format!("dpillar_faults{{kind=\"{kind}\"}}"));
    assert_eq!(["server", "switch", "cable"].map(count), [2.0, 1.0, 3.0]);
    lab.repair_all().unwrap();
    healthy(&lab);
    assert_shortest_paths(&lab, |_, _| true);
}

fn a_partition_gives_errors_at_once_and_heals(paths: Paths) {
    let lab = paths.lab(2, 6);
    let cuts = [Server(1), Server(4)].map(|server| LabPart::Cable(server, Port::Right));
    cuts.iter()
        .for_each(|&cut| lab.fail(cut, FailureMode::Silent).unwrap());
    for server in lab.fabric.servers() {
        eventually("the partition", || {
            lab.status(server).unwrap().unreachable == 3
        });
    }
    assert_shortest_paths(&lab, spared(&lab, &cuts));
    for address in ["10.77.0.3", "fd77::3"] {
        let output = sh(&lab, Server(0), &format!("! ping -c 1 {address}"));
        assert!(output.to_lowercase().contains("unreachable"), "{output}");
    }
    let trace = cli_json(&lab, Server(0), "traceroute 2:000000");
    assert_eq!(
        (&trace["path"], &trace["reached"]),
        (&json!(["0:000000", "1:000000"]), &json!(false))
    );
    assert!(
        trace["failure"]
            .as_str()
            .unwrap()
            .contains("cannot reach 2:000000")
    );
    assert_eq!(
        cli(&lab, Server(0), "ping 2:000000 -c 1").status.code(),
        Some(1)
    );
    lab.repair_all().unwrap();
    healthy(&lab);
    assert_shortest_paths(&lab, |_, _| true);
}

fn a_half_built_rack_works_and_the_rest_joins_in_any_order(paths: Paths) {
    let lab = wired(4, 3, CableSettings::default());
    lab.accept_xdp().unwrap();
    let mut servers = everyone(&lab);
    for &server in &servers {
        lab.configure(server, |it| paths.configure(it)).unwrap();
    }
    fastrand::Rng::with_seed(3).shuffle(&mut servers);
    let (built, missing) = servers.split_at(14);
    lab.start(built.iter().copied()).unwrap();
    let missing: Vec<_> = missing
        .iter()
        .map(|&server| LabPart::Server(server))
        .collect();
    for &server in built {
        let reached = distances(lab.fabric, server, spared(&lab, &missing)).len();
        let knows = || {
            lab.status(server)
                .is_ok_and(|it| it.unreachable == 24 - reached && it.uptime_seconds > 0)
        };
        eventually("each to know who is there", knows);
    }
    assert_shortest_paths(&lab, spared(&lab, &missing));
    missing
        .iter()
        .for_each(|&server| lab.repair(server).unwrap());
    healthy(&lab);
    assert_shortest_paths(&lab, |_, _| true);
}

fn a_flapping_cable_is_damped(paths: Paths) {
    let lab = paths.lab(4, 2);
    let cable = LabPart::Cable(Server(0), Port::Right);
    let right = || lab.status(Server(0)).unwrap().ports[1].clone();
    eventually("the link to be damped", || {
        lab.fail(cable, FailureMode::Dead).unwrap();
        eventually("the carrier to go", || {
            !right().carrier && right().neighbors_up == 0
        });
        lab.repair(cable).unwrap();
        let is_damped = || {
            lab.status(Server(0))
                .unwrap()
                .problems
                .concat()
                .contains("flapping")
        };
        eventually("the neighbours' return", || {
            right().neighbors_up == 3 || is_damped()
        });
        is_damped()
    });
    healthy(&lab);
}

fn a_drain_moves_transit_traffic_without_loss(paths: Paths) {
    // Server 1 uses one of the two paths, and server 3 the other.
    for middle in [1, 3] {
        drain_without_loss(&paths.lab(2, 5), middle);
    }
}

fn drain_without_loss(lab: &Lab, middle: u32) {
    let ends = Ends::new(Server(middle - 1), Server(middle + 1));
    let on_the_other_way = Server((middle + 3) % 5);
    let (middle, forwarded) = (Server(middle), || {
        lab.status(Server(middle)).unwrap().packets.forwarded
    });
    let stream = UdpStream::start(lab, ends, 100).unwrap();
    assert_eq!(cli_json(lab, middle, "drain")["forwarding"], false);
    let cause = format!("server {} is drained", lab.fabric.name(middle));
    assert_faults(lab, lab.fabric.servers(), &[&cause]);
    let before = forwarded();
    stream.wait_flowing().unwrap();
    lab.ping_all(&everyone(lab), false).unwrap();
    assert_eq!(forwarded(), before);
    succeeded(cli(lab, middle, "undrain"));
    eventually("the traffic's return", || forwarded() > before);
    assert_eq!(stream.finish().unwrap().lost, 0);

    // A drained server still forwards what has no other way.
    lab.fail(LabPart::Server(on_the_other_way), FailureMode::Graceful)
        .unwrap();
    let stream = UdpStream::start(lab, ends, 100).unwrap();
    eventually("a drain to say so", || {
        cli_json(lab, middle, "drain")["forwarding"] == true
    });
    assert_eq!(stream.finish().unwrap().lost, 0);
}

fn a_rolling_restart_loses_no_packet_and_no_connection(paths: Paths) {
    let lab = paths.lab(4, 3);
    let [one, other] = ["0:000", "0:111"].map(|name| server(&lab, name));
    let start = |number: usize| {
        UdpStream::start(
            &lab,
            [Ends::new(one, other), Ends::new(other, one)][number % 2],
            100,
        )
    };
    let streams: Vec<_> = (0..2).map(|number| start(number).unwrap()).collect();
    let busiest = streams[0].path(&lab, Routing::MinEcmp)[0].server;
    let connection = TcpConnection::open(&lab, Ends::new(busiest, one)).unwrap();
    let trickle = |keep_running: &KeepRunning| {
        connection.transfer(|_| {
            Pace::per_second(50).wait();
            keep_running()
        })
    };
    let restart = |server| {
        let end = lab.stop(server, Signal::SIGTERM)?;
        lab.start([server])?;
        lab.wait_healthy(|_| ()).map(|()| end)
    };
    let [sent] = meanwhile([trickle], || {
        let transit = lab.fabric.servers().filter(|&it| it != one && it != other);
        let ends: Result<Vec<_>, _> = transit.map(restart).collect();
        assert_eq!(ends.unwrap(), [DaemonProcess::Exited(0); 22]);
    });
    assert!(sent.unwrap() > 0);
    for stream in streams {
        let arrivals = stream.finish().unwrap();
        assert_eq!((arrivals.lost, arrivals.corrupt), (0, 0), "{arrivals:?}");
    }
    assert_eq!(total(&lab, "dpillar_neighbor_losses_total"), 0.0);
}

fn an_overloaded_switch_port_takes_no_neighbour_down_and_blames_no_cable(paths: Paths) {
    let rate = Some(2_000_000);
    let lab = lab_with(4, 2, CableSettings { mtu: 1500, rate }, |config| {
        paths.configure(config);
        // `pnet` sends so little at a time that a veth's back pressure can spare the switch.
        config.datapath.io = IoBackend::Ring;
        // On the kernel path a hello waits in two full FIFOs of 50 ms, and not in one.
        config.hello.misses *= if paths == Paths::Kernel { 2 } else { 1 };
    });
    // All of one switch send to one of its ports, each at five times the rate of a cable.
    let senders = lab.fabric.neighbors(Server(0), Port::Right);
    let start = |from| UdpStream::start(&lab, Ends::new(from, Server(0)), 1300).unwrap();
    let streams: Vec<_> = senders.map(start).collect();
    let hellos =
        || scrape(&lab, Server(0)).sum("dpillar_control_frames_total{outcome=\"received\"}");
    let goal = hellos() + 400.0;
    eventually("some seconds of hellos", || hellos() > goal);
    eventually("the switch to drop frames", || {
        !sh(&lab, Place::Switches, "tc -s qdisc show dev s0r").contains("dropped 0,")
    });
    eventually("a check to find congestion", || {
        cable_checks(&lab, "congested") > 0.0
    });
    drop(streams);
    assert_eq!(total(&lab, "dpillar_neighbor_losses_total"), 0.0);
    assert_eq!(cable_checks(&lab, "lossy"), 0.0);
}
