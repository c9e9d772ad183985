//! Tests that need the machine to themselves, and so take turns.

use std::process::Command;
use std::sync::Mutex;

use dpillar_testing::home::LabHome;
use dpillar_testing::*;
use serde_json::Value;
use tempfile::TempDir;

static MACHINE: Mutex<()> = Mutex::new(());

#[test]
fn a_lab_of_81_is_small_and_a_busy_cpu_takes_no_neighbour_down() {
    let _turn = MACHINE.lock();
    let home = LabHome::new();
    succeeded(home.run("up -n 6 -k 3"));
    let status: Value = serde_json::from_str(&succeeded(home.run("status --json"))).unwrap();
    let servers = status["servers"].as_array().unwrap();
    let losses = || -> usize {
        let log = |it: &Value| std::fs::read_to_string(it["log"].as_str().unwrap()).unwrap();
        servers
            .iter()
            .map(|it| log(it).matches("neighbour lost").count())
            .sum()
    };
    let before = losses();
    let spin = || {
        Command::new("timeout")
            .args(["5", "sh", "-c", "while :; do :; done"])
            .spawn()
    };
    let cores = std::thread::available_parallelism().unwrap().get();
    let spinners: Vec<_> = (0..2 * cores).map(|_| spin().unwrap()).collect();
    spinners.into_iter().for_each(|mut it| drop(it.wait()));
    assert_eq!((servers.len(), losses()), (81, before));
    for server in servers {
        assert!(resident_kib(server["pid"].as_u64().unwrap() as u32) < 32 << 10);
    }
}

/// A stall of the machine makes a trial lose packets, which lowers the rate that is found, so a
/// routing gets this many attempts. A fault in forwarding is there in all of them.
const ATTEMPTS: usize = 4;
/// How far the measured hops and link loads may be from the predicted ones.
const LOAD_TOLERANCE: f64 = 0.03;
/// The least share of the predicted rate that must be carried. `min-ecmp` reaches about 95%,
/// because its random choices load some links more than the mean.
const LEAST_SHARE: f64 = 0.9;
/// The most that may be. The links' token buckets start full, which adds 2% to so short a trial.
/// If the links had no limit at all, the search would end a fifth above the prediction.
const MOST_SHARE: f64 = 1.05;

#[test]
fn the_live_experiment_agrees_with_the_prediction() {
    let _turn = MACHINE.lock();
    let mut pending = vec!["sp", "min", "min-ecmp"];
    let mut disagreements = Vec::new();
    for _ in 0..ATTEMPTS {
        let results = run_experiment(&pending);
        for result in results {
            let share = share_carried(&result);
            assert!(share < MOST_SHARE, "{result}");
            if share >= LEAST_SHARE && loads_agree(&result) {
                pending.retain(|&routing| result["routing"] != routing);
            } else {
                disagreements.push(result.to_string());
            }
        }
        if pending.is_empty() {
            break;
        }
    }
    assert!(
        pending.is_empty(),
        "{pending:?}: {}",
        disagreements.join("\n")
    );
}

/// Runs a small experiment, in which one lab is restarted with each routing in turn. Returns each
/// routing's part of the report.
fn run_experiment(routings: &[&str]) -> Vec<Value> {
    let home = LabHome::new();
    let plots = TempDir::new().unwrap();
    let mut command = home.command("experiment -n 4 -k 2 --rate 1mbit --trial 500ms --json");
    command.args(["--routing", &routings.join(",")]);
    command.arg("--svg").arg(plots.path());
    let report: Value = serde_json::from_str(&succeeded(command.output().unwrap())).unwrap();
    assert!(plots.path().join("live-throughput.svg").exists());
    home.assert_empty();
    report["routings"].as_array().unwrap().clone()
}

fn measured(figure: &Value) -> f64 {
    figure["measured"].as_f64().unwrap()
}

fn predicted(figure: &Value) -> f64 {
    figure["predicted"].as_f64().unwrap()
}

fn share_carried(result: &Value) -> f64 {
    measured(&result["throughput"]) / predicted(&result["throughput"])
}

/// Whether the mean path length, and the load on each of the four kinds of link, are as predicted.
fn loads_agree(result: &Value) -> bool {
    let error = |figure: &Value| (measured(figure) - predicted(figure)).abs();
    // Control frames count as load too. Hellos are subtracted at their mean rate, but come six at
    // a time, and the neighbours' reports of their counts add about as many frames again.
    let control_frames = 12.0 / result["flows_per_pair"].as_f64().unwrap();
    let links = result["links"].as_array().unwrap();
    assert_eq!(links.len(), 4, "{result}");
    let link_agrees = |link: &Value| {
        let flows = &link["mean_flows"];
        error(flows) <= LOAD_TOLERANCE * predicted(flows) + control_frames
    };
    let hops = &result["hops"];
    error(hops) <= LOAD_TOLERANCE * predicted(hops) && links.iter().all(link_agrees)
}
