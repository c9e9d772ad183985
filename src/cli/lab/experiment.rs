//! `lab experiment`: runs [`dpillar_lab::experiment`] for each routing, and presents the
//! measurements beside the predictions as a table, as JSON and as charts.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use dpillar_analysis::{Direction, LINKS};
use dpillar_lab::experiment::{ExperimentResult, FRAME};
use dpillar_routing::Routing;
use dpillar_topology::Fabric;
use serde::Serialize;
use serde_json::json;

use super::start;
use crate::cli::error::usage;
use crate::cli::output::chart::{Chart, ChartDirectory};
use crate::cli::{options, output};

/// Run all-to-all traffic through real daemons, beside what `analyze` predicts
///
/// Builds a lab of its own, with slow links. For each routing it searches for the highest rate
/// that is carried without loss, and counts the frames on every link at the switches.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar lab experiment -n 6 -k 3    about three minutes")]
pub struct Args {
    /// Ports on a switch: an even number from 2 to 256
    #[arg(short)]
    n: u32,
    /// Columns: from 2 to 16
    #[arg(short)]
    k: u32,
    /// The routings to try, separated by commas
    #[arg(long, value_delimiter = ',', default_value = "sp,min,min-ecmp")]
    routing: Vec<Routing>,
    /// The rate of every link: low enough that the CPU is not the limit
    #[arg(long, default_value = "320kbit", value_parser = start::parse_rate)]
    rate: u64,
    /// How long each of a routing's six trials lasts
    #[arg(long, value_name = "TIME", default_value = "8s", value_parser = options::duration)]
    trial: Duration,
    /// Also plot the results, as live-loads.svg and live-throughput.svg in this directory
    #[arg(long, value_name = "DIR")]
    svg: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// A measured figure, and the prediction for it.
#[derive(Clone, Copy, Serialize)]
struct MeasuredAndPredicted {
    measured: f64,
    predicted: f64,
}

/// The results for one routing.
#[derive(Serialize)]
struct RoutingReport {
    routing: &'static str,
    /// How many flows of one datagram each server sent to each other, in the trials without loss.
    flows_per_pair: u64,
    /// The mean number of hops of a packet.
    hops: MeasuredAndPredicted,
    links: Vec<LinkFlows>,
    /// The load of the busiest link.
    max_link_flows: MeasuredAndPredicted,
    /// The highest total rate without loss, as a multiple of one link's rate.
    throughput: MeasuredAndPredicted,
    /// Whether the CPU was ever too slow to send at the intended rate.
    fell_behind: bool,
}

/// The load on one of the four kinds of link that every server has: left or right, and sending or
/// receiving.
#[derive(Serialize)]
struct LinkFlows {
    link: String,
    mean_flows: MeasuredAndPredicted,
    /// The load at each server, in index order.
    flows: Vec<f64>,
}

pub fn run(args: Args) -> Result<()> {
    let fabric = Fabric::new(args.n, args.k).map_err(usage)?;
    let plots = ChartDirectory::prepare(args.svg.as_deref())?;
    let lab = start::temporary("experiment", fabric, |_| ())?;
    let attempt = |&routing: &Routing| {
        let outcome = lab.experiment(routing, args.rate, args.trial, |share, run| {
            let percent = share * 100.0;
            let lost = run.sent.saturating_sub(run.arrived);
            output::remark(format!(
                "{routing} at {percent:.0}% of the prediction: {lost} of {} lost or late",
                run.sent
            ));
        });
        outcome.map(RoutingReport::from)
    };
    let reports: Vec<_> = args.routing.iter().map(attempt).collect::<Result<_>>()?;
    if reports.iter().any(|report| report.fell_behind) {
        output::warning(
            "the CPU could not send fast enough, so throughput is understated: lower --rate",
        );
    }
    let chart = |stem, title, unit, figure: fn(&RoutingReport) -> MeasuredAndPredicted| {
        let mut chart = Chart::new(stem, format!("{title}, {fabric}, live"), "routing", unit);
        for report in &reports {
            chart.bar(report.routing, "predicted", figure(report).predicted);
            chart.bar(report.routing, "measured", figure(report).measured);
        }
        chart
    };
    plots.write([
        chart(
            "live-loads",
            "Load on the busiest link",
            "flows",
            |report| report.max_link_flows,
        ),
        chart(
            "live-throughput",
            "All-to-all rate without loss",
            "link rates",
            |report| report.throughput,
        ),
    ])?;
    if args.json {
        return output::json(&json!({
            "n": fabric.n(), "k": fabric.k(), "servers": fabric.server_count(),
            "link_bits_per_second": args.rate, "frame_bytes": FRAME, "routings": reports,
        }));
    }
    let heading = "ROUTING\tWHAT\tMEASURED\tPREDICTED\tDIFFERENCE";
    output::table(heading, reports.iter().flat_map(RoutingReport::rows))
}

impl From<ExperimentResult> for RoutingReport {
    fn from(outcome: ExperimentResult) -> Self {
        let both = |measured, predicted| MeasuredAndPredicted {
            measured,
            predicted,
        };
        let predicted = &outcome.predicted;
        let busiest = outcome.loads.iter().flatten().copied().fold(0.0, f64::max);
        let link = |((port, direction), flows): (_, Vec<f64>)| {
            let mean = flows.iter().sum::<f64>() / flows.len() as f64;
            let mean_flows = both(mean, predicted.link_flows(port, direction));
            LinkFlows {
                link: format!("{port} {}", Direction::as_str(direction)),
                mean_flows,
                flows,
            }
        };
        Self {
            routing: outcome.routing.as_str(),
            flows_per_pair: outcome.rounds,
            hops: both(outcome.hops, predicted.mean_flow_hops()),
            links: LINKS.into_iter().zip(outcome.loads).map(link).collect(),
            max_link_flows: both(busiest, predicted.max_link_flows()),
            throughput: both(outcome.throughput, predicted.abt()),
            fell_behind: outcome.fell_behind,
        }
    }
}

impl RoutingReport {
    /// This routing's rows of the table, with tabs between the cells.
    fn rows(&self) -> Vec<String> {
        let mut rows = vec![self.row("mean hops", self.hops)];
        for link in &self.links {
            rows.push(self.row(&format!("flows, {}", link.link), link.mean_flows));
        }
        rows.push(self.row("flows, busiest link", self.max_link_flows));
        rows.push(self.row("throughput, link rates", self.throughput));
        rows
    }

    fn row(&self, what: &str, figure: MeasuredAndPredicted) -> String {
        let (measured, predicted) = (figure.measured, figure.predicted);
        let difference =
            (predicted > 0.0).then(|| format!("{:+.1}%", (measured / predicted - 1.0) * 100.0));
        format!(
            "{}\t{what}\t{measured:.2}\t{predicted:.2}\t{}",
            self.routing,
            output::or_dash(difference)
        )
    }
}
