//! The options that give a fabric's shape and its number of servers.

use anyhow::Result;

use super::usage;
use crate::topology::{Fabric, MAX_K, Membership};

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
