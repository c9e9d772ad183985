//! Runs the analyses that the options ask for, and turns their results into reports. The keys of
//! the fields, and so of the JSON and CSV, are chosen here.

use anyhow::Result;
use dpillar_analysis::failures::FailureScenario;
use dpillar_analysis::lanes::LaneLengths;
use dpillar_analysis::latency::EthernetCase;
use dpillar_analysis::paper::published_latency;
use dpillar_analysis::partial::FabricFigures;
use dpillar_analysis::rivals::Rival;
use dpillar_analysis::sampled::FlowSample;
use dpillar_analysis::{AllToAll, Direction, LINKS};
use dpillar_routing::outages::MAX_REACHABILITY_SERVERS;
use dpillar_routing::{Router, Routing};
use dpillar_topology::{Membership, Port};

use super::args::{Args, LatencySource};
use super::growth;
use super::report::{AnalysisReport, Field, ReportRow, ReportSection};
use super::timing::{time_routing, with_progress};
use crate::cli::error::usage;

/// One report for each routing of `--routing`, or for the default if none is given.
pub fn dpillar_reports(args: &Args, members: &Membership) -> Result<Vec<AnalysisReport>> {
    let router = Router::new(members.fabric(), Routing::default());
    let routings = match args.routing.as_slice() {
        [] => &[router.routing()],
        given => given,
    };
    let report = |&routing| {
        let mut report = dpillar_report(args, &router.with_routing(routing), members)?;
        if routing == Routing::Adaptive {
            report
                .sections
                .push(lanes_section(&router.with_routing(routing), members));
        }
        Ok(report)
    };
    routings.iter().map(report).collect()
}

/// The report on a DCell or FiConn.
pub fn rival_report(rival: &Rival) -> AnalysisReport {
    let load = rival.load();
    AnalysisReport {
        network: rival.to_string(),
        routing: rival.routing(),
        summary: vec![
            Field::new("servers", rival.servers()),
            Field::new("switches", rival.switches()),
            Field::new("max_hops", load.lengths.len() - 1),
            Field::real("mean_hops", load.mean_hops(), 3),
            Field::new("max_link_flows", load.max_link_flows),
            Field::real("abt", load.abt(), 2),
        ],
        sections: vec![lengths_section(&load.lengths, 1)],
    }
}

/// What every report on a DPillar has, and the figures that its optional sections start from.
struct BaseReport {
    summary: Vec<Field>,
    sections: Vec<ReportSection>,
    mean_hops: f64,
    abt_bound: f64,
}

fn dpillar_report(args: &Args, router: &Router, members: &Membership) -> Result<AnalysisReport> {
    let base = if members.is_whole() {
        full_fabric(router)
    } else {
        partial_fabric(router, members)?
    };
    let mut sections = base.sections;
    if let Some(flows) = args.flows {
        sections.push(sampled_section(
            router,
            members,
            base.abt_bound,
            flows,
            args.seed,
        )?);
    }
    if !args.fail.is_empty() {
        sections.push(failures_section(args, router, members)?);
    }
    if let Some(source) = args.latency {
        sections.push(latency_section(router, base.mean_hops, source));
    }
    if args.growth {
        sections.extend(growth::sections(router)?);
    }
    Ok(AnalysisReport {
        network: members.to_string(),
        routing: router.routing().as_str(),
        summary: base.summary,
        sections,
    })
}

