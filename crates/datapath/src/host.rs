//! The daemon's end of the host device: a queue of a TUN or TAP device. The device's addresses and
//! routes are the daemon's business.
//!
//! There is one queue, which one worker reads and all write to. With more, the kernel would choose
//! among them by a hash that differs between a flow's whole datagrams and its fragments, and so
//! reorder the flow.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};

use dpillar_sys::tun;
use dpillar_wire::ip::{MAX_PACKET_LEN, Packet};
use dpillar_wire::{Mac, ethernet, fold};
use zerocopy::IntoBytes;

use crate::offload::VirtioNetHeader;

/// The length of the offload header on this device. Tunnel offloads need its longest form, though
/// the daemon reads nothing in the part that they add.
pub(crate) const OFFLOAD_LEN: usize = 24;
/// The longest read.
pub const MAX_READ: usize = OFFLOAD_LEN + ethernet::LEN + MAX_PACKET_LEN;
/// The source and destination of the frames that are written to a TAP device.
const TAP_ADDRESS: Mac = pnet::util::MacAddr(fold::MARK, 0, 0, 0, 0, 0);

/// A detached queue of the host device. It receives no packets, but the device keeps its carrier
/// for as long as the queue is open, in this process or in one that it is passed to.
static SPARE_QUEUE: Mutex<Option<File>> = Mutex::new(None);

/// The kind of device that a queue belongs to. On a TAP each packet has an Ethernet header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostKind {
    Tun,
    Tap,
}

/// The queue through which the workers and the host exchange packets.
pub struct HostQueue {
    pub file: File,
    pub kind: HostKind,
    /// Whether they exchange packets of up to 64 KiB, with their checksums unfinished.
    pub offloads: bool,
}

impl HostQueue {
    /// Reads one packet. `None` stands for one that is not IP.
    #[inline]
    pub fn read<'a>(
        &self,
        buffer: &'a mut [u8],
    ) -> io::Result<Option<(VirtioNetHeader, &'a [u8])>> {
        let length = (&self.file).read(buffer)?;
        let (read, link_len) = (&buffer[..length], self.link_header_len());
        let offload = VirtioNetHeader::parse(read).map(|(it, _)| it.shifted(-(link_len as i16)));
        let frame = read.get(OFFLOAD_LEN..).unwrap_or_default();
        let is_ip = self.kind == HostKind::Tun || fold::is_folded(frame);
        Ok(offload.zip(frame.get(link_len..)).filter(|_| is_ip))
    }

    #[inline]
    pub fn write(&self, offload: VirtioNetHeader, packet: &[u8]) -> io::Result<()> {
        let mut headers = [0; OFFLOAD_LEN + ethernet::LEN];
        let link_len = self.link_header_len();
        headers[..VirtioNetHeader::LEN]
            .copy_from_slice(offload.shifted(link_len as i16).as_bytes());
        if self.kind == HostKind::Tap
            && let Some(packet) = Packet::parse(packet)
        {
            let link = ethernet::header(TAP_ADDRESS, TAP_ADDRESS, fold::ethertype(packet.kind()));
            headers[OFFLOAD_LEN..].copy_from_slice(&link);
        }
        let parts = [&headers[..OFFLOAD_LEN + link_len], packet].map(IoSlice::new);
        (&self.file).write_vectored(&parts).map(drop)
    }

    #[inline]
    fn link_header_len(&self) -> usize {
        match self.kind {
            HostKind::Tun => 0,
            HostKind::Tap => ethernet::LEN,
        }
    }
}

/// Opens the queue of the device `name`, which is created if need be. The device outlives the
/// daemon, so that programs keep their addresses across a restart.
pub fn open(name: &str, kind: HostKind, offloads: bool) -> io::Result<HostQueue> {
    // The spare is opened first, since until it is detached it would take some of the packets.
    open_spare(name, kind)?;
    let file = open_attached(name, kind)?;
    tun::set_persistent(&file, true)?;
    tun::set_header_len(&file, OFFLOAD_LEN)?;
    // The kernel refuses a set of offloads of which it lacks one. The device is persistent, and may
    // have kept an earlier daemon's, so even the empty set must be asked for.
    let (tcp, udp) = (tun::TCP_OFFLOADS, tun::UDP_OFFLOADS);
    let sets = [tcp | udp | tun::TUNNEL_OFFLOADS, tcp | udp, tcp, 0].into_iter();
    let mut wanted = sets.filter(|&set| offloads || set == 0);
    let accepted = wanted.find(|&set| tun::set_offloads(&file, set).is_ok());
    Ok(HostQueue {
        file,
        kind,
        offloads: accepted.is_some_and(|set| set != 0),
    })
}

/// Opens a spare queue on the device `name`, and then closes any earlier one.
pub fn open_spare(name: &str, kind: HostKind) -> io::Result<()> {
    let queue = open_attached(name, kind)?;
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

fn lock_spare() -> MutexGuard<'static, Option<File>> {
    SPARE_QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn open_attached(name: &str, kind: HostKind) -> io::Result<File> {
    let file = tun::open()?;
    tun::attach(&file, name, kind == HostKind::Tap)?;
    Ok(file)
}
