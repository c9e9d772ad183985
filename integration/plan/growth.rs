//! An open plan keeps every name and address as it grows.

use std::collections::BTreeSet;

use serde_json::json;

use crate::workdir::{SMALL, Workdir, between};

#[test]
fn no_server_ever_gets_another_name_address_or_switch() {
    for first in [2, 3, 5, 8] {
        let workdir = Workdir::new();
        let (mut hosts, mut ends) = (BTreeSet::new(), BTreeSet::new());
        for servers in (first..=10).chain([19, 33, 201, 300]) {
            assert_eq!(workdir.again(&format!("--servers {servers}")).1, "");
            let lines = BTreeSet::from_iter(workdir.read("rack/hosts").lines().map(String::from));
            assert_eq!(lines.len(), 1 + 2 * servers);
            assert!(lines.is_superset(&hosts), "from {first} to {servers}");
            let cables = workdir.cables().into_iter();
            let columns = ["host", "server", "nic", "switch", "port"];
            let now = BTreeSet::from_iter(cables.map(|it| columns.map(|c| it[c].clone())));
            assert!(now.is_superset(&ends), "from {first} to {servers}");
            (hosts, ends) = (lines, now);
        }
        workdir.ok(&format!("check {}", workdir.servers().join(" ")));
    }
}

#[test]
fn the_parts_list_asks_for_the_ports_that_are_used() {
    let workdir = Workdir::new();
    let (said, _) = workdir.again("--servers 8 -n 4");
    assert!(said.contains("to 8 on switches of 4 ports"), "{said}");
    workdir.refused(
        "plan --servers 9 -n 4 --out rack --force",
        "use 8 at most, or -n 5",
    );
    let (said, _) = workdir.again("--servers 9");
    assert!(said.contains("To add: 1 server, 1 cable\n"), "{said}");
    assert!(
        said.contains("than the 4 of the earlier plan: sw0:0 needs 5\n"),
        "{said}"
    );
    workdir.again("--servers 10 -n 5");
    let parts = workdir.read("rack/parts.csv");
    assert!(
        parts.contains("\nswitch,5,Ethernet switch with 5 ports or more\n"),
        "{parts}"
    );

    let hosts = workdir.read("rack/hosts");
    let plan = workdir.json("plan -n 8 -k 2 --out rack --force");
    assert_eq!(["servers", "switch_ports"].map(|key| &plan[key]), [32, 8]);
    assert_eq!(
        plan["outgrown_switches"][0],
        json!({ "switch": "sw0:0", "ports": 8 })
    );
    let grown = workdir.read("rack/hosts");
    assert!(hosts.lines().all(|line| grown.contains(line)));
}

#[test]
fn the_room_on_a_size_of_switch_is_exact() {
    for shape in ["-n 7 -k 2", "-n 5 -k 3", "-n 3 -k 4"] {
        let workdir = Workdir::new();
        let (said, _) = workdir.again(&format!("{shape} --servers 5"));
        let most: u32 = between(&said, "addresses\n", " on switches").trim()[3..]
            .parse()
            .unwrap();
        let ports = |servers| {
            let plan = workdir.json(&format!("plan --servers {servers} --out rack --force"));
            format!("-n {}", plan["switch_ports"])
        };
        assert!(shape.starts_with(&ports(most)) && !shape.starts_with(&ports(most + 1)));
    }
}

#[test]
fn a_small_prefix_bounds_an_open_plan_and_a_new_one_moves_only_the_addresses() {
    let workdir = Workdir::new();
    workdir.again("--servers 20 --ipv4 10.9.0.0/24 --absent 0:01");
    let checked = workdir.json("check rack/servers/dp-1-00.yaml");
    assert_eq!(checked["ipv4"], "10.9.0.122");
    workdir.refused(
        "plan --servers 243 --out rack --force",
        "has addresses for 242",
    );
    let cables = workdir.cables();
    let (_, warnings) = workdir.again("--ipv4 10.9.0.0/16");
    assert!(warnings.lines().all(|it| it.contains("the addresses move")) && !warnings.is_empty());
    assert_eq!(workdir.cables(), cables);
    let (_, warnings) = workdir.again("-k 3");
    assert!(
        warnings.contains("to go back, give -k 2 --servers 20"),
        "{warnings}"
    );
}

#[test]
fn a_full_fabric_says_how_to_get_room() {
    let (said, _) = Workdir::new().ok(SMALL);
    assert!(said.starts_with("DPillar(4,2): 8 servers"), "{said}");
    assert!(
        said.contains("for room to grow, plan with -k 2 --servers 8"),
        "{said}"
    );
}

#[test]
fn the_other_commands_take_an_open_fabric() {
    let workdir = Workdir::new();
    let plan = workdir.json("plan --servers 20 --out rack");
    let figures =
        workdir.json("analyze -n any --servers 20 --flows 1000 --fail cables --pairs 100");
    for key in ["servers", "switches", "max_hops", "abt"] {
        assert!(plan[key].is_number(), "{key}");
        assert_eq!(figures[key], plan[key], "{key}");
    }
    let route = workdir.json("route -n any --servers 20 10.77.0.129 10.77.64.129 --svg route.svg");
    assert_eq!(route["path"], json!(["0:10", "1:10"]));
    let ring = workdir.json("route -n any --servers 3 --ipv4 10.9.0.0/24 10.9.0.1 10.9.0.129");
    assert_eq!(ring["path"], json!(["0:000", "2:000"]));

    // The file of a server that joined by command has no count of the servers.
    workdir.edit("rack/servers/dp-0-10.yaml", ", servers: 20", "");
    workdir.ok(&format!("check {}", workdir.servers().join(" ")));
    let (said, _) = workdir.ok("check rack/servers/dp-0-10.yaml");
    assert!(
        said.contains("DPillar(any,2), the servers that have joined"),
        "{said}"
    );
    let (list, _) = workdir.ok("cni -c rack/servers/dp-0-10.yaml --pool 10.244.0.0/16");
    assert!(list.contains("\"10.244.4.0/24\""), "{list}");
}

#[test]
fn a_testbed_grows_without_changing_a_subnet() {
    let workdir = Workdir::new();
    let mut before = json!({});
    for servers in [3, 4, 30] {
        assert_eq!(
            workdir.again(&format!("--compose --servers {servers}")).1,
            ""
        );
        let networks = workdir.yaml("rack/compose.yaml")["networks"].take();
        for (name, network) in before.as_object().unwrap() {
            assert_eq!(&networks[name], network, "{name}");
        }
        before = networks;
    }
}
