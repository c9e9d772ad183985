//! The results of `analyze` as named figures, and their output as tables, JSON or CSV.
//!
//! A report has a summary and some sections, a section has rows, and a row has fields. Every format
//! and every chart is made from this one structure, so a new field appears in all the formats.

use std::collections::BTreeSet;

use anyhow::Result;
use itertools::Itertools;
use serde_json::{Map, Value};

use crate::cli::output;

/// The key and the meaning of each figure whose name does not explain it. The tables are followed
/// by the entries that they use.
const LEGEND: [(&str, &str); 9] = [
    ("mean_flow_hops", "the mean over pairs of different servers"),
    (
        "non_minimal_percent",
        "pairs whose path is longer than their shortest",
    ),
    (
        "abt",
        "aggregate bottleneck throughput, in link rates, when all send to all",
    ),
    (
        "abt_bound",
        "the ABT of shortest paths that load every link equally",
    ),
    (
        "single_points",
        "switches, servers and cables that are single points of failure",
    ),
    ("connected_percent", "pairs that some path still joins"),
    ("reach_percent", "pairs that the routing delivers"),
    ("no_detour_percent", "pairs whose usual path is still whole"),
    (
        "stretch",
        "hops taken, as a multiple of the fewest in a healthy fabric",
    ),
];

/// The figures of one network under one routing. The reports of one run all have the same fields,
/// but only some routings have a section of lanes.
pub struct AnalysisReport {
    pub network: String,
    pub routing: &'static str,
    pub summary: Vec<Field>,
    pub sections: Vec<ReportSection>,
}

/// One table of a report.
pub struct ReportSection {
    /// The section's name in JSON and CSV.
    pub key: &'static str,
    /// The line above the printed table.
    pub title: &'static str,
    pub rows: Vec<ReportRow>,
}

/// One line of a section.
pub struct ReportRow {
    /// The fields that distinguish this row from the others, such as a number of hops.
    pub case: Vec<Field>,
    /// The results for that case.
    pub figures: Vec<Field>,
}

/// A named value.
pub struct Field {
    key: &'static str,
    value: Value,
    /// How many decimals a table shows. JSON and CSV keep every digit.
    decimals: Option<usize>,
}

impl Field {
    /// A field that tables show as it is.
    pub fn new(key: &'static str, value: impl Into<Value>) -> Self {
        Self {
            key,
            value: value.into(),
            decimals: None,
        }
    }

    /// A number that tables round to `decimals`. `None` is shown as a dash.
    pub fn real(key: &'static str, value: impl Into<Value>, decimals: usize) -> Self {
        Self {
            decimals: Some(decimals),
            ..Self::new(key, value)
        }
    }

    /// `part` as a percentage of `whole`.
    pub fn percent(key: &'static str, part: u64, whole: u64) -> Self {
        Self::real(key, 100.0 * (part as f64 / whole as f64), 2)
    }

    /// A number that is written as an integer if it is whole, as it usually is.
    pub fn plain(key: &'static str, value: f64) -> Self {
        if value.fract() == 0.0 {
            Self::new(key, value as u64)
        } else {
            Self::new(key, value)
        }
    }

    /// The value with every digit, for CSV and labels.
    fn exact(&self) -> String {
        match &self.value {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            other => other.to_string(),
        }
    }

    /// The value as a table shows it.
    fn shown(&self) -> String {
        match (self.value.as_f64(), self.decimals) {
            (Some(value), Some(decimals)) => format!("{value:.decimals$}"),
            (None, Some(_)) => "-".into(),
            (_, None) => self.exact(),
        }
    }
}

impl AnalysisReport {
    /// The rows of the section with this key: none if the report lacks it.
    pub fn rows(&self, section: &str) -> impl Iterator<Item = &ReportRow> {
        let found = self.sections.iter().find(|found| found.key == section);
        found.into_iter().flat_map(|section| &section.rows)
    }

    pub fn has_rows(&self, section: &str) -> bool {
        self.rows(section).next().is_some()
    }
}

impl ReportRow {
    /// The value of one field as text; empty if there is none.
    pub fn text(&self, key: &str) -> String {
        self.field(key).map(Field::exact).unwrap_or_default()
    }

    pub fn number(&self, key: &str) -> Option<f64> {
        self.field(key)?.value.as_f64()
    }

