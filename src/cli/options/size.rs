//! The options that describe a fabric: its shape, its servers and its routing.

use anyhow::Result;
use dpillar_plan::shape;
use dpillar_topology::Membership;

use crate::cli::error::usage;

/// What `--help` says of `--routing`.
pub const ROUTING_HELP: &str = "\
How paths are chosen

min-ecmp spreads flows over all shortest paths, and min takes one shortest path for each pair of \
servers. adaptive is min-ecmp, and also spreads a large TCP flow over both NICs. sp and sp-anticlockwise go one way round the ring of columns, and are for comparison.";

/// A shape, and how far it is filled.
#[derive(Clone, Copy, clap::Args)]
pub struct SizeOptions {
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

impl SizeOptions {
    /// The servers that these options describe.
    pub fn members(self) -> Result<Membership> {
        shape::members(self.n, self.k, self.servers).map_err(usage)
    }
}
