//! Runs the analyses that were asked for, and names their figures.

use anyhow::Result;

use super::report::{Field, Report, Row, Section};
use super::{Args, LatencySource, time_routing, with_progress};
use crate::analysis::failures::Damage;
use crate::analysis::latency::{Ethernet, Published};
use crate::analysis::rivals::Rival;
use crate::analysis::sampled::Sample;
use crate::analysis::{AllToAll, Direction, LINKS};
use crate::cli::usage;
use crate::routing::{Router, Routing};
use crate::topology::{Fabric, Port};

/// One report for each routing.
pub fn dpillar(args: &Args, fabric: Fabric) -> Result<Vec<Report>> {
    let router = Router::new(fabric, Routing::default());
    let routings = match args.routing.as_slice() {
        [] => &[router.routing()],
        given => given,
    };
    let report = |&routing| report(args, &router.with_routing(routing));
    routings.iter().map(report).collect()
}

pub fn rival(rival: &Rival) -> Report {
    let load = rival.load();
    Report {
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
        sections: vec![lengths(&load.lengths, 1)],
    }
}

fn report(args: &Args, router: &Router) -> Result<Report> {
    let (fabric, traffic) = (router.fabric(), AllToAll::new(router));
    let mut sections = vec![
        lengths(traffic.lengths(), fabric.server_count().into()),
        links(&traffic),
    ];
    if let Some(flows) = args.flows {
        sections.push(sampled(router, &traffic, flows, args.seed)?);
    }
    if !args.fail.is_empty() {
        sections.push(failures(args, router)?);
    }
    sections.extend(args.latency.map(|source| latency(router, &traffic, source)));
    Ok(Report {
        network: fabric.to_string(),
        routing: router.routing().as_str(),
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
        sections,
    })
}

/// Each of `counts` stands for `sources` pairs.
fn lengths(counts: &[u64], sources: u64) -> Section {
    let (all, mut within) = (counts.iter().sum(), 0);
    let row = |(hops, &count): (usize, &u64)| {
        within += count;
        Row {
            case: vec![Field::new("hops", hops)],
            figures: vec![
                Field::new("pairs", count * sources),
                Field::percent("percent", count, all),
                Field::percent("cumulative_percent", within, all),
            ],
        }
    };
    Section {
        key: "lengths",
        title: "Path lengths, over all N² pairs",
        rows: counts.iter().enumerate().map(row).collect(),
    }
}

fn links(traffic: &AllToAll) -> Section {
    let row = |port: Port, way: Direction| Row {
        case: vec![
            Field::new("port", port.as_str()),
            Field::new("direction", way.as_str()),
        ],
        figures: vec![Field::plain("flows", traffic.link_flows(port, way))],
    };
    Section {
        key: "links",
        title: "Flows on each link of any server",
        rows: LINKS.map(|(port, way)| row(port, way)).into(),
    }
}

fn sampled(router: &Router, traffic: &AllToAll, flows: u64, seed: u64) -> Result<Section> {
    let what = format!("{}: routing flows", router.routing());
    let sample = with_progress(what, |progress| Sample::new(router, flows, seed, progress));
    let sample = sample.map_err(usage)?;
    let figures = vec![
        Field::new("flows", sample.flows),
        Field::new("min_link_flows", sample.min_link_flows),
        Field::real("mean_link_flows", sample.mean_link_flows, 1),
        Field::new("max_link_flows", sample.max_link_flows),
        Field::real("abt", sample.abt(), 2),
        Field::real(
            "bound_percent",
            100.0 * sample.abt() / traffic.abt_bound(),
            1,
        ),
    ];
    Ok(Section {
        key: "sampled",
        title: "Sampled flows with the real flow hash; chance alone makes few flows a link uneven",
        rows: vec![Row {
            case: vec![Field::new("seed", seed)],
            figures,
        }],
    })
}

fn failures(args: &Args, router: &Router) -> Result<Section> {
    let mut rows = Vec::new();
    for &part in &args.fail {
        for &percent in &args.percent {
            let damage = Damage::new(router.fabric(), part, percent / 100.0, args.seed);
            let damage = damage.map_err(usage)?;
            let what = format!("{}: {percent}% of {}", router.routing(), part.as_str());
            let found = with_progress(what, |bar| damage.survival(router, args.pairs, bar));
            let share = |key, pairs| Field::percent(key, pairs, found.pairs);
            rows.push(Row {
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
    Ok(Section {
        key: "failures",
        title: "Failures: pairs of surviving servers, and stretch over healthy shortest paths",
        rows,
    })
}

fn latency(router: &Router, traffic: &AllToAll, source: LatencySource) -> Section {
    let (routing, source) = match source {
        LatencySource::Measured => (time_routing(router), "measured".into()),
        LatencySource::Paper => {
            let Published { n, k, micros } = Published::nearest(router.fabric(), router.routing());
            (micros, format!("paper's DPillar({n},{k})"))
        }
    };
    let row = |ethernet: Ethernet| {
        let hop = ethernet.hop_latency(routing);
        Row {
            case: vec![
                Field::new("gbit", ethernet.gbit),
                Field::new("frames", ethernet.frames()),
            ],
            figures: vec![
                Field::real("hop_us", hop, 2),
                Field::real("total_us", hop * traffic.mean_hops(), 1),
                Field::real("routing_us", routing, 3),
                Field::new("source", source.as_str()),
            ],
        }
    };
    Section {
        key: "latency",
        title: "Latency of an idle fabric, by the paper's model",
        rows: Ethernet::ALL.map(row).into(),
    }
}