    /// The values of the row's case, joined by spaces.
    pub fn label(&self) -> String {
        self.case.iter().map(Field::exact).join(" ")
    }

    fn field(&self, key: &str) -> Option<&Field> {
        self.fields().find(|field| field.key == key)
    }

    fn fields(&self) -> impl Iterator<Item = &Field> {
        self.case.iter().chain(&self.figures)
    }
}

/// A key as people read it: `hop_us` is `hop µs`.
pub fn display_name(key: &str) -> String {
    key.replace("_percent", " %")
        .replace("_us", " µs")
        .replace("abt", "ABT")
        .replace('_', " ")
}

/// A key as the head of a column.
pub fn heading(key: &str) -> String {
    display_name(key).to_ascii_uppercase().replace("µS", "µs")
}

/// Joins the cells of one line with tabs, as [`output::table`] takes them.
pub fn table_line(first: &str, rest: impl Iterator<Item = String>) -> String {
    rest.fold(first.into(), |line, cell| line + "\t" + &cell)
}

/// Prints the summaries side by side, then each section with the rows of all reports, and last the
/// legend.
pub fn print_tables(reports: &[AnalysisReport]) -> Result<()> {
    let Some(first) = reports.first() else {
        return Ok(());
    };
    let routings = reports.iter().map(|report| report.routing.into());
    let summary = first.summary.iter().enumerate().map(|(index, field)| {
        let figures = reports.iter().map(|report| report.summary[index].shown());
        let name = display_name(field.key);
        table_line(&name.replace("mean hops", "mean hops, N² pairs"), figures)
    });
    output::table(&table_line(&first.network, routings), summary)?;
    let sections = reports.iter().flat_map(|report| &report.sections);
    let mut keys = BTreeSet::new();
    for section in sections.filter(|section| keys.insert(section.key)) {
        output::line(format!("\n{}", section.title))?;
        let keys = section.rows.iter().take(1).flat_map(ReportRow::fields);
        let rows = reports.iter().flat_map(|report| {
            let line = |row: &ReportRow| table_line(report.routing, row.fields().map(Field::shown));
            report.rows(section.key).map(line)
        });
        output::table(
            &table_line("ROUTING", keys.map(|field| heading(field.key))),
            rows,
        )?;
    }
    print_legend(first)
}

fn print_legend(report: &AnalysisReport) -> Result<()> {
    let first_rows = report
        .sections
        .iter()
        .filter_map(|section| section.rows.first());
    let fields = report
        .summary
        .iter()
        .chain(first_rows.flat_map(ReportRow::fields));
    let keys: Vec<_> = fields.map(|field| field.key).collect();
    let used = LEGEND.iter().filter(|(key, _)| keys.contains(key));
    output::line("")?;
    output::table(
        "",
        used.map(|(key, meaning)| format!("{}:\t{meaning}", display_name(key))),
    )
}

/// Prints one object for a single report, and an array for several.
pub fn print_json(reports: &[AnalysisReport]) -> Result<()> {
    fn object<'a>(fields: impl Iterator<Item = &'a Field>) -> Map<String, Value> {
        fields
            .map(|field| (field.key.into(), field.value.clone()))
            .collect()
    }
    let to_json = |report: &AnalysisReport| {
        let mut json = object(report.summary.iter());
        json.insert("network".into(), report.network.as_str().into());
        json.insert("routing".into(), report.routing.into());
        for section in &report.sections {
            let rows = section.rows.iter().map(|row| object(row.fields()));
            json.insert(section.key.into(), rows.collect());
        }
        json
    };
    match reports {
        [report] => output::json(&to_json(report)),
        _ => output::json(&reports.iter().map(to_json).collect::<Vec<_>>()),
    }
}

/// Prints one line for each figure.
pub fn print_csv(reports: &[AnalysisReport]) -> Result<()> {
    let mut records = Vec::new();
    for report in reports {
        let mut add = |table: &str, case: &str, fields: &[Field]| {
            records.extend(fields.iter().map(|field| {
                let record = [
                    &report.network,
                    report.routing,
                    table,
                    case,
                    field.key,
                    &field.exact(),
                ];
                record.map(String::from).into()
            }));
        };
        add("summary", "", &report.summary);
        for section in &report.sections {
            for row in &section.rows {
                add(section.key, &row.label(), &row.figures);
            }
        }
    }
    output::csv("network,routing,table,case,measure,value", records)
}
