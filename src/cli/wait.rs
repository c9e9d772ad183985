//! `wait`: polls the daemon until its server is healthy, or no worse than a saved status. A rolling
//! restart runs it before moving on to the next server.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use dpillar_api::Request;
use dpillar_config::file;
use dpillar_metrics::{PortStatus, RunState, Status};
use dpillar_topology::Port;
use serde_json::json;

use super::error::usage;
use super::options::{self, Client};
use super::output;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long the condition must hold without a break. That lets the state of the server's links
/// spread through the fabric, and catches a daemon that fails just after it starts.
const STEADY_TIME: Duration = Duration::from_secs(1);
/// The most that is read of a baseline. A real status is a few kilobytes.
const MAX_BASELINE_BYTES: usize = 1 << 20;

/// Wait until this server is healthy, or no worse than before a restart
///
/// The baseline is what `dpillar status --json` printed earlier. What was wrong then, such as a
/// neighbour that was down, is not waited for. The daemon must have started, have as many
/// neighbours on each NIC, reach as many servers, and have no further problem, for a second on end.
/// Exits with 1, and says what is worse, if the time runs out.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  dpillar status --json > before.json
  systemctl restart dpillar
  dpillar wait --baseline before.json")]
pub struct Args {
    /// The earlier status, or - for standard input. Without it, the server must be healthy
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// How long to wait, such as 2m, or in seconds
    #[arg(short = 'W', long, value_name = "TIME", default_value = "30s", value_parser = options::duration)]
    timeout: Duration,
    #[command(flatten)]
    client: Client,
}

pub fn run(args: Args) -> Result<()> {
    let baseline = args.baseline.as_deref().map(read_baseline).transpose()?;
    let result = poll_until_steady(&args, baseline.as_ref());
    let printed = match (&result, args.client.json) {
        (_, true) => {
            let unmet = result.as_ref().err().cloned().unwrap_or_default();
            output::json(&json!({ "met": result.is_ok(), "unmet": unmet }))
        }
        (Ok(status), false) => print_success(status),
        (Err(_), false) => Ok(()),
    };
    let Err(unmet) = result else {
        return printed;
    };
    let summary = match baseline {
        Some(before) => format!("{} is worse than before", before.server),
        None => "the server is not healthy".into(),
    };
    let waited = humantime::format_duration(args.timeout);
    bail!("after {waited}, {summary}:\n  {}", unmet.join("\n  "))
}

fn read_baseline(path: &Path) -> Result<Status> {
    let refuse = |cause: String| usage(format!("--baseline {}: {cause}", path.display()));
    let read = if path == Path::new("-") {
        let mut bytes = Vec::new();
        let mut input = std::io::stdin().take(MAX_BASELINE_BYTES as u64);
        input.read_to_end(&mut bytes).map(|_| bytes)
    } else {
        file::read(path, MAX_BASELINE_BYTES)
    };
    let bytes = read.map_err(|error| refuse(format!("cannot read it: {error}")))?;
    serde_json::from_slice(&bytes)
        .map_err(|_| refuse("this is not the output of `dpillar status --json`".into()))
}

