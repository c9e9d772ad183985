//! The recipe for redundant gateways, with the real BIRD on both and on a router outside.

use std::net::{IpAddr, TcpListener, TcpStream};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use dpillar_lab::WAIT_TIMEOUT;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::traffic::TcpConnection;
use dpillar_topology::Port;

use super::*;
use dpillar_testing::namespace::Namespace;

dpillar_testing::on_both_paths!(transfers_outlive_a_gateway_and_its_uplink);

/// The first gateway is the client's neighbour, and the second is two hops away.
const CLIENT: Server = Server(0);
const GATEWAYS: [Server; 2] = [Server(1), Server(3)];
const OUTSIDE: [&str; 2] = ["203.0.113.1", "2001:db8:ffff::1"];

/// The router prefers the first gateway too, so that a failure there meets both directions.
const ROUTER: &str = r#"
router id 203.0.113.1;
protocol device {}
protocol bfd { interface "*" { interval 200 ms; multiplier 5; }; }
protocol kernel { ipv4 { export where source = RTS_BGP; }; }
protocol kernel { ipv6 { export where source = RTS_BGP; }; }
protocol static { ipv4; route 0.0.0.0/0 unreachable; }
protocol static { ipv6; route ::/0 unreachable; }
template bgp fabric { local as 65000; bfd on; connect delay time 1; error wait time 1, 2; }
template bgp over4 from fabric { ipv4 { import all; export where source = RTS_STATIC; }; }
template bgp over6 from fabric { ipv6 { import all; export where source = RTS_STATIC; }; }
protocol bgp from over4 { neighbor 198.51.100.1 external; default bgp_local_pref 200; }
protocol bgp from over4 { neighbor 198.51.100.3 external; }
protocol bgp from over6 { neighbor 2001:db8:1::1 external; default bgp_local_pref 200; }
protocol bgp from over6 { neighbor 2001:db8:2::1 external; }
"#;

/// It runs in the calling thread's namespace. Its files are beside those of `server`.
fn bird(lab: &Lab, server: Server, configuration: &str) -> Program {
    let file = |name| lab.file(server, &format!("bird.{name}"));
    std::fs::write(file("conf"), configuration).unwrap();
    let mut command = Command::new("bird");
    command.args(["-f", "-c"]).arg(file("conf"));
    Program::start(command.arg("-s").arg(file("ctl")), &file("log"))
}

/// Cables a gateway to the router, and sets it up as the recipe says.
fn start_gateway(lab: &Lab, router: &Namespace, number: usize) -> Program {
    let (gateway, path) = (GATEWAYS[number], router.path());
    let [peer, own] = [0, 1].map(|last| format!("198.51.100.{}", 2 * number + last));
    let link = format!("2001:db8:{}::", number + 1);
    let script = format!(
        "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
         for ip in 'ip -4' 'ip -6'; do
           $ip rule add priority 32000 protocol kernel iif dp0 lookup main suppress_prefixlength 0
           $ip rule add priority 32001 protocol kernel iif dp0 lookup 100
           $ip rule add priority 40000 protocol kernel lookup 100
         done
         ip link add uplink up type veth peer name gateway{number} netns {path}
         ip address add {own}/31 dev uplink
         ip address add {link}1/127 dev uplink nodad"
    );
    sh(lab, gateway, &script);
    router.sh(&format!(
        "ip link set gateway{number} up
         ip address add {peer}/31 dev gateway{number}
         ip address add {link}/127 dev gateway{number} nodad"
    ));
    let changes = [
        ("198.51.100.1", &*own),
        ("198.51.100.0", &peer),
        ("2001:db8:1::", &link),
    ];
    let configuration = adapted("bird/gateway.conf", &changes);
    let start = || bird(lab, gateway, &configuration);
    lab.within(gateway.into(), start).unwrap()
}

/// Waits until the default routes of both versions have just these reachable holders.
#[track_caller]
fn wait_for_gateways(lab: &Lab, expected: &[Server]) {
    let names = Vec::from_iter(expected.iter().map(|&it| lab.fabric.name(it)));
    eventually("the gateways", || {
        let list = cli_json(lab, CLIENT, "routes");
        [0, 1].iter().all(|&version| {
            let holders = list["routes"][version]["holders"].as_array();
            let up = holders
                .into_iter()
                .flatten()
                .filter(|it| it["state"] == "up");
            up.map(|it| &it["server"]).eq(&names)
        })
    });
}

