//! From a file's bytes to clean text, whichever editor saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::Flaw;

pub const MAX_BYTES: usize = 1 << 20;

/// Reads at most one byte more than [`decode`] accepts, so an endless file cannot fill memory.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_BYTES as u64 + 1)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Whether a word may be a key, or most of one.
pub fn resembles_key(word: &str) -> bool {
    word.len() >= 32 && word.chars().all(|c| c.is_ascii_hexdigit())
}

/// A complaint that quotes a file, made fit for a log: of a bounded length, and without any key
/// that was pasted in the wrong place.
pub fn presentable(cause: &str) -> String {
    const END: usize = 200;
    let chars: Vec<_> = cause.chars().collect();
    let runs = chars.chunk_by(|a, b| a.is_ascii_hexdigit() == b.is_ascii_hexdigit());
    let hide = |run: String| match resembles_key(&run) {
        true => "(a key?)".into(),
        false => run,
    };
    let mut cause: String = runs.map(String::from_iter).map(hide).collect();
    if cause.len() > 3 * END {
        let middle = cause.floor_char_boundary(END)..cause.ceil_char_boundary(cause.len() - END);
        cause.replace_range(middle, " ... ");
    }
    cause
}

/// Bytes of a legacy code page become U+FFFD: harmless in a comment, refused in a value.
pub fn decode(bytes: &[u8]) -> Result<String, Flaw> {
    if bytes.len() > MAX_BYTES {
        return Err(Flaw::whole(
            "it is larger than the limit of 1 MiB; is it the right file?",
        ));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let units = bytes.as_chunks().0.iter().copied().map(unit);
        units
            .map(|unit| char::from_u32(unit).unwrap_or('\u{fffd}'))
            .collect()
    };
    // As in YAML's own rule: a byte-order mark, or else the zeros around a first ASCII character.
    let text: String = match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let plain = |c| match c {
        '\u{feff}' | '\u{200b}' => None,
        '\r' => Some('\n'),
        '\u{a0}' | '\u{202f}' => Some(' '),
        // YAML would end a comment at these, or refuse them even inside one.
        '\u{80}'..='\u{9f}' | '\u{2028}' | '\u{2029}' => Some('\u{fffd}'),
        c => Some(c),
    };
    let text = text
        .trim_end_matches(['\u{1a}', '\0'])
        .replace("\r\n", "\n");
    let text: String = text.chars().filter_map(plain).collect();
    // YAML takes a tab on an otherwise blank line, or before a comment, for indentation.
    let lines = text.lines().map(|line| match line.trim() {
        bare if bare.is_empty() || bare.starts_with('#') => bare,
        _ => line.trim_end(),
    });
    Ok(lines.flat_map(|line| [line, "\n"]).collect())
}
