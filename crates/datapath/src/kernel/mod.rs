//! The optional kernel path: eBPF programs that handle ordinary packets, and the code that controls
//! them.
//!
//! The programs forward by a copy of the FIB, which the control thread keeps in memory that it
//! shares with them. They pass whatever they cannot finish to the workers, so the user-space path
//! is always there behind them.
//!
//! | file | job |
//! |---|---|
//! | `bpf/` | The programs, in C. Start at `dpillar.bpf.c`, and run `build.sh` after a change. |
//! | `programs.rs` | Loads the programs, and attaches them to devices. |
//! | `layout/` | The structures in the shared memory, and a test that they are the programs' own. |
//! | `maps.rs` | Maps that memory, writes its constants, and reads the counters. |
//! | `steering.rs` | The control thread's interface, which drives the rest. |
//! | `fib.rs`, `table.rs` | Write the copy of the FIB, and the hash table in it. |
//! | `routes.rs` | Writes the route table to an LPM trie. |
//! | `detours.rs` | The cache of detours and lanes, which the workers fill. |
//! | `flows.rs` | The table of this host's TCP flows, for `adaptive` routing. |
//! | `xdp_self_check.rs` | Checks at run time that the frames that XDP sends do arrive. |
//! | `differential/` | Tests that the programs and the workers treat every packet alike. |

mod detours;
#[cfg(test)]
mod differential;
mod fib;
mod flows;
mod layout;
mod maps;
mod programs;
mod routes;
mod steering;
mod table;
mod xdp_self_check;

pub use detours::DetourCache;
pub use flows::FlowTable;
pub use maps::{Maps, Wiring};
pub use programs::{Attachment, Hook, Programs, has_tcx_programs};
pub use steering::{Steering, SteeringReport};
