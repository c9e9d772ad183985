//! Opens the queues of the host device, a multi-queue TUN device. Its addresses and routes are the
//! daemon's business.

use std::fs::File;
use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

use dpillar_sys::tun;

use crate::offload::MergeMode;

/// A detached queue of the host device. It receives no packets, but the device keeps its carrier
/// for as long as the queue is open, in this process or in one that it is passed to.
static SPARE_QUEUE: Mutex<Option<File>> = Mutex::new(None);

/// One worker's handles on the host device.
pub struct HostQueue {
    pub reader: File,
    pub writer: File,
    /// Which packets the device accepts merged.
    pub merging: MergeMode,
}

/// Opens a queue for each worker on the device `name`, which is created if need be. The device
/// outlives the daemon, so that programs keep their addresses across a restart.
pub fn open(name: &str, workers: usize, offloads: bool) -> io::Result<Vec<HostQueue>> {
    // The spare is opened first, since until it is detached it would take some of the workers'
    // packets.
    open_spare(name)?;
    let files: Vec<_> = (0..workers)
        .map(|_| open_reader_and_writer(name, workers))
        .collect::<Result<_, _>>()?;
    let (first, _) = &files[0];
    tun::set_persistent(first, true)?;
    let merging = negotiate_offloads(first, offloads);
    let queue = |(reader, writer)| HostQueue {
        reader,
        writer,
        merging,
    };
    Ok(files.into_iter().map(queue).collect())
}

/// Opens a spare queue on the device `name`, and then closes any earlier one.
pub fn open_spare(name: &str) -> io::Result<()> {
    let queue = open_attached(name)?;
    tun::take_ownership(&queue)?;
    tun::detach(&queue)?;
    // Closing a queue waits for the kernel's RTNL lock, so the mutex is released first.
    let earlier = lock_spare().replace(queue);
    drop(earlier);
    Ok(())
}

/// Takes the spare queue, for handing over to the next daemon.
pub fn take_spare() -> Option<File> {
    lock_spare().take()
}

/// Opens the files that one of `workers` workers reads from and writes to.
fn open_reader_and_writer(name: &str, workers: usize) -> io::Result<(File, File)> {
    let writer = open_attached(name)?;
    if workers == 1 {
        return Ok((writer.try_clone()?, writer));
    }
    // The kernel moves a flow to the queue that its replies are written to, which would reorder the
    // flow. So a worker writes to a detached queue, which attracts no flow. Packets written there
    // still bear the queue's former number, and RPS needs that number to be in use. So the writer
    // is opened and detached first, and the reader then gets the same number.
    tun::detach(&writer)?;
    Ok((open_attached(name)?, writer))
}

/// Turns on as many offloads as the kernel accepts, or none unless they are `wanted`. Returns what
/// may then be merged.
fn negotiate_offloads(queue: &File, wanted: bool) -> MergeMode {
    if wanted && tun::set_offloads(queue, tun::TCP_OFFLOADS | tun::UDP_OFFLOADS).is_ok() {
        MergeMode::TcpAndUdp
    } else if wanted && tun::set_offloads(queue, tun::TCP_OFFLOADS).is_ok() {
        MergeMode::Tcp
    } else {
        // The device is persistent, and may have kept an earlier daemon's offloads.
        let _ = tun::set_offloads(queue, 0);
        MergeMode::Off
    }
}

fn lock_spare() -> MutexGuard<'static, Option<File>> {
    SPARE_QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn open_attached(name: &str) -> io::Result<File> {
    let file = tun::open()?;
    tun::attach(&file, name)?;
    Ok(file)
}
