//! `dpillar lab`, as a user runs it.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

/// A directory for labs, which takes down any that a failed test leaves in it.
struct Home(TempDir);

impl Home {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(DPILLAR);
        command.arg("lab").args(arguments.split(' '));
        command.env("DPILLAR_LAB_DIR", self.0.path());
        command
    }

    fn run(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    fn labs(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.0.path()).unwrap();
        entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect()
    }

    /// How many processes have this directory on their command line: keepers and daemons.
    fn processes(&self) -> usize {
        let entries = std::fs::read_dir("/proc").unwrap().flatten();
        let lines =
            entries.filter_map(|it| std::fs::read_to_string(it.path().join("cmdline")).ok());
        lines
            .filter(|line| line.contains(self.0.path().to_str().unwrap()))
            .count()
    }

    #[track_caller]
    fn assert_empty(&self) {
        assert_eq!(self.labs(), [""; 0]);
        eventually("the processes to end", || self.processes() == 0);
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        for name in self.labs() {
            self.run(&format!("down --name {name}"));
        }
    }
}

#[track_caller]
fn assert_fails(output: Output, code: i32, cause: &str) {
    assert_eq!(output.status.code(), Some(code), "{output:?}");
    assert!(
        String::from_utf8_lossy(&output.stderr).contains(cause),
        "{output:?}"
    );
}

#[test]
fn the_demo_runs_and_cleans_up() {
    let home = Home::new();
    let text = succeeded(home.run("demo"));
    for part in [
        "all 552 pairs answer",
        "hash checked",
        " is down",
        "Repaired: 0:000 -> ",
    ] {
        assert!(text.contains(part), "{text}");
    }
    home.assert_empty();
}

#[test]
fn two_labs_run_at_once_and_each_can_be_broken() {
    let home = Home::new();
    succeeded(home.run("up -n 4 -k 2"));
    succeeded(home.run("up -n 2 -k 3 --name other --rate 10mbit --mtu 9000 --no-key"));
    assert_fails(home.run("up -n 2 -k 2"), 1, "already up");
    succeeded(home.run("exec 0:00 -- ping -c 1 10.77.0.8"));
    succeeded(home.run("exec --name other 10.77.0.1 -- ping -c 1 -M do -s 8954 10.77.0.3"));
    assert!(succeeded(home.run("--name other exec 1,000 tc qdisc")).contains("rate 10Mbit"));
    assert_eq!(home.run("exec 0:00 -- false").status.code(), Some(1));
    assert_fails(home.run("exec 5:00 -- true"), 2, "column");
    assert_fails(home.run("fail 0:01 --how deaf"), 2, "cable");

    succeeded(home.run("fail 1:11/left"));
    succeeded(home.run("fail 0:01 --how silent"));
    eventually("both faults", || {
        let faults = succeeded(home.run("exec 0:00 -- dpillar faults"));
        faults.contains("left cable of 1:11") && faults.contains("server 0:01 is down")
    });
    assert!(succeeded(home.run("status")).contains("silent"));
    succeeded(home.run("repair"));
    assert_eq!(succeeded(home.run("status")).matches("healthy").count(), 8);
    succeeded(home.run("down"));
    assert_eq!(
        succeeded(home.run("status --name other"))
            .matches("healthy")
            .count(),
        3
    );
    succeeded(home.run("down --name other"));
    assert_fails(home.run("status"), 1, "no lab named");
    home.assert_empty();
}

#[test]
fn an_interrupted_or_failed_start_leaves_nothing() {
    let home = Home::new();
    for (lines, signal) in [
        (1, Signal::SIGINT),
        (2, Signal::SIGINT),
        (2, Signal::SIGKILL),
    ] {
        let mut command = home.command("demo");
        let mut demo = command
            .stderr(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let mut progress = BufReader::new(demo.stderr.take().unwrap()).lines();
        assert!(progress.nth(lines - 1).is_some());
        kill(Pid::from_raw(demo.id() as i32), signal).unwrap();
        assert!(!demo.wait().unwrap().success());
        if signal == Signal::SIGKILL {
            eventually("the keeper to notice", || home.labs().is_empty());
        }
        home.assert_empty();
    }
    assert_fails(home.run("up -n 4 -k 2 --hello 1ms"), 2, "5ms");
    assert_fails(home.run("up -n 16 -k 3"), 2, "512 at most");
    let precious = home.0.path().join("mine/precious");
    std::fs::create_dir_all(&precious).unwrap();
    assert_fails(home.run("up -n 2 -k 2 --name mine"), 1, "is no lab");
    assert_fails(home.run("down --name mine"), 1, "no lab named");
    std::fs::remove_dir(&precious).unwrap();
    succeeded(home.run("down --name mine"));
    home.assert_empty();
}

#[test]
fn a_lab_of_81_is_small_and_a_busy_cpu_takes_no_neighbour_down() {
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
fn a_user_without_root_runs_a_lab_or_is_told_why_not() {
    let home = Home::new();
    let root = home.0.path();
    std::fs::set_permissions(root, std::fs::Permissions::from_mode(0o777)).unwrap();
    std::fs::copy(DPILLAR, root.join("dpillar")).unwrap();
    // A private /dev/net, so that the machine's own device keeps its mode.
    let as_nobody = |mode: &str, script: &str| {
        let script = format!(
            "mount -t tmpfs -o dev none /dev/net; mknod -m {mode} /dev/net/tun c 10 200
             exec setpriv --reuid 65534 --regid 65534 --clear-groups sh -ec '{script}'"
        );
        let mut command = Command::new("unshare");
        command
            .args(["--mount", "sh", "-ec", &script])
            .current_dir(root);
        command
            .env("DPILLAR_LAB_DIR", Path::new(root).join("labs"))
            .output()
            .unwrap()
    };
    assert_fails(
        as_nobody("600", "./dpillar lab demo"),
        1,
        "chmod 666 /dev/net/tun",
    );
    let script = r#"trap "./dpillar lab down" EXIT; ./dpillar lab up -n 2 -k 4
        ./dpillar lab fail 1:0000/right; ./dpillar lab repair
        ./dpillar lab exec 0:0000 -- ping -c 1 10.77.0.3"#;
    assert!(succeeded(as_nobody("666", script)).contains("1 received"));
    eventually("the processes to end", || home.processes() == 0);
}

#[test]
fn the_live_experiment_agrees_with_the_prediction() {
    let home = Home::new();
    let plots = TempDir::new().unwrap();
    let arguments = "experiment -n 4 -k 2 --routing sp,min-ecmp --rate 1mbit --trial 500ms --json";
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
        for [measured, predicted] in links.chain([&routing["hops"]]).map(figures) {
            assert!(
                (measured - predicted).abs() <= 0.05 * predicted.max(2.0),
                "{text}"
            );
        }
    }
    assert!(plots.path().join("live-throughput.svg").exists());
    home.assert_empty();
}
