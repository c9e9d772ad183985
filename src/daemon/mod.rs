//! The daemon: its threads, and everything that connects the protocol to the host.
//!
//! Workers move packets, the control thread runs the node, the devices thread configures the
//! kernel, and the main thread serves signals, clients and the watchdog. Nothing outside the
//! process can block the main thread: work that may block (netlink, the log's reader, systemd,
//! files) runs on another thread.
//!
//! The control thread is reached only by a `control::ControlMessage`. The devices thread is reached
//! only by a `mailbox::DevicesMessage`, and answers with a `devices::DevicesReport`.
//!
//! This file starts the threads and joins them together. A module imports only ones that come
//! after it in this list:
//!
//! - The main thread's tasks: `serve` answers the control socket and HTTP, `lifecycle` handles
//!   signals, the watchdog and the drain, `reload` applies a changed configuration, `snapshot`
//!   gathers the status, and `stored_roster` keeps joins and retirements on disk.
//!   `state` is what they share.
//! - Starting and stopping: `claim` makes sure that this is the only daemon, `socket_file`
//!   maintains the control socket's file, and `handover` keeps the host device's carrier across a
//!   restart.
//! - The other threads: `devices`, and `control`. The workers are in `dpillar_datapath`.
//! - Between threads: `mailbox` holds the messages to the devices thread, and `traffic` reads the
//!   data path's counters for decisions.
//! - Output: `log` words and rate-limits log lines. `stderr` writes them and `systemd` sends
//!   notifications, each through an `outbox`.

mod claim;
mod control;
mod devices;
pub mod handover;
mod lifecycle;
mod log;
mod mailbox;
mod outbox;
mod reload;
mod serve;
mod snapshot;
mod socket_file;
mod state;
mod stderr;
mod stored_roster;
mod systemd;
mod traffic;

use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use claim::Claims;
use control::{ControlHandle, OutputSinks};
pub use devices::links::{MTU_RANGE, bring_up};
use devices::{DevicesContext, DevicesHandle, KernelPath};
use dpillar_config::Config;
use dpillar_datapath::Datapath;
use dpillar_forwarding::counters::{CounterSet, Counters};
use dpillar_metrics::Metrics;
use dpillar_protocol::{Node, Output, Settings, Time};
use dpillar_sys::netlink::Netlink;
use dpillar_sys::privileges;
use lifecycle::{Signals, force_exit_soon};
use mailbox::Mailbox;
use state::Daemon;
use stderr::Stderr;
use stored_roster::StoredRoster;
use systemd::{Notifier, SystemdNotice};
use tokio::sync::{Mutex, mpsc, oneshot, watch};
use tokio::task::{LocalSet, spawn_local};
use tracing::info;

/// The size of tokio's blocking pool: one thread each for a diagnosis, a reload, the roster's file
/// and the control socket's, so that none of them waits for another.
const BLOCKING_THREADS: usize = 4;

/// Runs the daemon with the configuration file at `path`, until SIGTERM or SIGINT.
pub fn run(path: &Path) -> Result<()> {
    let config = Config::load(path)?;
    let settings = reload::settings(&config, path)?;
    claim::check_privileges()?;
    abort_on_panic();
    let stderr = Stderr::start()?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(BLOCKING_THREADS)
        .build()?;
    let log_level = log::start(&config, stderr.clone());
    let socket = config.socket.clone();
    let notifier = Notifier::start()?;
    let mut socket_file = None;
    let outcome = LocalSet::new().block_on(&runtime, async {
        let mut signals = Signals::install()?;
        let claims = tokio::select! {
            claims = Claims::take(&config) => claims?,
            () = signals.stops.next() => return Ok(()),
        };
        socket_file = Some(claims.socket_file.clone());
        let (log, events) = mpsc::channel(log::EVENT_BACKLOG);
        let (roster, rosters) = watch::channel(None);
        let (daemon, started) =
            start_threads(config, settings, &stderr, notifier.clone(), log, roster)?;
        let daemon = Rc::new(daemon);
        spawn_local(stored_roster::keep(daemon.clone(), rosters));
        let path = path.into();
        let reloader = reload::Reloader { path, log_level };
        serve(daemon, started, events, claims, signals, reloader).await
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
            () = signals.stops.next() => return Ok(()),
        }
        log_start(&daemon);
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

/// Starts the other threads. Each drops the capabilities that it does not need, and then the main
/// thread drops all of its own. The returned receiver resolves once the host device is ready.
fn start_threads(
    config: Config,
    settings: Settings,
    stderr: &Stderr,
    notifier: Notifier,
    log: mpsc::Sender<Output>,
    roster: watch::Sender<Option<StoredRoster>>,
) -> Result<(Daemon, oneshot::Receiver<Result<()>>)> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed).map_err(std::io::Error::other)?;
    let enrolments = stored_roster::load(&stored_roster::path(&config), &settings);
    let mut node = Node::new(settings, seed, Time::ZERO);
    node.restore_roster(&enrolments);
    let members = node.members().clone();
    let routes = node.route_table().clone();
    let mailbox = Arc::new(Mailbox::new()?);
    let workers = config
        .datapath
        .worker_count(devices::cpus_of_its_own(&config)?);
    let (kernel, steering) = KernelPath::load(&config, &node.fib().router);
    let maps = kernel.programs.as_ref().map(|programs| &programs.maps);
    let datapath = Arc::new(Datapath::start(
        &config,
        workers,
        node.fib().clone(),
        steering.as_ref(),
    )?);
    let devices_counters = Arc::<Counters>::default();
    let control_counters = Arc::<Counters>::default();
    let own = [&devices_counters, &control_counters];
    let counter_set = CounterSet {
        threads: datapath.worker_counters().chain(own).cloned().collect(),
        kernel: maps.map(|maps| maps.counter_set()).unwrap_or_default(),
        nics: Arc::default(),
    };
    let metrics = Metrics::new(counter_set.clone());
    let sinks = OutputSinks {
        datapath: datapath.clone(),
        devices: mailbox.clone(),
        counters: control_counters,
        events: metrics.events.clone(),
        log,
        roster,
    };
    let control = ControlHandle::start(node, steering, counter_set.clone(), sinks)?;
    let config = Arc::new(config);
    let context = DevicesContext {
        config: config.clone(),
        netlink: Netlink::open()?,
        datapath: datapath.clone(),
        control: control.clone(),
        routes,
        members,
        counter_set: counter_set.clone(),
        counters: devices_counters,
    };
    privileges::keep_only(&claim::CAPABILITIES)?;
    let (devices, started) = DevicesHandle::start(context, kernel, mailbox)?;
    privileges::keep_only(&[])?;
    let daemon = Daemon {
        config: RefCell::new(config),
        datapath,
        control,
        devices,
        notifier,
        metrics,
        counter_set,
        sources: RefCell::default(),
        stderr: stderr.clone(),
        diagnosis: Mutex::default(),
        state: RefCell::default(),
    };
    Ok((daemon, started))
}

fn log_start(daemon: &Daemon) {
    let config = daemon.config();
    let report = daemon.devices.report();
    let addresses = report.host.addresses.iter().map(ToString::to_string);
    info!(
        server = %config.fabric().name(config.identity),
        fabric = %config.fabric(),
        servers = (!config.has_joined).then(|| config.members.count()),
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
