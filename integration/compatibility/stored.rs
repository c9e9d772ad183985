//! The files that users keep: configurations, keys and plans. Each directory in `releases` holds
//! those that one release wrote or accepted, and never changes.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use dpillar_config::{Config, key_files};
use dpillar_testing::{repository, succeeded};
use dpillar_wire::auth::Key;
use serde_json::Value;
use tempfile::TempDir;

use crate::binary::{Binary, outcome};
use crate::compare::assert_kept;

/// Takes the place of the random digits that `keygen` wrote, so that nobody takes it for a secret.
const TEST_SECRET: [u8; 32] = *b"A test key, known to everybody. ";
/// The configurations that name no key.
const KEYLESS: [&str; 3] = ["loose.yaml", "shipped.yaml", "utf-16.yaml"];
const PLAN: &str = "plan -n 4 -k 2 --out plan";

/// Each release's directory, the oldest first.
pub fn releases() -> [PathBuf; 2] {
    let all = repository().join("integration/compatibility/releases");
    ["991be48", "1ecfff1"].map(|commit| all.join(commit))
}

/// In alphabetical order.
fn file_names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names: Vec<_> = entries
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

fn as_saved_on_windows(text: &str) -> Vec<u8> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    marked.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn copy_directory(directory: &Path, into: &Path) {
    let mut copy = Command::new("cp");
    succeeded(copy.arg("-r").args([directory, into]).output().unwrap());
}

/// A directory with a copy of the release's plan in `plan`.
fn copy_of_plan(release: &Path) -> TempDir {
    let directory = TempDir::new().unwrap();
    copy_directory(&release.join("plan"), directory.path());
    directory
}

fn server_files(plan: &Path) -> Vec<PathBuf> {
    let names = file_names(&plan.join("servers")).into_iter();
    names.map(|name| Path::new("servers").join(name)).collect()
}

/// The upgrade step for a file that names no key. The file keeps its encoding.
fn accept_unsigned(file: &Path) {
    let bytes = fs::read(file).unwrap();
    let edit = |text: String| match text.contains("key_files: []") {
        true => text.replace("key_files: []", "accept_unsigned: true"),
        false => text.replace("\nlog:", "\nauth: { accept_unsigned: true }\nlog:"),
    };
    let edited = match bytes.strip_prefix(b"\xff\xfe") {
        Some(wide) => {
            let units = wide.as_chunks().0.iter().copied().map(u16::from_le_bytes);
            let text = String::from_utf16(&Vec::from_iter(units)).unwrap();
            as_saved_on_windows(&edit(text.replace("\r\n", "\n")))
        }
        None => edit(String::from_utf8(bytes).unwrap()).into(),
    };
    fs::write(file, edited).unwrap();
}

/// The answer of `check` includes a digest of every setting. The shipped file spells out its
/// release's defaults, so a default that changes shows in it too.
#[test]
fn configurations_mean_what_they_meant() {
    for release in releases() {
        let copy = TempDir::new().unwrap();
        copy_directory(&release.join("."), copy.path());
        for directory in ["configurations", "plan/servers"] {
            for name in file_names(&release.join(directory)) {
                let file = format!("{directory}/{name}");
                let arguments = format!("check --json --config {file}");
                let check = |binary: Binary| outcome(&binary.run_in(copy.path(), &arguments));
                if KEYLESS.contains(&name.as_str()) {
                    assert_eq!(check(Binary::Today)["exit"], 2, "{file}");
                    accept_unsigned(&copy.path().join(&file));
                }
                let [released, today] = Binary::BOTH.map(check);
                assert_eq!(released["exit"], 0, "{file}");
                assert_kept(&released, &today);
                // The default of one worker has become `auto`.
                let path = copy.path().join(&file);
                if let Ok(text) = fs::read_to_string(&path) {
                    fs::write(path, text.replace("workers: 1,", "workers: auto,")).unwrap();
                }
                let today = check(Binary::Today);
                let digest = |answer: &Value| answer["json"]["config_digest"].to_string();
                assert_eq!(digest(&released), digest(&today), "{file}");
            }
        }
    }
}

#[test]
fn key_files_hold_the_key_that_they_held() {
    for release in releases() {
        let path = release.join("configurations/every-key.yaml");
        let loaded = key_files::load(&Config::load(&path).unwrap(), &path).unwrap();
        assert_eq!(loaded, [Key::new(TEST_SECRET), Key::new(TEST_SECRET)]);
    }
}

