//! `dpillar lab`, as a user runs it.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use dpillar_lab::Lab;
use dpillar_topology::Server;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use dpillar_testing::home::LabHome;
use dpillar_testing::*;

/// Runs `dpillar lab` on a lab that the test built. `arguments` are split at spaces.
pub fn lab_cli(lab: &Lab, arguments: &str) -> Output {
    let mut command = Command::new(dpillar_binary());
    command.arg("lab").args(arguments.split(' '));
    command.env("DPILLAR_LAB", &lab.lab_directory.name);
    command.output().unwrap()
}

#[track_caller]
pub fn assert_fails(output: Output, code: i32, cause: &str) {
    assert_eq!(output.status.code(), Some(code), "{output:?}");
    assert!(
        String::from_utf8_lossy(&output.stderr).contains(cause),
        "{output:?}"
    );
}

#[test]
fn the_demo_runs_and_cleans_up() {
    let home = LabHome::new();
    let text = succeeded(home.run("demo"));
    for part in [
        "all 552 pairs answer",
        "hash checked",
        "one connection carries",
        " is down",
        "Repaired: 0:000 -> ",
    ] {
        assert!(text.contains(part), "{text}");
    }
    home.assert_empty();
}

#[test]
fn the_demo_runs_on_the_kernel_path() {
    let home = LabHome::new();
    let text = succeeded(home.run("demo --kernel xdp"));
    for part in ["in the kernel, in XDP", "hash checked", "Repaired: "] {
        assert!(text.contains(part), "{text}");
    }
    let summary = text.lines().find(|it| it.starts_with("Kernel:")).unwrap();
    let numbers = summary.split(' ').filter_map(|it| it.parse::<u64>().ok());
    let [all, visits] = numbers.collect::<Vec<_>>().try_into().unwrap();
    assert!(visits < all / 100, "{summary}");
    home.assert_empty();
}

#[test]
fn two_labs_run_at_once_and_each_can_be_broken() {
    let home = LabHome::new();
    succeeded(home.run("up -n 4 -k 2"));
    succeeded(home.run("up -n 2 -k 3 --name other --rate 10mbit --mtu 9000 --no-key"));
    // The checks that no process is left rely on this count.
    assert!(home.processes() >= 8 + 3);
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
    succeeded(home.run("exec 1:00 -- dpillar drain"));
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
    let home = LabHome::new();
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
            eventually("the supervisor to notice", || home.labs().is_empty());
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
fn a_user_without_root_runs_a_lab_or_is_told_why_not() {
    let home = LabHome::new();
    let root = home.0.path();
    std::fs::set_permissions(root, std::fs::Permissions::from_mode(0o777)).unwrap();
    std::fs::copy(dpillar_binary(), root.join("dpillar")).unwrap();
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
        ./dpillar lab fail 1:0000/right; ./dpillar lab fail 1:0000/left --loss 3%
        ./dpillar lab repair; ./dpillar lab exec --all -- hostname
        ./dpillar lab exec 0:0000 -- ping -c 1 dp-2-0000"#;
    let text = succeeded(as_nobody("666", script));
    for part in ["3:0000 | dp-3-0000", "1 received"] {
        assert!(text.contains(part), "{text}");
    }
    eventually("the processes to end", || home.processes() == 0);
}

#[test]
#[ignore = "long: it needs the machine to itself"]
fn a_lab_of_81_is_small_and_a_busy_cpu_takes_no_neighbour_down() {
    let lab = lab(6, 3);
    let losses = || total(&lab, "dpillar_neighbor_losses_total");
    let before = losses();
    let spin = |keep_running: &KeepRunning| while keep_running() {};
    // It sends as many in about fifteen hold times.
    meanwhile([spin; 4], || await_control_frames(&lab, Server(0), 120));
    assert_eq!(losses(), before);
    for server in everyone(&lab) {
        // The tests' unoptimised code is far larger than a release's, for which this leaves 12 MiB.
        let daemon = pid(&lab, server);
        assert!(resident_kib(daemon) < code_kib(daemon) + (20 << 10));
    }
}
