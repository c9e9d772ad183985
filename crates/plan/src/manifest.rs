//! The list of the files that a plan wrote, with a digest of each as it was generated.
//!
//! A digest stands in a comment above its path. A stored manifest may have paths alone.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, bail};

use crate::error::{Error, MAX_SERVERS};
use crate::paths::{self, KEYS_DIRECTORY, RACK_FILE};

pub const MANIFEST: &str = ".dpillar-plan";
const HEADING: &str = "# Written by `dpillar plan`, whose --force may delete these files.\n";
const DIGEST_MARK: &str = "# digest ";
/// The digests of the fixed files of the releases whose manifests have none: 1ecfff1, then 991be48.
const RELEASED: [(&str, &str); 5] = [
    ("rollout.yaml", "896db9a38476d376"),
    ("prometheus/rules.yml", "a69b4951164bfb33"),
    ("grafana/dashboard.json", "e251e228f460f2cc"),
    ("prometheus/rules.yml", "123b7b69810b99d5"),
    ("grafana/dashboard.json", "10242a2a447551bd"),
];

/// Each file's path from the plan's directory, with its digest if that is known.
#[derive(Clone, Default)]
pub struct Manifest(pub BTreeMap<PathBuf, Option<String>>);

impl Manifest {
    /// Reads the manifest in `root`, if there is one. Its files may be deleted, so one that lists
    /// a key, the operator's file or a path outside the directory, is refused.
    pub fn read(root: &Path) -> Result<Self> {
        let path = root.join(MANIFEST);
        let bytes = paths::read(&path)?.unwrap_or_default();
        let mut manifest = Self::default();
        let mut digest = None;
        for line in String::from_utf8_lossy(&bytes).lines() {
            if line.is_empty() || line.starts_with('#') {
                digest = line.strip_prefix(DIGEST_MARK).map(String::from);
                continue;
            }
            let listed = Path::new(line);
            let is_normal = |part| matches!(part, Component::Normal(_));
            if !listed.components().all(is_normal)
                || listed.starts_with(KEYS_DIRECTORY)
                || listed == Path::new(RACK_FILE)
                || manifest.0.len() > 3 * MAX_SERVERS as usize
            {
                bail!(Error::InvalidManifest(path));
            }
            manifest.0.insert(listed.into(), digest.take());
        }
        Ok(manifest)
    }

    /// Whether `bytes` are what a plan generated for `path`. `None` if there is no record of that.
    pub fn has(&self, path: &Path, bytes: &[u8]) -> Option<bool> {
        let digest = digest(bytes);
        if let Some(recorded) = self.0.get(path)? {
            return Some(*recorded == digest);
        }
        let released = RELEASED.iter().filter(|(name, _)| path == Path::new(name));
        released.map(|&(_, known)| known == digest).max()
    }

    pub fn to_text(&self) -> String {
        let entry = |(path, digest): (&PathBuf, &Option<String>)| match digest {
            Some(digest) => format!("{DIGEST_MARK}{digest}\n{}\n", path.display()),
            None => format!("{}\n", path.display()),
        };
        HEADING.to_owned() + &String::from_iter(self.0.iter().map(entry))
    }
}

pub fn digest(bytes: &[u8]) -> String {
    blake3::hash(bytes).to_hex()[..16].into()
}
