//! What a full route table costs, and how long a service is out of reach when its holder changes.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use dpillar::internals::api::{Drained, Request};
use dpillar::internals::config::Config;
use dpillar::internals::lab::Lab;
use dpillar::internals::lab::faults::{How, Part};
use dpillar::internals::lab::wiring::Cables;
use dpillar::topology::{Port, Server};

use crate::generator::{Generator, MIDDLE, Spread};
use crate::results::Results;
use crate::rig::Forwarder;
use crate::support::service::Service;
use crate::support::*;

const ROUTES: u32 = 16_384;
const ROUTES_PER_SERVER: u32 = 2048;
/// The machine's speed drifts within seconds, so the two fabrics take many short turns.
const SAMPLES: usize = 6;
const SPAN: Duration = Duration::from_millis(150);

const SERVICE: &str = "192.0.2.7";
const ADD: &str = "ip address add 192.0.2.7/32 dev dp0";

/// Given the holder that has the flow, and the other.
type Event = fn(&Lab, Server, Server);

/// The first address of each of the routes' /28s.
fn network(route: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xac10_0000 + 16 * route)
}

fn announce(config: &mut Config) {
    config.announce.accept = vec!["0.0.0.0/0".parse().unwrap()];
    config.announce.addresses = true;
    config.announce.table = Some(100);
}

/// Has the last eight servers announce the routes, and waits until every kernel has them.
fn fill_tables(lab: &Lab) {
    let holders = everyone(lab).into_iter().rev().filter(|&it| it != MIDDLE);
    for (first, holder) in (0..ROUTES).step_by(ROUTES_PER_SERVER as usize).zip(holders) {
        let line = |route| format!("route add blackhole {}/28 table 100\n", network(route));
        let file = lab.file(holder, "batch");
        let lines: String = (first..first + ROUTES_PER_SERVER).map(line).collect();
        std::fs::write(&file, lines).unwrap();
        sh(lab, holder, &format!("ip -batch {}", file.display()));
    }
    for server in lab.members.servers() {
        eventually("every route", || {
            let routes = lab.status(server).unwrap().routes;
            let installed = sh(lab, server, "ip route show proto 77 root 172.16.0.0/12");
            installed.lines().count() + routes.announced_here == ROUTES as usize
        });
    }
}

/// Two rings of nine run side by side: one without a route, and one with all of them.
pub fn rates(forwarder: Forwarder, results: &mut Results) {
    if !forwarder.is_a_path() {
        return;
    }
    let labs = [false, true].map(|is_full| {
        let lab = lab_with(2, 9, Cables::default(), |config| {
            if config.identity == MIDDLE {
                forwarder.configure(config);
            }
            // A flood spares no hello.
            config.hello.misses = 100;
            announce(config);
        });
        if is_full {
            fill_tables(&lab);
        }
        lab
    });
    let [plain, routed] = labs.each_ref().map(|lab| {
        let generator = Generator::new(lab, forwarder, Spread::OneFlow);
        forwarder.wait_in_force(lab, MIDDLE);
        generator
    });
    let others = everyone(&labs[0]).into_iter().filter(|&it| it != MIDDLE);
    let servers = Vec::from_iter(others.map(|it| labs[0].address(it, false)));
    let mut everywhere = Vec::from_iter((0..ROUTES).map(|it| IpAddr::from(network(it))));
    fastrand::shuffle(&mut everywhere);
    let sources = [
        ("to servers", &servers[..]),
        ("to 8 routes", &everywhere[..8]),
        ("to every route in turn", &everywhere[..]),
    ];

    Generator::peaks([&plain, &routed], 64, SPAN);
    for _ in 0..SAMPLES {
        let [none, all] = Generator::peaks([&plain, &routed], 64, SPAN);
        let measure = format!("transit rate: {ROUTES} routes / none");
        results.add(&measure, forwarder, all.delivered / none.delivered);
        for (case, destinations) in sources {
            let none = plain.originate(&servers, SPAN);
            let measure = format!("source's rate {case}: {ROUTES} routes / none");
            results.add(
                &measure,
                forwarder,
                routed.originate(destinations, SPAN) / none,
            );
        }
    }
    for (case, lab) in ["no route", "every route"].iter().zip(&labs) {
        let resident = resident_kib(pid(lab, MIDDLE)) as f64 / 1024.0;
        results.add(
            &format!("resident memory with {case}, MiB"),
            forwarder,
            resident,
        );
    }
}

/// A client in DPillar(6,2) sends 1,000 requests a second to an address that moves, or that two
/// servers hold.
pub fn gaps(forwarder: Forwarder, results: &mut Results) {
    if ![Forwarder::Ring, Forwarder::Xdp].contains(&forwarder) {
        return;
    }
    let moves: Event = |lab, old, new| {
        sh(lab, old, &ADD.replace(" add ", " del "));
        sh(lab, new, ADD);
    };
    let dies: Event = |lab, server, _| {
        for port in Port::BOTH {
            lab.fail(Part::Cable(server, port), How::Silent).unwrap();
        }
    };
    let is_drained: Event =
        |lab, server, _| drop(lab.ask::<Drained>(server, &Request::Drain).unwrap());
    let stops: Event = |lab, server, _| lab.fail(Part::Server(server), How::Graceful).unwrap();
    let events = [
        ("the address moves", 1, moves),
        ("one of two holders dies silently", 2, dies),
        ("one of two holders is drained", 2, is_drained),
        ("one of two holders is stopped", 2, stops),
    ];
    let lab = lab_with(6, 2, Cables::default(), |config| {
        forwarder.configure(config);
        announce(config);
    });
    // Both are two hops from the client.
    let (client, holders) = (Server(0), [Server(4), Server(8)]);
    let service = Service::start(&lab, SERVICE, &holders);
    for table in ["no other route", "16,384 routes"] {
        for (case, holder_count, event) in events {
            for &holder in &holders[..holder_count] {
                sh(&lab, holder, ADD);
            }
            wait_for_holders(&lab, client, holder_count);
            let requests = service.requests(&lab, client);
            let first = requests.holder();
            let second = holders[usize::from(first == holders[0])];
            // At any moment of the hello cycle.
            std::thread::sleep(Duration::from_millis(fastrand::u64(..100)));
            event(&lab, first, second);
            requests.wait_for_holder(second);
            let outcome = requests.finish();
            let name = |what| format!("holders on {forwarder}, {table}: {what}");
            results.add(
                &name("longest gap, ms"),
                case,
                outcome.gap.as_secs_f64() * 1e3,
            );
            results.add(&name("requests lost"), case, outcome.lost as f64);

            lab.repair_all().unwrap();
            for holder in holders {
                sh(
                    &lab,
                    holder,
                    &format!("{} || true", ADD.replace(" add ", " del ")),
                );
            }
            healthy(&lab);
            wait_for_holders(&lab, client, 0);
        }
        if table == "no other route" {
            let start = Instant::now();
            fill_tables(&lab);
            let measure = "16,384 new routes in all 18 kernels, s";
            results.add(measure, forwarder, start.elapsed().as_secs_f64());
        }
    }
}

fn wait_for_holders(lab: &Lab, client: Server, count: usize) {
    eventually("the holders", || {
        let routes = lab.status(client).unwrap().routes;
        routes.announced_in_fabric % ROUTES as usize == count
    });
}