#[test]
fn planning_again_keeps_the_key_the_identities_and_the_cabling() {
    for release in releases() {
        let directory = copy_of_plan(&release);
        let (old, new) = (release.join("plan"), directory.path().join("plan"));
        let plan = |flags| Binary::Today.run_in(directory.path(), &format!("{PLAN} {flags}"));
        assert_eq!(plan("").status.code(), Some(2), "it must ask for --force");
        assert_eq!(outcome(&plan("--force --json"))["json"]["removed"], 0);

        let key = |plan: &Path| fs::read(plan.join("keys/fabric.key")).unwrap();
        assert_eq!(key(&new), key(&old));
        assert_eq!(server_files(&new), server_files(&old));
        for file in server_files(&old) {
            let load = |plan: &Path| Config::load(&plan.join(&file)).unwrap();
            assert_eq!(load(&new), load(&old));
        }
        // Other programs read these. They may gain lines, and comments may change.
        let lists = "cabling.csv parts.csv hosts targets.json inventory.yaml";
        for name in lists.split(' ') {
            let read = |plan: &Path| fs::read_to_string(plan.join(name)).unwrap();
            let (before, now) = (read(&old), read(&new));
            for line in before.lines().filter(|line| !line.starts_with('#')) {
                assert!(now.lines().any(|it| it == line), "{name} has lost {line:?}");
            }
        }
    }
}

#[test]
fn a_stored_plan_keeps_its_addresses_until_it_is_outgrown() {
    for release in releases() {
        let directory = copy_of_plan(&release);
        let plan = |size: &str| {
            let line = format!("plan {size} --out plan --force");
            let output = Binary::Today.run_in(directory.path(), &line);
            assert!(output.status.success(), "{output:?}");
            String::from_utf8(output.stderr).unwrap()
        };
        let hosts = |plan: &Path| fs::read_to_string(plan.join("plan/hosts")).unwrap();
        for size in ["--servers 8", "--servers 8 -n 4 -k 2", "--servers 8 -n 16"] {
            assert!(!plan(size).contains("other addresses"), "{size}");
            assert_eq!(hosts(directory.path()), hosts(&release), "{size}");
        }
        assert!(plan("--servers 9").contains("DPillar(any,2) gives them other addresses"));
    }
}

#[test]
fn no_file_of_a_partial_plan_of_the_release_passes_for_edited() {
    for options in [
        "2 -k 3",
        "20 -n 24 --absent 0:0.1 --management-domain lan",
        "5 --compose",
    ] {
        let directory = TempDir::new().unwrap();
        let first = format!("plan --out plan --servers {options}");
        succeeded(Binary::Released.run_in(directory.path(), &first));
        let again = Binary::Today.run_in(directory.path(), "plan --out plan --force --json");
        let report = &outcome(&again)["json"];
        assert_eq!(report["open"], false, "{options}");
        for list in ["edited", "set_aside"] {
            assert_eq!(report[list], Value::Array(Vec::new()), "{options}");
        }
    }
}

#[test]
fn a_smaller_plan_removes_what_the_release_wrote_and_nothing_else() {
    for release in releases() {
        let directory = copy_of_plan(&release);
        let servers = directory.path().join("plan/servers");
        fs::write(servers.join("notes.txt"), "An operator's own file.").unwrap();
        let smaller = "plan -n 2 -k 2 --absent none --out plan --force";
        succeeded(Binary::Today.run_in(directory.path(), smaller));
        assert_eq!(
            file_names(&servers),
            ["dp-0-00.yaml", "dp-1-00.yaml", "notes.txt"]
        );
    }
}

#[test]
fn edits_to_a_stored_plan_stay_in_force() {
    for release in releases() {
        let directory = copy_of_plan(&release);
        let edits = [
            ("servers/dp-0-01.yaml", "log: { level: debug } # Mine.\n"),
            ("hosts", "192.0.2.1\tgateway\n"),
            ("inventory.yaml", "others: { hosts: { gateway: } }\n"),
        ];
        let path = |name| directory.path().join("plan").join(name);
        let read = |name| fs::read_to_string(path(name)).unwrap();
        for (name, line) in edits {
            fs::write(path(name), read(name) + line).unwrap();
        }
        let smaller = "plan --servers 7 --absent none --out plan --force";
        succeeded(Binary::Today.run_in(directory.path(), smaller));
        for (name, line) in edits {
            let text = read(name);
            assert!(text.contains(line) && !text.contains("dp-1-11"), "{text}");
        }
        assert!(read(edits[0].0).contains("servers: 7"));
    }
}
