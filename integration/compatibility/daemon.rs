//! What one daemon shows as its fabric goes through a series of states: its answers to commands,
//! its HTTP pages, its metrics, its log, and its addresses and routes in the kernel.

use std::io::{Read, Write};
use std::net::TcpStream;

use dpillar_config::DEFAULT_METRICS_PORT;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::{WAIT_TIMEOUT, wait_for};
use dpillar_metrics::Status;
use dpillar_topology::{Port, Server, Switch};
use serde_json::{Value, json};

use crate::compare::differences;
use crate::rack::Rack;
use crate::release::{Binary, Release, members};
use crate::socket;
use dpillar_testing::{eventually, healthy, log, server};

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
    /// Beyond [`EVERY_SCENE`]. Add lines, and change none: fixtures are found by them.
    commands: &'static [&'static str],
}

const SCENES: [Scene; 5] = [
    Scene {
        name: "healthy",
        arrange: drop_a_packet,
        commands: &[
            "neighbours --json",
            "ping 1:11 -c 2 -i 10ms -W 5s --json",
            "ping 7:77 --json",
            "traceroute 10.77.0.4 --flow 7 -W 5s --json",
            "undrain --json",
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
    let request = json!({ "command": "drain" });
    socket::ask(&rack.lab.file(OBSERVED, "sock"), &request);
    await_status(rack, |status| status.faults == 1);
}

fn lose_a_switch(rack: &Rack) {
    let request = json!({ "command": "undrain" });
    socket::ask(&rack.lab.file(OBSERVED, "sock"), &request);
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

impl Scene {
    fn fixture(&self) -> String {
        format!("daemon/{}.json", self.name)
    }

    fn observe(&self, rack: &Rack, binary: &Binary) -> Value {
        let control_socket = rack.lab.file(OBSERVED, "sock");
        let mut seen = json!({});
        for arguments in EVERY_SCENE.iter().chain(self.commands) {
            let relay = |request: &Value| socket::ask(&control_socket, request);
            seen[format!("dpillar {arguments}")] = socket::run_against(binary, arguments, relay);
        }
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
}

pub fn fixtures() -> Vec<String> {
    SCENES.iter().map(Scene::fixture).collect()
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

pub fn record(release: &Release, binary: &Binary) {
    let rack = Rack::wire(SETTINGS);
    rack.start_all(binary);
    release.write("metrics.json", &metrics(&rack));
    for scene in SCENES {
        (scene.arrange)(&rack);
        // News of a fault comes in parts. The scene has settled once it outlasts the hold time.
        let settled = wait_for("the scene to settle", || {
            let before = scene.observe(&rack, binary);
            std::thread::sleep(std::time::Duration::from_secs(2));
            let after = scene.observe(&rack, binary);
            Ok(differences(&before, &after).is_empty().then_some(after))
        });
        release.write(&scene.fixture(), &settled.unwrap());
    }
}

/// The commands of a scene's fixture, without `dpillar`, each with what was recorded of it.
fn recorded_commands(scene: &Value) -> impl Iterator<Item = (&str, &Value)> {
    let entries = members(scene).iter();
    entries.filter_map(|(line, recorded)| Some((line.strip_prefix("dpillar ")?, recorded)))
}

/// Today's commands may ask for more than the release's did, so its own requests are sent as well.
fn replay_requests(rack: &Rack, scene: &Value) -> Vec<String> {
    let mut found = Vec::new();
    for (_, recorded) in recorded_commands(scene) {
        for exchange in recorded["exchanges"].as_array().unwrap() {
            let request = &exchange["request"];
            let reply = socket::ask(&rack.lab.file(OBSERVED, "sock"), request);
            let today = json!({ "request": request, "reply": reply });
            found.extend(differences(exchange, &today));
        }
    }
    found
}

#[test]
fn a_daemon_shows_what_the_releases_showed() {
    let (rack, today) = (Rack::wire(SETTINGS), Binary::today());
    rack.start_all(&today);
    for release in Release::all() {
        release.assert_kept("metrics.json", &metrics(&rack));
    }
    for scene in SCENES {
        (scene.arrange)(&rack);
        for release in Release::all() {
            let recorded = release.read(&scene.fixture());
            let mut found = Vec::new();
            // If the wait fails, the differences that were found last say why.
            let _ = wait_for("the scene to settle", || {
                found = differences(&recorded, &scene.observe(&rack, &today));
                found.extend(replay_requests(&rack, &recorded));
                Ok(found.is_empty().then_some(()))
            });
            release.assert_none(&scene.fixture(), &found);
        }
    }
}

/// A package puts the new command in place while the old daemon still runs.
#[test]
fn todays_commands_read_the_replies_of_the_releases() {
    for release in Release::all() {
        for fixture in fixtures() {
            for (arguments, recorded) in recorded_commands(&release.read(&fixture)) {
                let run = |arguments: &str| {
                    let mut exchanges = recorded["exchanges"].as_array().unwrap().iter();
                    let replay = |_: &Value| exchanges.next().unwrap()["reply"].clone();
                    socket::run_against(&Binary::today(), arguments, replay)
                };
                let name = format!("`{arguments}` in {fixture}");
                release.assert_none(&name, &differences(recorded, &run(arguments)));
                let for_people = run(&arguments.replace("--json", ""));
                assert_eq!(for_people["exit"], recorded["exit"], "{name}");
            }
        }
    }
}
