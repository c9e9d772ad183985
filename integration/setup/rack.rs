//! Bare hosts, switches and cables, on which only `init` and `join` are run.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::{IpAddr, UdpSocket};
use std::path::PathBuf;
use std::process::{Child, Command, Output};
use std::sync::Mutex;
use std::time::Duration;

use dpillar_testing::namespace::Namespace;
use dpillar_testing::*;
use dpillar_topology::{Fabric, Membership, Port};
use serde_json::Value;

pub const NICS: [&str; 2] = ["nic0", "nic1"];

pub struct Rack {
    pub switches: Namespace,
    pub hosts: Vec<Host>,
}

/// A network namespace, with a directory that stands for its `/etc`, `/run` and `/var/lib`.
pub struct Host {
    pub net: Namespace,
    root: tempfile::TempDir,
    daemon: Mutex<Option<Child>>,
}

impl Rack {
    /// Hosts without cables.
    pub fn new(count: usize) -> Self {
        Self {
            switches: Namespace::new(),
            hosts: Vec::from_iter((0..count).map(|_| Host::new())),
        }
    }

    /// Hosts that are cabled as the first servers of the fill order, with their NICs down, and some
    /// with the two exchanged. A ring has no switches.
    pub fn cabled(k: u32, count: usize) -> Self {
        let (rack, fabric) = (Self::new(count), Fabric::open(k, None).unwrap());
        let is_ring = Membership::first(fabric, count as u32).unwrap().is_ring();
        let mut loose_ends = BTreeMap::new();
        for (number, host) in rack.hosts.iter().enumerate() {
            for port in Port::BOTH {
                let nic = NICS[port.index() ^ (number.count_ones() as usize % 2)];
                let (switch, _) = fabric.cable(fabric.at_rank(number as u32), port);
                if !is_ring {
                    rack.plug(number, nic, &fabric.switch_name(switch));
                } else if let Some((other, far)) = loose_ends.insert(switch, (host, nic)) {
                    let home = other.net.path();
                    host.net.sh(&format!(
                        "ip link add {nic} type veth peer name {far} netns {home}"
                    ));
                }
            }
        }
        rack
    }

    /// Cables a NIC to a switch. Either is made if it is new, and the NIC is then down.
    pub fn plug(&self, host: usize, nic: &str, switch: &str) {
        let (bridge, port) = (switch.replace(':', "-"), format!("h{host}{nic}"));
        let home = self.hosts[host].net.path();
        self.switches.sh(&format!(
            "ip link show {bridge} >/dev/null 2>&1 || ip link add {bridge} up type bridge
             ip link show {port} >/dev/null 2>&1 || ip link add {port} type veth peer name {nic} netns {home}
             ip link set {port} master {bridge} up"
        ));
    }

    /// Runs `init` on the first host, and starts its daemon.
    pub fn init(&self, options: &str) {
        succeeded(self.hosts[0].set_up(&format!("init {options}")));
        self.hosts[0].start();
    }

    /// Runs `join` on a host, with the first one's key.
    pub fn try_join(&self, host: usize, options: &str) -> Output {
        let key = self.hosts[0].file("etc/keys/fabric.key");
        self.hosts[host].set_up(&format!("join --key {} {options}", key.display()))
    }

    /// Joins a host and starts its daemon. Returns what `join` said.
    pub fn join(&self, host: usize) -> String {
        let said = succeeded(self.try_join(host, "-W 2m"));
        self.hosts[host].start();
        said
    }

    /// Joins these hosts at once.
    pub fn join_all(&self, hosts: impl Iterator<Item = usize>) {
        std::thread::scope(|scope| hosts.for_each(|host| _ = scope.spawn(move || self.join(host))));
    }

