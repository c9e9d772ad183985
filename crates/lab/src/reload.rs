//! Makes a running daemon reload its configuration, and waits until it has.

use anyhow::{Result, anyhow};
use dpillar_config::{Config, keys};
use dpillar_metrics::Status;
use dpillar_topology::Server;
use nix::sys::signal::Signal;

use super::{Lab, wait_for};

impl Lab {
    /// Loads a server's configuration and the keys that it names, with the checks that its daemon
    /// would make.
    pub fn checked_config(&self, server: Server) -> Result<Config> {
        let path = self.file(server, "yaml");
        let config = Config::load(&path)?;
        keys::load(&config, &path)?;
        Ok(config)
    }

    /// Sends SIGHUP, and waits until the daemon reports that it has loaded `config`. The server's
    /// file must already hold that configuration.
    pub fn reload(&self, server: Server, config: &Config) -> Result<Status> {
        // SIGHUP would kill a daemon that has only just started, and does not handle it yet.
        self.wait_running(server)?;
        self.signal(server, Signal::SIGHUP)?;
        let what = format!("{} to reload", self.fabric.name(server));
        let digest = config.digest();
        let mut problems = String::new();
        let waited = wait_for(&what, || {
            let status = self.status(server)?;
            problems = status
                .problems
                .iter()
                .map(|problem| format!("; {problem}"))
                .collect();
            let has_reloaded = status.config_digest == digest && !status.reload_failed;
            Ok(has_reloaded.then_some(status))
        });
        waited.map_err(|error| anyhow!("{error}{problems}"))
    }
}
