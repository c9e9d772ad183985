//! `lab resize`: changes a running lab's number of servers.

use std::time::Instant;

use anyhow::Result;
use dpillar_lab::Lab;
use dpillar_plan::shape;

use super::start::{check_size, progress_bar, wait_healthy, write_targets};
use crate::cli::error::usage;
use crate::cli::output;

/// Grow or shrink a running lab, as an operator would a rack
///
/// It cables and starts the new servers, or drains those that go, and reloads the others one at
/// a time. No packet between the servers that stay is lost.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar lab resize --servers 27")]
pub struct Args {
    /// How many servers there are to be
    #[arg(long, value_name = "COUNT")]
    servers: u32,
}

pub fn run(lab: &mut Lab, Args { servers }: Args) -> Result<()> {
    let members = shape::fill(lab.fabric, servers).map_err(usage)?;
    let began = Instant::now();
    check_size(&members)?;
    let before = lab.members.count();
    let was_healthy = lab.is_healthy();
    let bar = progress_bar(before.min(servers), "reloaded")?;
    let resized = lab.resize(members, || bar.inc(1));
    bar.finish_and_clear();
    // Even a resize that fails part of the way may have added servers.
    write_targets(lab)?;
    resized?;
    if was_healthy {
        wait_healthy(lab)?;
    }
    output::line(format!(
        "{} went from {before} to {} servers in {:.1} s, and {}.",
        lab.fabric,
        lab.members.count(),
        began.elapsed().as_secs_f64(),
        if was_healthy {
            "is healthy".into()
        } else {
            format!(
                "had faults before: see `{}`",
                lab.lab_directory.command("status")
            )
        }
    ))
}
