//! The devices thread, which maintains the host's network devices, addresses and routes.
//!
//! Nearly every call about a device takes the kernel's RTNL lock, which any other program or driver
//! can hold for seconds. So this thread makes all such calls, and no other thread waits long for
//! it: they read the [`DevicesReport`] that it last published.
//!
//! This file is the thread's interface. `reconciler` is its loop, which drives the rest:
//!
//! - The NICs: `nics` finds them and opens their sockets, `carrier` polls their carriers, and
//!   `nic_drops` counts what they and their qdiscs drop.
//! - The host device: `host` maintains the device itself, `host_ip` its addresses, `host_routes`
//!   the kernel's routes to it, and `host_rules` the rules that keep replies on their own network.
//!   `isolation` says when a gateway's host device is to lose its carrier.
//! - The host's own routing: `host_routing` reads it, `host_prefixes` finds the prefixes to
//!   announce, and `host_forwarding` checks that the kernel would carry them. `route_check`
//!   verifies that programs can reach every server, and `route_lookup` checks and explains one
//!   destination.

mod carrier;
pub(super) mod host;
mod host_forwarding;
mod host_ip;
mod host_prefixes;
mod host_routes;
mod host_routing;
mod host_rules;
mod isolation;
mod nic_drops;
mod nics;
mod reconciler;
mod route_check;
mod route_lookup;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use anyhow::{Context as _, Result};
use arc_swap::ArcSwap;
use dpillar_config::{Config, IoBackend};
use dpillar_datapath::Datapath;
use dpillar_forwarding::counters::{CounterSet, Counters};
use dpillar_metrics::HostStatus;
use dpillar_sys::netlink::{Device, Netlink};
pub use nics::MTU_RANGE;
use nix::sys::eventfd::{EfdFlags, EventFd};
use reconciler::Reconciler;
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use super::control::ControlHandle;
use super::kernel::{KernelPath, Refusals};
use super::route_feed::RouteFeed;
use super::traffic::DatapathTraffic;

/// The longest that the main thread waits for a fresh report.
const ANSWER_LIMIT: Duration = Duration::from_secs(1);
/// The longest that the main thread waits for this one to clean up and end.
const STOP_LIMIT: Duration = Duration::from_secs(3);

/// The devices thread's connections to the kernel and to the rest of the daemon.
pub struct DevicesContext {
    pub config: Arc<ArcSwap<Config>>,
    pub netlink: Netlink,
    pub datapath: Arc<Datapath>,
    pub control: ControlHandle,
    pub routes: Arc<RouteFeed>,
    /// Every thread's counters, for the accounting of drops. Decisions read `traffic` instead.
    pub counter_set: CounterSet,
    pub traffic: DatapathTraffic,
    /// The devices thread's own counters, to which it adds the drops that the kernel reports.
    pub counters: Arc<Counters>,
}

/// The state of the host's devices, as the thread last published it.
#[derive(Clone)]
pub struct DevicesReport {
    /// The NIC of each port, if it has been found. Like each pair here, it is indexed by
    /// `Port::index`.
    pub nics: [Option<Device>; 2],
    pub host: HostStatus,
    /// The host device has its addresses, and routes lead to it.
    pub host_ready: bool,
    /// The problems that belong to neither port.
    pub problems: Vec<String>,
    /// Why each port's NIC cannot be used, if it cannot.
    pub nic_problems: [Option<String>; 2],
    /// The back end in use: the configured one, unless the kernel refused it.
    pub io: IoBackend,
    pub kernel: Refusals,
    /// The frames in each NIC's qdisc. They are counted only on the kernel path.
    pub qdisc_depths: [usize; 2],
    /// The number of the last [`DevicesHandle::fresh_report`] request that this report answers.
    answered_requests: u64,
    /// Goes up by one with each report.
    serial: u64,
}

/// The main thread's handle on the devices thread.
pub struct DevicesHandle {
    requests: Arc<DevicesRequests>,
    report: watch::Receiver<DevicesReport>,
    /// The number of the last request for a fresh report that timed out.
    overdue: Cell<u64>,
    /// The report's serial number at the last call of [`Self::has_reported`].
    last_seen_serial: Cell<u64>,
}

/// What other threads ask of the devices thread. Each sets a field, and then calls [`Self::wake`].
struct DevicesRequests {
    wakeup: EventFd,
    /// How many fresh reports have been asked for.
    reports: AtomicU64,
    /// The control thread has seen a carrier go.
    carrier_lost: AtomicBool,
    stop: AtomicBool,
}

impl DevicesRequests {
    /// Wakes the devices thread.
    fn wake(&self) {
        let _ = self.wakeup.write(1);
    }
}

impl DevicesContext {
    pub fn config(&self) -> Arc<Config> {
        self.config.load_full()
    }
}

impl DevicesHandle {
    /// Starts the thread, with the caller's capabilities. The returned receiver resolves once the
    /// host device has its addresses, or with the reason why it cannot have them. It does not wait
    /// for missing NICs.
    pub fn start(
        context: DevicesContext,
        kernel: KernelPath,
    ) -> Result<(Self, oneshot::Receiver<Result<()>>)> {
        let requests = Arc::new(DevicesRequests {
            wakeup: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
            reports: AtomicU64::new(0),
            carrier_lost: AtomicBool::new(false),
            stop: AtomicBool::new(false),
        });
        let reconciler = Reconciler::new(context, kernel, requests.clone());
        let reconciler = reconciler.context("cannot follow the kernel's network devices")?;
        let (publisher, report) = watch::channel(reconciler.report());
        let (started, outcome) = oneshot::channel();
        let thread = std::thread::Builder::new().name("devices".into());
        thread.spawn(move || reconciler.run(&publisher, started))?;
        let handle = Self {
            requests,
            report,
            overdue: Cell::new(0),
            last_seen_serial: Cell::new(0),
        };
        Ok((handle, outcome))
    }

    /// The last published report. This never waits.
    pub fn report(&self) -> DevicesReport {
        self.report.borrow().clone()
    }

    /// Has the thread count the kernel's drops, and waits for the report that follows. After a wait
    /// that timed out, calls return the last report at once, until the thread has caught up.
    pub async fn fresh_report(&self) -> DevicesReport {
        let ticket = self.requests.reports.fetch_add(1, SeqCst) + 1;
        self.wake();
        if self.report.borrow().answered_requests >= self.overdue.get() {
            let mut reports = self.report.clone();
            let answer = reports.wait_for(|report| report.answered_requests >= ticket);
            if timeout(ANSWER_LIMIT, answer).await.is_err() {
                self.overdue.set(ticket);
            }
        }
        self.report()
    }

    /// Whether a report has been published since the last call. One is due each second.
    pub fn has_reported(&self) -> bool {
        let serial = self.report.borrow().serial;
        self.last_seen_serial.replace(serial) != serial
    }

    /// Wakes the thread. Call it after storing a new configuration.
    pub fn wake(&self) {
        self.requests.wake();
    }

    /// Stops the thread, which removes the kernel path's programs and devices first. Waits for at
    /// most [`STOP_LIMIT`].
    pub async fn stop(&self) {
        self.requests.stop.store(true, SeqCst);
        self.wake();
        let mut reports = self.report.clone();
        // The condition never holds, so the wait ends when the thread drops its sender.
        let ended = reports.wait_for(|_| false);
        if timeout(STOP_LIMIT, ended).await.is_err() {
            tracing::warn!("stopping without tidying up: the kernel does not answer on netlink");
        }
    }
}
