//! The guest's side. This same test binary runs there as process 1, and executes the requests
//! that come over a serial port, one line of JSON each.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dpillar_api::{self as api, Request};
use dpillar_lab::{WAIT_TIMEOUT, wait_for};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::exchange::Responder;
use dpillar_testing::field;

pub const DAEMON: &str = "/host/dpillar";
pub const SOCKET: &str = "/run/dpillar.sock";
pub const KEY_FILE: &str = "/run/fabric.key";
const CONFIG: &str = "/run/dpillar.yaml";
/// Serial ports. The first leads to a socket on the host, and the others to files.
const LINE: &str = "/dev/vport0p1";
const DAEMON_LOG: &str = "/dev/vport0p2";
const KERNEL_LOG: &str = "/dev/vport0p3";
/// An environment variable that only the guest has.
const IN_GUEST: &str = "DPILLAR_IN_GUEST";

/// Each is answered with a `Result<_, String>`.
#[derive(Debug, Serialize, Deserialize)]
pub enum AgentRequest {
    /// Runs a script, and answers with its output.
    Shell(String),
    /// Starts the daemon with these files' contents.
    Start { config: String, key: String },
    /// Ends the daemon with SIGTERM, after which it must exit with success.
    Stop,
    /// Ends the daemon with SIGKILL.
    Kill,
    /// Answers with the daemon's status.
    Status,
    /// Answers with the bytes that each of the daemon's workers has written to `dp0`.
    Workers,
    /// Answers once the driver says that this NIC has no carrier.
    AwaitCarrierLoss { nic: String },
}

#[derive(Default)]
struct Agent {
    daemon: Option<Child>,
}

/// The end of the kernel's command line, which makes the guest run the calling test with
/// [`IN_GUEST`] set. The test harness names each thread after its test.
pub fn boot_arguments() -> String {
    let thread = std::thread::current();
    let test = thread.name().unwrap();
    format!("{IN_GUEST}=1 -- --exact {test} --include-ignored --nocapture")
}

/// Every test calls this first. On the host it does nothing, and in the guest it never returns.
pub fn take_over_in_guest() {
    if std::env::var_os(IN_GUEST).is_some() {
        let outcome = Agent::default().serve();
        panic!("the agent has stopped: {outcome:?}");
    }
}

impl Agent {
    fn serve(&mut self) -> Result<()> {
        let _responder = Responder::start()?;
        let line = open_port(LINE)?;
        let kernel_log = open_port(KERNEL_LOG)?;
        let mut follow = Command::new("/bin/cat");
        let _follower = follow.arg("/proc/kmsg").stdout(kernel_log).spawn()?;
        answer(&line, Ok(Value::Null))?;
        for request in BufReader::new(&line).lines() {
            let request = serde_json::from_str(&request?)?;
            answer(&line, self.execute(request))?;
        }
        Ok(())
    }

    fn execute(&mut self, request: AgentRequest) -> Result<Value> {
        match request {
            AgentRequest::Shell(script) => return shell(&script).map(Value::from),
            AgentRequest::Status => return api::ask(SOCKET.as_ref(), &Request::Status),
            AgentRequest::Workers => return Ok(json!(self.workers()?)),
            AgentRequest::Start { config, key } => self.start(&config, &key)?,
            AgentRequest::Stop => self.end(Signal::SIGTERM)?,
            AgentRequest::Kill => self.end(Signal::SIGKILL)?,
            AgentRequest::AwaitCarrierLoss { nic } => await_carrier_loss(&nic)?,
        }
        Ok(Value::Null)
    }

    fn start(&mut self, config: &str, key: &str) -> Result<()> {
        ensure!(self.daemon.is_none(), "a daemon is running already");
        fs::write(CONFIG, config)?;
        fs::write(KEY_FILE, key)?;
        shell(&format!("chmod 600 {KEY_FILE}"))?;
        let log = open_port(DAEMON_LOG)?;
        let mut command = Command::new(DAEMON);
        command.args(["run", "--config", CONFIG]).stderr(log);
        self.daemon = Some(command.spawn()?);
        Ok(())
    }

    fn end(&mut self, signal: Signal) -> Result<()> {
        let mut daemon = self.daemon.take().context("no daemon is running")?;
        kill(Pid::from_raw(daemon.id() as i32), signal)?;
        let status = wait_for("the daemon to exit", || Ok(daemon.try_wait()?))?;
        ensure!(
            status.success() || signal == Signal::SIGKILL,
            "the daemon has ended with {status}"
        );
        Ok(())
    }

    fn workers(&self) -> Result<Vec<u64>> {
        let daemon = self.daemon.as_ref().context("no daemon is running")?;
        let mut workers = Vec::new();
        for thread in fs::read_dir(format!("/proc/{}/task", daemon.id()))? {
            let thread = thread?.path();
            // Other threads may end at any moment.
            let name = fs::read_to_string(thread.join("comm")).unwrap_or_default();
            if name.starts_with("worker-") {
                let io = fs::read_to_string(thread.join("io"))?;
                workers.push(field(&io, "wchar"));
            }
        }
        Ok(workers)
    }
}

/// The ports appear a moment after their driver is loaded.
fn open_port(path: &str) -> Result<File> {
    let open = || Ok(File::options().read(true).write(true).open(path).ok());
    wait_for(path, open)
}

fn answer(mut line: &File, outcome: Result<Value>) -> Result<()> {
    let outcome = outcome.map_err(|error| format!("{error:#}"));
    let text = serde_json::to_string(&outcome)? + "\n";
    Ok(line.write_all(text.as_bytes())?)
}

fn shell(script: &str) -> Result<String> {
    let output = Command::new("/bin/sh").args(["-ec", script]).output()?;
    ensure!(output.status.success(), "`{script}` failed: {output:?}");
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// The file shows the driver's own flag, even while the kernel holds the netlink event back.
fn await_carrier_loss(nic: &str) -> Result<()> {
    let carrier = Path::new("/sys/class/net").join(nic).join("carrier");
    let start = Instant::now();
    while fs::read_to_string(&carrier)?.trim() != "0" {
        ensure!(start.elapsed() < WAIT_TIMEOUT, "{nic} still has a carrier");
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}
