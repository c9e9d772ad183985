//! The daemon. Workers move packets, the control thread runs the node, and the main thread does
//! all that can wait: devices, signals, clients and the log.

mod alarm;
pub mod api;
mod claim;
mod control;
mod devices;
mod host;
mod kernel;
mod lifecycle;
mod log;
mod nics;
mod reload;
mod resend;
mod serve;
mod snapshot;

use std::cell::{RefCell, RefMut};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, Notify, mpsc};
use tokio::task::{LocalSet, spawn_local};
use tracing::info;

use devices::Devices;
pub use host::explain as explain_tun_error;
use kernel::KernelPath;
use lifecycle::notify;
pub use nics::MTU_RANGE;

use crate::config::{Config, Io};
use crate::datapath::Datapath;
use crate::datapath::kernel::Steering;
use crate::metrics::{Metrics, Tallies, Tally};
use crate::netlink::Netlink;
use crate::node::{Diagnosis, Node, Output, Settings, Time};
use crate::sys::privileges;

/// What the main thread's tasks share.
struct Daemon {
    datapath: Arc<Datapath>,
    control: control::Handle,
    netlink: Netlink,
    metrics: Metrics,
    tallies: Tallies,
    /// The main thread's own.
    tally: Arc<Tally>,
    devices: Mutex<Devices>,
    /// With the digest of the fault map that it was made from.
    diagnosis: Mutex<(Option<u64>, Rc<Diagnosis>)>,
    reconfigured: Notify,
    shared: RefCell<Shared>,
}

struct Shared {
    config: Rc<Config>,
    /// As configured, unless the kernel refused it.
    io: Io,
    stopping: bool,
    stuck: bool,
    reload_error: Option<String>,
}

/// Runs until SIGTERM or SIGINT.
pub fn run(path: &Path) -> Result<()> {
    let config = Config::load(path)?;
    let settings = reload::settings(&config, path)?;
    claim::privileges()?;
    // A thread that dies takes the process with it, so a daemon is never half alive.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let runtime = runtime()?;
    let outcome = LocalSet::new().block_on(&runtime, serve(path, config, settings));
    runtime.shutdown_background();
    outcome
}

pub fn runtime() -> std::io::Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().max_blocking_threads(2).build()
}

async fn serve(path: &Path, config: Config, settings: Settings) -> Result<()> {
    let verbosity = log::start(&config);
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut stop = async || {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    };
    let (netlink, news) = (Netlink::open()?, devices::subscribe()?);
    let (_claim, clients) = claim::control_socket(&config.socket).await?;
    claim::host_device(&netlink, &config).await?;
    let scrapers = config.metrics.map(claim::metrics_port).transpose()?;
    let (log, events) = control::log_channel();
    let daemon = Rc::new(Daemon::start(config, settings, netlink, log)?);
    daemon.come_up().await?;
    spawn_local(log::events(daemon.config().fabric(), events));
    spawn_local(serve::control_socket(daemon.clone(), clients));
    scrapers.map(|listener| spawn_local(serve::http(daemon.clone(), listener)));
    notify(NotifyState::Ready);

    let obey_signals = async {
        loop {
            tokio::select! {
                () = stop() => break,
                _ = hangup.recv() => reload::reload(&daemon, path, &verbosity).await?,
            }
        }
        // A second signal does not wait for the drain.
        tokio::select! { left = daemon.leave() => left, () = stop() => Ok(()) }
    };
    let outcome = tokio::select! {
        outcome = obey_signals => outcome,
        outcome = devices::follow(&daemon, news) => outcome,
        outcome = daemon.make_rounds() => outcome,
    };
    let mut devices = daemon.devices.lock().await;
    outcome.and(devices.kernel.stand_down(&daemon).await)?;
    info!("stopped");
    Ok(())
}

impl Daemon {
    /// Starts the other threads. Each gives up the capabilities that it does not need.
    fn start(
        config: Config,
        settings: Settings,
        netlink: Netlink,
        log: mpsc::Sender<Output>,
    ) -> Result<Self> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(std::io::Error::other)?;
        let mut node = Node::new(settings, seed, Time::ZERO);
        let kernel = KernelPath::load(&config, &node.view().router);
        let maps = kernel.programs().map(|programs| &programs.maps);
        let steering = maps.cloned().map(Steering::new);
        let detours = steering.as_ref().map(|steering| steering.detours.clone());
        let datapath = Arc::new(Datapath::start(&config, node.view().clone(), detours)?);
        let own: [Arc<Tally>; 2] = Default::default();
        let tallies = Tallies {
            threads: datapath.tallies().chain(&own).cloned().collect(),
            kernel: maps.map(|maps| maps.tallies()).unwrap_or_default(),
        };
        let ([tally, controls], metrics) = (own, Metrics::new(tallies.clone())?);
        let outlets = control::Outlets {
            datapath: datapath.clone(),
            tally: controls,
            tallies: tallies.clone(),
            events: metrics.events.clone(),
            log,
        };
        let control = control::Handle::start(node, steering, outlets)?;
        privileges::keep_only(&claim::CAPABILITIES)?;
        Ok(Self {
            datapath,
            control,
            netlink,
            metrics,
            tallies,
            tally,
            devices: Mutex::new(Devices {
                kernel,
                ..Devices::default()
            }),
            diagnosis: Mutex::default(),
            reconfigured: Notify::new(),
            shared: RefCell::new(Shared {
                io: config.datapath.io,
                config: Rc::new(config),
                stopping: false,
                stuck: false,
                reload_error: None,
            }),
        })
    }

    /// Returns once the host device has its addresses. It does not wait for NICs.
    async fn come_up(&self) -> Result<()> {
        let mut devices = self.devices.lock().await;
        devices.look(self).await?;
        while !devices.host.ready {
            tokio::time::sleep(Duration::from_millis(5)).await;
            devices.look(self).await?;
        }
        let (config, host) = (self.config(), &devices.host.status);
        let addresses: Vec<_> = host.addresses.iter().map(ToString::to_string).collect();
        info!(
            server = %config.fabric().name(config.identity),
            fabric = %config.fabric(),
            routing = %config.routing,
            io = %self.lock().io,
            kernel = %devices.kernel.in_force(Default::default()).mode,
            device = %host.name,
            addresses = %addresses.join(","),
            version = %env!("CARGO_PKG_VERSION"),
            "started"
        );
        if !config.requires_key() {
            log::warn_of_no_key();
        }
        Ok(())
    }

    fn config(&self) -> Rc<Config> {
        self.lock().config.clone()
    }

    /// Never hold this across an `await`.
    fn lock(&self) -> RefMut<'_, Shared> {
        self.shared.borrow_mut()
    }
}
