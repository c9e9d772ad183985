//! Hosts that refuse the kernel path, share their NICs with other programs, or stop the daemon.

use dpillar_config::KernelMode;
use dpillar_lab::wiring::CableSettings;
use dpillar_lab::{Lab, Place, WAIT_TIMEOUT};
use dpillar_topology::Port::Left;
use dpillar_topology::Server;
use nix::sys::signal::Signal;

use crate::tap::{Data, Tap, is_data, mac};
use crate::watch::*;
use dpillar_testing::*;

const WARNING: &str = "but frames are forwarded in";

/// A ring of five, in which A reaches C by way of B. All but B are running, and B wants XDP.
fn ring_without_b(mtu: u32) -> Lab {
    let lab = wired(2, 5, CableSettings { mtu, rate: None });
    for server in lab.fabric.servers() {
        lab.configure(server, long_hold_time).unwrap();
    }
    lab.configure(B, |it| it.datapath.kernel = KernelMode::Xdp)
        .unwrap();
    lab.accept_xdp().unwrap();
    lab.start(lab.fabric.servers().filter(|&it| it != B))
        .unwrap();
    lab
}

fn start_b(lab: &Lab) {
    lab.start([B]).unwrap();
    healthy(lab);
}

/// Waits until B is in this mode, and sees that it carries traffic there.
#[track_caller]
fn assert_carries_in(lab: &Lab, mode: KernelMode) {
    healthy(lab);
    eventually("the mode", || lab.status(B).unwrap().kernel == mode);
    all_links_fold(lab);
    let before = lab.status(B).unwrap();
    transfer(lab, A, C);
    transfer(lab, B, Server(3));
    let after = lab.status(B).unwrap();
    assert!(after.packets.forwarded > before.packets.forwarded);
    let all = after.packets.total() - before.packets.total();
    let in_kernel = after.kernel_packets.total() - before.kernel_packets.total();
    // The two sums are read a moment apart, and the last packets may still be on their way.
    assert_eq!(in_kernel > all / 2, mode != KernelMode::Off, "{after:?}");
}

/// The words are those of the cause and of the cure.
#[track_caller]
fn assert_falls_back(lab: &Lab, mode: KernelMode, words: [&str; 2]) {
    assert_carries_in(lab, mode);
    let cause = lab.status(B).unwrap().kernel_fallback.unwrap();
    assert!(words.iter().all(|it| cause.contains(it)), "{cause}");
    assert_logged_once(lab, B, WARNING);
    assert_logged_once(lab, B, &cause);
    assert!(succeeded(cli(lab, B, "status")).contains(&cause));
    assert_eq!(scrape(lab, B).sum("dpillar_kernel_fallback"), 1.0);
}

#[test]
fn cap_bpf_is_enough_and_is_given_up_and_its_lack_is_named() {
    let lab = ring_without_b(1500);
    let start = |more: &str| {
        let allowed = format!("--bounding-set=-all,+net_raw,+net_admin{more}");
        ManualDaemon::start(
            &lab,
            B,
            daemon_command(&lab, B, &["setpriv", &allowed]),
            None,
        )
    };
    let daemon = start(",+bpf");
    assert_carries_in(&lab, KernelMode::Xdp);
    wait_for_log(&lab, B, "without CAP_PERFMON");
    let threads = std::fs::read_dir(format!("/proc/{}/task", daemon.0.id())).unwrap();
    let statuses: Vec<_> = threads
        .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("status")).ok())
        .collect();
    assert!(statuses.len() > 1);
    for status in statuses {
        let permitted = status.lines().find_map(|it| it.strip_prefix("CapPrm:"));
        let permitted = u64::from_str_radix(permitted.unwrap().trim(), 16).unwrap();
        assert_eq!(permitted & caps::Capability::CAP_BPF.bitmask(), 0);
    }
    drop(daemon);

    let _daemon = start("");
    assert_falls_back(&lab, KernelMode::Off, ["lacks CAP_BPF", "--cap-add BPF"]);
    assert!(!sh(&lab, B, "ip link").contains("xdp"));
}

