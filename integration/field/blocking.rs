//! Nothing that blocks outside the daemon stops it: not its log's reader, systemd, netlink or a
//! file.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, PipeReader, PipeWriter, Write};
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};

use dpillar_api::{DrainReply, Request};
use dpillar_lab::{Lab, WAIT_TIMEOUT};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::ptrace;
use nix::sys::signal::Signal::{self, SIGHUP, SIGTERM};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

use crate::watch::*;
use dpillar_testing::*;

/// Server 0's daemon in a ring of three, with a stand-in for systemd.
struct Supervised {
    daemon: ManualDaemon,
    systemd: UnixDatagram,
    lab: Lab,
}

impl Supervised {
    fn start(stderr: impl Into<Stdio>, wrapper: &[&str]) -> Self {
        let lab = idle_ring(3);
        for server in everyone(&lab) {
            lab.configure(server, long_hold_time).unwrap();
        }
        let systemd = UnixDatagram::bind(lab.file(A, "notify")).unwrap();
        systemd.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        // The watchdog's process is named as systemd names it: by the number that `exec` keeps.
        let watched = ["sh", "-c", "WATCHDOG_PID=$$ exec \"$@\"", "sh"];
        let mut command = daemon_command(&lab, A, &[wrapper, &watched].concat());
        command.env("NOTIFY_SOCKET", lab.file(A, "notify"));
        command.env("WATCHDOG_USEC", "900000").stderr(stderr);
        let daemon = spawn(&lab, command);
        lab.start([B, C]).unwrap();
        healthy(&lab);
        Self {
            daemon,
            systemd,
            lab,
        }
    }

    /// Traffic, status, metrics and the watchdog.
    fn assert_all_goes_on(&self) {
        transfer(&self.lab, A, B);
        assert!(self.lab.status(A).unwrap().packets.originated > 0);
        assert_eq!(http_get(&self.lab, A, "/healthz").0, 200);
        assert!(scrape(&self.lab, A).packets("originated") > 0);
        let mut notice = [0; 512];
        self.systemd.set_nonblocking(true).unwrap();
        while self.systemd.recv(&mut notice).is_ok() {}
        self.systemd.set_nonblocking(false).unwrap();
        // More than can have been waiting in the daemon.
        let mut notices = std::iter::repeat_with(|| {
            self.systemd.recv(&mut notice).unwrap();
            notice.starts_with(b"WATCHDOG=1")
        });
        assert!(
            notices
                .by_ref()
                .take(100)
                .filter(|&it| it)
                .nth(17)
                .is_some()
        );
    }

    fn signal(&self, signal: Signal) {
        nix::sys::signal::kill(Pid::from_raw(self.daemon.0.id() as i32), signal).unwrap();
    }

    /// Makes the daemon log a line.
    fn say_something(&self) {
        self.lab.ask::<DrainReply>(A, &Request::Undrain).unwrap();
    }

    fn assert_stops(self) {
        self.signal(SIGTERM);
        assert_eq!(self.daemon.code(), Some(0));
        assert!(!self.lab.file(A, "sock").exists());
    }
}

fn spawn(lab: &Lab, mut command: Command) -> ManualDaemon {
    ManualDaemon(
        lab.within(A.into(), move || command.spawn().unwrap())
            .unwrap(),
    )
}

fn full_pipe() -> (PipeReader, PipeWriter) {
    let (reader, mut writer) = std::io::pipe().unwrap();
    let size = fcntl(&writer, FcntlArg::F_GETPIPE_SZ).unwrap();
    writer.write_all(&vec![b'\n'; size as usize]).unwrap();
    (reader, writer)
}

