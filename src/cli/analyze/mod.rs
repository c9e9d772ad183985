//! `dpillar analyze`: the way from its arguments, in `args`, to its output. The computing is done in
//! [`dpillar_analysis`].
//!
//! - `study` runs the analyses that the options ask for, and collects their figures in reports.
//! - `report` defines a report, and prints it as tables, JSON or CSV.
//! - `charts` says which figures of a report are plotted.
//! - `growth` adds the sections and charts of `--growth`.
//! - `paper` is `--paper`, which has an output format of its own.
//! - `timing` has the progress bar, and times a routing decision.

mod args;
mod charts;
mod growth;
mod paper;
mod report;
mod study;
mod timing;

use anyhow::Result;
pub use args::Args;
use args::Topology;
use dpillar_analysis::rivals::{Rival, RivalFamily};
use dpillar_plan::{default_addressing, shape};

use super::error::usage;
use super::options::size::Ports;
use super::output::chart::ChartDirectory;

pub fn run(args: Args) -> Result<()> {
    let plots = ChartDirectory::prepare(args.svg.as_deref())?;
    // Only `--paper` goes without `-n`.
    let Some(n) = args.n else {
        return paper::run(&args, &plots);
    };
    let reports = match args.topology {
        Topology::Dpillar => {
            let filled = n.members(args.k, args.servers, None)?;
            let members = shape::retire(&filled, default_addressing(filled.fabric()), &args.absent);
            study::dpillar_reports(&args, &members.map_err(usage)?)?
        }
        Topology::Dcell => vec![analyze_rival(&args, RivalFamily::DCell, n)?],
        Topology::Ficonn => vec![analyze_rival(&args, RivalFamily::FiConn, n)?],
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

/// Analyses a DCell or FiConn, and refuses the options that only DPillar has.
fn analyze_rival(args: &Args, family: RivalFamily, n: Ports) -> Result<report::AnalysisReport> {
    let dpillar_only = [
        ("-n any", n.0.is_none()),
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
    let [n, k] = [n.0, args.k].map(Option::unwrap_or_default);
    let rival = Rival::new(family, n, k).map_err(usage)?;
    Ok(study::rival_report(&rival))
}
