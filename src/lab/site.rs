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

/// Keeps the paths of a lab's sockets within the kernel's 107 bytes.
const MAX_NAME: usize = 32;

/// No directory without this file is ever removed.
const MARKER: &str = ".dpillar-lab";

/// One lab's directory.
#[derive(Clone, Debug)]
pub struct Site {
    pub name: String,
    pub directory: PathBuf,
}

impl Site {
    /// Call it before [`gain_privileges`], which changes who this process seems to be.
    pub fn named(name: &str) -> Result<Self> {
        let user = geteuid();
        let run = Path::new("/run/dpillar-lab");
        let base = match std::env::var_os("DPILLAR_LAB_DIR") {
            Some(chosen) => std::path::absolute(chosen)?,
            None if user.is_root() && make_private(run).is_ok() => run.into(),
            None => format!("/tmp/dpillar-lab-{user}").into(),
        };
        make_private(&base)?;
        let (name, directory) = (name.into(), base.join(name));
        Ok(Self { name, directory })
    }

    /// Makes the directory, in place of any that a killed lab left. The lab lives while some
    /// process holds the file that this or [`Self::hold`] returns.
    pub fn create(&self) -> Result<File> {
        if let Ok(old) = File::open(&self.directory) {
            ensure!(
                old.try_lock().is_ok(),
                "the lab {:?} is already up: take it down with `dpillar lab down`, or choose another with --name",
                self.name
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

    pub fn keeper_socket(&self) -> PathBuf {
        self.directory.join("lab.sock")
    }

    /// A server's `yaml`, `sock` or `log`.
    pub fn file(&self, fabric: Fabric, server: Server, extension: &str) -> PathBuf {
        let name = plain_name(&fabric.name(server));
        self.directory.join(format!("{name}.{extension}"))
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
    // A lab takes some descriptors for each server.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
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

/// Enters the user namespace of a lab's keeper, if it has one of its own. This process must then
/// have one thread.
pub fn join(keeper: u32) -> Result<()> {
    let theirs = File::open(format!("/proc/{keeper}/ns/user"))?;
    if theirs.metadata()?.ino() != fs::metadata("/proc/self/ns/user")?.ino() {
        setns(theirs, CloneFlags::CLONE_NEWUSER)?;
    }
    Ok(())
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
