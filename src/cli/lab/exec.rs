use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

use crate::cli::usage;
use crate::lab::{Lab, Place, parse_server};

/// Run a program on one of a lab's servers
///
/// It sees that server's network, and there `dpillar status` and its like ask that server's
/// daemon. The exit status is the program's.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar lab exec 0:000 -- ping -c 3 10.77.0.15
  dpillar lab exec 0:000 -- dpillar traceroute 1:110
  dpillar lab exec switches -- tcpdump -i s0r")]
pub struct Args {
    /// A server's name or address, or `switches` for the namespace of the bridges
    server: String,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    command: Vec<OsString>,
}

pub fn run(lab: &Lab, args: Args) -> Result<()> {
    let mut command = Command::new(&args.command[0]);
    command.args(&args.command[1..]);
    let place = if args.server == "switches" {
        Place::Switches
    } else {
        let server = parse_server(&lab.members, &args.server).map_err(usage)?;
        command.env("DPILLAR_SOCKET", lab.file(server, "sock"));
        server.into()
    };
    command.env("DPILLAR_LAB", &lab.site.name);
    command.envs(
        lab.site
            .directory
            .parent()
            .map(|base| ("DPILLAR_LAB_DIR", base)),
    );
    // So that `dpillar` is this binary, wherever it is.
    let (own, path) = (env::current_exe()?, env::var_os("PATH").unwrap_or_default());
    let directories = own.parent().map(Into::into).into_iter();
    command.env(
        "PATH",
        env::join_paths(directories.chain(env::split_paths(&path)))?,
    );
    lab.enter(place)?;
    let _ = show_own_devices();
    Err(command.exec()).with_context(|| format!("cannot run {}", args.command[0].display()))
}

/// /sys lists the devices of the namespace that it was mounted in. A container may forbid this.
fn show_own_devices() -> nix::Result<()> {
    const NONE: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NONE, "/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)?;
    mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE)
}
