//! Reloads the configuration on SIGHUP: applies the settings that can change while the daemon runs,
//! and logs those that need a restart. A bad file changes nothing.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use dpillar_config as config;
use dpillar_config::{Config, keys};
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
    path: PathBuf,
    log_level: LogLevelHandle,
}

/// What a reload has read.
struct LoadedConfig {
    /// The configuration as the file has it.
    file: Config,
    /// The running configuration, with the file's values for the settings that can change live.
    applied: Config,
    settings: Settings,
}

/// The node's settings for a configuration that was read from `path`. Reads the key files.
pub fn settings(config: &Config, path: &Path) -> Result<Settings, config::Error> {
    Ok(Settings {
        addressing: config.addressing,
        members: config.members.clone(),
        identity: config.identity,
        ethertype: config.ethertype,
        routing: config.routing,
        routes: config.routes.clone(),
        announce: config.announce.clone(),
        timers: config.hello,
        loss: config.loss,
        keyring: Keyring {
            keys: keys::load(config, path)?,
            accept_unsigned: config.accept_unsigned,
        },
    })
}

impl Reloader {
    pub fn new(path: &Path, log_level: LogLevelHandle) -> Self {
        let path = path.into();
        Self { path, log_level }
    }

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
            Ok(loaded) => {
                self.apply(daemon, loaded).await?;
                None
            }
            Err(error) => Some(format!("the reload failed, and changed nothing: {error}")),
        };
        daemon.state().reload_error = problem;
        Ok(())
    }

    async fn apply(&self, daemon: &Daemon, loaded: LoadedConfig) -> Result<()> {
        let LoadedConfig {
            file,
            applied,
            settings,
        } = loaded;
        let old = daemon.config();
        let reconfigure = Command::Reconfigure(Box::new(settings));
        daemon.control.tell(reconfigure).await?;
        self.log_level.set(applied.log_level);
        info!(changed = %differences(&old, &applied), "configuration reloaded");
        if applied != file {
            let changes = differences(&applied, &file);
            warn!("these changes need a restart: {changes}");
        }
        if old.requires_key() && !applied.requires_key() {
            log::warn_of_no_key();
        }
        daemon.set_config(applied);
        daemon.state().reloaded = Some(file);
        Ok(())
    }
}

fn load(path: &Path, running: &Config) -> Result<LoadedConfig, config::Error> {
    let file = Config::load(path)?;
    let applied = running.with_live_settings(&file);
    Ok(LoadedConfig {
        settings: settings(&applied, path)?,
        file,
        applied,
    })
}

/// The names of the settings that differ, as a list for the log.
fn differences(one: &Config, other: &Config) -> String {
    let keys = one.changed_keys(other);
    if keys.is_empty() {
        return "no setting".into();
    }
    keys.join(", ")
}
