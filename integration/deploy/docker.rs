//! Images, networks and containers that are removed when the test ends, however it does.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::{Arc, LazyLock, Mutex, Weak};

use serde_json::Value;

use crate::support::{eventually, lab_name};
use crate::{ok, standins};

/// Something of Docker's, under a name that nothing else has.
pub struct Made {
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
pub fn base() -> Arc<Made> {
    static SHARED: Mutex<Weak<Made>> = Mutex::new(Weak::new());
    let mut shared = SHARED.lock().unwrap();
    shared.upgrade().unwrap_or_else(|| {
        let image = Arc::new(Made::new("image"));
        ok(docker("import").arg(system()).arg(&image.name));
        *shared = Arc::downgrade(&image);
        image
    })
}

impl Made {
    /// Only takes the name, so that what is half made is removed too.
    pub fn new(kind: &'static str) -> Self {
        let name = format!("dpillar-{}", lab_name());
        Self { kind, name }
    }
}

impl Drop for Made {
    fn drop(&mut self) {
        let Self { kind, name } = self;
        let force = if *kind == "network" { "" } else { "--force" };
        let _ = docker(&format!("{kind} rm {force} {name}")).output();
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
