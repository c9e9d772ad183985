//! Carries the operator's edits over to a new plan, by a three-way merge of each file: as the
//! earlier plan generated it, as it is now, and as the new plan generates it.
//!
//! A server's configuration is merged by its keys, and any other file by its lines. A file with an
//! edit that cannot stay in force is set aside. Nothing here writes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::Result;
use dpillar_config::{self as config, Config};

use crate::earlier::{self, EarlierPlan};
use crate::error::Error;
use crate::manifest::Manifest;
use crate::paths::{self, SERVERS_DIRECTORY};
use crate::plan::{Plan, PlanFile};

/// The keys that follow from the plan alone, whatever a file says.
const OWN_KEYS: [&str; 3] = ["fabric.n", "fabric.k", "fabric.servers"];
/// The most lines in a file that is merged by its lines, which can take quadratic time.
const MAX_MERGED_LINES: usize = 10_000;

/// What becomes of the edited files. Paths are from the plan's directory.
#[derive(Default)]
pub struct Edits {
    /// What to write in place of the generated text. `None` leaves the file as it is.
    pub in_force: BTreeMap<PathBuf, Option<String>>,
    /// The files to keep a copy of, each with the reason.
    pub set_aside: BTreeMap<PathBuf, &'static str>,
    /// The files that lack some of what the plan would have written, by what they lack.
    pub lacking: BTreeMap<String, Vec<PathBuf>>,
}

struct Merger<'a> {
    root: &'a Path,
    manifest: &'a Manifest,
    earlier: Option<&'a EarlierPlan>,
    plan: &'a Plan,
    edits: Edits,
}

impl Edits {
    /// Finds the edits in `root`, and merges them with the `files` of `plan`.
    pub fn carry_over(
        root: &Path,
        manifest: &Manifest,
        earlier: Option<&EarlierPlan>,
        plan: &Plan,
        files: &[PlanFile],
    ) -> Result<Self> {
        let mut merger = Merger {
            root,
            manifest,
            earlier,
            plan,
            edits: Self::default(),
        };
        let common = earlier.map(common_edits).unwrap_or_default();
        let renamed = earlier.map(|it| renamed(it, plan)).unwrap_or_default();
        let paths = files.iter().map(|file| &file.path);
        let mut unmerged = BTreeSet::from_iter(manifest.0.keys().chain(paths));
        for file in files {
            let source = renamed.get(&file.path).unwrap_or(&file.path).clone();
            unmerged.remove(&source);
            let is_config = file.path.starts_with(SERVERS_DIRECTORY);
            match merger.edited(&source)? {
                Some(bytes) if bytes == file.text.as_bytes() => {}
                Some(bytes) if is_config => merger.merge_keys(&source, &bytes, file)?,
                Some(bytes) if manifest.has(&source, &bytes) == Some(true) => {}
                Some(bytes) => merger.merge_lines(&bytes, file),
                None if is_config && !root.join(&source).exists() => merger.add(file, &common),
                None => {}
            }
        }
        for path in unmerged {
            if !root.join(path).is_dir()
                && let Some(bytes) = merger.edited(path)?
                && manifest.has(path, &bytes) != Some(true)
            {
                merger.set_aside(path, "the new plan has no place for it");
            }
        }
        Ok(merger.edits)
    }
}

