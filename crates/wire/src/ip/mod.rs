//! The parts of IPv4 and IPv6, and of TCP and UDP, that the daemon needs.
//!
//! | file | holds |
//! |---|---|
//! | `packet.rs` | [`Packet`], the view of an IP packet, and ECN marking (RFC 3168) |
//! | `transport.rs` | The fields of TCP and UDP that segmentation changes |
//! | `icmp.rs` | ICMP errors |
//! | `fragment.rs` | IPv4 fragmentation |
//! | `checksum.rs` | The Internet checksum |
//! | `words.rs` | Big-endian numbers |
//! | `samples.rs` | Packets for tests |

mod checksum;
pub mod fragment;
mod icmp;
mod packet;
pub mod samples;
#[cfg(test)]
mod tests;
pub mod transport;
mod words;

pub use checksum::{checksum, fold, sum};
pub use icmp::IcmpError;
pub use packet::{
    ICMP, ICMPV6, IPV4_HEADER_LEN, IPV6_DESTINATION_OPTIONS, IPV6_FRAGMENT, IPV6_HOP_OPTIONS,
    IPV6_MIN_MTU, MAX_PACKET_LEN, Packet, SCTP, TCP, UDP, mark_congestion, renumber, write_header,
};
pub use words::{be16, be32, put16};
