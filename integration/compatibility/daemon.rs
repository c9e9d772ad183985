//! What one daemon shows as its fabric goes through a series of states: its answers to commands,
//! its HTTP pages, its metrics, its log, and its addresses and routes in the kernel. A rack of the
//! last release and one of today's go through the states side by side.

use std::io::{Read, Write};
use std::net::TcpStream;

use dpillar_config::DEFAULT_METRICS_PORT;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::{WAIT_TIMEOUT, wait_for};
use dpillar_metrics::Status;
use dpillar_testing::{cli, eventually, healthy, log, server, succeeded};
use dpillar_topology::{Port, Server, Switch};
use serde_json::{Value, json};

use crate::binary::Binary;
use crate::compare::{assert_kept, differences};
use crate::rack::Rack;

/// The server that is asked: 0:00.
const OBSERVED: Server = Server(0);
/// sw0:1, which it has no cable to.
const FAR_SWITCH: LabPart = LabPart::Switch(Switch(1));
/// A hold time of a second keeps a busy machine from adding faults of its own.
const SETTINGS: &str = "hello: { misses: 10 }\nlog: { format: json }\n";

const EVERY_SCENE: &[&str] = &[
    "status --json",
    "status --check ready",
    "status --check healthy",
    "neighbors --json",
    "faults --json",
    "routes --json",
];

const PAGES: &[&str] = &[
    "GET /metrics",
    "HEAD /metrics",
    "POST /metrics",
    "GET /healthz",
    "GET /readyz",
    "GET /elsewhere",
];

/// Gauges whose values depend on timing or on wording.
const UNSTEADY_GAUGES: &[&str] = &[
    "dpillar_fault_records",
    "dpillar_info",
    "dpillar_problems",
    "dpillar_queue_depth",
];

/// A state of the fabric. Each builds on the one before.
struct Scene {
    name: &'static str,
    arrange: fn(&Rack),
    /// Beyond [`EVERY_SCENE`].
    commands: &'static [&'static str],
}

const SCENES: [Scene; 5] = [
    Scene {
        name: "healthy",
        arrange: drop_a_packet,
        commands: &[
            "ping 1:11 -c 2 -i 10ms -W 5s --json",
            "ping 7:77 --json",
            "traceroute 10.77.0.4 --flow 7 -W 5s --json",
            "undrain --json",
            "wait --json",
            "top -i 100ms --json",
            "top --fabric -i 100ms --json",
        ],
    },
    Scene {
        name: "drained",
        arrange: drain,
        commands: &["drain --json"],
    },
    Scene {
        name: "switch-down",
        arrange: lose_a_switch,
        commands: &[],
    },
    Scene {
        name: "damaged",
        arrange: lose_a_server_and_a_cable,
        commands: &[
            "ping 0:01 -c 1 -W 5s --json",
            "traceroute 0:01 -W 5s --json",
        ],
    },
    Scene {
        name: "cut-off",
        arrange: lose_the_other_cable,
        commands: &[],
    },
];

fn drop_a_packet(rack: &Rack) {
    // The address is in the fabric's prefix, but is no server's.
    let socket = rack.lab.udp(OBSERVED, false).unwrap();
    socket.send_to(b"x", "10.77.0.200:9").unwrap();
    await_status(rack, |status| status.drops.contains_key("no_route"));
}

fn drain(rack: &Rack) {
    succeeded(cli(&rack.lab, OBSERVED, "drain"));
    await_status(rack, |status| status.faults == 1);
}

fn lose_a_switch(rack: &Rack) {
    succeeded(cli(&rack.lab, OBSERVED, "undrain"));
    rack.lab.fail(FAR_SWITCH, FailureMode::Dead).unwrap();
    await_status(rack, |status| !status.drained && status.faults == 1);
}

fn lose_a_server_and_a_cable(rack: &Rack) {
    rack.lab.repair(FAR_SWITCH).unwrap();
    healthy(&rack.lab);
    rack.stop(server(&rack.lab, "0:01"));
    let cable = LabPart::Cable(OBSERVED, Port::Left);
    rack.lab.fail(cable, FailureMode::Dead).unwrap();
    await_status(rack, |status| {
        status.unreachable == 1 && status.ports[0].neighbors_up == 0
    });
}

fn lose_the_other_cable(rack: &Rack) {
    let cable = LabPart::Cable(OBSERVED, Port::Right);
    rack.lab.fail(cable, FailureMode::Dead).unwrap();
    await_status(rack, |status| !status.ready && status.unreachable == 7);
}

fn await_status(rack: &Rack, holds: impl Fn(&Status) -> bool) {
    eventually("the scene", || holds(&rack.lab.status(OBSERVED).unwrap()));
}

/// Every command line that is compared.
pub fn commands() -> impl Iterator<Item = &'static str> {
    let particular = SCENES.iter().flat_map(|scene| scene.commands);
    EVERY_SCENE.iter().chain(particular).copied()
}

