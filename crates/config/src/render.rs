//! Writes a configuration back as YAML, lists its settings, and computes its digest.
//!
//! The text must stay the same from release to release. A plan tells an unedited file by it, and
//! during an upgrade the digest from `check` is compared with that of a daemon one release older.

use crate::config::Config;
use crate::error::ParseError;
use crate::schema;

impl Config {
    /// YAML that loads as this configuration, with one line for each section. Keys at their
    /// defaults are left out.
    pub fn to_yaml(&self) -> String {
        let keys = schema::keys().filter(|key| key.default(self) != Some(key.value(self)));
        yaml(&Vec::from_iter(keys.map(|key| (key.name, key.value(self)))))
    }

    /// A short hash of the settings. Two files that mean the same have the same digest, however
    /// each is written.
    pub fn digest(&self) -> String {
        blake3::hash(self.to_yaml().as_bytes()).to_hex()[..16].into()
    }

    /// Every key with its value as YAML, in the order of the manual.
    pub fn settings(&self) -> Vec<(&'static str, String)> {
        schema::keys()
            .map(|key| (key.name, key.value(self)))
            .collect()
    }

    /// The keys on which all servers must agree, each with a text that is equal if they do.
    pub fn shared_settings(&self) -> Vec<(&'static str, String)> {
        let shared = schema::keys().filter_map(|key| Some((key.name, key.shared_value(self)?)));
        shared.collect()
    }

    /// Validates a list of settings like that of [`Config::settings`].
    pub fn from_settings(settings: &[(&str, String)]) -> Result<Self, ParseError> {
        Self::parse(yaml(settings).as_bytes())
    }
}

fn yaml(settings: &[(&str, String)]) -> String {
    settings
        .chunk_by(|(a, _), (b, _)| section_of(a) == section_of(b))
        .map(section_line)
        .collect()
}

/// The section of a key: `host` for `host.name`, and `routing` for `routing`.
fn section_of(key: &str) -> &str {
    key.split('.').next().unwrap_or(key)
}

/// Writes the settings of one section, of which there is at least one, as a line of YAML.
fn section_line(settings: &[(&str, String)]) -> String {
    let (first_key, first_value) = &settings[0];
    let Some((section, _)) = first_key.split_once('.') else {
        return format!("{first_key}: {first_value}\n");
    };
    let pairs: Vec<_> = settings
        .iter()
        .filter_map(|(key, value)| {
            let (_, name) = key.split_once('.')?;
            Some(format!("{name}: {value}"))
        })
        .collect();
    format!("{section}: {{ {} }}\n", pairs.join(", "))
}
