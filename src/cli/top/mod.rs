//! `dpillar top`: a live view of this server's traffic, or of the whole fabric's links.
//!
//! The daemon's answers become a report, which is what `--json` prints. A report is laid out as a
//! page, and the page is cut to the size of the screen.
//!
//! | file | holds |
//! |---|---|
//! | `server` | The report on this server, from two readings of its daemon. |
//! | `sweep`, `fabric` | Querying every server, and the report on the fabric from their answers. |
//! | `server_page`, `fabric_page` | What the page of each report shows. |
//! | `page`, `list`, `text` | Choosing the rows and columns that fit, and putting figures into cells. ratatui draws them. |
//! | `view` | The live view's state, its keys and its drawing. |
//! | `live`, `terminal` | The live view's event loop, and the terminal's raw mode. |

mod fabric;
mod fabric_page;
mod list;
mod live;
mod page;
mod server;
mod server_page;
mod sweep;
mod terminal;
#[cfg(test)]
mod tests;
mod text;
mod view;

use std::io::IsTerminal;
use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Result, anyhow};
use fabric::FabricReport;
use page::Page;
use ratatui::layout::Size;
use serde::Serialize;
use server::{DaemonReading, ServerReport};

use super::options::{self, Client};
use super::output;

/// The size to which a page is cut when the output is not a terminal.
const STANDARD_SCREEN: Size = Size::new(80, 24);
/// The shortest `--interval`. Each reading takes a little of the control thread's time, and rates
/// over shorter times are mostly noise.
const MIN_INTERVAL: Duration = Duration::from_millis(100);

/// Watch this server's traffic, or the busiest and lossiest links of the whole fabric
///
/// Shows ports, neighbours, rates, loss, queues, latency, drops and the fabric's faults. Each list
/// has the worst first, and says how many rows it hides. `a` shows them all, and the arrow keys
/// then scroll; `f` goes to the fabric and back; `q` quits. With --json, or into a pipe, it prints
/// one report and exits.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar top
  dpillar top --fabric --once    which links lose frames?
  dpillar top --once --all       every row, as plain text
  dpillar top --json -i 10s      rates over ten seconds")]
pub struct Args {
    /// Show the whole fabric's links, by asking each server, 200 a second at most
    #[arg(short, long)]
    fabric: bool,
    /// Print one screen as plain text, and exit
    #[arg(long)]
    once: bool,
    /// Show every row, even those that do not fit the screen
    #[arg(short, long)]
    all: bool,
    /// The time between readings, over which rates are measured: 100ms or more
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = parse_interval)]
    interval: Duration,
    /// The most servers to ask for the fabric's links, up to 20000
    #[arg(long, value_name = "SERVERS", default_value_t = 2000, value_parser = clap::value_parser!(u16).range(1..=20_000))]
    limit: u16,
    #[command(flatten)]
    client: Client,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    match options::duration(text) {
        Ok(time) if time >= MIN_INTERVAL => Ok(time),
        _ => Err("use a time from 100ms to a day, such as 500ms or 5s"),
    }
}

pub fn run(args: Args) -> Result<()> {
    let first = DaemonReading::take(&args.client).map_err(printable_error)?;
    if !args.once && !args.client.json && terminal::is_usable() {
        return live::run(args, first);
    }
    if args.fabric {
        let to_the_end = |_| ControlFlow::Continue(());
        let report = FabricReport::gather(&args.client, &first, args.limit, to_the_end);
        print(&args, &report.map_err(printable_error)?, fabric_page::page)
    } else {
        std::thread::sleep(args.interval);
        let second = DaemonReading::take(&args.client).map_err(printable_error)?;
        print(
            &args,
            &ServerReport::new(Some(&first), &second),
            server_page::page,
        )
    }
}

/// Prints a report once, as JSON or as plain text. `page` lays it out for a width.
fn print<R: Serialize>(args: &Args, report: &R, page: fn(&R, u16) -> Page) -> Result<()> {
    if args.client.json {
        return output::json(report);
    }
    let screen = if std::io::stdout().is_terminal() {
        terminal::size().unwrap_or(STANDARD_SCREEN)
    } else {
        STANDARD_SCREEN
    };
    let mut page = page(report, screen.width);
    if !args.all {
        // The last line is left for the shell's prompt.
        page.fit(usize::from(screen.height).saturating_sub(1).max(1));
    }
    page.to_text(screen.width).try_for_each(output::line)
}

/// Escapes the control characters in an error, which may quote text from the daemon.
fn printable_error(error: anyhow::Error) -> anyhow::Error {
    anyhow!(text::printable(&format!("{error:#}")))
}
