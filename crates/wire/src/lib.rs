//! The format of the frames on the cables.
//!
//! A frame is an Ethernet header, a [`Header`] and a payload. A data frame's payload is one IP
//! packet, and a control frame's is a message between daemons. Where it can, a data frame is
//! *folded*, and goes without that *long* header. Only the header is public API.
//! `docs/reference/wire-format.md` specifies all of it.
//!
//! ```
//! use dpillar_topology::Server;
//! use dpillar_wire::{Header, Kind};
//!
//! let packet = b"an IP packet";
//! let header = Header::new(Kind::IPV4, Server(0), Server(10), 0x1234, packet.len() as u16);
//!
//! // The zeros stand for the padding that a short Ethernet frame gets.
//! let bytes = [&header.to_bytes()[..], &packet[..], &[0u8; 16][..]].concat();
//! let (parsed, payload) = Header::parse(&bytes)?;
//! assert_eq!(parsed, header);
//! assert_eq!(payload, packet);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Source files
//!
//! | file | holds |
//! |---|---|
//! | `encap.rs` | [`FrameView`] and [`Encapsulation`], by which all other code reads and writes frames with the long header |
//! | `fold.rs` | The same for folded frames |
//! | `ethernet.rs`, `header.rs` | The layouts of the two headers |
//! | `mtu.rs` | What the headers leave of a NIC's MTU |
//! | `control/` | The control messages |
//! | `lanes.rs` | How large flows are steered, and the messages between their ends |
//! | `auth.rs` | The keys that sign and verify control frames |
//! | `ip/` | IP, TCP and UDP headers, checksums, fragments and ICMP errors |
//! | `flow.rs` | The flow hash of an IP packet |

pub mod auth;
pub mod control;
pub mod encap;
pub mod ethernet;
mod flow;
pub mod fold;
mod header;
pub mod ip;
pub mod lanes;
pub mod mtu;

pub use encap::{Encapsulation, FrameView};
pub use ethernet::Mac;
pub use flow::{FlowHasher, flow_hash, ports};
pub use header::{
    BROADCAST, Colour, DEFAULT_ETHERTYPE, HEADER_LEN, Header, HeaderError, Kind, MAX_HOPS, VERSION,
};
pub use lanes::Steering;
