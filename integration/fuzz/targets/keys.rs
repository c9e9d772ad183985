//! A key file.

use dpillar_config::key_files;

pub fn run(bytes: &[u8]) {
    match key_files::parse(bytes) {
        Ok(_) => assert!(bytes.iter().filter(|it| it.is_ascii_hexdigit()).count() >= 64),
        // An error quotes no part of what may be a key.
        Err(flaw) => {
            let mut words = flaw.cause.split(|c: char| !c.is_ascii_hexdigit());
            assert!(words.all(|word| word.len() < 8), "{flaw:?}");
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let text = format!("\u{feff}# A key.\r\n{}\r\n", "0123456789abcDEF".repeat(4));
    let wide = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let seeds: Vec<Vec<u8>> = vec![text.into(), wide];
    assert!(seeds.iter().all(|seed| key_files::parse(seed).is_ok()));
    seeds
}
