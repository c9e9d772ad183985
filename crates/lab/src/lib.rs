//! A whole fabric on one machine: real daemons, in network namespaces joined by Linux bridges.
//!
//! A supervisor process owns the namespaces and the daemons, so a lab can outlive the command that
//! built it. [`Lab`] is a client of that process, for the `dpillar lab` commands and for the
//! integration tests. Most of the files below add methods to it.
//!
//! | file | holds |
//! |---|---|
//! | `supervisor` | The supervisor process, and the requests that it serves. |
//! | `wiring` | The namespaces, bridges and veth pairs, and their names and indices. |
//! | `lab_directory` | The lab's files, and the privileges to build or enter a lab. |
//! | `hosts` | The servers' host names, and the lab's /etc/hosts. |
//! | `names` | Parsing the name of a server, a cable or a switch. |
//! | `faults`, `loss` | Fault injection: failures, random loss, and the undoing of both. |
//! | `cable_state` | Reading the injected faults back from the kernel. |
//! | `health` | Waiting for daemons and links to come up. |
//! | `reconfigure` | Changing a running lab's configuration and its size. |
//! | `traffic` | Pings, TCP transfers and UDP streams that are verified on arrival. |
//! | `experiment` | The all-to-all throughput experiment. |

pub mod cable_state;
pub mod experiment;
pub mod faults;
mod health;
pub mod hosts;
pub mod lab_directory;
pub mod loss;
mod names;
mod reconfigure;
pub mod supervisor;
pub mod traffic;
pub mod wiring;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use dpillar_api as api;
use dpillar_api::Request;
use dpillar_config::{Config, DEFAULT_METRICS_PORT, NicSelector, key_files};
use dpillar_metrics::Status;
use dpillar_sys::ethtool;
use dpillar_sys::ethtool::OffloadFeature;
use dpillar_sys::netlink::Netlink;
use dpillar_topology::{Addressing, Fabric, Membership, Port, Server};
use lab_directory::LabDirectory;
pub use names::parse_server;
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::Signal;
use serde::de::DeserializeOwned;
use supervisor::{Blueprint, DaemonProcess, Inventory, SupervisorRequest};
use wiring::CableSettings;

/// The size of the largest lab. Each daemon takes about 10 MiB, and some CPU time for its hellos.
pub const MAX_SERVERS: u32 = 512;
/// The longest wait for something that is expected to happen.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(60);
/// The key that signs control frames, in the lab directory.
const KEY_FILE: &str = "fabric.key";
/// The pause between two attempts of [`wait_for`].
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A running lab. One that this process built is taken down on drop, unless it has been detached.
pub struct Lab {
    pub lab_directory: LabDirectory,
    pub fabric: Fabric,
    pub members: Membership,
    pub cables: CableSettings,
    /// The members in index order, which is also the order of the supervisor's lists.
    servers: Vec<Server>,
    /// The network namespace of each of `servers`, and last that of the switches.
    namespaces: Vec<PathBuf>,
    /// `None` if the lab outlives this value: it was detached, or built by another process.
    owned_supervisor: Option<SupervisorHandle>,
}

/// One of a lab's network namespaces. Each server has its own, and all the switches share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Server(Server),
    Switches,
}

/// A supervisor that this process started. It takes its lab down when its standard input closes, so
/// the lab ends even if this process is killed.
#[derive(Clone)]
pub struct SupervisorHandle(Arc<Mutex<Child>>);

impl Lab {
    /// Builds the network and writes each server's default configuration, but starts no daemon.
    /// `program` is the dpillar binary.
    pub fn build(
        program: &Path,
        lab_directory: LabDirectory,
        members: Membership,
        cables: CableSettings,
    ) -> Result<Self> {
        let _lock = lab_directory.create()?;
        let fabric = members.fabric();
        let blueprint = Blueprint {
            n: fabric.n(),
            k: fabric.k(),
            servers: members.filled(),
            absent: members.absent().iter().map(|server| server.0).collect(),
            cables,
        };
        let mut supervisor = spawn_supervisor(program, &lab_directory, &blueprint)?;
        let output = supervisor
            .stdout
            .take()
            .context("the lab's supervisor has no output")?;
        let mut lab = Self {
            lab_directory,
            fabric,
            members,
            cables,
            servers: Vec::new(),
            namespaces: Vec::new(),
            owned_supervisor: Some(SupervisorHandle(Arc::new(Mutex::new(supervisor)))),
        };
        let report = BufReader::new(output).lines().next().transpose()?;
        let report = report.unwrap_or("the lab's supervisor was killed".into());
        ensure!(report == supervisor::BUILT, report);
        lab.refresh()?;
        lab.write_hosts()?;
        key_files::generate(&lab.lab_directory.directory.join(KEY_FILE))?;
        for server in lab.members.servers() {
            fs::write(
                lab.file(server, "yaml"),
                lab.default_config(server).to_yaml(),
            )?;
        }
        Ok(lab)
    }

