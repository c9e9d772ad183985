//! The operator's `rack.yaml`: host names, each server's NICs, and settings for all servers.

use std::fs;

use serde_json::{Value, json};

use crate::workdir::Workdir;

const FILE: &str = "rack/rack.yaml";
const AGAIN: &str = "plan --out rack --force";
const HOSTS: &str = "\
hosts:
  - alder
  - { name: birch, left: enp1s0, right: \"02:00:00:00:00:01\" }
  - cedar
";

fn planned(text: &str) -> Workdir {
    let workdir = Workdir::new();
    workdir.write(FILE, text);
    assert_eq!(workdir.ok("plan --out rack").1, "");
    workdir
}

fn config(workdir: &Workdir, host: &str) -> Value {
    workdir.yaml(&format!("rack/servers/{host}.yaml"))
}

#[test]
fn every_file_has_the_operators_names_and_nics() {
    let workdir = planned(HOSTS);
    workdir.again("--management-domain lan.example --left eno1");
    for (path, text) in workdir.files("rack") {
        assert!(!text.contains("dp-0-0"), "{path:?}");
    }
    assert_eq!(workdir.again("--servers 4").1, "");
    assert_eq!(workdir.read(FILE), HOSTS);
    let nics = |host| config(&workdir, host)["interfaces"].take();
    assert_eq!(
        nics("birch"),
        json!({ "left": "enp1s0", "right": "02:00:00:00:00:01" })
    );
    assert_eq!(nics("dp-1-001"), json!({ "left": "eno1", "right": "eth1" }));
    for (file, text) in [
        ("hosts", "\n10.77.0.1\talder\n"),
        ("cabling.csv", "\n2:000,enp1s0,sw1:00,1,left,birch,"),
        ("targets.json", "\"cedar.lan.example:7477\""),
        ("inventory.yaml", "/servers/birch.yaml"),
        ("wiring.svg", ">02:00:00:00:00:01<"),
    ] {
        assert!(
            workdir.read(&format!("rack/{file}")).contains(text),
            "{file}"
        );
    }
    // The list has not changed, so the fourth server stays.
    assert_eq!(
        workdir.json(&format!("{AGAIN} --absent alder"))["servers"],
        3
    );
    assert!(!workdir.path("rack/servers/alder.yaml").exists());
    workdir.append(FILE, "  - dogwood\n  - elm\n");
    workdir.again("--absent none");
    assert_eq!(workdir.servers().len(), 5);
    workdir.again("--compose --kernel off");
    assert!(workdir.yaml("rack/compose.yaml")["services"]["birch"].is_object());
    assert!(!workdir.path("rack/edited").exists());
}

#[test]
fn the_template_changes_nothing_and_its_examples_work() {
    let workdir = Workdir::new();
    workdir.ok("plan --servers 6 --out rack");
    let before = workdir.files("rack");
    workdir.again("--servers 6");
    assert_eq!(workdir.files("rack"), before);
    let text = workdir.read(FILE).replace("#  ", "  ");
    workdir.write(
        FILE,
        &text
            .replace("#hosts", "hosts")
            .replace("#settings", "settings"),
    );
    workdir.ok(AGAIN);
    assert_eq!(workdir.servers().len(), 6);
    assert_eq!(config(&workdir, "alder")["hello"]["interval"], "50ms");
    assert_eq!(config(&workdir, "dp-0-11")["interfaces"]["left"], "eno1");

    fs::remove_file(workdir.path(FILE)).unwrap();
    workdir.refused(AGAIN, "the earlier plan was made from it");
    workdir.write(FILE, "");
    workdir.ok(AGAIN);
    for (path, text) in before.iter().filter(|it| !it.0.ends_with("rack.yaml")) {
        assert_eq!(&workdir.files("rack")[path], text, "{path:?}");
    }
}

#[test]
fn settings_come_and_go_and_edits_stay() {
    let settings = "settings:\n  routing: adaptive\n  datapath: { kernel: tc }\n  \
                    hello: { misses: 5 }\n  routes: [{ prefix: 192.0.2.0/24, via: '0:000' }]\n";
    let workdir = planned(&format!("{HOSTS}{settings}"));
    assert!(workdir.path("rack/kernel-path.conf").exists());
    workdir.append("rack/servers/alder.yaml", "log: { level: debug } # Mine.\n");
    workdir.edit(
        "rack/inventory.yaml",
        "vars:\n",
        "vars:\n    ansible_user: ada\n",
    );
    workdir.edit(FILE, "misses: 5", "misses: 7");
    workdir.edit(FILE, "alder", "ash");
    assert_eq!(workdir.again("--servers 4 --routing adaptive").1, "");
    for host in ["ash", "birch", "dp-1-001"] {
        let config = config(&workdir, host);
        assert_eq!(
            [&config["hello"]["misses"], &config["routing"]],
            [&json!(7), &json!("adaptive")]
        );
        assert_eq!(config["routes"][0]["via"], "0:000");
    }
    workdir.refused(
        &format!("{AGAIN} --kernel xdp"),
        "line 7: settings.datapath.kernel: --kernel says",
    );
    workdir.refused(
        &format!("{AGAIN} --absent ash"),
        "line 9: settings.routes[0].via",
    );

    workdir.write(FILE, &HOSTS.replace("alder", "ash"));
    assert_eq!(workdir.ok(AGAIN).1, "");
    for path in workdir.servers() {
        let config = workdir.yaml(&path);
        for section in ["routing", "datapath", "hello", "routes"] {
            assert!(config[section].is_null(), "{path}: {config}");
        }
    }
    assert!(
        workdir
            .read("rack/servers/ash.yaml")
            .contains("debug } # Mine.")
    );
    assert!(
        workdir
            .read("rack/inventory.yaml")
            .contains("ansible_user: ada")
    );
    assert!(!workdir.path("rack/kernel-path.conf").exists());
}

#[test]
fn a_list_that_moves_a_host_is_refused() {
    let workdir = planned(HOSTS);
    workdir.again("--servers 4");
    for hosts in [
        "alder, cedar",
        "birch, alder, cedar",
        "new, alder",
        "dp-1-001",
    ] {
        workdir.write(FILE, &format!("hosts: [{hosts}]"));
        workdir.refused(AGAIN, "keep its line and give --absent");
    }
}

#[test]
fn a_mistake_is_refused_with_its_line() {
    let many = String::from_iter((0..2049).map(|number| format!("\n- h{number}")));
    for (text, cause) in [
        (
            "hosts:\n- a\n- b\n- A",
            "line 4: hosts[2]: A is listed twice",
        ),
        (
            "hosts:\n- a\n- ../b",
            "line 3: hosts[1]: \"../b\" is no host name",
        ),
        ("hosts: [a, b.example]", "--management-domain"),
        ("hosts: [a, '=1+1']", "no host name"),
        ("hosts: [a, 7]", "expected a host name"),
        ("hosts: [a, No]", "means something else"),
        ("hosts: [dp-0-01]", "is the name that 0:01 gets"),
        (
            "hosts:\n- { left: a }",
            "line 2: hosts[0].name: this key is required",
        ),
        ("hosts: [{ name: a, lef: b }]", "did you mean `left`"),
        (
            "hosts: [{ name: a, left: eth1 }]",
            "a would refuse its configuration",
        ),
        ("hosts: [{ name: a, left: '=x' }]", "formula"),
        (&format!("hosts:{many}"), "over the limit of 2048"),
        ("host: [a]", "did you mean `hosts`"),
        (
            "settings:\n  fabric: { k: 3 }",
            "line 2: settings.fabric.k: the plan sets",
        ),
        (
            "settings: { identity: { row: '00' } }",
            "settings.identity.row",
        ),
        ("settings: { host: { ipv4: off } }", "give --ipv4"),
        (
            "settings:\n\n  hello: { misses: 1 }",
            "line 3: settings.hello.misses",
        ),
        (
            "settings: { interfaces: { left: '02:00:00:00:00:01' } }",
            "MAC address",
        ),
        ("settings: { auth: { key_files: [] } }", "it names no key"),
        (
            "settings: { auth: { key_files: [keys/../k] } }",
            "write keys/NAME",
        ),
    ] {
        let workdir = Workdir::new();
        workdir.write(FILE, text);
        workdir.refused("plan --servers 6 --out rack", cause);
    }
}

#[test]
fn the_longest_list_fits_and_a_windows_file_is_read() {
    let host = |n| {
        format!("- {{ name: rack-a-h{n}, left: 02:00:00:00:00:01, right: 02:00:00:00:00:02 }}\r\n")
    };
    let workdir = planned(&format!("\u{feff}hosts:\r\n{}", {
        String::from_iter((0..3).map(host))
    }));
    workdir.write(
        FILE,
        &format!("hosts:\n{}", String::from_iter((0..2048).map(host))),
    );
    assert_eq!(
        workdir.json(&format!("{AGAIN} --servers 30"))["servers"],
        30
    );
}

#[test]
fn a_name_that_reads_as_another_server_gets_a_warning() {
    let workdir = Workdir::new();
    workdir.write(FILE, "hosts: [node-1-01, node-1-02]");
    let (_, warnings) = workdir.ok("plan --out rack");
    assert!(warnings.contains("node-1-01 is server 0:00"), "{warnings}");
}
