//! What the manual and the man page say of each key.
//!
//! The table that ends `docs/reference/configuration.md` is written from the declarations by
//! `UPDATE_EXPECT=1 cargo test -p dpillar-config reference`.

use dpillar_topology::{Addressing, Fabric, Server};

use crate::config::{Config, NicSelector};
use crate::schema::KEYS;

const PAGE: &str = include_str!("../../../docs/reference/configuration.md");

/// The description of one key. Its texts are Markdown.
pub struct KeyReference {
    pub name: &'static str,
    /// `None` if the key is required.
    pub default: Option<String>,
    /// When a reload applies a change. It is empty if only a restart does.
    pub live: &'static str,
    /// Whether all servers must agree on it.
    pub is_shared: bool,
    pub meaning: String,
}

/// The part of the manual's page that is written by hand: all that comes before its table.
pub fn introduction() -> &'static str {
    PAGE.split("| key |").next().unwrap_or(PAGE)
}

pub fn keys() -> impl Iterator<Item = KeyReference> {
    let config = any_server();
    KEYS.iter().map(move |key| {
        let as_code = |yaml: String| format!("`{}`", yaml.trim_matches('"'));
        let in_words = key.default_in_words.map(String::from);
        KeyReference {
            name: key.name,
            default: in_words.or_else(|| (key.default)(&config).map(as_code)),
            live: key.liveness.in_words,
            is_shared: key.is_shared,
            meaning: key.doc.replace("{bounds}", &key.bounds),
        }
    })
}

/// A configuration to ask for defaults. One that depends on the server is given in words instead.
fn any_server() -> Config {
    let fabric = Fabric::new(4, 2).expect("a valid shape");
    let nics = ["eth0", "eth1"].map(|name| NicSelector::Name(name.into()));
    Config::new(Addressing::with_defaults(fabric), Server(0), nics)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(key: KeyReference) -> String {
        let KeyReference {
            name,
            live,
            meaning,
            ..
        } = key;
        assert!(!meaning.is_empty(), "{name} has no description");
        let default = key.default.unwrap_or("required".into());
        let shared = if key.is_shared { "yes" } else { "" };
        format!("| `{name}` | {default} | {live} | {shared} | {meaning} |\n")
    }

    #[test]
    fn the_manual_has_the_keys_as_they_are_declared() {
        let heading = "| key | default | live | shared | meaning |\n|---|---|---|---|---|\n";
        let rows = String::from_iter(keys().map(row));
        expect_test::expect_file!["../../../docs/reference/configuration.md"]
            .assert_eq(&[introduction(), heading, &rows].concat());
    }
}
