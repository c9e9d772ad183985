//! Finds the line of a key, and words the YAML parser's complaints for people.
//!
//! serde_yaml reveals a position only with an error, so the search walks to the key and fails there.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::Flaw;

const FOUND: &str = "the key that was looked for";

/// The line of `path`, such as `routes[2].via`, or of its nearest parent that the file has.
pub fn line_of(text: &str, path: &str) -> Option<usize> {
    let steps = steps(path);
    (1..=steps.len())
        .rev()
        .find_map(|depth| find(text, &steps[..depth], 0))
}

pub fn explain(text: &str, error: &serde_yaml::Error) -> Flaw {
    let mut line = error.location().map(|location| location.line());
    let message = error.to_string();
    let message = message.split(" at line ").next().unwrap_or_default();
    let quoted: Vec<_> = message.split('`').skip(1).step_by(2).collect();
    let within = |marker| {
        message
            .split(marker)
            .next()
            .unwrap_or_default()
            .trim_end_matches(": ")
    };
    let full_name = |marker, key| {
        [within(marker), key]
            .join(".")
            .trim_start_matches('.')
            .to_owned()
    };
    let source = line
        .and_then(|line| text.lines().nth(line - 1))
        .unwrap_or_default();
    let column = error.location().map_or(1, |location| location.column());
    let at_error: String = source.chars().skip(column.saturating_sub(1)).collect();
    let cause = match quoted[..] {
        [key, ref known @ ..] if message.contains("unknown field") => {
            let likeness = |name: &&str| strsim::jaro_winkler(&key.to_lowercase(), name);
            let best = known
                .iter()
                .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
            let cure = match best.filter(|best| likeness(best) > 0.8) {
                _ if key.contains([':', '=']) => "write a colon and a space after a key".into(),
                Some(best) => format!("did you mean `{best}`?"),
                None => format!(
                    "the keys here are {}; check the indentation",
                    known.join(", ")
                ),
            };
            format!("unknown key `{}`: {cure}", full_name("unknown field", key))
        }
        [key] if message.contains("duplicate field") => {
            let path = full_name("duplicate field", key);
            line = find(text, &steps(&path), 1).or(line);
            format!("the key `{path}` is repeated: keep one of the two")
        }
        _ if source[..source.len() - source.trim_start().len()].contains('\t') => {
            "this line is indented with a tab: YAML takes spaces only".into()
        }
        _ if source.starts_with("```") => {
            "this is the fence of a Markdown code block: remove both such lines".into()
        }
        _ if at_error.starts_with("::") && message.contains("expected node content") => {
            "inside brackets YAML takes no value that starts with a colon: put it in quotes, as in \"::/0\"".into()
        }
        _ if message.contains("more than one document") => {
            let mut content = (1..)
                .zip(text.lines())
                .skip_while(|(_, l)| !l.starts_with(char::is_alphabetic));
            line = content
                .find(|(_, l)| l.starts_with("---"))
                .map(|(number, _)| number);
            "a second YAML document starts here: a file describes one server".into()
        }
        _ if message.contains("invalid type") || message.contains("limit") => message.into(),
        _ => format!("this is not valid YAML ({error}): check indentation, quotes and brackets"),
    };
    Flaw { line, cause }
}

fn steps(path: &str) -> Vec<&str> {
    path.split(['.', '[', ']'])
        .filter(|step| !step.is_empty())
        .collect()
}

fn find(text: &str, path: &[&str], skip: usize) -> Option<usize> {
    let walk = Walk {
        path,
        skip: &Cell::new(skip),
    };
    let error = walk
        .deserialize(serde_yaml::Deserializer::from_str(text))
        .err()?;
    let location = error
        .location()
        .filter(|_| error.to_string().contains(FOUND))?;
    Some(location.line())
}

#[derive(Clone, Copy)]
struct Walk<'a> {
    path: &'a [&'a str],
    /// Occurrences of the last key to pass over.
    skip: &'a Cell<usize>,
}

/// Reads one key of a mapping, and tells whether the path goes on through it.
struct Key<'a>(Walk<'a>);

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = ();
    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Walk<'_> {
    type Value = ();

    /// A scalar is reported as unexpected, with these words, when the path ends on it.
    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if self.path.is_empty() {
            FOUND
        } else {
            "more keys"
        })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let (_, path) = self
            .path
            .split_first()
            .ok_or_else(|| de::Error::custom(FOUND))?;
        while let Some(on_path) = map.next_key_seed(Key(self))? {
            if on_path {
                map.next_value_seed(Walk { path, ..self })?;
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<(), A::Error> {
        let (index, path) = self
            .path
            .split_first()
            .ok_or_else(|| de::Error::custom(FOUND))?;
        for _ in 0..index.parse().unwrap_or(0) {
            seq.next_element::<IgnoredAny>()?;
        }
        seq.next_element_seed(Walk { path, ..self }).map(drop)
    }
}

impl<'de> DeserializeSeed<'de> for Key<'_> {
    type Value = bool;
    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<bool, D::Error> {
        input.deserialize_str(self)
    }
}

impl Visitor<'_> for Key<'_> {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<bool, E> {
        match self.0.path {
            [last] if *last == key => {
                let left = self
                    .0
                    .skip
                    .get()
                    .checked_sub(1)
                    .ok_or_else(|| E::custom(FOUND))?;
                self.0.skip.set(left);
                Ok(false)
            }
            path => Ok(path.first() == Some(&key)),
        }
    }
}
