//! The thread that looks after the host's devices, addresses and routes.
//!
//! Nearly every call about a device takes the kernel's RTNL lock, which any other program or driver
//! can hold for seconds. So this thread makes all such calls, and no other thread waits long for it:
//! they read the [`Report`] that it last published.

mod carrier;
pub(super) mod host;
mod host_ip;
mod host_prefixes;
mod host_routes;
mod nics;
mod overflow;
mod route_check;
mod route_lookup;
mod watcher;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context as _, Result};
use arc_swap::ArcSwap;
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

pub use nics::MTU_RANGE;
use watcher::Watcher;

use super::control;
use super::kernel::{KernelPath, Refusals};
use super::route_feed::RouteFeed;
use crate::config::{Config, Io};
use crate::datapath::Datapath;
use crate::forwarding::counters::{CounterSet, Counters};
use crate::metrics::HostStatus;
use crate::sys::netlink::{Device, Netlink};

/// The longest that another thread waits for this one.
const ANSWER_LIMIT: Duration = Duration::from_secs(1);

/// What the thread works with.
pub struct Context {
    pub config: Arc<ArcSwap<Config>>,
    pub netlink: Netlink,
    pub datapath: Arc<Datapath>,
    pub control: control::Handle,
    pub routes: Arc<RouteFeed>,
    pub counter_set: CounterSet,
    /// This thread's own.
    pub counters: Arc<Counters>,
}

/// What the thread last knew.
#[derive(Clone)]
pub struct Report {
    pub nics: [Option<Device>; 2],
    pub host: HostStatus,
    /// The host device has its addresses, and routes lead to it.
    pub host_ready: bool,
    pub problems: Vec<String>,
    /// By port: why its NIC cannot be used.
    pub nic_problems: [Option<String>; 2],
    /// As configured, unless the kernel refused it.
    pub io: Io,
    pub kernel: Refusals,
    /// By port: the frames in the NIC's qdisc, on the kernel path.
    pub qdisc_depths: [usize; 2],
    /// The last call of [`Handle::fresh_report`] that this is new enough for.
    answers: u64,
    /// Counts the reports.
    serial: u64,
}

/// The main thread's means of reaching this one.
pub struct Handle {
    requests: Arc<Requests>,
    report: watch::Receiver<Report>,
    /// The last request for a fresh report that went unanswered.
    overdue: Cell<u64>,
    seen: Cell<u64>,
}

struct Requests {
    bell: EventFd,
    /// How many fresh reports have been asked for.
    reports: AtomicU64,
    /// The control thread has seen a carrier go.
    carrier_lost: AtomicBool,
    stop: AtomicBool,
}

impl Requests {
    fn ring(&self) {
        let _ = self.bell.write(1);
    }
}

impl Context {
    pub fn config(&self) -> Arc<Config> {
        self.config.load_full()
    }
}

impl Handle {
    /// Starts the thread, with the capabilities of the calling one. The receiver is told once the
    /// host device has its addresses, or why it cannot have them. NICs are not waited for.
    pub fn start(
        context: Context,
        kernel: KernelPath,
    ) -> Result<(Self, oneshot::Receiver<Result<()>>)> {
        let requests = Arc::new(Requests {
            bell: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
            reports: AtomicU64::new(0),
            carrier_lost: AtomicBool::new(false),
            stop: AtomicBool::new(false),
        });
        let watcher = Watcher::new(context, kernel, requests.clone());
        let watcher = watcher.context("cannot follow the kernel's network devices")?;
        let (publisher, report) = watch::channel(watcher.report());
        let (started, outcome) = oneshot::channel();
        let thread = std::thread::Builder::new().name("devices".into());
        thread.spawn(move || watcher.run(&publisher, started))?;
        let handle = Self {
            requests,
            report,
            overdue: Cell::new(0),
            seen: Cell::new(0),
        };
        Ok((handle, outcome))
    }

    pub fn report(&self) -> Report {
        self.report.borrow().clone()
    }

    /// Has the kernel's drops counted first. A thread that is held up is waited for only once.
    pub async fn fresh_report(&self) -> Report {
        let ticket = self.requests.reports.fetch_add(1, SeqCst) + 1;
        self.wake();
        if self.report.borrow().answers >= self.overdue.get() {
            let mut reports = self.report.clone();
            let answer = reports.wait_for(|report| report.answers >= ticket);
            if timeout(ANSWER_LIMIT, answer).await.is_err() {
                self.overdue.set(ticket);
            }
        }
        self.report()
    }

    /// Whether a report has been published since the last call. One is due each second.
    pub fn has_reported(&self) -> bool {
        let serial = self.report.borrow().serial;
        self.seen.replace(serial) != serial
    }

    /// Call it after storing a new configuration.
    pub fn wake(&self) {
        self.requests.ring();
    }

    /// Takes the kernel path's programs and devices away, if the kernel allows that in time.
    pub async fn stop(&self) {
        self.requests.stop.store(true, SeqCst);
        self.wake();
        let mut reports = self.report.clone();
        let ended = reports.wait_for(|_| false);
        if timeout(3 * ANSWER_LIMIT, ended).await.is_err() {
            tracing::warn!("stopping without tidying up: the kernel does not answer on netlink");
        }
    }
}
