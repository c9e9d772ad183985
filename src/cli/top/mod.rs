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
//! | `page`, `table`, `text` | Fitting lists to the height, columns to the width, and figures into cells. |
//! | `view` | The live view's state, its keys and its drawing. |
//! | `live`, `terminal` | The live view's event loop, and the terminal's raw mode. |

mod fabric;
mod fabric_page;
mod live;
mod page;
mod server;
mod server_page;
mod sweep;
mod table;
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
use page::TopPage;
use ratatui::layout::Size;
use server::{DaemonReading, ServerReport};
use sweep::Sweep;

use super::daemon::Client;
use super::output;

/// The shortest `--interval`. Each reading takes a little of the control thread's time, and rates
/// over shorter times are mostly noise.
const MIN_INTERVAL: Duration = Duration::from_millis(100);
/// The size to which a page is cut when the output is not a terminal.
const STANDARD_SCREEN: Size = Size::new(80, 24);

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

pub fn run(args: Args) -> Result<()> {
    let first = DaemonReading::take(&args.client).map_err(printable_error)?;
    if !args.once && !args.client.json && terminal::is_usable() {
        return live::run(args, first);
    }
    if args.fabric {
        report_on_fabric(&args, &first)
    } else {
        report_on_server(&args, &first)
    }
}

/// Takes a second reading after one interval, and prints the server's report once.
fn report_on_server(args: &Args, first: &DaemonReading) -> Result<()> {
    std::thread::sleep(args.interval);
    let second = DaemonReading::take(&args.client).map_err(printable_error)?;
    let report = ServerReport::new(Some(first), &second);
    if args.client.json {
        output::json(&report)
    } else {
        print(|width| server_page::page(&report, width), args.all)
    }
}

/// Sweeps the fabric, and prints its report once.
fn report_on_fabric(args: &Args, reading: &DaemonReading) -> Result<()> {
    let report = ask_fabric(args, reading, |_| ControlFlow::Continue(()));
    let report = report.map_err(printable_error)?;
    if args.client.json {
        output::json(&report)
    } else {
        print(|width| fabric_page::page(&report, width), args.all)
    }
}

/// Sweeps the fabric through this server's daemon. `progress` is as for [`Sweep::run`].
fn ask_fabric(
    args: &Args,
    reading: &DaemonReading,
    progress: impl Fn(usize) -> ControlFlow<()> + Sync,
) -> Result<FabricReport> {
    let query = |server: &str| sweep::query(&args.client, server);
    let sweep = Sweep::run(reading, args.limit.into(), query, progress)?;
    Ok(FabricReport::new(reading, sweep))
}

/// Prints a page as plain text. `page` lays it out for a width, and it is cut to the screen's
/// height unless `all` is set.
fn print(page: impl Fn(usize) -> TopPage, all: bool) -> Result<()> {
    let screen = if std::io::stdout().is_terminal() {
        terminal::size().unwrap_or(STANDARD_SCREEN)
    } else {
        STANDARD_SCREEN
    };
    let page = page(screen.width.into());
    let lines = if all {
        page.whole()
    } else {
        // The last line is left for the shell's prompt.
        page.fitted(usize::from(screen.height).saturating_sub(1).max(1))
    };
    lines
        .iter()
        .try_for_each(|line| output::line(line.to_string().trim_end()))
}

/// Escapes the control characters in an error, which may quote text from the daemon.
fn printable_error(error: anyhow::Error) -> anyhow::Error {
    anyhow!(text::printable(&format!("{error:#}")))
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    match super::duration(text) {
        Ok(time) if time >= MIN_INTERVAL => Ok(time),
        _ => Err("use a time from 100ms to a day, such as 500ms or 5s"),
    }
}
