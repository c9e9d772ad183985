//! Prefixes behind servers: several holders, announcements, and the programs that people use them
//! with.

mod announcements;
mod bird;
mod containers;
mod flows;
mod gateways;
mod holders;
mod keepalived;
mod management;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use dpillar_config::Config;
use dpillar_lab::Lab;
use dpillar_testing::*;
use dpillar_topology::Server;
use ipnet::IpNet;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

/// Another program, in a process group of its own that ends with this value.
struct Program(Child);

impl Program {
    /// It runs in the calling thread's namespace, and writes to `log`.
    fn start(command: &mut Command, log: &Path) -> Self {
        use std::os::unix::process::CommandExt;
        let log = File::create(log).unwrap();
        command.stdout(log.try_clone().unwrap()).stderr(log);
        let child = command.process_group(0).spawn();
        Self(child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")))
    }

    fn signal(&self, signal: Signal) {
        let _ = killpg(Pid::from_raw(self.0.id() as i32), signal);
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
        let _ = self.0.wait();
    }
}

fn shipped(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("config")
        .join(path)
}

/// One of the shipped examples, with each first text replaced by the second.
fn adapted(path: &str, changes: &[(&str, &str)]) -> String {
    let mut text = std::fs::read_to_string(shipped(path)).unwrap();
    for (old, new) in changes {
        assert!(text.contains(old), "{path} lacks {old}");
        text = text.replace(old, new);
    }
    text
}

fn nets<const N: usize>(prefixes: [&str; N]) -> Vec<IpNet> {
    prefixes.map(|it| it.parse().unwrap()).into()
}

/// The daemon's routes on a server but for the fabric's own, IPv4's first, as `ip route` names
/// them.
fn kernel_routes(lab: &Lab, server: Server) -> Vec<String> {
    let text = sh(
        lab,
        server,
        "ip route show proto 77; ip -6 route show proto 77",
    );
    let prefixes = text.lines().filter_map(|line| line.split(' ').next());
    let routed = prefixes.filter(|it| !["10.77.0.0/16", "fd77::/64"].contains(it));
    routed.map(String::from).collect()
}

#[track_caller]
fn wait_for_routes(lab: &Lab, server: Server, expected: &[&str]) {
    let mut found = Vec::new();
    let waited = dpillar_lab::wait_for("the routes", || {
        found = kernel_routes(lab, server);
        Ok((found == expected).then_some(()))
    });
    assert!(waited.is_ok(), "{server:?} has {found:?}, not {expected:?}");
}

/// `address` may have options of `ping` in front.
#[track_caller]
fn wait_for_ping(lab: &Lab, from: Server, address: &str) {
    let mut ping = Command::new("ping");
    ping.args(["-c", "1", "-W", "0.2"]).args(address.split(' '));
    eventually(address, || run(lab, from, &mut ping).status.success());
}
