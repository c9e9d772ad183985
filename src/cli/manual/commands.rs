//! The man pages of the commands, in section 1.

use std::io;

use clap::Command;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::{ManPage, configuration};

/// The pages of the program and of every command under it.
pub(super) fn pages(program: Command) -> io::Result<Vec<ManPage>> {
    let mut program = program.disable_help_subcommand(true);
    program.build();
    let mut pages = Vec::new();
    let mut pending = vec![program];
    while let Some(command) = pending.pop() {
        let shown = command
            .get_subcommands()
            .filter(|subcommand| !subcommand.is_hide_set());
        pending.extend(shown.cloned());
        pages.push(page(command)?);
    }
    Ok(pages)
}

fn page(mut command: Command) -> io::Result<ManPage> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    let name = name.to_owned();
    let mut ending = Roff::new();
    if let Some(text) = command.get_after_long_help().or(command.get_after_help()) {
        add_closing_help(&mut ending, &text.to_string());
    }
    add_references(&mut ending, &name);
    let has_subcommands = command.has_subcommands();

    // The generator's own synopsis leaves out the values that options take.
    let usage = command.render_usage().to_string();
    let usage = usage.trim_start_matches("Usage:").trim().to_owned();
    let man = Man::new(command.override_usage(usage));
    let mut roff = title(&name).render().into_bytes();
    man.render_name_section(&mut roff)?;
    man.render_synopsis_section(&mut roff)?;
    man.render_description_section(&mut roff)?;
    man.render_options_section(&mut roff)?;
    if has_subcommands {
        man.render_subcommands_section(&mut roff)?;
    }
    ending.to_writer(&mut roff)?;
    let file_name = format!("{name}.1");
    Ok(ManPage { file_name, roff })
}

/// Makes a section of each paragraph that ends `--help`. One that begins with a label, such as
/// `Examples:` or `Exit status:`, is named after it. Indented lines keep their layout.
fn add_closing_help(roff: &mut Roff, text: &str) {
    for paragraph in text.split("\n\n") {
        let is_label = |text: &str| text.split(' ').count() <= 2 && !text.contains('\n');
        let labelled = paragraph
            .split_once(':')
            .filter(|(label, _)| is_label(label));
        let (heading, body) = match labelled {
            Some(("Example", body)) => ("Examples", body),
            Some(parts) => parts,
            None => ("Notes", paragraph),
        };
        roff.control("SH", [heading.to_uppercase().as_str()]);
        if let Some(block) = body.strip_prefix('\n') {
            roff.control("nf", []);
            for line in block.lines() {
                roff.text([roman(line.strip_prefix("  ").unwrap_or(line))]);
            }
            roff.control("fi", []);
        } else {
            roff.text([roman(body.trim())]);
        }
    }
}

/// Adds the section SEE ALSO to the page called `name`.
fn add_references(roff: &mut Roff, name: &str) {
    let mut references = Vec::new();
    if name != "dpillar" {
        references.extend([bold("dpillar"), roman("(1), ")]);
    }
    references.extend([bold(configuration::NAME), roman("(5)")]);
    roff.control("SH", ["SEE ALSO"]).text(references);
}

/// The start of a page. It has no date, so that every build gives the same bytes.
fn title(name: &str) -> Roff {
    let no_date = "\"\"";
    let source = concat!("dpillar ", env!("CARGO_PKG_VERSION"));
    let mut roff = Roff::new();
    roff.control("TH", [&name.to_uppercase(), "1", no_date, source]);
    roff
}
