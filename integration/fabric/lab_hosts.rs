//! A lab's servers as hosts: their names, and a program that relies on them.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::Value;

use crate::lab::assert_fails;
use dpillar_testing::home::LabHome;
use dpillar_testing::*;

#[test]
fn servers_have_host_names_and_resolve_each_other_as_the_lab_is_resized() {
    let machine = || ["/etc/hosts", "/proc/sys/kernel/hostname"].map(|it| std::fs::read(it).ok());
    let (home, before) = (LabHome::new(), machine());
    succeeded(home.run("up -n 4 -k 2 --servers 6 --absent dp-0-00"));
    assert_eq!(succeeded(home.run("exec 1:00 hostname")), "dp-1-00\n");
    succeeded(home.run("exec dp-1-00 -- ping -4 -c 1 dp-0-01"));
    succeeded(home.run("exec dp-1-00 -- ping -6 -c 1 dp-0-01"));
    succeeded(home.run("exec dp-1-00 -- ping -c 1 localhost"));
    assert_fails(home.run("exec dp-0-00 true"), 2, "0:00");

    // This program starts before the resize, and reads the file after it.
    let mut command = home.command("exec --shell 1:00 echo; read line; cat /etc/hosts");
    let pipes = command.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut program = pipes.spawn().unwrap();
    let mut lines = BufReader::new(program.stdout.take().unwrap()).lines();
    lines.next().unwrap().unwrap();
    let grown = succeeded(home.run("exec 1:00 dpillar lab resize --servers 8"));
    assert!(grown.contains("from 5 to 7 servers"), "{grown}");
    program.stdin.take().unwrap().write_all(b"\n").unwrap();
    let entries = lines.map(Result::unwrap);
    let entries: Vec<_> = entries.filter(|it| it.starts_with("10.77.")).collect();
    assert!(program.wait().unwrap().success());
    assert_eq!(entries.len(), 7, "{entries:?}");
    assert_eq!(entries[6], "10.77.0.8\tdp-1-11");
    succeeded(home.run("exec --all -- ping -c 1 dp-1-11"));
    assert_eq!(machine(), before);
}

#[test]
fn an_open_mpi_job_crosses_the_fabric() {
    const MESSAGE_BYTES: u64 = 512 << 10;
    let home = LabHome::new();
    succeeded(home.run("up -n 2 -k 4"));
    // The command of docs/reference/commands.md. No option tells Open MPI which network to use.
    let mut job = home.command("exec 0:0000 -- mpirun --allow-run-as-root --bind-to none");
    job.args(["--mca", "plm_rsh_agent", "dpillar lab exec --shell"]);
    job.args(["--mca", "mpi_yield_when_idle", "1", "--timeout", "120"]);
    job.args(["--host", "dp-0-0000,dp-2-0000", "NPopenmpi"]);
    let size = MESSAGE_BYTES.to_string();
    job.args(["-l", &size, "-u", &size, "-p", "0", "-n", "2"]);
    job.args(["-o", "/dev/null"]);
    let text = succeeded(job.output().unwrap());
    assert!(text.contains("1: dp-2-0000"), "{text}");

    // NetPIPE sends its message there and back twice, at least. Starting the job takes a few dozen
    // packets, and the two ranks are not neighbours.
    let least = 2 * MESSAGE_BYTES / 1500;
    let report: Value = serde_json::from_str(&succeeded(home.run("status --json"))).unwrap();
    let packets = |server: usize, path: &str| {
        let count = &report["servers"][server]["status"]["packets"][path];
        count.as_u64().unwrap()
    };
    for rank in [0, 2] {
        assert!(packets(rank, "originated") > least, "{report}");
        assert!(packets(rank, "delivered") > least, "{report}");
    }
    let forwarded = packets(1, "forwarded") + packets(3, "forwarded");
    assert!(forwarded > 2 * least, "{report}");
}
