//! `analyze --growth`: every number of servers, under each fill order.

use anyhow::Result;

use super::report::{Field, Report, Row, Section};
use crate::analysis::orders::Order;
use crate::analysis::partial::Figures;
use crate::analysis::plot::BarChart;
use crate::cli::plots::Chart;
use crate::cli::usage;
use crate::routing::Router;

/// Each plot's file, field, and label.
const CURVES: [(&str, &str, &str); 3] = [
    ("growth-switches", "switches", "switches"),
    ("growth-hops", "mean_flow_hops", "mean hops"),
    ("growth-throughput", "abt", "ABT, in link rates"),
];

pub fn sections(router: &Router) -> Result<[Section; 2]> {
    let (mut means, mut sizes) = (Vec::new(), Vec::new());
    for order in Order::ALL {
        let curve = order.curve(router).map_err(usage)?;
        let connected: Vec<_> = curve.iter().flatten().collect();
        means.push(mean_row(order, &connected, curve.len() - connected.len()));
        sizes.extend(connected.iter().map(|figures| size_row(order, figures)));
    }
    Ok([
        Section {
            key: "growth",
            title: "Each connected size under each fill order; box-columns is the one in use",
            rows: sizes,
        },
        Section {
            key: "orders",
            title: "Means over the connected sizes",
            rows: means,
        },
    ])
}

/// The first report's curves, without the order that is seldom connected.
pub fn charts(reports: &[Report]) -> Vec<Chart> {
    let Some(report) = reports.iter().find(|it| it.rows("growth").next().is_some()) else {
        return Vec::new();
    };
    let chart = |(stem, key, label): (&str, _, _)| {
        let title = format!("{} as it grows: {label}", report.network);
        let mut chart = BarChart::new(&title, "servers", label).into_lines();
        for row in report.rows("growth") {
            if row.text("order") != Order::Index.as_str() {
                let value = row.number(key).unwrap_or(f64::NAN);
                chart.bar(&row.text("servers"), &row.text("order"), value);
            }
        }
        (stem.to_owned(), chart)
    };
    CURVES.map(chart).into()
}

fn size_row(order: Order, figures: &Figures) -> Row {
    Row {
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

fn mean_row(order: Order, sizes: &[&Figures], disconnected: usize) -> Row {
    let mean = |key, value: fn(&Figures) -> f64| {
        let sum: f64 = sizes.iter().map(|it| value(it)).sum();
        Field::real(key, sum / sizes.len() as f64, 2)
    };
    let fragile = sizes.iter().filter(|it| !it.single_points.is_empty());
    Row {
        case: vec![Field::new("order", order.as_str())],
        figures: vec![
            Field::new("disconnected_sizes", disconnected),
            mean("switches", |it| it.switches as f64),
            mean("max_hops", |it| it.max_hops() as f64),
            mean("mean_flow_hops", Figures::mean_flow_hops),
            mean("abt_per_server", |it| {
                it.abt().unwrap_or(f64::NAN) / f64::from(it.members.count())
            }),
            Field::new("sizes_with_single_points", fragile.count()),
        ],
    }
}