    /// Waits until these hosts are a healthy fabric of just so many servers, and every pair has
    /// exchanged a datagram.
    pub fn await_fabric(&self, hosts: impl Iterator<Item = usize>) {
        let hosts = Vec::from_iter(hosts.map(|host| &self.hosts[host]));
        for host in &hosts {
            host.await_status("health", |status| {
                status["healthy"] == true
                    && status["servers"] == hosts.len()
                    && status["faults"] == 0
            });
        }
        let sockets = Vec::from_iter(hosts.iter().map(|host| host.socket()));
        for (from, to) in sockets
            .iter()
            .flat_map(|from| sockets.iter().map(move |to| (from, to)))
        {
            eventually("a datagram", || {
                from.send_to(b"hello", to.local_addr().unwrap()).unwrap();
                to.recv_from(&mut [0; 8])
                    .is_ok_and(|(_, sender)| sender == from.local_addr().unwrap())
            });
        }
    }
}

impl Host {
    fn new() -> Self {
        let host = Self {
            net: Namespace::new(),
            root: tempfile::tempdir().unwrap(),
            daemon: Mutex::default(),
        };
        host.net.sh("ip link set lo up");
        for directory in ["run", "lib"] {
            fs::create_dir(host.file(directory)).unwrap();
        }
        host
    }

    pub fn file(&self, path: &str) -> PathBuf {
        self.root.path().join(path)
    }

    pub fn config(&self) -> String {
        fs::read_to_string(self.file("etc/dpillar.yaml")).unwrap()
    }

    /// Runs `init` or `join`.
    pub fn set_up(&self, arguments: &str) -> Output {
        self.run(&format!(
            "{arguments} --no-start --dir {}",
            self.file("etc").display()
        ))
    }

    /// Runs a command that asks the daemon.
    pub fn ask(&self, arguments: &str) -> Output {
        let socket = self.file("run/dpillar/dpillar.sock");
        self.run(&format!("{arguments} --socket {}", socket.display()))
    }

    /// Null while the daemon does not answer.
    pub fn json(&self, command: &str) -> Value {
        serde_json::from_slice(&self.ask(&format!("{command} --json")).stdout).unwrap_or_default()
    }

    #[track_caller]
    pub fn await_status(&self, what: &str, holds: impl Fn(&Value) -> bool) {
        let held = dpillar_lab::wait_for(what, || Ok(holds(&self.json("status")).then_some(())));
        assert!(
            held.is_ok(),
            "{what}: {}\n{}",
            self.json("status"),
            self.log()
        );
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.file("log")).unwrap_or_default()
    }

    /// Starts the daemon on the file just as it was written.
    pub fn start(&self) {
        let script = r#"mount --bind "$1/run" /run && mount --bind "$1/lib" /var/lib &&
                        exec "$2" run "$1/etc/dpillar.yaml""#;
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.file("log"));
        let mut command = Command::new("unshare");
        command.args(["--mount", "sh", "-c", script, "sh"]);
        command
            .arg(self.root.path())
            .arg(dpillar_binary())
            .stderr(log.unwrap());
        *self.daemon.lock().unwrap() = Some(self.net.within(|| command.spawn().unwrap()));
    }

    /// Ends the daemon without a goodbye.
    pub fn kill(&self) {
        if let Some(mut daemon) = self.daemon.lock().unwrap().take() {
            daemon.kill().unwrap();
            daemon.wait().unwrap();
        }
    }

    /// A UDP socket on the server's fabric address.
    pub fn socket(&self) -> UdpSocket {
        let status = self.json("status");
        let address: IpAddr = status["host"]["addresses"][0]
            .as_str()
            .unwrap()
            .parse()
            .unwrap();
        let socket = self.net.within(|| UdpSocket::bind((address, 0)).unwrap());
        socket
            .set_read_timeout(Some(Duration::from_millis(200)))
            .unwrap();
        socket
    }

    fn run(&self, arguments: &str) -> Output {
        let mut command = Command::new(dpillar_binary());
        command.args(arguments.split_whitespace());
        self.net.within(|| command.output().unwrap())
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.kill();
    }
}

/// What a command printed as it failed with this status.
#[track_caller]
pub fn refusal(output: Output, status: i32) -> String {
    assert_eq!(output.status.code(), Some(status), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}
