//! Keeps, copies or generates a plan's secret keys. A running fabric may depend on a key that
//! exists, so one is never replaced.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail};
use dpillar_config::{self as config, key_files};
use dpillar_wire::auth;

use crate::error::Error;
use crate::paths;

/// The permission bits of the group and of other users.
const GROUP_AND_OTHERS: u32 = 0o077;

/// How a plan gets its key.
pub enum KeyAction {
    /// The directory has a key already.
    Keep,
    /// The user gave a key file, with these contents.
    Copy(Vec<u8>),
    Generate,
}

impl KeyAction {
    /// Decides what each of the `keys` in `root` is to hold, and writes nothing. `given` is the file
    /// that `--key` names. A key that is missing is an error, unless the plan `may_create` it.
    pub fn choose(
        root: &Path,
        keys: &[String],
        given: Option<&Path>,
        may_create: bool,
        warn: impl Fn(String),
    ) -> Result<Vec<Self>> {
        let given = given.map(read).transpose()?;
        let mut kept = Vec::new();
        for path in keys.iter().map(|key| root.join(key)) {
            if path
                .symlink_metadata()
                .is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
            {
                if !may_create {
                    bail!(Error::MissingKey(path));
                }
                return Ok(vec![
                    given.map_or(Self::Generate, |(_, bytes)| Self::Copy(bytes)),
                ]);
            }
            paths::check_ordinary(&path)?;
            kept.push(read(&path)?.0);
            if fs::metadata(&path)?.permissions().mode() & GROUP_AND_OTHERS != 0 {
                let path = path.display();
                warn(format!("{path} is open to other users: chmod it to 600"));
            }
        }
        if let Some(first) = keys.first()
            && given.is_some_and(|(key, _)| !kept.contains(&key))
        {
            bail!(Error::DifferentKey(root.join(first)));
        }
        Ok(kept.iter().map(|_| Self::Keep).collect())
    }

    /// Writes the key to `path`, unless the one there is kept.
    pub fn apply(&self, path: &Path) -> Result<()> {
        let written = match self {
            Self::Keep => Ok(()),
            Self::Generate => make_parent(path).and_then(|()| key_files::generate(path)),
            Self::Copy(bytes) => make_parent(path).and_then(|()| key_files::create(path, bytes)),
        };
        written.with_context(|| format!("cannot write {}", path.display()))
    }

    /// Describes the key file in the report.
    pub fn description(&self) -> &'static str {
        match self {
            Self::Keep => "the secret key, kept as it was",
            Self::Copy(_) => "the secret key, copied",
            Self::Generate => "a new secret key",
        }
    }
}

/// Copies the key to a file that containers can mount. The copy is readable by all, so the
/// directory that holds both is made private.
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

/// Removes the copy that [`copy_for_containers`] made for an earlier plan, unless it differs from
/// the key.
pub fn remove_copy(key: &Path, copy: &Path) -> Result<()> {
    let read = |path| config::file::check_ordinary(path).and_then(|()| config::read_file(path));
    match [key, copy].map(read) {
        [Ok(key), Ok(copied)] if key == copied => {
            fs::remove_file(copy).with_context(|| format!("cannot remove {}", copy.display()))
        }
        _ => Ok(()),
    }
}

/// Returns the key in a file, and the bytes of the file. It is read only once, since it may be a
/// pipe from a store of secrets.
fn read(path: &Path) -> Result<(auth::Key, Vec<u8>), Error> {
    key_files::read_to_copy(path).map_err(|cause| Error::InvalidKey {
        path: path.into(),
        cause,
    })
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