#[test]
fn an_old_kernel_means_user_space() {
    let lab = ring_without_b(1500);
    let command = daemon_command(&lab, B, &["setarch", "--uname-2.6"]);
    let _daemon = ManualDaemon::start(&lab, B, command, None);
    assert_falls_back(&lab, KernelMode::Off, ["is too old", "upgrade to 5.19"]);
}

/// The frames that XDP has sent on from one of B's NICs, by the driver's count.
fn redirected_from(lab: &Lab, nic: &str) -> u64 {
    let script =
        format!("ethtool -S {nic} | awk '/xdp_redirect/ {{ sum += $2 }} END {{ print sum }}'");
    sh(lab, B, &script).trim().parse().unwrap()
}

/// A veth passes a socket's checksum on unfinished, and XDP must not leave it so.
#[test]
fn xdp_forwards_the_datagrams_of_real_sockets_whole_and_in_order_at_any_mtu() {
    for mtu in [1500, 9000] {
        let lab = ring_without_b(mtu);
        start_b(&lab);
        assert_carries_in(&lab, KernelMode::Xdp);
        for ipv6 in [false, true] {
            let [sender, receiver] = [A, C].map(|server| lab.udp(server, ipv6).unwrap());
            sender.connect(receiver.local_addr().unwrap()).unwrap();
            receiver.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
            let before = redirected_from(&lab, "eth0");
            let mut rng = fastrand::Rng::with_seed(1);
            for _ in 0..50 {
                // The largest datagram that fits, and some that are fragmented.
                let lengths = [rng.usize(..100), mtu as usize - 66, rng.usize(..20_000), 1];
                let datagrams =
                    lengths.map(|length| Vec::from_iter((0..length).map(|_| rng.u8(..))));
                for datagram in &datagrams {
                    sender.send(datagram).unwrap();
                }
                for datagram in datagrams {
                    let mut buffer = [0; 20_000];
                    let length = receiver.recv(&mut buffer).unwrap();
                    assert!(buffer[..length] == datagram, "{length} bytes at MTU {mtu}");
                }
            }
            assert!(redirected_from(&lab, "eth0") - before >= 200);
        }
    }
}

#[test]
fn a_driver_without_xdp_means_tc() {
    let lab = ring_without_b(1500);
    let wrap = "ip link add wrap up type bridge mcast_snooping 0; ip link set eth1 master wrap";
    sh(&lab, B, wrap);
    lab.configure(B, |it| it.interfaces[1] = "wrap".parse().unwrap())
        .unwrap();
    start_b(&lab);
    assert_falls_back(&lab, KernelMode::Tc, ["driver of wrap has no XDP", "to tc"]);
    assert!(!sh(&lab, B, "ip link show eth0").contains("xdp"));
}

#[test]
fn a_port_that_swallows_xdps_frames_is_found_out_and_its_losses_are_counted() {
    let lab = ring_without_b(1500);
    let set_gro = |state| {
        sh(
            &lab,
            Place::Switches,
            &format!("ethtool -K s1r gro {state}"),
        )
    };
    set_gro("off");
    start_b(&lab);
    assert_falls_back(&lab, KernelMode::Tc, ["XDP sends on eth1", "gro on"]);
    assert_eq!(scrape(&lab, B).drops("send_failed"), 0);

    set_gro("on");
    assert_carries_in(&lab, KernelMode::Xdp);
    let stream = stream(&lab, A, C);
    set_gro("off");
    eventually("tc", || lab.status(B).unwrap().kernel == KernelMode::Tc);
    let lost = stream.finish().unwrap().lost;
    assert!(lost > 0 && scrape(&lab, B).drops("send_failed") >= lost);
}

/// Whether a driver takes a frame can depend on the CPU, which is that of the NIC that received it.
#[test]
fn xdp_is_tested_from_one_nic_to_the_other_as_transit_goes() {
    let lab = ring_without_b(1500);
    sh(&lab, Place::Switches, "ethtool -K s1r gro off");
    start_b(&lab);
    eventually("tc", || lab.status(B).unwrap().kernel == KernelMode::Tc);
    // Nothing can be redirected to eth1, so this counts the frames that tested eth0.
    assert_ne!(redirected_from(&lab, "eth1"), 0);
}

