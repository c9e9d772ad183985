//! The man page of the configuration file, in section 5.
//!
//! It has the text of `docs/reference/configuration.md`. That page's table is too wide for a
//! terminal, so each key gets a subsection instead.

use dpillar_config::reference::{self, KeyReference};

use super::ManPage;

pub const NAME: &str = "dpillar.yaml";

/// The directory is where the Debian package has the page that the links start from.
const SEE_ALSO: &str = "\
## SEE ALSO

**dpillar**(1), **dpillar-check**(1), **dpillar-plan**(1), **dpillar-run**(1). The numbered links
start from /usr/share/doc/dpillar/docs/reference.
";

pub(super) fn page() -> ManPage {
    let name = format!("## NAME\n\n{NAME} - the configuration of a dpillar server\n\n");
    let introduction = reference::introduction().replacen("# Configuration", "## DESCRIPTION", 1);
    let keys = String::from_iter(reference::keys().map(subsection));
    let markdown = [&name, &introduction, &keys, SEE_ALSO].concat();
    ManPage {
        file_name: format!("{NAME}.5"),
        roff: mandown::convert(&markdown, &NAME.to_uppercase(), 5).into_bytes(),
    }
}

/// A key's subsection, in Markdown.
fn subsection(key: KeyReference) -> String {
    let mut facts = match key.default {
        Some(default) => format!("Default: {default}."),
        None => "Required.".into(),
    };
    if !key.live.is_empty() {
        facts += &format!(" Live: {}.", key.live);
    }
    if key.is_shared {
        facts += " Shared by all servers.";
    }
    format!("### {}\n\n{facts}\\\n{}\n\n", key.name, key.meaning)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_has_an_entry_and_no_markdown_is_left() {
        let page = String::from_utf8(page().roff).unwrap();
        for KeyReference { name, .. } in reference::keys() {
            assert!(page.contains(&format!(".SS \"{name}\"\n")), "{name}");
        }
        for markup in ["```", "](", "**", "|", "\n#"] {
            assert!(!page.contains(markup), "{markup:?} is left in the page");
        }
    }
}
