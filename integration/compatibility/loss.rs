//! A lossy cable in a fabric that is partly upgraded.

use dpillar_lab::faults::LabPart;
use dpillar_lab::loss::DropDirection;
use dpillar_topology::{Port, Server};
use serde_json::json;

use crate::rack::Rack;
use crate::release::{Binary, Release};
use crate::socket;
use dpillar_testing::capture::assert_shortest_paths;
use dpillar_testing::{cli_json, eventually, healthy};

#[test]
fn older_daemons_are_named_sent_nothing_new_and_route_round_a_lossy_cable() {
    let (released, today) = (Binary::of(&Release::first()), Binary::today());
    let rack = Rack::wire("");
    let (fabric, owner) = (rack.lab.fabric, Server(0));
    let neighbors = Vec::from_iter(fabric.neighbors(owner, Port::Right));
    let (old, upgraded) = (neighbors[0], [owner, neighbors[1], neighbors[2]]);
    for server in fabric.servers() {
        rack.start(
            server,
            if upgraded.contains(&server) {
                &today
            } else {
                &released
            },
        );
    }
    let lab = &rack.lab;
    healthy(lab);
    let note = cli_json(lab, owner, "status")["notes"][0].to_string();
    assert!(
        note.contains(&fabric.name(old)) && note.contains("upgrade"),
        "{note}"
    );
    let query = json!({ "command": "links", "destination": fabric.name(old), "wait_ms": 5000 });
    let answer = socket::ask(&lab.file(owner, "sock"), &query);
    assert_eq!(
        answer["ok"],
        json!({ "outcome": "too_old", "server": fabric.name(old) })
    );

    let cable = LabPart::Cable(owner, Port::Right);
    lab.inject_loss(cable, "8%".parse().unwrap(), &DropDirection::BOTH)
        .unwrap();
    for server in fabric.servers() {
        eventually("the cable to be taken out of use", || {
            let faults = cli_json(lab, server, "faults")["faults"].clone();
            faults[0]["server"] == "0:00"
                && faults[0]["port"] == "right"
                && faults[0]["avoided"] != false
        });
    }
    assert_shortest_paths(lab, |server, port| LabPart::Cable(server, port) != cable);
    for server in fabric.servers() {
        let drops = &cli_json(lab, server, "status")["drops"];
        assert!(drops["unknown_type"].is_null(), "{drops}");
    }
}
