//! A pipe, a device, a directory or a socket where a command expects a file.

use std::fs;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;
use std::process::Command;

use nix::sys::stat::Mode;

use crate::workdir::{SMALL, Workdir};

impl Workdir {
    /// The exit status and standard error of a script, which is ended if it hangs.
    fn script(&self, script: &str) -> (Option<i32>, String) {
        let mut command = Command::new("timeout");
        command.args(["30", "bash", "-c"]);
        command.arg(script.replace("dpillar ", "\"$0\" "));
        command.arg(env!("CARGO_BIN_EXE_dpillar"));
        let output = command.current_dir(self.path("")).output().unwrap();
        let errors = String::from_utf8(output.stderr).unwrap();
        (output.status.code(), errors)
    }

    /// Puts something that is no ordinary file at `path`.
    fn make(&self, kind: &str, path: &str) {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        if path.exists() {
            fs::remove_file(&path).unwrap();
        }
        match kind {
            "named pipe" => nix::unistd::mkfifo(&path, Mode::S_IRWXU).unwrap(),
            "directory" => fs::create_dir(path).unwrap(),
            "socket" => drop(UnixListener::bind(path).unwrap()),
            _ => symlink("/dev/zero", path).unwrap(),
        }
    }
}

#[test]
fn every_command_says_what_it_found_in_place_of_a_file() {
    let again = "plan --servers 7 --out rack --force";
    let reads = [
        ("odd", "check odd"),
        ("odd", "cni -c odd --pool 10.244.0.0/16"),
        ("odd", "plan -n 4 -k 2 --out other --key odd"),
        ("odd", "wait --socket none --baseline odd"),
        (
            "odd",
            "cni -c rack/servers/dp-0-00.yaml --pool 10.244.0.0/16 --out odd",
        ),
        (
            "rack/servers/keys/fabric.key",
            "check rack/servers/dp-0-00.yaml",
        ),
        ("rack/servers/dp-0-00.yaml", again),
        ("rack/keys/fabric.key", again),
        ("rack/.dpillar-plan", again),
        ("rack/new-cables.csv", again),
        ("rack/hosts", again),
        ("rack/rack.yaml", again),
    ];
    let writes = [
        ("odd", "route -n 4 -k 2 0:00 1:11 --svg odd"),
        ("man/dpillar.1", "man --out man"),
        (
            "plots/growth-hops.svg",
            "analyze -n 4 -k 2 --growth --svg plots",
        ),
    ];
    let answers = |kind, (path, line): (&str, &str)| {
        let workdir = Workdir::new();
        workdir.ok(SMALL);
        workdir.make(kind, path);
        let (status, errors) = workdir.script(&format!("dpillar {line}"));
        let is_named = errors.contains(&format!("it is a {kind}"));
        assert!(
            matches!(status, Some(1 | 2)) && is_named,
            "{line}: {errors}"
        );
    };
    // Each named pipe is given a second to get its other end.
    std::thread::scope(|scope| {
        for kind in ["named pipe", "directory", "socket", "device"] {
            let writes = writes.into_iter().filter(|_| kind != "device");
            let cases = reads.into_iter().chain(writes);
            cases.for_each(|case| drop(scope.spawn(move || answers(kind, case))));
        }
    });
}

#[test]
fn a_pipe_whose_other_end_is_there_works() {
    let workdir = Workdir::new();
    workdir.ok(SMALL);
    workdir.make("named pipe", "pipe");
    let (file, route) = ("rack/servers/dp-0-00.yaml", "route -n 4 -k 2 0:00 1:11");
    for script in [
        format!("dpillar check <(cat {file})"),
        format!("cat {file} | dpillar check /dev/stdin"),
        format!("dpillar check /dev/stdin <{file}"),
        format!("exec 3<>pipe; cat {file} >&3; exec 4<pipe 3>&-; dpillar check pipe"),
        format!("dpillar {route} --svg /dev/stdout | grep '</svg>'"),
        "dpillar plan -n 4 -k 2 --out other --key <(cat rack/keys/fabric.key)".into(),
    ] {
        let (status, errors) = workdir.script(&script);
        assert_eq!(status, Some(0), "{script}: {errors}");
    }
    let (status, errors) = workdir.script("exec 3<>pipe; dpillar check pipe");
    assert_eq!(status, Some(2));
    assert!(errors.contains("its writer has not finished"), "{errors}");
}
