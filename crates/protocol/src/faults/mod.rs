//! The fault map, and the link-state flooding that keeps it the same on every server.
//!
//! The fault map is this protocol's link-state database, and a record is its LSA. Unlike in OSPF,
//! every server knows the healthy graph, so only the differences from it are flooded: which seats
//! of a switch still reach each other, which servers are drained, and what mistakes they have
//! found. Soon after the last repair the map is empty again.
//!
//! # How a failure spreads
//!
//! 1. In every tick, `report_port` compares what the map says of a port with the state of its
//!    links, and `report_server` does the same for the server's drain and findings.
//! 2. If the map is wrong about a port, the server waits up to 20 ms for the others on that switch
//!    to see the same, so that the lowest seat can report for all (`report_due`). A server that
//!    has lost all its links there, as by a pulled cable, has nobody to wait for. Then
//!    `originate_record` enters a record with a higher sequence number, by
//!    [`FaultMap::overrule`](map::FaultMap::overrule), and queues it on both ports.
//! 3. `flood_records` broadcasts the queue on each switch.
//! 4. A neighbour's `receive_records` merges the record, by
//!    [`FaultMap::merge`](map::FaultMap::merge). If it is news, the neighbour invalidates its FIB
//!    and queues the record on its other port, and step 3 repeats.
//! 5. Nothing is acknowledged. Hellos carry a digest of the map instead: `compare_fault_maps` sends
//!    a summary to a neighbour whose digest differs, and that neighbour's `resend_records` floods
//!    the parts that differ. A server that has just started gets the map in this way.
//! 6. A repair spreads as a *withdrawal*, a record that says that all is well, which every server
//!    soon forgets. `age_out` withdraws the records of servers that are gone for good.
//!
//! | file | holds |
//! |---|---|
//! | `report.rs` | Steps 1 and 2: what a server says of itself. |
//! | `exchange.rs` | Steps 3 to 5: flooding and resynchronisation. |
//! | `map.rs` | The database, its digests, and the outages that routing reads from it. |
//! | `entry.rs` | The records of one switch or server, and their sequence numbers. |
//! | `ageing.rs` | The withdrawal of orphaned records. |
//! | `graceful_restart.rs` | Which servers the map shows to be restarting, not failed. |

pub mod ageing;
pub(super) mod entry;
mod exchange;
pub mod graceful_restart;
pub mod map;
mod report;

pub(super) use report::REPORT_LIMIT;
