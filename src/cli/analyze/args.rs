//! The arguments of `analyze`.

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use dpillar_analysis::failures::PartKind;
use dpillar_analysis::sampled::MAX_FLOWS;
use dpillar_routing::Routing;

use crate::cli::options::size::Ports;

/// Compute a fabric's path lengths, link loads and throughput
///
/// Needs no daemon, but calls its routing code. The traffic is one flow from every server to every
/// other. A link is one direction of one cable. ABT, the aggregate bottleneck throughput, is all
/// N(N-1) flows over those on the busiest link, in link rates. Mean hops are over all N² pairs,
/// each server to itself included, as in the paper; mean flow hops leave those out.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar analyze -n 16 -k 3 --routing sp,min,min-ecmp --svg plots
  dpillar analyze -n 16 -k 3 --flows --latency measured
  dpillar analyze -n 16 -k 3 --fail cables --percent 5 --seed 7 --json
  dpillar analyze -n 8 --servers 20 --absent 1:03
  dpillar analyze -n 8 -k 3 --growth --svg plots
  dpillar analyze --topology dcell -n 4 -k 3
  dpillar analyze --paper")]
pub struct Args {
    /// Ports on a switch: for DPillar, an even number from 2 to 256, or any
    #[arg(short, required_unless_present = "paper")]
    pub(super) n: Option<Ports>,
    /// Columns, from 2 to 16; for DCell and FiConn, levels
    #[arg(short, required_unless_present_any = ["paper", "servers"])]
    pub(super) k: Option<u32>,
    /// How many servers there are; without -k, in the fewest columns that hold them
    #[arg(long, value_name = "COUNT")]
    pub(super) servers: Option<u32>,
    /// Leave out these servers, which have been retired. They still count in --servers
    #[arg(long, value_name = "SERVER", num_args = 1.., value_delimiter = ',')]
    pub(super) absent: Vec<String>,
    /// Also go through every number of servers, under the fill order and three others
    #[arg(long, conflicts_with_all = ["servers", "absent"])]
    pub(super) growth: bool,
    /// How paths are chosen: min-ecmp (the default), adaptive, min, sp or sp-anticlockwise; a list compares them
    ///
    /// min-ecmp spreads flows over all shortest paths. min is the paper's DPillarMin, with one
    /// shortest path for each pair. sp is its DPillarSP, which goes one way round the ring of columns.
    #[arg(long, value_delimiter = ',')]
    pub(super) routing: Vec<Routing>,
    /// DCell and FiConn are for comparison only, each with its own routing
    #[arg(long, value_enum, ignore_case = true, default_value = "dpillar")]
    pub(super) topology: Topology,
    /// Print each result table of the paper beside what is computed here
    #[arg(long, conflicts_with_all = [
        "n", "k", "routing", "topology", "flows", "fail", "percent", "pairs", "seed", "latency",
        "servers", "absent", "growth",
    ])]
    pub(super) paper: bool,

    /// Also route about COUNT flows one by one with the real flow hash; 24 million if not given
    #[arg(long, value_name = "COUNT", num_args = 0..=1, default_missing_value = "24000000",
          value_parser = value_parser!(u64).range(1..=MAX_FLOWS))]
    pub(super) flows: Option<u64>,
    /// Also fail these parts at random, one kind at a time, and report reach and stretch
    #[arg(long, value_name = "PART", value_delimiter = ',', ignore_case = true,
          value_parser = part_parser())]
    pub(super) fail: Vec<PartKind>,
    /// How many of them fail, from 0 to 100; a list tries each
    #[arg(long, requires = "fail", value_delimiter = ',', value_parser = parse_percent,
          default_value = "1,5,10,20")]
    pub(super) percent: Vec<f64>,
    /// Pairs of surviving servers to route after each failure
    #[arg(long, requires = "fail", value_name = "COUNT", default_value_t = 20_000,
          value_parser = value_parser!(u64).range(1..=MAX_FLOWS))]
    pub(super) pairs: u64,
    /// Chooses the flows and the failures
    #[arg(long, default_value_t = 1)]
    pub(super) seed: u64,
    /// Also apply the paper's latency model, with the routing latency from this source
    #[arg(long, value_enum, value_name = "SOURCE", num_args = 0..=1, default_missing_value = "paper")]
    pub(super) latency: Option<LatencySource>,

    /// Print JSON: one object, or an array of them for a list of routings
    #[arg(long)]
    pub(super) json: bool,
    /// Print CSV, one figure to a line
    #[arg(long, conflicts_with = "json")]
    pub(super) csv: bool,
    /// Also write plots into this directory
    #[arg(long, value_name = "DIR")]
    pub(super) svg: Option<PathBuf>,
}

/// The values of `--topology`.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Topology {
    Dpillar,
    Dcell,
    Ficonn,
}

/// The values of `--latency`: where the time of a routing decision comes from.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum LatencySource {
    /// The authors' figure for the nearest fabric they timed
    Paper,
    /// This program's next-hop decision, timed now
    Measured,
}

fn part_parser() -> impl TypedValueParser<Value = PartKind> {
    PossibleValuesParser::new(PartKind::ALL.map(PartKind::as_str)).try_map(|name| {
        let part = PartKind::ALL
            .into_iter()
            .find(|part| name.eq_ignore_ascii_case(part.as_str()));
        part.ok_or("no such part")
    })
}

fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().trim_end_matches('%').parse().ok();
    let number = number.filter(|number| (0.0..=100.0).contains(number));
    number.ok_or("give a percentage from 0 to 100, such as 5 or 0.5%")
}
