//! A whole fabric on one machine: real daemons, in network namespaces joined by bridges.

pub mod cable_state;
pub mod experiment;
pub mod faults;
mod health;
pub mod hosts;
pub mod lab_directory;
pub mod loss;
mod names;
mod reload;
mod resize;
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
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::Signal;
use serde::de::DeserializeOwned;

use lab_directory::LabDirectory;
pub use names::parse_server;
use supervisor::{Blueprint, Inventory, Order, Process};
use wiring::Cables;

use crate::config::{Config, DEFAULT_METRICS_PORT, Selector, keys};
use crate::daemon::api;
use crate::daemon::api::Request;
use crate::metrics::Status;
use crate::sys::ethtool;
use crate::sys::ethtool::Offload;
use crate::sys::netlink::Netlink;
use crate::topology::{Addressing, Fabric, Membership, Port, Server};

/// Each takes about 10 MiB, and a share of the CPU for its hellos.
pub const MAX_SERVERS: u32 = 512;
/// The longest wait for something that is expected to happen.
pub const PATIENCE: Duration = Duration::from_secs(60);
const KEY_FILE: &str = "fabric.key";

pub struct Lab {
    pub lab_directory: LabDirectory,
    pub fabric: Fabric,
    pub members: Membership,
    pub cables: Cables,
    /// The members in index order, which is that of the keeper's lists.
    servers: Vec<Server>,
    namespaces: Vec<PathBuf>,
    /// `None` if the lab does not end with this value.
    leash: Option<Leash>,
}

/// Where a program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Server(Server),
    Switches,
}

/// The hold on a keeper that this process started.
#[derive(Clone)]
pub struct Leash(Arc<Mutex<Child>>);

impl Lab {
    /// Builds the network and writes each server's usual configuration, but starts no daemon.
    /// `program` is the dpillar binary.
    pub fn build(
        program: &Path,
        lab_directory: LabDirectory,
        members: Membership,
        cables: Cables,
    ) -> Result<Self> {
        let (_held, fabric) = (lab_directory.create()?, members.fabric());
        let (n, k, servers) = (fabric.n(), fabric.k(), Some(members.filled()));
        let mut command = Command::new(program);
        command.args(["lab", "keep"]).arg(&lab_directory.directory);
        command.arg(serde_json::to_string(&Blueprint {
            n,
            k,
            servers,
            absent: members.absent().iter().map(|server| server.0).collect(),
            cables,
        })?);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let spawned = command
            .current_dir("/")
            .spawn()
            .inspect_err(|_| lab_directory.remove());
        let mut supervisor =
            spawned.with_context(|| format!("cannot run {}", program.display()))?;
        let output = supervisor
            .stdout
            .take()
            .context("the lab's keeper has no output")?;
        let mut lab = Self {
            lab_directory,
            fabric,
            members,
            cables,
            servers: Vec::new(),
            namespaces: Vec::new(),
            leash: Some(Leash(Arc::new(Mutex::new(supervisor)))),
        };
        let report = BufReader::new(output).lines().next().transpose()?;
        let report = report.unwrap_or("the lab's keeper was killed".into());
        ensure!(report == supervisor::BUILT, report);
        lab.refresh()?;
        lab.write_hosts()?;
        keys::generate(&lab.lab_directory.directory.join(KEY_FILE))?;
        for server in lab.members.servers() {
            fs::write(lab.file(server, "yaml"), lab.usual_config(server).to_yaml())?;
        }
        Ok(lab)
    }

