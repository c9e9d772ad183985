//! The key of a plan. A running fabric may depend on one that exists, so it is never replaced.

use std::fs::{self, DirBuilder, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result};

use crate::cli::{output, usage};
use crate::config::{self, keys};
use crate::wire::seal;

pub enum Key {
    Kept,
    Copied(Vec<u8>),
    New,
}

impl Key {
    /// Decides what `path` is to hold, and writes nothing.
    pub fn choose(path: &Path, given: Option<&Path>) -> Result<Self> {
        let given = given.map(read).transpose()?;
        match path.symlink_metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(given.map_or(Self::New, |(_, bytes)| Self::Copied(bytes)));
            }
            _ => {}
        }
        let (kept, _) = read(path)?;
        if given.is_some_and(|(key, _)| key != kept) {
            return Err(usage(format!(
                "{} holds another key, and a fabric may depend on it: move it away, or leave out --key",
                path.display()
            )));
        }
        if fs::metadata(path)?.permissions().mode() & 0o077 != 0 {
            let path = path.display();
            output::warning(format!("{path} is open to other users: chmod it to 600"));
        }
        Ok(Self::Kept)
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        let written = match self {
            Self::Kept => Ok(()),
            Self::New => make_parent(path).and_then(|()| keys::generate(path)),
            Self::Copied(bytes) => make_parent(path).and_then(|()| {
                let mut options = OpenOptions::new();
                let options = options.write(true).create_new(true).mode(0o600);
                options.open(path)?.write_all(bytes)
            }),
        };
        written.with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn about(&self) -> &'static str {
        match self {
            Self::Kept => "the secret key, kept as it was",
            Self::Copied(_) => "the secret key, copied",
            Self::New => "a new secret key",
        }
    }
}

/// Makes `copy`, beside `key`, which anybody may read who gets past their private directory.
pub fn copy_for_containers(key: &Path, copy: &Path) -> Result<()> {
    let write = || -> io::Result<()> {
        let directory = copy.parent().unwrap_or(copy);
        fs::set_permissions(directory, Permissions::from_mode(0o700))?;
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        io::copy(&mut fs::File::open(key)?, &mut file)?;
        file.persist(copy)?
            .set_permissions(Permissions::from_mode(0o644))
    };
    write().with_context(|| format!("cannot write {}", copy.display()))
}

/// Removes what [`copy_for_containers`] made for an earlier plan, if it is still a mere copy.
pub fn remove_copy(key: &Path, copy: &Path) -> Result<()> {
    match [key, copy].map(config::read_file) {
        [Ok(key), Ok(copied)] if key == copied => {
            fs::remove_file(copy).with_context(|| format!("cannot remove {}", copy.display()))
        }
        _ => Ok(()),
    }
}

/// Reads the file once, since it may be a pipe from a store of secrets.
fn read(path: &Path) -> Result<(seal::Key, Vec<u8>)> {
    let refuse = |cause: String| usage(format!("the key {}: {cause}", path.display()));
    let bytes =
        config::read_file(path).map_err(|error| refuse(format!("cannot read it: {error}")))?;
    let key = keys::parse(&bytes).map_err(|flaw| refuse(flaw.cause))?;
    Ok((key, bytes))
}

fn make_parent(path: &Path) -> io::Result<()> {
    let directory = path.parent().unwrap_or(path);
    // Only the key's own directory is private.
    fs::create_dir_all(directory.parent().unwrap_or(directory))?;
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)
}
