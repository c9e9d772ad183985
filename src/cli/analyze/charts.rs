//! Which figures of a report are plotted.

use super::report::{Report, Row};
use crate::analysis::plot::BarChart;
use crate::cli::plots::Chart;

struct Plot {
    stem: &'static str,
    section: &'static str,
    title: &'static str,
    /// The labels of the x and y axes.
    axes: [&'static str; 2],
    group: fn(&Report, &Row) -> String,
    /// The fields to draw, and the name of each one's series. `{}` stands for the routing.
    series: &'static [(&'static str, &'static str)],
}

const PLOTS: &[Plot] = &[
    Plot {
        stem: "lengths",
        section: "lengths",
        title: "path lengths",
        axes: ["hops", "% of pairs"],
        group: |_, row| row.label(),
        series: &[("percent", "{}")],
    },
    Plot {
        stem: "links",
        section: "links",
        title: "link loads under all-to-all traffic",
        axes: ["link of a server", "flows"],
        group: |_, row| row.label(),
        series: &[("flows", "{}")],
    },
    Plot {
        stem: "sampled",
        section: "sampled",
        title: "link loads with the real flow hash",
        axes: ["routing", "flows"],
        group: |report, _| report.routing.into(),
        series: &[
            ("min_link_flows", "idlest link"),
            ("mean_link_flows", "mean"),
            ("max_link_flows", "busiest link"),
        ],
    },
    Plot {
        stem: "reach",
        section: "failures",
        title: "reach under failures",
        axes: ["failed", "% of surviving pairs"],
        group: failed,
        series: &[
            ("no_detour_percent", "{} without detours"),
            ("reach_percent", "{}"),
            ("connected_percent", "still connected"),
        ],
    },
    Plot {
        stem: "stretch",
        section: "failures",
        title: "path stretch under failures",
        axes: ["failed", "hops over healthy shortest hops"],
        group: failed,
        series: &[("stretch", "{}")],
    },
    Plot {
        stem: "latency",
        section: "latency",
        title: "modelled latency from server to server",
        axes: ["link rate and frames", "µs"],
        group: |_, row| format!("{} Gbit/s, {}", row.text("gbit"), row.text("frames")),
        series: &[("total_us", "{}")],
    },
];

/// The plots of every section that the reports have.
pub fn of(reports: &[Report]) -> Vec<Chart> {
    let chart = |plot: &Plot| {
        let first = reports.first()?;
        first.rows(plot.section).next()?;
        let title = format!("{}: {}", first.network, plot.title);
        let mut chart = BarChart::new(&title, plot.axes[0], plot.axes[1]);
        for (key, series) in plot.series {
            for report in reports {
                let series = series.replace("{}", report.routing);
                for row in report.rows(plot.section) {
                    let value = row.number(key).unwrap_or(f64::NAN);
                    chart.bar(&(plot.group)(report, row), &series, value);
                }
            }
        }
        Some((plot.stem.into(), chart))
    };
    PLOTS.iter().filter_map(chart).collect()
}

fn failed(_: &Report, row: &Row) -> String {
    format!("{}% {}", row.text("percent"), row.text("part"))
}
