//! The commands that manage a running lab, and whether what they say is true.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::lab::assert_fails;
use dpillar_testing::home::LabHome;
use dpillar_testing::*;

/// A lab named `rack`, so that each hint must have `--name`.
struct Rack(LabHome);

impl Rack {
    fn up(size: &str) -> Self {
        let rack = Self(LabHome::new());
        let text = succeeded(rack.run(&format!("up {size}")));
        assert_eq!(
            text.matches("dpillar lab --name rack ").count(),
            3,
            "{text}"
        );
        rack
    }

    fn run(&self, arguments: &str) -> std::process::Output {
        self.0.run(&format!("--name rack {arguments}"))
    }

    fn json(&self, arguments: &str) -> Value {
        serde_json::from_slice(&self.run(&format!("{arguments} --json")).stdout).unwrap()
    }

    fn file(&self, name: &str) -> PathBuf {
        self.0.0.path().join("rack").join(name)
    }

    /// Adds a line to a file, and returns what that held before.
    fn append(&self, name: &str, line: &str) -> String {
        let before = fs::read_to_string(self.file(name)).unwrap();
        fs::write(self.file(name), format!("{before}{line}\n")).unwrap();
        before
    }
}

#[test]
fn list_shows_running_and_killed_labs() {
    let rack = Rack::up("-n 2 -k 3");
    let killed = rack.0.0.path().join("killed");
    fs::create_dir(&killed).unwrap();
    fs::write(killed.join(".dpillar-lab"), "").unwrap();
    succeeded(rack.run("fail 1:000"));
    let labs = &rack.json("list")["labs"];
    assert_eq!(labs[0]["state"], "stale");
    let expected = json!({
        "name": "rack", "state": "up", "directory": rack.0.0.path().join("rack"),
        "n": 2, "k": 3, "servers": 3, "running": 2,
    });
    assert_eq!(labs[1], expected);
    let text = succeeded(rack.0.run("list"));
    assert!(text.contains("rack    up     DPillar(2,3)  3  "), "{text}");

    assert_fails(rack.run("up -n 2 -k 2"), 1, "dpillar lab --name rack down");
    succeeded(rack.run("down"));
    succeeded(rack.0.run("down --name killed"));
    assert_fails(rack.run("status"), 1, "dpillar lab --name rack up");
    assert_eq!(rack.json("list"), json!({ "labs": [] }));
}

#[test]
fn exec_on_all_labels_each_line_and_fails_if_any_server_does() {
    let rack = Rack::up("-n 2 -k 3");
    let text = succeeded(rack.run("exec --all -- hostname"));
    let mut lines: Vec<_> = text.lines().collect();
    lines.sort();
    let expected = ["0:000 | dp-0-000", "1:000 | dp-1-000", "2:000 | dp-2-000"];
    assert_eq!(lines, expected);

    let script = "[ $(hostname) != dp-1-000 ] || { printf oops >&2; exit 3; }";
    let output = rack.run(&format!("exec --all --shell {script}"));
    let report = "1:000 | oops\n1:000 | exit status: 3\nerror: it failed on 1 of 3 servers\n";
    assert_fails(output, 1, report);
    assert_fails(rack.run("exec --all no-such-program"), 1, "cannot run");
    assert_fails(rack.run("exec --all"), 2, "name a program");
    assert_fails(rack.run("exec --all 0:000 -- true"), 2, "not both");
}

#[test]
fn reload_says_whether_each_file_is_in_force() {
    let rack = Rack::up("-n 2 -k 3");
    let routing = || rack.json("status")["servers"][0]["status"]["routing"].clone();
    rack.append("0-000.yaml", "routing: min");
    let valid = rack.append("1-000.yaml", "colour: blue");
    assert_fails(rack.run("reload"), 2, "unknown key `colour`");
    assert_eq!(routing(), "min-ecmp");
    fs::write(rack.file("1-000.yaml"), valid).unwrap();
    assert_eq!(succeeded(rack.run("reload")), "3 servers reloaded\n");
    assert_eq!(routing(), "min");

    rack.append("1-000.yaml", "datapath: { workers: 2 }");
    succeeded(rack.run("fail 2:000"));
    assert_fails(rack.run("reload"), 1, "not in force on 2 servers");
    let servers = &rack.json("reload dp-1-000 2:000")["servers"];
    assert_eq!(servers[0]["restart_needed"], true);
    assert_eq!(servers[1]["reloaded"], false);
    assert_fails(rack.run("reload 0:000/left"), 2, "is a cable");
}

