//! Finds, reads and generates the files that hold the keys with which control frames are signed.
//!
//! A key file has one line of 64 hexadecimal digits, and may have comments that start with `#`.
//!
//! No message made here quotes a file's contents.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use dpillar_wire::auth::Key;

use crate::config::Config;
use crate::error::{Error, ParseError};
use crate::{file, text};

/// The environment variable in which systemd names the directory of a service's credentials.
const CREDENTIALS: &str = "CREDENTIALS_DIRECTORY";

/// The most key files that a configuration can list.
pub(crate) const MAX_KEYS: usize = 4;

/// The name of a key file that is in the directory `keys` beside the installed configuration, which
/// is the one that systemd hands over. `None` if it is elsewhere, or its name would need quoting.
pub fn name_in_keys(written: &Path) -> Option<&str> {
    let relative = written.strip_prefix("/etc/dpillar").unwrap_or(written);
    let name = relative.to_str()?.strip_prefix("keys/")?;
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    (name.starts_with(char::is_alphanumeric) && name.chars().all(is_plain)).then_some(name)
}

/// Reads the keys that `config` names. Relative paths start from the directory of `config_path`.
pub fn load(config: &Config, config_path: &Path) -> Result<Vec<Key>, Error> {
    let load = |written: &PathBuf| {
        let path = find(written, config_path);
        read(&path).map_err(|error| unreadable(error).in_file(&path))?
    };
    config.key_files.iter().map(load).collect()
}

/// Resolves the path of a key file: as it is written if that can be opened, or else among systemd's
/// credentials.
pub fn find(written: &Path, config_path: &Path) -> PathBuf {
    let path = config_path.parent().unwrap_or(Path::new("")).join(written);
    // A pipe is not opened here, which would wait for its writer, or use that up.
    if file::check_ordinary(&path).is_err() || std::fs::File::open(&path).is_ok() {
        return path;
    }
    find_credential(&path).unwrap_or(path)
}

/// The copy of `path` that systemd has passed to the service with `LoadCredential=`, if any.
fn find_credential(path: &Path) -> Option<PathBuf> {
    let directory = PathBuf::from(std::env::var_os(CREDENTIALS)?);
    let name = path.file_name()?.to_str()?;
    // When systemd loads a whole directory, it names each credential DIRECTORY_FILE.
    let parent = path
        .parent()
        .and_then(Path::file_name)
        .unwrap_or_default()
        .to_str()?;
    let candidates = [format!("{parent}_{name}"), name.into()].map(|name| directory.join(name));
    candidates.into_iter().find(|candidate| candidate.exists())
}

/// The error for a key file that cannot be read, with a hint if the daemon runs under systemd.
fn unreadable(error: io::Error) -> ParseError {
    let mut error = ParseError::from(error);
    if std::env::var_os(CREDENTIALS).is_some() {
        error.cause += "; systemd hands over the files in /etc/dpillar/keys as the service starts: put the key there, and restart";
    }
    error
}

/// Reads a key file. The outer error means that the file cannot be read here, and the inner one
/// that it is no file, or holds no valid key.
pub fn read(path: &Path) -> io::Result<Result<Key, Error>> {
    let key = match text::read(path) {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Err(error.into()),
        read => parse(&read?),
    };
    Ok(key.map_err(|error| error.in_file(path)))
}

/// The key in a file that is to be copied, with the file's bytes, or else what is wrong with it. The
/// file is read only once, since it may be a pipe.
pub fn read_to_copy(path: &Path) -> Result<(Key, Vec<u8>), String> {
    let bytes = text::read(path).map_err(|error| format!("cannot read it: {error}"))?;
    Ok((parse(&bytes).map_err(|error| error.cause)?, bytes))
}

/// Parses the contents of a key file.
pub fn parse(bytes: &[u8]) -> Result<Key, ParseError> {
    let text = text::decode(bytes)?;
    let uncommented = text
        .lines()
        .map(|line| line.split('#').next().unwrap_or_default().trim());
    let mut lines = (1..).zip(uncommented).filter(|(_, line)| !line.is_empty());
    let (number, line) = lines.next().ok_or_else(|| {
        ParseError::without_line("it holds no key: make one with `dpillar keygen`")
    })?;
    if line.contains('\x1b') {
        let cause =
            "this line has a terminal's colour codes: copy the file itself, not its display";
        return Err(ParseError::at(number, cause));
    }
    let mut secret = [0; 32];
    if hex::decode_to_slice(line.trim_matches(['"', '\'']), &mut secret).is_err() {
        let length = line.chars().count();
        let cause = format!(
            "a key is 64 hexadecimal digits, and these {length} characters are not: copy the file again"
        );
        return Err(ParseError::at(number, cause));
    }
    match lines.next() {
        Some((number, _)) => Err(ParseError::at(
            number,
            "a file holds one key: list further files under auth.key_files",
        )),
        None => Ok(Key::new(secret)),
    }
}

/// Writes a new random key to a new file.
pub fn generate(path: &Path) -> io::Result<()> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(io::Error::other)?;
    let digits = hex::encode(secret);
    let text = format!("# A dpillar fabric key. Keep it secret.\n{digits}\n");
    create(path, text.as_bytes())
}

/// Writes a new file that only its owner can read.
pub fn create(path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut options = OpenOptions::new();
    let mut file = options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    file.write_all(contents)?;
    file.sync_all()
}
