//! `--servers`, in `plan`, `route`, `analyze` and `check`.

use serde_json::json;

use crate::workdir::{KEY, Workdir};

#[test]
fn a_plan_chooses_its_shape_and_holds_only_the_servers_that_exist() {
    let workdir = Workdir::new();
    let plan = workdir.json("plan --servers 20 --out rack");
    let figures = [
        "n", "k", "servers", "switches", "cables", "max_hops", "grows_to",
    ];
    assert_eq!(
        figures.map(|key| plan[key].as_u64().unwrap()),
        [256, 2, 20, 7, 40, 2, 32768]
    );
    assert_eq!(
        [&plan["switch_ports"], &plan["open"], &plan["ring"]],
        [&json!(7), &json!(true), &json!(false)]
    );
    assert_eq!(plan["single_points"], json!([]));
    assert_eq!(workdir.files("rack/servers").len(), 20);
    for (file, mark, count) in [
        ("hosts", "10.77.", 20),
        ("inventory.yaml", "dpillar_config", 20),
        ("targets.json", "\"server\"", 20),
        ("cabling.csv", ",dp-", 40),
        ("wiring.svg", "class=\"cable", 40),
    ] {
        let text = workdir.read(&format!("rack/{file}"));
        assert_eq!(text.matches(mark).count(), count, "{file}");
        assert!(
            !text.contains("0:30") && !text.contains("dp-0-30"),
            "{file}"
        );
    }
    let checked = workdir.json("check -c rack/servers/dp-1-13.yaml");
    assert_eq!(
        ["n", "k", "index", "servers"].map(|key| &checked[key]),
        [256, 2, 16515, 20]
    );
    assert_eq!(checked["fabric"], "DPillar(any,2)");

    let shape = |options: &str| {
        let plan = Workdir::new().json(&format!("plan --out rack --servers {options}"));
        let figures = ["switch_ports", "k"].map(|key| plan[key].as_u64().unwrap());
        (figures, plan["open"].as_bool().unwrap())
    };
    for (options, expected) in [
        ("33 -n 8", ([6, 3], true)),
        ("33", ([9, 2], true)),
        ("10 -n 5", ([5, 2], true)),
        ("20 -k 3", ([4, 3], true)),
        ("5 -n 2", ([0, 5], true)),
        ("1153 --ipv6 off", ([16, 3], true)),
        ("20 --ipv4 10.9.0.0/24", ([7, 2], true)),
        ("33 -n 8 --fixed-n", ([8, 3], false)),
        ("33 --fixed-n", ([16, 2], false)),
        ("20 --routing sp", ([8, 2], false)),
        ("20 --ipv6 fd00::/120", ([8, 2], false)),
    ] {
        assert_eq!(shape(options), expected, "{options}");
    }
}

#[test]
fn single_points_of_failure_are_named_with_the_next_size_that_has_none() {
    let workdir = Workdir::new();
    let (said, _) = workdir.ok("plan --servers 19 -n 8 --out rack");
    assert!(
        said.contains("switch sw0:0, cable 1:03/left; 20 servers have none"),
        "{said}"
    );
    assert_eq!(
        workdir.read("rack/cabling.csv").matches("dp-1-03").count(),
        1
    );
    workdir.ok("plan --servers 19 -n 48 -k 3 --out testbed --compose");
    let compose = workdir.read("testbed/compose.yaml");
    assert_eq!(compose.matches("hostname:").count(), 19);
    let switches = workdir.json("plan --servers 19 -n 48 -k 3 --out wide")["switches"].take();
    assert_eq!(switches, compose.matches("internal: true").count() - 1);
}

#[test]
fn planning_again_keeps_the_key_and_the_shape_and_lists_what_is_new() {
    let workdir = Workdir::new();
    workdir.ok("plan --servers 19 -n 16 --fixed-n --out rack");
    let (key, before) = (workdir.read(KEY), workdir.read("rack/cabling.csv"));
    let plan = workdir.json("plan --servers 27 --out rack --force");
    assert_eq!((workdir.read(KEY), &plan["n"]), (key, &json!(16)));
    assert_eq!(plan["new"]["switches"], json!(["sw0:3", "sw1:3"]));
    let (after, new) = (
        workdir.read("rack/cabling.csv"),
        workdir.read("rack/new-cables.csv"),
    );
    assert!(before.lines().all(|line| after.contains(line)));
    let added = after.lines().filter(|line| !before.contains(line));
    assert!(added.eq(new.lines().skip(1)));
    assert!(
        new.contains("1:03,eth1"),
        "an earlier server's second cable is new too"
    );

    workdir.ok("plan --servers 27 --left eno1 --out rack --force");
    assert_eq!(
        workdir.read("rack/new-cables.csv"),
        new.replace("eth0", "eno1"),
        "repeating the command keeps the list"
    );

    let plan = workdir.json("plan --absent 0:01,1:02 --out rack --force");
    assert_eq!(plan["spare"]["servers"], json!(["0:01", "1:02"]));
    assert_eq!(workdir.files("rack/servers").len(), 25);
    assert_eq!(
        workdir.read("rack/new-cables.csv"),
        new.replace("eth0", "eno1")
    );
    let (_, warnings) = workdir.ok("plan --servers 129 --out rack --force");
    assert!(
        warnings.contains("the earlier plan was a DPillar(16,2)")
            && warnings.contains("give --fixed-n -n 16 -k 2 --servers 27"),
        "{warnings}"
    );
    workdir.again("--fixed-n -n 16 -k 2 --servers 27 --left eth0");
    assert_eq!(workdir.read("rack/cabling.csv"), after);
}

