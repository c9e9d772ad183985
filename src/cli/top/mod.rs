//! `top`: a live view of this server's traffic, or of the whole fabric's links.
//!
//! Two readings of the daemon make a report about this `server`, and a `sweep` of queries makes one
//! about the `fabric`. A report is what `--json` prints. It becomes a `page`, which is cut to the size
//! of the screen. `view` keeps what the user has chosen to see, and `live` connects it to the terminal.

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
use ratatui::layout::Size;

use super::daemon::Client;
use super::output;
use fabric::FabricReport;
use page::Page;
use server::{Reading, ServerReport};
use sweep::Sweep;

/// Each reading takes a little of the control thread's time, and shorter rates are mostly noise.
const MIN_INTERVAL: Duration = Duration::from_millis(100);
/// What a page is cut to when it does not go to a terminal.
const STANDARD_SCREEN: Size = Size::new(80, 24);

/// Watch this server's traffic, or the busiest and lossiest links of the whole fabric
///
/// Shows ports, neighbours, rates, loss, queues, latency, drops and the fabric's faults. Each list has
/// the worst first, and says how many rows it hides. `a` shows them all, and the arrow keys then
/// scroll; `f` goes to the fabric and back; `q` quits. With --json, or into a pipe, it prints one
/// report and exits.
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
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,
    /// The most servers to ask for the fabric's links, up to 20000
    #[arg(long, value_name = "SERVERS", default_value_t = 2000, value_parser = clap::value_parser!(u16).range(1..=20_000))]
    limit: u16,
    #[command(flatten)]
    client: Client,
}

pub fn run(args: Args) -> Result<()> {
    let first = Reading::take(&args.client).map_err(printable_error)?;
    if !args.once && !args.client.json && terminal::is_usable() {
        return live::run(args, first);
    }
    match args.fabric {
        true => report_on_fabric(&args, &first),
        false => report_on_server(&args, &first),
    }
}

fn report_on_server(args: &Args, first: &Reading) -> Result<()> {
    std::thread::sleep(args.interval);
    let second = Reading::take(&args.client).map_err(printable_error)?;
    let report = ServerReport::new(Some(first), &second);
    match args.client.json {
        true => output::json(&report),
        false => print(|width| server_page::page(&report, width), args.all),
    }
}

fn report_on_fabric(args: &Args, reading: &Reading) -> Result<()> {
    let report = ask_fabric(args, reading, |_| ControlFlow::Continue(()));
    let report = report.map_err(printable_error)?;
    match args.client.json {
        true => output::json(&report),
        false => print(|width| fabric_page::page(&report, width), args.all),
    }
}

fn ask_fabric(
    args: &Args,
    reading: &Reading,
    progress: impl Fn(usize) -> ControlFlow<()> + Sync,
) -> Result<FabricReport> {
    let query = |server: &str| sweep::query(&args.client, server);
    let sweep = Sweep::run(reading, args.limit.into(), query, progress)?;
    Ok(FabricReport::new(reading, sweep))
}

fn print(page: impl Fn(usize) -> Page, all: bool) -> Result<()> {
    let screen = match std::io::stdout().is_terminal() {
        true => terminal::size().unwrap_or(STANDARD_SCREEN),
        false => STANDARD_SCREEN,
    };
    let page = page(screen.width.into());
    let lines = match all {
        true => page.whole(),
        // The last line is left for the shell's prompt.
        false => page.fitted(usize::from(screen.height).saturating_sub(1).max(1)),
    };
    lines
        .iter()
        .try_for_each(|line| output::line(line.to_string().trim_end()))
}

/// An error may quote the daemon.
fn printable_error(error: anyhow::Error) -> anyhow::Error {
    anyhow!(text::printable(&format!("{error:#}")))
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    match super::duration(text) {
        Ok(time) if time >= MIN_INTERVAL => Ok(time),
        _ => Err("use a time from 100ms to a day, such as 500ms or 5s"),
    }
}
