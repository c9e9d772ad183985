//! The supervisor: the process that holds a lab's namespaces and is the parent of its daemons.
//!
//! It serves requests on a Unix socket, one line of JSON each. However it ends, the daemons are
//! killed with it, and the kernel then removes the namespaces and their devices.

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
use dpillar_sys::process::tie_to_parent;
use dpillar_topology::{Fabric, Membership, Server};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::SignalFd;
use nix::unistd::{Pid, setsid};
use serde::{Deserialize, Serialize};

use super::lab_directory::LabDirectory;
use super::wiring::{CableSettings, Network};

/// The line that the supervisor prints for its parent once the lab is built. Any other line is an
/// error message.
pub(super) const BUILT: &str = "built";
/// Clients are served one at a time, so one that stalls is dropped after this long.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REQUEST_BYTES: u64 = 1 << 16;

/// The description from which a supervisor builds its lab.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Blueprint {
    pub n: u32,
    pub k: u32,
    /// How many servers there are in fill order, retired ones included.
    pub servers: u32,
    /// The indices of the retired servers.
    pub absent: Vec<u32>,
    pub cables: CableSettings,
}

impl Blueprint {
    pub fn members(&self) -> Result<Membership> {
        let filled = Membership::first(Fabric::new(self.n, self.k)?, self.servers)?;
        let absent: Vec<_> = self.absent.iter().copied().map(Server).collect();
        Ok(filled.without(&absent)?)
    }

    /// The blueprint for another number of servers. A retired server stays retired, unless the lab
    /// shrinks past its place.
    fn resized(&self, servers: u32) -> Result<Self> {
        let filled = Membership::first(Fabric::new(self.n, self.k)?, servers)?;
        let mut resized = self.clone();
        resized.servers = servers;
        resized
            .absent
            .retain(|&index| filled.contains(Server(index)));
        Ok(resized)
    }
}

/// A request to the supervisor, which replies with the [`Inventory`] or an error. Servers are given
/// by index.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum SupervisorRequest {
    /// Changes nothing, and so only fetches the inventory.
    List,
    /// Starts these servers' daemons, skipping any that is running already.
    Start(Vec<u32>),
    /// Starts a server's daemon from another binary, for the tests that mix releases.
    StartBinary(u32, PathBuf),
    /// Sends a server's daemon the signal with this number, if the daemon is running.
    Signal(u32, i32),
    /// Rewires the lab for this many servers. The daemons of those that leave are killed.
    Resize(u32),
    /// Takes the lab down. The supervisor exits after its reply.
    Down,
}

/// What a lab consists of, and the state of its daemons.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inventory {
    pub blueprint: Blueprint,
    /// The supervisor's process id. A lab outlives an upgrade, so the name on the socket is fixed.
    #[serde(rename = "keeper")]
    pub supervisor: u32,
    /// The network namespace of each server, in index order, and last that of the switches.
    pub namespaces: Vec<PathBuf>,
    /// The state of each server's daemon, in index order.
    pub daemons: Vec<DaemonProcess>,
}

/// The state of a server's daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DaemonProcess {
    NotStarted,
    /// Alive with this process id, though perhaps paused.
    Running(u32),
    /// Ended with this status. As in a shell, death by a signal gives 128 plus the signal's number.
    Exited(i32),
}

impl DaemonProcess {
    /// The state of a child, which is reaped if it has ended.
    fn of(child: &mut Child) -> Self {
        match child.try_wait() {
            Ok(Some(status)) => {
                Self::Exited(status.code().unwrap_or(128 + status.signal().unwrap_or(0)))
            }
            _ => Self::Running(child.id()),
        }
    }

    /// Whether the daemon is running and not paused, so that it can answer a request.
    pub fn is_responsive(self) -> bool {
        let Self::Running(pid) = self else {
            return false;
        };
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"));
        status.is_ok_and(|status| !status.contains("\nState:\tT"))
    }
}

/// The state of the supervisor process. Dropping it takes the lab down.
struct Supervisor {
    lab_directory: LabDirectory,
    /// The path of the dpillar binary. It is looked up once, at the start, so that a daemon that is
    /// restarted after an upgrade runs the new file at that path.
    program: PathBuf,
    blueprint: Blueprint,
    fabric: Fabric,
    network: Network,
    /// Every member, with its latest daemon if one has been started.
    daemons: BTreeMap<Server, Option<Child>>,
    /// Whether the lab directory has been removed.
    is_down: bool,
}

