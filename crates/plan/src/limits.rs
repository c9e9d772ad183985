//! The limits on a plan, which its checks apply and its errors quote.

/// The most servers that a plan can have. Their files then take 400 MB of 4 KiB blocks.
pub const MAX_SERVERS: u32 = 100_000;
/// The most servers in a testbed: what the management network holds besides Docker's gateway,
/// Prometheus and Grafana.
pub const MAX_CONTAINERS: u32 = 250;
/// The limits that DNS sets on one label and on a whole name.
pub const MAX_LABEL: usize = 63;
pub const MAX_NAME: usize = 253;
