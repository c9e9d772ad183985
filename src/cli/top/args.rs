//! The arguments of `top`.

use std::time::Duration;

use crate::cli::options::{self, Client};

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
    pub(super) fabric: bool,
    /// Print one screen as plain text, and exit
    #[arg(long)]
    pub(super) once: bool,
    /// Show every row, even those that do not fit the screen
    #[arg(short, long)]
    pub(super) all: bool,
    /// The time between readings, over which rates are measured: 100ms or more
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = parse_interval)]
    pub(super) interval: Duration,
    /// The most servers to ask for the fabric's links, up to 20000
    #[arg(long, value_name = "SERVERS", default_value_t = 2000, value_parser = clap::value_parser!(u16).range(1..=20_000))]
    pub(super) limit: u16,
    #[command(flatten)]
    pub(super) client: Client,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    match options::duration(text) {
        Ok(time) if time >= MIN_INTERVAL => Ok(time),
        _ => Err("use a time from 100ms to a day, such as 500ms or 5s"),
    }
}