/// Builds the lab, reports the outcome on standard output, and supervises the lab until it ends.
pub fn run(lab_directory: LabDirectory, blueprint: Blueprint) -> Result<()> {
    let _lock = lab_directory.hold()?;
    start_session();
    let signals = open_signal_fd()?;
    let built = Supervisor::build(lab_directory, blueprint);
    let report = match &built {
        Ok(_) => BUILT.into(),
        Err(error) => format!("{error:#}"),
    };
    writeln!(std::io::stdout(), "{report}")?;
    let (mut supervisor, listener) = built?;
    supervisor.serve(&listener, &signals)
}

/// Leaves the terminal's session, so that Ctrl-C reaches only the command that started the lab.
fn start_session() {
    if setsid().is_ok() {
        // With autogrouping, the scheduler treats a session as one task, which would cancel the
        // priority that each daemon gives its hellos. So the whole session gets nice -10.
        let _ = std::fs::write("/proc/self/autogroup", "-10");
    }
}

/// Blocks SIGCHLD and the signals that end the lab, and returns a descriptor that delivers them.
fn open_signal_fd() -> Result<SignalFd> {
    use Signal::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
    let signals = SigSet::from_iter([SIGTERM, SIGINT, SIGHUP, SIGCHLD]);
    signals.thread_block()?;
    Ok(SignalFd::new(&signals)?)
}