    /// Connects to a lab that is already up, and joins its user namespace.
    pub fn open(lab_directory: LabDirectory) -> Result<Self> {
        let inventory = inventory(&lab_directory)?;
        lab_directory::join(inventory.supervisor).context("cannot enter the lab")?;
        let members = inventory.blueprint.members()?;
        Ok(Self {
            lab_directory,
            fabric: members.fabric(),
            servers: members.servers().collect(),
            members,
            cables: inventory.blueprint.cables,
            namespaces: inventory.namespaces,
            owned_supervisor: None,
        })
    }

    /// Lets the lab outlive this process.
    pub fn detach(&mut self) -> Result<()> {
        if let Some(SupervisorHandle(supervisor)) = self.owned_supervisor.take() {
            let supervisor = supervisor.lock().unwrap_or_else(PoisonError::into_inner);
            // Any byte will do. After one, the supervisor no longer watches its input.
            let input = supervisor.stdin.as_ref();
            input.context("the lab is going down")?.write_all(b"d")?;
        }
        Ok(())
    }

    /// A handle with which another thread can take the lab down. `None` if the lab outlives this
    /// value.
    pub fn supervisor_handle(&self) -> Option<SupervisorHandle> {
        self.owned_supervisor.clone()
    }

    /// Kills the daemons, and removes the network and the lab directory.
    pub fn down(self) -> Result<()> {
        self.send_request(&SupervisorRequest::Down).map(drop)
    }

    pub fn addressing(&self) -> Addressing {
        Addressing::with_defaults(self.fabric)
    }

    /// The path of a server's configuration (`yaml`), control socket (`sock`) or `log`.
    pub fn file(&self, server: Server, extension: &str) -> PathBuf {
        self.lab_directory.file(self.fabric, server, extension)
    }

    /// Edits a server's configuration file. One that is left without a key accepts unsigned frames.
    pub fn configure(&self, server: Server, edit: impl FnOnce(&mut Config)) -> Result<()> {
        let path = self.file(server, "yaml");
        let mut config = Config::load(&path)?;
        edit(&mut config);
        config.accept_unsigned |= config.key_files.is_empty();
        // If the edit changed n or k, the old membership no longer applies: use the whole fabric.
        if config.members.fabric() != config.fabric() {
            config.members = Membership::whole(config.fabric());
        }
        Ok(fs::write(path, config.to_yaml())?)
    }

    /// Lets the switches receive frames that XDP sends. A veth does so only with GRO on, which is
    /// not the default here because it slows all other frames.
    pub fn accept_xdp(&self) -> Result<()> {
        let ports_of = |server| Port::BOTH.map(|port| wiring::switch_port_name(server, port));
        let mut ports = self.members.servers().flat_map(ports_of);
        let turn_on = || ports.try_for_each(|name| ethtool::set(&name, OffloadFeature::Gro, true));
        let outcome = self.within(Place::Switches, turn_on)?;
        outcome.context("cannot turn GRO on for a switch's port")
    }

    /// Starts these servers' daemons, skipping any that is running already.
    pub fn start(&self, servers: impl IntoIterator<Item = Server>) -> Result<()> {
        let servers = servers.into_iter().map(|server| server.0).collect();
        self.send_request(&SupervisorRequest::Start(servers))
            .map(drop)
    }

    /// Starts a server's daemon from another binary. It shares the lab's scheduling group, without
    /// which another lab's daemons could keep it off the processor for seconds.
    pub fn start_binary(&self, server: Server, binary: &Path) -> Result<()> {
        self.send_request(&SupervisorRequest::StartBinary(server.0, binary.into()))
            .map(drop)
    }

    /// Sends a signal to a server's daemon. Does nothing if the daemon is not running.
    pub fn signal(&self, server: Server, signal: Signal) -> Result<()> {
        self.send_request(&SupervisorRequest::Signal(server.0, signal as i32))
            .map(drop)
    }

    /// Sends a signal that ends a daemon, resumes the daemon in case it is paused, and waits for it
    /// to exit.
    pub fn stop(&self, server: Server, signal: Signal) -> Result<DaemonProcess> {
        self.signal(server, signal)?;
        self.signal(server, Signal::SIGCONT)?;
        self.wait_for_exit(server)
    }

    fn wait_for_exit(&self, server: Server) -> Result<DaemonProcess> {
        wait_for("a daemon to exit", || {
            Ok(match self.daemon(server)? {
                DaemonProcess::Running(_) => None,
                ended => Some(ended),
            })
        })
    }

    /// The state of every member's daemon, in index order.
    pub fn daemons(&self) -> Result<Vec<DaemonProcess>> {
        Ok(self.send_request(&SupervisorRequest::List)?.daemons)
    }

    pub fn daemon(&self, server: Server) -> Result<DaemonProcess> {
        Ok(self.daemons()?[self.position(server)])
    }

    /// Sends a request to a daemon's control socket, and returns the reply.
    pub fn ask<T: DeserializeOwned>(&self, server: Server, request: &Request) -> Result<T> {
        api::ask(&self.file(server, "sock"), request)
    }

