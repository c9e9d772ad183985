//! What a reload changes in a running configuration.

use crate::config::Config;
use crate::schema;

impl Config {
    /// This running configuration, with those settings of `file` that need no restart.
    pub fn with_live_settings(&self, file: &Config) -> Config {
        let mut applied = self.clone();
        for key in schema::keys().filter(|key| (key.liveness.applies)(self, file)) {
            key.copy(file, &mut applied);
        }
        applied
    }

    /// The names of the keys whose values differ.
    pub fn changed_keys(&self, other: &Config) -> Vec<&'static str> {
        let changed = schema::keys().filter(|key| key.value(self) != key.value(other));
        changed.map(|key| key.name).collect()
    }
}
