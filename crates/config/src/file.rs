//! Opens the files that users name, without waiting for ever on what is no ordinary file.
//!
//! A pipe that a shell has made, as for `<(...)` or `/dev/stdin`, is read until its writer ends. A
//! named pipe may never get a writer, so the wait for it is limited.

use std::fs::{self, File, FileType};
use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::statfs::{FsType, fstatfs};

/// How long the other end of a named pipe has to open it. A script starts both ends together.
const PIPE_OPENING: Duration = Duration::from_secs(1);
/// How long the writer of a named pipe has to finish.
const PIPE_WRITING: Duration = Duration::from_secs(3);
/// The file system of the pipes that have no name.
const PIPEFS: FsType = FsType(0x5049_5045);

/// Reads a file or a pipe, up to one byte more than `limit`, so that the caller can tell that it is
/// too large. Anything else is an error of the kind `InvalidInput`.
pub fn read(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let kind = fs::metadata(path)?.file_type();
    let limit = limit as u64 + 1;
    let is_typed = path == Path::new("/dev/stdin") && io::stdin().is_terminal();
    let file = if kind.is_file() || is_typed {
        File::open(path)?
    } else if kind.is_fifo() {
        let mut options = File::options();
        let options = options.read(true).custom_flags(libc::O_NONBLOCK);
        let pipe = options.open(path)?;
        if fstatfs(&pipe)?.filesystem_type() != PIPEFS {
            return read_named_pipe(&pipe, limit);
        }
        blocking(pipe)?
    } else {
        return Err(not_a_file(kind));
    };
    let mut bytes = Vec::new();
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Replaces a file's contents. The path may also be a pipe that has a reader, or a device such as
/// `/dev/stdout`, but not a disk.
pub fn write(path: &Path, bytes: impl AsRef<[u8]>) -> io::Result<()> {
    match fs::metadata(path).map(|found| found.file_type()) {
        Ok(kind) if kind.is_fifo() => open_for_reader(path)?.write_all(bytes.as_ref()),
        Ok(kind) if !kind.is_file() && !kind.is_char_device() => Err(not_a_file(kind)),
        _ => fs::write(path, bytes),
    }
}

/// Fails if something other than an ordinary file, or a link to one, is at `path`.
pub fn check_ordinary(path: &Path) -> io::Result<()> {
    match fs::metadata(path) {
        Ok(found) if !found.is_file() => Err(not_a_file(found.file_type())),
        _ => Ok(()),
    }
}

fn read_named_pipe(pipe: &File, limit: u64) -> io::Result<Vec<u8>> {
    let deadline = Instant::now() + PIPE_WRITING;
    let (mut reader, mut bytes) = (pipe.take(limit), Vec::new());
    let mut wait = PIPE_OPENING;
    while !wait.is_zero() {
        // Linux reports the end of a pipe only once a writer has come and gone.
        let timeout = PollTimeout::try_from(wait).map_err(io::Error::other)?;
        match poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], timeout) {
            Ok(_) | Err(nix::Error::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        match reader.read_to_end(&mut bytes) {
            Ok(_) if bytes.is_empty() => {
                return Err(refusal("it is a named pipe, and nothing writes to it"));
            }
            Ok(_) => return Ok(bytes),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        wait = deadline.saturating_duration_since(Instant::now());
    }
    Err(refusal(&format!(
        "it is a named pipe, and its writer has not finished in {PIPE_WRITING:?}"
    )))
}

/// Opens a pipe for writing, once it has a reader.
fn open_for_reader(path: &Path) -> io::Result<File> {
    let deadline = Instant::now() + PIPE_OPENING;
    let mut options = File::options();
    options.write(true).custom_flags(libc::O_NONBLOCK);
    loop {
        match options.open(path) {
            Err(error) if error.raw_os_error() == Some(libc::ENXIO) => {}
            opened => return blocking(opened?),
        }
        if Instant::now() > deadline {
            return Err(refusal("it is a named pipe, and nothing reads from it"));
        }
        std::thread::sleep(PIPE_OPENING / 20);
    }
}

fn blocking(file: File) -> io::Result<File> {
    fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
    Ok(file)
}

fn not_a_file(kind: FileType) -> io::Error {
    let name = match kind {
        _ if kind.is_dir() => "a directory",
        _ if kind.is_fifo() => "a named pipe",
        _ if kind.is_socket() => "a socket",
        _ => "a device",
    };
    refusal(&format!("it is {name}, not a file"))
}

fn refusal(cause: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, cause)
}
