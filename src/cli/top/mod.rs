//! `dpillar top`: a live view of this server's traffic, or of the whole fabric's links.
//!
//! The daemon's answers become a report, which is what `--json` prints. A report is laid out as a
//! page, and the page is cut to the size of the screen.
//!
//! | file | holds |
//! |---|---|
//! | `args` | The command's arguments. |
//! | `server` | The report on this server, from two readings of its daemon. |
//! | `sweep`, `fabric` | Querying every server, and the report on the fabric from their answers. |
//! | `server_page`, `fabric_page` | What the page of each report shows. |
//! | `page`, `list`, `text` | Choosing the rows and columns that fit, and putting figures into cells. ratatui draws them. |
//! | `view` | The live view's state, its keys and its drawing. |
//! | `live`, `terminal` | The live view's event loop, and the terminal's raw mode. |

mod args;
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

use anyhow::{Result, anyhow};
pub use args::Args;
use fabric::FabricReport;
use page::Page;
use ratatui::layout::Size;
use server::{DaemonReading, ServerReport};

use super::output;

/// The size to which a page is cut when the output is not a terminal.
const STANDARD_SCREEN: Size = Size::new(80, 24);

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
    let report = FabricReport::gather(&args.client, reading, args.limit, |_| {
        ControlFlow::Continue(())
    });
    let report = report.map_err(printable_error)?;
    if args.client.json {
        output::json(&report)
    } else {
        print(|width| fabric_page::page(&report, width), args.all)
    }
}

/// Prints a page as plain text. `page` lays it out for a width, and it is cut to the screen's
/// height unless `all` is set.
fn print(page: impl Fn(u16) -> Page, all: bool) -> Result<()> {
    let screen = if std::io::stdout().is_terminal() {
        terminal::size().unwrap_or(STANDARD_SCREEN)
    } else {
        STANDARD_SCREEN
    };
    let mut page = page(screen.width);
    if !all {
        // The last line is left for the shell's prompt.
        page.fit(usize::from(screen.height).saturating_sub(1).max(1));
    }
    page.to_text(screen.width).try_for_each(output::line)
}

/// Escapes the control characters in an error, which may quote text from the daemon.
fn printable_error(error: anyhow::Error) -> anyhow::Error {
    anyhow!(text::printable(&format!("{error:#}")))
}
