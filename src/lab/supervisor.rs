//! The process that holds a lab's namespaces and is the parent of its daemons. However it ends,
//! they end with it, and the kernel removes the rest.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::SignalFd;
use nix::unistd::{Pid, setsid};
use serde::{Deserialize, Serialize};

use super::lab_directory::LabDirectory;
use super::wiring::{Cables, Network};
use crate::sys::process::tie_to_parent;
use crate::topology::{Fabric, Membership, Server};

/// The line that tells the keeper's parent that the lab is built. Any other is an error.
pub const BUILT: &str = "built";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Blueprint {
    pub n: u32,
    pub k: u32,
    /// All of them, if it is not given.
    #[serde(default)]
    pub servers: Option<u32>,
    /// The indices of those among them that are retired.
    #[serde(default)]
    pub absent: Vec<u32>,
    pub cables: Cables,
}

impl Blueprint {
    pub fn members(&self) -> Result<Membership> {
        let fabric = Fabric::new(self.n, self.k)?;
        let filled = Membership::first(fabric, self.servers.unwrap_or(fabric.server_count()))?;
        let absent: Vec<_> = self.absent.iter().copied().map(Server).collect();
        Ok(filled.without(&absent)?)
    }

    /// A retired server stays so, unless the lab shrinks past its place.
    fn resized(&self, servers: u32) -> Result<Self> {
        let filled = Membership::first(Fabric::new(self.n, self.k)?, servers)?;
        let mut resized = self.clone();
        resized.servers = Some(servers);
        resized.absent.retain(|&it| filled.contains(Server(it)));
        Ok(resized)
    }
}

