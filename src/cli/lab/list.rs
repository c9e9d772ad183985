//! `lab list`.

use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use crate::cli::output::{self, or_dash};
use crate::lab::inventory;
use crate::lab::lab_directory::LabDirectory;

/// List this user's labs
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar lab list")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Entry {
    name: String,
    /// `up`, `starting`, or `stale` for the files that a killed lab left.
    state: &'static str,
    directory: PathBuf,
    /// These are known only of a lab that is up.
    n: Option<u32>,
    k: Option<u32>,
    servers: Option<usize>,
    /// The daemons that are neither dead nor paused.
    running: Option<usize>,
}

/// `chosen` is the lab that `--name` selects, which need not exist.
pub fn run(chosen: &LabDirectory, args: Args) -> Result<()> {
    let sites = LabDirectory::all()?;
    let entries: Vec<_> = sites.iter().map(look_at).collect();
    if args.json {
        return output::json(&serde_json::json!({ "labs": entries }));
    }
    if entries.is_empty() {
        let up = chosen.command("up -n 4 -k 3");
        return output::line(format!("no lab is up: start one with `{up}`"));
    }
    let heading = "NAME\tSTATE\tFABRIC\tSERVERS\tRUNNING\tDIRECTORY";
    output::table(heading, entries.iter().map(row))?;
    for (lab_directory, entry) in sites.iter().zip(&entries) {
        if entry.state == "stale" {
            let (name, down) = (&lab_directory.name, lab_directory.command("down"));
            output::remark(format!(
                "The lab {name:?} was killed: `{down}` removes its files."
            ));
        }
    }
    Ok(())
}

fn look_at(lab_directory: &LabDirectory) -> Entry {
    let inventory = inventory(lab_directory).ok();
    let inventory = inventory.as_ref();
    Entry {
        name: lab_directory.name.clone(),
        state: match inventory {
            Some(_) => "up",
            None if lab_directory.is_held() => "starting",
            None => "stale",
        },
        directory: lab_directory.directory.clone(),
        n: inventory.map(|it| it.blueprint.n),
        k: inventory.map(|it| it.blueprint.k),
        servers: inventory.map(|it| it.daemons.len()),
        running: inventory.map(|it| it.daemons.iter().filter(|it| it.answers()).count()),
    }
}

fn row(entry: &Entry) -> String {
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