#[test]
fn other_programs_on_a_nic_stay_and_see_their_frames() {
    let lab = ring_without_b(1500);
    // Any XDP program will do, and this one passes everything while it has no daemon.
    let object = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/crates/datapath/src/kernel/bpf/dpillar.bpf.o"
    );
    let others = format!(
        "ip link set eth1 xdpdrv object {object} section xdp
         tc qdisc add dev eth0 clsact
         tc filter add dev eth0 ingress protocol ip u32 match ip protocol 1 0xff action mirred ingress redirect dev lo
         ip address add 192.0.2.2/24 dev eth0"
    );
    sh(&lab, B, &others);
    sh(&lab, A, "ip address add 192.0.2.1/24 dev eth1");
    let theirs = || {
        sh(
            &lab,
            B,
            "ip -details link show eth1 | grep -o 'prog/xdp id [0-9]*'",
        )
    };
    let before = theirs();
    start_b(&lab);
    assert_falls_back(
        &lab,
        KernelMode::Tc,
        ["eth1 already has an XDP program", "remove that"],
    );
    sh(&lab, A, "ping -c 1 -W 1 192.0.2.2 || true");
    let seen = sh(&lab, B, "tc -s filter show dev eth0 ingress");
    assert!(seen.contains(" 1 pkt"), "{seen}");
    lab.stop(B, Signal::SIGTERM).unwrap();
    assert_eq!(theirs(), before);
    assert!(sh(&lab, B, "tc filter show dev eth0 ingress").contains("mirred"));
}

#[test]
fn a_paused_or_killed_daemon_leaves_no_program_forwarding() {
    let lab = ring_without_b(1500);
    start_b(&lab);
    let (inlet, outlet) = (Tap::switch_port(&lab, B, Left), Tap::nic(&lab, C, Left));
    let transit = Data::new("10.77.0.1", "10.77.0.3").with(|it| {
        it.to = mac(B, Left);
        it.from = mac(A, Left.other());
        it.header.source = A;
        it.header.destination = C;
    });
    // A program forwards within the sender's system call, or the NAPI poll that follows it.
    let forwards = || {
        (0..20).for_each(|_| inlet.send(&transit));
        outlet.received().iter().any(|frame| is_data(frame))
    };
    eventually("a frame to pass", forwards);
    lab.signal(B, Signal::SIGSTOP).unwrap();
    eventually("its neighbour to declare it down", || !is_up(&lab, C, Left));
    eventually("the programs to stop forwarding", || !forwards());
    assert!(!forwards());
    lab.signal(B, Signal::SIGCONT).unwrap();
    assert_carries_in(&lab, KernelMode::Xdp);

    lab.stop(B, Signal::SIGKILL).unwrap();
    eventually("the programs to go", || {
        !sh(&lab, B, "ip link").contains("xdp") && !forwards()
    });
    start_b(&lab);
    assert_carries_in(&lab, KernelMode::Xdp);
    lab.stop(B, Signal::SIGTERM).unwrap();
    assert!(!sh(&lab, B, "ip link").contains("xdp"));
}

#[test]
fn the_kernel_path_follows_its_devices() {
    let lab = ring_without_b(1500);
    start_b(&lab);
    assert_carries_in(&lab, KernelMode::Xdp);
    for mishap in [
        "ip link delete dp0-tap",
        "ip link set dp0-tap down",
        "ip link delete dp0",
        "ip link set eth0 down; ip link set eth0 up",
        "ip link set eth1 down; ip link set eth1 address 02:00:00:00:00:99 up",
    ] {
        sh(&lab, B, mishap);
        eventually(mishap, || {
            let before = lab.status(B).unwrap().kernel_packets;
            let ping = "ping -c 1 -W 1 10.77.0.1 && ping -c 1 -W 1 10.77.0.3 || true";
            sh(&lab, B, ping);
            let after = lab.status(B).unwrap().kernel_packets;
            after.total() >= before.total() + 4
        });
        assert_carries_in(&lab, KernelMode::Xdp);
    }
    // No mishap took XDP off, which could reset the NICs.
    assert!(!log(&lab, B).contains(WARNING));
}