    /// A lab that is already up.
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
            leash: None,
        })
    }

    /// Lets the lab outlive this process.
    pub fn detach(&mut self) -> Result<()> {
        if let Some(Leash(supervisor)) = self.leash.take() {
            let supervisor = supervisor.lock().unwrap_or_else(PoisonError::into_inner);
            let input = supervisor.stdin.as_ref();
            input.context("the lab is going down")?.write_all(b"d")?;
        }
        Ok(())
    }

    pub fn leash(&self) -> Option<Leash> {
        self.leash.clone()
    }

    pub fn down(self) -> Result<()> {
        self.order(&Order::Down).map(drop)
    }

    pub fn addressing(&self) -> Addressing {
        Addressing::with_defaults(self.fabric)
    }

    /// A server's `yaml`, `sock` or `log`.
    pub fn file(&self, server: Server, extension: &str) -> PathBuf {
        self.lab_directory.file(self.fabric, server, extension)
    }

    /// Edits a server's configuration file.
    pub fn configure(&self, server: Server, edit: impl FnOnce(&mut Config)) -> Result<()> {
        let path = self.file(server, "yaml");
        let mut config = Config::load(&path)?;
        edit(&mut config);
        // An edit to another shape of fabric means all of that one.
        if config.members.fabric() != config.fabric() {
            config.members = Membership::whole(config.fabric());
        }
        Ok(fs::write(path, config.to_yaml())?)
    }

    /// Lets the switches take frames that XDP sends. A veth does so only with GRO on, which has a
    /// price for all other frames.
    pub fn accept_xdp(&self) -> Result<()> {
        let ports_of = |server| Port::BOTH.map(|port| wiring::switch_port_name(server, port));
        let mut ports = self.members.servers().flat_map(ports_of);
        let turn_on = || ports.try_for_each(|name| ethtool::set(&name, Offload::Gro, true));
        let outcome = self.within(Place::Switches, turn_on)?;
        outcome.context("cannot turn GRO on for a switch's port")
    }

    /// Starts those of these daemons that are not running.
    pub fn start(&self, servers: impl IntoIterator<Item = Server>) -> Result<()> {
        let servers = servers.into_iter().map(|server| server.0).collect();
        self.order(&Order::Start(servers)).map(drop)
    }

    /// Starts a server's daemon from another binary. It shares the lab's scheduling group, without
    /// which another lab's daemons could keep it off the processor for seconds.
    #[cfg(feature = "internals")]
    pub fn start_binary(&self, server: Server, binary: &Path) -> Result<()> {
        self.order(&Order::StartBinary(server.0, binary.into()))
            .map(drop)
    }

    pub fn signal(&self, server: Server, signal: Signal) -> Result<()> {
        self.order(&Order::Signal(server.0, signal as i32))
            .map(drop)
    }

    /// Sends a signal that ends a daemon, and waits for that.
    pub fn stop(&self, server: Server, signal: Signal) -> Result<Process> {
        self.signal(server, signal)?;
        self.signal(server, Signal::SIGCONT)?;
        self.wait_for_exit(server)
    }

    fn wait_for_exit(&self, server: Server) -> Result<Process> {
        wait_for("a daemon to exit", || {
            let state = self.daemon(server)?;
            Ok(Some(state).filter(|state| !matches!(state, Process::Running(_))))
        })
    }

    /// In the order of the servers' indices.
    pub fn daemons(&self) -> Result<Vec<Process>> {
        Ok(self.order(&Order::List)?.daemons)
    }

    pub fn daemon(&self, server: Server) -> Result<Process> {
        Ok(self.daemons()?[self.position(server)])
    }

    pub fn ask<T: DeserializeOwned>(&self, server: Server, request: &Request) -> Result<T> {
        api::ask(&self.file(server, "sock"), request)
    }

    pub fn status(&self, server: Server) -> Result<Status> {
        self.ask(server, &Request::Status)
    }

    /// A file that `nsenter --net` takes.
    pub fn namespace(&self, place: Place) -> &Path {
        match place {
            Place::Server(server) => &self.namespaces[self.position(server)],
            Place::Switches => &self.namespaces[self.namespaces.len() - 1],
        }
    }

    /// Moves the calling thread there.
    pub fn enter(&self, place: Place) -> Result<()> {
        let namespace = File::open(self.namespace(place)).context("the lab has gone down")?;
        setns(namespace, CloneFlags::CLONE_NEWNET).context("cannot enter the lab")
    }

    /// Runs `task` there. The sockets and processes that it makes stay there.
    pub fn within<T: Send>(&self, place: Place, task: impl FnOnce() -> T + Send) -> Result<T> {
        let outcome = std::thread::scope(|scope| {
            let thread = scope.spawn(|| self.enter(place).map(|()| task()));
            thread.join()
        });
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn netlink<T: Send>(
        &self,
        place: Place,
        task: impl FnOnce(Netlink) -> Result<T> + Send,
    ) -> Result<T> {
        self.within(place, || task(Netlink::open()?))?
    }

    /// Lists the daemons' metrics in `targets.json`, for Prometheus.
    pub fn write_targets(&self) -> Result<()> {
        let target = |server| format!("{}:{DEFAULT_METRICS_PORT}", self.address(server, false));
        let targets = crate::plan::target_list(&self.members, target);
        Ok(fs::write(
            self.lab_directory.directory.join("targets.json"),
            targets,
        )?)
    }

    /// Learns of any resize that another process has made.
    pub fn refresh(&mut self) -> Result<()> {
        self.take_stock(inventory(&self.lab_directory)?)
    }

    fn take_stock(&mut self, inventory: Inventory) -> Result<()> {
        self.members = inventory.blueprint.members()?;
        self.servers = self.members.servers().collect();
        self.namespaces = inventory.namespaces;
        Ok(())
    }

    fn position(&self, server: Server) -> usize {
        let found = self.servers.binary_search(&server);
        found.expect("a server of this lab")
    }

    fn usual_config(&self, server: Server) -> Config {
        let nics = wiring::NICS.map(|name| Selector::Name(name.into()));
        Config {
            members: self.members.clone(),
            key_files: vec![KEY_FILE.into()],
            metrics: Some(([0; 4], DEFAULT_METRICS_PORT).into()),
            socket: self.file(server, "sock"),
            ..Config::new(self.addressing(), server, nics)
        }
    }

    fn order(&self, what: &Order) -> Result<Inventory> {
        order(&self.lab_directory, what)
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if let Some(leash) = &self.leash {
            leash.end(|| ());
        }
    }
}

impl Leash {
    /// Takes the lab down. No other thread gets past its own call until `then` has returned.
    pub fn end<T>(&self, then: impl FnOnce() -> T) -> T {
        let mut supervisor = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // Waiting closes its input first.
        let _ = supervisor.wait();
        then()
    }
}

impl From<Server> for Place {
    fn from(server: Server) -> Self {
        Self::Server(server)
    }
}

/// Tries until `attempt` gives a value, for [`PATIENCE`] at most.
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        match attempt()? {
            Some(value) => return Ok(value),
            None => std::thread::sleep(Duration::from_millis(20)),
        }
    }
    bail!("waited {PATIENCE:?} for {what}")
}

/// What a lab has, and which of its daemons run. Unlike [`Lab::open`], it enters no namespace.
pub fn inventory(lab_directory: &LabDirectory) -> Result<Inventory> {
    order(lab_directory, &Order::List)
}

fn order(lab_directory: &LabDirectory, order: &Order) -> Result<Inventory> {
    let stream = UnixStream::connect(lab_directory.supervisor_socket()).map_err(|_| {
        let (name, up) = (&lab_directory.name, lab_directory.command("up -n 4 -k 3"));
        anyhow!("no lab named {name:?} is up: start one with `{up}`, or see `dpillar lab list`")
    })?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let reply: Result<Inventory, String> =
        api::exchange(stream, order).context("the lab's keeper did not answer")?;
    reply.map_err(anyhow::Error::msg)
}
