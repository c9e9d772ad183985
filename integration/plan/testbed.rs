//! `plan --compose`: a testbed in place of a rack.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::workdir::{KEY, SMALL, Workdir, between};

#[test]
fn a_testbed_is_wired_as_the_cabling_list_says_and_publishes_to_loopback_alone() {
    let workdir = Workdir::new();
    workdir.ok("plan -n 4 -k 3 --out rack --compose");
    let mut compose: serde_yaml::Value =
        serde_yaml::from_str(&workdir.read("rack/compose.yaml")).unwrap();
    compose.apply_merge().unwrap();
    let compose = serde_json::to_value(compose).unwrap();
    let (services, networks) = (&compose["services"], &compose["networks"]);
    for cable in workdir.cables() {
        let (host, switch) = (&cable["host"], cable["switch"].replace(':', "-"));
        assert!(services[host]["networks"][&switch].is_object(), "{cable:?}");
        assert_eq!(services[host]["cap_add"], json!(["NET_RAW", "NET_ADMIN"]));
        assert_eq!(networks[&switch]["internal"], true);
        let nics = &workdir.yaml(&format!("rack/servers/{host}.yaml"))["interfaces"];
        assert_eq!(
            nics[&cable["side"]],
            networks[&switch]["ipam"]["config"][0]["subnet"]
                .as_str()
                .unwrap()
        );
    }
    assert_eq!(services["grafana"]["profiles"], json!(["grafana"]));
    let list = |value: &Value| {
        let strings = serde_json::from_value::<Option<Vec<String>>>(value.clone());
        strings.unwrap().unwrap_or_default()
    };
    for (name, service) in services.as_object().unwrap() {
        assert!(
            list(&service["ports"])
                .iter()
                .all(|it| it.starts_with("127.0.0.1:")),
            "{name}"
        );
        for volume in list(&service["volumes"]) {
            let file = format!("rack/{}", between(&volume, "./", ":"));
            assert!(workdir.yaml(&file) != Value::Null, "{file}");
        }
    }
    let mode = |path| workdir.path(path).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(
        ["rack/keys", KEY, "rack/keys/mounted.key"].map(mode),
        [0o700, 0o600, 0o644]
    );
    assert_eq!(workdir.read(KEY), workdir.read("rack/keys/mounted.key"));
    workdir.ok(&format!("{SMALL} --force --left eth0"));
    assert!(workdir.path(KEY).exists() && !workdir.path("rack/keys/mounted.key").exists());
}

#[test]
fn a_testbed_that_docker_could_not_run_is_refused() {
    let workdir = Workdir::new();
    workdir.refused("plan -n 4 -k 6 --out rack --compose", "250 at most");
    workdir.refused(&format!("{SMALL} --subnets 10.9.0.0/16"), "--compose");
    for (flags, cause) in [
        ("--subnets 10.9.0.0/22", "needs 5 subnets"),
        ("--subnets 10.9.0.0/25", "needs 5 subnets"),
        ("--subnets 10.0.0.0/8", "overlap"),
        ("--subnets 10.77.64.0/18", "overlap"),
        ("--left eno1", "cannot be used with"),
    ] {
        workdir.refused(&format!("{SMALL} --compose {flags}"), cause);
    }
}
