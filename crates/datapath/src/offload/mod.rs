//! Segmentation and receive offloads at the host device, done in software as by Linux's GSO and
//! GRO.
//!
//! The kernel hands over, and takes back, up to 64 KiB of one TCP or UDP flow at a time, so its
//! stack runs once for some forty frames. `split.rs` segments what the host sends, and `merge.rs`
//! coalesces what it receives. `virtio.rs` has the header that describes such a large packet.

mod merge;
mod split;
#[cfg(test)]
mod tests;
mod virtio;

pub use merge::{MergeGroup, MergeMode, Merger};
pub use split::Segments;
pub use virtio::{MAX_BYTES, VirtioNetHeader};
