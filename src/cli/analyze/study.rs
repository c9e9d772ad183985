//! Runs the analyses that were asked for, and names their figures.

use anyhow::Result;

use super::report::{Field, Report, Row, Section};
use super::{Args, LatencySource, growth, time_routing, with_progress};
use crate::analysis::failures::Damage;
use crate::analysis::latency::{Ethernet, Published};
use crate::analysis::partial::Figures;
use crate::analysis::rivals::Rival;
use crate::analysis::sampled::Sample;
use crate::analysis::{AllToAll, Direction, LINKS};
use crate::cli::usage;
use crate::routing::outages::MAX_SEARCHED;
use crate::routing::{Router, Routing};
use crate::topology::{Membership, Port};

/// One report for each routing.
pub fn dpillar(args: &Args, members: &Membership) -> Result<Vec<Report>> {
    let router = Router::new(members.fabric(), Routing::default());
    let routings = match args.routing.as_slice() {
        [] => &[router.routing()],
        given => given,
    };
    let report = |&routing| report(args, &router.with_routing(routing), members);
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

/// What every report on a DPillar has, and the figures that its optional sections start from.
struct Basics {
    summary: Vec<Field>,
    sections: Vec<Section>,
    mean_hops: f64,
    abt_bound: f64,
}

fn report(args: &Args, router: &Router, members: &Membership) -> Result<Report> {
    let basics = match members.is_whole() {
        true => whole(router),
        false => partial(router, members)?,
    };
    let mut sections = basics.sections;
    if let Some(flows) = args.flows {
        sections.push(sampled(
            router,
            members,
            basics.abt_bound,
            flows,
            args.seed,
        )?);
    }
    if !args.fail.is_empty() {
        sections.push(failures(args, router, members)?);
    }
    sections.extend(
        args.latency
            .map(|source| latency(router, basics.mean_hops, source)),
    );
    if args.growth {
        sections.extend(growth::sections(router)?);
    }
    Ok(Report {
        network: members.to_string(),
        routing: router.routing().as_str(),
        summary: basics.summary,
        sections,
    })
}

fn whole(router: &Router) -> Basics {
    let (fabric, traffic) = (router.fabric(), AllToAll::new(router));
    let link_flows = LINKS.map(|(port, way)| traffic.link_flows(port, way));
    Basics {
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
            lengths(traffic.lengths(), fabric.server_count().into()),
            links("Flows on each link of any server", link_flows),
        ],
        mean_hops: traffic.mean_hops(),
        abt_bound: traffic.abt_bound(),
    }
}

/// Every routing takes shortest paths here, so the longest is the diameter.
fn partial(router: &Router, members: &Membership) -> Result<Basics> {
    if members.count() > MAX_SEARCHED {
        return Err(usage(format!(
            "--servers: a fabric that is not full is analysed up to {MAX_SEARCHED} servers"
        )));
    }
    let figures = Figures::new(router, members)
        .ok_or_else(|| usage("--absent: without those servers, the fabric is in pieces"))?;
    let mut sections = vec![lengths(&figures.lengths, 1)];
    match figures.link_flows {
        Some(flows) => sections.push(links("Flows on the busiest link of each kind", flows)),
        None => sections[0].title = "Path lengths, to a sample of the servers",
    }
    Ok(Basics {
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

/// `flows` is by [`LINKS`].
fn links(title: &'static str, flows: [f64; 4]) -> Section {
    let row = |((port, way), flows): ((Port, Direction), f64)| Row {
        case: vec![
            Field::new("port", port.as_str()),
            Field::new("direction", way.as_str()),
        ],
        figures: vec![Field::plain("flows", flows)],
    };
    Section {
        key: "links",
        title,
        rows: LINKS.into_iter().zip(flows).map(row).collect(),
    }
}

fn sampled(
    router: &Router,
    members: &Membership,
    abt_bound: f64,
    flows: u64,
    seed: u64,
) -> Result<Section> {
    let what = format!("{}: routing flows", router.routing());
    let sample = with_progress(what, |progress| {
        Sample::among(router, members, flows, seed, progress)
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
    Ok(Section {
        key: "sampled",
        title: "Sampled flows with the real flow hash; chance alone makes few flows a link uneven",
        rows: vec![Row {
            case: vec![Field::new("seed", seed)],
            figures,
        }],
    })
}

fn failures(args: &Args, router: &Router, members: &Membership) -> Result<Section> {
    let mut rows = Vec::new();
    for &part in &args.fail {
        for &percent in &args.percent {
            let damage = Damage::new(members, part, percent / 100.0, args.seed);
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

fn latency(router: &Router, mean_hops: f64, source: LatencySource) -> Section {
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
                Field::real("total_us", hop * mean_hops, 1),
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
