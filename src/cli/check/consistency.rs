//! Checks that several configurations belong to the servers of one fabric.

use std::collections::BTreeMap;
use std::path::Path;

use dpillar_config::Config;

/// Collects the identities and shared settings of several files, to find where they conflict.
#[derive(Default)]
pub struct ConsistencyCheck<'a> {
    /// The files that have each identity.
    identities: BTreeMap<String, Vec<&'a Path>>,
    /// For each shared key, the files that have each value of it.
    values: BTreeMap<&'static str, BTreeMap<String, Vec<&'a Path>>>,
}

impl<'a> ConsistencyCheck<'a> {
    pub fn add(&mut self, file: &'a Path, config: &Config) {
        let identity = config.fabric().name(config.identity);
        self.identities.entry(identity).or_default().push(file);
        for (key, value) in config.shared_settings() {
            // A server that has joined agrees with any list of servers.
            if config.has_joined && ["fabric.servers", "fabric.absent"].contains(&key) {
                continue;
            }
            let files = self.values.entry(key).or_default().entry(value);
            files.or_default().push(file);
        }
    }

    /// One sentence for each identity that is shared, and for each key on which the files differ.
    pub fn conflicts(&self) -> Vec<String> {
        let mut conflicts = Vec::new();
        for (identity, files) in &self.identities {
            if let [first, others @ ..] = &files[..]
                && !others.is_empty()
            {
                let first = first.display();
                let others = name_first(others);
                conflicts.push(format!(
                    "the identity {identity} is in {first}, and also in {others}"
                ));
            }
        }
        for (key, values) in self.values.iter().filter(|(_, values)| values.len() > 1) {
            // The rarest value comes first, since it is the likeliest mistake.
            let mut values = Vec::from_iter(values);
            values.sort_by_key(|(_, files)| files.len());
            let uses = values.iter();
            let uses = uses.map(|(value, files)| format!("{value} in {}", name_first(files)));
            conflicts.push(format!("{key} is {}", Vec::from_iter(uses).join(", but ")));
        }
        conflicts
    }
}

/// Names the first file, and counts the rest.
fn name_first(files: &[&Path]) -> String {
    match files {
        [] => String::new(),
        [only] => only.display().to_string(),
        [first, rest @ ..] => format!("{} and {} more", first.display(), rest.len()),
    }
}
