//! The output and the exit status of the commands that need no running daemon.

use dpillar_testing::home::LabHome;
use serde_json::{Map, Value, json};
use tempfile::TempDir;

use crate::binary::{Binary, outcome};
use crate::compare::{assert_kept, differences};

/// They run in this order, in one directory.
pub const COMMANDS: &[&str] = &[
    "route -n 4 -k 3 0:000 1:110 --json",
    "route -n 4 -k 3 --flow 7 10.77.0.1 fd77::8 --json",
    "route -n 6 -k 4 --routing min 0:0000 2:1221 --json",
    "route -n 24 -k 2 --routing sp 0:0.10 1:11.3 --json",
    "route -n 4 -k 3 --routing sp-anticlockwise 0:000 1:110 --json",
    "route -n 4 -k 3 0:000 0:000 --json",
    "route -n 5 -k 3 0:000 1:110 --json",
    "analyze -n 4 -k 3 --routing sp,min,min-ecmp --json",
    "analyze -n 4 -k 3 --flows 5000 --latency paper --seed 7 --json",
    "analyze -n 4 -k 3 --fail cables,servers,switches --percent 10 --pairs 500 --json",
    "analyze --topology dcell -n 4 -k 1 --json",
    "analyze --topology ficonn -n 4 -k 1 --json",
    "analyze --paper --json",
    "analyze -n 4 -k 2 --csv",
    "plan -n 4 -k 3 --out rack --json",
    "plan -n 4 -k 3 --out rack --json --routing min",
    "plan -n 4 -k 2 --out rack --json --force --ipv4 10.9.0.0/24 --ipv6 off",
    "plan -n 4 -k 2 --out testbed --compose --json",
    "check --config rack/servers/dp-1-10.yaml --json",
    "cni --config rack/servers/dp-1-10.yaml --pool 10.244.0.0/16",
    "plan --servers 20 --absent 1:00 --kernel tc --out partial --json",
    "check --config partial/servers/dp-0-00.yaml --json",
    "check --config missing.yaml --json",
    "keygen new.key",
    "keygen --out new.key",
    "status --socket missing.sock --json",
    "completions bash",
    "man --out pages",
    "--version",
];

pub const LAB_COMMANDS: &[&str] = &[
    "lab up -n 2 -k 2 --rate 100mbit --hello 200ms",
    "lab status --json",
    "lab list --json",
    "lab reload --json",
    "lab exec 0:00 -- false",
    "lab fail 1:00/left --how silent",
    "lab repair",
    "lab down",
    "lab experiment -n 2 -k 3 --routing min --rate 1mbit --trial 100ms --json",
];

fn observe(binary: Binary) -> Value {
    let directory = TempDir::new().unwrap();
    let mut answers = Map::new();
    for arguments in COMMANDS {
        // A new plan for a number of servers is open, unless it is asked for the release's shape.
        let line = match binary {
            Binary::Today => arguments.replace("plan --servers", "plan --fixed-n --servers"),
            Binary::Released => arguments.to_string(),
        };
        let output = binary.run_in(directory.path(), &line);
        let mut answer = outcome(&output);
        if arguments.ends_with("--csv") {
            let text = String::from_utf8(output.stdout).unwrap();
            answer["heading"] = text.lines().next().into();
            answer["lines"] = text.lines().skip(1).collect();
        }
        answers.insert(format!("dpillar {arguments}"), answer);
    }
    answers.into()
}

fn observe_lab(binary: Binary) -> Value {
    let home = LabHome::new();
    let directory = home.0.path().to_str().unwrap();
    let mut answers = json!({});
    for arguments in LAB_COMMANDS {
        let mut command = binary.command(arguments);
        let mut output = command.env("DPILLAR_LAB_DIR", directory).output().unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        output.stdout = without_pid(&text.replace(directory, "$DPILLAR_LAB_DIR")).into();
        answers[format!("dpillar {arguments}")] = outcome(&output);
    }
    answers
}

/// Namespaces are named by paths in `/proc` of the one process that holds them.
fn without_pid(text: &str) -> String {
    let after = text.split_once("/proc/").map(|(_, rest)| rest);
    match after.and_then(|rest| rest.split_once('/')) {
        Some((pid, _)) => text.replace(&format!("/proc/{pid}/"), "/proc/PID/"),
        None => text.into(),
    }
}

#[test]
fn commands_answer_as_they_did() {
    let [released, today] = Binary::BOTH.map(observe);
    assert_kept(&released, &today);
}

#[test]
fn an_open_plan_differs_only_in_its_n_and_the_shapes_that_it_weighs() {
    let [released, today] = Binary::BOTH.map(|binary| {
        let directory = TempDir::new().unwrap();
        let plan = "plan --servers 20 --absent 1:00 --out rack --json";
        outcome(&binary.run_in(directory.path(), plan))["json"].take()
    });
    let found = differences(&released, &today);
    let mut keys = Vec::from_iter(found.iter().filter_map(|it| it.split(' ').next()));
    keys.sort_unstable();
    // The throughput moves a little, as the choice among equal detours follows the servers' indices.
    let ratio = today["abt"].as_f64().unwrap() / released["abt"].as_f64().unwrap();
    assert!((0.98..1.02).contains(&ratio), "{ratio}");
    assert_eq!(
        keys,
        ["abt", "grows_to", "n", "reason", "weighed"],
        "{found:?}"
    );
}

#[test]
fn the_lab_answers_as_it_did() {
    let [released, today] = Binary::BOTH.map(observe_lab);
    assert_kept(&released, &today);
}
