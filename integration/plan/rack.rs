//! The files of a rack, and the choices that they follow from.

use serde_json::json;

use crate::workdir::{SMALL, Workdir};

#[test]
fn every_file_agrees_with_what_check_reads() {
    let workdir = Workdir::new();
    workdir.ok("plan -n 4 -k 3 --out rack --left eno1 --right eno2 --routing sp --host-prefix hall --ipv4 10.9.0.0/24");
    assert_eq!(workdir.files("rack/servers").len(), 24);
    let (cables, hosts) = (workdir.cables(), workdir.read("rack/hosts"));
    let (targets, inventory) = (
        workdir.yaml("rack/targets.json"),
        workdir.yaml("rack/inventory.yaml"),
    );
    assert_eq!(cables.len(), 48);
    assert_eq!(targets.as_array().unwrap().len(), 24);
    for cable in &cables {
        let (host, file) = (&cable["host"], format!("servers/{}.yaml", cable["host"]));
        let seen = workdir.json(&format!("check --config rack/{file}"));
        let text = |key: &str| seen[key].as_str().unwrap();
        assert_eq!((text("server"), text("routing")), (&*cable["server"], "sp"));
        let port: u32 = cable["port"].parse().unwrap();
        let end =
            json!({ "interface": cable["nic"], "switch": cable["switch"], "switch_port": port });
        assert_eq!(seen[&cable["side"]], end);
        assert!(text("ipv4").starts_with("10.9.0."));
        assert!(hosts.contains(&format!(
            "\n{}\t{host}\n{}\t{host}\n",
            text("ipv4"),
            text("ipv6")
        )));

        let (config, listen) = (
            workdir.yaml(&format!("rack/{file}")),
            format!("{}:7477", text("ipv4")),
        );
        assert_eq!(config["metrics"]["listen"], listen);
        assert_eq!(config["auth"]["key_files"], json!(["keys/fabric.key"]));
        let column = seen["column"].to_string();
        let labels = json!({ "server": text("server"), "column": column, "row": text("row") });
        let index = seen["index"].as_u64().unwrap() as usize;
        assert_eq!(
            targets[index],
            json!({ "targets": [listen], "labels": labels })
        );

        let entry =
            &inventory["dpillar"]["children"][format!("dpillar_column_{column}")]["hosts"][host];
        assert_eq!(entry["dpillar_row"], text("row"));
        assert_eq!(
            entry["dpillar_config"],
            format!("{{{{ inventory_dir }}}}/{file}")
        );
    }
    let list = workdir.read("rack/cabling.csv");
    assert!(list.contains("\n1:010,eno1,sw0:01,3,left,hall-1-010\n"));
    let parts = workdir.read("rack/parts.csv");
    for count in ["\nserver,24,", "\nswitch,12,", "\ncable,48,"] {
        assert!(parts.contains(count), "{parts}");
    }
}

#[test]
fn targets_follow_the_address_that_can_be_reached() {
    for (flags, listen, target) in [
        ("--ipv4 off", "[fd77::1]:7477", "[fd77::1]:7477"),
        (
            "--management-domain lan.example",
            "0.0.0.0:7477",
            "dp-0-00.lan.example:7477",
        ),
    ] {
        let workdir = Workdir::new();
        workdir.ok(&format!("{SMALL} {flags}"));
        workdir.ok("check --config rack/servers/dp-0-00.yaml");
        assert_eq!(
            workdir.yaml("rack/servers/dp-0-00.yaml")["metrics"]["listen"],
            listen
        );
        assert_eq!(workdir.yaml("rack/targets.json")[0]["targets"][0], target);
    }
}

#[test]
fn bad_choices_are_refused_with_their_cause() {
    let workdir = Workdir::new();
    workdir.refused("plan -n 5 -k 2 --out rack", "an even number");
    workdir.refused("plan -n 256 -k 4 --out rack", "100000 at most");
    for (flags, cause) in [
        ("--ipv4 10.0.0.0/29", "use a /28"),
        ("--ipv4 fd00::/64", "this IP version"),
        ("--ipv4 off --ipv6 off", "both off"),
        ("--left eth1", "needs two"),
        ("--left dp0", "one of the NICs"),
        ("--left 02:00:00:00:00:01", "MAC address"),
        ("--left =1+1", "formula"),
        ("--host-prefix ../up", "start with a letter"),
        ("--host-prefix a/b", "no host name"),
        (&format!("--host-prefix {}", "a".repeat(60)), "63 at most"),
        ("--management-domain {{x}}", "no host name"),
    ] {
        workdir.refused(&format!("{SMALL} {flags}"), cause);
    }
    assert!(!workdir.path("rack").exists());
}

#[test]
fn odd_nic_names_stay_text() {
    let (workdir, name) = (Workdir::new(), "a,\"<b>&#");
    workdir.ok(&format!("{SMALL} --left {name}"));
    assert_eq!(workdir.cables()[0]["nic"], name);
    let seen = workdir.json("check --config rack/servers/dp-0-00.yaml");
    assert_eq!(seen["left"]["interface"], name);
    assert!(
        workdir
            .read("rack/wiring.svg")
            .contains(">a,\"&lt;b&gt;&amp;#<")
    );
}

#[test]
fn a_large_fabric_gets_a_wider_prefix_and_no_diagram() {
    let workdir = Workdir::new();
    workdir.ok(SMALL);
    let (_, warnings) = workdir.ok("plan -n 56 -k 3 --out rack --force");
    assert!(
        warnings.contains("the plan uses 10.76.0.0/15"),
        "{warnings}"
    );
    assert!(warnings.contains("cable from the list"), "{warnings}");
    assert!(!workdir.path("rack/wiring.svg").exists());
    let last = workdir.json("check --config rack/servers/dp-2-27-27-27.yaml");
    assert_eq!(last["ipv4"], "10.77.1.64");
}

#[test]
fn only_a_plan_for_the_kernel_path_grants_its_privilege() {
    let workdir = Workdir::new();
    let grant = workdir.path("rack/kernel-path.conf");
    workdir.ok(&format!("{SMALL} --kernel xdp"));
    assert!(workdir.read("rack/kernel-path.conf").contains("CAP_BPF"));
    for cable in workdir.cables() {
        let config = workdir.yaml(&format!("rack/servers/{}.yaml", cable["host"]));
        assert_eq!(config["datapath"]["kernel"], "xdp");
    }
    workdir.ok(&format!("{SMALL} --force --kernel off"));
    assert!(!grant.exists());
    workdir.ok(&format!("{SMALL} --force --compose --kernel tc"));
    let compose = workdir.read("rack/compose.yaml");
    assert!(compose.contains("cap_add: [NET_RAW, NET_ADMIN, BPF, PERFMON]"));
    workdir.refused(&format!("{SMALL} --force --kernel ebpf"), "xdp");
}
