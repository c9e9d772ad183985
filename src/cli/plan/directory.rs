//! Puts a plan's files in a directory, in place of an earlier plan's.
//!
//! A manifest records what a plan wrote. Nothing else is ever deleted.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result};

use crate::cli::{output, usage};
use crate::plan::{File, KEY_FILE, SERVERS_DIRECTORY};

const MANIFEST: &str = ".dpillar-plan";
const HEADING: &str = "# Written by `dpillar plan`, whose --force may delete these files.\n";
/// Twice what the largest plan with the longest names needs, since a manifest can list two.
const MAX_MANIFEST_BYTES: u64 = 16 << 20;

/// A directory that has been found fit to take these files.
pub struct Directory<'a> {
    root: &'a Path,
    files: &'a [File],
    /// What an earlier plan wrote and this one does not.
    stale: BTreeSet<PathBuf>,
}

impl<'a> Directory<'a> {
    /// Looks for anything in the way, and writes nothing.
    pub fn survey(root: &'a Path, files: &'a [File], force: bool) -> Result<Self> {
        let mut directory = Self {
            root,
            files,
            stale: BTreeSet::new(),
        };
        let mut taken = Vec::new();
        for path in directory.paths().chain([Path::new(MANIFEST)]) {
            let path = root.join(path);
            let refuse = |cause| Err(usage(format!("cannot write {}: {cause}", path.display())));
            match path.symlink_metadata() {
                Ok(found) if found.is_dir() => return refuse("it is a directory"),
                Ok(_) => taken.push(path),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) if error.kind() == ErrorKind::NotADirectory => {
                    return refuse("a file stands where it needs a directory");
                }
                Err(error) => return Err(error).with_context(|| cannot("write", &path)),
            }
        }
        if let (Some(first), false) = (taken.first(), force) {
            let others = match taken.len() - 1 {
                0 => String::new(),
                count => format!(" and {count} more"),
            };
            return Err(usage(format!(
                "the plan would overwrite {}{others}, so nothing was written: add --force, or choose another --out",
                first.display()
            )));
        }
        let mut stale = read_manifest(&root.join(MANIFEST))?;
        for path in directory.paths() {
            stale.remove(path);
        }
        directory.stale = stale;
        Ok(directory)
    }

    /// Returns how many files of the earlier plan it removed.
    pub fn write(&self) -> Result<usize> {
        // With both plans on record, a run that is cut short leaves nothing that the next forgets.
        let stale = self.stale.iter().map(PathBuf::as_path);
        self.record(self.paths().chain(stale))?;
        for file in self.files {
            self.replace(&file.path, &file.text)?;
        }
        let mut removed = 0;
        for path in self.stale.iter().map(|path| self.root.join(path)) {
            match fs::remove_file(&path) {
                Ok(()) => removed += 1,
                Err(e) if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory) => {}
                Err(error) => return Err(error).with_context(|| cannot("remove", &path)),
            }
        }
        self.record(self.paths())?;
        self.warn_of_strays()?;
        Ok(removed)
    }

    /// Containers run as other users, so their files must be readable whatever the umask is.
    pub fn open_to_containers(&self) -> Result<()> {
        self.paths().try_for_each(|path| {
            let path = self.root.join(path);
            let opened = fs::set_permissions(&path, Permissions::from_mode(0o644));
            opened.with_context(|| cannot("write", &path))
        })
    }

    fn paths(&self) -> impl Iterator<Item = &'a Path> + use<'a> {
        self.files.iter().map(|file| file.path.as_path())
    }

    fn record<'p>(&self, paths: impl Iterator<Item = &'p Path>) -> Result<()> {
        let lines = paths.map(|path| format!("{}\n", path.display()));
        let text: String = std::iter::once(HEADING.into()).chain(lines).collect();
        self.replace(Path::new(MANIFEST), &text)
    }

    /// By renaming, so that Prometheus never reads half a file and a link's target is left alone.
    fn replace(&self, path: &Path, text: &str) -> Result<()> {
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

    /// Whoever deploys every file in the servers' directory would deploy these too.
    fn warn_of_strays(&self) -> Result<()> {
        let servers = self.root.join(SERVERS_DIRECTORY);
        let own: BTreeSet<_> = self.paths().map(|path| self.root.join(path)).collect();
        let entries = fs::read_dir(&servers).with_context(|| cannot("list", &servers))?;
        let paths = entries.flatten().map(|entry| entry.path());
        let strays: BTreeSet<_> = paths.filter(|path| !own.contains(path)).collect();
        if let Some(first) = strays.first() {
            output::warning(format!(
                "files that no plan wrote were left among the servers' ({}), such as {}",
                strays.len(),
                first.display()
            ));
        }
        Ok(())
    }
}

/// What the plan that is in `root` wrote, if that can be told.
pub fn planned_files(root: &Path) -> BTreeSet<PathBuf> {
    read_manifest(&root.join(MANIFEST)).unwrap_or_default()
}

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
        .filter(|l| !l.is_empty() && !l.starts_with('#'));
    let paths: BTreeSet<_> = lines.map(PathBuf::from).collect();
    let ours = |path: &PathBuf| {
        let plain = |part| matches!(part, Component::Normal(_));
        path.components().all(plain) && path != Path::new(KEY_FILE)
    };
    if text.len() as u64 > MAX_MANIFEST_BYTES || !paths.iter().all(ours) {
        return Err(usage(format!(
            "{} lists files that no plan writes: delete it, and the earlier plan's files with it",
            path.display()
        )));
    }
    Ok(paths)
}

fn cannot(verb: &str, path: &Path) -> String {
    format!("cannot {verb} {}", path.display())
}
