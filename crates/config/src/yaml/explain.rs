//! Rewords the YAML parser's errors, so that they name the mistake and say how to fix it.
//!
//! serde_yaml's errors have no kinds, so they are told apart by the text of their messages.

use crate::error::ParseError;

/// The Jaro-Winkler similarity above which an unknown key is taken for a misspelling of a known
/// one.
const MIN_SIMILARITY: f64 = 0.8;

/// Suggests a fix for an unknown key, given the keys that its section has.
pub fn unknown_key_hint(key: &str, known: &[&str]) -> String {
    if key.contains([':', '=']) {
        return "write a colon and a space after a key".into();
    }
    let key = key.to_lowercase();
    let similarity = |name: &str| strsim::jaro_winkler(&key, name);
    let closest = known
        .iter()
        .max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
    match closest {
        Some(closest) if similarity(closest) > MIN_SIMILARITY => {
            format!("did you mean `{closest}`?")
        }
        _ => format!(
            "the keys here are {}; check the indentation",
            known.join(", ")
        ),
    }
}

/// Explains the error that parsing `source` gave.
pub fn yaml_error(source: &str, error: &serde_yaml::Error) -> ParseError {
    let message = error.to_string();
    let message = message.split(" at line ").next().unwrap_or_default();
    let mut line = error.location().map(|location| location.line());
    let column = error.location().map_or(1, |location| location.column());
    let line_text = line
        .and_then(|line| source.lines().nth(line - 1))
        .unwrap_or_default();
    let indentation = &line_text[..line_text.len() - line_text.trim_start().len()];
    let at_error: String = line_text.chars().skip(column.saturating_sub(1)).collect();
    let cause = if indentation.contains('\t') {
        "this line is indented with a tab: YAML takes spaces only".into()
    } else if line_text.starts_with("```") {
        "this is the fence of a Markdown code block: remove both such lines".into()
    } else if at_error.starts_with("::") && message.contains("expected node content") {
        "inside brackets YAML takes no value that starts with a colon: put it in quotes, as in \"::/0\"".into()
    } else if message.contains("more than one document") {
        line = second_document_line(source);
        "a second YAML document starts here: the file must have only one".into()
    } else if message.contains("invalid type") || message.contains("limit") {
        message.into()
    } else {
        format!("this is not valid YAML ({error}): check indentation, quotes and brackets")
    };
    ParseError { line, cause }
}

/// The line of the first `---` that follows a key. One before any key only starts the first
/// document.
fn second_document_line(source: &str) -> Option<usize> {
    (1..)
        .zip(source.lines())
        .skip_while(|(_, line)| !line.starts_with(char::is_alphabetic))
        .find(|(_, line)| line.starts_with("---"))
        .map(|(number, _)| number)
}
