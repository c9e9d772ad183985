//! Shell completions and man pages, both made from the definitions that `--help` uses.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use super::{Command, output};

/// Print a completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar completions bash > /usr/share/bash-completion/completions/dpillar
  dpillar completions zsh > /usr/local/share/zsh/site-functions/_dpillar
  dpillar completions fish > ~/.config/fish/completions/dpillar.fish")]
pub struct Completions {
    /// The shell that is to read it
    shell: Shell,
}

/// Write a man page for each command
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar man --out /usr/local/share/man/man1")]
pub struct Man {
    /// The directory to write to, made if it is missing. Earlier pages are replaced
    #[arg(short, long, value_name = "DIR")]
    out: PathBuf,
}

pub fn completions(args: Completions) -> Result<()> {
    // Into memory, since the generator panics when a write fails.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Command::command(), "dpillar", &mut script);
    output::line(String::from_utf8(script)?.trim_end())
}

pub fn man(args: Man) -> Result<()> {
    let mut command = Command::command().disable_help_subcommand(true);
    command.build();
    let out = args.out.display();
    let pages = std::fs::create_dir_all(&args.out)
        .and_then(|()| write_pages(command, &args.out))
        .with_context(|| format!("cannot write to {out}"))?;
    output::line(format!("wrote {pages} man pages to {out}"))
}

/// Writes the pages of a command and of those under it, and counts them.
fn write_pages(mut command: clap::Command, out: &Path) -> io::Result<usize> {
    let shown = command.get_subcommands().filter(|sub| !sub.is_hide_set());
    let below = shown.map(|sub| write_pages(sub.clone(), out));
    let below = below.sum::<io::Result<usize>>()?;
    // The generator's own synopsis leaves out the values that options take.
    let usage = command.render_usage().to_string();
    let usage = usage.trim_start_matches("Usage:").trim().to_owned();
    clap_mangen::Man::new(command.override_usage(usage))
        .source(concat!("dpillar ", env!("CARGO_PKG_VERSION")))
        .generate_to(out)?;
    Ok(below + 1)
}
