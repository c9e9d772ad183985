//! A configured prefix with several holders.

use dpillar_config::StaticRoute;
use dpillar_lab::faults::{FailureMode, LabPart};
use serde_json::json;

use super::*;
use dpillar_testing::service::Service;

dpillar_testing::on_both_paths!(
    flows_are_spread_over_the_nearest_and_only_a_lost_holders_move,
    a_holder_that_is_drained_or_stopped_loses_no_packet,
);

/// In DPillar(4,2), two of the client's neighbours, and a server that is two hops from it.
const CLIENT: Server = Server(0);
const NEAR: [Server; 2] = [Server(1), Server(2)];
const FAR: Server = Server(3);
const HOLDERS: [Server; 3] = [NEAR[0], NEAR[1], FAR];
const ADDRESSES: [&str; 2] = ["192.0.2.9", "2001:db8::9"];

fn anycast(paths: Paths) -> (Lab, [Service; 2]) {
    let route = |prefix| StaticRoute {
        prefix,
        via: HOLDERS.into(),
    };
    let routes = nets(["192.0.2.0/24", "2001:db8::/32"])
        .into_iter()
        .map(route);
    let lab = paths.lab_with(4, 2, |config| config.routes = routes.clone().collect());
    for holder in HOLDERS {
        let script = "ip address add 192.0.2.9/32 dev lo; ip address add 2001:db8::9 dev lo nodad";
        sh(&lab, holder, script);
    }
    holders_forward(&lab, &HOLDERS, CLIENT);
    let services = ADDRESSES.map(|address| Service::start(&lab, address, &HOLDERS));
    (lab, services)
}

fn flows_are_spread_over_the_nearest_and_only_a_lost_holders_move(paths: Paths) {
    let (lab, services) = anycast(paths);
    let flows = services.each_ref().map(|it| it.flows(&lab, CLIENT, 40));
    let holders = || flows.each_ref().map(|it| it.holders()).concat();
    let before = holders();
    assert!(
        NEAR.iter()
            .all(|it| before[..40].contains(it) && before[40..].contains(it))
    );
    assert!(!before.contains(&FAR));
    if paths == Paths::Kernel {
        let status = lab.status(CLIENT).unwrap();
        assert!(status.kernel_packets.originated >= 80, "{status:?}");
    }

    lab.fail(LabPart::Server(NEAR[0]), FailureMode::Silent)
        .unwrap();
    eventually("the flows to move", || holders() == [NEAR[1]; 80]);
    lab.fail(LabPart::Server(NEAR[1]), FailureMode::Dead)
        .unwrap();
    eventually("the flows to move", || holders() == [FAR; 80]);
    for holder in NEAR {
        lab.repair(LabPart::Server(holder)).unwrap();
    }
    eventually("the flows to return", || holders() == before);
}

fn a_holder_that_is_drained_or_stopped_loses_no_packet(paths: Paths) {
    let (lab, services) = anycast(paths);
    for service in &services {
        let requests = service.requests(&lab, CLIENT);
        let first = requests.holder();
        let second = NEAR[usize::from(first == NEAR[0])];
        succeeded(cli(&lab, first, "drain"));
        requests.wait_for_holder(second);
        lab.fail(LabPart::Server(second), FailureMode::Graceful)
            .unwrap();
        requests.wait_for_holder(FAR);
        succeeded(cli(&lab, first, "undrain"));
        requests.wait_for_holder(first);
        lab.repair(LabPart::Server(second)).unwrap();
        healthy(&lab);
        assert_eq!(requests.finish().lost, 0);
    }
}

#[test]
fn routes_traceroute_status_and_metrics_show_who_holds_a_prefix() {
    let (lab, _) = anycast(Paths::UserSpace);
    succeeded(cli(&lab, NEAR[0], "drain"));
    let holder = |server, distance, state, selected| json!({ "server": server, "distance": distance, "state": state, "source": "routes", "selected": selected });
    let expected = json!({ "prefix": "192.0.2.0/24", "holders": [
        holder("0:10", 1, "up", true), holder("0:11", 2, "up", false), holder("0:01", 1, "drained", false),
    ] });
    eventually("the drain", || {
        cli_json(&lab, CLIENT, "routes")["routes"][0] == expected
    });
    let table = succeeded(cli(&lab, CLIENT, "routes"));
    let row = "192.0.2.0/24   0:11    2     routes  standby";
    assert!(table.contains(row), "{table}");

    let trace = cli_json(&lab, CLIENT, "traceroute 2001:db8::77");
    assert_eq!(trace["path"], json!(["0:00", "0:10"]));
    assert_eq!(trace["prefix"], "2001:db8::/32");
    let unrouted = cli(&lab, CLIENT, "traceroute 198.51.100.1");
    assert_eq!(unrouted.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&unrouted.stderr).contains("no route leads to it"));

    assert_eq!(scrape(&lab, CLIENT).0["dpillar_routes"], 2.0);
    for holder in HOLDERS {
        lab.fail(LabPart::Server(holder), FailureMode::Dead)
            .unwrap();
    }
    let orphans = "dpillar_routes_without_holder{source=\"configured\"}";
    eventually("no holder", || scrape(&lab, CLIENT).0[orphans] == 2.0);
    let status = succeeded(cli(&lab, CLIENT, "status"));
    assert!(
        status.contains("no holder of 192.0.2.0/24, 2001:db8::/32"),
        "{status}"
    );
    let trace = cli(&lab, CLIENT, "traceroute 192.0.2.9");
    assert_eq!(trace.status.code(), Some(1));
    assert!(
        trace.stdout.starts_with(b"no holder of 192.0.2.0/24"),
        "{trace:?}"
    );
    // The routes stay, so that programs get an error and their packets take no other way.
    assert_eq!(
        kernel_routes(&lab, CLIENT),
        ["192.0.2.0/24", "2001:db8::/32"]
    );
    // A holder that has stopped gracefully is waited for first, in silence.
    let ping = sh(&lab, CLIENT, "ping -i 0.2 -w 30 192.0.2.9 || true");
    assert!(ping.contains("Unreachable"), "{ping}");
}
