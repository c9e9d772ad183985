//! Where each key and value stands in a text, by the marks of libyaml's events. serde_yaml reveals
//! a position only with an error.

use std::ops::Range;

use libyaml_safer::{EventData, MappingStyle, Parser, ScalarStyle};

/// A key or a value in a YAML text.
pub struct Node {
    /// Where it is, without the blanks and comments that follow it.
    pub span: Range<usize>,
    line: usize,
    pub column: usize,
    /// What it says, unless it is a collection, an alias or a block of text.
    scalar: Option<String>,
    /// Whether it is a mapping, and in which style.
    pub mapping: Option<MappingStyle>,
    /// The items of a list, or the keys and values of a mapping in turn.
    pub children: Vec<Node>,
}

impl Node {
    /// The key `name` of this mapping, and its value.
    pub fn entry(&self, name: &str) -> Option<&[Node; 2]> {
        let mut entries = self.children.as_chunks().0.iter();
        entries.find(|[key, _]| key.scalar.as_deref() == Some(name))
    }

    fn line_of(&self, path: &str) -> Option<usize> {
        let (step, rest) = path.split_once(['.', '[']).unwrap_or((path, ""));
        let (line, value) = match step.strip_suffix(']') {
            Some(index) => {
                let item = self.children.get(index.parse::<usize>().ok()?)?;
                (item.line, item)
            }
            None => self.entry(step).map(|[key, value]| (key.line, value))?,
        };
        value.line_of(rest).or(Some(line))
    }
}

/// The first document of a text that has been read by its shape, and so is of a bounded size.
pub fn outline(text: &str) -> Option<Node> {
    let mut parser = Parser::new();
    parser.set_input(text.as_bytes());
    let mut open: Vec<Node> = Vec::new();
    for event in parser {
        let event = event.ok()?;
        let mut node = Node {
            span: event.start_mark.index as usize..event.end_mark.index as usize,
            line: event.start_mark.line as usize + 1,
            column: event.start_mark.column as usize,
            scalar: None,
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
            EventData::Scalar { value, .. } => node.scalar = Some(value),
            EventData::Alias { .. } => {}
            _ => continue,
        }
        match open.last_mut() {
            Some(parent) => parent.children.push(node),
            None => return Some(node),
        }
    }
    None
}

/// The line of `path`, such as `routes[2].via`, or of its nearest parent that the text has.
pub fn line_of(text: &str, path: &str) -> Option<usize> {
    outline(text)?.line_of(path)
}
