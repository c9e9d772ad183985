//! Runs the binary in a temporary directory, and reads what it wrote.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::Value;

pub const SMALL: &str = "plan -n 4 -k 2 --out rack";
pub const KEY: &str = "rack/keys/fabric.key";

/// A directory to run commands in.
pub struct Workdir(tempfile::TempDir);

impl Workdir {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn run(&self, line: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_dpillar"));
        command.args(line.split(' ')).current_dir(&self.0);
        command.output().unwrap()
    }

    /// Standard output and standard error of a command that must succeed.
    pub fn ok(&self, line: &str) -> (String, String) {
        let output = self.run(line);
        let errors = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{line}: {errors}");
        (String::from_utf8(output.stdout).unwrap(), errors)
    }

    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json")).0).unwrap()
    }

    /// The command must be refused for this cause, and change nothing.
    pub fn refused(&self, line: &str, cause: &str) {
        let before = self.files("");
        let output = self.run(line);
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{line}: {errors}");
        assert!(errors.contains(cause), "{line}: {errors}");
        assert_eq!(self.files(""), before, "{line}");
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    pub fn write(&self, path: &str, text: &str) {
        fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        fs::write(self.path(path), text).unwrap();
    }

    /// The text of every file under a directory, by its path from there.
    pub fn files(&self, directory: &str) -> BTreeMap<PathBuf, String> {
        let root = self.path(directory);
        let (mut files, mut pending) = (BTreeMap::new(), vec![root.clone()]);
        while let Some(path) = pending.pop() {
            if path.is_dir() {
                pending.extend(fs::read_dir(path).unwrap().map(|e| e.unwrap().path()));
            } else {
                let text = fs::read_to_string(&path).unwrap();
                files.insert(path.strip_prefix(&root).unwrap().into(), text);
            }
        }
        files
    }

    pub fn cables(&self) -> Vec<BTreeMap<String, String>> {
        let mut reader = csv::Reader::from_path(self.path("rack/cabling.csv")).unwrap();
        let cables: Vec<_> = reader.deserialize().map(Result::unwrap).collect();
        assert!(!cables.is_empty());
        cables
    }

    pub fn again(&self, options: &str) -> (String, String) {
        self.ok(&format!("plan {options} --out rack --force"))
    }

    #[track_caller]
    pub fn edit(&self, path: &str, from: &str, to: &str) {
        let text = self.read(path);
        assert!(text.contains(from), "{path} has no {from:?}");
        self.write(path, &text.replacen(from, to, 1));
    }

    pub fn append(&self, path: &str, text: &str) {
        self.write(path, &(self.read(path) + text));
    }

    pub fn servers(&self) -> Vec<String> {
        let names = self.files("rack/servers").into_keys();
        Vec::from_iter(names.map(|name| format!("rack/servers/{}", name.display())))
    }

    pub fn yaml(&self, path: &str) -> Value {
        serde_yaml::from_str(&self.read(path)).unwrap()
    }
}

pub fn between<'a>(text: &'a str, open: &str, close: &str) -> &'a str {
    let (_, rest) = text.split_once(open).unwrap();
    rest.split_once(close).unwrap().0
}