fn full_fabric(router: &Router) -> BaseReport {
    let fabric = router.fabric();
    let traffic = AllToAll::new(router);
    let link_flows = LINKS.map(|(port, direction)| traffic.link_flows(port, direction));
    BaseReport {
        summary: vec![
            Field::new("servers", fabric.server_count()),
            Field::new("switches", fabric.switch_count()),
            Field::new("diameter", fabric.diameter()),
            Field::new("max_hops", traffic.lengths().len() - 1),
            Field::real("mean_hops", traffic.mean_hops(), 3),
            Field::real("mean_flow_hops", traffic.mean_flow_hops(), 3),
            Field::real(
                "non_minimal_percent",
                100.0 * traffic.non_minimal_share(),
                1,
            ),
            Field::plain("max_link_flows", traffic.max_link_flows()),
            Field::real("abt", traffic.abt(), 2),
            Field::real("abt_bound", traffic.abt_bound(), 2),
        ],
        sections: vec![
            lengths_section(traffic.lengths(), fabric.server_count().into()),
            links_section("Flows on each link of any server", link_flows),
        ],
        mean_hops: traffic.mean_hops(),
        abt_bound: traffic.abt_bound(),
    }
}

/// In a partly filled fabric every routing takes shortest paths, so the longest path is the
/// diameter and none is non-minimal.
fn partial_fabric(router: &Router, members: &Membership) -> Result<BaseReport> {
    if members.count() > MAX_REACHABILITY_SERVERS {
        return Err(usage(format!(
            "--servers: a fabric that is not full is analysed up to {MAX_REACHABILITY_SERVERS} servers"
        )));
    }
    let figures = FabricFigures::new(router, members)
        .ok_or_else(|| usage("--absent: without those servers, the fabric is in pieces"))?;
    let mut sections = vec![lengths_section(&figures.lengths, 1)];
    match figures.link_flows {
        Some(flows) => sections.push(links_section(
            "Flows on the busiest link of each kind",
            flows,
        )),
        None => sections[0].title = "Path lengths, to a sample of the servers",
    }
    Ok(BaseReport {
        summary: vec![
            Field::new("servers", members.count()),
            Field::new("switches", figures.switches),
            Field::new("diameter", figures.max_hops()),
            Field::new("max_hops", figures.max_hops()),
            Field::real("mean_hops", figures.mean_hops(), 3),
            Field::real("mean_flow_hops", figures.mean_flow_hops(), 3),
            Field::real("non_minimal_percent", 0.0, 1),
            Field::real("max_link_flows", figures.max_link_flows(), 2),
            Field::real("abt", figures.abt(), 2),
            Field::real("abt_bound", figures.abt_bound(), 2),
            Field::new("cables", figures.cables),
            Field::new("single_points", figures.single_points.len()),
        ],
        sections,
        mean_hops: figures.mean_hops(),
        abt_bound: figures.abt_bound(),
    })
}

/// A histogram of path lengths. Each unit in `counts` stands for `sources` pairs: the histogram of
/// a full fabric is that of a single source.
fn lengths_section(counts: &[u64], sources: u64) -> ReportSection {
    let all = counts.iter().sum();
    let mut within = 0;
    let row = |(hops, &count): (usize, &u64)| {
        within += count;
        ReportRow {
            case: vec![Field::new("hops", hops)],
            figures: vec![
                Field::new("pairs", count * sources),
                Field::percent("percent", count, all),
                Field::percent("cumulative_percent", within, all),
            ],
        }
    };
    ReportSection {
        key: "lengths",
        title: "Path lengths, over all N² pairs",
        rows: counts.iter().enumerate().map(row).collect(),
    }
}

/// How many pairs have lanes of each two lengths.
fn lanes_section(router: &Router, members: &Membership) -> ReportSection {
    let LaneLengths { counts, is_sample } = LaneLengths::new(router, members);
    let all = counts.values().sum();
    let row = |((first, second), count): ((usize, Option<usize>), u64)| ReportRow {
        case: vec![
            Field::new("first_hops", first),
            Field::real("second_hops", second, 0),
        ],
        figures: vec![Field::percent("percent", count, all)],
    };
    ReportSection {
        key: "lanes",
        title: match is_sample {
            true => "The lanes' lengths, over a sample of the pairs",
            false => "The lanes' lengths, over pairs of different servers",
        },
        rows: counts.into_iter().map(row).collect(),
    }
}

