//! Planning again keeps the earlier options and the operator's edits.

use std::fs;
use std::path::Path;

use serde_json::json;

use crate::workdir::Workdir;

const SERVER: &str = "rack/servers/dp-0-01.yaml";
const ANNOUNCE: &str = "announce: { accept: [192.0.2.0/24] } # the lab's network\n";

/// A plan twice: as it is written today, and with a manifest as earlier releases wrote it.
fn plans(options: &str) -> [Workdir; 2] {
    [true, false].map(|has_digests| {
        let workdir = Workdir::new();
        workdir.ok(&format!("plan {options} --out rack"));
        let manifest = workdir.read("rack/.dpillar-plan");
        let lines = manifest.split_inclusive('\n');
        let kept = lines.filter(|line| has_digests || !line.starts_with("# digest"));
        workdir.write("rack/.dpillar-plan", &String::from_iter(kept));
        workdir
    })
}

#[test]
fn edits_stay_in_force_while_the_plan_grows() {
    for workdir in plans("--servers 6") {
        workdir.edit(SERVER, "\"eth0\"", "enp1s0");
        workdir.append(SERVER, &format!("  # Ask Ada first.\n{ANNOUNCE}"));
        let inventory = "rack/inventory.yaml";
        workdir.edit(inventory, "vars:\n", "vars:\n    ansible_user: ada\n");
        workdir.append("rack/hosts", "192.0.2.1\tgateway");
        workdir.edit("rack/hosts", "dp-0-00\n", "dp-0-00 first\r\n");
        workdir.edit("rack/rollout.yaml", "serial: 1", "serial: 2");
        workdir.edit("rack/cabling.csv", "dp-0-00\n", "dp-0-00 (top shelf)\n");
        let edited = workdir.read(SERVER);

        for servers in [7, 8, 6] {
            let (said, warnings) = workdir.again(&format!("--servers {servers}"));
            assert!(said.contains("in force in cabling.csv, hosts"), "{said}");
            // An earlier release's playbook is not today's, and that is said.
            let is_expected = |line: &str| line.contains("your edits stay in rack/rollout.yaml");
            assert!(warnings.lines().all(is_expected), "{warnings}");
            let expected = edited.replace("servers: 6", &format!("servers: {servers}"));
            assert_eq!(workdir.read(SERVER), expected);
            workdir.ok(&format!("check {}", workdir.servers().join(" ")));
            let count = |path: &str, text| workdir.read(path).matches(text).count();
            assert_eq!(count(inventory, "dpillar_config"), servers);
            assert_eq!(count("rack/hosts", "10.77."), servers);
            assert_eq!(count("rack/cabling.csv", "(top shelf)"), 1);
            assert_eq!(count(inventory, "ansible_user: ada"), 1);
            assert_eq!(count("rack/hosts", "gateway"), 1);
            assert_eq!(count("rack/rollout.yaml", "serial: 2"), 1);
            let own = |path: &&String| workdir.read(path).contains("enp1s0");
            assert_eq!(workdir.servers().iter().filter(own).count(), 1);
        }
        assert!(!workdir.path("rack/edited").exists());
    }
}

#[test]
fn a_configuration_keeps_its_layout_however_it_was_written() {
    let rest = "identity: { column: 0, row: '01' }\ninterfaces: { left: a, right: b }\n\
                auth: { key_files: [k] }\nmetrics: { listen: off }\n";
    let changed = "servers: 7, absent: [\"1:00\"]";
    for (before, after) in [
        (
            "---\nfabric:   # shape\n    k: 2\n    n: 4 # ports\n# end\n",
            "---\nfabric:   # shape\n    k: 2\n    n: 4 # ports\n    servers: 7\n    absent: [\"1:00\"]\n# end\n",
        ),
        (
            "# é\nfabric: {\"n\": 4, k: 2,\n  } # é\n",
            &format!("# é\nfabric: {{\"n\": 4, k: 2, {changed},\n  }} # é\n"),
        ),
        (
            "fabric:\n  absent:\n  servers:\n  n: &n 4\n  k: 2\nhello: { misses: *n }\n",
            "fabric:\n  absent: [\"1:00\"]\n  servers: 7\n  n: &n 4\n  k: 2\nhello: { misses: *n }\n",
        ),
    ] {
        let workdir = Workdir::new();
        workdir.ok("plan -n 4 -k 2 --out rack");
        workdir.write(SERVER, &format!("{before}{rest}").replace('\n', "\r\n"));
        assert_eq!(workdir.again("--servers 7 --absent 1:00").1, "");
        assert_eq!(workdir.read(SERVER), format!("{after}{rest}"));
    }
}

