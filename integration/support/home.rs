//! `dpillar lab`, run as a user would.

use std::process::{Command, Output};

use tempfile::TempDir;

use super::{dpillar_binary, eventually};

/// A directory for labs, which takes down any that a failed test leaves in it.
pub struct LabHome(pub TempDir);

impl Default for LabHome {
    fn default() -> Self {
        Self::new()
    }
}

impl LabHome {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(dpillar_binary());
        command.arg("lab").args(arguments.split(' '));
        command.env("DPILLAR_LAB_DIR", self.0.path());
        command
    }

    pub fn run(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    pub fn labs(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.0.path()).unwrap();
        entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect()
    }

    /// How many processes have this directory on their command line: supervisors and daemons.
    pub fn processes(&self) -> usize {
        let entries = std::fs::read_dir("/proc").unwrap().flatten();
        let lines =
            entries.filter_map(|it| std::fs::read_to_string(it.path().join("cmdline")).ok());
        lines
            .filter(|line| line.contains(self.0.path().to_str().unwrap()))
            .count()
    }

    #[track_caller]
    pub fn assert_empty(&self) {
        assert_eq!(self.labs(), [""; 0]);
        eventually("the processes to end", || self.processes() == 0);
    }
}

impl Drop for LabHome {
    fn drop(&mut self) {
        for name in self.labs() {
            self.run(&format!("down --name {name}"));
        }
    }
}
