//! `analyze --paper`: prints the paper's tables with our figures beside the published ones.

use std::mem::discriminant;

use anyhow::Result;
use dpillar_analysis::paper::{self, Agreement, ComparedCell, ComparedRow, ComparedTable};
use itertools::Itertools;
use serde_json::{Value, json};

use super::args::Args;
use super::report::{heading, table_line};
use super::timing::{time_routing, with_progress};
use crate::cli::output;
use crate::cli::output::chart::{Chart, ChartDirectory};

pub fn run(args: &Args, plots: &ChartDirectory) -> Result<()> {
    let what = "the paper's tables".into();
    let tables = with_progress(what, |progress| paper::tables(&time_routing, progress));
    plots.write(tables.iter().filter_map(throughput_chart))?;
    if args.json {
        output::json(&json!({ "tables": tables.iter().map(to_json).collect::<Vec<_>>() }))?;
    } else if args.csv {
        let heading = "table,row,column,published,computed,verdict,note";
        output::csv(heading, tables.iter().flat_map(records))?;
    } else {
        output::line("The result tables of arXiv 1509.01746. Each cell is: published / computed.")?;
        output::line(
            "MIN and SP are the routings min and sp. ABT is aggregate bottleneck throughput.",
        )?;
        tables.iter().try_for_each(print_table)?;
        print_totals(&tables)?;
    }
    Ok(())
}

fn all_cells(table: &ComparedTable) -> impl Iterator<Item = (&ComparedRow, &ComparedCell)> {
    let rows = table.rows.iter();
    rows.flat_map(|row| row.cells.iter().map(move |cell| (row, cell)))
}

fn to_json(table: &ComparedTable) -> Value {
    let cells = all_cells(table).map(|(row, cell)| {
        json!({
            "row": row.name, "column": cell.column,
            "published": cell.published, "computed": cell.computed,
            "verdict": cell.agreement.as_str(), "note": cell.agreement.note(),
        })
    });
    json!({ "table": table.number, "title": table.title, "cells": cells.collect::<Vec<_>>() })
}

/// The table's lines of CSV, one for each cell.
fn records(table: &ComparedTable) -> impl Iterator<Item = Vec<String>> {
    all_cells(table).map(|(row, cell)| {
        vec![
            table.number.into(),
            row.name.clone(),
            cell.column.into(),
            format!("{:.*}", cell.decimals, cell.published),
            cell.computed.to_string(),
            cell.agreement.as_str().into(),
            cell.agreement.note().unwrap_or_default().into(),
        ]
    })
}

fn print_table(table: &ComparedTable) -> Result<()> {
    let notes = all_cells(table).filter_map(|(_, cell)| cell.agreement.note());
    let notes: Vec<_> = notes.unique().collect();
    // Rows of the cumulative table differ in length. The longest has every column.
    let longest = table.rows.iter().max_by_key(|row| row.cells.len());
    let columns = longest.map_or(&[][..], |row| &row.cells);
    let headings = columns.iter().map(|cell| heading(cell.column));
    let lines = table.rows.iter().map(|row| {
        let cells = row.cells.iter().map(|cell| format_cell(cell, &notes));
        table_line(&row.name, cells.pad_using(columns.len(), |_| "-".into()))
    });
    output::line(format!("\nTable {}. {}", table.number, table.title))?;
    output::table(&table_line("NETWORK", headings), lines)?;
    for (mark, note) in (1..).zip(&notes) {
        output::line(format!("[{mark}] {note}"))?;
    }
    Ok(())
}

/// Writes `published / computed`. A cell that has a note is coloured, and marked with the note's
/// number in `notes`.
fn format_cell(cell: &ComparedCell, notes: &[&str]) -> String {
    let decimals = match cell.agreement {
        // Two more digits show that the difference is only one of rounding.
        Agreement::Rounding(_) => cell.decimals + 2,
        _ => cell.decimals,
    };
    let both = format!(
        "{:.*} / {:.decimals$}",
        cell.decimals, cell.published, cell.computed
    );
    let Some(index) = notes
        .iter()
        .position(|&note| Some(note) == cell.agreement.note())
    else {
        return both;
    };
    let mark = index + 1;
    let marked = format!("{both} [{mark}]");
    if cell.agreement == Agreement::Differs {
        output::bad(marked)
    } else {
        output::caution(marked)
    }
}

/// Prints how many cells of all the tables have each kind of agreement.
fn print_totals(tables: &[ComparedTable]) -> Result<()> {
    let cells = tables.iter().flat_map(all_cells);
    let counts = cells.counts_by(|(_, cell)| discriminant(&cell.agreement));
    let count = |agreement| counts.get(&discriminant(&agreement)).unwrap_or(&0);
    output::line(format!(
        "\n{} figures agree. Rounding: {}. Known slips: {}. Timings: {}. Unexplained: {}.",
        count(Agreement::Agrees),
        count(Agreement::Rounding("")),
        count(Agreement::Slip("")),
        count(Agreement::Measured),
        count(Agreement::Differs),
    ))
}

/// Plots a table's ABT, or returns `None` if it has none. Dividing by the number of servers lets
/// networks of all sizes share an axis.
fn throughput_chart(table: &ComparedTable) -> Option<Chart> {
    let title = format!("Table {} of the paper: throughput per server", table.number);
    let stem = format!("paper-table-{}", table.number);
    let mut chart = Chart::new(&stem, title, "network", "ABT / servers, in link rates");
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
        for (source, abt) in [("published", cell.published), ("computed", cell.computed)] {
            chart.bar(network, &format!("{routing}{source}"), abt / servers);
        }
    }
    Some(chart)
}
