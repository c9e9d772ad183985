//! Reads a file and decodes it to clean text, whichever editor saved it.

use std::io;
use std::path::Path;

use crate::error::ParseError;
use crate::file;

/// The size of the largest configuration or key file.
pub const MAX_BYTES: usize = 1 << 20;

/// Reads at most one byte more than [`decode`] accepts, so an endless file cannot fill memory.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    file::read(path, MAX_BYTES)
}

/// Decodes a file to text with `\n` line ends. Bytes of a legacy code page become U+FFFD, which is
/// harmless in a comment and refused in a value.
pub fn decode(bytes: &[u8]) -> Result<String, ParseError> {
    if bytes.len() > MAX_BYTES {
        return Err(ParseError::without_line(
            "it is larger than the limit of 1 MiB; is it the right file?",
        ));
    }
    let text = decode_unicode(bytes);
    // DOS editors end a file with Ctrl-Z, and others pad it with zeros.
    let text = text
        .trim_end_matches(['\u{1a}', '\0'])
        .replace("\r\n", "\n");
    let text: String = text.chars().filter_map(normalize_char).collect();
    Ok(text
        .lines()
        .flat_map(|line| [trim_line(line), "\n"])
        .collect())
}

/// Detects UTF-8, UTF-16 or UTF-32 as YAML 1.2 does: by a byte-order mark, or else by the zero
/// bytes around a first ASCII character.
///
/// `encoding_rs` knows no UTF-32, and UTF-16 only by its mark. Stored files may be in either, as
/// `iconv -t UTF-16LE` writes no mark.
fn decode_unicode(bytes: &[u8]) -> String {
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
    match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

/// Drops byte-order marks and zero-width spaces, and makes line ends and no-break spaces plain.
fn normalize_char(c: char) -> Option<char> {
    match c {
        '\u{feff}' | '\u{200b}' => None,
        '\r' => Some('\n'),
        '\u{a0}' | '\u{202f}' => Some(' '),
        // YAML would end a comment at these, or refuse them even inside one.
        '\u{80}'..='\u{9f}' | '\u{2028}' | '\u{2029}' => Some('\u{fffd}'),
        c => Some(c),
    }
}

/// Trims the end of a line. A comment that is indented with a tab loses its indentation too, since
/// YAML would refuse that.
fn trim_line(line: &str) -> &str {
    let trimmed = line.trim();
    if trimmed.starts_with('#') && !line.trim_start_matches(' ').starts_with('#') {
        trimmed
    } else {
        line.trim_end()
    }
}