/// Returns the status once the condition has held for [`STEADY_TIME`], or else what was wrong when
/// the time ran out.
fn poll_until_steady(args: &Args, baseline: Option<&Status>) -> Result<Status, Vec<String>> {
    let deadline = Instant::now() + args.timeout;
    let mut good_since = None;
    loop {
        match assess(&args.client, baseline) {
            Ok(status) => {
                if good_since.get_or_insert_with(Instant::now).elapsed() >= STEADY_TIME {
                    return Ok(status);
                }
            }
            Err(unmet) if Instant::now() >= deadline => return Err(unmet),
            Err(_) => good_since = None,
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Asks for the status once. Returns it if it meets the condition, or else what is wrong.
fn assess(client: &Client, baseline: Option<&Status>) -> Result<Status, Vec<String>> {
    let now = client.ask::<Status>(&Request::Status);
    let now = now.map_err(|error| vec![format!("{error:#}")])?;
    let mut unmet = match (now.state, baseline) {
        (RunState::Starting, _) => vec!["the daemon is still starting".into()],
        (RunState::Stopping, _) => vec!["the daemon is stopping".into()],
        (RunState::Running, Some(before)) => regressions(before, &now),
        (RunState::Running, None) if now.healthy => Vec::new(),
        (RunState::Running, None) => return Err(now.problems),
    };
    if unmet.is_empty() {
        return Ok(now);
    }
    // Problems that the baseline did not have are listed too, as the likely causes.
    let is_new =
        |problem: &String| baseline.is_none_or(|before| !before.problems.contains(problem));
    unmet.extend(now.problems.into_iter().filter(is_new));
    Err(unmet)
}

/// The ways in which a running server is worse than it was.
fn regressions(before: &Status, now: &Status) -> Vec<String> {
    if now.server != before.server {
        return vec![format!("this server's identity is now {}", now.server)];
    }
    let ports = before.ports.iter().zip(&now.ports);
    let mut found: Vec<_> = ports
        .filter_map(|(old, new)| port_regression(old, new))
        .collect();
    if before.ready && !now.ready {
        found.push("it is no longer ready".into());
    }
    if now.unreachable > before.unreachable {
        let servers = output::count(now.unreachable, "server");
        found.push(format!(
            "it has no path to {servers}, up from {}",
            before.unreachable
        ));
    }
    let has_more_problems = host_problems(now) > host_problems(before);
    if found.is_empty() && (has_more_problems || (before.healthy && !now.healthy)) {
        found.push("it has a new problem".into());
    }
    found
}

/// How a port is worse than it was, if it has lost a neighbour or its carrier.
fn port_regression(before: &PortStatus, now: &PortStatus) -> Option<String> {
    // A neighbour that has been retired since the baseline does not count as lost.
    let retired = before
        .neighbors_expected
        .saturating_sub(now.neighbors_expected);
    let port = now.port;
    let had = before.neighbors_up;
    let has = now.neighbors_up;
    if has + retired < had {
        let has = output::count(has, "neighbour");
        Some(format!("its {port} NIC has {has}, down from {had}"))
    } else if before.carrier && !now.carrier && now.neighbors_expected > 0 {
        Some(format!(
            "its {port} NIC is missing, or has lost its carrier"
        ))
    } else {
        None
    }
}

/// Counts the problems that are not about a link. Those of links are left to [`port_regression`],
/// because a daemon that has just started may put an old fault in other words, or in more of them.
fn host_problems(status: &Status) -> usize {
    let prefixes = Port::BOTH.map(|port| format!("{port}: "));
    let is_about_a_link =
        |problem: &String| prefixes.iter().any(|prefix| problem.starts_with(prefix));
    status
        .problems
        .iter()
        .filter(|problem| !is_about_a_link(problem))
        .count()
}

fn print_success(status: &Status) -> Result<()> {
    let server = &status.server;
    if status.healthy {
        return output::line(format!("{server} is healthy"));
    }
    output::line(format!("{server} is no worse than before, and still has:"))?;
    let mut problems = status.problems.iter();
    problems.try_for_each(|problem| output::line(format!("  {problem}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A server with one of its six neighbours down.
    fn degraded() -> Status {
        let port = |port, up| {
            json!({
                "port": port, "carrier": true, "switch": "sw0:0", "switch_port": 1, "misfits": 0,
                "neighbors_up": up, "neighbors_expected": 3, "queue_depth": 0, "queue_capacity": 64,
            })
        };
        let ports = json!([port("left", 2), port("right", 3)]);
        Status {
            server: "0:00".into(),
            state: RunState::Running,
            ready: true,
            unreachable: 1,
            problems: vec!["left: no hello from 1:10".into()],
            ports: serde_json::from_value(ports).unwrap(),
            ..Status::default()
        }
    }

    fn after(change: impl FnOnce(&mut Status)) -> String {
        let mut now = degraded();
        change(&mut now);
        regressions(&degraded(), &now).join("; ")
    }

    #[test]
    fn an_old_fault_is_no_regression_in_any_words() {
        assert_eq!(after(|_| ()), "");
        let reworded = ["left: one-way link", "left: no hello"].map(String::from);
        assert_eq!(after(|status| status.problems = reworded.into()), "");
        let retire_one = |status: &mut Status| {
            status.ports[0].neighbors_expected = 2;
            status.ports[0].neighbors_up = 1;
        };
        assert_eq!(after(retire_one), "");
    }

    #[test]
    fn each_loss_is_named() {
        let trade_a_neighbour = |status: &mut Status| {
            status.ports[0].neighbors_up = 3;
            status.ports[1].neighbors_up = 2;
        };
        let stuck = |status: &mut Status| status.problems.push("a worker is stuck".into());
        for (found, expected) in [
            (
                after(trade_a_neighbour),
                "right NIC has 2 neighbours, down from 3",
            ),
            (
                after(|status| status.ports[0].carrier = false),
                "left NIC is missing",
            ),
            (after(|status| status.ready = false), "no longer ready"),
            (
                after(|status| status.unreachable = 2),
                "no path to 2 servers",
            ),
            (
                after(|status| status.server = "0:01".into()),
                "identity is now 0:01",
            ),
            (after(stuck), "a new problem"),
        ] {
            assert!(found.contains(expected), "{found:?} lacks {expected:?}");
        }
    }
}
