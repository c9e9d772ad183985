//! What the tests on real namespaces share. They need root: run them with `integration/test.sh`.
//!
//! This file starts labs, runs commands in them, and reads their logs and metrics. Beside it:
//!
//! - `bulk`: large TCP flows.
//! - `cables`: veth cables that report a lost carrier as late as hardware does.
//! - `capture`: the frames that the switches see, and the paths that they prove.
//! - `home`: a private directory in which to run `dpillar lab`.
//! - `manual_daemon`: daemons that a test starts itself.
//! - `memory`: the memory of one daemon in a very large fabric.
//! - `namespace`: network namespaces outside a lab.
//! - `pace`: the rate of a test's traffic.
//! - `paths`: runs a test both in user space and on the kernel path.
//! - `service`: a UDP service that several servers may hold, and its clients.

pub mod bulk;
pub mod cables;
pub mod capture;
pub mod home;
pub mod manual_daemon;
pub mod memory;
pub mod namespace;
mod pace;
mod paths;
pub mod service;

use std::collections::{BTreeMap, VecDeque};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use dpillar_config::{Config, DEFAULT_METRICS_PORT, KernelMode};
use dpillar_lab::lab_directory::LabDirectory;
use dpillar_lab::wiring::CableSettings;
use dpillar_lab::{Lab, Place, wait_for};
use dpillar_topology::membership::Membership;
use dpillar_topology::{Fabric, Port, Server};
use nix::sys::signal::Signal;
pub use pace::Pace;
pub use paths::Paths;
use serde_json::Value;

/// Tells a job of [`meanwhile`] whether to keep running.
pub type KeepRunning<'a> = dyn Fn() -> bool + Sync + 'a;

/// The binary under test. Cargo puts it one directory above the tests and the benchmarks.
pub fn dpillar_binary() -> &'static str {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| {
        let test = std::env::current_exe().unwrap();
        test.parent().unwrap().with_file_name("dpillar")
    });
    PATH.to_str().unwrap()
}

/// The root of the checkout.
pub fn repository() -> &'static Path {
    let support = Path::new(env!("CARGO_MANIFEST_DIR"));
    support.ancestors().nth(2).unwrap()
}

/// A name that no other lab has.
pub fn lab_name() -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let number = COUNT.fetch_add(1, Ordering::Relaxed);
    format!("test-{}-{number}", std::process::id())
}

/// A wired lab with its configurations written, and no daemon running.
pub fn wired(n: u32, k: u32, cables: CableSettings) -> Lab {
    wired_for(Membership::whole(Fabric::new(n, k).unwrap()), cables)
}

pub fn wired_for(members: Membership, cables: CableSettings) -> Lab {
    let lab_directory = LabDirectory::named(&lab_name()).unwrap();
    Lab::build(dpillar_binary().as_ref(), lab_directory, members, cables)
        .expect("these tests need root")
}

/// A healthy lab.
pub fn lab(n: u32, k: u32) -> Lab {
    lab_with(n, k, CableSettings::default(), |_| ())
}

pub fn lab_with(n: u32, k: u32, cables: CableSettings, edit: impl Fn(&mut Config)) -> Lab {
    started(wired(n, k, cables), edit)
}

/// The first servers of DPillar(n,k), in the order in which it is filled.
pub fn first_servers(n: u32, k: u32, count: u32) -> Membership {
    Membership::first(Fabric::new(n, k).unwrap(), count).unwrap()
}

/// Starts a wired lab, and waits for it to be healthy.
pub fn started(lab: Lab, edit: impl Fn(&mut Config)) -> Lab {
    for server in lab.members.servers() {
        lab.configure(server, &edit).unwrap();
    }
    let mode = |server| {
        Config::load(&lab.file(server, "yaml"))
            .unwrap()
            .datapath
            .kernel
    };
    if lab.members.servers().any(|it| mode(it) == KernelMode::Xdp) {
        lab.accept_xdp().unwrap();
    }
    lab.start(lab.members.servers()).unwrap();
    healthy(&lab);
    // No test of the kernel path may pass on a fallback.
    for server in lab
        .members
        .servers()
        .filter(|&it| mode(it) != KernelMode::Off)
    {
        let status = lab.status(server).unwrap();
        assert_eq!(
            (status.kernel, status.kernel_fallback),
            (mode(server), None)
        );
    }
    lab
}

/// The binary of the last release.
pub fn released_binary() -> PathBuf {
    let path = Path::new(dpillar_binary()).with_file_name("dpillar-released");
    assert!(path.exists(), "integration/build-release.sh makes {path:?}");
    path
}

/// Runs the daemon of the last release as a server.
pub fn start_released(lab: &Lab, server: Server) {
    lab.start_binary(server, &released_binary()).unwrap();
}

/// Raises the hold time, for tests in which no neighbour may be lost, however busy the machine is.
pub fn long_hold_time(config: &mut Config) {
    config.hello.misses = 10;
}

