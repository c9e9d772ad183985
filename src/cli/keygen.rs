//! `keygen`: writes a new key for signing control frames.

use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result};
use dpillar_config::key_files;

use super::error::usage;
use super::output;

/// Write a new key file, readable by its owner alone
///
/// Copy it to every server and list it under auth.key_files. An existing file is never replaced.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar keygen /etc/dpillar/keys/fabric.key")]
pub struct Args {
    /// The file to write
    #[arg(required_unless_present = "out")]
    file: Option<PathBuf>,
    /// The same as FILE
    #[arg(short, long, value_name = "FILE", conflicts_with = "file")]
    out: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let path = args.file.or(args.out).unwrap_or_default();
    match key_files::generate(&path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(usage(format!(
            "{} exists, and a fabric may depend on it: choose another name",
            path.display()
        ))),
        result => result.with_context(|| format!("cannot write {}", path.display())),
    }?;
    output::line(format!("wrote {}", path.display()))
}
