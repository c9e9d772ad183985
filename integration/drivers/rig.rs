//! A lab of five servers in a ring, of which one is the guest.
//!
//! ```text
//!     ┌── LEFT ── GUEST ── RIGHT ──┐
//!     └────── 4 ───────── 3 ───────┘
//! ```
//!
//! The guest's neighbours reach each other through it, or by the longer way if they must.

use std::time::Instant;

use dpillar_config::{Config, DatapathConfig, IoBackend, KernelMode};
use dpillar_lab::wiring::{self, CableSettings};
use dpillar_lab::{Lab, Place, wait_for};
use dpillar_metrics::Status;
use dpillar_topology::{Port, Server};

use crate::agent::{self, AgentRequest};
use crate::driver::{Driver, InForce, JUMBO_MTU, STANDARD_MTU};
use crate::exchange::Responder;
use crate::qemu::{self, Machine};
use dpillar_testing::{eventually, sh, wired};

pub const LEFT: Server = Server(0);
pub const GUEST: Server = Server(1);
pub const RIGHT: Server = Server(2);
/// What the fabric's header takes of a NIC's MTU.
const HEADER: u32 = 18;
/// The levels of the kernel's log from `KERN_EMERG` to `KERN_WARNING`.
const WARNING_LEVELS: [&str; 5] = ["<0>", "<1>", "<2>", "<3>", "<4>"];
/// The kernel's warning that a timer was served late, as happens when the host runs something else.
const BUSY_HOST: &str = "hrtimer: interrupt took";

pub struct Rig {
    pub guest: Machine,
    pub lab: Lab,
    pub driver: Driver,
    /// The MTU of every server's NICs.
    pub mtu: u32,
    /// What the guest's daemon was last asked for.
    wanted: KernelMode,
    began: Instant,
    _responder_at_right: Responder,
}

/// How the guest's daemon moves packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    UserSpace { io: IoBackend, workers: usize },
    Kernel(KernelMode),
}

impl Rig {
    /// Every daemon but the guest's is running.
    pub fn new(driver: Driver) -> Self {
        let began = Instant::now();
        let cables = CableSettings {
            mtu: JUMBO_MTU,
            ..CableSettings::default()
        };
        let lab = wired(2, 5, cables);
        for server in lab.fabric.servers() {
            // Three seconds of silence lose a neighbour. An emulator on a busy host is never that
            // slow, and whatever is noticed sooner was noticed by its carrier.
            lab.configure(server, |it| it.hello.misses = 30).unwrap();
        }
        let mut rig = Self {
            guest: Machine::boot(&lab, GUEST, driver),
            _responder_at_right: lab.within(RIGHT.into(), Responder::start).unwrap().unwrap(),
            lab,
            driver,
            mtu: JUMBO_MTU,
            wanted: KernelMode::Off,
            began,
        };
        rig.plug_guest_in();
        rig.lab.start(rig.others()).unwrap();
        rig.set_mtu(STANDARD_MTU);
        let linux = rig.guest.sh("uname -rv");
        rig.note(&format!("Linux {}, {}", linux.trim(), qemu::version()));
        rig
    }

    /// Prints a line, and marks the place in the guest's kernel log.
    pub fn note(&mut self, text: &str) {
        let (seconds, driver) = (self.began.elapsed().as_secs(), self.driver.module());
        println!("{seconds:4} s  {driver}: {text}");
        self.guest.sh(&format!("echo '<6>test: {text}' >/dev/kmsg"));
    }

    /// Gives every server's NICs this MTU. The switches take jumbo frames all along.
    pub fn set_mtu(&mut self, mtu: u32) {
        self.mtu = mtu;
        // QEMU's vmxnet3 receives no jumbo frame if its driver starts it with LRO off, as an earlier
        // daemon has left it.
        if self.driver == Driver::Vmxnet3 {
            self.guest
                .sh("for nic in eth0 eth1; do /host/ethtool -K $nic lro on; done");
        }
        let script = format!("for nic in eth0 eth1; do ip link set $nic mtu {mtu} up; done");
        self.guest.sh(&script);
        for server in self.others() {
            sh(&self.lab, server, &script);
            eventually("dp0 to follow the NICs' MTU", || {
                let status = self.lab.status(server);
                status.is_ok_and(|it| it.host.mtu == self.host_mtu())
            });
        }
    }

    /// The longest IP packet.
    pub fn host_mtu(&self) -> u32 {
        self.mtu - HEADER
    }

