//! The daemon beside Linux's own forwarding, on the same wiring. Run it with
//! `integration/bench.sh`.

mod busy;
mod contender;
mod decision;
mod experiment;
mod failover;
mod false_alarms;
mod faults;
mod footprint;
mod forwarding;
mod generator;
mod lanes;
mod lossy;
mod partial;
mod queueing;
mod results;
mod rig;
mod routes;
mod throughput;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};
use results::Results;

/// Measures the daemon. It needs root, two cores, and the machine to itself.
#[derive(Parser)]
struct Args {
    /// What to measure [default: all of it]
    parts: Vec<Part>,
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// Also write every sample, median and ratio to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Only these forwarders, separated by commas
    #[arg(long, value_delimiter = ',')]
    only: Vec<rig::Forwarder>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    Tcp,
    Traffic,
    Transit,
    Ping,
    Lanes,
    SlowCable,
    FewFlows,
    BusyFabric,
    SpareCapacity,
    LaneFaults,
    Unshaped,
    Faults,
    Partial,
    Routes,
    Holders,
    Busy,
    Overload,
    Decision,
    Queueing,
    Experiment,
    Footprint,
    Failover,
    Lossy,
    FalseAlarms,
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    let wanted = |part: &&Part| args.parts.is_empty() || args.parts.contains(part);
    let all = rig::Forwarder::value_variants().iter().copied();
    let forwarders: Vec<_> = all
        .filter(|it| args.only.is_empty() || args.only.contains(it))
        .collect();
    let mut results = Results::default();
    for part in Part::value_variants().iter().filter(wanted) {
        let rounds = if *part == Part::FalseAlarms {
            1
        } else {
            args.rounds
        };
        for round in 1..=rounds {
            let name = part.to_possible_value().unwrap();
            eprintln!("{}: round {round} of {rounds}", name.get_name());
            let results = &mut results;
            let mut each =
                |measure: fn(_, &mut _)| forwarders.iter().for_each(|&it| measure(it, results));
            match part {
                Part::Transit => each(forwarding::transit),
                Part::Tcp => each(throughput::one_stream),
                Part::Traffic => each(throughput::other_kinds),
                Part::Ping => each(forwarding::ping),
                Part::Lanes => each(lanes::one_stream),
                Part::SlowCable => each(lanes::slow_cable),
                Part::FewFlows => each(lanes::few_flows),
                Part::BusyFabric => each(lanes::busy_fabric),
                Part::SpareCapacity => each(lanes::spare_capacity),
                Part::LaneFaults => each(lanes::faults),
                Part::Unshaped => each(lanes::unshaped),
                Part::Faults => each(faults::measure),
                Part::Partial => each(partial::measure),
                Part::Routes => each(routes::rates),
                Part::Holders => each(routes::gaps),
                Part::Busy => each(busy::measure),
                Part::Overload => forwarding::overload(results),
                Part::Decision => decision::measure(results),
                Part::Queueing => queueing::measure(results),
                Part::Experiment => experiment::measure(results),
                Part::Footprint => footprint::measure(results),
                Part::Failover => each(failover::gaps),
                Part::Lossy => each(lossy::measure),
                Part::FalseAlarms => false_alarms::measure(results),
            }
        }
    }
    results.print();
    if let Some(path) = args.json {
        std::fs::write(path, serde_json::to_string_pretty(&results.to_json())?)?;
    }
    Ok(())
}
