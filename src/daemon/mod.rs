//! The daemon: its threads, and everything that connects the protocol to the host.
//!
//! Workers move packets, the control thread runs the node, the devices thread configures the
//! kernel, and the main thread serves signals, clients and the watchdog. Nothing outside the
//! process can block the main thread: work that may block (netlink, the log's reader, systemd,
//! files) runs on another thread.
//!
//! This file starts the threads and joins them together. The rest is divided as follows:
//!
//! - The other threads: `control` and `devices`. `kernel` is the part of the devices thread that
//!   attaches the eBPF programs. The workers are in `dpillar_datapath`.
//! - Between threads: `route_feed` publishes the route table, `traffic` reads the data path's
//!   counters for decisions, and `carrier_counter` lets the control thread poll the NICs' carriers.
//! - Starting and stopping: `claim` makes sure that this is the only daemon, `lifecycle` handles
//!   signals, the watchdog and the drain, `reload` applies a changed configuration, and `handover`
//!   keeps the host device's carrier across a restart.
//! - Clients: `api` defines the control socket's protocol, `serve` answers it and HTTP, `snapshot`
//!   gathers the status, and `socket_file` maintains the socket's file.
//! - Output: `log` words and rate-limits log lines. `stderr` writes them and `systemd` sends
//!   notifications, each through an `outbox`.

mod carrier_counter;
mod claim;
mod control;
mod devices;
pub mod handover;
mod kernel;
mod lifecycle;
mod log;
mod outbox;
mod reload;
mod route_feed;
mod serve;
mod snapshot;
mod socket_file;
mod stderr;
mod systemd;
mod traffic;

use std::cell::{RefCell, RefMut};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwap;
use claim::Claims;
use control::{ControlHandle, OutputSinks};
pub use devices::MTU_RANGE;
use devices::{DevicesContext, DevicesHandle};
use dpillar_config::Config;
use dpillar_datapath::Datapath;
use dpillar_forwarding::counters::{CounterSet, Counters};
use dpillar_metrics::Metrics;
use dpillar_protocol::{Node, Output, Settings, Time};
use dpillar_sys::netlink::Netlink;
use dpillar_sys::privileges;
use kernel::KernelPath;
use lifecycle::{Signals, force_exit_soon};
use prometheus::IntCounter;
use route_feed::RouteFeed;
use stderr::Stderr;
use systemd::{Notifier, SystemdNotice};
use tokio::runtime::Runtime;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::task::{LocalSet, spawn_local};
use tracing::info;
use traffic::DatapathTraffic;

/// The size of tokio's blocking pool: one thread each for a diagnosis, a reload and the control
/// socket's file, so that none of them waits for another.
const BLOCKING_THREADS: usize = 3;

/// What the main thread's tasks share.
struct Daemon {
    /// The configuration in force. A reload replaces it.
    config: Arc<ArcSwap<Config>>,
    datapath: Arc<Datapath>,
    control: ControlHandle,
    devices: DevicesHandle,
    routes: Arc<RouteFeed>,
    notifier: Notifier,
    metrics: Metrics,
    counter_set: CounterSet,
    traffic: DatapathTraffic,
    lost_log_lines: IntCounter,
    diagnosis: Mutex<snapshot::DiagnosisCache>,
    state: RefCell<DaemonState>,
}

/// What the main thread's tasks record for the status to show.
#[derive(Default)]
struct DaemonState {
    /// The configuration file as the last reload read it. Settings that need a restart are in here,
    /// but are not in force.
    reloaded: Option<Config>,
    stopping: bool,
    /// A worker did not run its loop during the last health check, although it was woken.
    worker_stuck: bool,
    /// The devices thread has published no report for some seconds.
    netlink_stalled: bool,
    /// Why the last reload changed nothing.
    reload_error: Option<String>,
    /// Why the control socket's file could not be made again.
    socket_error: Option<String>,
}

/// Runs the daemon with the configuration file at `path`, until SIGTERM or SIGINT.
pub fn run(path: &Path) -> Result<()> {
    let config = Config::load(path)?;
    let settings = reload::settings(&config, path)?;
    claim::check_privileges()?;
    abort_on_panic();
    let stderr = Stderr::start()?;
    let runtime = runtime()?;
    let log_level = log::start(&config, stderr.clone());
    let socket = config.socket.clone();
    let notifier = Notifier::start()?;
    let mut socket_file = None;
    let outcome = LocalSet::new().block_on(&runtime, async {
        let mut signals = Signals::install()?;
        let claims = tokio::select! {
            claims = Claims::take(&config) => claims?,
            () = signals.stop() => return Ok(()),
        };
        socket_file = Some(claims.socket_file.clone());
        let (log, events) = control::log_channel();
        let (daemon, started) = Daemon::start(config, settings, &stderr, notifier.clone(), log)?;
        let reloader = reload::Reloader::new(path, log_level);
        serve(Rc::new(daemon), started, events, claims, signals, reloader).await
    });
    runtime.shutdown_background();
    let status = outcome.is_err().into();
    force_exit_soon(move || std::process::exit(status));
    if let Some(Ok(file)) = socket_file.as_ref().map(|file| file.lock()) {
        file.remove();
    }
    if outcome.is_ok() {
        handover::pass_on(&notifier, &socket);
    }
    stderr.wait_until_written();
    outcome
}