fn read_request(stream: &UnixStream) -> Result<SupervisorRequest> {
    stream.set_read_timeout(Some(CLIENT_TIMEOUT))?;
    stream.set_write_timeout(Some(CLIENT_TIMEOUT))?;
    let mut line = String::new();
    BufReader::new(stream.take(MAX_REQUEST_BYTES)).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

impl Supervisor {
    /// Builds the network, and opens the socket on which requests arrive.
    fn build(lab_directory: LabDirectory, blueprint: Blueprint) -> Result<(Self, UnixListener)> {
        let path = lab_directory.supervisor_socket();
        let mut supervisor = Self {
            fabric: Fabric::new(blueprint.n, blueprint.k)?,
            program: std::env::current_exe()?,
            network: Network::new(blueprint.cables).inspect_err(|_| lab_directory.remove())?,
            lab_directory,
            blueprint: blueprint.clone(),
            daemons: BTreeMap::new(),
            is_down: false,
        };
        supervisor.wire(blueprint)?;
        let listener = UnixListener::bind(&path)
            .with_context(|| format!("cannot listen on {}", path.display()))?;
        Ok((supervisor, listener))
    }

    /// The event loop. It returns when the lab is to end: on [`SupervisorRequest::Down`], on a
    /// signal, or when the parent closes standard input without having detached the lab by writing
    /// a byte.
    fn serve(&mut self, listener: &UnixListener, signals: &SignalFd) -> Result<()> {
        let stdin = std::io::stdin();
        let mut is_detached = false;
        loop {
            let mut fds = [listener.as_fd(), signals.as_fd(), stdin.as_fd()]
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let watched = if is_detached {
                &mut fds[..2]
            } else {
                &mut fds[..]
            };
            let _ = poll(watched, PollTimeout::NONE);
            let [has_client, has_signal, has_input] = fds.map(|fd| fd.any().unwrap_or(false));
            if has_input {
                if stdin.lock().read(&mut [0])? == 0 {
                    return Ok(());
                }
                is_detached = true;
            }
            if has_signal {
                let signal = signals.read_signal()?;
                if signal.is_some_and(|signal| signal.ssi_signo != Signal::SIGCHLD as u32) {
                    return Ok(());
                }
                self.reap_daemons();
            }
            if has_client
                && let Ok((stream, _)) = listener.accept()
                && let Ok(request) = read_request(&stream)
            {
                let reply = self.handle(&request).map_err(|error| format!("{error:#}"));
                let _ = writeln!(&stream, "{}", serde_json::to_string(&reply)?);
                if matches!(request, SupervisorRequest::Down) {
                    return Ok(());
                }
            }
        }
    }

    /// Makes the network match `blueprint`, after killing the daemons of the servers that leave.
    fn wire(&mut self, blueprint: Blueprint) -> Result<()> {
        let members = blueprint.members()?;
        let leaving = self
            .daemons
            .extract_if(.., |&server, _| !members.contains(server));
        kill_all(leaving.filter_map(|(_, daemon)| daemon).collect());
        self.network.wire(&members)?;
        for server in members.servers() {
            self.daemons.entry(server).or_default();
        }
        self.blueprint = blueprint;
        Ok(())
    }

    fn handle(&mut self, request: &SupervisorRequest) -> Result<Inventory> {
        let states = self.reap_daemons();
        let daemons: BTreeMap<_, _> = self.daemons.keys().copied().zip(states).collect();
        let state = |server: u32| daemons.get(&Server(server)).context("no such server");
        match *request {
            SupervisorRequest::List => {}
            SupervisorRequest::Start(ref servers) => {
                for &server in servers {
                    if !matches!(state(server)?, DaemonProcess::Running(_)) {
                        self.start(Server(server), self.program.clone())?;
                    }
                }
            }
            SupervisorRequest::StartBinary(server, ref binary) => {
                let running = matches!(state(server)?, DaemonProcess::Running(_));
                anyhow::ensure!(!running, "the server's daemon is running already");
                self.start(Server(server), binary.clone())?;
            }
            SupervisorRequest::Signal(server, signal) => {
                if let DaemonProcess::Running(pid) = *state(server)? {
                    kill(Pid::from_raw(pid as i32), Signal::try_from(signal)?)?;
                }
            }
            SupervisorRequest::Resize(servers) => self.wire(self.blueprint.resized(servers)?)?,
            SupervisorRequest::Down => self.tear_down(),
        }
        Ok(self.inventory())
    }

    /// Starts a server's daemon in that server's namespace, where the calling thread stays too.
    fn start(&mut self, server: Server, program: PathBuf) -> Result<()> {
        let file = |extension| self.lab_directory.file(self.fabric, server, extension);
        let log = File::options()
            .create(true)
            .append(true)
            .open(file("log"))?;
        let mut command = Command::new(program);
        command.args(["run", "--config"]).arg(file("yaml"));
        command
            .env("STATE_DIRECTORY", file("state"))
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log);
        // A lab may run inside a systemd service, whose environment is not meant for its daemons.
        for name in ["NOTIFY_SOCKET", "WATCHDOG_USEC", "JOURNAL_STREAM"] {
            command.env_remove(name);
        }
        setns(&self.network.servers[&server], CloneFlags::CLONE_NEWNET)?;
        let child = tie_to_parent(&mut command, Signal::SIGKILL).spawn();
        self.daemons
            .insert(server, Some(child.context("cannot start a daemon")?));
        Ok(())
    }

    /// Reaps the daemons that have ended, and returns the state of every daemon in index order.
    fn reap_daemons(&mut self) -> Vec<DaemonProcess> {
        let state = |daemon: &mut Option<Child>| match daemon {
            Some(child) => DaemonProcess::of(child),
            None => DaemonProcess::NotStarted,
        };
        self.daemons.values_mut().map(state).collect()
    }

    fn inventory(&mut self) -> Inventory {
        let supervisor = std::process::id();
        // The namespaces have no names, so clients reach them through this process's descriptors.
        let path = |file: &File| format!("/proc/{supervisor}/fd/{}", file.as_raw_fd()).into();
        let namespaces = self
            .network
            .servers
            .values()
            .chain([&self.network.switches]);
        Inventory {
            blueprint: self.blueprint.clone(),
            supervisor,
            namespaces: namespaces.map(path).collect(),
            daemons: self.reap_daemons(),
        }
    }

    /// Kills every daemon and removes the lab directory.
    fn tear_down(&mut self) {
        let daemons = std::mem::take(&mut self.daemons);
        kill_all(daemons.into_values().flatten().collect());
        // The directory is removed only once, since a new lab may then take its name.
        if !self.is_down {
            self.is_down = true;
            self.lab_directory.remove();
        }
    }
}

/// Kills all the daemons before it waits for any, so that they exit in parallel.
fn kill_all(mut daemons: Vec<Child>) {
    for daemon in &mut daemons {
        let _ = daemon.kill();
    }
    for daemon in &mut daemons {
        let _ = daemon.wait();
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.tear_down();
    }
}
