//! The host device, a multi-queue TUN device: opening its queues, and delivering packets to it.
//!
//! The workers read the device in `worker.rs`. Its addresses and routes are the business of
//! `daemon/devices`.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Write};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};

use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::{Counters, DELAY_BOUNDS, HOP_BOUNDS, PacketRole};
use dpillar_sys::tun;
use dpillar_wire::Header;
use dpillar_wire::ip::Packet;

use super::clock;
use super::offload::{MergeGroup, MergeMode, Merger, Segments, VirtioNetHeader};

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

/// The last step for a packet whose destination is this server: it is merged with others of its
/// flow, and written to the host device.
pub struct Delivery {
    merger: Merger,
    writer: TunWriter,
}

/// Writes packets to a queue of the host device, and counts them as delivered or dropped.
struct TunWriter {
    /// `None` until the worker is given a queue.
    file: Option<File>,
    /// The kernel has refused a merged write, so merging is to be turned off.
    merging_refused: bool,
    /// Whether to record how long each packet spent in this server.
    timed: bool,
    counters: Arc<Counters>,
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
    if workers == 1 {
        let file = open_attached(name)?;
        return Ok((file.try_clone()?, file));
    }
    // The kernel moves a flow to the queue that its replies are written to, which would reorder the
    // flow. So a worker writes to a detached queue, which attracts no flow. Packets written there
    // still bear the queue's former number, and RPS needs that number to be in use. So the writer
    // is opened and detached first, and the reader then gets the same number.
    let writer = open_detached(name)?;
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

fn open_detached(name: &str) -> io::Result<File> {
    let file = open_attached(name)?;
    tun::detach(&file)?;
    Ok(file)
}

impl Delivery {
    pub fn new(counters: Arc<Counters>, timed: bool) -> Self {
        Self {
            merger: Merger::new(MergeMode::Off),
            writer: TunWriter {
                file: None,
                merging_refused: false,
                timed,
                counters,
            },
        }
    }

    /// Writes to `file` from now on. Returns the file that it replaces.
    pub fn connect(&mut self, file: File, merging: MergeMode) -> Option<File> {
        self.merger.merging = merging;
        self.writer.file.replace(file)
    }

    /// Delivers a packet, at once or by the next [`Self::flush`].
    #[inline]
    pub fn deliver(&mut self, packet: &Packet, header: &Header, arrived: u64) {
        let metadata = (header.flow, header.hops, arrived);
        self.merger
            .add(packet, metadata, |group| self.writer.write_group(group));
    }

    /// Writes the packets that were held for merging. Call it at the end of each batch.
    #[inline]
    pub fn flush(&mut self) {
        self.merger.flush(|group| self.writer.write_group(group));
        if self.writer.merging_refused {
            self.merger.merging = MergeMode::Off;
        }
    }

    /// Writes a packet that the daemon has made itself, such as an ICMP error. It is not counted as
    /// delivered.
    pub fn inject(&self, packet: &[u8]) {
        if self.writer.write_packet(packet).is_err() {
            self.writer.counters.dropped(DropReason::HostRefused, 1);
        }
    }
}

impl TunWriter {
    #[inline]
    fn write_group(&mut self, group: &MergeGroup) {
        let written = self.file().and_then(|mut file| file.write(&group.bytes));
        match written {
            Ok(_) => self.count_delivered(&group.arrivals, group.length, group.hops),
            Err(error) if error.kind() == ErrorKind::InvalidInput && group.arrivals.len() > 1 => {
                self.write_unmerged(group);
            }
            Err(_) => self
                .counters
                .dropped(DropReason::HostRefused, group.arrivals.len()),
        }
    }

    /// Splits a group that the kernel has refused, and writes its packets one by one.
    #[cold]
    fn write_unmerged(&mut self, group: &MergeGroup) {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| {
            tracing::warn!("the kernel refuses merged writes: delivering packets one by one");
        });
        self.merging_refused = true;
        let packets = Segments::from_tun_read(&group.bytes).into_iter();
        for (packet, &arrived) in packets.flat_map(Segments::packets).zip(&group.arrivals) {
            match self.write_packet(&packet) {
                Ok(_) => self.count_delivered(&[arrived], packet.len(), group.hops),
                Err(_) => self.counters.dropped(DropReason::HostRefused, 1),
            }
        }
    }

    /// Writes one packet, behind an offload header that asks for nothing.
    fn write_packet(&self, packet: &[u8]) -> io::Result<usize> {
        let parts = [
            IoSlice::new(&[0; VirtioNetHeader::LEN]),
            IoSlice::new(packet),
        ];
        self.file()?.write_vectored(&parts)
    }

    #[inline]
    fn file(&self) -> io::Result<&File> {
        self.file.as_ref().ok_or(ErrorKind::NotConnected.into())
    }

    /// Counts packets that have `bytes` bytes in all. `arrivals` has each one's time of arrival.
    #[inline]
    fn count_delivered(&self, arrivals: &[u64], bytes: usize, hops: u8) {
        let counters = &self.counters;
        let packets = arrivals.len();
        counters.role(PacketRole::Delivered).add(packets, bytes);
        counters
            .path_hops
            .observe(&HOP_BOUNDS, hops.into(), packets);
        if self.timed {
            let now = clock::now();
            for arrived in arrivals {
                counters.hop_time.observe(&DELAY_BOUNDS, now - arrived, 1);
            }
        }
    }
}
