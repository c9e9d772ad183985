//! The virtual machine as the host sees it: a QEMU process, its monitor, and the line to the agent.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::bail;
use dpillar_lab::{Lab, Place, wait_for, wiring};
use dpillar_topology::{Port, Server};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::agent::{self, AgentRequest};
use crate::driver::Driver;
use crate::initrd::{self, prepared};
use dpillar_testing::succeeded;

/// The longest wait for an answer. The slowest is the first, for which the guest must boot.
const ANSWER_LIMIT: Duration = Duration::from_secs(300);

/// A running guest, which ends with this value.
pub struct Machine {
    agent: JsonLines,
    monitor: JsonLines,
    _process: Process,
}

/// QEMU, and the directory of its files.
struct Process {
    child: Child,
    directory: TempDir,
}

/// A socket that carries one line of JSON for each message.
struct JsonLines(BufReader<UnixStream>);

pub fn version() -> String {
    let output = Command::new(prepared("qemu")).arg("--version").output();
    succeeded(output.unwrap()).lines().next().unwrap().into()
}

/// The device, in the switches' namespace, that is behind one of the guest's NICs.
pub fn tap_name(port: Port) -> String {
    format!("tap-{port}")
}

impl Machine {
    /// Boots a guest whose NICs have the MAC addresses of `server`. Its taps are on no switch yet,
    /// and it has not loaded the driver.
    pub fn boot(lab: &Lab, server: Server, driver: Driver) -> Self {
        let directory = TempDir::new().unwrap();
        let mut command = Command::new("setpriv");
        // QEMU must end even if the test is killed.
        command.args(["--pdeathsig", "KILL", "nsenter"]);
        let switches = lab.namespace(Place::Switches);
        command.arg(format!("--net={}", switches.display()));
        command.arg(prepared("qemu"));
        add_computer(&mut command, directory.path());
        for port in Port::BOTH {
            add_nic(&mut command, driver, server, port);
        }
        command.current_dir(directory.path()).stdin(Stdio::null());
        let child = command.spawn().unwrap();

        let mut process = Process { child, directory };
        let mut machine = Self {
            agent: process.connect("agent"),
            monitor: process.connect("monitor"),
            _process: process,
        };
        machine.run_in_monitor(json!({ "execute": "qmp_capabilities" }));
        // The agent's first answer, to no request, says that it is listening.
        machine.answer::<()>().unwrap();
        machine
    }

    /// Sends the agent a request, and waits for its answer.
    pub fn ask<T: DeserializeOwned>(&mut self, request: &AgentRequest) -> Result<T, String> {
        self.send(request);
        self.answer()
    }

    /// The first half of [`Self::ask`].
    pub fn send(&mut self, request: &AgentRequest) {
        self.agent.send(request);
    }

    /// The second half of [`Self::ask`].
    pub fn answer<T: DeserializeOwned>(&mut self) -> Result<T, String> {
        self.agent.receive()
    }

    /// Runs a shell script in the guest, which must succeed. Returns its output.
    #[track_caller]
    pub fn sh(&mut self, script: &str) -> String {
        self.ask(&AgentRequest::Shell(script.into())).unwrap()
    }

    /// Plugs a NIC's cable in, or pulls it. The switch does not notice.
    pub fn set_link(&mut self, port: Port, up: bool) {
        let arguments = json!({ "name": port.as_str(), "up": up });
        self.run_in_monitor(json!({ "execute": "set_link", "arguments": arguments }));
    }

    /// Runs a command of the QEMU Machine Protocol, passing over the greeting and any events.
    fn run_in_monitor(&mut self, command: Value) {
        self.monitor.send(&command);
        loop {
            let message: Value = self.monitor.receive();
            assert!(message.get("error").is_none(), "{command}: {message}");
            if message.get("return").is_some() {
                return;
            }
        }
    }
}

impl Process {
    fn connect(&mut self, socket: &str) -> JsonLines {
        let path = self.directory.path().join(socket);
        let connected = wait_for("QEMU to listen", || match self.child.try_wait()? {
            Some(status) => bail!("QEMU has ended with {status}"),
            None => Ok(UnixStream::connect(&path).ok()),
        });
        let stream = connected.unwrap();
        stream.set_read_timeout(Some(ANSWER_LIMIT)).unwrap();
        JsonLines(BufReader::new(stream))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            for name in ["console", "kernel.log", "daemon.log"] {
                print_end_of(&self.directory.path().join(name));
            }
        }
    }
}

impl JsonLines {
    fn send(&mut self, message: &impl Serialize) {
        let line = serde_json::to_string(message).unwrap() + "\n";
        self.0.get_ref().write_all(line.as_bytes()).unwrap();
    }

    fn receive<T: DeserializeOwned>(&mut self) -> T {
        let mut line = String::new();
        let length = self.0.read_line(&mut line).expect("the guest is silent");
        assert!(length > 0, "the guest has ended");
        serde_json::from_str(&line).unwrap_or_else(|error| panic!("{error}: {line}"))
    }
}

/// Everything but the NICs. Sockets and logs are made in QEMU's working directory.
fn add_computer(command: &mut Command, directory: &Path) {
    command.args(["-accel", "tcg", "-machine", "q35", "-smp", "2", "-m", "512"]);
    command.args(["-nodefaults", "-no-user-config", "-no-reboot"]);
    command.args(["-display", "none", "-serial", "file:console"]);
    command.args(["-qmp", "unix:monitor,server=on,wait=off"]);
    command.args(["-device", "virtio-serial-pci"]);
    // The agent's three serial ports.
    command.args(["-chardev", "socket,id=agent,path=agent,server=on,wait=off"]);
    command.args(["-device", "virtserialport,chardev=agent,nr=1"]);
    command.args(["-chardev", "file,id=log,path=daemon.log"]);
    command.args(["-device", "virtserialport,chardev=log,nr=2"]);
    command.args(["-chardev", "file,id=kernel,path=kernel.log"]);
    command.args(["-device", "virtserialport,chardev=kernel,nr=3"]);
    command.arg("-kernel").arg(prepared("vmlinuz"));
    command.arg("-initrd").arg(initrd::build(directory));
    // Linux checks its clocks against each other, and on a busy host it would find fault with them.
    let kernel = "console=ttyS0 quiet panic=-1 no_timer_check tsc=nowatchdog";
    command.arg("-append");
    command.arg(format!("{kernel} {}", agent::boot_arguments()));
}

fn add_nic(command: &mut Command, driver: Driver, server: Server, port: Port) {
    let (tap, queues) = (tap_name(port), driver.tap_queues());
    // Without offload headers on its tap, an emulated NIC segments and checksums by itself.
    let headers = if driver == Driver::VirtioNet {
        "on"
    } else {
        "off"
    };
    command.arg("-netdev").arg(format!(
        "tap,id={tap},ifname={tap},queues={queues},vnet_hdr={headers},script=no,downscript=no"
    ));
    // Each NIC has a PCIe slot to itself, since two igb on one bus would claim the same addresses.
    let slot = format!("pcie-root-port,id=slot-{port},slot={}", port.index());
    command.arg("-device").arg(slot);
    let (device, mac) = (driver.device(), wiring::mac(server, port));
    command.arg("-device").arg(format!(
        "{device},id={port},bus=slot-{port},netdev={tap},mac={mac},romfile="
    ));
}

fn print_end_of(log: &Path) {
    const LINES: usize = 60;
    let bytes = std::fs::read(log).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let lines: Vec<_> = text.lines().collect();
    let end = lines[lines.len().saturating_sub(LINES)..].join("\n");
    println!("The end of {}:\n{end}\n", log.display());
}
