//! Carries the log's lines to stderr, whose reader may be slow, stuck or gone.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::outbox::Outbox;

/// The lines that can wait. At the rates that the network can trigger, that is minutes of the log.
const BACKLOG: usize = 1024;

/// The log's writer. It takes one whole line in each `write`, and never blocks.
#[derive(Clone)]
pub struct Stderr {
    outbox: Outbox<Vec<u8>>,
    /// Lines that found the queue full, or that could not be written.
    lost: Arc<AtomicU64>,
}

impl Stderr {
    pub fn start() -> Result<Self> {
        // This uses a duplicate descriptor, since `std::io::stderr` holds a lock while it blocks.
        let file = File::from(io::stderr().as_fd().try_clone_to_owned()?);
        let lost = Arc::new(AtomicU64::new(0));
        let unwritten = lost.clone();
        let deliver = move |line: Vec<u8>| {
            if write(&file, &line).is_err() {
                unwritten.fetch_add(1, Relaxed);
            }
        };
        let outbox = Outbox::start("log", BACKLOG, deliver)?;
        Ok(Self { outbox, lost })
    }

    pub fn lost_lines(&self) -> u64 {
        self.lost.load(Relaxed)
    }

    /// Waits, without a limit, until every line has been written or lost.
    pub fn wait_until_written(&self) {
        self.outbox.flush();
    }
}

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if !self.outbox.post(line.to_vec()) {
            self.lost.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes all of `bytes`. It waits for room even if the parent process has made the file
/// non-blocking, so that no line is cut short.
fn write(mut file: &File, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write(bytes) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(count) => bytes = &bytes[count..],
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                let room = PollFd::new(file.as_fd(), PollFlags::POLLOUT);
                let _ = poll(&mut [room], PollTimeout::NONE);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
