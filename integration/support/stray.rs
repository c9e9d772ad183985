//! Daemons that a test starts by hand.

use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command};

use dpillar::internals::lab::{Lab, wait_for};
use dpillar::topology::Server;
use seccompiler::BpfProgram;

use super::DPILLAR;

/// A daemon that the lab does not know of. It ends with this value.
pub struct Stray(pub Child);

/// `dpillar run` for a server, behind the words of `wrapper`.
pub fn daemon_command(lab: &Lab, server: Server, wrapper: &[&str]) -> Command {
    let words = [wrapper, &[DPILLAR, "run", "--config"]].concat();
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).arg(lab.file(server, "yaml"));
    command
}

pub fn released_binary() -> PathBuf {
    let path = PathBuf::from(DPILLAR).with_file_name("dpillar-released");
    assert!(path.exists(), "integration/test.sh builds {path:?}");
    path
}

impl Stray {
    /// Runs the daemon of the first release as a server.
    pub fn released(lab: &Lab, server: Server) -> Self {
        let mut command = Command::new(released_binary());
        command
            .args(["run", "--config"])
            .arg(lab.file(server, "yaml"));
        Self::start(lab, server, command, None)
    }

    /// It writes to the server's usual log.
    pub fn start(lab: &Lab, at: Server, mut command: Command, filter: Option<BpfProgram>) -> Self {
        let mut options = File::options();
        let log = options.create(true).append(true).open(lab.file(at, "log"));
        command.stderr(log.unwrap());
        let spawn = || {
            if let Some(filter) = &filter {
                seccompiler::apply_filter(filter).unwrap();
            }
            command.spawn().unwrap()
        };
        Self(lab.within(at.into(), spawn).unwrap())
    }

    /// Waits for its exit status.
    pub fn code(mut self) -> Option<i32> {
        let end = wait_for("a daemon to exit", || Ok(self.0.try_wait()?));
        end.unwrap().code()
    }
}

impl Drop for Stray {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
