//! The options that describe a fabric: its shape, its servers and its routing.

use anyhow::Result;

use super::usage;
use crate::topology::{Addressing, Fabric, MAX_K, Membership};

/// What `--help` says of `--routing`.
pub const ROUTING_HELP: &str = "\
How paths are chosen

min-ecmp spreads flows over all shortest paths, and min takes one shortest path for each pair of \
servers. sp and sp-anticlockwise go one way round the ring of columns, and are for comparison.";

/// The shape of a whole fabric.
#[derive(Clone, Copy, clap::Args)]
pub struct Shape {
    /// Ports on a switch: an even number from 2 to 256
    #[arg(short)]
    pub n: u32,
    /// Columns: from 2 to 16
    #[arg(short)]
    pub k: u32,
}

/// A shape, and how far it is filled.
#[derive(Clone, Copy, clap::Args)]
pub struct Size {
    /// Ports on a switch: an even number from 2 to 256
    #[arg(short)]
    pub n: u32,
    /// Columns: from 2 to 16 [default with --servers: the fewest that hold them]
    #[arg(short, required_unless_present = "servers")]
    pub k: Option<u32>,
    /// How many servers there are [default: all that the shape holds]
    #[arg(long, value_name = "COUNT")]
    pub servers: Option<u32>,
}

impl Shape {
    pub fn fabric(self) -> Result<Fabric> {
        Fabric::new(self.n, self.k).map_err(usage)
    }
}

impl Size {
    pub fn members(self) -> Result<Membership> {
        let Self { n, k, servers } = self;
        let fabric = match k {
            Some(k) => Shape { n, k }.fabric()?,
            None => match Fabric::with_fewest_columns(n, servers.unwrap_or(0)) {
                Some(fabric) => fabric,
                None => {
                    let smallest = Shape { n, k: 2 }.fabric()?;
                    let largest = (2..=MAX_K).rev().find_map(|k| Fabric::new(n, k).ok());
                    let most = largest.unwrap_or(smallest).server_count();
                    return Err(usage(format!(
                        "--servers: too many for switches of {n} ports: use {most} at most, or a larger -n"
                    )));
                }
            },
        };
        first(fabric, servers.unwrap_or(fabric.server_count()))
    }
}

pub fn first(fabric: Fabric, servers: u32) -> Result<Membership> {
    Membership::first(fabric, servers).map_err(|error| usage(format!("--servers: {error}")))
}

/// Leaves out the servers that `--absent` names, by name, host name or address.
pub fn retire(
    members: &Membership,
    addressing: Addressing,
    names: &[String],
) -> Result<Membership> {
    let refuse = |cause: String| usage(format!("--absent: {cause}"));
    let servers = names.iter().map(|name| addressing.parse_server(name));
    let servers: Result<Vec<_>, _> = servers.collect();
    let servers = servers.map_err(|error| refuse(error.to_string()))?;
    members
        .without(&servers)
        .map_err(|error| refuse(error.to_string()))
}
