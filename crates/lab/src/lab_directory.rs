//! The directory in which a lab keeps its files, and the privileges needed to build or enter a lab.
//!
//! A live lab holds a shared lock (flock) on its directory. That distinguishes it from the files
//! that a killed lab has left behind.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use caps::Capability::{CAP_NET_ADMIN, CAP_NET_RAW, CAP_SYS_ADMIN};
use dpillar_sys::{privileges, tun};
use dpillar_topology::{Fabric, Server, plain_name};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{getegid, geteuid};

/// The name of the lab if `--name` is not given.
pub const DEFAULT_NAME: &str = "default";

/// The longest name of a lab. It keeps the paths of the lab's sockets within the kernel's 107
/// bytes.
const MAX_NAME: usize = 32;

/// The file that marks a directory as a lab's. No other directory has its contents removed.
const MARKER: &str = ".dpillar-lab";

/// A lab's name, and the directory with its configurations, sockets and logs.
#[derive(Clone, Debug)]
pub struct LabDirectory {
    pub name: String,
    pub directory: PathBuf,
}

impl LabDirectory {
    /// The directory of the lab with this name, which need not exist. Call this before
    /// [`gain_privileges`], since the path depends on the user id and that function changes it.
    pub fn named(name: &str) -> Result<Self> {
        let directory = base_directory()?.join(name);
        let name = name.into();
        Ok(Self { name, directory })
    }

    /// Every lab directory of this user's, in the order of their names.
    pub fn all() -> Result<Vec<Self>> {
        let mut labs = Vec::new();
        for entry in fs::read_dir(base_directory()?)? {
            let entry = entry?;
            let name = entry.file_name().display().to_string();
            let directory = entry.path();
            if directory.join(MARKER).exists() {
                labs.push(Self { name, directory });
            }
        }
        labs.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(labs)
    }

    /// A `dpillar lab` command line that acts on this lab: see [`command`].
    pub fn command(&self, arguments: &str) -> String {
        command(&self.name, arguments)
    }

    /// Whether some process holds the directory's lock, which means that the lab is alive.
    pub fn is_held(&self) -> bool {
        File::open(&self.directory).is_ok_and(|directory| directory.try_lock().is_err())
    }

    /// Makes the directory, in place of any that a killed lab left, and locks it as [`Self::hold`]
    /// does.
    pub fn create(&self) -> Result<File> {
        if let Ok(old) = File::open(&self.directory) {
            ensure!(
                old.try_lock().is_ok(),
                "the lab {:?} is already up: take it down with `{}`, or choose another with --name",
                self.name,
                self.command("down")
            );
            ensure!(
                self.directory.join(MARKER).exists() || fs::remove_dir(&self.directory).is_ok(),
                "{} exists and is no lab: choose another --name",
                self.directory.display()
            );
            self.remove();
        }
        let made = fs::create_dir(&self.directory)
            .and_then(|()| fs::write(self.directory.join(MARKER), ""));
        made.with_context(|| format!("cannot make {}", self.directory.display()))?;
        self.hold()
    }

    /// Takes a shared lock on the directory. The lab counts as alive while the returned file is
    /// open.
    pub fn hold(&self) -> Result<File> {
        let directory = File::open(&self.directory)?;
        directory.lock_shared()?;
        Ok(directory)
    }

    /// Removes the directory and everything in it.
    pub fn remove(&self) {
        // If a lab is interrupted as it starts, its files may still be being written, so retry.
        let refilled = |error: std::io::Error| error.kind() == ErrorKind::DirectoryNotEmpty;
        while fs::remove_dir_all(&self.directory).is_err_and(refilled) {}
    }

    pub fn supervisor_socket(&self) -> PathBuf {
        self.directory.join("lab.sock")
    }

    /// The path of a server's configuration (`yaml`), control socket (`sock`) or `log`.
    pub fn file(&self, fabric: Fabric, server: Server, extension: &str) -> PathBuf {
        let name = plain_name(&fabric.name(server));
        self.directory.join(format!("{name}.{extension}"))
    }
}

/// A `dpillar lab` command line to show as a hint. It has `--name` wherever that is needed for it
/// to act on the lab `name` when the user pastes it.
pub fn command(name: &str, arguments: &str) -> String {
    let is_default_selected =
        std::env::var_os("DPILLAR_LAB").is_none_or(|selected| selected == DEFAULT_NAME);
    if name == DEFAULT_NAME && is_default_selected {
        format!("dpillar lab {arguments}")
    } else {
        format!("dpillar lab --name {name} {arguments}")
    }
}

/// Parses the value of `--name`.
pub fn check_name(name: &str) -> Result<String, String> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    if (1..=MAX_NAME).contains(&name.len()) && name.chars().all(plain) {
        return Ok(name.into());
    }
    Err(format!("use 1 to {MAX_NAME} letters, digits, - and _"))
}

/// Gains the capabilities to build a network, by becoming root of a new user namespace if this
/// process lacks them. The kernel allows that only to a process with a single thread.
pub fn gain_privileges() -> Result<()> {
    // Every daemon will need /dev/net/tun, so fail early if it cannot be opened.
    tun::open().map_err(|error| tun::explain(error, "dp0"))?;
    raise_descriptor_limit()?;
    let needed = [CAP_SYS_ADMIN, CAP_NET_ADMIN, CAP_NET_RAW];
    if needed.into_iter().all(privileges::has) {
        return Ok(());
    }
    let (user, group) = (geteuid(), getegid());
    let become_root = || -> std::io::Result<()> {
        unshare(CloneFlags::CLONE_NEWUSER)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("0 {group} 1"))
    };
    become_root().context(
        "a lab needs root or user namespaces, and this system refuses those: run it with sudo, or in a container that has `--cap-add SYS_ADMIN --cap-add NET_ADMIN`",
    )
}

/// Raises the soft limit on open files to the hard limit, since a lab needs several for each
/// server.
pub fn raise_descriptor_limit() -> Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    Ok(())
}

/// Enters the user namespace of the supervisor with this process id, unless this process is in it
/// already. The kernel allows that only to a process with a single thread.
pub fn join(supervisor: u32) -> Result<()> {
    let theirs = File::open(format!("/proc/{supervisor}/ns/user"))?;
    if theirs.metadata()?.ino() != fs::metadata("/proc/self/ns/user")?.ino() {
        setns(theirs, CloneFlags::CLONE_NEWUSER)?;
    }
    Ok(())
}

/// The directory that holds this user's labs. It is made if it is missing.
fn base_directory() -> Result<PathBuf> {
    let user = geteuid();
    let run = Path::new("/run/dpillar-lab");
    let base = match std::env::var_os("DPILLAR_LAB_DIR") {
        Some(chosen) => std::path::absolute(chosen)?,
        None if user.is_root() && make_private(run).is_ok() => run.into(),
        None => format!("/tmp/dpillar-lab-{user}").into(),
    };
    make_private(&base)?;
    Ok(base)
}

/// Makes a directory for this user alone, or checks that an existing one belongs to this user.
/// Another user could have put a directory or a symbolic link in /tmp under the same name.
fn make_private(path: &Path) -> Result<()> {
    if let Err(error) = DirBuilder::new().recursive(true).mode(0o700).create(path)
        && error.kind() != ErrorKind::AlreadyExists
    {
        bail!("cannot make {}: {error}", path.display());
    }
    let found = fs::symlink_metadata(path)?;
    ensure!(
        found.is_dir() && found.uid() == geteuid().as_raw(),
        "{} is not a directory of this user's: name another in DPILLAR_LAB_DIR",
        path.display()
    );
    Ok(())
}
