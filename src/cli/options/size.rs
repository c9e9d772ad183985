//! The options that describe a fabric: its shape, its servers and its routing.

use std::str::FromStr;

use anyhow::Result;
use dpillar_plan::shape;
use dpillar_topology::Membership;
use ipnet::Ipv4Net;

use crate::cli::error::usage;

/// What `--help` says of `--routing`.
pub const ROUTING_HELP: &str = "\
How paths are chosen

min-ecmp spreads flows over all shortest paths, and min takes one shortest path for each pair of \
servers. adaptive is min-ecmp, and also spreads a large TCP flow over both NICs. sp and sp-anticlockwise go one way round the ring of columns, and are for comparison.";

/// The value of `-n` where it may be `any`, which is `None`.
#[derive(Clone, Copy)]
pub struct Ports(pub Option<u32>);

impl FromStr for Ports {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Ok(n) => Ok(Self(Some(n))),
            Err(_) if text.eq_ignore_ascii_case("any") => Ok(Self(None)),
            Err(_) => Err("write a number of ports, or any"),
        }
    }
}

impl Ports {
    /// The first `servers` of the fabric with these ports. The size of an open one depends on `ipv4`.
    pub fn members(
        self,
        k: Option<u32>,
        servers: Option<u32>,
        ipv4: Option<Ipv4Net>,
    ) -> Result<Membership> {
        match (self.0, servers) {
            (Some(n), _) => shape::members(n, k, servers).map_err(usage),
            (None, Some(servers)) => shape::open_members(k, servers, ipv4).map_err(usage),
            (None, None) => Err(usage(
                "-n any: give --servers too, since such a fabric is never full",
            )),
        }
    }
}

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
