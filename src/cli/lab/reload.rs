//! `lab reload`: checks the servers' configuration files, reloads their daemons one at a time, and
//! reports any file that is not then in force.

use anyhow::{Context, Result, ensure};
use dpillar_config::Config;
use dpillar_lab::Lab;
use dpillar_topology::Server;
use serde::Serialize;

use super::selection::Selection;
use crate::cli::output;

/// Have daemons read their configuration files again
///
/// It checks all the files first, and reloads nobody if one is bad. It fails unless each file is
/// then in force: a daemon may be dead, or a change may need a restart.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  dpillar lab reload\n  dpillar lab reload 1:010")]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The result of reloading one server.
#[derive(Serialize)]
struct ReloadResult {
    server: String,
    reloaded: bool,
    restart_needed: bool,
    /// Why the file is not wholly in force.
    problem: Option<String>,
}

pub fn run(lab: &Lab, args: Args) -> Result<()> {
    let servers = args.selection.servers(lab)?;
    let configs = servers.iter().map(|&server| lab.checked_config(server));
    let configs = configs.collect::<Result<Vec<_>>>();
    let configs = configs.context("nothing was reloaded")?;
    let pairs = servers.iter().zip(&configs);
    let outcomes = Vec::from_iter(pairs.map(|(&server, config)| reload(lab, server, config)));
    let problems = Vec::from_iter(
        outcomes
            .iter()
            .filter_map(|outcome| outcome.problem.as_ref()),
    );
    if args.json {
        output::json(&serde_json::json!({ "servers": outcomes }))?;
    } else {
        let reloaded = outcomes.iter().filter(|outcome| outcome.reloaded).count();
        output::line(format!("{} reloaded", output::count(reloaded, "server")))?;
        for problem in &problems {
            output::line(format!("  {problem}"))?;
        }
    }
    ensure!(
        problems.is_empty(),
        "the configuration is not in force on {}",
        output::count(problems.len(), "server")
    );
    Ok(())
}

fn reload(lab: &Lab, server: Server, config: &Config) -> ReloadResult {
    let name = lab.fabric.name(server);
    let status = lab
        .ensure_responsive(server)
        .and_then(|()| lab.reload(server, config));
    let restart_needed = status.as_ref().is_ok_and(|status| status.restart_needed);
    let problem = match &status {
        Err(error) => Some(format!("{error:#}")),
        Ok(_) if restart_needed => Some(format!(
            "{name} has changes that need a restart: `{}`, then `{}`",
            lab.lab_directory
                .command(&format!("fail {name} --how graceful")),
            lab.lab_directory.command(&format!("repair {name}")),
        )),
        Ok(_) => None,
    };
    ReloadResult {
        server: name,
        reloaded: status.is_ok(),
        restart_needed,
        problem,
    }
}
