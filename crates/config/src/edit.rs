//! Changes settings in the text of a configuration, and leaves its comments and layout alone.

use std::ops::Range;

use libyaml_safer::MappingStyle;

use crate::config::Config;
use crate::schema;
use crate::yaml::{Node, outline};

impl Config {
    /// The decoded file `text`, changed as little as it takes to load as this configuration. If
    /// that fails, as when an alias refers to a value that changes, only its opening comments stay.
    pub fn written_over(&self, text: &str) -> String {
        let lines = text.split_inclusive('\n');
        let heading = String::from_iter(lines.take_while(|line| line.starts_with('#')));
        let edit = || {
            let mut text = text.to_owned();
            // A file that this program wrote has no layout to keep.
            let old = schema::parse(&text).ok()?;
            if text[heading.len()..] == old.to_yaml() {
                return None;
            }
            for (old, (key, value)) in old.settings().into_iter().zip(self.settings()) {
                if old.1 != value {
                    let (span, new) = change(&text, &outline(&text)?, key, &value)?;
                    text.replace_range(span, &new);
                }
            }
            // The number of servers has a default that follows the shape.
            if schema::parse(&text).ok()?.members != self.members {
                let servers = self.members.filled().to_string();
                let (span, new) = change(&text, &outline(&text)?, "fabric.servers", &servers)?;
                text.replace_range(span, &new);
            }
            (schema::parse(&text).ok()? == *self).then_some(text)
        };
        edit().unwrap_or_else(|| heading.clone() + &self.to_yaml())
    }
}

/// The part of `text` to replace, and its replacement, to set `path` within the mapping `parent`.
fn change(text: &str, parent: &Node, path: &str, value: &str) -> Option<(Range<usize>, String)> {
    let (name, rest) = match path.split_once('.') {
        Some((name, rest)) => (name, Some(rest)),
        None => (path, None),
    };
    let whole = rest.map_or(value.into(), |key| format!("{{ {key}: {value} }}"));
    if let Some([key, old]) = parent.entry(name) {
        return match rest {
            Some(rest) if !old.children.is_empty() => change(text, old, rest, value),
            _ => Some((key.span.end..old.span.end, format!(": {whole}"))),
        };
    }
    let [key, last] = parent.children.last_chunk()?;
    let end = last.span.end;
    if parent.mapping? == MappingStyle::Flow {
        return Some((end..end, format!(", {name}: {whole}")));
    }
    let end = end + text[end..].find('\n')?;
    let indentation = " ".repeat(key.column);
    Some((end..end, format!("\n{indentation}{name}: {whole}")))
}
