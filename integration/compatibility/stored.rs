//! The files that users keep: configurations, keys and plans.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use dpillar_config::{Config, keys};
use dpillar_wire::auth::Key;
use serde_json::{Map, Value};
use tempfile::TempDir;

use crate::release::{Binary, Release, file_names, members, outcome, repository};
use dpillar_testing::succeeded;

const FIXTURE: &str = "configurations.json";
pub const KEY_FILE: &str = "test.key";
/// Takes the place of the random digits that `keygen` wrote, so that nobody takes it for a secret.
const TEST_SECRET: [u8; 32] = *b"A test key, known to everybody. ";
const PLAN: &str = "plan -n 4 -k 2 --out plan";

/// Has the release write a key and a plan, and say what it makes of each configuration.
pub fn record(release: &Release, binary: &Binary) {
    let directory = release.path("");
    succeeded(binary.run_in(&directory, &format!("keygen {KEY_FILE}")));
    let generated = fs::read_to_string(release.path(KEY_FILE)).unwrap();
    let digits = generated.lines().find(|line| !line.starts_with('#'));
    let test_key = generated.replace(digits.unwrap(), &hex::encode(TEST_SECRET));
    fs::write(release.path(KEY_FILE), test_key).unwrap();
    succeeded(binary.run_in(&directory, &format!("{PLAN} --key {KEY_FILE}")));

    let by_hand = repository().join("integration/compatibility/configurations");
    copy_directory(&by_hand, &directory);
    let shipped = release.source().join("config/dpillar.yaml");
    fs::copy(shipped, release.path("configurations/shipped.yaml")).unwrap();
    let loose = fs::read_to_string(by_hand.join("loose.yaml")).unwrap();
    let windows = release.path("configurations/utf-16.yaml");
    fs::write(windows, as_saved_on_windows(&loose)).unwrap();
    release.write(FIXTURE, &observe(&directory, binary));
}

fn as_saved_on_windows(text: &str) -> Vec<u8> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    marked.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// What `check` makes of each configuration among the fixtures in `root`.
fn observe(root: &Path, binary: &Binary) -> Value {
    let mut meanings = Map::new();
    for directory in ["configurations", "plan/servers"] {
        for name in file_names(&root.join(directory)) {
            let arguments = format!("check --config {directory}/{name}");
            let check = |flag| binary.run_in(root, &format!("{arguments} {flag}"));
            let mut meaning = outcome(&check("--json"));
            meaning["settings"] = changed_settings(&succeeded(check("")));
            meanings.insert(format!("{directory}/{name}"), meaning);
        }
    }
    meanings.into()
}

/// The JSON leaves most keys out, but the table has a row for each that is not at its default. The
/// shipped file spells out the release's defaults, so a default that changes shows here too.
fn changed_settings(table: &str) -> Value {
    let rows = table.lines().filter_map(|line| line.split_once(' '));
    rows.filter(|(key, _)| key.contains('.') || *key == "routes")
        .map(|(key, value)| format!("{key}: {}", value.trim()))
        .collect()
}

fn copy_directory(directory: &Path, into: &Path) {
    let mut copy = Command::new("cp");
    succeeded(copy.arg("-r").args([directory, into]).output().unwrap());
}

/// A directory with a copy of the release's plan in `plan`.
fn copy_of_plan(release: &Release) -> TempDir {
    let directory = TempDir::new().unwrap();
    copy_directory(&release.path("plan"), directory.path());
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

#[test]
fn configurations_mean_what_they_meant() {
    for release in Release::all() {
        let copy = TempDir::new().unwrap();
        copy_directory(&release.path("."), copy.path());
        let recorded = release.read(FIXTURE);
        let says_nothing_of_auth = |name: &&String| !recorded[name].to_string().contains("auth.");
        let keyless = Vec::from_iter(members(&recorded).keys().filter(says_nothing_of_auth));
        for name in &keyless {
            let check = |binary: Binary| binary.run_in(copy.path(), &format!("check -c {name}"));
            assert_eq!(check(Binary::today()).status.code(), Some(2), "{name}");
            accept_unsigned(&copy.path().join(name));
            // The step can be taken before the upgrade.
            succeeded(check(Binary::of(&release)));
        }
        let mut today = observe(copy.path(), &Binary::today());
        for name in keyless {
            let settings = today[name]["settings"].as_array_mut().unwrap();
            settings.retain(|setting| setting != "auth.accept_unsigned: true");
        }
        release.assert_kept(FIXTURE, &today);
        // `check` does not show the device's name as a row of its own.
        let every_key = Config::load(&release.path("configurations/every-key.yaml"));
        assert_eq!(every_key.unwrap().host_device, "fabric0");
    }
}

#[test]
fn key_files_hold_the_key_that_they_held() {
    for release in Release::all() {
        let path = release.path("configurations/every-key.yaml");
        let loaded = keys::load(&Config::load(&path).unwrap(), &path).unwrap();
        assert_eq!(loaded, [Key::new(TEST_SECRET), Key::new(TEST_SECRET)]);
    }
}

#[test]
fn planning_again_keeps_the_key_the_identities_and_the_cabling() {
    for release in Release::all() {
        let directory = copy_of_plan(&release);
        let (old, new) = (release.path("plan"), directory.path().join("plan"));
        let plan = |flags| Binary::today().run_in(directory.path(), &format!("{PLAN} {flags}"));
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
fn a_smaller_plan_removes_what_the_release_wrote_and_nothing_else() {
    for release in Release::all() {
        let directory = copy_of_plan(&release);
        let servers = directory.path().join("plan/servers");
        fs::write(servers.join("notes.txt"), "An operator's own file.").unwrap();
        let smaller = "plan -n 2 -k 2 --out plan --force";
        succeeded(Binary::today().run_in(directory.path(), smaller));
        assert_eq!(
            file_names(&servers),
            ["dp-0-00.yaml", "dp-1-00.yaml", "notes.txt"]
        );
    }
}

#[test]
fn edits_to_a_stored_plan_stay_in_force() {
    for release in Release::all() {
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
        let smaller = "plan --servers 7 --out plan --force";
        succeeded(Binary::today().run_in(directory.path(), smaller));
        for (name, line) in edits {
            let text = read(name);
            assert!(text.contains(line) && !text.contains("dp-1-11"), "{text}");
        }
        assert!(read(edits[0].0).contains("servers: 7"));
    }
}
