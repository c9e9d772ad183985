//! What a fabric can carry: path lengths, link loads and throughput under all-to-all traffic.
//!
//! Every figure comes from the [`Router`](crate::routing::Router) that the daemon forwards with.
//!
//! ```
//! use dpillar::analysis::{AllToAll, Direction};
//! use dpillar::routing::{Router, Routing};
//! use dpillar::topology::{Fabric, Port};
//!
//! let traffic = AllToAll::new(&Router::new(Fabric::new(16, 3)?, Routing::Min));
//! assert_eq!(format!("{:.2}", traffic.mean_hops()), "2.72");
//! assert_eq!(traffic.link_flows(Port::Right, Direction::Sending), 3116.0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod all_to_all;
mod error;
pub(crate) mod failures;
pub(crate) mod graph;
pub(crate) mod latency;
pub(crate) mod orders;
pub(crate) mod paper;
pub(crate) mod partial;
pub(crate) mod plot;
pub(crate) mod rivals;
pub(crate) mod sampled;

pub(crate) use all_to_all::LINKS;
pub use all_to_all::{AllToAll, Direction};

use error::{Error, check_simulable};

/// Told how many steps of a long job are done, and how many there are.
pub(crate) type Progress<'a> = &'a dyn Fn(u64, u64);

/// Ordered pairs of two different servers: the flows of all-to-all traffic.
fn flow_count(servers: u64) -> u64 {
    servers * (servers - 1)
}

/// The mean of a histogram of path lengths.
fn mean_length(lengths: &[u64]) -> f64 {
    let hops = (0u32..).zip(lengths);
    let hops: f64 = hops.map(|(hops, &n)| f64::from(hops) * n as f64).sum();
    hops / lengths.iter().sum::<u64>() as f64
}

/// Adds `pairs` paths of one length to a histogram.
fn tally(lengths: &mut Vec<u64>, hops: usize, pairs: u64) {
    if lengths.len() <= hops {
        lengths.resize(hops + 1, 0);
    }
    lengths[hops] += pairs;
}
