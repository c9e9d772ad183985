//! What a back end offers, and what it is bound to.

use std::io::{self, IoSlice};

use dpillar_wire::mtu;
use socket2::Socket;

/// A non-blocking way to move frames through one packet socket.
pub trait Backend: Send {
    /// Calls `on_frame` for one batch of waiting frames, each with its time of arrival, if that is
    /// known, in nanoseconds of the wall clock. Returns whether more may be waiting.
    fn receive(&mut self, on_frame: &mut dyn FnMut(&[u8], Option<u64>)) -> bool;

    /// Sends frames from the start of the slice, and returns how many went. An error means that
    /// none did, and concerns the first frame.
    fn send(&mut self, frames: &[IoSlice]) -> io::Result<usize>;

    /// The most frames that one call receives or sends.
    fn batch_size(&self) -> usize;

    fn socket(&self) -> &Socket;
}

/// The NIC and the EtherType that sockets are bound to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    /// The NIC's interface index.
    pub index: u32,
    pub mtu: u16,
    pub ethertype: u16,
}

impl Binding {
    pub fn longest_frame(&self) -> usize {
        mtu::longest_frame(self.mtu)
    }
}
