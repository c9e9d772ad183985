//! What the field tests share: their labs, their traffic, and waits for problems and log lines.

use dpillar_api::Request;
use dpillar_diagnostics::Neighbor;
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::wiring::CableSettings;
use dpillar_lab::{Lab, wait_for};
use dpillar_protocol::LinkState;
use dpillar_topology::{Port, Server};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

pub use dpillar_testing::long_hold_time;
pub use dpillar_testing::manual_daemon::{ManualDaemon, daemon_command};
use dpillar_testing::*;

pub const A: Server = Server(0);
pub const B: Server = Server(1);
pub const C: Server = Server(2);

/// A ring with no daemon running.
pub fn idle_ring(k: u32) -> Lab {
    wired(2, k, CableSettings::default())
}

pub fn lab_with_long_hold_time(n: u32, k: u32) -> Lab {
    lab_with(n, k, CableSettings::default(), long_hold_time)
}

/// Waits until status and log both name a problem with all these words.
#[track_caller]
pub fn wait_for_problem(lab: &Lab, server: Server, words: &[&str]) {
    let fits = |line: &str| words.iter().all(|word| line.contains(word));
    let named = wait_for("a problem", || {
        let problems = lab.status(server).map(|it| it.problems).unwrap_or_default();
        let both = problems.iter().any(|it| fits(it)) && log(lab, server).lines().any(fits);
        Ok(both.then_some(()))
    });
    assert!(named.is_ok(), "no {words:?} in\n{}", log(lab, server));
}

#[track_caller]
pub fn wait_for_log(lab: &Lab, server: Server, words: &str) {
    let found = wait_for(words, || Ok(log(lab, server).find(words)));
    assert!(found.is_ok(), "no {words:?} in\n{}", log(lab, server));
}

#[track_caller]
pub fn assert_logged_once(lab: &Lab, server: Server, words: &str) {
    wait_for_log(lab, server, words);
    let log = log(lab, server);
    assert_eq!(log.matches(words).count(), 1, "{log}");
}

/// The first neighbour on a port, which in a ring is the only one.
pub fn neighbor(lab: &Lab, server: Server, port: Port) -> Option<Neighbor> {
    let all: Vec<Neighbor> = lab.ask(server, &Request::Neighbors).ok()?;
    all.into_iter().find(|neighbor| neighbor.port == port)
}

pub fn is_up(lab: &Lab, server: Server, port: Port) -> bool {
    neighbor(lab, server, port).is_some_and(|it| it.state == LinkState::Up)
}

/// Data frames that a server has sent on a port.
pub fn sent(lab: &Lab, server: Server, port: Port) -> f64 {
    let series = format!("dpillar_port_frames_total{{direction=\"tx\",port=\"{port}\"}}");
    scrape(lab, server).sum(&series)
}

/// Moves a hash-checked megabyte.
#[track_caller]
pub fn transfer(lab: &Lab, from: Server, to: Server) {
    let connection = TcpConnection::open(lab, Ends::new(from, to)).unwrap();
    connection.transfer(|sent| sent < 1 << 20).unwrap();
}

pub fn stream(lab: &Lab, from: Server, to: Server) -> UdpStream {
    UdpStream::start(lab, Ends::new(from, to), 100).unwrap()
}

#[track_caller]
pub fn assert_whole(lab: &Lab, stream: UdpStream) {
    let arrivals = stream.finish().unwrap();
    assert_eq!(
        (arrivals.lost, arrivals.corrupt),
        (0, 0),
        "{arrivals:?}\n{}",
        all_logs(lab)
    );
}

/// Makes a system call fail with EINVAL where each of these arguments compares so.
pub fn seccomp_refusing(call: i64, arguments: &[(u8, SeccompCmpOp, u64)]) -> BpfProgram {
    let condition = |(index, comparison, value): &(u8, SeccompCmpOp, u64)| {
        SeccompCondition::new(*index, SeccompCmpArgLen::Dword, comparison.clone(), *value).unwrap()
    };
    let rule = SeccompRule::new(arguments.iter().map(condition).collect()).unwrap();
    let filter = SeccompFilter::new(
        [(call, vec![rule])].into(),
        SeccompAction::Allow,
        SeccompAction::Errno(libc::EINVAL as u32),
        std::env::consts::ARCH.try_into().unwrap(),
    );
    filter.unwrap().try_into().unwrap()
}

/// Waits until programs on server 0 reach server 1 with both versions of IP, and the daemons agree
/// that all is well. The programs leave the choice of their source addresses to the kernel.
#[track_caller]
pub fn assert_a_reaches_b(lab: &Lab, after: &str) {
    let script = "ping -c 1 -W 0.2 10.77.0.2 && ping -c 1 -W 0.2 fd77::2 && echo yes || true";
    let reached = wait_for(after, || {
        Ok(sh(lab, A, script).ends_with("yes\n").then_some(()))
    });
    assert!(reached.is_ok(), "after {after}:\n{}", log(lab, A));
    transfer(lab, B, A);
    healthy(lab);
}

/// Waits until server 0's daemon has dealt with all that was done to its host so far. It takes news
/// in order, so that is when it has repaired a further change.
#[track_caller]
pub fn await_host_check(lab: &Lab) {
    for _ in 0..2 {
        sh(lab, A, "ip link set dp0 mtu 1481");
        let repaired = || sh(lab, A, "ip link show dp0 | head -n 1").contains("mtu 1482");
        eventually("the daemon to look", repaired);
    }
}
