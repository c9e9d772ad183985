//! A restart is graceful: `dp0` keeps its carrier, and no program sees an error.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use dpillar_config::{Config, KernelMode};
use dpillar_lab::{Lab, wait_for};
use dpillar_topology::Server;
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::watch::*;
use dpillar_testing::*;

/// New connections in each direction.
const CONNECTIONS: Pace = Pace::per_second(50);
/// Enough for a lost SYN to be sent again several times.
const CONNECTION_LIMIT: Duration = Duration::from_secs(20);

/// Whether A's host device has a carrier, and how often that has changed.
fn carrier(lab: &Lab) -> (bool, u32) {
    let device = lab.netlink(A.into(), |it| Ok(it.device("dp0")?));
    let device = device.unwrap().unwrap();
    (device.carrier, device.carrier_changes.unwrap())
}

/// The directory in /proc of the process that keeps the carrier while A's daemon is stopped.
fn carrier_process(lab: &Lab) -> Option<PathBuf> {
    let words = format!("hold-carrier\0{}\0", lab.file(A, "sock").display());
    let mut processes = fs::read_dir("/proc").unwrap().flatten().map(|it| it.path());
    processes.find(|it| fs::read_to_string(it.join("cmdline")).is_ok_and(|it| it.ends_with(&words)))
}

/// Opens connections until told to stop, each on a thread of its own, and counts them in `begun`.
/// They take IPv4 and IPv6 in turn. Returns the errors.
fn keep_connecting(
    lab: &Lab,
    [from, to]: [Server; 2],
    begun: &AtomicUsize,
    keep_running: &KeepRunning,
) -> Vec<io::Error> {
    // The threads that this one starts are in that namespace too.
    lab.enter(from.into()).unwrap();
    thread::scope(|scope| {
        let mut attempts = Vec::new();
        while keep_running() {
            let address = (lab.address(to, attempts.len() % 2 == 1), 0);
            let listener = lab.within(to.into(), || TcpListener::bind(address));
            let listener = listener.unwrap().unwrap();
            attempts.push(scope.spawn(move || send_one_byte(&listener)));
            begun.fetch_add(1, SeqCst);
            CONNECTIONS.wait();
        }
        let outcomes = attempts.into_iter().map(|it| it.join().unwrap());
        outcomes.filter_map(Result::err).collect()
    })
}

fn send_one_byte(listener: &TcpListener) -> io::Result<()> {
    let mut sender = TcpStream::connect_timeout(&listener.local_addr()?, CONNECTION_LIMIT)?;
    sender.write_all(b"!")?;
    socket2::SockRef::from(listener).set_read_timeout(Some(CONNECTION_LIMIT))?;
    let (mut receiver, _) = listener.accept()?;
    receiver.set_read_timeout(Some(CONNECTION_LIMIT))?;
    receiver.read_exact(&mut [0])
}

/// Restarts A while it connects to, and is connected to from, the server across the ring.
fn no_connection_fails_across_a_restart(kernel: KernelMode) {
    let lab = lab_with(2, 4, Default::default(), |config| {
        long_hold_time(config);
        config.datapath.kernel = kernel;
    });
    let (before, begun) = (carrier(&lab), AtomicUsize::new(0));
    let await_connections = |count| {
        let goal = begun.load(SeqCst) + count;
        eventually("more connections", || begun.load(SeqCst) >= goal);
    };
    let clients = [[A, C], [C, A]].map(|ends| {
        let (lab, begun) = (&lab, &begun);
        move |keep_running: &KeepRunning| keep_connecting(lab, ends, begun, keep_running)
    });
    let errors = meanwhile(clients, || {
        await_connections(10);
        lab.stop(A, SIGTERM).unwrap();
        await_connections(40);
        lab.start([A]).unwrap();
        healthy(&lab);
        await_connections(10);
    });
    assert!(
        errors.iter().all(Vec::is_empty),
        "from and to A: {errors:?}"
    );
    assert_eq!(carrier(&lab), before);
    assert_eq!(lab.status(A).unwrap().kernel, kernel);
}

#[test]
fn no_connection_fails_in_user_space() {
    no_connection_fails_across_a_restart(KernelMode::Off);
}

#[test]
fn no_connection_fails_with_tc() {
    no_connection_fails_across_a_restart(KernelMode::Tc);
}

#[test]
fn no_connection_fails_with_xdp() {
    no_connection_fails_across_a_restart(KernelMode::Xdp);
}

#[test]
fn the_carrier_lasts_through_restarts_that_change_the_configuration() {
    let lab = lab(2, 3);
    lab.accept_xdp().unwrap();
    let before = carrier(&lab);
    let changes: [fn(&mut Config); 4] = [
        |it| it.datapath.workers = Some(3),
        |it| (it.datapath.workers, it.datapath.offloads) = (Some(1), Some(false)),
        |it| it.datapath.kernel = KernelMode::Xdp,
        |it| it.datapath.kernel = KernelMode::Off,
    ];
    for change in changes {
        lab.stop(A, SIGTERM).unwrap();
        lab.configure(A, change).unwrap();
        lab.start([A]).unwrap();
        assert_a_reaches_b(&lab, "a restart");
        assert_eq!(carrier(&lab), before);
    }

    lab.stop(A, SIGTERM).unwrap();
    lab.configure(A, |it| it.host_device = "fabric0".into())
        .unwrap();
    lab.start([A]).unwrap();
    assert_a_reaches_b(&lab, "a change of name");
    lab.stop(A, SIGTERM).unwrap();
    sh(&lab, A, "ip link delete fabric0");
    eventually("the carrier's process to end", || {
        carrier_process(&lab).is_none()
    });
    lab.configure(A, |it| it.host_device = "dp0".into())
        .unwrap();
    lab.start([A]).unwrap();
    assert_a_reaches_b(&lab, "the device's removal");

    // A crash is no graceful restart.
    lab.stop(A, SIGKILL).unwrap();
    assert!(!carrier(&lab).0);
}

#[test]
fn a_daemon_that_stays_stopped_leaves_no_pipe_or_lock_and_soon_no_carrier() {
    let lab = idle_ring(2);
    let lock = lab.file(A, "flock");
    let mut command = daemon_command(&lab, A, &["flock", "--no-fork", lock.to_str().unwrap()]);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let daemon = lab.within(A.into(), || command.spawn()).unwrap().unwrap();
    let mut daemon = ManualDaemon(daemon);
    eventually("the daemon", || lab.status(A).is_ok());
    kill(Pid::from_raw(daemon.0.id() as i32), SIGTERM).unwrap();
    std::io::read_to_string(daemon.0.stdout.take().unwrap()).unwrap();
    std::io::read_to_string(daemon.0.stderr.take().unwrap()).unwrap();
    assert_eq!(daemon.code(), Some(0));
    eventually("the lock", || File::open(&lock).unwrap().try_lock().is_ok());

    let process = wait_for("the carrier's process", || Ok(carrier_process(&lab))).unwrap();
    let status = fs::read_to_string(process.join("status")).unwrap();
    assert_eq!(field(&status, "CapPrm"), 0);
    assert!(carrier(&lab).0);
    eventually("the carrier to go", || !carrier(&lab).0);
    assert_eq!(carrier_process(&lab), None);
}