#[test]
fn a_log_that_is_not_read_stops_nothing_and_its_lost_lines_are_counted() {
    let (reader, writer) = full_pipe();
    let rig = Supervised::start(writer, &[]);
    (0..1100).for_each(|_| rig.say_something());
    assert!(scrape(&rig.lab, A).sum("dpillar_log_lines_lost_total") >= 76.0);
    rig.assert_all_goes_on();

    let mut lines = BufReader::new(&reader).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("started")));
    assert!(lines.any(|line| line.contains("lines were lost")));
    (0..2200).for_each(|_| rig.say_something());
    rig.assert_stops();
}

#[test]
fn nor_does_a_log_that_is_closed_or_out_of_space() {
    let (reader, closed) = std::io::pipe().unwrap();
    drop(reader);
    let full = File::create("/dev/full").unwrap();
    let logs: [(Stdio, &[&str]); 3] = [
        (closed.into(), &[]),
        (full.into(), &[]),
        (
            tempfile::tempfile().unwrap().into(),
            &["prlimit", "--fsize=1000"],
        ),
    ];
    for (stderr, wrapper) in logs {
        let rig = Supervised::start(stderr, wrapper);
        eventually("lost lines", || {
            rig.say_something();
            rig.lab.status(A).unwrap().log_lines_lost > 0
        });
        transfer(&rig.lab, A, B);
        rig.assert_stops();
    }
}

#[test]
fn a_daemon_that_cannot_start_exits_though_it_cannot_say_why() {
    let (lab, (_reader, writer)) = (idle_ring(2), full_pipe());
    sh(&lab, A, "ip link add dp0 type bridge");
    let mut command = daemon_command(&lab, A, &[]);
    command.stderr(writer);
    assert_eq!(spawn(&lab, command).code(), Some(1));
}

#[test]
fn a_systemd_that_reads_nothing_stops_nothing() {
    let rig = Supervised::start(Stdio::null(), &[]);
    let filler = UnixDatagram::unbound().unwrap();
    filler.set_nonblocking(true).unwrap();
    while filler.send_to(b"x", rig.lab.file(A, "notify")).is_ok() {}
    let uptime = || rig.lab.status(A).unwrap().uptime_seconds;
    let start = uptime();
    eventually("several notices to be due", || uptime() >= start + 2);
    rig.assert_stops();
}

/// A real hold on the kernel's RTNL lock would stall every other test. To the rest of the daemon it
/// is the same as this: the one thread that makes netlink requests stands still.
#[test]
fn a_netlink_call_that_hangs_is_named_and_starves_no_watchdog() {
    let rig = Supervised::start(Stdio::null(), &[]);
    let thread = rig.daemon.hang("devices");
    rig.assert_all_goes_on();
    eventually("the stall", || rig.lab.status(A).unwrap().netlink_stalled);
    let status = rig.lab.status(A).unwrap();
    assert!(status.problems[0].contains("the kernel does not answer"));
    assert!(status.ports.iter().all(|port| port.neighbors_up == 1));
    assert_eq!(scrape(&rig.lab, A).sum("dpillar_netlink_stalled"), 1.0);
    ptrace::detach(thread, None).unwrap();
    healthy(&rig.lab);

    rig.daemon.hang("devices");
    rig.signal(SIGTERM);
    // Its tracer must collect the thread before the process counts as ended.
    waitpid(thread, Some(WaitPidFlag::__WALL)).unwrap();
    assert_eq!(rig.daemon.code(), Some(0));
}

#[test]
fn a_configuration_file_that_hangs_is_named_and_stops_nothing() {
    let (_reader, log) = std::io::pipe().unwrap();
    let rig = Supervised::start(log, &[]);
    let file = rig.lab.file(A, "yaml");
    fs::remove_file(&file).unwrap();
    // The daemon itself holds this pipe open, so reading it never ends.
    std::os::unix::fs::symlink("/proc/self/fd/2", &file).unwrap();
    rig.signal(SIGHUP);
    eventually("the problem", || {
        let problems = rig.lab.status(A).unwrap().problems;
        problems.iter().any(|it| it.contains("or a key file hangs"))
    });
    rig.assert_all_goes_on();
    rig.assert_stops();
}
