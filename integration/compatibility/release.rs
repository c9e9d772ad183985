//! A release's fixtures, and a binary of any release.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::{Value, json};

use crate::compare::differences;
use dpillar_testing::{FIRST_RELEASE, binary_of_release, dpillar_binary};

/// One directory of `releases`, which is named after its commit.
pub struct Release {
    pub commit: String,
}

/// A dpillar binary.
#[derive(Clone)]
pub struct Binary(pub PathBuf);

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn releases_directory() -> PathBuf {
    repository().join("integration/compatibility/releases")
}

impl Release {
    pub fn first() -> Self {
        Self {
            commit: FIRST_RELEASE.into(),
        }
    }

    pub fn all() -> Vec<Self> {
        let commits = file_names(&releases_directory());
        assert!(commits.iter().any(|commit| commit == FIRST_RELEASE));
        commits.into_iter().map(|commit| Self { commit }).collect()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        releases_directory().join(&self.commit).join(name)
    }

    /// Where `integration/build-release.sh` has put the release's source.
    pub fn source(&self) -> PathBuf {
        target_directory().join(format!("release-{}", self.commit))
    }

    pub fn read(&self, name: &str) -> Value {
        let path = self.path(name);
        let bytes = fs::read(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
        let document: Value = serde_json::from_slice(&bytes).unwrap();
        assert!(!members(&document).is_empty(), "{path:?} is empty");
        document
    }

    /// Writes a JSON object with one member on each line, which is small and can still be searched.
    pub fn write(&self, name: &str, document: &Value) {
        let line = |(key, value)| format!("{}: {value}", json!(key));
        let lines: Vec<_> = members(document).iter().map(line).collect();
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{{\n{}\n}}\n", lines.join(",\n"))).unwrap();
    }

    /// Asserts that `today` has everything that the fixture `name` has.
    #[track_caller]
    pub fn assert_kept(&self, name: &str, today: &Value) {
        self.assert_none(name, &differences(&self.read(name), today));
    }

    #[track_caller]
    pub fn assert_none(&self, name: &str, differences: &[String]) {
        assert!(
            differences.is_empty(),
            "today's build differs from {name} of release {}:\n{}",
            self.commit,
            differences.join("\n")
        );
    }
}

impl Binary {
    pub fn today() -> Self {
        Self(dpillar_binary().into())
    }

    pub fn of(release: &Release) -> Self {
        Self(binary_of_release(&release.commit))
    }

    /// `arguments` are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.0);
        command.args(arguments.split_whitespace());
        command
    }

    pub fn run_in(&self, directory: &Path, arguments: &str) -> Output {
        let mut command = self.command(arguments);
        command.current_dir(directory).output().unwrap()
    }
}

/// What a script sees of a command: its exit status, and its output if that is JSON.
pub fn outcome(output: &Output) -> Value {
    let mut outcome = json!({ "exit": output.status.code() });
    if let Ok(printed) = serde_json::from_slice(&output.stdout) {
        outcome["json"] = printed;
    }
    outcome
}

pub fn members(object: &Value) -> &serde_json::Map<String, Value> {
    object.as_object().expect("a JSON object")
}

pub fn target_directory() -> &'static Path {
    Path::new(dpillar_binary()).ancestors().nth(2).unwrap()
}

/// In alphabetical order.
pub fn file_names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap_or_else(|error| panic!("{directory:?}: {error}"));
    let mut names: Vec<_> = entries
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}
