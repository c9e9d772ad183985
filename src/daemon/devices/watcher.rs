//! The devices thread's loop.
//!
//! It is level-triggered: a notification only says that it is time to ask the kernel how things
//! stand, and to put right what differs. So one that is lost, repeated or out of date does no harm.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use nix::poll::{PollFd, PollFlags, ppoll};
use tokio::sync::{oneshot, watch};

use super::carrier::CarrierPoll;
use super::host::HostDevice;
use super::host_ip::HostIp;
use super::host_prefixes::PrefixReader;
use super::host_routes::HostRoutes;
use super::nics::Nics;
use super::overflow::Overflows;
use super::route_check::RouteCheck;
use super::{Context, Report, Requests};
use crate::config::{Config, Selector};
use crate::daemon::kernel::KernelPath;
use crate::metrics::HostStatus;
use crate::sys::netlink::{Device, KernelRoute, News, Subscription};

/// The least time between two looks at the devices, however much news there is.
const REST: Duration = Duration::from_millis(5);
/// The longest. It catches what the kernel does not announce, and retries what has failed.
const PATROL: Duration = Duration::from_secs(5);
/// How often drops are counted and a report is published, if nobody asks.
const ROUND: Duration = Duration::from_secs(1);
/// Unasked, the counters that cost netlink requests are read in one round of so many.
const ROUNDS_PER_FULL_COUNT: u64 = 10;
/// How long the start waits for a new IPv6 address to become usable, which takes the kernel a moment.
const TENTATIVE_LIMIT: Duration = Duration::from_secs(5);

pub struct Watcher {
    context: Context,
    requests: Arc<Requests>,
    news: Subscription,
    /// As of the last look.
    config: Arc<Config>,
    nics: Nics,
    overflows: Overflows,
    carrier: CarrierPoll,
    host: HostDevice,
    host_ip: HostIp,
    host_routes: HostRoutes,
    prefixes: PrefixReader,
    route_check: RouteCheck,
    kernel: KernelPath,
    /// Why the host device could not be put right, and why the rest could not.
    host_problem: Option<String>,
    nics_problem: Option<String>,
    last_look: Instant,
    next_look: Instant,
    next_round: Instant,
    rounds: u64,
    answers: u64,
    serial: u64,
}

impl Watcher {
    pub(super) fn new(
        context: Context,
        kernel: KernelPath,
        requests: Arc<Requests>,
    ) -> io::Result<Self> {
        let (config, now) = (context.config(), Instant::now());
        Ok(Self {
            news: Subscription::open()?,
            overflows: Overflows::default(),
            nics: Nics::new(config.datapath.io),
            carrier: CarrierPoll::new(requests.clone())?,
            host: HostDevice::new(),
            host_ip: HostIp::default(),
            host_routes: HostRoutes::default(),
            prefixes: PrefixReader::new(),
            route_check: RouteCheck::new(),
            host_problem: None,
            nics_problem: None,
            last_look: now,
            next_look: now,
            next_round: now,
            rounds: 0,
            answers: 0,
            serial: 0,
            context,
            requests,
            config,
            kernel,
        })
    }

    pub fn run(mut self, publisher: &watch::Sender<Report>, started: oneshot::Sender<Result<()>>) {
        let outcome = self.come_up();
        let running = outcome.is_ok();
        publisher.send_replace(self.report());
        let _ = started.send(outcome);
        while running && !self.requests.stop.load(SeqCst) {
            self.wait();
            if self.turn() {
                self.serial += 1;
                publisher.send_replace(self.report());
            }
        }
        // This fails only if the process is ending already.
        let _ = self.kernel.stand_down(&self.context);
    }

