//! Puts a plan's files in a directory, in place of an earlier plan's.
//!
//! A manifest in the directory lists the files that a plan wrote. No other file is ever deleted.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::{Error, KEY_FILE, PlanFile, SERVERS_DIRECTORY};

const MANIFEST: &str = ".dpillar-plan";
const HEADING: &str = "# Written by `dpillar plan`, whose --force may delete these files.\n";
/// Twice what the largest plan with the longest names needs, since a manifest can list two plans.
const MAX_MANIFEST_BYTES: u64 = 16 << 20;

/// An output directory that has been checked, with the files that are to be written in it.
pub struct PlanDirectory<'a> {
    root: &'a Path,
    files: &'a [PlanFile],
    /// The files that the earlier plan wrote and this one does not, which are to be removed.
    stale: BTreeSet<PathBuf>,
}

impl<'a> PlanDirectory<'a> {
    /// Checks that `files` can be written in `root`, and writes nothing. Without `force`, a file
    /// that exists is a reason to refuse.
    pub fn check(root: &'a Path, files: &'a [PlanFile], force: bool) -> Result<Self> {
        let existing = existing_files(root, files)?;
        if !force && let Some(first) = existing.first() {
            let others = match existing.len() - 1 {
                0 => String::new(),
                count => format!(" and {count} more"),
            };
            let first = first.clone();
            bail!(Error::WouldOverwrite { first, others });
        }
        let mut stale = read_manifest(&root.join(MANIFEST))?;
        for file in files {
            stale.remove(&file.path);
        }
        Ok(Self { root, files, stale })
    }

    /// Writes the files and removes the earlier plan's stale ones. Returns how many it removed.
    pub fn write(&self) -> Result<usize> {
        // Until the end the manifest lists the files of both plans, so that if this run is
        // interrupted, the next one still knows every file to remove.
        let stale = self.stale.iter().map(PathBuf::as_path);
        self.write_manifest(self.paths().chain(stale))?;
        for file in self.files {
            self.write_atomically(&file.path, &file.text)?;
        }
        let mut removed = 0;
        for path in self.stale.iter().map(|path| self.root.join(path)) {
            match fs::remove_file(&path) {
                Ok(()) => removed += 1,
                Err(error)
                    if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory) => {}
                Err(error) => return Err(error).with_context(|| cannot("remove", &path)),
            }
        }
        self.write_manifest(self.paths())?;
        Ok(removed)
    }

    /// Makes the files readable by all, whatever the umask is, since containers run as other users.
    pub fn make_world_readable(&self) -> Result<()> {
        self.paths().try_for_each(|path| {
            let path = self.root.join(path);
            let opened = fs::set_permissions(&path, Permissions::from_mode(0o644));
            opened.with_context(|| cannot("write", &path))
        })
    }

    fn paths(&self) -> impl Iterator<Item = &'a Path> + use<'a> {
        self.files.iter().map(|file| file.path.as_path())
    }

    fn write_manifest<'p>(&self, paths: impl Iterator<Item = &'p Path>) -> Result<()> {
        let lines = paths.map(|path| format!("{}\n", path.display()));
        let text: String = std::iter::once(HEADING.into()).chain(lines).collect();
        self.write_atomically(Path::new(MANIFEST), &text)
    }

    /// Writes a temporary file and renames it to `path`, so that Prometheus never reads half a
    /// file, and the target of a symbolic link is left alone.
    fn write_atomically(&self, path: &Path, text: &str) -> Result<()> {
        let path = self.root.join(path);
        let parent = path.parent().unwrap_or(self.root);
        let write = || -> io::Result<()> {
            fs::create_dir_all(parent)?;
            let mut file = tempfile::Builder::new()
                .permissions(Permissions::from_mode(0o666))
                .tempfile_in(parent)?;
            file.write_all(text.as_bytes())?;
            file.persist(&path)?;
            Ok(())
        };
        write().with_context(|| cannot("write", &path))
    }

    /// A warning if the servers' directory has files that this plan did not write. A tool that
    /// deploys the whole directory would deploy those too.
    pub fn stray_files_warning(&self) -> Result<Option<String>> {
        let servers = self.root.join(SERVERS_DIRECTORY);
        let own: BTreeSet<_> = self.paths().map(|path| self.root.join(path)).collect();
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
            Ok(found) if found.is_dir() => {
                let cause = "it is a directory";
                bail!(Error::Obstructed { path, cause });
            }
            Ok(_) => existing.push(path),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) if error.kind() == ErrorKind::NotADirectory => {
                let cause = "a file stands where it needs a directory";
                bail!(Error::Obstructed { path, cause });
            }
            Err(error) => return Err(error).with_context(|| cannot("write", &path)),
        }
    }
    Ok(existing)
}

/// The files that the plan in `root` wrote, or none if its manifest cannot be read.
pub fn planned_files(root: &Path) -> BTreeSet<PathBuf> {
    read_manifest(&root.join(MANIFEST)).unwrap_or_default()
}

/// Reads a manifest. Its files may be deleted, so one that lists the key, or a path outside the
/// directory, is refused.
fn read_manifest(path: &Path) -> Result<BTreeSet<PathBuf>> {
    let mut text = String::new();
    let read = fs::File::open(path)
        .and_then(|file| file.take(MAX_MANIFEST_BYTES + 1).read_to_string(&mut text));
    match read {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(BTreeSet::new()),
        read => read.with_context(|| cannot("read", path))?,
    };
    let lines = text
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    let paths: BTreeSet<_> = lines.map(PathBuf::from).collect();
    let is_removable = |path: &PathBuf| {
        let is_normal = |part| matches!(part, Component::Normal(_));
        path.components().all(is_normal) && path != Path::new(KEY_FILE)
    };
    if text.len() as u64 > MAX_MANIFEST_BYTES || !paths.iter().all(is_removable) {
        bail!(Error::InvalidManifest(path.into()));
    }
    Ok(paths)
}

fn cannot(verb: &str, path: &Path) -> String {
    format!("cannot {verb} {}", path.display())
}
