//! Keeps a copy of the host's own routing: its addresses, its rules, and the routes that overlap a
//! prefix of the fabric's. The daemon's own routes and rules are left out, so the copy tells what
//! the host would do without the fabric.
//!
//! `view` is the copy, and the questions that it answers. `reader` takes it from the kernel.

mod reader;
mod view;

pub use reader::RoutingReader;
pub use view::HostRouting;
