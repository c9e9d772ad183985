//! SIGHUP: takes from the file what can change while running, and names what cannot.

use std::path::Path;
use std::rc::Rc;

use anyhow::Result;
use tracing::{info, warn};

use super::Daemon;
use super::log::{self, Verbosity};
use crate::config::{self, Config, keys};
use crate::node::Settings;
use crate::wire::seal::Keyring;

/// What the node needs, keys included.
pub fn settings(config: &Config, path: &Path) -> Result<Settings, config::Error> {
    Ok(Settings {
        addressing: config.addressing,
        identity: config.identity,
        ethertype: config.ethertype,
        routing: config.routing,
        routes: config.routes.clone(),
        timers: config.hello,
        keyring: Keyring {
            keys: keys::load(config, path)?,
            accept_unsigned: config.accept_unsigned,
        },
    })
}

pub async fn reload(daemon: &Daemon, path: &Path, verbosity: &Verbosity) -> Result<()> {
    let old = daemon.config();
    let loaded = Config::load(path).and_then(|new| {
        let applied = live_part(&old, &new);
        Ok((settings(&applied, path)?, applied, new))
    });
    let (settings, applied, new) = match loaded {
        Ok(loaded) => loaded,
        Err(error) => {
            let problem = format!("the reload failed, and changed nothing: {error}");
            daemon.lock().reload_error = Some(problem);
            return Ok(());
        }
    };
    let control = &daemon.control;
    control
        .ask(|it, now| it.node.reconfigure(settings, now))
        .await?;
    verbosity.set(applied.log_level);
    info!(changed = %differences(&old, &applied), "configuration reloaded");
    if applied != new {
        warn!(
            "these changes need a restart: {}",
            differences(&applied, &new)
        );
    }
    if old.requires_key() && !applied.requires_key() {
        log::warn_of_no_key();
    }
    let mut shared = daemon.lock();
    (shared.config, shared.reload_error) = (Rc::new(applied), None);
    daemon.reconfigured.notify_one();
    Ok(())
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
    Config {
        routes: routes.routes.clone(),
        routing: routing.routing,
        hello: new.hello,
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