/// Edits a server's configuration, and waits until its daemon has read it.
pub fn reload(lab: &Lab, server: Server, edit: impl FnOnce(&mut Config)) {
    lab.configure(server, edit).unwrap();
    let digest = Config::load(&lab.file(server, "yaml")).unwrap().digest();
    lab.signal(server, Signal::SIGHUP).unwrap();
    eventually("the reload", || {
        lab.status(server).unwrap().config_digest == digest
    });
}

/// The problems in a server's status, one to a line.
pub fn problems(lab: &Lab, server: Server) -> String {
    lab.status(server).unwrap().problems.join("\n")
}

/// Waits until the lab is healthy.
#[track_caller]
pub fn healthy(lab: &Lab) {
    lab.wait_healthy(|_| ()).unwrap();
}

/// Waits until every server folds its frames to all its neighbours.
#[track_caller]
pub fn all_links_fold(lab: &Lab) {
    for server in lab.members.servers() {
        eventually("every link to fold", || {
            let ports = lab.status(server).unwrap().ports;
            ports
                .iter()
                .all(|it| it.neighbors_folded == it.neighbors_expected)
        });
    }
}

/// Waits until the holders, and then the client, know that each holder would carry its packets. A
/// holder says otherwise until its service address is added.
pub fn holders_forward(lab: &Lab, holders: &[Server], client: Server) {
    let is_holder = |word: &str| holders.iter().any(|&it| lab.fabric.name(it) == word);
    for &server in holders.iter().chain([&client]) {
        eventually("every holder to forward", || {
            let routes = succeeded(cli(lab, server, "routes"));
            let mut flagged = routes.lines().filter(|it| it.contains("not forwarding"));
            !flagged.any(|line| line.split_whitespace().any(is_holder))
        });
    }
}

pub fn server(lab: &Lab, name: &str) -> Server {
    lab.fabric.parse_server(name).unwrap()
}

pub fn everyone(lab: &Lab) -> Vec<Server> {
    lab.members.servers().collect()
}

/// Polls until `holds` is true, and panics with `what` if that takes too long.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || Ok(holds().then_some(()))).unwrap();
}

/// Waits until a daemon has sent so many more control frames, of which about twelve a second on each
/// port are hellos. A test that expects nothing to happen lets its time pass by this clock, which
/// stands still while the daemon does.
#[track_caller]
pub fn await_control_frames(lab: &Lab, server: Server, count: u32) {
    let sent = || scrape(lab, server).sum("dpillar_control_frames_total{outcome=\"sent\"}");
    let goal = sent() + f64::from(count);
    eventually("more control frames", || sent() >= goal);
}

/// Runs each job on a thread, and tells it to go on until `task` has ended or panicked.
pub fn meanwhile<T: Send, const N: usize>(
    jobs: [impl FnOnce(&KeepRunning) -> T + Send; N],
    task: impl FnOnce(),
) -> [T; N] {
    let over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let threads = jobs.map(|job| scope.spawn(|| job(&|| !over.load(Ordering::SeqCst))));
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(task));
        over.store(true, Ordering::SeqCst);
        outcome.unwrap();
        threads.map(|thread| thread.join().unwrap())
    })
}

/// Runs a command to its end in a server's namespace, or in that of the switches.
pub fn run(lab: &Lab, place: impl Into<Place>, command: &mut Command) -> Output {
    let output = lab.within(place.into(), || command.output()).unwrap();
    output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"))
}

/// Runs a shell script in that namespace. It must succeed. Returns its output.
#[track_caller]
pub fn sh(lab: &Lab, place: impl Into<Place>, script: &str) -> String {
    succeeded(run(lab, place, Command::new("sh").args(["-ec", script])))
}

/// Runs dpillar against one server's daemon. `arguments` are split at spaces.
pub fn cli(lab: &Lab, server: Server, arguments: &str) -> Output {
    let mut command = Command::new(dpillar_binary());
    command.args(arguments.split(' '));
    let socket = lab.file(server, "sock");
    command.arg("--socket").arg(socket).output().unwrap()
}

#[track_caller]
pub fn cli_json(lab: &Lab, server: Server, arguments: &str) -> Value {
    let output = cli(lab, server, &format!("{arguments} --json"));
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("no JSON in {output:?}"))
}

#[track_caller]
pub fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// A server's log. It must exist, so that a check for the absence of a line cannot pass for want of
/// it.
pub fn log(lab: &Lab, server: Server) -> String {
    std::fs::read_to_string(lab.file(server, "log")).expect("the server's log")
}

/// Every server's log under its name, for a failure that any of them could explain.
pub fn all_logs(lab: &Lab) -> String {
    let titled = |server| {
        let log = std::fs::read_to_string(lab.file(server, "log")).unwrap_or_default();
        format!("== {}\n{log}", lab.fabric.name(server))
    };
    lab.members.servers().map(titled).collect()
}

/// The status code and body of a page of a server's metrics port.
pub fn http_get(lab: &Lab, server: Server, path: &str) -> (u16, String) {
    let connect = || TcpStream::connect(("127.0.0.1", DEFAULT_METRICS_PORT));
    let mut stream = lab.within(server.into(), connect).unwrap().unwrap();
    let (request, mut reply) = (format!("GET {path} HTTP/1.0\r\n\r\n"), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.into())
}

