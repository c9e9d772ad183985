//! Puts a plan's files in a directory, in place of an earlier plan's.
//!
//! A manifest in the directory lists the files that a plan wrote. No other file is ever deleted,
//! and a file that holds an edit is copied first, unless the edit stays in force.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::edits::Edits;
use crate::error::Error;
use crate::manifest::{self, MANIFEST, Manifest};
use crate::paths::{SERVERS_DIRECTORY, check_ordinary};
use crate::plan::PlanFile;

/// The subdirectory that holds the copies of edited files.
const EDITED_DIRECTORY: &str = "edited";

/// An output directory that has been checked, with the files that are to be written in it.
pub struct PlanDirectory<'a> {
    root: &'a Path,
    files: &'a [PlanFile],
}

impl<'a> PlanDirectory<'a> {
    /// Checks that `files` can be written in `root`, and writes nothing. Without `force`, a file
    /// that exists is a reason to refuse.
    pub fn check(root: &'a Path, files: &'a [PlanFile], force: bool) -> Result<Self> {
        let existing = existing_files(root, files)?;
        if !force && let Some(first) = existing.first() {
            bail!(Error::WouldOverwrite(first_and_count(
                first,
                existing.len()
            )));
        }
        Ok(Self { root, files })
    }

    /// Copies edited files into [`EDITED_DIRECTORY`], under new names if earlier copies are there.
    /// Returns the path of each one's copy.
    pub fn set_aside(&self, edits: &Edits) -> Result<BTreeMap<PathBuf, PathBuf>> {
        let keep = |path: &PathBuf| {
            let first = self.root.join(EDITED_DIRECTORY).join(path);
            let mut copy = first.clone();
            for number in 2.. {
                if copy.symlink_metadata().is_err() {
                    break;
                }
                copy = first.with_added_extension(number.to_string());
            }
            fs::create_dir_all(first.parent().unwrap_or(self.root))
                .and_then(|()| fs::copy(self.root.join(path), &copy))
                .with_context(|| cannot("write", &copy))?;
            Ok((path.clone(), copy))
        };
        edits.set_aside.keys().map(keep).collect()
    }

    /// Writes the files with their edits, and removes those that only the `earlier` manifest has.
    /// Returns how many it removed.
    pub fn write(&self, earlier: &Manifest, edits: &Edits) -> Result<usize> {
        let digest = |file: &PlanFile| Some(manifest::digest(file.text.as_bytes()));
        let digests = self.files.iter().map(|it| (it.path.clone(), digest(it)));
        let manifest = Manifest(digests.collect());
        // Until the end the manifest lists the files of both plans, so that if this run is
        // interrupted, the next one still knows every file to remove.
        let mut both = manifest.clone();
        both.0.extend(earlier.0.clone());
        self.write_atomically(Path::new(MANIFEST), &both.to_text())?;
        for file in self.files {
            match edits.in_force.get(&file.path) {
                None => self.write_atomically(&file.path, &file.text)?,
                Some(Some(merged)) => self.write_atomically(&file.path, merged)?,
                Some(None) => {}
            }
        }
        let stale = earlier.0.keys().filter(|it| !manifest.0.contains_key(*it));
        let mut removed = 0;
        for path in stale.map(|path| self.root.join(path)) {
            match fs::remove_file(&path) {
                Ok(()) => removed += 1,
                Err(error)
                    if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory) => {}
                Err(error) => return Err(error).with_context(|| cannot("remove", &path)),
            }
        }
        self.write_atomically(Path::new(MANIFEST), &manifest.to_text())?;
        Ok(removed)
    }

    /// Makes the files readable by all, whatever the umask is, since containers run as other users.
    pub fn make_world_readable(&self) -> Result<()> {
        let mut files = self.paths().filter(|path| !path.is_symlink());
        files.try_for_each(|path| {
            let opened = fs::set_permissions(&path, Permissions::from_mode(0o644));
            opened.with_context(|| cannot("write", &path))
        })
    }

    /// Where the files go.
    fn paths(&self) -> impl Iterator<Item = PathBuf> {
        self.files.iter().map(|file| self.root.join(&file.path))
    }

    /// Writes a temporary file and renames it to `path`, so that Prometheus never reads half a
    /// file, and the target of a symbolic link is left alone. A file keeps its permissions.
    fn write_atomically(&self, path: &Path, text: &str) -> Result<()> {
        let path = self.root.join(path);
        let parent = path.parent().unwrap_or(self.root);
        let write = || -> io::Result<()> {
            fs::create_dir_all(parent)?;
            let mut file = tempfile::Builder::new()
                .permissions(Permissions::from_mode(0o666))
                .tempfile_in(parent)?;
            file.write_all(text.as_bytes())?;
            if let Some(old) = path.symlink_metadata().ok().filter(|old| old.is_file()) {
                file.as_file().set_permissions(old.permissions())?;
            }
            file.persist(&path)?;
            Ok(())
        };
        write().with_context(|| cannot("write", &path))
    }

    /// A warning if the servers' directory has files that this plan did not write. A tool that
    /// deploys the whole directory would deploy those too.
    pub fn stray_files_warning(&self) -> Result<Option<String>> {
        let servers = self.root.join(SERVERS_DIRECTORY);
        let own: BTreeSet<_> = self.paths().collect();
        let entries = fs::read_dir(&servers).with_context(|| cannot("list", &servers))?;
        let paths = entries.flatten().map(|entry| entry.path());
        let strays: BTreeSet<_> = paths.filter(|path| !own.contains(path)).collect();
        Ok(strays.first().map(|first| {
            format!(
                "files that no plan wrote were left among the servers' ({}), such as {}",
                strays.len(),
                first.display()
            )
        }))
    }
}

/// The paths that writing `files` and the manifest would overwrite. Fails if one of them cannot be
/// written even with `--force`.
fn existing_files(root: &Path, files: &[PlanFile]) -> Result<Vec<PathBuf>> {
    let mut existing = Vec::new();
    let paths = files.iter().map(|file| file.path.as_path());
    for path in paths.chain([Path::new(MANIFEST)]) {
        let path = root.join(path);
        match path.symlink_metadata() {
            Ok(_) => {
                check_ordinary(&path)?;
                existing.push(path);
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) if error.kind() == ErrorKind::NotADirectory => {
                let cause = "a file stands where it needs a directory".into();
                bail!(Error::Obstructed { path, cause });
            }
            Err(error) => return Err(error).with_context(|| cannot("write", &path)),
        }
    }
    Ok(existing)
}

/// Names the first of `count` files, and says how many more there are.
pub fn first_and_count(first: &Path, count: usize) -> String {
    match count - 1 {
        0 => first.display().to_string(),
        others => format!("{} and {others} more", first.display()),
    }
}

fn cannot(verb: &str, path: &Path) -> String {
    format!("cannot {verb} {}", path.display())
}
