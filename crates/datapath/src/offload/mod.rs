//! Packets of up to 64 KiB, which stand for many frames.
//!
//! The host device and the NICs' sockets exchange such packets with the kernel, each behind a header
//! that says how it is to be cut up and checksummed (`virtio.rs`). A folded packet passes through
//! the daemon with that work still undone, and a NIC does it. For the long header the daemon does it
//! itself, as Linux's GSO would. `segments.rs` has both ways, and `tunnel.rs` what a tunnel's
//! packets need beside.

mod segments;
#[cfg(test)]
mod tests;
mod tunnel;
mod virtio;

pub use segments::{OwnedSegments, Segments};
pub use virtio::VirtioNetHeader;