#[test]
fn a_setting_that_returns_to_its_default_leaves_an_edited_file() {
    let workdir = Workdir::new();
    workdir.ok("plan -n 4 -k 2 --out rack --kernel tc --routing min --absent 1:00");
    let rest = "identity: { column: 0, row: '01' }\ninterfaces: { left: a, right: b }\n\
                auth: { key_files: [k] }\nmetrics: { listen: off }\n";
    let before = "fabric: { n: 4, absent: ['1:00'], k: 2 }\nrouting: min # Ask Ada.\n\
                  datapath:\n  kernel: tc\n  queue: 64\n";
    workdir.write(SERVER, &format!("{before}{rest}"));
    workdir.again("--kernel off --routing min-ecmp --absent none");
    let after = "fabric: { n: 4, k: 2 }\n # Ask Ada.\ndatapath:\n  queue: 64\n";
    assert_eq!(workdir.read(SERVER), format!("{after}{rest}"));
}

#[test]
fn options_stay_until_they_are_given_again() {
    for options in [
        "--left eno1 --right eno2 --routing sp --kernel tc --host-prefix hall-2 --no-key \
         --absent 0:01 --management-domain lan.example --ipv4 10.9.0.0/24 --ipv6 off",
        "--compose --subnets 172.20.8.0/21 --kernel xdp",
    ] {
        for (first, size) in [
            ("--servers 6", "--servers 7"),
            ("--servers 6 --fixed-n", "-n 4 -k 2"),
        ] {
            let expected = Workdir::new();
            expected.ok(&format!("plan {size} {options} --out rack"));
            for workdir in plans(&format!("{first} {options}")) {
                assert_eq!(workdir.again(size).1, "");
                for (path, text) in expected.files("rack") {
                    if !path.starts_with("keys") && path != Path::new(".dpillar-plan") {
                        let path = format!("rack/{}", path.display());
                        assert_eq!(workdir.read(&path), text, "{path}");
                    }
                }
            }
        }
    }
    let [workdir, _] = plans("--servers 6 --absent 0:01 --management-domain lan --no-key");
    workdir.ok("keygen new.key");
    let (_, warnings) = workdir.again("--absent none --management-domain off --key new.key");
    assert!(warnings.contains("0:01 was retired"), "{warnings}");
    let [fresh, _] = plans("--servers 6");
    assert_eq!(workdir.files("rack/servers"), fresh.files("rack/servers"));
}

#[test]
fn a_new_server_gets_the_edits_that_all_the_others_have() {
    for workdir in plans("--servers 6") {
        workdir.ok("keygen rack/keys/new.key");
        for path in workdir.servers() {
            workdir.edit(&path, "keys/fabric.key", "keys/new.key");
            workdir.edit(&path, "k: 2", "k: 2, ethertype: 0x88b6");
            workdir.append(
                &path,
                "announce: { accept: [192.0.2.0/24], prefixes: [192.0.2.1/32] }\n",
            );
        }
        let before = workdir.servers();
        workdir.again("--servers 7");
        let mut new = workdir.servers();
        workdir.ok(&format!("check {}", new.join(" ")));
        new.retain(|path| !before.contains(path));
        let new = workdir.yaml(&new[0]);
        assert_eq!(new["auth"], json!({ "key_files": ["keys/new.key"] }));
        assert_eq!(new["announce"], json!({ "accept": ["192.0.2.0/24"] }));
    }
}

#[test]
fn the_lists_follow_what_was_changed_by_hand_in_every_configuration() {
    for (from, to, gone) in [
        ("k: 2", "k: 2, absent: ['1:11']", "dp-1-11"),
        ("auth", "host: { ipv4: 10.9.0.0/24 }\nauth", "10.77.0."),
    ] {
        for workdir in plans("-n 4 -k 2") {
            for path in workdir.servers().iter().filter(|it| !it.contains(gone)) {
                workdir.edit(path, from, to);
            }
            workdir.again("-n 4 -k 2");
            for list in ["rack/hosts", "rack/inventory.yaml"] {
                assert!(!workdir.read(list).contains(gone), "{list} has {gone}");
            }
        }
    }
}

