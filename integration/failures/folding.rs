//! Switches and servers that take no folded frames, on real daemons. Traffic must go on with the
//! long header. The simulator's tests of the same faults hold the limits on time.

use std::collections::BTreeSet;
use std::time::Duration;

use dpillar_config::Config;
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::wiring::{CableSettings, mac, switch_port_name};
use dpillar_lab::{Lab, Place};
use dpillar_testing::capture::Capture;
use dpillar_testing::*;
use dpillar_topology::{Port, Server};
use dpillar_wire::DEFAULT_ETHERTYPE;
use dpillar_wire::fold::FabricAddress;
use nix::sys::signal::Signal;
use serde_json::Value;

dpillar_testing::on_both_paths!(
    a_switch_that_drops_ip_frames_gets_the_long_header,
    a_switch_that_drops_only_ipv6_or_only_large_ip_frames_does_too,
    a_switch_that_admits_only_the_nics_own_address_does_too,
    data_that_is_lost_where_proofs_pass_unfolds_its_link,
    a_path_may_lead_through_a_server_that_does_not_fold,
);

/// In a ring of nine, the path from the first of these to the last has four hops.
const PATH: [Server; 5] = [Server(0), Server(1), Server(2), Server(3), Server(4)];
/// The link that fails, which is the second of the path.
const SENDER: Server = PATH[1];
const RECEIVER: Server = PATH[2];

fn ring() -> Lab {
    wired(2, 9, CableSettings::default())
}

fn ends(ipv6: bool) -> Ends {
    Ends {
        ipv6,
        ..Ends::new(PATH[0], PATH[4])
    }
}

/// What `neighbors --json` on one server says of another.
fn neighbor(lab: &Lab, on: Server, other: Server) -> Value {
    let listed = cli_json(lab, on, "neighbors");
    let mut all = listed["neighbors"].as_array().unwrap().iter();
    let name = lab.fabric.name(other);
    all.find(|it| it["server"] == name).unwrap().clone()
}

/// Waits until the switches see the path's data with the long header over exactly these links. A
/// worker folds it again behind them, and the kernel's programs leave it as it is.
#[track_caller]
fn await_long_hops(lab: &Lab, paths: Paths, long: &[u8]) {
    let is_long = |hop| match paths {
        Paths::UserSpace => long.contains(&hop),
        Paths::Kernel => long.iter().any(|&first| first <= hop),
    };
    let expected = BTreeSet::from_iter((1..=4).map(|hop| (hop, !is_long(hop))));
    let capture = Capture::start(lab);
    eventually("the right hops to be folded", || {
        let frames = capture.data();
        let onward = frames.iter().filter(|it| it.ends(lab).0 == PATH[0]);
        BTreeSet::from_iter(onward.map(|it| (it.hops, it.is_folded))) == expected
    });
}

#[track_caller]
fn assert_tcp_arrives(lab: &Lab) {
    for ipv6 in [false, true] {
        let connection = TcpConnection::open(lab, ends(ipv6)).unwrap();
        connection.transfer(|sent| sent < 500_000).unwrap();
    }
}

