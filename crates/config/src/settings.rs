//! A configuration as a list of settings: its YAML, its digest, and what a reload changes in it.
//!
//! The text must stay the same from release to release. A plan tells an unedited file by it, and
//! during an upgrade the digest from `check` is compared with that of a daemon one release older.

use crate::config::Config;
use crate::error::ParseError;
use crate::schema::{KEYS, Key, section_of};

impl Config {
    /// YAML that loads as this configuration, with one line for each section. Keys at their
    /// defaults are left out.
    pub fn to_yaml(&self) -> String {
        let is_set = |key: &&Key| (key.default)(self) != Some((key.value)(self));
        let keys = KEYS.iter().filter(is_set);
        yaml(&Vec::from_iter(keys.map(|it| (it.name, (it.value)(self)))))
    }

    /// A short hash of the settings. Two files that mean the same have the same digest, however
    /// each is written.
    pub fn digest(&self) -> String {
        blake3::hash(self.to_yaml().as_bytes()).to_hex()[..16].into()
    }

    /// Every key with its value as YAML, in the order of the manual.
    pub fn settings(&self) -> Vec<(&'static str, String)> {
        Vec::from_iter(KEYS.iter().map(|key| (key.name, (key.value)(self))))
    }

    /// The keys on which all servers must agree, each with a text that is equal if they do.
    pub fn shared_settings(&self) -> Vec<(&'static str, String)> {
        let agreed = |key: &Key| match key.class {
            Some(class) => (key.name, class(self)),
            None => (key.name, (key.value)(self)),
        };
        KEYS.iter().filter(|it| it.is_shared).map(agreed).collect()
    }

    /// Validates a list of settings like that of [`Config::settings`].
    pub fn from_settings(settings: &[(&str, String)]) -> Result<Self, ParseError> {
        Self::parse(yaml(settings).as_bytes())
    }

    /// This running configuration, with those settings of `file` that need no restart.
    pub fn with_live_settings(&self, file: &Config) -> Config {
        let mut applied = self.clone();
        for key in KEYS.iter().filter(|key| (key.liveness.applies)(self, file)) {
            (key.copy)(file, &mut applied);
        }
        applied
    }

    /// The names of the keys whose values differ.
    pub fn changed_keys(&self, other: &Config) -> Vec<&'static str> {
        let differs = |key: &&Key| (key.value)(self) != (key.value)(other);
        KEYS.iter().filter(differs).map(|key| key.name).collect()
    }
}

/// Writes a line of YAML for each section.
fn yaml(settings: &[(&str, String)]) -> String {
    let pair = |(key, value): &(&str, String)| Some(format!("{}: {value}", key.split_once('.')?.1));
    let line = |settings: &[(&str, String)]| {
        let (key, value) = &settings[0];
        match settings.iter().map(pair).collect::<Option<Vec<_>>>() {
            Some(pairs) => format!("{}: {{ {} }}\n", section_of(key), pairs.join(", ")),
            None => format!("{key}: {value}\n"),
        }
    };
    let sections = settings.chunk_by(|(a, _), (b, _)| section_of(a) == section_of(b));
    sections.map(line).collect()
}
