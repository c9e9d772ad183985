//! The ways to install and run dpillar: Cargo, the Debian package under systemd, Ansible, and
//! Compose.
//!
//! They need root and a Docker engine, and pull no image: see `standins.sh`.

mod ansible;
mod compose;
mod docker;
mod install;
mod systemd;

use std::path::Path;
use std::process::Command;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs a command that must succeed. Returns its standard output, trimmed.
#[track_caller]
fn ok(command: &mut Command) -> String {
    let output = command.output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [out, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "{command:?}\n{out}\n{errors}");
    out.trim().into()
}

/// One of the project's scripts.
fn script(path: &str) -> Command {
    let mut command = Command::new(Path::new(ROOT).join(path));
    command.current_dir(ROOT);
    command
}

fn standins(what: &str) -> Command {
    let mut command = script("integration/deploy/standins.sh");
    command.arg(what);
    command
}

/// Where the dependencies were compiled for these tests.
fn target() -> &'static Path {
    Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap()
}