/// Each is answered with the [`Inventory`], or an error.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    List,
    /// Starts those of these servers' daemons that are not running.
    Start(Vec<u32>),
    /// Starts a server's daemon from another binary, for the tests that mix releases.
    #[cfg(feature = "internals")]
    StartBinary(u32, PathBuf),
    Signal(u32, i32),
    /// Rewires the lab for so many servers. Those that go are killed.
    Resize(u32),
    Down,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inventory {
    pub blueprint: Blueprint,
    /// A running lab may have been started by the first release, which stores this as `keeper`.
    #[serde(rename = "keeper")]
    pub supervisor: u32,
    /// Each server's, in index order, and then the switches'.
    pub namespaces: Vec<PathBuf>,
    pub daemons: Vec<Process>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Process {
    NotStarted,
    Running(u32),
    /// With the status that a shell would give.
    Exited(i32),
}

impl Process {
    /// Whether it is running, and not paused.
    pub fn answers(self) -> bool {
        let Self::Running(pid) = self else {
            return false;
        };
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"));
        status.is_ok_and(|status| !status.contains("\nState:\tT"))
    }
}

struct Supervisor {
    lab_directory: LabDirectory,
    /// Looked up once, so that a daemon restarted after an upgrade is the new one.
    program: PathBuf,
    blueprint: Blueprint,
    fabric: Fabric,
    /// `None` until it is built.
    network: Option<Network>,
    daemons: BTreeMap<Server, Option<Child>>,
    down: bool,
}

/// Keeps the lab until told to stop, or until standard input ends without having given a byte.
pub fn run(lab_directory: LabDirectory, blueprint: Blueprint) -> Result<()> {
    let _held = lab_directory.hold()?;
    // Ctrl-C is for whoever started the lab to act on.
    // The scheduler may treat a session as one task, which would undo the priority that each
    // daemon gives its hellos.
    if setsid().is_ok() {
        let _ = std::fs::write("/proc/self/autogroup", "-10");
    }
    let endings = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
    let signals = endings | Signal::SIGCHLD;
    signals.thread_block()?;
    let signals = SignalFd::new(&signals)?;
    let mut supervisor = Supervisor {
        fabric: Fabric::new(blueprint.n, blueprint.k)?,
        program: std::env::current_exe()?,
        lab_directory,
        blueprint,
        network: None,
        daemons: BTreeMap::new(),
        down: false,
    };
    let built = supervisor.build();
    let report = built
        .as_ref()
        .map_or_else(|it| format!("{it:#}"), |_| BUILT.into());
    writeln!(std::io::stdout(), "{report}")?;
    let (listener, mut tied) = (built?, true);
    loop {
        let stdin = std::io::stdin();
        let mut fds = [listener.as_fd(), signals.as_fd(), stdin.as_fd()]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let _ = poll(&mut fds[..2 + usize::from(tied)], PollTimeout::NONE);
        let [client, signal, parent] = fds.map(|fd| fd.any().unwrap_or(false));
        if parent {
            tied = false;
            if stdin.lock().read(&mut [0])? == 0 {
                return Ok(());
            }
        }
        if signal {
            if signals
                .read_signal()?
                .is_some_and(|it| it.ssi_signo != Signal::SIGCHLD as u32)
            {
                return Ok(());
            }
            supervisor.inventory();
        }
        if client && let Ok((stream, _)) = listener.accept() {
            let Ok(order) = read_order(&stream) else {
                continue;
            };
            let reply = supervisor
                .obey(&order)
                .map_err(|error| format!("{error:#}"));
            let _ = writeln!(&stream, "{}", serde_json::to_string(&reply)?);
            if matches!(order, Order::Down) {
                return Ok(());
            }
        }
    }
}

fn read_order(stream: &UnixStream) -> Result<Order> {
    stream.set_read_timeout(Some(Duration::from_secs(1)))?;
    stream.set_write_timeout(Some(Duration::from_secs(1)))?;
    let mut line = String::new();
    BufReader::new(stream.take(1 << 16)).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

impl Supervisor {
    fn build(&mut self) -> Result<UnixListener> {
        self.network = Some(Network::new(self.blueprint.cables)?);
        self.wire(self.blueprint.clone())?;
        let path = self.lab_directory.supervisor_socket();
        UnixListener::bind(&path).with_context(|| format!("cannot listen on {}", path.display()))
    }

    fn wire(&mut self, blueprint: Blueprint) -> Result<()> {
        let members = blueprint.members()?;
        let gone = self.daemons.extract_if(.., |&it, _| !members.contains(it));
        end(gone.filter_map(|(_, daemon)| daemon).collect());
        self.network
            .as_mut()
            .context("no network")?
            .wire(&members)?;
        for server in members.servers() {
            self.daemons.entry(server).or_default();
        }
        self.blueprint = blueprint;
        Ok(())
    }

    fn obey(&mut self, order: &Order) -> Result<Inventory> {
        let states = self.inventory().daemons;
        let daemons: BTreeMap<_, _> = self.daemons.keys().copied().zip(states).collect();
        let state = |server: u32| daemons.get(&Server(server)).context("no such server");
        match *order {
            Order::List => {}
            Order::Start(ref servers) => {
                for &server in servers {
                    if !matches!(state(server)?, Process::Running(_)) {
                        self.start(Server(server), self.program.clone())?;
                    }
                }
            }
            #[cfg(feature = "internals")]
            Order::StartBinary(server, ref binary) => {
                let running = matches!(state(server)?, Process::Running(_));
                anyhow::ensure!(!running, "the server's daemon is running already");
                self.start(Server(server), binary.clone())?;
            }
            Order::Signal(server, signal) => {
                if let Process::Running(pid) = *state(server)? {
                    kill(Pid::from_raw(pid as i32), Signal::try_from(signal)?)?;
                }
            }
            Order::Resize(servers) => self.wire(self.blueprint.resized(servers)?)?,
            Order::Down => self.tear_down(),
        }
        Ok(self.inventory())
    }

    fn start(&mut self, server: Server, program: PathBuf) -> Result<()> {
        let file = |extension| self.lab_directory.file(self.fabric, server, extension);
        let log = File::options()
            .create(true)
            .append(true)
            .open(file("log"))?;
        let mut command = Command::new(program);
        command.args(["run", "--config"]).arg(file("yaml"));
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log);
        for name in ["NOTIFY_SOCKET", "WATCHDOG_USEC", "JOURNAL_STREAM"] {
            command.env_remove(name);
        }
        let network = self.network.as_ref().context("no network")?;
        setns(&network.servers[&server], CloneFlags::CLONE_NEWNET)?;
        let child = tie_to_parent(&mut command, Signal::SIGKILL).spawn();
        self.daemons
            .insert(server, Some(child.context("cannot start a daemon")?));
        Ok(())
    }

    /// Reaps any daemon that has ended.
    fn inventory(&mut self) -> Inventory {
        let supervisor = std::process::id();
        let path = |file: &File| format!("/proc/{supervisor}/fd/{}", file.as_raw_fd()).into();
        let state =
            |daemon: &mut Option<Child>| match daemon.as_mut().map(|it| (it.id(), it.try_wait())) {
                None => Process::NotStarted,
                Some((_, Ok(Some(end)))) => {
                    Process::Exited(end.code().unwrap_or(128 + end.signal().unwrap_or(0)))
                }
                Some((pid, _)) => Process::Running(pid),
            };
        let network = self.network.iter();
        let namespaces = network.flat_map(|it| it.servers.values().chain([&it.switches]));
        Inventory {
            blueprint: self.blueprint.clone(),
            supervisor,
            namespaces: namespaces.map(path).collect(),
            daemons: self.daemons.values_mut().map(state).collect(),
        }
    }

    fn tear_down(&mut self) {
        end(std::mem::take(&mut self.daemons)
            .into_values()
            .flatten()
            .collect());
        // Once the directory is gone, its name may be another lab's.
        if !std::mem::replace(&mut self.down, true) {
            self.lab_directory.remove();
        }
    }
}

fn end(mut daemons: Vec<Child>) {
    daemons.iter_mut().for_each(|daemon| drop(daemon.kill()));
    daemons.iter_mut().for_each(|daemon| drop(daemon.wait()));
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.tear_down();
    }
}