fn connect(lab: &Lab, router: &Namespace, address: &str) -> TcpConnection {
    wait_for_ping(lab, CLIENT, address);
    let address: IpAddr = address.parse().unwrap();
    let listener = router.within(|| TcpListener::bind((address, 0)).unwrap());
    let to = listener.local_addr().unwrap();
    let sender = lab.within(CLIENT.into(), || {
        TcpStream::connect_timeout(&to, WAIT_TIMEOUT)
    });
    TcpConnection::between(sender.unwrap().unwrap(), &listener).unwrap()
}

fn transfers_outlive_a_gateway_and_its_uplink(paths: Paths) {
    let lab = paths.lab_with(4, 2, |config| {
        config.announce.accept = nets(["0.0.0.0/0", "::/0"]);
        config.announce.table = Some(100);
    });
    let router = Namespace::new();
    router.sh(
        "sysctl -qw net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0 net.ipv6.conf.default.accept_dad=0
         ip link set lo up
         ip address add 203.0.113.1/32 dev lo
         ip address add 2001:db8:ffff::1 dev lo nodad",
    );
    let [first, _second] = [0, 1].map(|number| start_gateway(&lab, &router, number));
    let _router = router.within(|| bird(&lab, CLIENT, ROUTER));
    wait_for_gateways(&lab, &GATEWAYS);
    wait_for_routes(&lab, CLIENT, &["default", "default"]);
    // A gateway's own default route takes none of the fabric's packets.
    let own = "ip link add mgmt up type veth peer name other; ip link set other up
        ip route add default dev mgmt; ip -6 route add default dev mgmt";
    sh(&lab, GATEWAYS[1], own);

    let sent = [0, 0].map(AtomicU64::new);
    let wait_for_progress = || {
        for sent in &sent {
            // More than the sockets' buffers hold, so that some of it must have arrived.
            let goal = sent.load(SeqCst) + (16 << 20);
            eventually("a transfer to go on", || sent.load(SeqCst) > goal);
        }
    };
    let transfers = [0, 1].map(|version| {
        let (connection, sent) = (connect(&lab, &router, OUTSIDE[version]), &sent[version]);
        move |keep_running: &KeepRunning| {
            let more = |count| {
                sent.store(count, SeqCst);
                // Unpaced, the transfers would take both cores from BFD and from the other tests.
                Pace::per_second(250).wait();
                keep_running()
            };
            connection.transfer(more).unwrap()
        }
    });
    meanwhile(transfers, || {
        wait_for_progress();
        router.sh("ip link set gateway0 down");
        wait_for_gateways(&lab, &GATEWAYS[1..]);
        wait_for_progress();
        // It is now a server like any other, and reaches the outside through the second gateway.
        wait_for_routes(&lab, GATEWAYS[0], &["default", "default"]);
        wait_for_ping(&lab, GATEWAYS[0], OUTSIDE[0]);

        router
            .sh("ip link set gateway0 up; ip address replace 2001:db8:1::/127 dev gateway0 nodad");
        wait_for_gateways(&lab, &GATEWAYS);
        wait_for_routes(&lab, GATEWAYS[0], &[]);
        // A gateway that has lost both fabric cables must not attract the replies.
        let cables = Port::BOTH.map(|port| LabPart::Cable(GATEWAYS[0], port));
        for cable in cables {
            lab.fail(cable, FailureMode::Dead).unwrap();
        }
        wait_for_gateways(&lab, &GATEWAYS[1..]);
        wait_for_progress();
        for cable in cables {
            lab.repair(cable).unwrap();
        }
        wait_for_gateways(&lab, &GATEWAYS);
        // BIRD runs on, and must tell the router that the fabric is out of its reach.
        lab.fail(LabPart::Server(GATEWAYS[0]), FailureMode::Graceful)
            .unwrap();
        wait_for_gateways(&lab, &GATEWAYS[1..]);
        wait_for_progress();
        lab.repair(LabPart::Server(GATEWAYS[0])).unwrap();
        wait_for_gateways(&lab, &GATEWAYS);

        // A server that dies says nothing, and its NICs may keep their carriers.
        first.signal(Signal::SIGSTOP);
        lab.fail(LabPart::Server(GATEWAYS[0]), FailureMode::Silent)
            .unwrap();
        wait_for_gateways(&lab, &GATEWAYS[1..]);
        wait_for_progress();
    });
}
