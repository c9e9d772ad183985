//! The last release's binary and today's, as a script sees them.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use dpillar_lab::Lab;
use dpillar_testing::{dpillar_binary, released_binary};
use dpillar_topology::Server;
use serde_json::{Value, json};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Binary {
    Released,
    Today,
}

impl Binary {
    pub const BOTH: [Self; 2] = [Self::Released, Self::Today];

    pub fn path(self) -> PathBuf {
        match self {
            Self::Released => released_binary(),
            Self::Today => dpillar_binary().into(),
        }
    }

    /// `arguments` are split at spaces.
    pub fn command(self, arguments: &str) -> Command {
        let mut command = Command::new(self.path());
        command.args(arguments.split_whitespace());
        command
    }

    pub fn run_in(self, directory: &Path, arguments: &str) -> Output {
        let mut command = self.command(arguments);
        command.current_dir(directory).output().unwrap()
    }

    /// The [`outcome`] of a command that asks a server's daemon, whichever binary that runs.
    pub fn ask(self, lab: &Lab, server: Server, arguments: &str) -> Value {
        let mut command = self.command(arguments);
        command.env("DPILLAR_SOCKET", lab.file(server, "sock"));
        outcome(&command.output().unwrap())
    }

    /// Starts it as a server's daemon.
    pub fn start(self, lab: &Lab, server: Server) {
        lab.start_binary(server, &self.path()).unwrap();
    }
}

/// What a script sees of a command: its exit status, and its output if that is JSON.
pub fn outcome(output: &Output) -> Value {
    let mut outcome = json!({ "exit": output.status.code() });
    if let Ok(printed) = serde_json::from_slice(&output.stdout) {
        outcome["json"] = printed;
    }
    outcome
}
