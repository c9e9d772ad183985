//! `dpillar analyze`: its options, and the way from them to the output. The computing is done in
//! [`dpillar_analysis`].
//!
//! - `study` runs the analyses that the options ask for, and collects their figures in reports.
//! - `report` defines a report, and prints it as tables, JSON or CSV.
//! - `charts` says which figures of a report are plotted.
//! - `growth` adds the sections and charts of `--growth`.
//! - `paper` is `--paper`, which has an output format of its own.

mod charts;
mod growth;
mod paper;
mod report;
mod study;

use std::hint::black_box;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use dpillar_analysis::ProgressCallback;
use dpillar_analysis::failures::PartKind;
use dpillar_analysis::rivals::{Rival, RivalFamily};
use dpillar_analysis::sampled::MAX_FLOWS;
use dpillar_plan::default_addressing;
use dpillar_routing::{Router, Routing};
use dpillar_topology::{Membership, Server};
use indicatif::{ProgressBar, ProgressStyle};

use super::{SizeOptions, output, size, usage};
use crate::cli::plots::Plots;

/// How many routing decisions one batch of [`time_routing`] makes.
const TIMED_DECISIONS: usize = 20_000;
/// How many batches [`time_routing`] runs.
const TIMED_BATCHES: usize = 15;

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
    /// Ports on a switch: for DPillar, an even number from 2 to 256
    #[arg(short, required_unless_present = "paper")]
    n: Option<u32>,
    /// Columns, from 2 to 16; for DCell and FiConn, levels
    #[arg(short, required_unless_present_any = ["paper", "servers"])]
    k: Option<u32>,
    /// How many servers there are; without -k, in the fewest columns that hold them
    #[arg(long, value_name = "COUNT")]
    servers: Option<u32>,
    /// Leave out these servers, which have been retired. They still count in --servers
    #[arg(long, value_name = "SERVER", num_args = 1.., value_delimiter = ',')]
    absent: Vec<String>,
    /// Also go through every number of servers, under the fill order and three others
    #[arg(long, conflicts_with_all = ["servers", "absent"])]
    growth: bool,
    /// How paths are chosen: min-ecmp (the default), min, sp or sp-anticlockwise; a list compares them
    ///
    /// min-ecmp spreads flows over all shortest paths. min is the paper's DPillarMin, with one
    /// shortest path for each pair. sp is its DPillarSP, which goes one way round the ring of columns.
    #[arg(long, value_delimiter = ',')]
    routing: Vec<Routing>,
    /// DCell and FiConn are for comparison only, each with its own routing
    #[arg(long, value_enum, ignore_case = true, default_value = "dpillar")]
    topology: Topology,
    /// Print each result table of the paper beside what is computed here
    #[arg(long, conflicts_with_all = [
        "n", "k", "routing", "topology", "flows", "fail", "percent", "pairs", "seed", "latency",
        "servers", "absent", "growth",
    ])]
    paper: bool,

    /// Also route about COUNT flows one by one with the real flow hash; 24 million if not given
    #[arg(long, value_name = "COUNT", num_args = 0..=1, default_missing_value = "24000000",
          value_parser = value_parser!(u64).range(1..=MAX_FLOWS))]
    flows: Option<u64>,
    /// Also fail these parts at random, one kind at a time, and report reach and stretch
    #[arg(long, value_name = "PART", value_delimiter = ',', ignore_case = true,
          value_parser = part_parser())]
    fail: Vec<PartKind>,
    /// How many of them fail, from 0 to 100; a list tries each
    #[arg(long, requires = "fail", value_delimiter = ',', value_parser = parse_percent,
          default_value = "1,5,10,20")]
    percent: Vec<f64>,
    /// Pairs of surviving servers to route after each failure
    #[arg(long, requires = "fail", value_name = "COUNT", default_value_t = 20_000,
          value_parser = value_parser!(u64).range(1..=MAX_FLOWS))]
    pairs: u64,
    /// Chooses the flows and the failures
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Also apply the paper's latency model, with the routing latency from this source
    #[arg(long, value_enum, value_name = "SOURCE", num_args = 0..=1, default_missing_value = "paper")]
    latency: Option<LatencySource>,

    /// Print JSON: one object, or an array of them for a list of routings
    #[arg(long)]
    json: bool,
    /// Print CSV, one figure to a line
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Also write plots into this directory
    #[arg(long, value_name = "DIR")]
    svg: Option<PathBuf>,
}

