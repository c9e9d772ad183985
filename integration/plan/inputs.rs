//! The commands that need no daemon take what `plan` and the others print.

use serde_json::json;

use crate::workdir::{SMALL, Workdir};

#[test]
fn route_takes_a_server_as_any_file_of_a_plan_names_it() {
    let workdir = Workdir::new();
    let prefixes = "--ipv4 10.9.0.0/16 --ipv6 fd09::/64";
    workdir.ok(&format!(
        "plan -n 22 -k 2 --out rack --host-prefix hall-2 {prefixes}"
    ));
    let cable = workdir.cables().pop().unwrap();
    let (server, host) = (&cable["server"], &cable["host"]);
    assert_eq!([server, host], ["1:10.10", "hall-2-1-10-10"]);
    let targets = workdir.yaml("rack/targets.json");
    let target = &targets.as_array().unwrap().last().unwrap()["targets"][0];
    let hosts = workdir.read("rack/hosts");
    let route = format!("route -n 22 -k 2 {prefixes} 0:0.0");
    for name in [
        host,
        target.as_str().unwrap(),
        hosts.lines().last().unwrap().split('\t').next().unwrap(),
        &format!("{host}.lan.example:7477"),
        &format!("{server}/{}", cable["nic"]),
        &format!("{host}/{}", cable["side"]),
    ] {
        let path = workdir.json(&format!("{route} {name}"))["path"].take();
        assert_eq!(path.as_array().unwrap().last().unwrap(), server, "{name}");
    }
    workdir.refused(&format!("{route} {}", cable["switch"]), "is a switch");
    workdir.refused(
        &format!("{route} --tcp 10.9.0.1:1 10.9.0.2:2"),
        "cannot be used with",
    );
}

#[test]
fn route_and_analyze_leave_out_the_servers_that_a_plan_does() {
    let workdir = Workdir::new();
    let shape = "-n 2 -k 5";
    let plan = workdir.json(&format!("plan {shape} --out rack --absent 10.77.0.2"));
    let figures = workdir.json(&format!("analyze {shape} --absent dp-1-00000 --flows 100"));
    for key in ["servers", "switches", "max_hops", "abt"] {
        assert!(plan[key].is_number(), "{key}");
        assert_eq!(figures[key], plan[key], "{key}");
    }
    assert_eq!(figures["servers"], 4);
    let route = format!("route {shape} 0:00000 2:00000 --absent");
    let path = workdir.json(&format!("{route} 1:00000"))["path"].take();
    assert_eq!(path, json!(["0:00000", "4:00000", "3:00000", "2:00000"]));
    let table = workdir.ok(&format!("{route} 1:00000")).0;
    assert_eq!(
        table.matches("to the previous column").count(),
        3,
        "{table}"
    );

    workdir.refused(&format!("{route} 2:00000"), "has been retired");
    workdir.refused(&format!("{route} 1:00000,3:00000"), "no path joins");
    workdir.refused(
        &format!("analyze {shape} --absent 1:00000 3:00000"),
        "in pieces",
    );
    workdir.refused(
        &format!("analyze {shape} --absent 7:00000"),
        "--absent: column 7",
    );
}

#[test]
fn check_takes_the_files_of_a_plan_and_compares_them() {
    let workdir = Workdir::new();
    workdir.ok(SMALL);
    let files = workdir.files("rack/servers").into_keys();
    let files = Vec::from_iter(files.map(|it| format!("rack/servers/{}", it.display())));
    let (first, second) = (&files[0], &files[1]);
    assert_eq!(
        workdir.ok(&format!("check {first}")),
        workdir.ok(&format!("check -c {first}"))
    );
    workdir.refused(&format!("check {first} -c {first}"), "cannot be used with");
    workdir.refused("run missing.yaml", "missing.yaml: cannot read it");

    let all = format!("check {}", files.join(" "));
    let (table, warnings) = workdir.ok(&all);
    assert_eq!((table.lines().count(), warnings.lines().count()), (9, 1));
    assert_eq!(
        workdir.json(&all)[1],
        workdir.json(&format!("check {second}"))
    );

    let good = workdir.read(second);
    workdir.write(second, &format!("{good}routing: min\n"));
    workdir.ok(&all);
    for (text, cause) in [
        (
            workdir.read(first),
            format!("the identity 0:00 is in {first}, and also in {second}"),
        ),
        (
            format!("{good}routing: sp\n"),
            format!("routing is sp in {second}, but min"),
        ),
        (format!("{good}rooting: sp\n"), format!("{second}, line")),
    ] {
        workdir.write(second, &text);
        workdir.refused(&all, &cause);
    }
}

#[test]
fn wait_refuses_a_baseline_that_is_no_status() {
    let workdir = Workdir::new();
    let wait = "wait --socket none.sock --baseline before.json";
    workdir.refused(wait, "cannot read it");
    for text in ["", "0:00 is healthy", r#"{"server": "0:00"}"#] {
        workdir.write("before.json", text);
        workdir.refused(wait, "not the output of `dpillar status --json`");
    }
}
