//! Has a running daemon read its configuration again.

use anyhow::{Result, anyhow};
use nix::sys::signal::Signal;

use super::{Lab, wait_for};
use crate::config::{Config, keys};
use crate::metrics::Status;
use crate::topology::Server;

impl Lab {
    /// A server's configuration, if its daemon would accept that and the keys that it names.
    pub fn checked_config(&self, server: Server) -> Result<Config> {
        let path = self.file(server, "yaml");
        let config = Config::load(&path)?;
        keys::load(&config, &path)?;
        Ok(config)
    }

    /// Sends SIGHUP, and waits until the daemon has read `config`, which its file must hold.
    pub fn reload(&self, server: Server, config: &Config) -> Result<Status> {
        // The signal would kill a daemon that has only just started.
        self.wait_running(server)?;
        self.signal(server, Signal::SIGHUP)?;
        let what = format!("{} to reload", self.fabric.name(server));
        let (digest, mut problems) = (config.digest(), String::new());
        let waited = wait_for(&what, || {
            let status = self.status(server)?;
            problems = status.problems.iter().map(|it| format!("; {it}")).collect();
            Ok(Some(status).filter(|it| it.config_digest == digest && !it.reload_failed))
        });
        waited.map_err(|error| anyhow!("{error}{problems}"))
    }
}