    pub fn report(&self) -> Report {
        let device = self.host.device();
        let own = [&self.host_problem, &self.nics_problem].into_iter();
        let mut problems: Vec<_> = own.flatten().cloned().collect();
        problems.extend(self.route_check.problems());
        problems.extend(self.host_routes.problem.clone());
        problems.extend(self.prefixes.problem.clone());
        Report {
            nics: self.nics.devices(),
            host: HostStatus {
                name: device.map_or(&*self.config.host_name, Device::name).into(),
                addresses: self.host_ip.addresses.clone(),
                mtu: device.map_or(0, |device| device.mtu),
                offloads: self.host.offloads,
                hidden_servers: self.route_check.hidden_servers(),
            },
            host_ready: self.host_problem.is_none()
                && !self.host_ip.tentative
                && !self.route_check.hides_everything(),
            problems,
            nic_problems: self.nics.problems(),
            io: self.nics.io,
            kernel: self.kernel.refusals().clone(),
            qdisc_depths: self.kernel.qdisc_depths,
            answers: self.answers,
            serial: self.serial,
        }
    }

    /// A host device that cannot be made is fatal now, and only a problem later. No neighbour is
    /// invited to send before there is a host to deliver to.
    fn come_up(&mut self) -> Result<()> {
        let found = self.nics.find(&self.context)?;
        let (mtu, start) = (self.nics.host_mtu(&found), Instant::now());
        self.repair_host(mtu)?;
        while self.host_ip.tentative && start.elapsed() < TENTATIVE_LIMIT {
            std::thread::sleep(REST);
            self.repair_host(mtu)?;
        }
        self.turn();
        while self.host_routes.has_work() {
            self.turn();
        }
        Ok(())
    }

    fn wait(&self) {
        let others = [
            self.next_round,
            self.route_check.deadline(),
            self.prefixes.deadline(),
        ];
        let at_once = self.host_routes.has_work().then(Instant::now);
        let others = others
            .into_iter()
            .chain(self.carrier.deadline())
            .chain(at_once);
        let deadline = others.fold(self.next_look, Instant::min);
        let sources = [
            self.news.as_fd(),
            self.requests.bell.as_fd(),
            self.context.routes.as_fd(),
        ];
        let mut sources = sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let limit = deadline.saturating_duration_since(Instant::now());
        // An interrupted wait is merely a short one.
        let _ = ppoll(&mut sources, Some(limit.into()), None);
        if sources[1].any() == Some(true) {
            let _ = self.requests.bell.read();
        }
        if sources[2].any() == Some(true) {
            self.context.routes.acknowledge();
        }
    }

    /// Does what is due. Returns whether there is anything to report.
    fn turn(&mut self) -> bool {
        let asked = self.requests.reports.load(SeqCst);
        for news in self.news.read() {
            self.note(news);
        }
        let now = Instant::now();
        let reconfigured = !Arc::ptr_eq(&self.config, &self.context.config.load());
        if reconfigured {
            self.prefixes.request();
        }
        // First, since a look can be long, and the node must know them before it has a neighbour.
        let host_index = self.host.device().map(|device| device.index);
        self.prefixes.advance(&self.context, host_index, now);
        let look = reconfigured || self.carrier.is_lost(&self.context.netlink, now);
        // The check must not find what a look that is nearly due would repair.
        let before_check = now >= self.route_check.deadline() && now + REST >= self.next_look;
        let look = look || before_check || now >= self.next_look;
        if look {
            self.look();
        }
        let routes_changed = self.host_routes.advance(&self.context, &self.host_ip);
        let host = self.host.device().filter(|_| self.host_problem.is_none());
        let check = &mut self.route_check;
        let checked = check.advance(&self.context, host, &self.host_ip, now);
        let round = now >= self.next_round;
        if round {
            (self.rounds, self.next_round) = (self.rounds + 1, now + ROUND);
            self.kernel.log_fallback(&self.context);
            // This fails only once the control thread has stopped, and the process with it.
            let _ = self.overflows.report(&self.context, self.nics.devices());
            self.nics.count_drops(&self.context);
        }
        let is_asked = std::mem::replace(&mut self.answers, asked) != asked;
        if is_asked || round && self.rounds.is_multiple_of(ROUNDS_PER_FULL_COUNT) {
            self.nics.count_drops(&self.context);
            self.kernel.count_losses(&self.context);
            self.host.count_drops(&self.context);
        }
        look || routes_changed || checked || round || is_asked
    }

