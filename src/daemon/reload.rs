//! Reloads the configuration on SIGHUP: applies the settings that can change while the daemon runs,
//! and logs those that need a restart. A bad file changes nothing.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use dpillar_config as config;
use dpillar_config::{Config, key_files};
use dpillar_protocol::Settings;
use dpillar_wire::auth::Keyring;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{info, warn};

use super::control::Command;
use super::log::{self, LogLevelHandle};
use super::state::Daemon;

/// A file that takes longer than this to read is reported, though still waited for.
const READ_LIMIT: Duration = Duration::from_secs(3);

/// Reloads the configuration from the file that the daemon was started with.
pub struct Reloader {
    pub path: PathBuf,
    pub log_level: LogLevelHandle,
}

/// The node's settings for a configuration that was read from `path`. Reads the key files.
pub fn settings(config: &Config, path: &Path) -> Result<Settings, config::Error> {
    Ok(Settings {
        addressing: config.addressing,
        members: config.members.clone(),
        has_joined: config.has_joined,
        identity: config.identity,
        ethertype: config.ethertype,
        fold: config.datapath.fold,
        routing: config.routing,
        routes: config.routes.clone(),
        announce: config.announce.clone(),
        timers: config.hello,
        loss: config.loss,
        keyring: Keyring {
            keys: key_files::load(config, path)?,
            accept_unsigned: config.accept_unsigned,
        },
    })
}

impl Reloader {
    /// A bad file is recorded as a problem. An error means that the daemon cannot go on.
    pub async fn reload(&self, daemon: &Daemon) -> Result<()> {
        let path = self.path.clone();
        let old = daemon.config();
        // The file is read on another thread, since a network file system can hang.
        let mut reading = spawn_blocking(move || load(&path, &old));
        let loaded = match timeout(READ_LIMIT, &mut reading).await {
            Ok(loaded) => loaded?,
            Err(_) => {
                daemon.state().reload_error = Some(format!(
                    "the reload has changed nothing yet: reading {} or a key file hangs",
                    self.path.display()
                ));
                reading.await?
            }
        };
        let problem = match loaded {
            Ok((file, settings)) => {
                self.apply(daemon, file, settings).await?;
                None
            }
            Err(error) => Some(format!("the reload failed, and changed nothing: {error}")),
        };
        daemon.state().reload_error = problem;
        Ok(())
    }

    /// Puts in force those settings of the `file` that can change live.
    async fn apply(&self, daemon: &Daemon, file: Config, settings: Settings) -> Result<()> {
        let old = daemon.config();
        let applied = old.with_live_settings(&file);
        let reconfigure = Command::Reconfigure(Box::new(settings));
        daemon.control.tell(reconfigure).await?;
        let _ = self.log_level.reload(applied.log_level);
        info!(changed = %differences(&old, &applied), "configuration reloaded");
        if applied != file {
            let changes = differences(&applied, &file);
            warn!("these changes need a restart: {changes}");
        }
        if old.requires_key() && !applied.requires_key() {
            log::warn_of_no_key();
        }
        daemon.config.replace(applied.into());
        daemon.devices.configure(daemon.config());
        daemon.state().reloaded = Some(file);
        Ok(())
    }
}

/// The configuration as the file has it, and the node's settings once that is applied.
fn load(path: &Path, running: &Config) -> Result<(Config, Settings), config::Error> {
    let file = Config::load(path)?;
    let settings = settings(&running.with_live_settings(&file), path)?;
    Ok((file, settings))
}

/// The names of the settings that differ, as a list for the log.
fn differences(one: &Config, other: &Config) -> String {
    let keys = one.changed_keys(other);
    if keys.is_empty() {
        return "no setting".into();
    }
    keys.join(", ")
}
