//! A server is healthy only while its programs can reach the fabric, and says what is in the way.

use dpillar_lab::Lab;
use nix::sys::signal::Signal::SIGTERM;

use crate::watch::*;
use dpillar_testing::*;

/// One way for the host's own configuration to take traffic away from the fabric.
struct Obstacle {
    /// `ip` commands, separated by semicolons. With `del` for `add`, and backwards, they undo it.
    commands: &'static str,
    words: &'static str,
    /// Of the seven other servers.
    hidden: usize,
}

const fn obstacle(commands: &'static str, words: &'static str, hidden: usize) -> Obstacle {
    Obstacle {
        commands,
        words,
        hidden,
    }
}

const OBSTACLES: [Obstacle; 13] = [
    obstacle(
        "address add 10.77.0.200/24 dev mgmt",
        "0:01 (10.77.0.2) and 6 more servers: the route `10.77.0.0/24 dev mgmt` takes",
        7,
    ),
    obstacle(
        "route add 10.77.0.0/16 dev mgmt",
        "`10.77.0.0/16 dev mgmt`",
        7,
    ),
    obstacle(
        "route add 10.77.0.6 dev mgmt",
        "1:01 (10.77.0.6): the route `10.77.0.6/32 dev mgmt`",
        1,
    ),
    obstacle(
        "-6 route add fd77::4/126 dev mgmt",
        "`fd77::4/126 dev mgmt`",
        4,
    ),
    obstacle(
        "route add blackhole 10.77.0.4/31",
        "`blackhole 10.77.0.4/31`",
        2,
    ),
    obstacle("-6 route add prohibit fd77::8", "`prohibit fd77::8/128`", 1),
    obstacle(
        "address add 10.77.0.3/32 dev lo",
        "takes that address for its own",
        1,
    ),
    obstacle(
        "route add default dev mgmt table 51; rule add lookup 51",
        "a routing rule sends their packets by the route `default dev mgmt table 51`",
        7,
    ),
    obstacle(
        "-6 route add default dev mgmt table 51; -6 rule add from fd77::1 lookup 51",
        "sends their packets from fd77::1 by the route `default dev mgmt table 51`",
        7,
    ),
    obstacle(
        "rule add to 10.77.0.5 prohibit",
        "the kernel refuses their packets",
        1,
    ),
    obstacle(
        "address add 192.0.2.53/32 dev dp0; route add 10.77.0.0/24 dev dp0 src 192.0.2.53",
        "gives their packets the source 192.0.2.53",
        7,
    ),
    obstacle(
        "rule add pref 1 lookup local; rule del pref 0; rule add pref 0 to 10.77.0.1 prohibit",
        "the kernel does not take 10.77.0.1 for local",
        7,
    ),
    obstacle(
        "-6 address add fd77::2/128 dev dp0",
        "takes that address for its own",
        1,
    ),
];

fn lab_with_a_management_nic() -> Lab {
    let lab = lab_with_long_hold_time(4, 2);
    sh(
        &lab,
        A,
        "ip link add mgmt up type veth peer far; ip link set far up",
    );
    lab
}

#[test]
fn each_route_rule_and_address_that_hides_servers_is_named_and_left_alone() {
    let lab = lab_with_a_management_nic();
    for obstacle in OBSTACLES {
        let steps = || obstacle.commands.split("; ");
        for step in steps() {
            sh(&lab, A, &format!("ip {step}"));
        }
        wait_for_problem(&lab, A, &["programs here cannot reach", obstacle.words]);
        let status = lab.status(A).unwrap();
        assert!(!status.healthy && status.problems.len() == 1, "{status:?}");
        assert_eq!(status.ready, obstacle.hidden < 7, "{status:?}");
        let hidden = scrape(&lab, A).sum("dpillar_hidden_servers");
        assert_eq!(hidden, obstacle.hidden as f64, "{status:?}");
        // The others are not to blame, and can still use this server's links.
        assert!(lab.status(B).unwrap().healthy);
        for step in steps().collect::<Vec<_>>().into_iter().rev() {
            let undo = match step {
                "rule del pref 0" => "rule add pref 0 lookup local".into(),
                _ => step.replace(" add ", " del "),
            };
            sh(&lab, A, &format!("ip {undo}"));
        }
        healthy(&lab);
    }
    assert_a_reaches_b(&lab, "every obstacle was removed");
}

#[test]
fn routes_that_take_no_servers_traffic_are_no_problem() {
    let lab = lab_with_a_management_nic();
    let script = "ip route add default dev mgmt; ip -6 route add default dev mgmt
        ip route add 10.0.0.0/8 dev mgmt; ip route add 10.77.0.0/16 dev mgmt metric 100
        ip address add 10.77.9.1/24 dev mgmt
        ip route add 10.77.0.0/24 dev mgmt table 51
        ip route add 10.77.0.2 dev dp0 mtu 1300";
    sh(&lab, A, script);
    // A daemon checks the routes as it starts.
    lab.stop(A, SIGTERM).unwrap();
    lab.start([A]).unwrap();
    assert_a_reaches_b(&lab, script);
    assert!(!log(&lab, A).contains("cannot reach"));
}

#[test]
fn a_route_in_the_place_of_its_own_does_not_stop_the_start() {
    let lab = lab_with_a_management_nic();
    lab.stop(A, SIGTERM).unwrap();
    sh(&lab, A, "ip route replace 10.77.0.0/16 dev mgmt metric 77");
    lab.start([A]).unwrap();
    wait_for_problem(&lab, A, &["`10.77.0.0/16 dev mgmt` takes their packets"]);
    // The kernel does not announce that a route goes with its device.
    sh(&lab, A, "ip link set mgmt down");
    assert_a_reaches_b(&lab, "the route was gone");
}