    /// Other programs' devices and routes can change hundreds of times a second, and most of that
    /// needs no look.
    fn note(&mut self, news: News) {
        if let News::DeviceRemoved(index) = news {
            self.kernel.note_removal(index);
        }
        self.prefixes.note(news, &self.config);
        let by_subnet = |selector: &Selector| matches!(selector, Selector::Subnet(_));
        let matters = match news {
            News::Address(_) if self.config.interfaces.iter().any(by_subnet) => true,
            News::Device(index) | News::DeviceRemoved(index) | News::Address(index) => {
                !self.is_in_order() || self.uses(index)
            }
            News::Route { route, is_present } => {
                let is_foreign_change =
                    route.is_own() && !self.host_routes.explains(&route, is_present);
                is_foreign_change || self.touches_fabric(&route)
            }
            News::Rule | News::Overrun => true,
        };
        if matters {
            self.next_look = self.next_look.min(self.last_look + REST);
            self.route_check.request();
        }
    }

    fn is_in_order(&self) -> bool {
        self.host_problem.is_none()
            && self.nics_problem.is_none()
            && self.nics.problems() == [None, None]
            && self.route_check.problems().next().is_none()
    }

    fn uses(&self, index: u32) -> bool {
        self.host.device().is_some_and(|it| it.index == index)
            || self.nics.uses(index)
            || self.kernel.uses(index)
    }

    fn touches_fabric(&self, route: &KernelRoute) -> bool {
        let mut prefixes = self.config.addressing.prefixes();
        prefixes.any(|own| own.contains(&route.prefix) || route.prefix.contains(&own))
    }

    /// If the kernel will not say what has become of the NICs, they stay in use as they are.
    fn look(&mut self) {
        self.config = self.context.config();
        let outcome = self.follow_devices();
        self.nics_problem = outcome.as_ref().err().map(|error| format!("{error:#}"));
        self.last_look = Instant::now();
        let wait = match outcome {
            Ok(true) => PATROL,
            Ok(false) => Duration::ZERO,
            Err(_) => ROUND,
        };
        self.next_look = self.last_look + wait;
    }

    /// Returns whether that was all. The host device's MTU is raised only by the next look, once
    /// the NICs' sockets take the larger frames.
    fn follow_devices(&mut self) -> Result<bool> {
        let found = self.nics.find(&self.context);
        let found = found.context("cannot ask the kernel about the NICs")?;
        // First, since traffic is being lost until the node knows.
        for index in self.nics.withdraw_lost(&self.context, &found)? {
            self.kernel.note_removal(index);
        }
        let mtu = self.nics.host_mtu(&found);
        self.host_problem = self.repair_host(mtu).err().map(|it| format!("{it:#}"));
        // Before neighbours are invited to send: attaching XDP can reset a NIC.
        self.kernel
            .follow(&self.context, &self.host, found.usable())?;
        self.nics.follow(&self.context, &found)?;
        self.carrier
            .watch(&self.context, self.nics.carriers_to_poll())?;
        Ok(self.nics.host_mtu(&found) == mtu)
    }

    fn repair_host(&mut self, mtu: Option<u32>) -> Result<()> {
        self.host_routes.suspend();
        if let Some(index) = self.host.take_if_gone(&self.context)? {
            self.kernel.note_removal(index);
            self.host_ip.addresses.clear();
        }
        let device = self.host.repair(&self.context, mtu)?;
        self.host_ip.repair(&self.context, device)?;
        self.host_routes
            .read_back(&self.context.netlink, device.index)?;
        // The fabric's own prefixes are among the first, and neighbours are about to be invited.
        self.host_routes.advance(&self.context, &self.host_ip);
        Ok(())
    }
}
