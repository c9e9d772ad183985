//! Hands the packets that are for this server to its host, through the host device.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Write};
use std::sync::{Arc, Once};

use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::{Counters, DELAY_BOUNDS, HOP_BOUNDS, PacketRole};
use dpillar_wire::Header;
use dpillar_wire::ip::Packet;

use crate::clock;
use crate::offload::{MergeGroup, MergeMode, Merger, Segments, VirtioNetHeader};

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
