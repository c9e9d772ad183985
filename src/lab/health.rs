//! Waits for a lab, or a part of it, to work, and says why if it does not.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};

use super::supervisor::Process;
use super::{Lab, wait_for};
use crate::config::Config;
use crate::metrics::{State, Status};
use crate::topology::{Port, Server};

/// A link comes up within a few hellos. A busy machine gets this long on top of them.
const LINK_MARGIN: Duration = Duration::from_secs(10);
const LINK_HELLOS: u32 = 5;

impl Lab {
    /// Waits until every server has all its neighbours and knows of no fault. `progress` is told
    /// how many servers are so far.
    pub fn wait_healthy(&self, mut progress: impl FnMut(u32)) -> Result<()> {
        let (mut next, mut in_a_row, count) = (0, 0, self.members.count());
        let mut obstacle = String::new();
        let waited = wait_for("every server to be healthy", || {
            while let Ok(()) = self
                .check(self.servers[next as usize])
                .map_err(|why| obstacle = why)
            {
                (next, in_a_row) = ((next + 1) % count, in_a_row + 1);
                progress(in_a_row);
                if in_a_row == count {
                    return Ok(Some(()));
                }
            }
            in_a_row = 0;
            let exited = |it: &Process| matches!(it, Process::Exited(_));
            let Some(position) = self.daemons()?.iter().position(exited) else {
                return Ok(None);
            };
            obstacle.clear();
            Err(self.exit_error(self.servers[position]))
        });
        waited.map_err(|error| anyhow!("{error}{obstacle}"))
    }

    pub fn is_healthy(&self) -> bool {
        let is_well = |server| self.answers(server).unwrap_or(false) && self.check(server).is_ok();
        self.members.servers().all(is_well)
    }

    /// Waits until a daemon that was started is running. If it exits instead, its last words are
    /// the error.
    pub fn wait_running(&self, server: Server) -> Result<Status> {
        let what = format!("the daemon of {} to start", self.fabric.name(server));
        wait_for(&what, || match self.daemon(server)? {
            Process::Running(_) => {
                let status = self.status(server).ok();
                Ok(status.filter(|status| status.state == State::Running))
            }
            _ => Err(self.exit_error(server)),
        })
    }

    /// Waits until the NIC on each of these cables hears all that it can: the NICs on its switch
    /// whose cables are sound and whose daemons run.
    pub fn wait_linked(&self, cables: &[(Server, Port)]) -> Result<()> {
        let (daemons, broken) = (self.daemons()?, self.broken_cables()?);
        let works = |nic: &(Server, Port)| {
            !broken.contains_key(nic) && daemons[self.position(nic.0)].answers()
        };
        for (server, port) in cables.iter().copied().filter(works) {
            let switch = self.fabric.cable(server, port).0;
            let others = self.members.nics_on(switch).filter(works).count() - 1;
            self.wait_for_neighbors(server, port, others)?;
        }
        Ok(())
    }

    fn wait_for_neighbors(&self, server: Server, port: Port, expected: usize) -> Result<()> {
        let config = Config::load(&self.file(server, "yaml"));
        let hello = config.map_or(Duration::ZERO, |config| config.hello.interval);
        let deadline = Instant::now() + LINK_MARGIN + LINK_HELLOS * hello;
        wait_for("a link to come up", || {
            let status = self.wait_running(server)?;
            let own = status.ports.iter().find(|it| it.port == port);
            let heard = own.map_or(0, |it| it.neighbors_up);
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

    /// Fails unless the daemon runs and is not paused, with the command that mends it.
    pub fn ensure_answers(&self, server: Server) -> Result<()> {
        let state = match self.daemon(server)? {
            daemon if daemon.answers() => return Ok(()),
            Process::Running(_) => "paused",
            _ => "dead",
        };
        let name = self.fabric.name(server);
        let repair = self.lab_directory.command(&format!("repair {name}"));
        bail!("the daemon of {name} is {state}: mend it with `{repair}`")
    }

    fn exit_error(&self, server: Server) -> anyhow::Error {
        let log = fs::read_to_string(self.file(server, "log")).unwrap_or_default();
        let name = self.fabric.name(server);
        // An error can take several lines, and is the last thing that a daemon writes.
        let last_run = log.rsplit_once("error: ").map(|(_, rest)| rest.trim());
        let error = last_run.filter(|rest| !rest.contains(" INFO "));
        anyhow!(
            "the daemon of {name} has exited: {}\nIts log: `{}`",
            error.or(log.lines().last()).unwrap_or("it logged nothing"),
            self.lab_directory.command(&format!("logs {name}"))
        )
    }

    fn check(&self, server: Server) -> Result<(), String> {
        let why = match self.status(server) {
            Ok(it)
                if it.healthy
                    && it.faults == 0
                    && it.servers == it.servers_configured
                    && it
                        .ports
                        .iter()
                        .all(|port| port.neighbors_up == port.neighbors_expected) =>
            {
                return Ok(());
            }
            Ok(it) => it
                .problems
                .into_iter()
                .next()
                .unwrap_or("it knows of a fault".into()),
            Err(error) => error.to_string(),
        };
        Err(format!("; {} is not: {why}", self.fabric.name(server)))
    }
}
