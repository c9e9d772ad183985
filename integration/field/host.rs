//! Kernels that refuse things, and hosts that are set up in other ways.

use dpillar_config::IoBackend;
use dpillar_lab::Lab;
use dpillar_lab::wiring::CableSettings;
use seccompiler::BpfProgram;
use seccompiler::SeccompCmpOp::Eq;

use crate::watch::*;
use dpillar_testing::*;

#[test]
fn a_full_qdisc_or_send_buffer_holds_up_one_port_only() {
    // A short qdisc answers ENOBUFS. Before a long one is full, the socket answers EAGAIN.
    for (io, limit) in [
        (IoBackend::Ring, "5k"),
        (IoBackend::Pnet, "5k"),
        (IoBackend::Ring, "9m"),
        (IoBackend::Pnet, "9m"),
    ] {
        let lab = lab_with(2, 3, CableSettings::default(), |config| {
            config.datapath.io = io;
            config.hello.misses = 10;
        });
        let qdisc = format!("tc qdisc add dev eth1 root tbf rate 8mbit burst 2k limit {limit}");
        sh(&lab, A, &qdisc);
        let other_port = stream(&lab, A, C);
        let [sender, sink] = [A, B].map(|server| lab.udp(server, false).unwrap());
        eventually("a full queue", || {
            for _ in 0..200 {
                sender
                    .send_to(&[0; 1400], sink.local_addr().unwrap())
                    .unwrap();
            }
            other_port.wait_flowing().unwrap();
            scrape(&lab, A).drops("queue_full") > 0
        });
        assert_whole(&lab, other_port);
        let refused = !sh(&lab, A, "tc -s qdisc show dev eth1").contains("dropped 0,");
        assert_eq!(refused, limit == "5k");
        // The control frames that the qdisc refused count as drops too: `send_failed`.
        eventually("every packet to be accounted for", || {
            let count = |path| total(&lab, &format!("dpillar_packets_total{{path=\"{path}\"}}"));
            let surplus =
                count("delivered") + total(&lab, "dpillar_drops_total") - count("originated");
            let refused = scrape(&lab, A).drops("send_failed") as f64;
            (0.0..refused + 50.0).contains(&surplus)
        });
    }
}

/// A ring in which server 0's kernel refuses something.
fn refusing(filter: BpfProgram) -> (ManualDaemon, Lab) {
    let lab = idle_ring(3);
    lab.configure(A, long_hold_time).unwrap();
    let daemon = ManualDaemon::start(&lab, A, daemon_command(&lab, A, &[]), Some(filter));
    lab.start([B, C]).unwrap();
    healthy(&lab);
    for _ in 0..2 {
        transfer(&lab, A, B);
        transfer(&lab, C, A);
    }
    (daemon, lab)
}

#[test]
fn without_rings_the_plain_back_end_is_used() {
    let ring = [
        (1, Eq, libc::SOL_PACKET as u64),
        (2, Eq, libc::PACKET_RX_RING as u64),
    ];
    let (_daemon, lab) = refusing(seccomp_refusing(libc::SYS_setsockopt, &ring));
    assert_logged_once(&lab, A, "the kernel refuses a packet ring");
    assert_eq!(lab.status(A).unwrap().io, "pnet");
}

#[test]
fn without_offloads_packets_go_one_by_one() {
    let offloads = [(1, Eq, libc::TUNSETOFFLOAD)];
    let (_daemon, lab) = refusing(seccomp_refusing(libc::SYS_ioctl, &offloads));
    assert_logged_once(&lab, A, "the kernel refuses offloads");
    assert!(!lab.status(A).unwrap().host.offloads);
}

#[test]
fn without_ipv6_ipv4_works() {
    let lab = idle_ring(3);
    let disable = |on: u8| {
        sh(
            &lab,
            A,
            &format!("sysctl -w net.ipv6.conf.all.disable_ipv6={on}"),
        )
    };
    disable(1);
    lab.start(everyone(&lab)).unwrap();
    healthy(&lab);
    transfer(&lab, A, B);
    // Any news of a device makes the daemon try again.
    sh(&lab, A, "ip link set eth0 mtu 1400");
    eventually("another try", || lab.status(A).unwrap().host.mtu == 1382);
    assert_logged_once(&lab, A, "carrying IPv4 alone");
    disable(0);
    eventually("IPv6", || lab.ping_all(&[A, B], true).is_ok());
}

#[test]
fn reverse_path_filters_and_a_forward_policy_of_drop_stop_nothing() {
    let lab = lab_with_long_hold_time(2, 4);
    for mode in 0..3 {
        let script = format!(
            "sysctl -w net.ipv4.conf.all.rp_filter={mode} net.ipv4.conf.dp0.rp_filter={mode}
             nft add table inet t
             nft add chain inet t c '{{ type filter hook forward priority 0; policy drop; }}'"
        );
        for server in everyone(&lab) {
            sh(&lab, server, &script);
        }
        lab.ping_all(&everyone(&lab), true).unwrap();
        transfer(&lab, A, C);
        // The daemon's own errors must get past the filter too.
        let reply = sh(&lab, A, "ping -c 1 -W 9 10.77.9.9 || true");
        assert!(reply.contains("Host Unreachable"), "{reply}");
    }
}

#[test]
fn forwarding_comes_before_the_servers_own_work_and_hellos_before_forwarding() {
    let lab = lab(2, 2);
    let threads = sh(&lab, A, &format!("ps -L -o comm=,nice= {}", pid(&lab, A)));
    let nice = |name| {
        let rest = threads.lines().find_map(|line| line.strip_prefix(name));
        rest.unwrap().trim().parse::<i32>().unwrap()
    };
    assert!(nice("worker-0") <= -5, "{threads}");
    assert!(nice("control") <= nice("worker-0").min(-10), "{threads}");
}
