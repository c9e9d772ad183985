//! Gives a program on a lab's server that server's host name, in a UTS namespace, and lets it
//! resolve the other servers' names, through a private /etc/hosts.
//!
//! Cluster software depends on both. Open MPI names its shared memory after the host, so ranks on
//! different servers would use each other's if the servers had one name. And a program that looks
//! up its own name, to choose an interface, would find the machine's address and not the fabric's.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use dpillar_topology::{Server, plain_name};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::sethostname;

use super::Lab;

const SYSTEM_HOSTS: &str = "/etc/hosts";
/// In a lab's hosts file, this line separates the lab's entries from the machine's.
const MACHINE_ENTRIES: &str = "# From the machine's own /etc/hosts.\n";
/// An argument of `mount` that is left out.
const NONE: Option<&str> = None;

impl Lab {
    /// The name that `dpillar plan` gives a server by default, such as `dp-1-010`.
    pub fn host_name(&self, server: Server) -> String {
        format!("dp-{}", plain_name(&self.fabric.name(server)))
    }

    /// Gives the calling thread, and what it starts, the server's host name and the lab's
    /// /etc/hosts. The thread must have called [`isolate_mounts`].
    pub fn take_host_name(&self, server: Server) -> Result<()> {
        unshare(CloneFlags::CLONE_NEWUTS).context("cannot make a UTS namespace")?;
        sethostname(self.host_name(server)).context("cannot set the host name")?;
        let lab_hosts = self.hosts_file();
        mount(Some(&lab_hosts), SYSTEM_HOSTS, NONE, MsFlags::MS_BIND, NONE)
            .with_context(|| format!("cannot mount the lab's own {SYSTEM_HOSTS}"))
    }

    /// Writes the lab's hosts file: every server, and then the machine's own entries, such as
    /// `localhost`.
    pub(super) fn write_hosts(&self) -> Result<()> {
        let mut text = format!(
            "# The fabric addresses of the lab {:?}.\n",
            self.lab_directory.name
        );
        for server in self.members.servers() {
            for address in self.addressing().addresses(server) {
                text += &format!("{address}\t{}\n", self.host_name(server));
            }
        }
        // Under `lab exec`, /etc/hosts is itself a lab's file, so only its last part is copied.
        let system = fs::read(SYSTEM_HOSTS).unwrap_or_default();
        let system = String::from_utf8_lossy(&system);
        text += MACHINE_ENTRIES;
        text += system.rsplit(MACHINE_ENTRIES).next().unwrap_or_default();
        overwrite(&self.hosts_file(), &text).context("cannot write the lab's hosts file")
    }

    fn hosts_file(&self) -> PathBuf {
        self.lab_directory.directory.join("hosts")
    }
}

/// Moves the calling thread into a new mount namespace, so that the rest of the machine does not
/// see what it mounts.
pub fn isolate_mounts() -> Result<()> {
    let one_way = MsFlags::MS_SLAVE | MsFlags::MS_REC;
    unshare(CloneFlags::CLONE_NEWNS)
        .and_then(|()| mount(NONE, "/", NONE, one_way, NONE))
        .context("cannot make a mount namespace")
}

/// Rewrites a file in place. Running programs have it bind-mounted, so a rename would not reach
/// them. It is not truncated first, since they may be reading it.
fn overwrite(path: &Path, text: &str) -> std::io::Result<()> {
    let mut options = File::options();
    options.write(true).create(true).truncate(false);
    let mut file = options.open(path)?;
    file.write_all(text.as_bytes())?;
    file.set_len(text.len() as u64)?;
    // A program may drop root before it looks up a name.
    file.set_permissions(Permissions::from_mode(0o644))
}