#[test]
fn logs_are_merged_by_time_and_followed_until_the_lab_goes_down() {
    let rack = Rack::up("-n 4 -k 2 --servers 3");
    let own = succeeded(rack.run("logs dp-0-00"));
    assert!(own.contains("started server=0:00"), "{own}");
    let file = fs::read_to_string(rack.file("0-00.log")).unwrap();
    assert!(file.starts_with(&own), "{own}");
    let all = succeeded(rack.run("logs"));
    assert_eq!(all.matches("started server=").count(), 3, "{all}");
    let times = all.lines().map(|line| line.split(' ').nth(2).unwrap());
    assert!(times.is_sorted(), "{all}");
    assert_eq!(succeeded(rack.run("logs --all -n 1")).lines().count(), 3);

    let mut command = rack.0.command("--name rack logs --follow");
    command.stdout(Stdio::piped()).stderr(Stdio::null());
    let mut follower = command.spawn().unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines();
    lines.next().unwrap().unwrap();
    rack.append("1-00.yaml", "# A comment outlives a resize.");
    succeeded(rack.run("resize --servers 4"));
    assert!(rack.append("1-00.yaml", "").contains("# A comment"));
    let starts = lines.by_ref().map(Result::unwrap);
    let mut starts = starts.filter(|line| line.contains("started server="));
    assert!(starts.any(|line| line.contains("servers=4")));
    succeeded(rack.run("down"));
    assert!(follower.wait().unwrap().success());
}

#[test]
fn repair_and_fail_report_what_is_true() {
    let rack = Rack::up("-n 2 -k 3");
    let says = |arguments, expected: &str| assert_eq!(succeeded(rack.run(arguments)), expected);
    says("fail dp-1-000", "1:000 has failed\n");
    says(
        "fail 1:000 --how silent",
        "1:000 had failed already: its daemon is dead\n",
    );
    says("fail the left cable of 1:000", "1:000/left has failed\n");
    says(
        "repair 1:000/eth0",
        "1:000/left passes frames, but:
  the daemon of 1:000 is dead: repair it with `dpillar lab --name rack repair 1:000`\n",
    );

    let valid = rack.append("1-000.yaml", "colour: blue");
    assert_fails(rack.run("repair 1:000"), 1, "unknown key `colour`");
    assert_fails(rack.run("repair"), 1, "dpillar lab --name rack logs 1:000");
    fs::write(rack.file("1-000.yaml"), valid).unwrap();
    succeeded(rack.run("fail 1:000/right"));
    says(
        "repair 1:000",
        "the daemon of 1:000 runs, but:
  1:000/right is dead: repair it with `dpillar lab --name rack repair 1:000/right`\n",
    );
    says("repair 1:000/right", "1:000/right is repaired\n");
    let ports = &rack.json("status")["servers"][1]["status"]["ports"];
    assert_eq!([0, 1].map(|it| &ports[it]["neighbors_up"]), [1, 1]);
    let again = rack.run("repair 1:000/right");
    assert_eq!(again.stderr, b"note: 1:000/right was not broken\n");
}

#[test]
fn the_columns_of_status_line_up_with_and_without_colour() {
    let rack = Rack::up("-n 2 -k 6");
    succeeded(rack.run("fail 1:000000"));
    succeeded(rack.run("fail 3:000000 --how silent"));
    eventually("a server to be cut off", || {
        succeeded(rack.run("status")).contains("cut off")
    });
    for colour in ["", "1"] {
        let mut command = rack.0.command("--name rack status");
        command.env("CLICOLOR_FORCE", colour).env_remove("NO_COLOR");
        let text = succeeded(command.output().unwrap());
        assert_eq!(text.contains('\x1b'), !colour.is_empty());
        let visible = anstream::adapter::strip_str(&text).to_string();
        let starts = |line: &str| {
            let is_start = |&at: &usize| line[..at].ends_with("  ") && !line[at..].starts_with(' ');
            Vec::from_iter((0..line.len()).filter(is_start))
        };
        let columns: Vec<_> = visible.lines().map(starts).collect();
        assert_eq!(columns, vec![columns[0].clone(); 7], "{visible}");
    }
}