impl<'a> Merger<'a> {
    fn generated(&self, path: &Path) -> Option<&'a str> {
        Some(self.earlier?.generated.get(path)?)
    }

    fn set_aside(&mut self, path: &Path, reason: &'static str) {
        self.edits.set_aside.insert(path.into(), reason);
    }

    /// The contents of a file, if it exists and is not what the earlier choices generate. It may
    /// still be what another version generated, which the manifest can tell.
    fn edited(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        let is_generated = |bytes: &[u8]| {
            let text = self.generated(path);
            text.is_some_and(|text| earlier::is_as_generated(bytes, text))
        };
        Ok(paths::read(&self.root.join(path))?.filter(|bytes| !is_generated(bytes)))
    }

    /// Has `text` written to `path`, in place of the edited file `source`.
    fn replace(&mut self, source: &Path, path: &Path, text: String) {
        if self.root.join(source).is_symlink() {
            self.set_aside(source, "it was a link, whose target is not updated");
        }
        self.edits.in_force.insert(path.into(), Some(text));
    }

    fn merge_lines(&mut self, bytes: &[u8], file: &PlanFile) {
        let path = &file.path;
        let Some(base) = self.generated(path) else {
            return self.set_aside(path, "the earlier plan does not have it");
        };
        // If the earlier choices were misread, the earlier plan's own lines would pass for edits.
        let recorded = self.manifest.has(path, base.as_bytes());
        let text = String::from_utf8_lossy(bytes);
        let mut lines = text.lines();
        if recorded.is_none()
            && self.earlier.is_some_and(|earlier| !earlier.is_certain)
            && !base.lines().all(|line| lines.any(|it| it == line))
        {
            return self.set_aside(path, "it does not agree with the servers' configurations");
        }
        let merged = if base == file.text {
            None
        } else {
            let edited = str::from_utf8(bytes).ok();
            match edited.and_then(|edited| merge_text(base, edited, &file.text)) {
                None => return self.set_aside(path, "its edits clash with the plan's changes"),
                merged => merged,
            }
        };
        if recorded == Some(false) {
            let lack = "what this version would write differently: to get that, move it away and \
                        plan again";
            self.lacks(path, lack.into());
        }
        match merged {
            Some(text) => self.replace(path, path, text),
            None => drop(self.edits.in_force.insert(path.clone(), None)),
        }
    }

    /// Whether a key has the plan's value, whatever a file says. Keys that the operator's file lists
    /// are the ones that the playbook places, so a server must not name others.
    fn is_plans(&self, key: &str) -> bool {
        OWN_KEYS.contains(&key) || (key == "auth.key_files" && self.plan.rack.key_files.is_some())
    }

    fn lacks(&mut self, path: &Path, what: String) {
        let paths = self.edits.lacking.entry(what).or_default();
        paths.push(path.into());
    }

    /// Merges the configuration `source`. Where the operator and the plan have both changed a key,
    /// the operator's value stays, unless all servers must agree on it.
    fn merge_keys(&mut self, source: &Path, bytes: &[u8], file: &PlanFile) -> Result<()> {
        let Some(earlier) = self.earlier else {
            self.set_aside(source, "the earlier plan does not have it");
            return Ok(());
        };
        let mut edited = match earlier.configs.get(source) {
            Some(config) => config.clone(),
            None => earlier::load(&self.root.join(source))?,
        };
        edited.accept_unsigned |= earlier.plan.key_files.is_empty() && edited.key_files.is_empty();
        let refuse = {
            let path = self.root.join(source);
            move |error: config::ParseError| Error::EditDoesNotFit(path.clone(), error.cause)
        };
        let base_text = self.generated(source).unwrap_or(&file.text);
        let [base, new] = [base_text, &file.text].map(|text| Config::parse(text.as_bytes()));
        let (base, new) = (base.map_err(&refuse)?, new.map_err(&refuse)?);

        let mut settings = edited.settings();
        let plans = base.settings().into_iter().zip(new.settings());
        for ((key, value), ((_, base), (_, new))) in settings.iter_mut().zip(plans) {
            if *value == base || *value == new {
                *value = new;
            } else if self.is_plans(key) || (base != new && config::is_shared(key)) {
                self.set_aside(source, "the plan sets a key that was edited in it");
                *value = new;
            } else if base != new {
                self.lacks(&file.path, format!("the plan's new {key}"));
            }
        }
        let merged = Config::from_settings(&settings).map_err(&refuse)?;

        let old_text = config::decode(bytes).map_err(&refuse)?;
        let [old_heading, heading] = [base_text, &file.text].map(|text| text.lines().next());
        let old_text = old_text.replacen(old_heading.unwrap_or(""), heading.unwrap_or(""), 1);
        if base_text == file.text
            && source == file.path
            && Config::parse(bytes) == Ok(merged.clone())
        {
            self.edits.in_force.insert(source.into(), None);
            return Ok(());
        }
        let text = merged.written_over(&old_text);
        let mut comments = old_text.lines().filter_map(|line| line.split_once('#'));
        if text.contains('\u{fffd}') || !comments.all(|(_, comment)| text.contains(comment)) {
            self.set_aside(source, "its settings stay in force, but a comment is lost");
        }
        self.replace(source, &file.path, text);
        Ok(())
    }

    /// Gives a new server the edits that all the earlier ones have, if they suit it.
    fn add(&mut self, file: &PlanFile, common: &BTreeMap<&str, String>) {
        if !common.is_empty()
            && let Ok(new) = Config::parse(file.text.as_bytes())
        {
            let mut settings = new.settings();
            for (key, value) in &mut settings {
                if !self.is_plans(key) {
                    *value = common.get(key).unwrap_or(value).clone();
                }
            }
            if let Ok(config) = Config::from_settings(&settings) {
                let text = Some(config.written_over(&file.text));
                self.edits.in_force.insert(file.path.clone(), text);
            }
        }
    }
}

