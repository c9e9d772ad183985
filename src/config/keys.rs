//! Key files: comment lines that start with `#`, and one line of 64 hexadecimal digits.
//!
//! No message made here quotes a file's contents.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::{Config, Error, Flaw, text};
use crate::wire::seal::Key;

const CREDENTIALS: &str = "CREDENTIALS_DIRECTORY";

/// The keys that `config` names. Relative paths start from the directory of `config_path`.
pub fn load(config: &Config, config_path: &Path) -> Result<Vec<Key>, Error> {
    let load = |written: &PathBuf| {
        let path = find(written, config_path);
        read(&path).map_err(|error| out_of_reach(error).in_file(&path))?
    };
    config.key_files.iter().map(load).collect()
}

/// Where a key file is: as written if that can be read, or else among systemd's credentials.
pub fn find(written: &Path, config_path: &Path) -> PathBuf {
    let path = config_path.parent().unwrap_or(Path::new("")).join(written);
    let credential = || {
        let directory = PathBuf::from(std::env::var_os(CREDENTIALS)?);
        let name = path.file_name()?.to_str()?;
        // systemd names the files of a directory that it loads DIRECTORY_FILE.
        let parent = path
            .parent()
            .and_then(Path::file_name)
            .unwrap_or_default()
            .to_str()?;
        let candidates = [format!("{parent}_{name}"), name.into()].map(|name| directory.join(name));
        candidates.into_iter().find(|candidate| candidate.exists())
    };
    match std::fs::File::open(&path) {
        Ok(_) => path,
        Err(_) => credential().unwrap_or(path),
    }
}

fn out_of_reach(error: io::Error) -> Flaw {
    let mut flaw = Flaw::from(error);
    if std::env::var_os(CREDENTIALS).is_some() {
        flaw.cause += "; systemd hands over the files in /etc/dpillar/keys as the service starts: put the key there, and restart";
    }
    flaw
}

/// The outer error is the file's being out of reach; the inner one is about what it holds.
pub fn read(path: &Path) -> io::Result<Result<Key, Error>> {
    Ok(parse(&text::read(path)?).map_err(|flaw| flaw.in_file(path)))
}

pub fn parse(bytes: &[u8]) -> Result<Key, Flaw> {
    let text = text::decode(bytes)?;
    let bare = text
        .lines()
        .map(|line| line.split('#').next().unwrap_or_default().trim());
    let mut lines = (1..).zip(bare).filter(|(_, line)| !line.is_empty());
    let (number, line) = lines
        .next()
        .ok_or_else(|| Flaw::whole("it holds no key: make one with `dpillar keygen`"))?;
    if line.contains('\x1b') {
        let cause =
            "this line has a terminal's colour codes: copy the file itself, not its display";
        return Err(Flaw::at(number, cause));
    }
    let mut secret = [0; 32];
    if hex::decode_to_slice(line.trim_matches(['"', '\'']), &mut secret).is_err() {
        let length = line.chars().count();
        let cause = format!(
            "a key is 64 hexadecimal digits, and these {length} characters are not: copy the file again"
        );
        return Err(Flaw::at(number, cause));
    }
    match lines.next() {
        Some((number, _)) => Err(Flaw::at(
            number,
            "a file holds one key: list further files under auth.key_files",
        )),
        None => Ok(Key::new(secret)),
    }
}

/// Writes a new random key to a new file that only its owner can read.
pub fn generate(path: &Path) -> io::Result<()> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(io::Error::other)?;
    let mut file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    writeln!(
        file,
        "# A dpillar fabric key. Keep it secret.\n{}",
        hex::encode(secret)
    )?;
    file.sync_all()
}