/// The values of `--topology`.
#[derive(Clone, Copy, clap::ValueEnum)]
enum Topology {
    Dpillar,
    Dcell,
    Ficonn,
}

/// The values of `--latency`: where the time of a routing decision comes from.
#[derive(Clone, Copy, clap::ValueEnum)]
enum LatencySource {
    /// The authors' figure for the nearest fabric they timed
    Paper,
    /// This program's next-hop decision, timed now
    Measured,
}

pub fn run(args: Args) -> Result<()> {
    let plots = Plots::prepare(args.svg.as_deref())?;
    // Only `--paper` goes without `-n`.
    let Some(n) = args.n else {
        return paper::run(&args, &plots);
    };
    let size = SizeOptions {
        n,
        k: args.k,
        servers: args.servers,
    };
    let reports = match args.topology {
        Topology::Dpillar => study::dpillar_reports(&args, &members(&args, size)?)?,
        Topology::Dcell => vec![analyze_rival(&args, RivalFamily::DCell, size)?],
        Topology::Ficonn => vec![analyze_rival(&args, RivalFamily::FiConn, size)?],
    };
    plots.write(charts::from_reports(&reports))?;
    plots.write(growth::charts(&reports))?;
    if args.json {
        report::print_json(&reports)
    } else if args.csv {
        report::print_csv(&reports)
    } else {
        report::print_tables(&reports)
    }
}

/// The servers to analyse: those of `size`, less those of `--absent`.
fn members(args: &Args, size: SizeOptions) -> Result<Membership> {
    let filled = size.members()?;
    size::retire(&filled, default_addressing(filled.fabric()), &args.absent)
}

/// Analyses a DCell or FiConn, and refuses the options that only DPillar has.
fn analyze_rival(
    args: &Args,
    family: RivalFamily,
    size: SizeOptions,
) -> Result<report::AnalysisReport> {
    let dpillar_only = [
        ("--routing", !args.routing.is_empty()),
        ("--servers", args.servers.is_some()),
        ("--absent", !args.absent.is_empty()),
        ("--growth", args.growth),
        ("--flows", args.flows.is_some()),
        ("--fail", !args.fail.is_empty()),
        ("--latency", args.latency.is_some()),
    ];
    if let Some((flag, _)) = dpillar_only.iter().find(|(_, given)| *given) {
        return Err(usage(format!("{flag} is for DPillar only, not {family:?}")));
    }
    let rival = Rival::new(family, size.n, size.k.unwrap_or_default()).map_err(usage)?;
    Ok(study::rival_report(&rival))
}

/// Prints CSV: the heading, and then a line for each record.
fn print_records(heading: &[&str], records: impl IntoIterator<Item = Vec<String>>) -> Result<()> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(heading)?;
    for record in records {
        writer.write_record(record)?;
    }
    output::line(String::from_utf8(writer.into_inner()?)?.trim_end())
}

/// Runs a job under a progress bar, which shows only if stderr is a terminal.
fn with_progress<T>(what: String, job: impl FnOnce(ProgressCallback) -> T) -> T {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} left");
    let bar = ProgressBar::new(1).with_style(style.unwrap_or(ProgressStyle::default_bar()));
    bar.set_message(what);
    let result = job(&|done, total| {
        if bar.length() != Some(total) {
            bar.set_length(total);
        }
        bar.set_position(done);
    });
    bar.finish_and_clear();
    result
}

/// Microseconds for one next-hop decision towards a random server. The fastest of several batches
/// counts, since other work on the machine can only add time.
fn time_routing(router: &Router) -> f64 {
    let at = router.position(Server(0));
    let mut rng = fastrand::Rng::with_seed(0);
    let packet = |_| {
        let to = Server(rng.u32(1..router.fabric().server_count()));
        let flow = rng.u32(..);
        (to, flow)
    };
    let packets: Vec<_> = (0..TIMED_DECISIONS).map(packet).collect();
    let batch = |_| {
        let start = Instant::now();
        for &(to, flow) in &packets {
            black_box(router.next_hop(black_box(&at), to, flow));
        }
        start.elapsed().as_secs_f64() * 1e6 / packets.len() as f64
    };
    (0..TIMED_BATCHES).map(batch).fold(f64::INFINITY, f64::min)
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
