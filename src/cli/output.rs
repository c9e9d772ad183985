//! Results on stdout: aligned tables, JSON, and colour when it is a terminal.

use std::fmt::Display;
use std::io::{ErrorKind, Write};

use anstyle::{AnsiColor, Style};
use anyhow::Result;
use tabwriter::TabWriter;

/// Whoever was reading stdout has stopped.
#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
pub struct Closed;

/// Prints text and a newline. Unlike `println!`, it does not panic on a closed pipe.
pub fn line(text: impl Display) -> Result<()> {
    writeln!(anstream::stdout(), "{text}").map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => Closed.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    })
}

/// Prints a warning on stderr.
pub fn warning(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{} {text}", wary("warning:"));
}

/// Prints an error on stderr.
pub fn error(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{} {text}", bad("error:"));
}

/// Tells of progress, on stderr.
pub fn remark(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{text}");
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

/// Prints lines of tab-separated cells as aligned columns, under `heading` unless it is empty.
pub fn table(heading: &str, rows: impl IntoIterator<Item = String>) -> Result<()> {
    let mut writer = TabWriter::new(Vec::new()).ansi(true);
    let heading = (!heading.is_empty()).then(|| bold(heading));
    for row in heading.into_iter().chain(rows) {
        writeln!(writer, "{row}")?;
    }
    let text = String::from_utf8(writer.into_inner()?)?;
    text.lines().try_for_each(|row| line(row.trim_end()))
}

pub fn bold(text: impl Display) -> String {
    paint(Style::new().bold(), text)
}

pub fn good(text: impl Display) -> String {
    paint(AnsiColor::Green.on_default(), text)
}

pub fn wary(text: impl Display) -> String {
    paint(AnsiColor::Yellow.on_default(), text)
}

pub fn bad(text: impl Display) -> String {
    paint(AnsiColor::Red.on_default().bold(), text)
}

fn paint(style: Style, text: impl Display) -> String {
    format!("{style}{text}{style:#}")
}

/// `1 hop`, `2 hops`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// Quotes a text, unless a shell would take it as one word as it is.
pub fn shell_word(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-:,".contains(c);
    match !text.is_empty() && text.chars().all(is_plain) {
        true => text.into(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

pub fn time(seconds: f64) -> String {
    format!("{:.3} ms", seconds * 1e3)
}
