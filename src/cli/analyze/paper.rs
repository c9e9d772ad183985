//! `analyze --paper`: the published tables beside ours.

use anyhow::Result;
use serde_json::{Value, json};

use super::report::{cells, heading};
use super::{Args, print_records, time_routing, with_progress};
use crate::analysis::paper::{self, Cell, Row, Table, Verdict};
use crate::analysis::plot::BarChart;
use crate::cli::output;
use crate::cli::plots::{Chart, Plots};

pub fn run(args: &Args, plots: &Plots) -> Result<()> {
    let what = "the paper's tables".into();
    let tables = with_progress(what, |progress| paper::tables(&time_routing, progress));
    plots.write(tables.iter().filter_map(chart))?;
    if args.json {
        output::json(&json!({ "tables": tables.iter().map(to_json).collect::<Vec<_>>() }))?;
    } else if args.csv {
        let heading = [
            "table",
            "row",
            "column",
            "published",
            "computed",
            "verdict",
            "note",
        ];
        print_records(&heading, tables.iter().flat_map(records))?;
    } else {
        output::line("The result tables of arXiv 1509.01746. Each cell is: published / computed.")?;
        output::line(
            "MIN and SP are the routings min and sp. ABT is aggregate bottleneck throughput.",
        )?;
        tables.iter().try_for_each(print_table)?;
        print_tally(&tables)?;
    }
    Ok(())
}

fn all_cells(table: &Table) -> impl Iterator<Item = (&Row, &Cell)> {
    let rows = table.rows.iter();
    rows.flat_map(|row| row.cells.iter().map(move |cell| (row, cell)))
}

fn to_json(table: &Table) -> Value {
    let cells = all_cells(table).map(|(row, cell)| {
        json!({
            "row": row.name, "column": cell.column,
            "published": cell.published, "computed": cell.computed,
            "verdict": cell.verdict.as_str(), "note": cell.verdict.note(),
        })
    });
    json!({ "table": table.number, "title": table.title, "cells": cells.collect::<Vec<_>>() })
}

fn records(table: &Table) -> impl Iterator<Item = Vec<String>> {
    all_cells(table).map(|(row, cell)| {
        vec![
            table.number.into(),
            row.name.clone(),
            cell.column.into(),
            format!("{:.*}", cell.decimals, cell.published),
            cell.computed.to_string(),
            cell.verdict.as_str().into(),
            cell.verdict.note().unwrap_or_default().into(),
        ]
    })
}

fn print_table(table: &Table) -> Result<()> {
    let mut notes = Vec::new();
    for note in all_cells(table).filter_map(|(_, cell)| cell.verdict.note()) {
        if !notes.contains(&note) {
            notes.push(note);
        }
    }
    let show = |cell: &Cell| {
        // More digits show that a difference is only one of rounding.
        let decimals =
            cell.decimals + 2 * usize::from(matches!(cell.verdict, Verdict::Rounding(_)));
        let both = format!(
            "{:.*} / {:.decimals$}",
            cell.decimals, cell.published, cell.computed
        );
        let note = (1..)
            .zip(&notes)
            .find(|(_, note)| Some(**note) == cell.verdict.note());
        match (note, cell.verdict) {
            (None, _) => both,
            (Some((mark, _)), Verdict::Differs) => output::bad(format!("{both} [{mark}]")),
            (Some((mark, _)), _) => output::wary(format!("{both} [{mark}]")),
        }
    };
    let widest = table
        .rows
        .iter()
        .map(|row| &row.cells)
        .max_by_key(|cells| cells.len());
    let columns: Vec<_> = widest
        .into_iter()
        .flatten()
        .map(|cell| heading(cell.column))
        .collect();
    let rows = table.rows.iter().map(|row| {
        let padded = row
            .cells
            .iter()
            .map(show)
            .chain(std::iter::repeat("-".into()));
        cells(&row.name, padded.take(columns.len()))
    });
    output::line(format!("\nTable {}. {}", table.number, table.title))?;
    output::table(&cells("NETWORK", columns.iter().cloned()), rows)?;
    (1..)
        .zip(&notes)
        .try_for_each(|(mark, note)| output::line(format!("[{mark}] {note}")))
}

fn print_tally(tables: &[Table]) -> Result<()> {
    let count = |verdict: Verdict| {
        let all = tables.iter().flat_map(all_cells);
        all.filter(|(_, cell)| cell.verdict.as_str() == verdict.as_str())
            .count()
    };
    output::line(format!(
        "\n{} figures agree. Rounding: {}. Known slips: {}. Timings: {}. Unexplained: {}.",
        count(Verdict::Agrees),
        count(Verdict::Rounding("")),
        count(Verdict::Slip("")),
        count(Verdict::Measured),
        count(Verdict::Differs),
    ))
}

/// For a table that has ABT. Dividing by the servers lets networks of all sizes share an axis.
fn chart(table: &Table) -> Option<Chart> {
    let title = format!("Table {} of the paper: throughput per server", table.number);
    let mut chart = BarChart::new(&title, "network", "ABT / servers, in link rates");
    let mut throughputs = all_cells(table)
        .filter(|(_, cell)| cell.column.ends_with("abt"))
        .peekable();
    throughputs.peek()?;
    for (row, cell) in throughputs {
        let servers = row
            .cells
            .iter()
            .find(|cell| cell.column == "servers")?
            .computed;
        let routing = cell.column.trim_end_matches("abt").replace('_', ", ");
        let network = row.name.trim_end_matches(" min");
        chart.bar(
            network,
            &format!("{routing}published"),
            cell.published / servers,
        );
        chart.bar(
            network,
            &format!("{routing}computed"),
            cell.computed / servers,
        );
    }
    Some((format!("paper-table-{}", table.number), chart))
}
