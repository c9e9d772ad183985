//! SIGHUP: takes from the file what can change while running, and names what cannot.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{info, warn};

use super::log::Verbosity;
use super::{Daemon, log};
use crate::config;
use crate::config::{Config, keys};
use crate::protocol::Settings;
use crate::wire::seal::Keyring;

/// A file that takes longer than this to read is reported, though still waited for.
const READ_LIMIT: Duration = Duration::from_secs(3);

pub struct Reloads {
    path: PathBuf,
    verbosity: Verbosity,
}

/// What a reload has read.
struct Loaded {
    /// As the file has it.
    file: Config,
    /// The running configuration, with the file's live keys.
    applied: Config,
    settings: Settings,
}

/// What the node needs, keys included.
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

impl Reloads {
    pub fn new(path: &Path, verbosity: Verbosity) -> Self {
        let path = path.into();
        Self { path, verbosity }
    }

    pub async fn reload(&self, daemon: &Daemon) -> Result<()> {
        let (path, old) = (self.path.clone(), daemon.config());
        // A file system can hang, as one on the network does.
        let mut reading = spawn_blocking(move || load(&path, &old));
        let loaded = match timeout(READ_LIMIT, &mut reading).await {
            Ok(loaded) => loaded?,
            Err(_) => {
                daemon.lock().reload_error = Some(format!(
                    "the reload has changed nothing yet: reading {} or a key file hangs",
                    self.path.display()
                ));
                reading.await?
            }
        };
        let problem = match loaded {
            Ok(loaded) => self.apply(daemon, loaded).await.map(|()| None)?,
            Err(error) => Some(format!("the reload failed, and changed nothing: {error}")),
        };
        daemon.lock().reload_error = problem;
        Ok(())
    }

    async fn apply(&self, daemon: &Daemon, loaded: Loaded) -> Result<()> {
        let Loaded {
            file,
            applied,
            settings,
        } = loaded;
        let (control, old) = (&daemon.control, daemon.config());
        control
            .ask(|it, now| it.node.reconfigure(settings, now))
            .await?;
        self.verbosity.set(applied.log_level);
        info!(changed = %differences(&old, &applied), "configuration reloaded");
        if applied != file {
            let changes = differences(&applied, &file);
            warn!("these changes need a restart: {changes}");
        }
        if old.requires_key() && !applied.requires_key() {
            log::warn_of_no_key();
        }
        daemon.config.store(Arc::new(applied));
        daemon.lock().reloaded = Some(file);
        daemon.devices.wake();
        Ok(())
    }
}

fn load(path: &Path, running: &Config) -> Result<Loaded, config::Error> {
    let file = Config::load(path)?;
    let applied = live_part(running, &file);
    Ok(Loaded {
        settings: settings(&applied, path)?,
        file,
        applied,
    })
}

fn live_part(old: &Config, new: &Config) -> Config {
    // Routes name servers and prefixes of their own file's fabric.
    let routes = if new.addressing == old.addressing {
        new
    } else {
        old
    };
    let routing = if new.routing.works_with(old.routing) {
        new
    } else {
        old
    };
    // A file that also changes the identity may leave the running server out.
    let fits = new.fabric() == old.fabric() && new.members.contains(old.identity);
    Config {
        members: if fits { new } else { old }.members.clone(),
        routes: routes.routes.clone(),
        announce: routes.announce.clone(),
        routing: routing.routing,
        hello: new.hello,
        loss: new.loss,
        key_files: new.key_files.clone(),
        accept_unsigned: new.accept_unsigned,
        log_level: new.log_level,
        ..old.clone()
    }
}

fn differences(one: &Config, other: &Config) -> String {
    let pairs = one.settings().into_iter().zip(other.settings());
    let keys: Vec<_> = pairs.filter(|(a, b)| a != b).map(|(a, _)| a.0).collect();
    if keys.is_empty() {
        return "no setting".into();
    }
    keys.join(", ")
}
