//! `lab list`: this user's labs, including those that are still starting or were killed.

use std::path::PathBuf;

use anyhow::Result;
use dpillar_lab::inventory;
use dpillar_lab::lab_directory::LabDirectory;
use serde::Serialize;

use crate::cli::output::{self, or_dash};

/// List this user's labs
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar lab list")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One lab: a row of the table, or an element of the JSON.
#[derive(Serialize)]
struct LabSummary {
    name: String,
    /// `up`, `starting`, or `stale` for the files that a killed lab left.
    state: &'static str,
    directory: PathBuf,
    /// This field and those below are `None` unless the lab is up.
    n: Option<u32>,
    k: Option<u32>,
    servers: Option<usize>,
    /// How many daemons are neither dead nor paused.
    running: Option<usize>,
}

/// `chosen` is the lab that `--name` selects, which need not exist.
pub fn run(chosen: &LabDirectory, args: Args) -> Result<()> {
    let directories = LabDirectory::all()?;
    let entries: Vec<_> = directories.iter().map(summarize).collect();
    if args.json {
        return output::json(&serde_json::json!({ "labs": entries }));
    }
    if entries.is_empty() {
        let up = chosen.command("up -n 4 -k 3");
        return output::line(format!("no lab is up: start one with `{up}`"));
    }
    let heading = "NAME\tSTATE\tFABRIC\tSERVERS\tRUNNING\tDIRECTORY";
    output::table(heading, entries.iter().map(row))?;
    for (lab_directory, entry) in directories.iter().zip(&entries) {
        if entry.state == "stale" {
            let (name, down) = (&lab_directory.name, lab_directory.command("down"));
            output::remark(format!(
                "The lab {name:?} was killed: `{down}` removes its files."
            ));
        }
    }
    Ok(())
}

fn summarize(lab_directory: &LabDirectory) -> LabSummary {
    let inventory = inventory(lab_directory).ok();
    let inventory = inventory.as_ref();
    LabSummary {
        name: lab_directory.name.clone(),
        state: match inventory {
            Some(_) => "up",
            None if lab_directory.is_held() => "starting",
            None => "stale",
        },
        directory: lab_directory.directory.clone(),
        n: inventory.map(|lab| lab.blueprint.n),
        k: inventory.map(|lab| lab.blueprint.k),
        servers: inventory.map(|lab| lab.daemons.len()),
        running: inventory.map(|lab| {
            lab.daemons
                .iter()
                .filter(|daemon| daemon.is_responsive())
                .count()
        }),
    }
}

fn row(entry: &LabSummary) -> String {
    let shape = entry.n.zip(entry.k);
    format!(
        "{}\t{}\t{}\t{}\t{}\t{}",
        entry.name,
        entry.state,
        or_dash(shape.map(|(n, k)| format!("DPillar({n},{k})"))),
        or_dash(entry.servers),
        or_dash(entry.running),
        entry.directory.display()
    )
}