    pub fn status(&self, server: Server) -> Result<Status> {
        self.ask(server, &Request::Status)
    }

    /// The path of a network namespace, in the form that `nsenter --net` takes.
    pub fn namespace(&self, place: Place) -> &Path {
        match place {
            Place::Server(server) => &self.namespaces[self.position(server)],
            Place::Switches => &self.namespaces[self.namespaces.len() - 1],
        }
    }

    /// Moves the calling thread into a network namespace.
    pub fn enter(&self, place: Place) -> Result<()> {
        let namespace = File::open(self.namespace(place)).context("the lab has gone down")?;
        setns(namespace, CloneFlags::CLONE_NEWNET).context("cannot enter the lab")
    }

    /// Runs `task` on a thread in a network namespace. The sockets and processes that it creates
    /// stay in that namespace.
    pub fn within<T: Send>(&self, place: Place, task: impl FnOnce() -> T + Send) -> Result<T> {
        let outcome = std::thread::scope(|scope| {
            let thread = scope.spawn(|| self.enter(place).map(|()| task()));
            thread.join()
        });
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Runs `task` with a netlink connection to a network namespace.
    pub fn netlink<T: Send>(
        &self,
        place: Place,
        task: impl FnOnce(Netlink) -> Result<T> + Send,
    ) -> Result<T> {
        self.within(place, || task(Netlink::open()?))?
    }

    /// Fetches the membership again, since another process may have resized the lab.
    pub fn refresh(&mut self) -> Result<()> {
        self.apply_inventory(inventory(&self.lab_directory)?)
    }

    fn apply_inventory(&mut self, inventory: Inventory) -> Result<()> {
        self.members = inventory.blueprint.members()?;
        self.servers = self.members.servers().collect();
        self.namespaces = inventory.namespaces;
        Ok(())
    }

    /// A member's position in `servers`, and so in the supervisor's lists.
    fn position(&self, server: Server) -> usize {
        let found = self.servers.binary_search(&server);
        found.expect("a server of this lab")
    }

    fn default_config(&self, server: Server) -> Config {
        let nics = wiring::NICS.map(|name| NicSelector::Name(name.into()));
        Config {
            members: self.members.clone(),
            key_files: vec![KEY_FILE.into()],
            metrics: Some(([0; 4], DEFAULT_METRICS_PORT).into()),
            socket: self.file(server, "sock"),
            ..Config::new(self.addressing(), server, nics)
        }
    }

    fn send_request(&self, request: &SupervisorRequest) -> Result<Inventory> {
        send_request(&self.lab_directory, request)
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if let Some(supervisor) = &self.owned_supervisor {
            supervisor.take_down(|| ());
        }
    }
}

impl SupervisorHandle {
    /// Takes the lab down, and then calls `then`. The lock is held throughout, so a signal handler
    /// can exit from `then` before the main thread gets any further.
    pub fn take_down<T>(&self, then: impl FnOnce() -> T) -> T {
        let mut supervisor = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // `wait` first closes the supervisor's input, which makes it exit.
        let _ = supervisor.wait();
        then()
    }
}

impl From<Server> for Place {
    fn from(server: Server) -> Self {
        Self::Server(server)
    }
}

/// Polls `attempt` until it gives a value or an error, for [`WAIT_TIMEOUT`] at most. `what`
/// completes the error "waited 60s for ...".
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    while start.elapsed() < WAIT_TIMEOUT {
        match attempt()? {
            Some(value) => return Ok(value),
            None => std::thread::sleep(POLL_INTERVAL),
        }
    }
    bail!("waited {WAIT_TIMEOUT:?} for {what}")
}

/// Asks a lab's supervisor for its inventory. Unlike [`Lab::open`], this enters no namespace.
pub fn inventory(lab_directory: &LabDirectory) -> Result<Inventory> {
    send_request(lab_directory, &SupervisorRequest::List)
}

/// Starts the hidden command `lab keep`, which runs [`supervisor::run`].
fn spawn_supervisor(
    program: &Path,
    lab_directory: &LabDirectory,
    blueprint: &Blueprint,
) -> Result<Child> {
    Command::new(program)
        .args(["lab", "keep"])
        .arg(&lab_directory.directory)
        .arg(serde_json::to_string(blueprint)?)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .current_dir("/")
        .spawn()
        .inspect_err(|_| lab_directory.remove())
        .with_context(|| format!("cannot run {}", program.display()))
}

/// Sends one request to a lab's supervisor, and waits for the reply.
fn send_request(lab_directory: &LabDirectory, request: &SupervisorRequest) -> Result<Inventory> {
    let stream = UnixStream::connect(lab_directory.supervisor_socket()).map_err(|_| {
        let name = &lab_directory.name;
        let up = lab_directory.command("up -n 4 -k 3");
        anyhow!("no lab named {name:?} is up: start one with `{up}`, or see `dpillar lab list`")
    })?;
    stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
    let reply: Result<Inventory, String> =
        api::exchange(stream, request).context("the lab's supervisor did not answer")?;
    reply.map_err(anyhow::Error::msg)
}
