//! What the daemon keeps of its rights, who may command it, and how much it can be made to say.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;
use std::time::Instant;

use caps::Capability::{CAP_NET_ADMIN, CAP_NET_RAW};
use dpillar_lab::wiring::CableSettings;
use dpillar_topology::Port::Right;
use dpillar_wire::DEFAULT_ETHERTYPE;
use dpillar_wire::auth::Keyring;
use dpillar_wire::control::{Frame, Message};

use crate::tap::Tap;
use crate::watch::*;
use dpillar_testing::*;

#[test]
fn each_thread_keeps_only_the_capabilities_that_it_needs() {
    let lab = lab_with(2, 2, CableSettings::default(), |it| {
        it.datapath.workers = Some(2)
    });
    let (admin, raw) = (CAP_NET_ADMIN.bitmask(), CAP_NET_RAW.bitmask());
    let mut threads = BTreeMap::new();
    for task in fs::read_dir(format!("/proc/{}/task", pid(&lab, A))).unwrap() {
        // A thread of the pool may have ended meanwhile.
        let Ok(status) = fs::read_to_string(task.unwrap().path().join("status")) else {
            continue;
        };
        let value = |name| {
            status
                .lines()
                .find_map(|it| it.strip_prefix(name))
                .unwrap()
                .trim()
        };
        let set = |name| u64::from_str_radix(value(name), 16).unwrap();
        assert_eq!(
            (set("CapInh:"), set("CapAmb:"), set("NoNewPrivs:")),
            (0, 0, 1)
        );
        assert_eq!(set("CapPrm:") & !(admin | raw), 0, "{status}");
        threads.insert(value("Name:").to_owned(), set("CapPrm:"));
    }
    let names = [
        "dpillar", "log", "control", "devices", "worker-0", "worker-1",
    ];
    let kept = names.map(|name| threads[name]);
    assert_eq!(kept, [0, 0, 0, admin | raw, admin, admin]);
}

#[test]
fn only_root_and_the_daemons_group_can_use_the_control_socket() {
    // Open to all, so that only the socket's own mode decides.
    let public = tempfile::tempdir().unwrap();
    fs::set_permissions(&public, fs::Permissions::from_mode(0o755)).unwrap();
    let [program, socket] = ["dpillar", "control.sock"].map(|name| public.path().join(name));
    succeeded(
        Command::new("install")
            .arg(dpillar_binary())
            .arg(&program)
            .output()
            .unwrap(),
    );
    let lab = idle_ring(2);
    lab.configure(A, |it| it.socket = socket.clone()).unwrap();
    let wrapper = [
        "sh",
        "-c",
        "umask 0; exec setpriv --regid=4242 --clear-groups \"$@\"",
        "sh",
    ];
    let _daemon = ManualDaemon::start(&lab, A, daemon_command(&lab, A, &wrapper), None);
    wait_for_log(&lab, A, "started");
    let ask = |user: u32, group: u32| {
        let mut command = Command::new("setpriv");
        command.args([format!("--reuid={user}"), format!("--regid={group}")]);
        command.arg("--clear-groups").arg(&program);
        command
            .args(["undrain", "--socket"])
            .arg(&socket)
            .output()
            .unwrap()
    };
    assert_eq!(fs::metadata(&socket).unwrap().mode() & 0o777, 0o660);
    succeeded(ask(0, 0));
    succeeded(ask(4243, 4242));
    let refusal = String::from_utf8(ask(4243, 4243).stderr).unwrap();
    assert!(
        refusal.contains("only root and the daemon's group"),
        "{refusal}"
    );
}

#[test]
fn a_new_key_is_for_its_owner_alone() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("fabric.key");
    let mut keygen = Command::new("sh");
    keygen
        .args(["-c", "umask 0; exec \"$0\" keygen \"$1\"", dpillar_binary()])
        .arg(&path);
    succeeded(keygen.output().unwrap());
    let key = fs::read(&path).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
    assert_eq!(keygen.output().unwrap().status.code(), Some(2));
    assert_eq!(fs::read(&path).unwrap(), key);
}

#[test]
fn icmp_errors_are_rate_limited() {
    let lab = lab(2, 2);
    let (socket, start) = (lab.udp(A, false).unwrap(), Instant::now());
    eventually("many packets for nobody", || {
        for _ in 0..500 {
            socket.send_to(b"x", "10.77.9.9:9").unwrap();
        }
        scrape(&lab, A).drops("no_route") >= 5000
    });
    let errors = scrape(&lab, A).sum("dpillar_icmp_errors_total");
    let allowed = 51.0 + 200.0 * start.elapsed().as_secs_f64();
    assert!((50.0..allowed).contains(&errors), "{errors} of {allowed}");
}

#[test]
fn probes_are_answered_at_a_limited_rate() {
    let lab = lab_with(2, 3, CableSettings::default(), |config| {
        long_hold_time(config);
        config.key_files.clear();
    });
    let (overheard, open) = (Tap::nic(&lab, A, Right), Keyring::default());
    let decode = |bytes: Vec<u8>| Frame::decode(&bytes, lab.fabric, &open).ok();
    let heard = std::iter::repeat_with(|| overheard.receive()).take(1000);
    let mut probe = heard.flatten().find_map(decode).unwrap();
    probe.message = Message::Probe { id: 1, limit: 64 };
    probe.header.destination = A;
    let tap = Tap::switch_port(&lab, A, Right);
    let (replies, start) = (
        Tap::nic(&lab, B, dpillar_topology::Port::Left),
        Instant::now(),
    );
    eventually("the limit", || {
        for _ in 0..500 {
            probe.counter += 100;
            tap.send(&probe.encode(lab.fabric, DEFAULT_ETHERTYPE, &open));
        }
        scrape(&lab, A).drops("rate_limited") >= 1000
    });
    let frames = replies.received().into_iter().filter_map(decode);
    let echoes = frames
        .filter(|it| matches!(it.message, Message::Echo(_)))
        .count() as f64;
    let allowed = 201.0 + 1000.0 * start.elapsed().as_secs_f64();
    assert!((200.0..allowed).contains(&echoes), "{echoes} of {allowed}");
}

#[test]
fn an_ordinary_user_cannot_attach_a_queue_to_the_host_device() {
    // The script opens the device as root, since some hosts let nobody else do that. The numbers
    // are TUNSETIFF, and the daemon's flags.
    let attach = |user: u32| {
        let script = format!(
            "import fcntl, os, struct; tun = os.open('/dev/net/tun', os.O_RDWR); os.setuid({user}); \
             fcntl.ioctl(tun, 0x400454ca, struct.pack('16sH22x', b'dp0', 0x5101))"
        );
        let mut python = Command::new("/usr/bin/python3");
        python.args(["-c", &script]);
        python
    };
    let lab = lab(2, 2);
    succeeded(run(&lab, A, &mut attach(0)));
    let refusal = String::from_utf8(run(&lab, A, &mut attach(65534)).stderr).unwrap();
    assert!(refusal.contains("Operation not permitted"), "{refusal}");
}
