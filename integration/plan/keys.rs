//! A plan follows the steps of a key rotation.

use std::fs;

use serde_json::{Value, json};

use crate::workdir::{KEY, Workdir};

const AGAIN: &str = "plan --out rack --force";
const STEPS: [&[&str]; 3] = [
    &["keys/fabric.key", "keys/new.key"],
    &["keys/new.key", "keys/fabric.key"],
    &["keys/new.key"],
];

fn in_rack_file(workdir: &Workdir, keys: &[&str]) {
    let text = json!({ "settings": { "auth": { "key_files": keys } } });
    workdir.write("rack/rack.yaml", &text.to_string());
}

fn by_hand(workdir: &Workdir, keys: &[&str]) {
    for path in workdir.servers() {
        let text = workdir.read(&path);
        let old = text.lines().find(|it| it.starts_with("auth")).unwrap();
        workdir.edit(
            &path,
            old,
            &format!("auth: {{ key_files: {} }}", json!(keys)),
        );
    }
}

#[test]
fn the_files_and_the_inventory_follow_each_step() {
    for list in [in_rack_file, by_hand] {
        let workdir = Workdir::new();
        workdir.ok("plan --servers 6 --out rack");
        workdir.edit(
            "rack/inventory.yaml",
            "dpillar:\n",
            "all: { vars: { ansible_user: ada } }\ndpillar:\n",
        );
        list(&workdir, STEPS[0]);
        workdir.refused(AGAIN, "`dpillar keygen rack/keys/new.key`");
        workdir.ok("keygen rack/keys/new.key");
        for (servers, keys) in (7..).zip(STEPS) {
            list(&workdir, keys);
            assert_eq!(workdir.again(&format!("--servers {servers}")).1, "");
            for path in workdir.servers() {
                assert_eq!(workdir.yaml(&path)["auth"], json!({ "key_files": keys }));
            }
            let inventory = workdir.yaml("rack/inventory.yaml");
            let placed = Value::from_iter(
                keys.iter()
                    .map(|it| format!("{{{{ inventory_dir }}}}/{it}")),
            );
            assert_eq!(
                inventory["dpillar"]["vars"],
                json!({ "dpillar_keys": placed })
            );
            assert_eq!(inventory["all"]["vars"]["ansible_user"], "ada");
        }
        fs::remove_file(workdir.path(KEY)).unwrap();
        assert_eq!(workdir.again("--key rack/keys/new.key").1, "");
        assert!(!workdir.path(KEY).exists());
    }
}

#[test]
fn a_step_that_is_left_out_gets_a_warning_and_the_old_key_is_not_made_again() {
    let workdir = Workdir::new();
    workdir.ok("plan --servers 6 --out rack");
    workdir.ok("keygen rack/keys/new.key");
    in_rack_file(&workdir, STEPS[2]);
    assert!(workdir.ok(AGAIN).1.contains("in one step"));
    workdir.refused(&format!("{AGAIN} --no-key"), "--no-key says otherwise");
    fs::remove_file(workdir.path(KEY)).unwrap();
    workdir.write("rack/rack.yaml", "");
    workdir.refused(AGAIN, "fabric.key, which is missing");
}

#[test]
fn a_rack_without_a_key_brings_one_in() {
    let workdir = Workdir::new();
    workdir.ok("plan --servers 6 --no-key --out rack");
    let step = |auth: Value| {
        workdir.write(
            "rack/rack.yaml",
            &json!({ "settings": { "auth": auth } }).to_string(),
        );
        assert_eq!(workdir.ok(AGAIN).1, "");
        assert_eq!(workdir.yaml("rack/servers/dp-0-00.yaml")["auth"], auth);
    };
    step(json!({ "key_files": ["keys/fabric.key"], "accept_unsigned": true }));
    step(json!({ "key_files": ["keys/fabric.key"] }));
    assert!(workdir.path(KEY).exists());
}

#[test]
fn a_testbed_mounts_the_keys_that_are_listed() {
    let workdir = Workdir::new();
    workdir.ok("plan --servers 3 --compose --out rack");
    workdir.ok("keygen rack/keys/new.key");
    for keys in STEPS {
        in_rack_file(&workdir, keys);
        assert_eq!(workdir.ok(AGAIN).1, "");
        let volumes = workdir.yaml("rack/compose.yaml")["services"]["dp-0-000"]["volumes"].take();
        let mounts = &volumes.as_array().unwrap()[1..];
        assert_eq!(
            (mounts.len(), workdir.files("rack/keys").len()),
            (keys.len(), 2 + keys.len())
        );
        for (mount, key) in mounts.iter().zip(keys) {
            let (copy, target) = mount.as_str().unwrap().split_once(':').unwrap();
            assert!(
                target.starts_with(&format!("/etc/dpillar/{key}:")),
                "{mount}"
            );
            assert_eq!(
                workdir.read(&format!("rack/{copy}")),
                workdir.read(&format!("rack/{key}"))
            );
        }
    }
}
