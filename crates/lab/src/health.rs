//! Waits for a lab, a daemon or a link to come up, and explains why if it does not.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use dpillar_config::Config;
use dpillar_metrics::{RunState, Status};
use dpillar_topology::{Port, Server};

use super::supervisor::DaemonProcess;
use super::{Lab, wait_for};

/// A link should come up within this many hello intervals.
const LINK_HELLOS: u32 = 5;
/// The time that a link gets on top of [`LINK_HELLOS`], in case the machine is busy.
const LINK_MARGIN: Duration = Duration::from_secs(10);

impl Lab {
    /// Waits until every server has all its neighbours and knows of no fault. Fails at once if a
    /// daemon has exited.
    ///
    /// The servers are checked round-robin until all of them have passed in a row. `progress` is
    /// called with the number that have so far.
    pub fn wait_healthy(&self, mut progress: impl FnMut(u32)) -> Result<()> {
        let count = self.members.count();
        let mut next = 0;
        // Why the latest check failed, to be appended to the error if the wait times out.
        let mut obstacle = String::new();
        let waited = wait_for("every server to be healthy", || {
            for in_a_row in 1..=count {
                if let Err(why) = self.check_health(self.servers[next as usize]) {
                    obstacle = why;
                    break;
                }
                next = (next + 1) % count;
                progress(in_a_row);
                if in_a_row == count {
                    return Ok(Some(()));
                }
            }
            let exited = |daemon: &DaemonProcess| matches!(daemon, DaemonProcess::Exited(_));
            let Some(position) = self.daemons()?.iter().position(exited) else {
                return Ok(None);
            };
            obstacle.clear();
            Err(self.exit_error(self.servers[position]))
        });
        waited.map_err(|error| anyhow!("{error}{obstacle}"))
    }

    /// Whether every server is healthy now, in the sense of [`Self::wait_healthy`].
    pub fn is_healthy(&self) -> bool {
        let is_healthy = |server| {
            self.is_responsive(server).unwrap_or(false) && self.check_health(server).is_ok()
        };
        self.members.servers().all(is_healthy)
    }

    /// Waits until a daemon that was started reports that it is running. If it exits instead, the
    /// error quotes its log.
    pub fn wait_running(&self, server: Server) -> Result<Status> {
        let what = format!("the daemon of {} to start", self.fabric.name(server));
        wait_for(&what, || match self.daemon(server)? {
            DaemonProcess::Running(_) => {
                let status = self.status(server).ok();
                Ok(status.filter(|status| status.state == RunState::Running))
            }
            _ => Err(self.exit_error(server)),
        })
    }

    /// Waits until the NIC on each of these cables has a link to every working neighbour. A NIC
    /// works if its cable has no fault and its daemon is responsive. Those that do not work are
    /// skipped.
    pub fn wait_linked(&self, cables: &[(Server, Port)]) -> Result<()> {
        let daemons = self.daemons()?;
        let broken = self.broken_cables()?;
        let works = |nic: &(Server, Port)| {
            !broken.contains_key(nic) && daemons[self.position(nic.0)].is_responsive()
        };
        for (server, port) in cables.iter().copied().filter(works) {
            let switch = self.fabric.cable(server, port).0;
            let others = self.members.nics_on(switch).filter(works).count() - 1;
            self.wait_for_neighbors(server, port, others)?;
        }
        Ok(())
    }

    /// Waits until at least `expected` neighbours are up on one port.
    fn wait_for_neighbors(&self, server: Server, port: Port, expected: usize) -> Result<()> {
        let config = Config::load(&self.file(server, "yaml"));
        let hello = config.map_or(Duration::ZERO, |config| config.hello.interval);
        let deadline = Instant::now() + LINK_MARGIN + LINK_HELLOS * hello;
        wait_for("a link to come up", || {
            let status = self.wait_running(server)?;
            let own = status.ports.iter().find(|own| own.port == port);
            let heard = own.map_or(0, |own| own.neighbors_up);
            if heard >= expected {
                return Ok(Some(()));
            }
            let problem = status.problems.first();
            ensure!(
                Instant::now() < deadline,
                "{}/{port} has {heard} of the {expected} neighbours that it should{}",
                status.server,
                problem.map_or(String::new(), |problem| format!(": {problem}"))
            );
            Ok(None)
        })
    }

    /// Whether a server's daemon is running and not paused.
    pub(super) fn is_responsive(&self, server: Server) -> Result<bool> {
        Ok(self.daemon(server)?.is_responsive())
    }

    /// Fails if a server's daemon is dead or paused. The error gives the command that repairs it.
    pub fn ensure_responsive(&self, server: Server) -> Result<()> {
        let state = match self.daemon(server)? {
            daemon if daemon.is_responsive() => return Ok(()),
            DaemonProcess::Running(_) => "paused",
            _ => "dead",
        };
        let name = self.fabric.name(server);
        let repair = self.lab_directory.command(&format!("repair {name}"));
        bail!("the daemon of {name} is {state}: repair it with `{repair}`")
    }

    /// The error for a daemon that has exited, with the reason from its log.
    fn exit_error(&self, server: Server) -> anyhow::Error {
        let log = fs::read_to_string(self.file(server, "log")).unwrap_or_default();
        let name = self.fabric.name(server);
        // A fatal error can take several lines, and is the last thing that a daemon writes. One
        // that is followed by ordinary log lines is from an earlier run.
        let last_error = log.rsplit_once("error: ").map(|(_, rest)| rest.trim());
        let error = last_error.filter(|rest| !rest.contains(" INFO "));
        anyhow!(
            "the daemon of {name} has exited: {}\nIts log: `{}`",
            error.or(log.lines().last()).unwrap_or("it logged nothing"),
            self.lab_directory.command(&format!("logs {name}"))
        )
    }

    /// Checks one server. The error is a clause for the timeout message of [`Self::wait_healthy`].
    fn check_health(&self, server: Server) -> Result<(), String> {
        let why = match self.status(server) {
            Ok(status) if has_converged(&status) => return Ok(()),
            Ok(status) => {
                let problem = status.problems.into_iter().next();
                problem.unwrap_or("it knows of a fault".into())
            }
            Err(error) => error.to_string(),
        };
        Err(format!("; {} is not: {why}", self.fabric.name(server)))
    }
}

/// Whether a server is healthy, knows of no fault, uses the membership in its configuration and has
/// all its neighbours.
fn has_converged(status: &Status) -> bool {
    status.healthy
        && status.faults == 0
        && status.servers == status.servers_configured
        && status
            .ports
            .iter()
            .all(|port| port.neighbors_up == port.neighbors_expected)
}
