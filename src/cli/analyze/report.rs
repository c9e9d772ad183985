//! Named figures, from which tables, JSON, CSV and plots are all made.

use anyhow::Result;
use serde_json::{Map, Value};

use super::print_records;
use crate::cli::output;

/// The figures whose names do not explain them, by key. A table ends with those that it has.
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

/// One network under one routing. The reports of one run have the same fields and sections.
pub struct Report {
    pub network: String,
    pub routing: &'static str,
    pub summary: Vec<Field>,
    pub sections: Vec<Section>,
}

pub struct Section {
    pub key: &'static str,
    pub title: &'static str,
    pub rows: Vec<Row>,
}

pub struct Row {
    /// What tells this row from the others.
    pub case: Vec<Field>,
    pub figures: Vec<Field>,
}

pub struct Field {
    key: &'static str,
    value: Value,
    /// For tables. JSON and CSV keep every digit.
    decimals: Option<usize>,
}

impl Field {
    pub fn new(key: &'static str, value: impl Into<Value>) -> Self {
        Self {
            key,
            value: value.into(),
            decimals: None,
        }
    }

    pub fn real(key: &'static str, value: impl Into<Value>, decimals: usize) -> Self {
        Self {
            decimals: Some(decimals),
            ..Self::new(key, value)
        }
    }

    pub fn percent(key: &'static str, part: u64, whole: u64) -> Self {
        Self::real(key, 100.0 * (part as f64 / whole as f64), 2)
    }

    /// A number that is mostly whole, and then is written as an integer.
    pub fn plain(key: &'static str, value: f64) -> Self {
        if value.fract() == 0.0 {
            Self::new(key, value as u64)
        } else {
            Self::new(key, value)
        }
    }

    fn exact(&self) -> String {
        match &self.value {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            other => other.to_string(),
        }
    }

    fn shown(&self) -> String {
        match (self.value.as_f64(), self.decimals) {
            (Some(value), Some(decimals)) => format!("{value:.decimals$}"),
            (None, Some(_)) => "-".into(),
            (_, None) => self.exact(),
        }
    }
}

impl Report {
    pub fn rows(&self, section: &str) -> impl Iterator<Item = &Row> {
        let found = self.sections.iter().find(|found| found.key == section);
        found.into_iter().flat_map(|section| &section.rows)
    }
}

impl Row {
    /// The value of one field as text; empty if there is none.
    pub fn text(&self, key: &str) -> String {
        self.field(key).map(Field::exact).unwrap_or_default()
    }

    pub fn number(&self, key: &str) -> Option<f64> {
        self.field(key)?.value.as_f64()
    }

    pub fn label(&self) -> String {
        let words: Vec<_> = self.case.iter().map(Field::exact).collect();
        words.join(" ")
    }

    fn field(&self, key: &str) -> Option<&Field> {
        self.fields().find(|field| field.key == key)
    }

    fn fields(&self) -> impl Iterator<Item = &Field> {
        self.case.iter().chain(&self.figures)
    }
}

/// A key as people read it: `hop_us` is `hop µs`.
pub fn words(key: &str) -> String {
    key.replace("_percent", " %")
        .replace("_us", " µs")
        .replace("abt", "ABT")
        .replace('_', " ")
}

/// A key as the head of a column.
pub fn heading(key: &str) -> String {
    words(key).to_ascii_uppercase().replace("µS", "µs")
}

/// Joins the cells of one line of a table.
pub fn cells(first: &str, rest: impl Iterator<Item = String>) -> String {
    rest.fold(first.into(), |line, cell| line + "\t" + &cell)
}

pub fn print_tables(reports: &[Report]) -> Result<()> {
    let Some(first) = reports.first() else {
        return Ok(());
    };
    let routings = reports.iter().map(|report| report.routing.into());
    let summary = first.summary.iter().enumerate().map(|(index, field)| {
        let figures = reports.iter().map(|report| report.summary[index].shown());
        let name = words(field.key);
        cells(&name.replace("mean hops", "mean hops, N² pairs"), figures)
    });
    output::table(&cells(&first.network, routings), summary)?;
    for section in &first.sections {
        output::line(format!("\n{}", section.title))?;
        let keys = section.rows.iter().take(1).flat_map(Row::fields);
        let rows = reports.iter().flat_map(|report| {
            let line = |row: &Row| cells(report.routing, row.fields().map(Field::shown));
            report.rows(section.key).map(line)
        });
        output::table(
            &cells("ROUTING", keys.map(|field| heading(field.key))),
            rows,
        )?;
    }
    print_legend(first)
}

fn print_legend(report: &Report) -> Result<()> {
    let first_rows = report.sections.iter().filter_map(|it| it.rows.first());
    let fields = report
        .summary
        .iter()
        .chain(first_rows.flat_map(Row::fields));
    let keys: Vec<_> = fields.map(|field| field.key).collect();
    let used = LEGEND.iter().filter(|(key, _)| keys.contains(key));
    output::line("")?;
    output::table(
        "",
        used.map(|(key, meaning)| format!("{}:\t{meaning}", words(key))),
    )
}

pub fn print_json(reports: &[Report]) -> Result<()> {
    fn object<'a>(fields: impl Iterator<Item = &'a Field>) -> Map<String, Value> {
        fields
            .map(|field| (field.key.into(), field.value.clone()))
            .collect()
    }
    let whole = |report: &Report| {
        let mut whole = object(report.summary.iter());
        whole.insert("network".into(), report.network.as_str().into());
        whole.insert("routing".into(), report.routing.into());
        for section in &report.sections {
            let rows = section.rows.iter().map(|row| object(row.fields()));
            whole.insert(section.key.into(), rows.collect());
        }
        whole
    };
    match reports {
        [report] => output::json(&whole(report)),
        _ => output::json(&reports.iter().map(whole).collect::<Vec<_>>()),
    }
}

pub fn print_csv(reports: &[Report]) -> Result<()> {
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
    print_records(
        &["network", "routing", "table", "case", "measure", "value"],
        records,
    )
}
