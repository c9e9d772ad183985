//! The charts of `analyze --svg`: which figures of a report are plotted, and how.

use super::report::{AnalysisReport, ReportRow};
use crate::cli::output::chart::Chart;

/// How one chart is drawn from one section of the reports.
struct PlotSpec {
    /// The file's name without `.svg`.
    stem: &'static str,
    /// The key of the section.
    section: &'static str,
    title: &'static str,
    x_label: &'static str,
    y_label: &'static str,
    /// Names the group on the x axis that a row belongs to.
    group: fn(&AnalysisReport, &ReportRow) -> String,
    /// The key of each field to draw, and the name of its series. `{}` stands for the routing.
    series: &'static [(&'static str, &'static str)],
}

const PLOTS: &[PlotSpec] = &[
    PlotSpec {
        stem: "lengths",
        section: "lengths",
        title: "path lengths",
        x_label: "hops",
        y_label: "% of pairs",
        group: |_, row| row.label(),
        series: &[("percent", "{}")],
    },
    PlotSpec {
        stem: "links",
        section: "links",
        title: "link loads under all-to-all traffic",
        x_label: "link of a server",
        y_label: "flows",
        group: |_, row| row.label(),
        series: &[("flows", "{}")],
    },
    PlotSpec {
        stem: "sampled",
        section: "sampled",
        title: "link loads with the real flow hash",
        x_label: "routing",
        y_label: "flows",
        group: |report, _| report.routing.into(),
        series: &[
            ("min_link_flows", "idlest link"),
            ("mean_link_flows", "mean"),
            ("max_link_flows", "busiest link"),
        ],
    },
    PlotSpec {
        stem: "reach",
        section: "failures",
        title: "reach under failures",
        x_label: "failed",
        y_label: "% of surviving pairs",
        group: failure_label,
        series: &[
            ("no_detour_percent", "{} without detours"),
            ("reach_percent", "{}"),
            ("connected_percent", "still connected"),
        ],
    },
    PlotSpec {
        stem: "stretch",
        section: "failures",
        title: "path stretch under failures",
        x_label: "failed",
        y_label: "hops over healthy shortest hops",
        group: failure_label,
        series: &[("stretch", "{}")],
    },
    PlotSpec {
        stem: "latency",
        section: "latency",
        title: "modelled latency from server to server",
        x_label: "link rate and frames",
        y_label: "µs",
        group: |_, row| format!("{} Gbit/s, {}", row.text("gbit"), row.text("frames")),
        series: &[("total_us", "{}")],
    },
];

/// The charts of every section that the reports have.
pub fn from_reports(reports: &[AnalysisReport]) -> Vec<Chart> {
    PLOTS.iter().filter_map(|plot| plot.draw(reports)).collect()
}

impl PlotSpec {
    /// Draws all the reports in one chart. Returns `None` if they lack the section.
    fn draw(&self, reports: &[AnalysisReport]) -> Option<Chart> {
        let first = reports
            .first()
            .filter(|first| first.has_rows(self.section))?;
        let title = format!("{}: {}", first.network, self.title);
        let mut chart = Chart::new(self.stem, title, self.x_label, self.y_label);
        for (key, series) in self.series {
            for report in reports {
                let series = series.replace("{}", report.routing);
                for row in report.rows(self.section) {
                    let value = row.number(key).unwrap_or(f64::NAN);
                    chart.bar(&(self.group)(report, row), &series, value);
                }
            }
        }
        Some(chart)
    }
}

/// Names what failed, as in `5% cables`.
fn failure_label(_: &AnalysisReport, row: &ReportRow) -> String {
    format!("{}% {}", row.text("percent"), row.text("part"))
}