/// What can be seen of the daemon without its commands.
fn observe(rack: &Rack) -> Value {
    let mut seen = json!({});
    for request in PAGES {
        let page = fetch(rack, request);
        seen[request] = json!({ "status": page.status, "type": page.content_type });
    }
    seen["gauges"] = steady_gauges(&fetch(rack, "GET /metrics").body);
    let device = &rack.ip(OBSERVED, "link show dev dp0")[0];
    seen["dp0"] = json!({
        "mtu": device["mtu"], "alias": device["ifalias"],
        "addresses": rack.addresses(OBSERVED), "routes": rack.routes(OBSERVED),
    });
    let log = log(&rack.lab, OBSERVED);
    let line = log.lines().find(|line| line.contains("\"INFO\"")).unwrap();
    let line: Value = serde_json::from_str(line).unwrap();
    for name in ["timestamp", "level", "message"] {
        seen["log"][name] = line[name].clone();
    }
    seen
}

struct Page {
    status: u16,
    content_type: Option<String>,
    body: String,
}

/// `request` is a method and a path.
fn fetch(rack: &Rack, request: &str) -> Page {
    let address = (rack.lab.address(OBSERVED, false), DEFAULT_METRICS_PORT);
    let connected = rack
        .lab
        .within(OBSERVED.into(), || TcpStream::connect(address));
    let mut stream = connected.unwrap().unwrap();
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    let request = format!("{request} HTTP/1.0\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    let content_type = head
        .lines()
        .find_map(|it| it.strip_prefix("content-type: "));
    Page {
        status: head.split(' ').nth(1).unwrap().parse().unwrap(),
        content_type: content_type.map(String::from),
        body: body.into(),
    }
}

/// One line of a scrape.
struct Sample<'a> {
    /// The name with its labels.
    series: &'a str,
    /// That of its family, such as `histogram`.
    kind: &'a str,
    value: &'a str,
}

fn samples(scrape: &str) -> Vec<Sample<'_>> {
    let mut kind = "";
    let mut samples = Vec::new();
    for line in scrape.lines() {
        let (series, value) = line.rsplit_once(' ').unwrap();
        if line.starts_with("# TYPE ") {
            kind = value;
        } else if !line.starts_with('#') {
            samples.push(Sample {
                series,
                kind,
                value,
            });
        }
    }
    samples
}

fn steady_gauges(scrape: &str) -> Value {
    let is_steady = |sample: &Sample| {
        let name = sample.series.split('{').next().unwrap();
        sample.kind == "gauge" && name.starts_with("dpillar_") && !UNSTEADY_GAUGES.contains(&name)
    };
    let steady = samples(scrape).into_iter().filter(is_steady);
    steady.map(|it| (it.series, it.value)).collect()
}

/// Each metric's type, its labels, and the values that each label has. A further label would change
/// what queries match, so the labels' names are compared as a whole.
fn metrics(rack: &Rack) -> Value {
    let mut metrics = json!({});
    for sample in samples(&fetch(rack, "GET /metrics").body) {
        let series = sample.series.trim_end_matches('}');
        let (name, labels) = series.split_once('{').unwrap_or((series, ""));
        let labels = labels.split(',').filter_map(|label| label.split_once('='));
        let metric = &mut metrics[name];
        metric["type"] = sample.kind.into();
        metric["labels"] = labels.clone().map(|(label, _)| label).collect();
        for (label, value) in labels {
            let values = &mut metric[format!("label {label}")]["values"];
            let mut known = values.as_array().cloned().unwrap_or_default();
            let value = json!(value.trim_matches('"'));
            if label != "version" && !known.contains(&value) {
                known.push(value);
            }
            *values = known.into();
        }
    }
    metrics
}

/// News of a fault comes in parts, so two racks may differ for a moment. `look` returns what the
/// release shows, and what today's code does.
#[track_caller]
fn await_agreement(what: &str, look: impl Fn() -> [Value; 2]) {
    let mut found = Vec::new();
    let agreed = wait_for(what, || {
        let [released, today] = look();
        found = differences(&released, &today);
        Ok(found.is_empty().then_some(()))
    });
    assert!(agreed.is_ok(), "{what}:\n{}", found.join("\n"));
}

#[test]
fn a_daemon_shows_what_the_release_shows_to_the_commands_of_both() {
    let racks = Binary::BOTH.map(|binary| Rack::start(binary, SETTINGS));
    let [old, new] = &racks;
    assert_kept(&metrics(old), &metrics(new));
    for scene in SCENES {
        racks.iter().for_each(scene.arrange);
        await_agreement(scene.name, || racks.each_ref().map(observe));
        for arguments in EVERY_SCENE.iter().chain(scene.commands) {
            let released = || Binary::Released.ask(&old.lab, OBSERVED, arguments);
            // A package puts the new command in place while the old daemon still runs.
            for (command, daemon, rack) in [
                (Binary::Today, Binary::Today, new),
                (Binary::Today, Binary::Released, old),
                (Binary::Released, Binary::Today, new),
            ] {
                let what = format!("{}: `{arguments}` of {command:?} to {daemon:?}", scene.name);
                await_agreement(&what, || {
                    [released(), command.ask(&rack.lab, OBSERVED, arguments)]
                });
            }
            let for_people = arguments.replace("top", "top --once").replace("--json", "");
            let shown = Binary::Today.ask(&old.lab, OBSERVED, &for_people);
            assert_eq!(shown["exit"], released()["exit"], "{for_people}");
        }
    }
}
