//! Changes settings in the text of a configuration, and leaves its comments and layout alone.

use std::ops::Range;

use libyaml_safer::{EventData, MappingStyle, Parser, ScalarStyle};

use crate::config::Config;
use crate::schema::{self, KEYS};

/// A value in a YAML text.
struct Node {
    /// Where it is, without the blanks and comments that follow it.
    span: Range<usize>,
    column: usize,
    /// Whether it is a mapping, and in which style.
    mapping: Option<MappingStyle>,
    /// The items of a list, or the keys and values of a mapping in turn.
    children: Vec<Node>,
}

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
            for key in KEYS
                .iter()
                .filter(|it| (it.value)(&old) != (it.value)(self))
            {
                let (root, value) = (outline(&text)?, (key.value)(self));
                let is_default = (key.default)(self).as_ref() == Some(&value);
                let (span, new) = match removal(&text, &root, key.name).filter(|_| is_default) {
                    Some(span) => (span, String::new()),
                    None => change(&text, &root, key.name, &value)?,
                };
                text.replace_range(span, &new);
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
    let (entries, _) = parent.children.as_chunks();
    if let Some([key, old]) = entries.iter().find(|[key, _]| is_named(text, key, name)) {
        return match rest {
            Some(rest) if !old.children.is_empty() => change(text, old, rest, value),
            _ => Some((key.span.end..old.span.end, format!(": {whole}"))),
        };
    }
    let [key, last] = entries.last()?;
    let end = last.span.end;
    if parent.mapping? == MappingStyle::Flow {
        return Some((end..end, format!(", {name}: {whole}")));
    }
    let end = end + text[end..].find('\n')?;
    let indentation = " ".repeat(key.column);
    Some((end..end, format!("\n{indentation}{name}: {whole}")))
}

/// The part of `text` to delete to take `path` out of the mapping `parent`, with its section if that
/// has no other key. A comment after it stays.
fn removal(text: &str, parent: &Node, path: &str) -> Option<Range<usize>> {
    let (name, rest) = path.split_once('.').unwrap_or((path, ""));
    let (entries, _) = parent.children.as_chunks::<2>();
    let at = entries
        .iter()
        .position(|[key, _]| is_named(text, key, name))?;
    let [key, value] = &entries[at];
    if !rest.is_empty() {
        let inner = removal(text, value, rest)?;
        if value.children.len() > 2 {
            return Some(inner);
        }
    }
    let (start, end) = (key.span.start, value.span.end);
    Some(match (parent.mapping?, entries.get(at + 1)) {
        (MappingStyle::Flow, Some([next, _])) => start..next.span.start,
        (MappingStyle::Flow, None) if at > 0 => entries[at - 1][1].span.end..end,
        _ if text[end..].starts_with('\n') => text[..start].trim_end_matches(' ').len()..end + 1,
        _ => start..end,
    })
}

fn is_named(text: &str, key: &Node, name: &str) -> bool {
    text[key.span.clone()].trim_matches(['"', '\'']) == name
}

/// The first document of a text that has loaded as a configuration, and so is of a bounded size.
fn outline(text: &str) -> Option<Node> {
    let text = &hide_tags_before_commas(text);
    let mut parser = Parser::new();
    parser.set_input(text.as_bytes());
    let mut open: Vec<Node> = Vec::new();
    for event in parser {
        let event = event.ok()?;
        let mut node = Node {
            span: event.start_mark.index as usize..event.end_mark.index as usize,
            column: event.start_mark.column as usize,
            mapping: None,
            children: Vec::new(),
        };
        match event.data {
            EventData::MappingStart { style, .. } => {
                node.mapping = Some(style);
                open.push(node);
                continue;
            }
            EventData::SequenceStart { .. } => {
                open.push(node);
                continue;
            }
            EventData::MappingEnd | EventData::SequenceEnd => {
                let bracket = node.span;
                node = open.pop()?;
                // A block has no closing bracket, and so ends with its last value.
                node.span.end = match node.children.last() {
                    Some(last) if bracket.is_empty() => last.span.end,
                    _ => bracket.end,
                };
            }
            EventData::Scalar {
                style: ScalarStyle::Literal | ScalarStyle::Folded,
                ..
            } => node.span.end = text[..node.span.end].trim_end().len(),
            EventData::Scalar { .. } | EventData::Alias { .. } => {}
            _ => continue,
        }
        match open.last_mut() {
            Some(parent) => parent.children.push(node),
            None => return Some(node),
        }
    }
    None
}

/// libyaml-safer panics at a tag that a comma follows, as in `{ pin: !t, workers: 1 }`. This turns
/// such a tag into a plain word of the same length, so that every value keeps its place.
fn hide_tags_before_commas(text: &str) -> String {
    let hide = |word: &str| {
        let (before, rest) = word.split_at(word.rfind(',').unwrap_or(0));
        before.replace('!', "_") + rest
    };
    text.split_inclusive([' ', '\n']).map(hide).collect()
}
