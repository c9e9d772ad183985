//! What a full route table costs, and how long a service is out of reach when its holder changes.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::time::{Duration, Instant};

use dpillar_api::{DrainReply, Request};
use dpillar_config::Config;
use dpillar_lab::Lab;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::wiring::{self, CableSettings};
use dpillar_topology::{Port, Server};

use crate::generator::{Generator, MIDDLE, Spread};
use crate::results::Results;
use crate::rig::Forwarder;
use dpillar_testing::service::Service;
use dpillar_testing::*;

const ROUTES: u32 = 16_384;
const ROUTES_PER_SERVER: u32 = 2048;
/// The machine's speed drifts within seconds, so the two fabrics take many short turns.
const SAMPLES: usize = 6;
const SPAN: Duration = Duration::from_millis(150);

const SERVICE: &str = "192.0.2.7";
const ADD: &str = "ip address add 192.0.2.7/32 dev dp0";
const REMOVE: &str = "ip address del 192.0.2.7/32 dev dp0";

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

/// `words` gives what follows `ip route add`, for a prefix.
fn add_routes(lab: &Lab, server: Server, routes: Range<u32>, words: fn(String) -> String) {
    let line = |route| format!("route add {}\n", words(format!("{}/28", network(route))));
    let file = lab.file(server, "batch");
    std::fs::write(&file, String::from_iter(routes.map(line))).unwrap();
    sh(lab, server, &format!("ip -batch {}", file.display()));
}

/// Has the last eight servers announce the routes, and waits until every kernel has them.
fn fill_tables(lab: &Lab) {
    let holders = everyone(lab).into_iter().rev().filter(|&it| it != MIDDLE);
    for (first, holder) in (0..ROUTES).step_by(ROUTES_PER_SERVER as usize).zip(holders) {
        let routes = first..first + ROUTES_PER_SERVER;
        add_routes(lab, holder, routes, |prefix| {
            format!("blackhole {prefix} table 100")
        });
    }
    for server in lab.members.servers() {
        eventually("every route", || {
            let routes = lab.status(server).unwrap().routes;
            let installed = sh(lab, server, "ip route show proto 77 root 172.16.0.0/12");
            installed.lines().count() + routes.announced_here == ROUTES as usize
        });
    }
}

/// A ring of nine, in which the measured server has every route or none.
fn ring_of_daemons(forwarder: Forwarder, is_full: bool) -> Lab {
    let lab = lab_with(2, 9, CableSettings::default(), |config| {
        if config.identity == MIDDLE {
            forwarder.configure(config);
        }
        crate::generator::tolerate(config);
        announce(config);
    });
    if is_full {
        fill_tables(&lab);
    }
    lab
}

/// The same with Linux's own routing, which sends everything to the next server.
fn ring_of_kernels(is_full: bool) -> Lab {
    const ONWARD: &str = "via 10.77.0.3 dev eth1 onlink";
    let (lab, next) = (
        wired(2, 9, CableSettings::default()),
        wiring::mac(Server(2), Port::Left),
    );
    let script = format!(
        "sysctl -qw net.ipv4.ip_forward=1
         ip address add 10.77.0.2/32 dev lo
         ip neighbour add 10.77.0.3 lladdr {next} dev eth1
         ip route add 10.77.0.0/16 {ONWARD}"
    );
    sh(&lab, MIDDLE, &script);
    if is_full {
        add_routes(&lab, MIDDLE, 0..ROUTES, |prefix| {
            format!("{prefix} {ONWARD}")
        });
    }
    lab
}

/// Two rings run side by side: one without a route, and one with all of them.
pub fn rates(forwarder: Forwarder, results: &mut Results) {
    let labs = match forwarder {
        Forwarder::Kernel => [false, true].map(ring_of_kernels),
        _ if forwarder.is_a_path() => [false, true].map(|it| ring_of_daemons(forwarder, it)),
        _ => return,
    };
    let [plain, routed] = labs.each_ref().map(|lab| {
        let generator = Generator::new(lab, forwarder, Spread::OneFlow);
        if !forwarder.is_kernel() {
            forwarder.wait_in_force(lab, MIDDLE);
        }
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
    if forwarder.is_kernel() {
        return;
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
        sh(lab, old, REMOVE);
        sh(lab, new, ADD);
    };
    let dies: Event = |lab, server, _| {
        for port in Port::BOTH {
            lab.fail(LabPart::Cable(server, port), FailureMode::Silent)
                .unwrap();
        }
    };
    let is_drained: Event =
        |lab, server, _| drop(lab.ask::<DrainReply>(server, &Request::Drain).unwrap());
    let stops: Event = |lab, server, _| {
        lab.fail(LabPart::Server(server), FailureMode::Graceful)
            .unwrap()
    };
    let events = [
        ("the address moves", 1, moves),
        ("one of two holders dies silently", 2, dies),
        ("one of two holders is drained", 2, is_drained),
        ("one of two holders is stopped", 2, stops),
    ];
    let lab = lab_with(6, 2, CableSettings::default(), |config| {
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
                sh(&lab, holder, &format!("{REMOVE} || true"));
            }
            healthy(&lab);
            wait_for_holders(&lab, client, 0);
        }
        let measure = format!("holders on {forwarder}, {table}: the only one restarts, gap in ms");
        let [own, announced] = restart_gaps(&lab, &service, client, holders[0]);
        results.add(&measure, "to its own address", own);
        results.add(&measure, "to the announced address", announced);
        if table == "no other route" {
            let start = Instant::now();
            fill_tables(&lab);
            let measure = "16,384 new routes in all 18 kernels, s";
            results.add(measure, forwarder, start.elapsed().as_secs_f64());
        }
    }
}

/// In milliseconds: the gap to the holder's own address, and that to the service's.
fn restart_gaps(lab: &Lab, service: &Service, client: Server, holder: Server) -> [f64; 2] {
    sh(lab, holder, ADD);
    let own = Service::start(lab, &lab.address(holder, false).to_string(), &[holder]);
    let requests = [&own, service].map(|it| it.requests(lab, client));
    lab.fail(LabPart::Server(holder), FailureMode::Graceful)
        .unwrap();
    lab.repair(LabPart::Server(holder)).unwrap();
    let gaps = requests.map(|it| it.finish().gap.as_secs_f64() * 1e3);
    sh(lab, holder, REMOVE);
    healthy(lab);
    wait_for_holders(lab, client, 0);
    gaps
}

fn wait_for_holders(lab: &Lab, client: Server, count: usize) {
    eventually("the holders", || {
        let routes = lab.status(client).unwrap().routes;
        routes.announced_in_fabric % ROUTES as usize == count
    });
}
