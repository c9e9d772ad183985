//! Images, networks and containers that are removed when the test ends, however it does.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::{Arc, LazyLock, Mutex, Weak};

use ipnet::Ipv4Net;
use serde_json::Value;

use crate::{ok, standins};
use dpillar_testing::{eventually, lab_name};

/// The mask of `CAP_NET_ADMIN` and `CAP_NET_RAW`.
pub const NET_CAPABILITIES: u64 = 0x3000;

/// Something of Docker's, under a name that nothing else has.
pub struct DockerObject {
    kind: &'static str,
    pub name: String,
}

/// A running container, by name or id.
pub struct Container(pub String);

/// `arguments` are split at white space.
pub fn docker(arguments: &str) -> Command {
    let mut command = Command::new("docker");
    command.args(arguments.split_whitespace());
    command
}

/// The archive of a small Debian. It is kept between runs.
pub fn system() -> &'static Path {
    static ARCHIVE: LazyLock<PathBuf> = LazyLock::new(|| {
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("debian.tar");
        ok(standins("system").arg(&path));
        path
    });
    &ARCHIVE
}

/// [`system`] as an image, which the tests that run at one time share.
pub fn base() -> Arc<DockerObject> {
    static SHARED: Mutex<Weak<DockerObject>> = Mutex::new(Weak::new());
    let mut shared = SHARED.lock().unwrap();
    shared.upgrade().unwrap_or_else(|| {
        let image = Arc::new(DockerObject::new("image"));
        ok(docker("import").arg(system()).arg(&image.name));
        *shared = Arc::downgrade(&image);
        image
    })
}

/// The first eight /24s in `range` that no Docker network overlaps.
///
/// A fixed choice would fail behind an earlier run that left a network: one that was killed, or one
/// that met Docker 20.10's miscounted "active endpoints", which keep an empty network from removal.
pub fn free_subnets(range: &str) -> Ipv4Net {
    let ids = ok(&mut docker("network ls --quiet"));
    // If another test removes a network meanwhile, this command fails but still lists the others.
    let listing = docker("network inspect --format")
        .arg("{{range .IPAM.Config}}{{println .Subnet}}{{end}}")
        .args(ids.lines())
        .output();
    let listing = String::from_utf8(listing.unwrap().stdout).unwrap();
    let taken: Vec<Ipv4Net> = listing.lines().flat_map(str::parse).collect();
    let is_free = |pool: &Ipv4Net| {
        let overlaps = |subnet: &Ipv4Net| subnet.contains(pool) || pool.contains(subnet);
        !taken.iter().any(overlaps)
    };
    let mut pools = range.parse::<Ipv4Net>().unwrap().subnets(21).unwrap();
    let free = pools.find(is_free);
    free.unwrap_or_else(|| panic!("Docker's networks fill {range}: {taken:?}"))
}

/// Up to eight subnets, and an internal network on each. They lie in the lower half of the range that
/// RFC 2544 sets aside for tests.
pub fn switches(count: usize) -> (Vec<Ipv4Net>, Vec<DockerObject>) {
    // A subnet looks free to the other tests until its network exists.
    static CHOOSING: Mutex<()> = Mutex::new(());
    let _turn = CHOOSING.lock();
    let subnets = free_subnets("198.18.0.0/16").subnets(24).unwrap();
    let with_network = |subnet| (subnet, DockerObject::internal_network(subnet));
    subnets.take(count).map(with_network).unzip()
}

/// Runs a command that cleans up. A failure is shown even if the test passes.
pub fn clean_up(arguments: &str) {
    if let Ok(output) = docker(arguments).output()
        && !output.status.success()
    {
        let errors = String::from_utf8_lossy(&output.stderr);
        let _ = write!(std::io::stderr(), "docker {arguments}: {errors}");
    }
}

impl DockerObject {
    /// Only takes the name, so that what is half made is removed too.
    pub fn new(kind: &'static str) -> Self {
        let name = format!("dpillar-{}", lab_name());
        Self { kind, name }
    }

    pub fn internal_network(subnet: Ipv4Net) -> Self {
        let network = Self::new("network");
        let name = &network.name;
        ok(&mut docker(&format!(
            "network create --internal --subnet {subnet} {name}"
        )));
        network
    }
}

impl Drop for DockerObject {
    fn drop(&mut self) {
        let Self { kind, name } = self;
        let force = if *kind == "network" { "" } else { "--force" };
        clean_up(&format!("{kind} rm {force} {name}"));
    }
}

impl Container {
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        ok(&mut self.shell(script))
    }

    pub fn attempt(&self, script: &str) -> Output {
        self.shell(script).output().unwrap()
    }

    pub fn succeeds(&self, script: &str) -> bool {
        self.attempt(script).status.success()
    }

    #[track_caller]
    pub fn wait_until(&self, script: &str) {
        eventually(script, || self.succeeds(script));
    }

    /// The capabilities that any thread of a process has in one set, such as `CapPrm`.
    #[track_caller]
    pub fn capabilities(&self, pid: &str, set: &str) -> u64 {
        // A thread of the pool may end meanwhile.
        let masks = self.sh(&format!(
            "grep -hs {set} /proc/{pid}/task/*/status | cut -f2"
        ));
        let masks = masks.lines().map(|it| u64::from_str_radix(it, 16).unwrap());
        masks.fold(0, |all, mask| all | mask)
    }

    #[track_caller]
    pub fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.sh(script)).unwrap()
    }

    pub fn inspect(&self) -> Value {
        let text = ok(docker("container inspect").arg(&self.0));
        serde_json::from_str::<Value>(&text).unwrap()[0].take()
    }

    #[track_caller]
    pub fn copy_in(&self, from: impl AsRef<Path>, to: &str) {
        ok(docker("cp")
            .arg(from.as_ref())
            .arg(format!("{}:{to}", self.0)));
    }

    fn shell(&self, script: &str) -> Command {
        let mut command = docker("exec");
        command.args([&self.0, "sh", "-ec", script]);
        command
    }
}