#[test]
fn edits_follow_a_server_to_its_new_host_name_and_outweigh_a_new_default() {
    let [workdir, _] = plans("--servers 6");
    workdir.edit(SERVER, "\"eth0\"", "enp1s0");
    let (_, warnings) = workdir.again("--host-prefix hall --left eno1 --right eno2");
    assert!(warnings.contains("hall-0-01.yaml, in place of the plan's new interfaces.left"));
    assert_eq!(
        workdir.yaml("rack/servers/hall-0-01.yaml")["interfaces"],
        json!({ "left": "enp1s0", "right": "eno2" })
    );
    assert_eq!(workdir.servers().len(), 6);
}

#[test]
fn an_edit_that_cannot_stay_in_force_is_kept_in_a_copy() {
    for workdir in plans("-n 4 -k 2") {
        let last = "servers/dp-1-11.yaml";
        workdir.append(&format!("rack/{last}"), ANNOUNCE);
        workdir.edit("rack/parts.csv", "server,8,", "server,9,");
        workdir.edit(SERVER, "k: 2", "k: 2, absent: [ # dead\n '1:00']");
        let before = workdir.files("rack");
        let (_, warnings) = workdir.again("--servers 6 --absent 1:01");
        let edited = [last, "parts.csv", "servers/dp-0-01.yaml"];
        for path in edited {
            let copy = format!("rack/edited/{path}");
            assert!(warnings.contains(&copy), "{warnings}");
            assert_eq!(workdir.read(&copy), before[Path::new(path)]);
        }
        assert_eq!(workdir.files("rack/edited").len(), edited.len());
        workdir.ok(&format!("check {}", workdir.servers().join(" ")));

        // A later copy does not replace the first.
        workdir.edit("rack/parts.csv", "server,5,", "server,50,");
        workdir.again("--servers 7");
        assert!(workdir.read("rack/edited/parts.csv").contains("server,9,"));
        assert!(
            workdir
                .read("rack/edited/parts.csv.2")
                .contains("server,50,")
        );
    }
}

#[test]
fn a_configuration_that_cannot_be_carried_over_stops_the_plan() {
    let [workdir, _] = plans("-n 4 -k 2");
    let smaller = "plan --servers 6 --out rack --force";
    workdir.append(SERVER, "routes: [{ prefix: 192.0.2.0/24, via: '1:11' }]\n");
    workdir.refused(smaller, "dp-0-01.yaml has an edit that does not fit");
    workdir.append(SERVER, "rooting: sp\n");
    workdir.refused(smaller, "dp-0-01.yaml, line 8: unknown key");
    fs::remove_file(workdir.path(SERVER)).unwrap();
    workdir.ok(smaller);
    // To drop the key of one server is no consent to unsigned frames.
    workdir.edit(SERVER, "auth", "# auth");
    workdir.refused(smaller, "it names no key");
}

#[test]
fn a_plan_without_a_key_from_before_that_had_to_be_said_gains_the_line() {
    let [_, workdir] = plans("--servers 6 --no-key");
    for path in workdir.servers() {
        workdir.edit(&path, "auth: { accept_unsigned: true }\n", "");
    }
    workdir.append(SERVER, ANNOUNCE);
    assert_eq!(workdir.again("--servers 5").1, "");
    workdir.ok(&format!("check {}", workdir.servers().join(" ")));
    assert!(workdir.read(SERVER).contains(ANNOUNCE));
    assert!(!workdir.path("rack/keys").exists());
}

#[test]
fn a_line_added_to_a_service_stays_with_that_service() {
    let [workdir, _] = plans("--servers 5 -n 4 --compose");
    let compose = workdir.read("rack/compose.yaml");
    let mut parts = Vec::from_iter(compose.split("fabric.key:ro,z\n").map(String::from));
    for (number, part) in parts.iter_mut().enumerate().skip(1) {
        part.insert_str(0, &format!("      - ./data{number}:/data\n"));
    }
    workdir.write("rack/compose.yaml", &parts.join("fabric.key:ro,z\n"));
    let before = workdir.yaml("rack/compose.yaml")["services"].take();
    assert_eq!(workdir.again("--servers 8").1, "");
    let after = workdir.yaml("rack/compose.yaml")["services"].take();
    for (name, service) in before.as_object().unwrap() {
        assert_eq!(after[name]["volumes"], service["volumes"], "{name}");
    }
    assert!(after["dp-1-11"].is_object());
}
