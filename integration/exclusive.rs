//! Tests that need the machine to themselves, and so take turns.

mod support;

use std::process::Command;
use std::sync::Mutex;

use serde_json::Value;
use tempfile::TempDir;

use support::home::Home;
use support::*;

static MACHINE: Mutex<()> = Mutex::new(());

#[test]
fn a_lab_of_81_is_small_and_a_busy_cpu_takes_no_neighbour_down() {
    let _turn = MACHINE.lock();
    let home = Home::new();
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

#[test]
fn the_live_experiment_agrees_with_the_prediction() {
    let _turn = MACHINE.lock();
    let home = Home::new();
    let plots = TempDir::new().unwrap();
    let arguments = "experiment -n 4 -k 2 --rate 1mbit --trial 500ms --json";
    let text = succeeded(
        home.command(arguments)
            .arg("--svg")
            .arg(plots.path())
            .output()
            .unwrap(),
    );
    let report: Value = serde_json::from_str(&text).unwrap();
    for routing in report["routings"].as_array().unwrap() {
        let figures = |pair: &Value| ["measured", "predicted"].map(|it| pair[it].as_f64().unwrap());
        let links = routing["links"]
            .as_array()
            .unwrap()
            .iter()
            .map(|link| &link["mean_flows"]);
        // Hellos are subtracted at their mean rate, but come six at a time.
        let hellos = 6.0 / routing["flows_per_pair"].as_f64().unwrap();
        for [measured, predicted] in links.chain([&routing["hops"]]).map(figures) {
            assert!(
                (measured - predicted).abs() <= 0.05 * predicted.max(2.0) + hellos,
                "{text}"
            );
        }
        // Without the links' limit, the search would end a fifth above the prediction.
        let [carried, bound] = figures(&routing["throughput"]);
        assert!((0.25..1.1).contains(&(carried / bound)), "{text}");
    }
    assert!(plots.path().join("live-throughput.svg").exists());
    home.assert_empty();
}