/// The earlier plan's path for the configuration of each server that has a new host name.
fn renamed(earlier: &EarlierPlan, plan: &Plan) -> BTreeMap<PathBuf, PathBuf> {
    let rename = |server| {
        let path = PathBuf::from(plan.config_path(server));
        if earlier.configs.contains_key(&path) {
            return None;
        }
        let same = earlier
            .plan
            .fabric()
            .parse_server(&plan.fabric().name(server));
        Some((path, earlier.plan.config_path(same.ok()?).into()))
    };
    plan.members.servers().filter_map(rename).collect()
}

/// The settings that the operator has changed alike on every server, such as `announce.accept`.
/// The prefixes that a server announces are its own, even if all announce the same.
fn common_edits(earlier: &EarlierPlan) -> BTreeMap<&'static str, String> {
    let first = earlier.configs.iter().find_map(|(path, config)| {
        let base = Config::parse(earlier.generated.get(path)?.as_bytes()).ok()?;
        Some((base.settings(), config.settings()))
    });
    let Some((base, mut common)) = first.filter(|_| earlier.configs.len() > 1) else {
        return BTreeMap::new();
    };
    common.retain(|setting| !base.contains(setting) && setting.0 != "announce.prefixes");
    common.retain(|(key, value)| (*key, value.as_str()) != ("auth.accept_unsigned", "false"));
    for config in earlier.configs.values() {
        if !common.is_empty() {
            let settings = config.settings();
            common.retain(|setting| settings.contains(setting));
        }
    }
    common.into_iter().collect()
}

/// Merges two changed versions of `base`, unless they change the same lines. What was added at the
/// end of the edited one stays at the end, unless its indentation ties it to the line before.
fn merge_text(base: &str, edited: &str, new: &str) -> Option<String> {
    let is_short = |text: &&str| text.lines().count() <= MAX_MERGED_LINES;
    if ![base, edited, new].iter().all(is_short) {
        return None;
    }
    let edited = String::from_iter(edited.lines().flat_map(|line| [line, "\n"]));
    let last_line = format!("\n{}\n", base.lines().last()?);
    let end = edited.rfind(&last_line).map(|at| at + last_line.len());
    let end = end.filter(|&end| !edited[end..].trim_start_matches('\n').starts_with(' '));
    let (body, added) = edited.split_at(end.unwrap_or(edited.len()));
    Some(diffy::merge(base, body, new).ok()? + added)
}
