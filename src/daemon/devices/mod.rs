//! The devices thread, which maintains the host's network devices, addresses and routes.
//!
//! Nearly every call about a device takes the kernel's RTNL lock, which any other program or driver
//! can hold for seconds. So this thread makes all such calls, and no other thread waits long for
//! it: they read the [`DevicesReport`] that it last published.
//!
//! `reconciler` is the thread's loop. Each part that it drives works in three steps: it observes
//! the kernel, has a pure function named `changes` compare that with what is wanted, and applies
//! the changes in order.
//!
//! | directory | keeps |
//! |---|---|
//! | `nics` | sockets on both NICs, and the node informed of their carriers and drops |
//! | `host_device` | `dp0` and any TAP under it: their link settings and its addresses |
//! | `fabric_routing` | the kernel's routes and rules that lead into the fabric |
//! | `kernel_path` | the eBPF programs attached |
//!
//! The other directories only read. `host_routing` has a copy of the host's own routes and rules,
//! `redistribution` finds the prefixes to announce in it, and `route_check` verifies that programs
//! can reach every server.
//!
//! The parts share `context`, `links` and `own_tables`. The main thread holds a `handle`, and reads
//! the `report`.

mod context;
mod fabric_routing;
mod handle;
mod host_device;
mod host_routing;
mod kernel_path;
pub mod links;
mod nics;
mod own_tables;
mod reconciler;
mod redistribution;
mod report;
mod route_check;

pub use context::DevicesContext;
pub use handle::DevicesHandle;
pub use kernel_path::KernelPath;
pub use nics::cpus_of_its_own;
pub use report::DevicesReport;
