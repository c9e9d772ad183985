//! `init` and `join`, which make a server of a host that has two NICs, and all that they share.
//!
//! | file | holds |
//! |---|---|
//! | `mod.rs` | The common options, the writing of the files, and the start of the daemon. |
//! | `init.rs`, `join.rs` | The two commands. |
//! | `nics.rs` | The choice of the two NICs. |
//! | `listen.rs` | The sockets through which an applicant hears the fabric. |

pub mod init;
pub mod join;
mod listen;
mod nics;

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use dpillar_config::{Config, DEFAULT_PATH, NicSelector};
use dpillar_topology::{Addressing, PerPort, Port, Server};
use itertools::Itertools;
use serde_json::json;

use super::error::usage;
use super::output;

/// The paths of the two files, from the directory.
const CONFIG_FILE: &str = "dpillar.yaml";
const KEY_FILE: &str = "keys/fabric.key";
/// This directory exists if systemd is the init system, as `sd_booted` has it.
const SYSTEMD_MARK: &str = "/run/systemd/system";

#[derive(clap::Args)]
struct Options {
    /// The directory for the configuration and the key
    #[arg(long, value_name = "DIR", default_value = "/etc/dpillar")]
    dir: PathBuf,
    /// Write the files, but do not start the daemon
    #[arg(long)]
    no_start: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The configuration of a server that has joined, with these NICs.
fn configuration(addressing: Addressing, identity: Server, nics: PerPort<&str>) -> Config {
    let nics = nics.map(|name| NicSelector::Name(name.into()));
    Config {
        has_joined: true,
        key_files: vec![KEY_FILE.into()],
        ..Config::new(addressing, identity, nics)
    }
}

/// Fails if anything is at `path`, even a link that leads nowhere.
fn check_free(path: &Path) -> Result<()> {
    match path.symlink_metadata() {
        Ok(_) => Err(usage(format!(
            "{} exists, and a fabric may depend on it: move it away, or choose another --dir",
            path.display()
        ))),
        Err(_) => Ok(()),
    }
}

impl Options {
    fn config_path(&self) -> PathBuf {
        self.dir.join(CONFIG_FILE)
    }

    fn key_path(&self) -> PathBuf {
        self.dir.join(KEY_FILE)
    }

    /// Makes the directories, and shows that files can be written there. The daemon's user must be
    /// able to read the configuration whatever the umask is, and only root the key.
    fn prepare(&self) -> Result<()> {
        let prepare = || {
            if !self.dir.exists() {
                fs::create_dir_all(&self.dir)?;
                fs::set_permissions(&self.dir, Permissions::from_mode(0o755))?;
            }
            tempfile::tempfile_in(&self.dir)?;
            let keys = self.key_path().with_file_name("");
            DirBuilder::new().recursive(true).mode(0o700).create(keys)
        };
        prepare().with_context(|| format!("cannot write in {}", self.dir.display()))
    }

    /// Writes the configuration, starts the daemon if it can, and reports. `remarks` follow.
    fn finish(&self, config: &Config, remarks: &[String]) -> Result<()> {
        let (fabric, path) = (config.fabric(), self.config_path());
        let name = fabric.name(config.identity);
        let write = || {
            let mut file = File::create_new(&path)?;
            write!(file, "# Server {name} of {fabric}.\n{}", config.to_yaml())?;
            file.set_permissions(Permissions::from_mode(0o644))?;
            file.sync_all()
        };
        write().with_context(|| format!("cannot write {}", path.display()))?;
        // The unit reads no other file than the default one.
        let has_unit = Path::new(SYSTEMD_MARK).is_dir() && path == Path::new(DEFAULT_PATH);
        let starts = has_unit && !self.no_start;
        let started = if starts { start_unit() } else { Ok(()) };
        let started = started.context("the files are written, but the daemon has not started");
        let is_running = starts && started.is_ok();
        let addresses = Vec::from_iter(config.addressing.addresses(config.identity));
        let [left, right] = Port::BOTH.map(|port| config.interfaces[port].to_string());
        if self.json {
            output::json(&json!({
                "server": name, "addresses": addresses, "left": left, "right": right,
                "config": path, "key": self.key_path(), "started": is_running,
                "remarks": remarks,
            }))?;
            return started;
        }
        output::line(format!(
            "This is server {} of {fabric}, at {}. Its left NIC is {left}, and its right {right}.",
            output::bold(&name),
            addresses.iter().join(" and ")
        ))?;
        let command = match has_unit {
            true => "systemctl enable --now dpillar".into(),
            false => format!(
                "dpillar run {}",
                output::shell_word(&path.to_string_lossy())
            ),
        };
        output::line(match is_running {
            true => format!("Wrote {}, and started the daemon.", path.display()),
            false => format!(
                "Wrote {}. Start the daemon with `{command}`.",
                path.display()
            ),
        })?;
        remarks.iter().try_for_each(output::line)?;
        started
    }
}

/// A daemon may still run on a configuration that has been moved away, so this is a restart.
fn start_unit() -> Result<()> {
    for verb in ["enable", "restart"] {
        let status = Command::new("systemctl")
            .args(["--quiet", verb, "dpillar"])
            .status();
        ensure!(
            status.context("cannot run systemctl")?.success(),
            "`systemctl {verb} dpillar` failed: see `journalctl -u dpillar`"
        );
    }
    Ok(())
}