/// Makes a panic in any thread end the process, so that a daemon is never half alive.
fn abort_on_panic() {
    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        force_exit_soon(|| std::process::abort());
        print_panic(panic);
        std::process::abort();
    }));
}

/// A single-threaded tokio runtime. The main thread and the control thread have one each.
fn runtime() -> std::io::Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let builder = builder.enable_all().max_blocking_threads(BLOCKING_THREADS);
    builder.build()
}

/// Waits until the host device is ready, serves clients and signals until a stop, and then stops
/// the devices thread.
async fn serve(
    daemon: Rc<Daemon>,
    started: oneshot::Receiver<Result<()>>,
    events: mpsc::Receiver<Output>,
    claims: Claims,
    mut signals: Signals,
    reloader: reload::Reloader,
) -> Result<()> {
    let running = async {
        tokio::select! {
            started = started => started??,
            () = signals.stop() => return Ok(()),
        }
        daemon.log_start();
        spawn_local(log::events(daemon.config().fabric(), events));
        spawn_local(serve::control_socket(
            daemon.clone(),
            claims.socket_file,
            claims.control_socket,
        ));
        if let Some(listener) = claims.metrics_port {
            spawn_local(serve::http(daemon.clone(), listener));
        }
        daemon.notifier.send(SystemdNotice::Ready);
        daemon.notifier.send(SystemdNotice::Release);
        tokio::select! {
            outcome = daemon.handle_signals(signals, reloader) => outcome,
            outcome = daemon.monitor_health() => outcome,
        }
    };
    let outcome = running.await;
    daemon.devices.stop().await;
    outcome.inspect(|()| info!("stopped"))
}

impl Daemon {
    /// Starts the other threads. Each drops the capabilities that it does not need, and then the
    /// main thread drops all of its own. The returned receiver resolves once the host device is
    /// ready.
    fn start(
        config: Config,
        settings: Settings,
        stderr: &Stderr,
        notifier: Notifier,
        log: mpsc::Sender<Output>,
    ) -> Result<(Self, oneshot::Receiver<Result<()>>)> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(std::io::Error::other)?;
        let mut node = Node::new(settings, seed, Time::ZERO);
        let routes = Arc::new(RouteFeed::new(node.route_table().clone())?);
        let (kernel, steering) = KernelPath::load(&config, &node.fib().router);
        let maps = kernel.programs().map(|programs| &programs.maps);
        let detours = steering.as_ref().map(|steering| steering.detours.clone());
        let datapath = Arc::new(Datapath::start(&config, node.fib().clone(), detours)?);
        let devices_counters = Arc::<Counters>::default();
        let control_counters = Arc::<Counters>::default();
        let own = [&devices_counters, &control_counters];
        let counter_set = CounterSet {
            threads: datapath.worker_counters().chain(own).cloned().collect(),
            kernel: maps.map(|maps| maps.counter_set()).unwrap_or_default(),
            nics: Arc::default(),
        };
        let traffic = DatapathTraffic::new(counter_set.clone());
        let metrics = Metrics::new(counter_set.clone(), stderr.lost.clone())?;
        let sinks = OutputSinks {
            datapath: datapath.clone(),
            routes: routes.clone(),
            counters: control_counters,
            events: metrics.events.clone(),
            log,
        };
        let control = ControlHandle::start(node, steering, traffic.clone(), sinks)?;
        let config = Arc::new(ArcSwap::from_pointee(config));
        let context = DevicesContext {
            config: config.clone(),
            netlink: Netlink::open()?,
            datapath: datapath.clone(),
            control: control.clone(),
            routes: routes.clone(),
            counter_set: counter_set.clone(),
            traffic: traffic.clone(),
            counters: devices_counters,
        };
        privileges::keep_only(&claim::CAPABILITIES)?;
        let (devices, started) = DevicesHandle::start(context, kernel)?;
        privileges::keep_only(&[])?;
        let daemon = Self {
            config,
            datapath,
            control,
            devices,
            routes,
            notifier,
            metrics,
            counter_set,
            traffic,
            lost_log_lines: stderr.lost.clone(),
            diagnosis: Mutex::default(),
            state: RefCell::default(),
        };
        Ok((daemon, started))
    }

    fn log_start(&self) {
        let config = self.config();
        let report = self.devices.report();
        let addresses = report.host.addresses.iter().map(ToString::to_string);
        info!(
            server = %config.fabric().name(config.identity),
            fabric = %config.fabric(),
            servers = config.members.count(),
            routing = %config.routing,
            io = %report.io,
            kernel = %report.kernel.in_force(Default::default()).mode,
            device = %report.host.name,
            addresses = %addresses.collect::<Vec<_>>().join(","),
            version = %env!("CARGO_PKG_VERSION"),
            "started"
        );
        if !config.requires_key() {
            log::warn_of_no_key();
        }
    }

    fn config(&self) -> Arc<Config> {
        self.config.load_full()
    }

    /// Borrows the mutable state. Never hold the borrow across an `await`, since a second borrow
    /// panics.
    fn state(&self) -> RefMut<'_, DaemonState> {
        self.state.borrow_mut()
    }
}
