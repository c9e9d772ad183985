//! A packet socket's memory-mapped receive ring (`PACKET_RX_RING`).
//!
//! The ring is `TPACKET_V2`, because version 3 holds frames back until a block is full or a timer
//! runs out.

use std::io;
use std::num::NonZeroUsize;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use socket2::Socket;

use crate::call::set_option;

/// The size of a block in bytes. The kernel allocates the ring in blocks, and no slot straddles
/// two.
const BLOCK: usize = 1 << 17;
/// The bytes that the kernel puts in front of a frame, rounded up. They end in the offload header.
const SLOT_HEADER: usize = 80;
const OFFLOAD_HEADER: usize = 10;

/// What has become of the part of a frame that its slot had no room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remainder {
    None,
    /// The next read from the socket gives the whole frame.
    Queued,
    /// So many bytes are lost, since the socket's receive buffer was full.
    Lost(usize),
}

/// A ring of slots that hold one frame each. A slot's status says whether the kernel or this
/// process owns it.
pub struct Ring {
    base: NonNull<libc::c_void>,
    size: usize,
    slot_size: usize,
    /// The byte offset of the next slot to be read.
    at: usize,
}

// SAFETY: the mapping belongs to this value alone, and is tied to no thread.
unsafe impl Send for Ring {}

impl Ring {
    /// A ring of about `size` bytes, on a socket that uses offload headers and is not yet bound. If
    /// this fails, the socket is of no further use.
    pub fn new(socket: &Socket, longest_frame: usize, size: usize) -> io::Result<Self> {
        let slot_size = (SLOT_HEADER + longest_frame).next_multiple_of(64);
        let size = size.next_multiple_of(BLOCK);
        let request = libc::tpacket_req {
            tp_block_size: BLOCK as u32,
            tp_block_nr: (size / BLOCK) as u32,
            tp_frame_size: slot_size as u32,
            tp_frame_nr: (size / BLOCK * (BLOCK / slot_size)) as u32,
        };
        let version = libc::tpacket_versions::TPACKET_V2 as libc::c_int;
        let length = NonZeroUsize::new(size).ok_or(io::ErrorKind::InvalidInput)?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: each option is given its type, and the mapping is at an address of the kernel's
        // choosing.
        let base = unsafe {
            set_option(socket, libc::SOL_PACKET, libc::PACKET_VERSION, &version)?;
            set_option(socket, libc::SOL_PACKET, libc::PACKET_COPY_THRESH, &1i32)?;
            set_option(socket, libc::SOL_PACKET, libc::PACKET_RX_RING, &request)?;
            mmap(None, length, access, MapFlags::MAP_SHARED, socket, 0)?
        };
        Ok(Self {
            base,
            size,
            slot_size,
            at: 0,
        })
    }

    /// Whether a frame is waiting.
    #[inline]
    fn is_ready(&self) -> bool {
        self.status().load(Ordering::Acquire) & libc::TP_STATUS_USER != 0
    }

    /// Passes the next frame to `read`, behind its offload header and with its time of arrival in
    /// nanoseconds of the wall clock. Then returns its slot to the kernel. Returns false if no frame
    /// is waiting.
    #[inline]
    pub fn next(&mut self, read: impl FnOnce(&[u8], Remainder, u64)) -> bool {
        if !self.is_ready() {
            return false;
        }
        // SAFETY: the slot lies within the mapping, is aligned for its header, and the kernel
        // leaves it alone until its status is reset below.
        let (header, slot) = unsafe {
            let slot = self.base.byte_add(self.at);
            let bytes = std::slice::from_raw_parts(slot.cast::<u8>().as_ptr(), self.slot_size);
            (slot.cast::<libc::tpacket2_hdr>().read(), bytes)
        };
        let start = usize::from(header.tp_mac);
        let frame =
            slot.get(start.wrapping_sub(OFFLOAD_HEADER)..start + header.tp_snaplen as usize);
        let remainder = match header.tp_len.saturating_sub(header.tp_snaplen) {
            _ if header.tp_status & libc::TP_STATUS_COPY != 0 => Remainder::Queued,
            0 => Remainder::None,
            bytes => Remainder::Lost(bytes as usize),
        };
        let arrival = u64::from(header.tp_sec) * 1_000_000_000 + u64::from(header.tp_nsec);
        read(frame.unwrap_or_default(), remainder, arrival);
        self.status()
            .store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.at += self.slot_size;
        if self.at % BLOCK + self.slot_size > BLOCK {
            self.at = self.at.next_multiple_of(BLOCK);
        }
        if self.at == self.size {
            self.at = 0;
        }
        true
    }

    #[inline]
    fn status(&self) -> &AtomicU32 {
        // SAFETY: a slot begins with its status, an aligned word within the mapping, which both
        // sides change only as a whole.
        unsafe { AtomicU32::from_ptr(self.base.byte_add(self.at).cast().as_ptr()) }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no borrow of it outlives `self`.
        let _ = unsafe { munmap(self.base, self.size) };
    }
}
