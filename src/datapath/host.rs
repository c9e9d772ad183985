//! The host device's queues, and the writing of arrived packets to one.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Write};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};

use super::clock;
use super::offload::{Group, Merger, Merging, Offload, Segments};
use crate::forwarding::DropReason;
use crate::forwarding::counters::{Counters, DELAY_BOUNDS, HOP_BOUNDS, Path};
use crate::sys::tun;
use crate::wire::Header;
use crate::wire::ip::Packet;

/// A detached queue of the process's one host device. It takes no packets, but the device has a
/// carrier for as long as it is open, in this process or in one that it is passed to.
static SPARE: Mutex<Option<File>> = Mutex::new(None);

/// One worker's handles on the host device.
pub struct HostQueue {
    pub reader: File,
    pub writer: File,
    pub merging: Merging,
}

pub struct Delivery {
    merger: Merger,
    outlet: Outlet,
}

struct Outlet {
    file: Option<File>,
    /// The kernel has refused a merged write.
    refused: bool,
    timed: bool,
    counters: Arc<Counters>,
}

/// Opens a queue for each worker on the device `name`, which is made if need be. It outlives the
/// daemon, so that a restart takes no address from under a program.
pub fn open(name: &str, workers: usize, offloads: bool) -> io::Result<Vec<HostQueue>> {
    // It comes first, since it would take some of the workers' packets until it is detached.
    open_spare(name)?;
    let open_worker = |_| -> io::Result<_> {
        if workers == 1 {
            let file = attached(name)?;
            return Ok((file.try_clone()?, file));
        }
        // The kernel moves a flow to the queue that its replies are written to, which would reorder
        // it. A detached queue attracts no flow. Its packets still bear the number that it had, and
        // RPS needs that to be one in use, so the writer takes its reader's number first.
        let writer = detached(name)?;
        Ok((attached(name)?, writer))
    };
    let files: Vec<_> = (0..workers).map(open_worker).collect::<Result<_, _>>()?;
    let (first, _) = &files[0];
    tun::set_persistent(first, true)?;
    let accepts = |flags| tun::set_offloads(first, flags).is_ok();
    let merging = if offloads && accepts(tun::TCP_OFFLOADS | tun::UDP_OFFLOADS) {
        Merging::TcpAndUdp
    } else if offloads && accepts(tun::TCP_OFFLOADS) {
        Merging::Tcp
    } else {
        accepts(0);
        Merging::Off
    };
    let queue = |(reader, writer)| HostQueue {
        reader,
        writer,
        merging,
    };
    Ok(files.into_iter().map(queue).collect())
}

/// Opens a spare queue on the device `name`, and then closes any earlier one.
pub fn open_spare(name: &str) -> io::Result<()> {
    let queue = attached(name)?;
    tun::take_ownership(&queue)?;
    tun::detach(&queue)?;
    // Closing a queue waits for the kernel's RTNL lock, so the mutex is released first.
    let earlier = spare().replace(queue);
    drop(earlier);
    Ok(())
}

pub fn take_spare() -> Option<File> {
    spare().take()
}

fn spare() -> MutexGuard<'static, Option<File>> {
    SPARE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn attached(name: &str) -> io::Result<File> {
    let file = tun::open()?;
    tun::attach(&file, name)?;
    Ok(file)
}

fn detached(name: &str) -> io::Result<File> {
    let file = attached(name)?;
    tun::detach(&file)?;
    Ok(file)
}

impl Delivery {
    pub fn new(counters: Arc<Counters>, timed: bool) -> Self {
        Self {
            merger: Merger::new(Merging::Off),
            outlet: Outlet {
                file: None,
                refused: false,
                timed,
                counters,
            },
        }
    }

    /// Returns the file that this one replaces.
    pub fn connect(&mut self, file: File, merging: Merging) -> Option<File> {
        self.merger.merging = merging;
        self.outlet.file.replace(file)
    }

    #[inline]
    pub fn deliver(&mut self, packet: &Packet, header: &Header, arrived: u64) {
        let about = (header.flow, header.hops, arrived);
        self.merger
            .add(packet, about, |group| self.outlet.write_group(group));
    }

    #[inline]
    pub fn flush(&mut self) {
        self.merger.flush(|group| self.outlet.write_group(group));
        if self.outlet.refused {
            self.merger.merging = Merging::Off;
        }
    }

    /// Hands the host a packet that the daemon made itself.
    pub fn tell(&self, packet: &[u8]) {
        if self.outlet.write_packet(packet).is_err() {
            self.outlet.counters.dropped(DropReason::HostRefused, 1);
        }
    }
}

impl Outlet {
    #[inline]
    fn write_group(&mut self, group: &Group) {
        let written = self.file().and_then(|mut file| file.write(&group.bytes));
        match written {
            Ok(_) => self.count(&group.arrivals, group.length, group.hops),
            Err(error) if error.kind() == ErrorKind::InvalidInput && group.arrivals.len() > 1 => {
                self.write_apart(group);
            }
            Err(_) => self
                .counters
                .dropped(DropReason::HostRefused, group.arrivals.len()),
        }
    }

    #[cold]
    fn write_apart(&mut self, group: &Group) {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| {
            tracing::warn!("the kernel refuses merged writes: delivering packets one by one");
        });
        self.refused = true;
        let packets = Segments::of_read(&group.bytes).into_iter();
        for (packet, &arrived) in packets.flat_map(Segments::packets).zip(&group.arrivals) {
            match self.write_packet(&packet) {
                Ok(_) => self.count(&[arrived], packet.len(), group.hops),
                Err(_) => self.counters.dropped(DropReason::HostRefused, 1),
            }
        }
    }

    fn write_packet(&self, packet: &[u8]) -> io::Result<usize> {
        let parts = [IoSlice::new(&[0; Offload::LEN]), IoSlice::new(packet)];
        self.file()?.write_vectored(&parts)
    }

    #[inline]
    fn file(&self) -> io::Result<&File> {
        self.file.as_ref().ok_or(ErrorKind::NotConnected.into())
    }

    #[inline]
    fn count(&self, arrivals: &[u64], bytes: usize, hops: u8) {
        let (counters, packets) = (&self.counters, arrivals.len());
        counters.path(Path::Delivered).add(packets, bytes);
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
