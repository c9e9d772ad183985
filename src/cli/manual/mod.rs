//! `completions` and `man`: shell completions and man pages.
//!
//! The completions and the pages of section 1 (`commands.rs`) are generated from the definitions
//! that `--help` uses. The page of section 5 (`configuration.rs`) is generated from the
//! declarations of the keys.

mod commands;
mod configuration;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap_complete::Shell;

use super::output;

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

/// Write the man pages: one for each command, or that of the configuration file
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar man --out /usr/local/share/man/man1
  dpillar man --section 5 --out /usr/local/share/man/man5")]
pub struct Man {
    /// The directory to write to, made if it is missing. Earlier pages are replaced
    #[arg(short, long, value_name = "DIR")]
    out: PathBuf,
    /// Which section of the manual to write
    #[arg(short, long, default_value = "1")]
    section: ManSection,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum ManSection {
    /// The commands
    #[value(name = "1")]
    Commands,
    /// The configuration file, dpillar.yaml
    #[value(name = "5")]
    Configuration,
}

/// One man page, as roff source.
struct ManPage {
    file_name: String,
    roff: Vec<u8>,
}

pub fn completions(args: Completions, mut commands: clap::Command) -> Result<()> {
    // The script is generated into memory, since the generator panics when a write fails.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut commands, "dpillar", &mut script);
    output::line(String::from_utf8(script)?.trim_end())
}

pub fn man(args: Man, commands: clap::Command) -> Result<()> {
    let pages = match args.section {
        ManSection::Commands => commands::pages(commands)?,
        ManSection::Configuration => vec![configuration::page()],
    };
    let out = args.out.display();
    let write =
        |page: &ManPage| dpillar_config::file::write(&args.out.join(&page.file_name), &page.roff);
    std::fs::create_dir_all(&args.out)
        .and_then(|()| pages.iter().try_for_each(write))
        .with_context(|| format!("cannot write to {out}"))?;
    let pages = output::count(pages.len(), "man page");
    output::line(format!("wrote {pages} to {out}"))
}
