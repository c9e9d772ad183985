//! Where labs keep their files, and how a process gets the right to build or enter one.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use caps::Capability::{CAP_NET_ADMIN, CAP_NET_RAW, CAP_SYS_ADMIN};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{getegid, geteuid};

use crate::daemon::explain_tun_error;
use crate::sys::{privileges, tun};
use crate::topology::{Fabric, Server, plain_name};

pub const DEFAULT_NAME: &str = "default";

/// Keeps the paths of a lab's sockets within the kernel's 107 bytes.
const MAX_NAME: usize = 32;

/// No directory without this file is ever removed.
const MARKER: &str = ".dpillar-lab";

/// One lab's directory.
#[derive(Clone, Debug)]
pub struct LabDirectory {
    pub name: String,
    pub directory: PathBuf,
}

impl LabDirectory {
    /// Call it before [`gain_privileges`], which changes who this process seems to be.
    pub fn named(name: &str) -> Result<Self> {
        let (name, directory) = (name.into(), base_directory()?.join(name));
        Ok(Self { name, directory })
    }

    /// Every lab directory of this user's, in the order of their names.
    pub fn all() -> Result<Vec<Self>> {
        let mut sites = Vec::new();
        for entry in fs::read_dir(base_directory()?)? {
            let entry = entry?;
            let (name, directory) = (entry.file_name().display().to_string(), entry.path());
            if directory.join(MARKER).exists() {
                sites.push(Self { name, directory });
            }
        }
        sites.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(sites)
    }

    /// See [`command`].
    pub fn command(&self, arguments: &str) -> String {
        command(&self.name, arguments)
    }

    /// Whether some process keeps the lab alive.
    pub fn is_held(&self) -> bool {
        File::open(&self.directory).is_ok_and(|directory| directory.try_lock().is_err())
    }

    /// Makes the directory, in place of any that a killed lab left. The lab lives while some
    /// process holds the file that this or [`Self::hold`] returns.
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

    pub fn hold(&self) -> Result<File> {
        let directory = File::open(&self.directory)?;
        directory.lock_shared()?;
        Ok(directory)
    }

    pub fn remove(&self) {
        // A lab that is interrupted as it starts may still be having its files written.
        let refilled = |error: std::io::Error| error.kind() == ErrorKind::DirectoryNotEmpty;
        while fs::remove_dir_all(&self.directory).is_err_and(refilled) {}
    }

    pub fn supervisor_socket(&self) -> PathBuf {
        self.directory.join("lab.sock")
    }

    /// A server's `yaml`, `sock` or `log`.
    pub fn file(&self, fabric: Fabric, server: Server, extension: &str) -> PathBuf {
        let name = plain_name(&fabric.name(server));
        self.directory.join(format!("{name}.{extension}"))
    }
}

/// A `dpillar lab` command line for a hint. It acts on this lab when the user pastes it.
pub fn command(name: &str, arguments: &str) -> String {
    let usual = std::env::var_os("DPILLAR_LAB").is_none_or(|it| it == DEFAULT_NAME);
    match name == DEFAULT_NAME && usual {
        true => format!("dpillar lab {arguments}"),
        false => format!("dpillar lab --name {name} {arguments}"),
    }
}

pub fn check_name(name: &str) -> Result<String, String> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    if (1..=MAX_NAME).contains(&name.len()) && name.chars().all(plain) {
        return Ok(name.into());
    }
    Err(format!("use 1 to {MAX_NAME} letters, digits, - and _"))
}

/// Becomes root of a new user namespace, unless this process can make networks as it is. It must
/// have one thread.
pub fn gain_privileges() -> Result<()> {
    tun::open().map_err(|error| explain_tun_error(error, "dp0"))?;
    raise_descriptor_limit()?;
    if [CAP_SYS_ADMIN, CAP_NET_ADMIN, CAP_NET_RAW].map(privileges::has) == [true; 3] {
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

/// A lab takes some descriptors for each server.
pub fn raise_descriptor_limit() -> Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    Ok(())
}

/// Enters the user namespace of a lab's keeper, if it has one of its own. This process must then
/// have one thread.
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

/// Another user could have put a directory or a link in /tmp under this name.
fn make_private(path: &Path) -> Result<()> {
    match DirBuilder::new().recursive(true).mode(0o700).create(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => {
            bail!("cannot make {}: {error}", path.display())
        }
        _ => {}
    }
    let found = fs::symlink_metadata(path)?;
    ensure!(
        found.is_dir() && found.uid() == geteuid().as_raw(),
        "{} is not a directory of this user's: name another in DPILLAR_LAB_DIR",
        path.display()
    );
    Ok(())
}
