//! The man page of the configuration file, in section 5, converted from `docs/reference/configuration.md`.
//!
//! The converter knows only the Markdown that the file uses: headings, paragraphs, lists, tables,
//! code and links.

use clap_mangen::roff::{Inline, Roff, bold, roman};

use super::{ManPage, title, verbatim};

pub const NAME: &str = "dpillar.yaml";
const MARKDOWN: &str = include_str!("../../../docs/reference/configuration.md");
/// Where the Debian package has the pages that links lead to.
const MANUAL_DIRECTORY: &str = "/usr/share/doc/dpillar/docs";

pub fn page() -> ManPage {
    let mut roff = title(NAME, "5");
    roff.control("SH", ["NAME"]);
    roff.text([roman(format!(
        "{NAME} - the configuration of a dpillar server"
    ))]);
    add_markdown(&mut roff, MARKDOWN);
    roff.control("SH", ["SEE ALSO"]);
    for command in ["dpillar", "dpillar-check", "dpillar-plan", "dpillar-run"] {
        roff.text([bold(command), roman("(1),")]);
    }
    roff.text([roman(format!("and the pages in {MANUAL_DIRECTORY}."))]);
    ManPage {
        file_name: format!("{NAME}.5"),
        roff: roff.render().into_bytes(),
    }
}

fn add_markdown(roff: &mut Roff, markdown: &str) {
    // Split at the fences, the text alternates between prose and code.
    for (position, part) in markdown.split("```").enumerate() {
        if position % 2 == 1 {
            roff.control("PP", []).control("RS", []);
            // The first line names the language.
            verbatim(roff, part.lines().skip(1));
            roff.control("RE", []);
        } else {
            let blocks = part.split("\n\n").map(str::trim);
            blocks.for_each(|block| add_block(roff, block));
        }
    }
}

/// Adds one heading, table, list or paragraph.
fn add_block(roff: &mut Roff, block: &str) {
    if block.starts_with("# ") {
        roff.control("SH", ["DESCRIPTION"]);
    } else if block.starts_with('#') {
        let heading = block.trim_start_matches(['#', ' ']).to_uppercase();
        roff.control("SH", [heading.as_str()]);
    } else if block.starts_with('|') {
        add_table(roff, block);
    } else if let Some(list) = block.strip_prefix("- ") {
        for item in list.split("\n- ") {
            roff.control("IP", [r"\(bu", "2"]).text(inlines(item));
        }
    } else if !block.is_empty() {
        roff.control("PP", []).text(inlines(block));
    }
}

/// A table is too wide for a terminal, so each row becomes a tagged paragraph. The first cell is
/// the tag and the last is the text. Those between come before it, each after its column's heading.
fn add_table(roff: &mut Roff, table: &str) {
    let mut rows = table.lines().map(cells);
    let headings = rows.next().unwrap_or_default();
    // The second line is only the rule below the headings.
    for row in rows.skip(1) {
        let [tag, between @ .., text] = &row[..] else {
            continue;
        };
        roff.control("TP", []).text(inlines(tag));
        let details = headings.iter().skip(1).zip(between);
        let details = details.filter(|(_, cell)| !cell.is_empty());
        let details = Vec::from_iter(details.map(|(heading, cell)| format!("{heading}: {cell}")));
        if !details.is_empty() {
            roff.text(inlines(&details.join("; "))).control("br", []);
        }
        roff.text(inlines(text));
    }
}

fn cells(row: &str) -> Vec<&str> {
    let inner = row.trim().trim_start_matches('|');
    inner.split_terminator('|').map(str::trim).collect()
}

/// Converts the Markdown within a paragraph: code becomes bold, links are spelt out, and `**` is
/// dropped.
fn inlines(text: &str) -> Vec<Inline> {
    let one_line = Vec::from_iter(text.split_whitespace()).join(" ");
    let plain = spell_out_links(&one_line).replace("**", "");
    let spans = plain
        .split('`')
        .enumerate()
        .filter(|(_, span)| !span.is_empty());
    let style = |(position, span)| match position % 2 {
        0 => roman(span),
        _ => bold(span),
    };
    spans.map(style).collect()
}

/// `[routes](routes.md#announcing)` becomes `routes (routes.md)`.
fn spell_out_links(mut text: &str) -> String {
    let mut plain = String::new();
    while let Some((before, after)) = text.split_once("](")
        && let Some((lead, label)) = before.rsplit_once('[')
        && let Some((target, rest)) = after.split_once(')')
    {
        plain.extend([lead, label]);
        let file = target.split('#').next().unwrap_or_default();
        if !file.is_empty() {
            plain.extend([" (", file, ")"]);
        }
        text = rest;
    }
    plain + text
}

#[cfg(test)]
mod tests {
    use dpillar_config::Config;

    use super::*;

    #[test]
    fn every_key_has_an_entry() {
        let page = String::from_utf8(page().roff).unwrap();
        let tags = page
            .split(".TP\n")
            .skip(1)
            .filter_map(|entry| entry.lines().next());
        let tags: Vec<_> = tags.collect();
        let file = "fabric: { n: 4, k: 2 }\nidentity: { column: 0, row: '00' }\n\
                    interfaces: { left: a, right: b }\nauth: { key_files: [c] }";
        for (key, _) in Config::parse(file.as_bytes()).unwrap().settings() {
            // Two keys can share an entry, as `interfaces.left`, `.right`.
            let (section, name) = key.split_at(key.find('.').unwrap_or(0));
            let is_entry = |tag: &&str| {
                tag.contains(&format!(r"\fB{key}\fR"))
                    || (tag.contains(section) && tag.contains(&format!(r"\fB{name}\fR")))
            };
            assert!(
                tags.iter().any(is_entry),
                "docs/reference/configuration.md lacks {key}"
            );
        }
        for markup in ["`", "](", "|", "\n#"] {
            assert!(!page.contains(markup), "{markup:?} is left in the page");
        }
    }

    #[test]
    fn markdown_becomes_roff() {
        let markdown = "## Keys\n\nSee [`plan`](planning.md#size),\nor `[]`.\n\n```yaml\n.a: 1\n```\n\n\
                        - one\n  more\n\n| key | default | live | meaning |\n|---|---|---|---|\n\
                        | `a.b` | `1` | | It is **so**. |\n";
        let expected = r".SH KEYS
.PP
See \fBplan\fR (planning.md), or \fB[]\fR.
.PP
.RS
.nf
\&.a: 1
.fi
.RE
.IP \(bu 2
one more
.TP
\fBa.b\fR
default: \fB1\fR
.br
It is so.
";
        let mut roff = Roff::new();
        add_markdown(&mut roff, markdown);
        assert_eq!(roff.to_roff(), expected);
    }
}
