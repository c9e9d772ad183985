//! The forwarding plane: what becomes of each data packet. It does no I/O and takes no lock.
//!
//! The control plane (`protocol`) publishes an immutable [`Fib`]. Each worker of the data path
//! holds it in a [`Forwarder`] of its own, and goes over to a newer one with [`Forwarder::adopt`].
//!
//! # How a packet crosses the fabric
//!
//! 1. At the source, [`Fib::destination`] maps the packet's IP destination to a server, by the
//!    [`RouteTable`]. That server goes in the packet's header.
//! 2. [`Forwarder::decide`] chooses the next hop. While nothing has failed, that is the router's
//!    table look-up. Otherwise the flow may need a detour, and the decision is
//!    [`Decision::Pending`] until [`Forwarder::run_searches`] has found one. The FIB holds no
//!    detours: each forwarder searches when a packet first needs one, and caches the result. A
//!    packet that its source has steered asks [`Forwarder::decide_in_lane`] first.
//! 3. [`Fib::resolve_hop`] resolves the hop to an [`Adjacency`], which has the Ethernet header and
//!    the MTU. If it can, [`Fib::fold`] reduces the packet's header to what the next server could
//!    not work out from the IP packet.
//! 4. At the next server, [`Fib::check_arrival`] checks the frame's header and that a neighbour sent
//!    it, or [`Fib::unfold`] restores that header. A frame for another server goes back to step 2.
//! 5. At the destination, [`Fib::check_delivery`] checks the IP addresses, and the host gets the
//!    packet.
//!
//! A packet that fails any step is counted under a [`DropReason`]. The caller of these steps is
//! `datapath/pipeline`. The eBPF programs in `datapath/kernel/bpf` make the same decisions, so a
//! change here needs its counterpart there.
//!
//! | file | holds |
//! |---|---|
//! | `fib.rs` | The FIB, and the checks on frames and packets. |
//! | `folding.rs` | Which packets can be folded, and the header that a folded frame stands for. |
//! | `forwarder.rs` | The choice of the next hop, and a thread's cache of detours. |
//! | `lane_cache.rs` | A thread's cache of the lanes between pairs of servers. |
//! | `route_table.rs` | The longest-prefix match from an IP address to a server. |
//! | `rejection.rs` | The reasons for keeping an announced prefix out of that table. |
//! | `drop_reason.rs` | The reasons for dropping a packet. |
//! | `counters.rs` | Each thread's packet counters and histograms. |
//! | `sources.rs` | Among those, the bytes on each port by the server that they started from. |
//! | `token_bucket.rs` | A rate limiter, for ICMP errors and for control messages. |

pub mod counters;
mod drop_reason;
mod fib;
mod folding;
mod forwarder;
mod lane_cache;
mod rejection;
mod route_table;
pub mod sources;
mod token_bucket;

pub use drop_reason::DropReason;
pub use fib::{Adjacency, Decision, Fib, Folding, PortAdjacencies, Sender, sender_key};
pub use forwarder::{Forwarder, LATE_HOPS, LOOP_HOPS, LOOP_WAIT};
pub use rejection::{MAX_IN_FABRIC, MAX_PER_SERVER, RouteRejection};
pub use route_table::{Holder, HolderState, Learnt, RefusedRoute, RouteEntry, RouteTable};
pub use token_bucket::{Time, TokenBucket};