    /// Starts the guest's daemon, and waits until the fabric is whole.
    pub fn start(&mut self, mode: Mode) {
        let mut config = Config::load(&self.lab.file(GUEST, "yaml")).unwrap();
        let key = self.lab.lab_directory.directory.join(&config.key_files[0]);
        config.key_files = vec![agent::KEY_FILE.into()];
        config.socket = agent::SOCKET.into();
        mode.apply(&mut config.datapath);
        self.wanted = config.datapath.kernel;
        let start = AgentRequest::Start {
            config: config.to_yaml(),
            key: std::fs::read_to_string(key).unwrap(),
        };
        self.guest.ask::<()>(&start).unwrap();
        self.wait_whole();

        let status = self.status();
        assert_eq!(status.io, config.datapath.io.to_string());
        assert_eq!(status.workers, config.datapath.worker_count(2));
        assert_eq!(status.host.mtu, self.host_mtu());
        self.assert_mode_in_force();
    }

    pub fn stop(&mut self) {
        self.assert_mode_in_force();
        self.guest.ask::<()>(&AgentRequest::Stop).unwrap();
    }

    pub fn status(&mut self) -> Status {
        self.guest.ask(&AgentRequest::Status).unwrap()
    }

    /// What the guest's daemon must be doing on this driver.
    pub fn in_force(&self) -> InForce {
        self.driver.in_force(self.wanted, self.mtu)
    }

    /// Waits until every server folds its frames to both its neighbours, and knows of no fault.
    pub fn wait_whole(&mut self) {
        let mut obstacle = None;
        let waited = wait_for("the fabric to be whole", || {
            let mut statuses = vec![self.guest.ask(&AgentRequest::Status)];
            let status = |server| self.lab.status(server).map_err(|it| it.to_string());
            statuses.extend(self.others().into_iter().map(status));
            obstacle = statuses
                .into_iter()
                .find(|status| !status.as_ref().is_ok_and(is_whole));
            Ok(obstacle.is_none().then_some(()))
        });
        assert!(waited.is_ok(), "the fabric is not whole: {obstacle:#?}");
    }

    /// The kernel has logged no unexpected warning or error since just before it loaded the driver.
    pub fn assert_kernel_log_is_clean(&mut self) {
        let log = self.guest.sh("dmesg -r");
        assert!(log.contains("test: Linux"), "the log is cut short:\n{log}");
        let is_warning = |line: &&str| WARNING_LEVELS.iter().any(|it| line.starts_with(it));
        let expected = [&[BUSY_HOST], self.driver.expected_warnings()].concat();
        let is_expected = |line: &str| expected.iter().any(|it| line.contains(it));
        let warnings = log.lines().filter(is_warning);
        let warnings: Vec<_> = warnings.filter(|line| !is_expected(line)).collect();
        assert!(warnings.is_empty(), "the kernel warns: {warnings:#?}");
    }

    fn assert_mode_in_force(&mut self) {
        let (status, expected) = (self.status(), self.in_force());
        let cause_fits = match (&status.kernel_fallback, expected.cause) {
            (Some(cause), Some(words)) => cause.contains(words),
            (cause, words) => cause.is_none() && words.is_none(),
        };
        assert!(
            status.kernel == expected.mode && cause_fits,
            "expected {expected:?}, but found {status:#?}"
        );
    }

    /// Puts the guest's taps in the place of the veth pairs that the lab made for its server.
    fn plug_guest_in(&mut self) {
        for port in Port::BOTH {
            let (veth, tap) = (wiring::switch_port_name(GUEST, port), qemu::tap_name(port));
            let switch = wiring::bridge_name(self.lab.fabric.cable(GUEST, port).0);
            let script = format!(
                "ip link set {tap} mtu {JUMBO_MTU} master {switch} up
                 ip link delete {veth}"
            );
            sh(&self.lab, Place::Switches, &script);
        }
        // What the kernel said of the emulated computer as it booted is not under test.
        self.guest.sh("dmesg -c");
        let (module, options) = (self.driver.module(), self.driver.module_options());
        self.guest.sh(&format!("modprobe {module} {options}"));
    }

    fn others(&self) -> Vec<Server> {
        let servers = self.lab.fabric.servers();
        servers.filter(|&server| server != GUEST).collect()
    }
}

impl Mode {
    pub const RING: Self = Self::UserSpace {
        io: IoBackend::Ring,
        workers: 1,
    };
    pub const TC: Self = Self::Kernel(KernelMode::Tc);
    pub const XDP: Self = Self::Kernel(KernelMode::Xdp);

    fn apply(self, datapath: &mut DatapathConfig) {
        match self {
            Self::UserSpace { io, workers } => {
                datapath.io = io;
                datapath.workers = Some(workers);
            }
            Self::Kernel(kernel) => datapath.kernel = kernel,
        }
    }
}

impl std::fmt::Display for Mode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::UserSpace { io, workers: 1 } => write!(f, "{io}"),
            Self::UserSpace { io, workers } => write!(f, "{io} with {workers} workers"),
            Self::Kernel(kernel) => write!(f, "{kernel}"),
        }
    }
}

fn is_whole(status: &Status) -> bool {
    let mut ports = status.ports.iter();
    status.healthy
        && status.faults == 0
        && ports.all(|it| it.neighbors_folded == it.neighbors_expected)
}