/// The flows on a server's four links, given in the order of [`LINKS`].
fn links_section(title: &'static str, flows: [f64; 4]) -> ReportSection {
    let row = |((port, direction), flows): ((Port, Direction), f64)| ReportRow {
        case: vec![
            Field::new("port", port.as_str()),
            Field::new("direction", direction.as_str()),
        ],
        figures: vec![Field::plain("flows", flows)],
    };
    ReportSection {
        key: "links",
        title,
        rows: LINKS.into_iter().zip(flows).map(row).collect(),
    }
}

/// The section of `--flows`.
fn sampled_section(
    router: &Router,
    members: &Membership,
    abt_bound: f64,
    flows: u64,
    seed: u64,
) -> Result<ReportSection> {
    let what = format!("{}: routing flows", router.routing());
    let sample = with_progress(what, |progress| {
        FlowSample::among(router, members, flows, seed, progress)
    });
    let sample = sample.map_err(usage)?;
    let figures = vec![
        Field::new("flows", sample.flows),
        Field::new("min_link_flows", sample.min_link_flows),
        Field::real("mean_link_flows", sample.mean_link_flows, 1),
        Field::new("max_link_flows", sample.max_link_flows),
        Field::real("abt", sample.abt(), 2),
        Field::real("bound_percent", 100.0 * sample.abt() / abt_bound, 1),
    ];
    Ok(ReportSection {
        key: "sampled",
        title: "Sampled flows with the real flow hash; chance alone makes few flows a link uneven",
        rows: vec![ReportRow {
            case: vec![Field::new("seed", seed)],
            figures,
        }],
    })
}

/// The section of `--fail`: a row for each kind of part and each percentage.
fn failures_section(args: &Args, router: &Router, members: &Membership) -> Result<ReportSection> {
    let mut rows = Vec::new();
    for &part in &args.fail {
        for &percent in &args.percent {
            let damage = FailureScenario::new(members, part, percent / 100.0, args.seed);
            let damage = damage.map_err(usage)?;
            let what = format!("{}: {percent}% of {}", router.routing(), part.as_str());
            let found = with_progress(what, |bar| damage.reachability(router, args.pairs, bar));
            let share = |key, pairs| Field::percent(key, pairs, found.pairs);
            rows.push(ReportRow {
                case: vec![
                    Field::new("part", part.as_str()),
                    Field::plain("percent", percent),
                ],
                figures: vec![
                    Field::new("failed", damage.failed),
                    Field::new("pairs", found.pairs),
                    share("connected_percent", found.connected),
                    share("reach_percent", found.reached),
                    share("no_detour_percent", found.reached_without_detours),
                    Field::real("mean_hops", found.mean_hops(), 3),
                    Field::new("max_hops", found.max_hops),
                    Field::real("stretch", found.stretch(), 3),
                ],
            });
        }
    }
    Ok(ReportSection {
        key: "failures",
        title: "Failures: pairs of surviving servers, and stretch over healthy shortest paths",
        rows,
    })
}

/// The section of `--latency`: a row for each of the paper's link rates and frame sizes.
fn latency_section(router: &Router, mean_hops: f64, source: LatencySource) -> ReportSection {
    let (routing_micros, source) = match source {
        LatencySource::Measured => (time_routing(router), "measured".into()),
        LatencySource::Paper => {
            let (timed, micros) = published_latency(router.fabric(), router.routing());
            (micros, format!("paper's {timed}"))
        }
    };
    let row = |ethernet: EthernetCase| {
        let hop = ethernet.hop_latency(routing_micros);
        ReportRow {
            case: vec![
                Field::new("gbit", ethernet.gbit),
                Field::new("frames", ethernet.frames()),
            ],
            figures: vec![
                Field::real("hop_us", hop, 2),
                Field::real("total_us", hop * mean_hops, 1),
                Field::real("routing_us", routing_micros, 3),
                Field::new("source", source.as_str()),
            ],
        }
    };
    ReportSection {
        key: "latency",
        title: "Latency of an idle fabric, by the paper's model",
        rows: EthernetCase::ALL.map(row).into(),
    }
}
