//! What a back end offers, and what it is bound to.

use std::io::{self, IoSlice};

use dpillar_wire::ethernet;
use dpillar_wire::fold::FabricAddress;
use dpillar_wire::ip::MAX_PACKET_LEN;
use socket2::Socket;

use crate::offload::VirtioNetHeader;

/// The longest read from a packet socket: a merged frame, behind its offload header.
pub const MAX_READ: usize = VirtioNetHeader::LEN + ethernet::LEN + MAX_PACKET_LEN;

/// A non-blocking way to read frames from one packet socket.
pub trait Receiver: Send {
    /// Calls `on_frame` for one batch of waiting frames. Returns how many there were.
    fn receive(&mut self, on_frame: &mut dyn FnMut(Received)) -> usize;

    fn socket(&self) -> &Socket;
}

/// A non-blocking way to send frames through one packet socket.
pub trait Sender: Send {
    /// Sends frames from the start of the slice, and returns how many went. An error means that
    /// none did, and concerns the first frame.
    fn send(&mut self, frames: &[IoSlice]) -> io::Result<usize>;

    /// The most frames that one call sends.
    fn batch_size(&self) -> usize;

    fn socket(&self) -> &Socket;
}

/// What a [`Receiver`] has read.
#[derive(Clone, Copy)]
pub struct Received<'a> {
    /// The frame, behind an offload header if its socket uses them.
    pub bytes: &'a [u8],
    /// The time of its arrival, if that is known, in nanoseconds of the wall clock.
    pub timestamp: Option<u64>,
    /// The socket had room for its headers only, and the bytes behind those are not the frame's.
    pub has_overflowed: bool,
}

/// The NIC that sockets are bound to, and the frames that they take there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    /// The NIC's interface index.
    pub index: u32,
    pub mtu: u16,
    /// The EtherType of frames with the long header.
    pub ethertype: u16,
    /// Where folded frames arrive. `None` if the server does not fold.
    pub fabric_address: Option<FabricAddress>,
}

impl<'a> Received<'a> {
    /// A whole frame without a timestamp.
    pub fn plain(bytes: &'a [u8]) -> Self {
        Self {
            bytes,
            timestamp: None,
            has_overflowed: false,
        }
    }
}
