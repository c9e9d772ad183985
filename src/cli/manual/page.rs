//! A finished man page.

/// One man page, as roff source.
pub struct ManPage {
    pub file_name: String,
    pub roff: Vec<u8>,
}
