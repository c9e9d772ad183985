//! The `hold-carrier` process, which keeps the host device's carrier between two daemons that
//! systemd does not run.
//!
//! It is a fresh `exec` of this program, because a mere fork would keep the daemon's rings and maps
//! alive. The spare queue is its standard input, and it has nothing else of the daemon's.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::Result;
use dpillar_sys::privileges;
use nix::poll::{PollFd, PollFlags, poll};

/// The hidden subcommand that runs the process.
pub const COMMAND: &str = "hold-carrier";
/// How long the carrier is kept. A daemon that has not started again by then is taken to stay
/// stopped.
const HOLD: Duration = Duration::from_secs(5);
/// How often the process checks for the next daemon. Until it has ended, the device would keep its
/// carrier even if that daemon crashed.
const CHECK_MILLISECONDS: u16 = 25;

/// Starts the process, and does not wait for it.
pub fn spawn(queue: File, control_socket: &Path) -> io::Result<()> {
    // This path leads to the running program even after an upgrade has replaced its file.
    Command::new("/proc/self/exe")
        .arg0("dpillar")
        .arg(COMMAND)
        .arg(std::path::absolute(control_socket)?)
        .current_dir("/")
        .stdin(queue)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .map(drop)
}

/// The body of the process. Returns once another daemon has made `control_socket`, the device has
/// been deleted, or [`HOLD`] has passed.
pub fn run(control_socket: &Path) -> Result<()> {
    privileges::keep_only(&[])?;
    nix::sys::prctl::set_name(c"dpillar-carrier")?;
    close_inherited_files()?;
    let queue = io::stdin();
    let start = Instant::now();
    while start.elapsed() < HOLD && !control_socket.exists() {
        // With no event asked for, only the error of a deleted device ends the wait early.
        let mut device = [PollFd::new(queue.as_fd(), PollFlags::empty())];
        if poll(&mut device, CHECK_MILLISECONDS).is_ok_and(|errors| errors > 0) {
            break;
        }
    }
    Ok(())
}

/// Closes every descriptor above stderr. Whatever started the daemon may have left it a pipe or a
/// lock, as `flock` does.
fn close_inherited_files() -> io::Result<()> {
    let entries = fs::read_dir("/proc/self/fd")?.flatten();
    let numbers = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let open: Vec<RawFd> = numbers.collect();
    for number in open.into_iter().filter(|&fd| fd > libc::STDERR_FILENO) {
        // One of them was the listing's own, and is closed already.
        let _ = nix::unistd::close(number);
    }
    Ok(())
}
