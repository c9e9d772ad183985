//! The daemon. Workers move packets, the control thread runs the node, the devices thread deals with
//! the kernel's configuration, and the main thread serves signals, clients and the watchdog.
//!
//! Nothing outside can hold up the main thread. Whatever may block, be it netlink, the log's reader,
//! systemd or a file, is left to another thread, and waited for only so long.

mod alarm;
pub mod api;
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
mod resend;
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
use prometheus::IntCounter;
use tokio::runtime::Runtime;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::task::{LocalSet, spawn_local};
use tracing::info;

use claim::Claims;
pub use devices::MTU_RANGE;
pub use devices::host::explain as explain_tun_error;
use kernel::KernelPath;
use lifecycle::{Signals, end_soon};
use route_feed::RouteFeed;
use stderr::Stderr;
use systemd::{Notice, Notifier};

use crate::config::Config;
use crate::datapath::Datapath;
use crate::diagnostics::Diagnosis;
use crate::forwarding::counters::{CounterSet, Counters};
use crate::metrics::Metrics;
use crate::protocol::{Node, Output, Settings, Time};
use crate::sys::netlink::Netlink;
use crate::sys::privileges;
use crate::topology::Membership;

/// One each for a diagnosis, a reload and the control socket's file, so that none waits for another.
const BLOCKING_THREADS: usize = 3;

/// What the main thread's tasks share.
struct Daemon {
    config: Arc<ArcSwap<Config>>,
    datapath: Arc<Datapath>,
    control: control::Handle,
    devices: devices::Handle,
    routes: Arc<RouteFeed>,
    notifier: Notifier,
    metrics: Metrics,
    counter_set: CounterSet,
    traffic: traffic::DatapathTraffic,
    lost_log_lines: IntCounter,
    /// With the version of the fault map that it was made from.
    diagnosis: Mutex<(Option<MapVersion>, Rc<Diagnosis>)>,
    shared: RefCell<Shared>,
}

/// A fault map's digest, and the servers that exist.
type MapVersion = (u64, Membership);

#[derive(Default)]
struct Shared {
    /// The file as the last reload read it. Not all of it need be in force.
    reloaded: Option<Config>,
    stopping: bool,
    worker_stuck: bool,
    netlink_stalled: bool,
    reload_error: Option<String>,
    socket_error: Option<String>,
}

/// Runs until SIGTERM or SIGINT.
pub fn run(path: &Path) -> Result<()> {
    let config = Config::load(path)?;
    let settings = reload::settings(&config, path)?;
    claim::privileges()?;
    // A thread that dies takes the process with it, so a daemon is never half alive.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        end_soon(|| std::process::abort());
        report(panic);
        std::process::abort();
    }));
    let (stderr, runtime) = (Stderr::start()?, runtime()?);
    let verbosity = log::start(&config, stderr.clone());
    let (socket, notifier) = (config.socket.clone(), Notifier::start()?);
    let mut socket_file = None;
    let outcome = LocalSet::new().block_on(&runtime, async {
        let mut signals = Signals::take_over()?;
        let claims = tokio::select! {
            claims = Claims::take(&config) => claims?,
            () = signals.stop() => return Ok(()),
        };
        socket_file = Some(claims.socket_file.clone());
        let (log, events) = control::log_channel();
        let (daemon, started) = Daemon::start(config, settings, &stderr, notifier.clone(), log)?;
        let reloads = reload::Reloads::new(path, verbosity);
        serve(Rc::new(daemon), started, events, claims, signals, reloads).await
    });
    runtime.shutdown_background();
    let status = outcome.is_err().into();
    end_soon(move || std::process::exit(status));
    if let Some(Ok(file)) = socket_file.as_ref().map(|file| file.lock()) {
        file.remove();
    }
    if outcome.is_ok() {
        handover::pass_on(&notifier, &socket);
    }
    stderr.drain();
    outcome
}

fn runtime() -> std::io::Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let builder = builder.enable_all().max_blocking_threads(BLOCKING_THREADS);
    builder.build()
}

async fn serve(
    daemon: Rc<Daemon>,
    started: oneshot::Receiver<Result<()>>,
    events: mpsc::Receiver<Output>,
    claims: Claims,
    mut signals: Signals,
    reloads: reload::Reloads,
) -> Result<()> {
    let running = async {
        tokio::select! {
            started = started => started??,
            () = signals.stop() => return Ok(()),
        }
        daemon.log_start();
        spawn_local(log::events(daemon.config().fabric(), events));
        let (file, listener) = (claims.socket_file, claims.control_socket);
        spawn_local(serve::control_socket(daemon.clone(), file, listener));
        if let Some(listener) = claims.metrics_port {
            spawn_local(serve::http(daemon.clone(), listener));
        }
        daemon.notifier.tell(Notice::Ready);
        daemon.notifier.tell(Notice::Release);
        tokio::select! {
            outcome = daemon.obey(signals, reloads) => outcome,
            outcome = daemon.make_rounds() => outcome,
        }
    };
    let outcome = running.await;
    daemon.devices.stop().await;
    outcome.inspect(|()| info!("stopped"))
}

impl Daemon {
    /// Starts the other threads. Each gives up the capabilities that it does not need, and then so
    /// does this one. The receiver is told once the host device is ready.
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
        let own: [Arc<Counters>; 2] = Default::default();
        let counter_set = CounterSet {
            threads: datapath.counter_set().chain(&own).cloned().collect(),
            kernel: maps.map(|maps| maps.counter_set()).unwrap_or_default(),
            qdisc_drops: Arc::default(),
        };
        let traffic = traffic::DatapathTraffic::new(counter_set.clone());
        let [devices_counters, control_counters] = own;
        let metrics = Metrics::new(counter_set.clone(), stderr.lost.clone())?;
        let outlets = control::Outlets {
            datapath: datapath.clone(),
            routes: routes.clone(),
            counters: control_counters,
            events: metrics.events.clone(),
            log,
        };
        let control = control::Handle::start(node, steering, traffic.clone(), outlets)?;
        let config = Arc::new(ArcSwap::from_pointee(config));
        let context = devices::Context {
            config: config.clone(),
            netlink: Netlink::open()?,
            datapath: datapath.clone(),
            control: control.clone(),
            routes: routes.clone(),
            counter_set: counter_set.clone(),
            counters: devices_counters,
        };
        privileges::keep_only(&claim::CAPABILITIES)?;
        let (devices, started) = devices::Handle::start(context, kernel)?;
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
            shared: RefCell::default(),
        };
        Ok((daemon, started))
    }

    fn log_start(&self) {
        let (config, report) = (self.config(), self.devices.report());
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

    /// Never hold this across an `await`.
    fn lock(&self) -> RefMut<'_, Shared> {
        self.shared.borrow_mut()
    }
}
