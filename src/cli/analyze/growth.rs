//! `analyze --growth`: the figures for every number of servers, under the fill order and under the
//! orders that it is compared with.

use anyhow::Result;
use dpillar_analysis::orders::GrowthOrder;
use dpillar_analysis::partial::FabricFigures;
use dpillar_routing::Router;

use super::report::{AnalysisReport, Field, ReportRow, ReportSection};
use crate::cli::error::usage;
use crate::cli::output::chart::Chart;

/// A section with a row for each order and size, and one with each order's means.
pub fn sections(router: &Router) -> Result<[ReportSection; 2]> {
    let mut means = Vec::new();
    let mut sizes = Vec::new();
    for order in GrowthOrder::ALL {
        let curve = order.curve(router).map_err(usage)?;
        let connected: Vec<_> = curve.iter().flatten().collect();
        means.push(mean_row(order, &connected, curve.len() - connected.len()));
        sizes.extend(connected.iter().map(|figures| size_row(order, figures)));
    }
    Ok([
        ReportSection {
            key: "growth",
            title: "Each connected size under each fill order; box-columns is the one in use",
            rows: sizes,
        },
        ReportSection {
            key: "orders",
            title: "Means over the connected sizes",
            rows: means,
        },
    ])
}

/// The curves of the first report, if it has any. Index order is left out, as few of its sizes are
/// connected.
pub fn charts(reports: &[AnalysisReport]) -> Vec<Chart> {
    let Some(report) = reports.iter().find(|report| report.has_rows("growth")) else {
        return Vec::new();
    };
    let chart = |stem, key, label| {
        let title = format!("{} as it grows: {label}", report.network);
        let mut chart = Chart::new(stem, title, "servers", label);
        for row in report.rows("growth") {
            if row.text("order") != GrowthOrder::Index.as_str() {
                let number = |key| row.number(key).unwrap_or(f64::NAN);
                chart.point(&row.text("order"), number("servers"), number(key));
            }
        }
        chart
    };
    vec![
        chart("growth-switches", "switches", "switches"),
        chart("growth-hops", "mean_flow_hops", "mean hops"),
        chart("growth-throughput", "abt", "ABT, in link rates"),
    ]
}

fn size_row(order: GrowthOrder, figures: &FabricFigures) -> ReportRow {
    ReportRow {
        case: vec![
            Field::new("order", order.as_str()),
            Field::new("servers", figures.members.count()),
        ],
        figures: vec![
            Field::new("switches", figures.switches),
            Field::new("max_hops", figures.max_hops()),
            Field::real("mean_flow_hops", figures.mean_flow_hops(), 3),
            Field::real("abt", figures.abt(), 2),
            Field::new("single_points", figures.single_points.len()),
        ],
    }
}

/// The means over an order's connected `sizes`. `disconnected` counts its other sizes.
fn mean_row(order: GrowthOrder, sizes: &[&FabricFigures], disconnected: usize) -> ReportRow {
    let mean = |key, value: fn(&FabricFigures) -> f64| {
        let sum: f64 = sizes.iter().map(|size| value(size)).sum();
        Field::real(key, sum / sizes.len() as f64, 2)
    };
    let with_single_points = sizes.iter().filter(|size| !size.single_points.is_empty());
    ReportRow {
        case: vec![Field::new("order", order.as_str())],
        figures: vec![
            Field::new("disconnected_sizes", disconnected),
            mean("switches", |size| size.switches as f64),
            mean("max_hops", |size| size.max_hops() as f64),
            mean("mean_flow_hops", FabricFigures::mean_flow_hops),
            mean("abt_per_server", |size| {
                size.abt().unwrap_or(f64::NAN) / f64::from(size.members.count())
            }),
            Field::new("sizes_with_single_points", with_single_points.count()),
        ],
    }
}
