//! `lab exec`: runs a program as if on one of a lab's servers, or on each.

use std::ffi::{OsStr, OsString};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Once;
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use dpillar_lab::faults::LabPart;
use dpillar_lab::{Lab, Place, hosts, lab_directory, parse_server};
use dpillar_sys::process::tie_to_parent;
use dpillar_topology::Server;
use nix::mount::{MsFlags, mount};
use nix::sys::signal::Signal;

use super::selection::label;
use crate::cli::error::usage;
use crate::cli::output;

/// With `--all`, a longer line is printed in pieces, each with its label.
const MAX_LINE_BYTES: u64 = 64 << 10;

/// Run a program on one of a lab's servers, or on all
///
/// It has that server's network and host name, and resolves the others' host names. There
/// `dpillar status` and its like ask that server's daemon. The exit status is the program's.
#[derive(clap::Args)]
#[command(
    override_usage = "\
dpillar lab exec [OPTIONS] <SERVER> [--] <COMMAND>...
       dpillar lab exec [OPTIONS] --all [--] <COMMAND>...",
    after_help = "\
Examples:
  dpillar lab exec 0:000 -- ping -c 3 dp-1-110
  dpillar lab exec 0:000 -- dpillar traceroute 1:110
  dpillar lab exec --all -- dpillar faults
  dpillar lab exec switches -- tcpdump -i s0r"
)]
pub struct Args {
    /// A server's name, host name or address, or `switches` for the namespace of the bridges
    #[arg(required_unless_present = "all")]
    server: Option<OsString>,
    /// The program and its arguments
    #[arg(
        required_unless_present = "all",
        trailing_var_arg = true,
        allow_hyphen_values = true
    )]
    command: Vec<OsString>,
    /// Run it on every server at once, with no input. Each line of output starts with its server's
    /// name, and the exit status is 1 if it fails on any
    #[arg(long)]
    all: bool,
    /// Join the words and give them to a shell, as ssh does. This suits mpirun and rsync
    #[arg(long)]
    shell: bool,
}

pub fn run(lab: &Lab, args: Args) -> Result<()> {
    let mut words: Vec<_> = args.server.into_iter().chain(args.command).collect();
    // With --all, what clap took for the server is the program.
    let place = if args.all {
        let Some(word) = words.first().map(|word| word.to_string_lossy()) else {
            return Err(usage("name a program to run, as in `--all -- hostname`"));
        };
        if parse_server(&lab.members, &word).is_ok() {
            return Err(usage(format!("give either --all or {word}, not both")));
        }
        None
    } else {
        Some(parse_place(lab, &words.remove(0).to_string_lossy())?)
    };
    if args.shell {
        words = vec!["sh".into(), "-c".into(), words.join(OsStr::new(" "))];
    }
    let Some(place) = place else {
        return run_on_all(lab, &words);
    };
    let error = enter(lab, place, &words)?.exec();
    Err(error).with_context(|| format!("cannot run {}", words[0].display()))
}

/// Parses the server argument. All the switches share one namespace, so the name of any switch
/// selects that.
fn parse_place(lab: &Lab, text: &str) -> Result<Place> {
    if text == "switches" || matches!(LabPart::parse(&lab.members, text), Ok(LabPart::Switch(_))) {
        return Ok(Place::Switches);
    }
    Ok(parse_server(&lab.members, text).map_err(usage)?.into())
}

/// Moves the calling thread into the namespaces of `place`, and returns the command that is to be
/// started there.
fn enter(lab: &Lab, place: Place, words: &[OsString]) -> Result<Command> {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    command.env("PATH", path_with_this_binary()?);
    command.env("DPILLAR_LAB", &lab.lab_directory.name);
    if let Some(base) = lab.lab_directory.directory.parent() {
        command.env("DPILLAR_LAB_DIR", base);
    }
    lab.enter(place)?;
    // A container may forbid mounts. The program then runs without its own /sys and host names.
    let isolated = hosts::isolate_mounts().map(|()| {
        // /sys lists the network devices of the namespace in which it was mounted.
        let sysfs = Some("sysfs");
        let _ = mount(sysfs, "/sys", sysfs, MsFlags::empty(), None::<&str>);
    });
    if let Place::Server(server) = place {
        command.env("DPILLAR_SOCKET", lab.file(server, "sock"));
        command.env("DPILLAR_CONFIG", lab.file(server, "yaml"));
        command.env("HOSTNAME", lab.host_name(server));
        if let Err(error) = isolated.and_then(|()| lab.take_host_name(server)) {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| output::warning(format!("host names will not work: {error:#}")));
        }
    }
    Ok(command)
}

/// `PATH` with this binary's directory in front, so that `dpillar` means this binary.
fn path_with_this_binary() -> Result<OsString> {
    let own = env::current_exe()?;
    let path = env::var_os("PATH").unwrap_or_default();
    let directories = own.parent().map(Into::into).into_iter();
    Ok(env::join_paths(directories.chain(env::split_paths(&path)))?)
}

/// Runs the program on every server at once, from a thread each, and reports where it failed.
fn run_on_all(lab: &Lab, words: &[OsString]) -> Result<()> {
    lab_directory::raise_descriptor_limit()?;
    let outcomes: Vec<_> = thread::scope(|scope| {
        let start = |server| scope.spawn(move || run_labelled(lab, server, words));
        let threads: Vec<_> = lab.members.servers().map(start).collect();
        let join = |thread: thread::ScopedJoinHandle<_>| thread.join().expect("it does not panic");
        threads.into_iter().map(join).collect()
    });
    let statuses = outcomes.into_iter().collect::<Result<Vec<_>>>()?;
    let outcomes = lab.members.servers().zip(statuses);
    let failures: Vec<_> = outcomes.filter(|(_, status)| !status.success()).collect();
    for (server, status) in &failures {
        output::remark(format!("{}{status}", label(lab, *server)));
    }
    let failed = failures.len();
    let all = lab.members.count();
    ensure!(failed == 0, "it failed on {failed} of {all} servers");
    Ok(())
}

/// Runs the program on one server, and copies its output with that server's label. The calling
/// thread stays in the server's namespaces.
fn run_labelled(lab: &Lab, server: Server, words: &[OsString]) -> Result<ExitStatus> {
    let mut command = enter(lab, server.into(), words)?;
    command.stdin(Stdio::null());
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let child = tie_to_parent(&mut command, Signal::SIGTERM).spawn();
    let mut child = child.with_context(|| format!("cannot run {}", words[0].display()))?;
    let pipes = child.stdout.take().zip(child.stderr.take());
    let (stdout, stderr) = pipes.context("the program has no output")?;
    let label = label(lab, server);
    let copied = thread::scope(|scope| {
        scope.spawn(|| copy_lines(stderr, io::stderr(), &label));
        copy_lines(stdout, io::stdout(), &label)
    });
    let status = child.wait()?;
    match copied {
        Ok(()) => Ok(status),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(output::StdoutClosed.into()),
        Err(error) => Err(error).context("cannot write to standard output"),
    }
}

/// Copies lines with `label` in front of each. A line is written in one call, so that the lines of
/// different servers do not mix.
fn copy_lines(from: impl Read, mut to: impl Write, label: &str) -> io::Result<()> {
    let mut from = BufReader::new(from);
    loop {
        let mut line = Vec::from(label);
        let length = from
            .by_ref()
            .take(MAX_LINE_BYTES)
            .read_until(b'\n', &mut line)?;
        if length == 0 {
            return Ok(());
        }
        if !line.ends_with(b"\n") {
            line.push(b'\n');
        }
        to.write_all(&line)?;
    }
}
