//! The manual's rolling restart, as it is printed, with stand-ins for ssh and systemctl.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::{Command, Stdio};

use dpillar_lab::Lab;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::wiring::CableSettings;
use dpillar_topology::membership::Membership;
use dpillar_topology::{Fabric, Port, Server};
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;

use dpillar_testing::*;

/// Runs the command here, against the daemon of the host that is named.
const SSH: &str = r#"#!/bin/sh
until [ "${1#root@}" != "$1" ]; do shift; done
export HOST="${1#root@}" DPILLAR_SOCKET="$PWD/${1#root@}.sock"
shift
exec sh -c "$*"
"#;
/// Asks the test for the restart, and waits until it is done.
const SYSTEMCTL: &str = r#"#!/bin/sh
echo "systemctl $* on $HOST"
read -r _ <restarted
"#;

#[test]
fn the_rolling_restart_passes_a_server_that_was_down_and_stops_at_one_that_gets_worse() {
    let members = Membership::first(Fabric::new(4, 2).unwrap(), 4).unwrap();
    let lab = started(wired_for(members, CableSettings::default()), |_| ());
    let workdir = tempfile::tempdir().unwrap();
    prepare(&lab, workdir.path());
    let dead = server(&lab, "0:01");
    lab.fail(LabPart::Server(dead), FailureMode::Dead).unwrap();
    let has_noticed = |it| it == dead || lab.status(it).unwrap().unreachable == 1;
    eventually("the loss", || lab.members.servers().all(has_noticed));
    let impatient = cli(&lab, Server(0), "wait -W 0");
    assert_eq!(impatient.status.code(), Some(1), "{impatient:?}");

    let (restarted, said) = roll(&lab, workdir.path(), "30s", |_| ());
    assert_eq!(restarted, ["dp-0-00", "dp-1-00", "dp-1-01"], "{said}");
    assert_eq!(said.matches("no worse than before").count(), 3, "{said}");
    assert!(said.contains("skipping dp-0-01"), "{said}");

    let lose_a_nic = |server| {
        let nic = "eth9".parse().unwrap();
        lab.configure(server, |it| it.interfaces[Port::Right] = nic)
            .unwrap();
    };
    let (restarted, said) = roll(&lab, workdir.path(), "2s", lose_a_nic);
    assert_eq!(restarted, ["dp-0-00"], "{said}");
    for words in ["0:00 is worse than before", "eth9", "stopping at dp-0-00"] {
        assert!(said.contains(words), "{said}");
    }
}

/// Puts a plan of the lab, the stand-ins and a link to each daemon's socket into `workdir`.
fn prepare(lab: &Lab, workdir: &Path) {
    let mut plan = Command::new(dpillar_binary());
    plan.args("plan -n 4 -k 2 --servers 4 --out rack".split(' '));
    succeeded(plan.current_dir(workdir).output().unwrap());
    for (name, script) in [("ssh", SSH), ("systemctl", SYSTEMCTL)] {
        fs::write(workdir.join(name), script).unwrap();
        fs::set_permissions(workdir.join(name), fs::Permissions::from_mode(0o755)).unwrap();
    }
    symlink(dpillar_binary(), workdir.join("dpillar")).unwrap();
    for server in lab.members.servers() {
        let host = format!("dp-{}", lab.fabric.name(server).replace(':', "-"));
        symlink(
            lab.file(server, "sock"),
            workdir.join(format!("{host}.sock")),
        )
        .unwrap();
    }
    nix::unistd::mkfifo(&workdir.join("restarted"), Mode::S_IRWXU).unwrap();
}

/// Runs the manual's loop, and calls `change` while each daemon is stopped. Returns the hosts that
/// were restarted, and all that was printed.
fn roll(
    lab: &Lab,
    workdir: &Path,
    timeout: &str,
    change: impl Fn(Server),
) -> (Vec<String>, String) {
    let manual = fs::read_to_string("docs/guide/deployment.md").unwrap();
    let section = manual.split_once("## Restart a rack").unwrap().1;
    let script = section.split("```").nth(1).unwrap().strip_prefix("sh");
    let wait = format!("dpillar wait -W {timeout}");
    let script = script.unwrap().replace("dpillar wait", &wait);

    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("exec 2>&1; {script}")]);
    shell.env("PATH", format!("{}:/usr/bin:/bin", workdir.display()));
    let shell = shell.current_dir(workdir).stdout(Stdio::piped()).spawn();
    let mut shell = shell.unwrap();
    let (mut restarted, mut said) = (Vec::new(), String::new());
    for line in BufReader::new(shell.stdout.take().unwrap()).lines() {
        let line = line.unwrap();
        if let Some(host) = line.strip_prefix("systemctl restart dpillar on ") {
            let server = server(lab, host);
            lab.stop(server, Signal::SIGTERM).unwrap();
            change(server);
            lab.start([server]).unwrap();
            let pipe = fs::File::options()
                .write(true)
                .open(workdir.join("restarted"));
            pipe.unwrap().write_all(b"\n").unwrap();
            restarted.push(host.to_owned());
        }
        said += &(line + "\n");
    }
    shell.wait().unwrap();
    (restarted, said)
}