/// Has the switch drop what each of the `rules` matches of the sender's frames, in turn and under
/// traffic. The link must stay up and unfold for this `cause`, with the rule's words in `status`, and
/// fold again after the repair.
#[track_caller]
fn assert_survives(paths: Paths, cause: &str, rules: &[(&str, &str)]) {
    let lab = &started(ring(), |config| {
        paths.configure(config);
        long_hold_time(config);
        config.loss.clear_after = Duration::from_secs(3);
    });
    // Slow enough not to arrive in bursts, which would account for a loss.
    let streams = [false, true].map(|ipv6| UdpStream::start(lab, ends(ipv6), 100).unwrap());
    let port = switch_port_name(SENDER, Port::Right);
    for (rule, words) in rules {
        await_long_hops(lab, paths, &[]);
        let script = format!(
            "nft add table netdev picky
             nft add chain netdev picky in '{{ type filter hook ingress device {port} priority 0; }}'
             nft 'add rule netdev picky in {rule} drop'"
        );
        sh(lab, Place::Switches, &script);
        let mut status = Value::Null;
        eventually("the cause to be named", || {
            status = cli_json(lab, SENDER, "status");
            let text = status["unfolded"][0]["text"].as_str();
            text.is_some_and(|text| text.contains(words))
        });
        let named = &status["unfolded"][0];
        assert!(
            named["cause"] == cause && named["port"] == "right",
            "{status}"
        );
        assert_eq!(named["neighbors"][0], lab.fabric.name(RECEIVER));
        assert_eq!(status["healthy"], true);
        let link = neighbor(lab, SENDER, RECEIVER);
        assert!(link["state"] == "up" && link["folded"] == false, "{link}");
        let text = succeeded(cli(lab, SENDER, "status --check healthy"));
        assert!(
            text.contains("1 of 2 links") && text.contains(words),
            "{text}"
        );
        let series = format!("dpillar_link_folding{{port=\"right\",state=\"{cause}\"}}");
        assert_eq!(scrape(lab, SENDER).sum(&series), 1.0);
        await_long_hops(lab, paths, &[2]);
        streams.iter().for_each(|it| it.wait_flowing().unwrap());
        assert_tcp_arrives(lab);

        sh(lab, Place::Switches, "nft delete table netdev picky");
        eventually("the link to fold again", || {
            neighbor(lab, SENDER, RECEIVER)["folded"] == true
        });
    }
    await_long_hops(lab, paths, &[]);
    assert!(log(lab, SENDER).contains(&format!("cause={cause}")));
    assert_eq!(total(lab, "dpillar_neighbor_losses_total"), 0.0);
    assert_eq!(cable_checks(lab, "lossy"), 0.0);
}

fn a_switch_that_drops_ip_frames_gets_the_long_header(paths: Paths) {
    let rule = ("ether type { ip, ip6 }", "folded frames do not cross");
    assert_survives(paths, "not_crossing", &[rule]);
}

fn a_switch_that_drops_only_ipv6_or_only_large_ip_frames_does_too(paths: Paths) {
    let rules = [
        ("ether type ip6", "folded IPv6 frames do not cross"),
        ("ether type { ip, ip6 } meta length > 1400", "br_netfilter"),
    ];
    assert_survives(paths, "not_crossing", &rules);
}

fn a_switch_that_admits_only_the_nics_own_address_does_too(paths: Paths) {
    let rule = format!("ether saddr != {}", mac(SENDER, Port::Right));
    assert_survives(paths, "not_crossing", &[(&rule, "port security")]);
}

/// The second rule is port security that allows two addresses, of which the proofs' is the second.
fn data_that_is_lost_where_proofs_pass_unfolds_its_link(paths: Paths) {
    let own = mac(SENDER, Port::Right);
    let fabric_address = FabricAddress::of(own, DEFAULT_ETHERTYPE).mac();
    let two_addresses = format!("ether saddr != {{ {own}, {fabric_address} }}");
    let rules = [
        ("meta l4proto udp", "a filter on IP traffic"),
        (&two_addresses, "limits source addresses"),
    ];
    assert_survives(paths, "data_lost", &rules);
}

/// The middle server first runs the last release, and is then upgraded with `datapath.fold` off.
fn a_path_may_lead_through_a_server_that_does_not_fold(paths: Paths) {
    let (lab, middle) = (&ring(), PATH[2]);
    for server in everyone(lab) {
        let edit = |config: &mut Config| {
            paths.configure(config);
            long_hold_time(config);
        };
        lab.configure(server, edit).unwrap();
    }
    lab.accept_xdp().unwrap();
    lab.start(lab.members.servers().filter(|&it| it != middle))
        .unwrap();
    start_released(lab, middle);
    let check = || {
        healthy(lab);
        let _stream = UdpStream::start(lab, ends(false), 100).unwrap();
        await_long_hops(lab, paths, &[2, 3]);
        assert_tcp_arrives(lab);
        assert_eq!(neighbor(lab, SENDER, middle)["folding"], "not_asked");
        assert_eq!(neighbor(lab, middle, SENDER)["folded"], false);
    };
    check();

    lab.stop(middle, Signal::SIGTERM).unwrap();
    lab.configure(middle, |config| config.datapath.fold = false)
        .unwrap();
    lab.start([middle]).unwrap();
    check();
    let text = succeeded(cli(lab, middle, "status --check healthy"));
    assert!(text.contains("datapath.fold is false here"), "{text}");
    assert!(!all_logs(lab).contains("does not fold"));
}