#[test]
fn planning_again_keeps_the_addresses_and_warns_of_what_it_cannot_keep() {
    let workdir = Workdir::new();
    workdir.ok("plan --servers 20 --fixed-n --ipv4 10.9.0.0/24 --ipv6 off --left eno1 --out rack");
    let hosts = workdir.read("rack/hosts");
    let again = |options: &str| workdir.ok(&format!("plan {options} --out rack --force"));
    assert_eq!(again("--servers 21 --left eno1").1, "");
    let grown = workdir.read("rack/hosts");
    assert!(hosts.lines().all(|line| grown.contains(line)) && !grown.contains("::"));

    let (said, warnings) = again("--absent 0:00");
    assert!(said.contains("20 servers (21 less 1 retired)"), "{said}");
    assert_eq!(warnings, "");
    let (_, warnings) = again("--servers 40");
    assert!(warnings.contains("0:00 was retired"), "{warnings}");
    again("--fixed-n -n 8 -k 2 --servers 21");
    assert_eq!(workdir.read("rack/hosts"), grown);
    let (_, warnings) = again("-n 24 -k 2");
    assert!(
        warnings.contains("the addresses move from 10.9.0.0/24 to 10.77.0.0/16"),
        "{warnings}"
    );
}

#[test]
fn a_number_or_a_server_that_does_not_fit_is_refused_with_what_would() {
    let workdir = Workdir::new();
    for (line, cause) in [
        ("plan --servers 1 --out rack", "use from 2 to 100000"),
        ("plan -n 8 --out rack", "give --servers, or -n and -k"),
        (
            "plan --servers 20 --fixed-n --ipv4 10.0.0.0/27 --out rack",
            "it must hold all of DPillar(8,2)",
        ),
        (
            "plan --servers 33 -n 8 -k 2 --out rack",
            "use 32 at most, or -n 9",
        ),
        (
            "plan --servers 17 -n 2 --out rack",
            "use 16 at most, or a larger -n",
        ),
        ("plan --servers 100001 --out rack", "use from 2 to 100000"),
        (
            "plan --servers 20 -n 7 --fixed-n --out rack",
            "an even number",
        ),
        ("plan --servers 20 -n 1 --out rack", "from 2 to 256"),
        ("plan --servers 2 --absent 0:00 --out rack", "fewer than 2"),
        ("route -n any -k 2 0:00 1:00", "give --servers"),
        ("analyze -n any --servers 1", "use from 2"),
        ("analyze -n any -k 1 --topology dcell", "for DPillar only"),
        ("plan --servers 20 -k 1 --out rack", "from 2 to 16"),
        (
            "plan --servers 20 --absent 0:30 --out rack",
            "absent already",
        ),
        (
            "route -n 8 --servers 20 0:00 0:30",
            "it comes with 25 or more",
        ),
        ("analyze -n 8 -k 2 --servers 0", "use from 2 to 32"),
        ("analyze -n 16 -k 3 --growth", "at most 512"),
    ] {
        workdir.refused(line, cause);
    }
    for (keys, cause) in [
        ("servers: 1", "line 1: fabric.servers: 1 is too few"),
        ("servers: 33", "use 32 at most"),
        ("servers: twenty", "not a whole number"),
        (
            "servers: 2",
            "identity 0:01 does not exist in a fabric of 2 servers: it comes with 4",
        ),
        ("servers: 20, absent: ['0:30']", "not among the first 20"),
        ("absent: ['0:01']", "0:01 is this server"),
        (
            "servers: 4, absent: ['0:00', '1:00', '1:01']",
            "fewer than 2",
        ),
        (
            "servers: 5, absent: ['0:00', '1:00']",
            "no path joins 0:01 and 0:10",
        ),
    ] {
        let rest = "identity: { column: 0, row: '01' }\ninterfaces: { left: a, right: b }";
        workdir.write(
            "one.yaml",
            &format!("fabric: {{ n: 8, k: 2, {keys} }}\n{rest}"),
        );
        workdir.refused("check -c one.yaml", cause);
    }
}

#[test]
fn route_and_analyze_go_by_the_servers_that_exist() {
    let workdir = Workdir::new();
    // In the whole ring these two are neighbours of one server, which is the last to come.
    let path = workdir.json("route -n 2 -k 5 --servers 4 1:00000 3:00000")["path"].take();
    assert_eq!(path, json!(["1:00000", "0:00000", "4:00000", "3:00000"]));
    let line = workdir.json("analyze -n 2 -k 5 --servers 4 --flows 100 --fail cables --latency");
    assert_eq!([&line["switches"], &line["max_hops"]], [3, 3]);
    // The middle link of a line of four carries two times two of the twelve flows.
    assert_eq!([&line["abt"], &line["sampled"][0]["abt"]], [3.0, 3.0]);
    assert_eq!(
        line["failures"][3]["reach_percent"],
        line["failures"][3]["connected_percent"].as_f64().unwrap()
    );
    assert_eq!(
        workdir.json("analyze -n 8 --servers 32"),
        workdir.json("analyze -n 8 -k 2")
    );

    let orders = workdir.json("analyze -n 8 -k 2 --growth --svg plots")["orders"].take();
    let figure = |order: usize, key: &str| orders[order][key].as_f64().unwrap();
    assert_eq!(figure(0, "disconnected_sizes"), 0.0);
    assert!(figure(0, "switches") < figure(2, "switches"));
    // The axes are thin lines, and each order has a thick one.
    assert_eq!(
        workdir
            .read("plots/growth-hops.svg")
            .matches(r#"stroke-width="2""#)
            .count(),
        3
    );
}
