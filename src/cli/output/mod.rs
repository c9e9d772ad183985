//! What the commands print: results on stdout, as lines, aligned tables or JSON, and warnings and
//! errors on stderr. Colour is stripped unless the stream is a terminal. `chart` draws the files of
//! `--svg`.

pub mod chart;

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::time::Duration;

use anstyle::{AnsiColor, Style};
use anyhow::Result;
use itertools::Itertools;
use tabwriter::TabWriter;

/// The error of writing to stdout after its reader has closed it.
#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
pub struct StdoutClosed;

/// Prints text and a newline. Unlike `println!`, it does not panic on a closed pipe.
pub fn line(text: impl Display) -> Result<()> {
    writeln!(anstream::stdout(), "{text}").map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => StdoutClosed.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    })
}

/// Prints a warning on stderr.
pub fn warning(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{} {text}", caution("warning:"));
}

/// Prints an error on stderr.
pub fn error(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{} {text}", bad("error:"));
}

/// Prints a note or a progress message on stderr.
pub fn remark(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{text}");
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

/// Prints lines of tab-separated cells as aligned columns, under `heading` unless it is empty.
pub fn table(heading: &str, rows: impl IntoIterator<Item = String>) -> Result<()> {
    let mut writer = TabWriter::new(Vec::new()).ansi(true);
    if !heading.is_empty() {
        writeln!(writer, "{}", bold(heading))?;
    }
    for row in rows {
        writeln!(writer, "{row}")?;
    }
    let text = String::from_utf8(writer.into_inner()?)?;
    text.lines().try_for_each(|row| line(row.trim_end()))
}

/// Prints CSV: the heading, which has commas between its names, and then a line for each record.
pub fn csv(heading: &str, records: impl IntoIterator<Item = Vec<String>>) -> Result<()> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(heading.split(','))?;
    for record in records {
        writer.write_record(record)?;
    }
    line(String::from_utf8(writer.into_inner()?)?.trim_end())
}

pub fn bold(text: impl Display) -> String {
    paint(Style::new().bold(), text)
}

/// Paints text green, for a healthy state.
pub fn good(text: impl Display) -> String {
    paint(AnsiColor::Green.on_default(), text)
}

/// Paints text yellow, for a state that deserves attention.
pub fn caution(text: impl Display) -> String {
    paint(AnsiColor::Yellow.on_default(), text)
}

/// Paints text bold red, for a failure.
pub fn bad(text: impl Display) -> String {
    paint(AnsiColor::Red.on_default().bold(), text)
}

fn paint(style: Style, text: impl Display) -> String {
    format!("{style}{text}{style:#}")
}

/// A number with its noun in the singular or plural: `1 hop`, `2 hops`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// The first `limit` items with `separator` between them, and then `...` if there are more.
pub fn abridged(items: impl IntoIterator<Item: Display>, limit: usize, separator: &str) -> String {
    let mut items = items.into_iter();
    let shown = items.by_ref().take(limit).join(separator);
    match items.next() {
        Some(_) => format!("{shown}{separator}..."),
        None => shown,
    }
}

/// A table cell: the value, or `-` if there is none.
pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// Quotes text for a shell, unless the shell would take it as one word already.
pub fn shell_word(text: &str) -> String {
    // Quoting fails only on a NUL, which no argument can hold.
    shlex::try_quote(text).unwrap_or_default().into()
}

/// Formats a time in milliseconds, to the microsecond.
pub fn time(seconds: f64) -> String {
    format!("{:.3} ms", seconds * 1e3)
}

/// Formats a time in its two largest units, down to seconds.
pub fn age(seconds: f64) -> String {
    let full = humantime::format_duration(Duration::from_secs(seconds as u64)).to_string();
    full.split(' ').take(2).join(" ")
}
