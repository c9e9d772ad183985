//! How long a stream of 1,000 packets a second is interrupted.

use std::time::Duration;

use dpillar_api::{DrainReply, Request};
use dpillar_config::Config;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::traffic::{Ends, UdpStream};
use dpillar_lab::wiring::CableSettings;
use dpillar_lab::{Lab, Place};
use dpillar_routing::Routing;
use dpillar_topology::{Port, Server};

use crate::results::Results;
use crate::rig::Forwarder;
use dpillar_testing::cables::{add_witness, make_like_hardware};
use dpillar_testing::manual_daemon::ManualDaemon;
use dpillar_testing::*;

/// Given the second server on the stream's path, and the cable by which the stream leaves it.
type Event = fn(&Lab, Server, LabPart);

const LIKE_HARDWARE: &str = "carrier lost, 200 ms after another";

/// A healthy lab whose daemons learn of a lost carrier as they would on real hosts.
fn lab_like_hardware(edit: impl Fn(&mut Config)) -> (Lab, Vec<ManualDaemon>) {
    let lab = wired(4, 3, CableSettings::default());
    for server in lab.fabric.servers() {
        lab.configure(server, &edit).unwrap();
        for port in Port::BOTH {
            make_like_hardware(&lab, server, port);
        }
    }
    add_witness(&lab, Server(0));
    lab.accept_xdp().unwrap();
    let start = |server| ManualDaemon::with_own_sysfs(&lab, server);
    let daemons = lab.fabric.servers().map(start).collect();
    healthy(&lab);
    assert_eq!(lab.status(Server(0)).unwrap().kernel_fallback, None);
    (lab, daemons)
}

pub fn gaps(forwarder: Forwarder, results: &mut Results) {
    if ![Forwarder::Ring, Forwarder::Xdp].contains(&forwarder) {
        return;
    }
    // A killed daemon's programs forward a little longer, so it is no model of a dead server.
    let hang: Event = |lab, server, _| {
        for port in Port::BOTH {
            lab.fail(LabPart::Cable(server, port), FailureMode::Silent)
                .unwrap();
        }
    };
    // The kernel holds back the news of a carrier for the rest of the second after any other.
    let held_back: Event = |lab, _, cable| {
        std::thread::sleep(Duration::from_millis(1100));
        sh(lab, Place::Switches, "ip link set far down");
        std::thread::sleep(Duration::from_millis(200));
        lab.fail(cable, FailureMode::Dead).unwrap();
    };
    let events: [(&str, u64, Event); 9] = [
        (LIKE_HARDWARE, 100, held_back),
        ("carrier lost, on plain veth", 100, |lab, _, cable| {
            lab.fail(cable, FailureMode::Dead).unwrap()
        }),
        ("switch loses power", 100, |lab, server, cable| {
            let LabPart::Cable(_, port) = cable else {
                return;
            };
            lab.fail(
                LabPart::Switch(lab.fabric.cable(server, port).0),
                FailureMode::Dead,
            )
            .unwrap();
        }),
        ("one-way cable", 100, |lab, _, cable| {
            lab.fail(cable, FailureMode::Mute).unwrap()
        }),
        ("silent death", 100, hang),
        ("silent death, 10 ms hellos", 10, hang),
        ("SIGKILL", 100, |lab, server, _| {
            lab.fail(LabPart::Server(server), FailureMode::Dead)
                .unwrap()
        }),
        ("drain", 100, |lab, server, _| {
            drop(lab.ask::<DrainReply>(server, &Request::Drain).unwrap())
        }),
        ("SIGTERM", 100, |lab, server, _| {
            lab.fail(LabPart::Server(server), FailureMode::Graceful)
                .unwrap()
        }),
    ];
    for (case, hello, event) in events {
        let interval = Duration::from_millis(hello);
        let edit = |config: &mut Config| {
            forwarder.configure(config);
            config.hello.interval = interval;
        };
        let (lab, _daemons) = match case {
            LIKE_HARDWARE => lab_like_hardware(edit),
            _ => (lab_with(4, 3, CableSettings::default(), edit), Vec::new()),
        };
        let ends = Ends::new(server(&lab, "0:000"), server(&lab, "0:111"));
        let stream = UdpStream::start(&lab, ends, 64).unwrap();
        let path = stream.path(&lab, Routing::MinEcmp);
        // At any moment of the hello cycle.
        std::thread::sleep(interval.mul_f64(fastrand::f64()));
        event(
            &lab,
            path[1].server,
            LabPart::Cable(path[1].server, path[2].port()),
        );
        let arrivals = stream.finish().unwrap();
        results.add(
            &format!("failover on {forwarder}: longest gap, ms"),
            case,
            arrivals.gap.as_secs_f64() * 1e3,
        );
        results.add(
            &format!("failover on {forwarder}: packets lost"),
            case,
            arrivals.lost as f64,
        );
    }
}
