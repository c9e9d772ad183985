//! Cables that lose a few percent of their frames, on real daemons.

use std::time::Duration;

use dpillar_lab::Lab;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::loss::DropDirection;
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_topology::{Port, Server};
use serde_json::{Value, json};

use crate::{part, spared};
use dpillar_testing::capture::assert_shortest_paths;
use dpillar_testing::*;

dpillar_testing::on_both_paths!(
    a_lossy_cable_is_named_avoided_used_when_needed_and_taken_back,
    the_loss_of_data_is_measured_on_each_link_in_each_direction,
);

/// Waits until a server lists one lossy cable, which traffic does or does not go round.
#[track_caller]
fn await_lossy(lab: &Lab, at: Server, avoided: bool) -> Value {
    let mut found = Value::Null;
    eventually("a lossy cable", || {
        let faults = cli_json(lab, at, "faults")["faults"].clone();
        let lossy = faults
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["loss"].is_number());
        found = lossy.cloned().collect();
        found[0]["avoided"] == avoided
    });
    assert_eq!(found.as_array().unwrap().len(), 1, "{found}");
    found[0].clone()
}

fn a_lossy_cable_is_named_avoided_used_when_needed_and_taken_back(paths: Paths) {
    let lab = paths.lab_with(4, 2, |config| {
        config.loss.clear_after = Duration::from_secs(1)
    });
    let (owner, cable) = (server(&lab, "1:01"), part(&lab, "1:01/left"));
    let neighbor = lab.fabric.neighbors(owner, Port::Left).next().unwrap();
    let stream = UdpStream::start(&lab, Ends::new(neighbor, owner), 1000).unwrap();
    lab.inject_loss(cable, "3%".parse().unwrap(), &DropDirection::BOTH)
        .unwrap();
    for at in everyone(&lab) {
        let fault = await_lossy(&lab, at, true);
        let place = ["kind", "server", "port", "switch"].map(|key| fault[key].clone());
        assert_eq!(json!(place), json!(["cable", "1:01", "left", "sw0:0"]));
        assert!(
            (0.01..0.08).contains(&fault["loss"].as_f64().unwrap()),
            "{fault}"
        );
    }
    assert!(stream.finish().unwrap().lost > 0);
    assert_shortest_paths(&lab, spared(&lab, &[cable]));
    let status = cli_json(&lab, owner, "status");
    assert_eq!(status["ports"][0]["lossy"]["use"], "avoided");
    assert!(
        status["problems"][0]
            .as_str()
            .unwrap()
            .contains("traffic goes round it")
    );
    assert_eq!(total(&lab, "dpillar_cable_avoided"), 1.0);
    assert!(scrape(&lab, owner).sum("dpillar_cable_loss_ratio") > 0.01);

    let other = LabPart::Cable(owner, Port::Right);
    lab.fail(other, FailureMode::Dead).unwrap();
    await_lossy(&lab, neighbor, false);
    let connection = TcpConnection::open(&lab, Ends::new(neighbor, owner)).unwrap();
    assert!(connection.transfer(|sent| sent < 100_000).unwrap() >= 100_000);

    lab.repair_all().unwrap();
    healthy(&lab);
    assert_shortest_paths(&lab, |_, _| true);
}

/// In a ring a path of two hops has one forwarder, so frames are counted as they are originated,
/// forwarded and delivered.
fn the_loss_of_data_is_measured_on_each_link_in_each_direction(paths: Paths) {
    let lab = paths.lab_with(2, 5, |config| config.loss.threshold = None);
    let [first, middle, last] = [0, 1, 2].map(Server);
    let both_ways = [Ends::new(first, last), Ends::new(last, first)];
    let _streams = both_ways.map(|ends| UdpStream::start(&lab, ends, 200).unwrap());
    let (cable, rate) = (LabPart::Cable(middle, Port::Right), "8%".parse().unwrap());
    lab.inject_loss(cable, rate, &[DropDirection::FromServer])
        .unwrap();
    let link = |at, to| {
        let neighbors = cli_json(&lab, at, "neighbors")["neighbors"].clone();
        let mut neighbors = neighbors.as_array().unwrap().iter();
        neighbors
            .find(|it| it["server"] == lab.fabric.name(to))
            .unwrap()
            .clone()
    };
    let is_lossy = |loss: &Value| (0.065..0.095).contains(&loss.as_f64().unwrap());
    eventually("both ends to know the loss", || {
        let (sender, receiver) = (link(middle, last), link(last, middle));
        let rate = receiver["received_frames_per_second"].as_f64().unwrap();
        is_lossy(&sender["loss_out"])
            && is_lossy(&receiver["loss_in"])
            && (800.0..1000.0).contains(&rate)
    });
    eventually("the other directions to show none", || {
        let clean = [(first, middle), (middle, first), (middle, last)];
        clean
            .iter()
            .all(|&(at, from)| link(at, from)["loss_in"] == 0.0)
    });
    let name = lab.fabric.name(middle);
    let series = format!("dpillar_link_loss_ratio{{direction=\"rx\",neighbor=\"{name}\"");
    assert!(scrape(&lab, last).sum(&series) > 0.05);
    assert_eq!(total(&lab, "dpillar_cable_checks_total"), 0.0);
}
