//! The commands that need no daemon take what `plan` and the others print.

use serde_json::json;

use super::{Desk, SMALL};

#[test]
fn route_takes_a_server_as_any_file_of_a_plan_names_it() {
    let desk = Desk::new();
    let prefixes = "--ipv4 10.9.0.0/16 --ipv6 fd09::/64";
    desk.ok(&format!(
        "plan -n 22 -k 2 --out rack --host-prefix hall-2 {prefixes}"
    ));
    let cable = desk.cables().pop().unwrap();
    let (server, host) = (&cable["server"], &cable["host"]);
    assert_eq!([server, host], ["1:10.10", "hall-2-1-10-10"]);
    let targets = desk.yaml("rack/targets.json");
    let target = &targets.as_array().unwrap().last().unwrap()["targets"][0];
    let hosts = desk.read("rack/hosts");
    let route = format!("route -n 22 -k 2 {prefixes} 0:0.0");
    for name in [
        host,
        target.as_str().unwrap(),
        hosts.lines().last().unwrap().split('\t').next().unwrap(),
        &format!("{host}.lan.example:7477"),
        &format!("{server}/{}", cable["nic"]),
        &format!("{host}/{}", cable["side"]),
    ] {
        let path = desk.json(&format!("{route} {name}"))["path"].take();
        assert_eq!(path.as_array().unwrap().last().unwrap(), server, "{name}");
    }
    desk.refused(&format!("{route} {}", cable["switch"]), "is a switch");
    desk.refused(
        &format!("{route} --tcp 10.9.0.1:1 10.9.0.2:2"),
        "cannot be used with",
    );
}

#[test]
fn route_and_analyze_leave_out_the_servers_that_a_plan_does() {
    let desk = Desk::new();
    let shape = "-n 2 -k 5";
    let plan = desk.json(&format!("plan {shape} --out rack --absent 10.77.0.2"));
    let figures = desk.json(&format!("analyze {shape} --absent dp-1-00000 --flows 100"));
    for key in ["servers", "switches", "max_hops", "abt"] {
        assert_eq!(figures[key], plan[key], "{key}");
    }
    assert_eq!(figures["servers"], 4);
    let route = format!("route {shape} 0:00000 2:00000 --absent");
    let path = desk.json(&format!("{route} 1:00000"))["path"].take();
    assert_eq!(path, json!(["0:00000", "4:00000", "3:00000", "2:00000"]));
    let table = desk.ok(&format!("{route} 1:00000")).0;
    assert_eq!(
        table.matches("to the previous column").count(),
        3,
        "{table}"
    );

    desk.refused(&format!("{route} 2:00000"), "has been retired");
    desk.refused(&format!("{route} 1:00000,3:00000"), "no path joins");
    desk.refused(
        &format!("analyze {shape} --absent 1:00000 3:00000"),
        "in pieces",
    );
    desk.refused(
        &format!("analyze {shape} --absent 7:00000"),
        "--absent: column 7",
    );
}

#[test]
fn check_takes_the_files_of_a_plan_and_compares_them() {
    let desk = Desk::new();
    desk.ok(SMALL);
    let files = desk.files("rack/servers").into_keys();
    let files = Vec::from_iter(files.map(|it| format!("rack/servers/{}", it.display())));
    let (first, second) = (&files[0], &files[1]);
    assert_eq!(
        desk.ok(&format!("check {first}")),
        desk.ok(&format!("check -c {first}"))
    );
    desk.refused(&format!("check {first} -c {first}"), "cannot be used with");
    desk.refused("run missing.yaml", "missing.yaml: cannot read it");

    let all = format!("check {}", files.join(" "));
    let (table, warnings) = desk.ok(&all);
    assert_eq!((table.lines().count(), warnings.lines().count()), (9, 1));
    assert_eq!(desk.json(&all)[1], desk.json(&format!("check {second}")));

    let good = desk.read(second);
    desk.write(second, &format!("{good}routing: min\n"));
    desk.ok(&all);
    for (text, cause) in [
        (
            desk.read(first),
            format!("the identity 0:00 is in {first}, and also in {second}"),
        ),
        (
            format!("{good}routing: sp\n"),
            format!("routing is sp in {second}, but min"),
        ),
        (format!("{good}rooting: sp\n"), format!("{second}, line")),
    ] {
        desk.write(second, &text);
        desk.refused(&all, &cause);
    }
}

#[test]
fn wait_refuses_a_baseline_that_is_no_status() {
    let desk = Desk::new();
    let wait = "wait --socket none.sock --baseline before.json";
    desk.refused(wait, "cannot read it");
    for text in ["", "0:00 is healthy", r#"{"server": "0:00"}"#] {
        desk.write("before.json", text);
        desk.refused(wait, "not the output of `dpillar status --json`");
    }
}