/// One scrape, by series as Prometheus's text spells it.
pub struct Scrape(pub BTreeMap<String, f64>);

pub fn scrape(lab: &Lab, server: Server) -> Scrape {
    let text = http_get(lab, server, "/metrics").1;
    let lines = text.lines().filter(|line| !line.starts_with('#'));
    let samples = lines.filter_map(|line| line.rsplit_once(' '));
    Scrape(
        samples
            .map(|(series, value)| (series.into(), value.parse().unwrap()))
            .collect(),
    )
}

/// [`Scrape::sum`] over the whole fabric.
pub fn total(lab: &Lab, prefix: &str) -> f64 {
    let servers = lab.members.servers();
    servers.map(|server| scrape(lab, server).sum(prefix)).sum()
}

/// How many checks of cables have ended with this verdict, in the whole fabric.
pub fn cable_checks(lab: &Lab, verdict: &str) -> f64 {
    let series =
        |port| format!("dpillar_cable_checks_total{{port=\"{port}\",verdict=\"{verdict}\"}}");
    Port::BOTH
        .map(|port| total(lab, &series(port)))
        .iter()
        .sum()
}

impl Scrape {
    /// The sum of the series whose names begin with `prefix`. There must be at least one.
    #[track_caller]
    pub fn sum(&self, prefix: &str) -> f64 {
        let matching = self
            .0
            .iter()
            .filter(|(series, _)| series.starts_with(prefix));
        let sum = matching.map(|(_, value)| *value).reduce(|a, b| a + b);
        sum.unwrap_or_else(|| panic!("no series begins with {prefix}"))
    }

    pub fn packets(&self, path: &str) -> u64 {
        self.sum(&format!("dpillar_packets_total{{path=\"{path}\"}}")) as u64
    }

    pub fn drops(&self, reason: &str) -> u64 {
        self.sum(&format!("dpillar_drops_total{{reason=\"{reason}\"}}")) as u64
    }
}

/// Each count of drops that is not zero, with its server and reason.
pub fn drops_by_server(lab: &Lab) -> Vec<String> {
    let mut lines = Vec::new();
    for server in lab.members.servers() {
        for (series, count) in scrape(lab, server).0 {
            if series.starts_with("dpillar_drops_total") && count > 0.0 {
                lines.push(format!("{} {series} {count}", lab.fabric.name(server)));
            }
        }
    }
    lines
}

/// Waits until every packet that was originated has been delivered or counted as dropped.
///
/// A dropped control frame is counted too, though nobody originated it. So the test must do nothing
/// to a running daemon's NIC that could cost a hello, such as lowering its MTU.
#[track_caller]
pub fn assert_counters_add_up(lab: &Lab) {
    let mut balance = [0; 3];
    let settled = wait_for("the counters to add up", || {
        balance = [0; 3];
        for scrape in lab.members.servers().map(|server| scrape(lab, server)) {
            balance[0] += scrape.packets("originated");
            balance[1] += scrape.packets("delivered");
            balance[2] += scrape.sum("dpillar_drops_total") as u64;
        }
        Ok((balance[0] == balance[1] + balance[2]).then_some(()))
    });
    assert!(
        settled.is_ok(),
        "originated, delivered, dropped: {balance:?}\n{}",
        drops_by_server(lab).join("\n")
    );
    assert!(balance[1] > 0, "nothing was delivered");
}

/// Hops from one server to each, by breadth-first search over the cables that work.
pub fn distances(
    fabric: Fabric,
    from: Server,
    works: impl Fn(Server, Port) -> bool,
) -> BTreeMap<Server, usize> {
    let (mut found, mut queue) = (BTreeMap::from([(from, 0)]), VecDeque::from([(from, 0)]));
    while let Some((at, hops)) = queue.pop_front() {
        for port in Port::BOTH.into_iter().filter(|&port| works(at, port)) {
            let switch = fabric.cable(at, port).0;
            for (next, port) in fabric.seats().map(|seat| fabric.seated(switch, seat)) {
                if works(next, port) && !found.contains_key(&next) {
                    found.insert(next, hops + 1);
                    queue.push_back((next, hops + 1));
                }
            }
        }
    }
    found
}

pub fn pid(lab: &Lab, server: Server) -> u32 {
    let position = lab.members.servers().position(|it| it == server);
    match lab.daemons().unwrap()[position.unwrap()] {
        dpillar_lab::supervisor::DaemonProcess::Running(pid) => pid,
        other => panic!("the daemon is not running: {other:?}\n{}", log(lab, server)),
    }
}

/// A number from the text of a `status` file in /proc.
pub fn field(status: &str, name: &str) -> u64 {
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    line.unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

pub fn resident_kib(pid: u32) -> u64 {
    field(
        &std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap(),
        "VmRSS",
    )
}

pub fn code_kib(pid: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"));
    field(&status.unwrap(), "VmExe")
}

pub fn heap_kib(pid: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"));
    field(&status.unwrap(), "RssAnon")
}

pub fn descriptors(pid: u32) -> usize {
    std::fs::read_dir(format!("/proc/{pid}/fd"))
        .unwrap()
        .count()
}
