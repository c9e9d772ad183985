//! What a fabric can carry: path lengths, link loads and throughput under all-to-all traffic.
//!
//! Every figure comes from the [`Router`](dpillar_routing::Router) that the daemon forwards with.
//! The terms are those of "the paper": Erickson, Stewart, Kiasari and Navaridas, *An Optimal
//! Single-Path Routing Algorithm in the Datacenter Network DPillar* (arXiv 1509.01746).
//!
//! - **N** is the number of servers.
//! - **All-to-all traffic** is one flow from every server to every other: N(N - 1) flows.
//! - A **link**, in this module, is one direction of one cable, so each server has four.
//! - **ABT**, the aggregate bottleneck throughput, is the number of flows divided by the number on
//!   the busiest link.
//!
//! ```
//! use dpillar_analysis::{AllToAll, Direction};
//! use dpillar_routing::{Router, Routing};
//! use dpillar_topology::{Fabric, Port};
//!
//! let traffic = AllToAll::new(&Router::new(Fabric::new(16, 3)?, Routing::Min));
//! assert_eq!(format!("{:.2}", traffic.mean_hops()), "2.72");
//! assert_eq!(traffic.link_flows(Port::Right, Direction::Sending), 3116.0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// Only `all_to_all` is public. The rest serves `dpillar analyze` and `dpillar plan`.
//
// all_to_all  exact figures for a full, healthy fabric
// partial     the same figures for a partly filled fabric
// sampled     link loads of single flows, routed with the real flow hash
// failures    reachability and path stretch after random failures
// lanes       the lengths of the two lanes of `adaptive` routing
// latency     the paper's latency model
// orders      the fill order, compared with its alternatives
// rivals      DCell and FiConn, for comparison
// paper       the paper's tables, each figure beside the one computed here
// graph       breadth-first search, and single points of failure
// error       why an analysis is refused

mod all_to_all;
mod error;
pub mod failures;
pub mod graph;
pub mod lanes;
pub mod latency;
pub mod orders;
pub mod paper;
pub mod partial;
pub mod rivals;
pub mod sampled;

pub use all_to_all::{AllToAll, Direction, LINKS, link_index};
use error::{Error, check_simulable};

/// Called during a long job with the number of steps done, and the number in all.
pub type ProgressCallback<'a> = &'a dyn Fn(u64, u64);

/// The number of flows in all-to-all traffic: one for each ordered pair of different servers.
fn flow_count(servers: u64) -> u64 {
    servers * (servers - 1)
}

/// The mean of a histogram of path lengths, in which `lengths[h]` counts the paths of `h` hops.
fn mean_length(lengths: &[u64]) -> f64 {
    let total_hops: f64 = (0u32..)
        .zip(lengths)
        .map(|(hops, &paths)| f64::from(hops) * paths as f64)
        .sum();
    total_hops / lengths.iter().sum::<u64>() as f64
}

/// Adds `paths` paths of `hops` hops to a histogram of path lengths, which grows as needed.
fn add_to_histogram(lengths: &mut Vec<u64>, hops: usize, paths: u64) {
    if lengths.len() <= hops {
        lengths.resize(hops + 1, 0);
    }
    lengths[hops] += paths;
}

/// Rounds a number of flows to two decimals. Splitting flows three ways leaves a floating-point
/// error on what should be a whole number.
fn round_flows(flows: f64) -> f64 {
    (flows * 100.0).round() / 100.0
}
