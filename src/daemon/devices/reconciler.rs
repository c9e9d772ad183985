//! The devices thread's loop: a level-triggered reconciler.
//!
//! A netlink notification only schedules a pass. The pass reads the present state from the kernel,
//! and repairs whatever differs from the configuration. So a notification that is lost, repeated or
//! out of date does no harm. Between passes the loop installs routes, reads the prefixes to
//! announce, checks the host's routing and counts drops, each when it is due.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use dpillar_config::NicSelector;
use dpillar_metrics::HostStatus;
use dpillar_sys::netlink::{Device, KernelRoute, Notification, Subscription};
use nix::poll::{PollFd, PollFlags, ppoll};
use tokio::sync::{oneshot, watch};

use super::context::DevicesContext;
use super::fabric_routing::FabricRouting;
use super::host_device::{HostAddresses, HostDevice, Isolation};
use super::host_routing::RoutingReader;
use super::kernel_path::KernelPath;
use super::nics::{CarrierPoll, NicDrops, Nics};
use super::redistribution::PrefixFinder;
use super::report::DevicesReport;
use super::route_check::RouteCheck;
use crate::daemon::mailbox::{DevicesMessage, Mailbox};

/// The least time between two passes, however many notifications arrive.
const MIN_PASS_GAP: Duration = Duration::from_millis(5);
/// The longest time between two passes. The periodic pass catches changes that the kernel does not
/// announce, and retries repairs that have failed.
const MAX_PASS_GAP: Duration = Duration::from_secs(5);
/// The time until the next pass, after one that ended in an error.
const RETRY_GAP: Duration = Duration::from_secs(1);
/// How often the drops at the NICs are counted while traffic flows.
const DROPS_PERIOD: Duration = Duration::from_millis(100);
/// The period of a round, in which a report is published.
const ROUND: Duration = Duration::from_secs(1);
/// All the drop counters are read once in this many rounds, and on request.
const ROUNDS_PER_FULL_COUNT: u64 = 10;
/// How long the start waits for a new IPv6 address to become usable, which takes the kernel a
/// moment.
const TENTATIVE_LIMIT: Duration = Duration::from_secs(5);

/// The state of the devices thread.
pub struct Reconciler {
    context: DevicesContext,
    mailbox: Arc<Mailbox>,
    subscription: Subscription,
    nics: Nics,
    nic_drops: NicDrops,
    carrier: CarrierPoll,
    host: HostDevice,
    addresses: HostAddresses,
    fabric_routing: FabricRouting,
    host_routing: RoutingReader,
    prefixes: PrefixFinder,
    isolation: Isolation,
    route_check: RouteCheck,
    kernel: KernelPath,
    /// Why the last repair of the host device, its addresses or its routes failed.
    host_problem: Option<String>,
    /// Why the last pass ended in an error.
    nics_problem: Option<String>,
    last_pass: Instant,
    next_pass: Instant,
    next_round: Instant,
    next_count: Instant,
    rounds: u64,
    is_stopping: bool,
    /// The number of the last request for a fresh report.
    answered_request: u64,
}

impl Reconciler {
    pub fn new(
        context: DevicesContext,
        kernel: KernelPath,
        mailbox: Arc<Mailbox>,
    ) -> io::Result<Self> {
        let config = &context.config;
        let now = Instant::now();
        Ok(Self {
            subscription: Subscription::open()?,
            nic_drops: NicDrops::default(),
            nics: Nics::new(config.datapath.io),
            carrier: CarrierPoll::new(),
            host: HostDevice::new(kernel.programs.is_some()),
            addresses: HostAddresses::default(),
            fabric_routing: FabricRouting::default(),
            host_routing: RoutingReader::new(config),
            prefixes: PrefixFinder::default(),
            isolation: Isolation::default(),
            route_check: RouteCheck::new(),
            host_problem: None,
            nics_problem: None,
            last_pass: now,
            next_pass: now,
            next_round: now,
            next_count: now,
            rounds: 0,
            is_stopping: false,
            answered_request: 0,
            context,
            mailbox,
            kernel,
        })
    }

    /// The thread's body. Sends the result of the start-up to `started`, and then loops until it is
    /// asked to stop.
    pub fn run(
        mut self,
        publisher: &watch::Sender<DevicesReport>,
        started: oneshot::Sender<Result<()>>,
    ) {
        let outcome = self.start_up();
        let running = outcome.is_ok();
        publisher.send_replace(self.report());
        let _ = started.send(outcome);
        while running && !self.is_stopping {
            self.wait();
            if self.turn() {
                publisher.send_replace(self.report());
            }
        }
        // This fails only if the process is ending already.
        let _ = self.kernel.detach_all(&self.context);
    }

    pub fn report(&self) -> DevicesReport {
        let device = self.host.device();
        let own = [&self.host_problem, &self.nics_problem].into_iter();
        let mut problems: Vec<_> = own.flatten().cloned().collect();
        problems.extend(self.route_check.problems());
        problems.extend(self.fabric_routing.problem.clone());
        problems.extend(self.host_routing.problem.clone());
        DevicesReport {
            nics: self.nics.devices(),
            is_swapped: self.nics.is_swapped,
            host: HostStatus {
                name: device
                    .map_or(&*self.context.config.host_device, Device::name)
                    .into(),
                addresses: self.addresses.held.clone(),
                mtu: device.map_or(0, |device| device.mtu),
                offloads: self.host.offloads,
                hidden_servers: self.route_check.hidden_servers(),
            },
            host_ready: self.host_problem.is_none()
                && !self.addresses.tentative
                && !self.route_check.hides_everything(),
            problems,
            nic_problems: self.nics.problems(),
            io: self.nics.io,
            kernel: self.kernel.refusals.clone(),
            qdisc_depths: if self.kernel.is_wired() {
                self.nic_drops.qdisc_depths
            } else {
                [0; 2]
            },
            answered_request: self.answered_request,
        }
    }

    /// Makes the host device and waits for its addresses, and then runs the loop until the routes
    /// are installed. So no NIC is given to the node before there is a host to deliver to.
    ///
    /// The host is repaired here, ahead of the first pass, because a failure is fatal now, whereas
    /// a pass only reports it as a problem and goes on to the NICs.
    fn start_up(&mut self) -> Result<()> {
        let found = self.nics.find(&self.context)?;
        let mtu = self.nics.host_mtu(&found);
        let start = Instant::now();
        self.repair_host(mtu)?;
        while self.addresses.tentative && start.elapsed() < TENTATIVE_LIMIT {
            std::thread::sleep(MIN_PASS_GAP);
            self.repair_host(mtu)?;
        }
        self.turn();
        while self.fabric_routing.has_work() {
            self.turn();
        }
        Ok(())
    }

    /// Sleeps until the next deadline, a notification or a message.
    fn wait(&self) {
        let deadline = self.next_deadline();
        let sources = [self.subscription.as_fd(), self.mailbox.as_fd()];
        let mut sources = sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let limit = deadline.saturating_duration_since(Instant::now());
        // An interrupted wait is merely a short one.
        let _ = ppoll(&mut sources, Some(limit.into()), None);
        let [_notifications, mailbox] = &sources;
        if mailbox.any() == Some(true) {
            self.mailbox.acknowledge();
        }
    }

    fn next_deadline(&self) -> Instant {
        if self.fabric_routing.has_work() {
            return Instant::now();
        }
        let reading = self.host.device().map(|_| self.host_routing.deadline());
        [
            self.next_round,
            self.next_count,
            self.route_check.deadline(),
        ]
        .into_iter()
        .chain(reading)
        .chain(self.isolation.due)
        .chain(self.carrier.deadline())
        .fold(self.next_pass, Instant::min)
    }

    /// Does everything that is due. Returns whether a new report should be published.
    fn turn(&mut self) -> bool {
        // These are read first, so that a report answers only requests that came before its work.
        let last_answered = self.answered_request;
        for message in self.mailbox.take() {
            self.handle_message(message);
        }
        for notification in self.subscription.read() {
            self.handle_notification(notification);
        }
        let now = Instant::now();
        // The prefixes come before the pass, which can be long, because the node must know them
        // before it has a neighbour.
        self.read_routing();

        let is_gateway = self.prefixes.is_gateway(&self.context.config);
        let needs_pass = self.isolation.advance(&self.context, is_gateway, now)
            || self.carrier.is_lost(&self.context.netlink, now)
            || self.is_pass_due(now);
        if needs_pass {
            self.run_pass();
        }
        let routes_changed = self.advance_routes();
        let host = self.host.device().filter(|_| self.host_problem.is_none());
        let check_ended = self
            .route_check
            .advance(&self.context, host, &self.addresses, now);

        let is_round = now >= self.next_round;
        if is_round {
            self.rounds += 1;
            self.next_round = now + ROUND;
            self.kernel.log_fallback(&self.context);
        }
        let is_requested = self.answered_request != last_answered;
        let is_full_round = is_round && self.rounds.is_multiple_of(ROUNDS_PER_FULL_COUNT);
        if is_requested || is_full_round || now >= self.next_count {
            self.count_drops(is_requested || is_full_round, now);
        }
        needs_pass || routes_changed || check_ended || is_round || is_requested
    }

    fn handle_message(&mut self, message: DevicesMessage) {
        let now = Instant::now();
        match message {
            DevicesMessage::Report(number) => self.answered_request = number,
            DevicesMessage::Configure(config) => {
                self.host_routing.reconfigure(&config, now);
                self.context.config = config;
                self.next_pass = now;
            }
            DevicesMessage::Routes(table) => self.context.routes = table,
            DevicesMessage::Members(members) => {
                self.context.members = members;
                self.route_check.request();
            }
            DevicesMessage::Swapped(macs) => {
                // This fails only if the process is ending already.
                let _ = self.nics.change_sides(&self.context, macs);
                self.next_pass = now;
            }
            DevicesMessage::CarrierLost => self.next_pass = now,
            DevicesMessage::Stop => self.is_stopping = true,
        }
    }

    /// Reads the host's routing if that is due, and finds the prefixes to announce in it.
    fn read_routing(&mut self) {
        if let Some(host) = self.host.device()
            && self.host_routing.advance(&self.context, host)
        {
            self.prefixes
                .update(&self.context, &self.host_routing.routing, host);
        }
    }

    /// Returns whether the problem with the kernel's routes has changed.
    fn advance_routes(&mut self) -> bool {
        self.fabric_routing
            .advance(&self.context, &self.addresses, &self.host_routing.routing)
    }

    /// A pass that is nearly due is brought forward if the route check is about to run, so that the
    /// check does not report what the pass would repair.
    fn is_pass_due(&self, now: Instant) -> bool {
        let is_nearly_due = now + MIN_PASS_GAP >= self.next_pass;
        now >= self.next_pass || (is_nearly_due && now >= self.route_check.deadline())
    }

    /// Counts the kernel's drops at the NICs' sockets, and while traffic flows those in the NICs.
    /// If `full`, it counts all drops.
    fn count_drops(&mut self, full: bool, now: Instant) {
        self.next_count = now + DROPS_PERIOD;
        self.nics.count_drops(&self.context);
        if self.nic_drops.is_traffic_flowing(&self.context) || full {
            // After a failure, the next reading covers this one's time too.
            let _ = self.nic_drops.count(&self.context, self.nics.in_use());
        }
        if full {
            self.kernel.count_drops(&self.context);
            self.host.count_drops(&self.context);
        }
    }

    /// Schedules a pass and a route check if a notification may concern the daemon. Other programs'
    /// devices and routes can change hundreds of times a second, and most of those changes do not.
    fn handle_notification(&mut self, notification: Notification) {
        if let Notification::DeviceRemoved(index) = notification {
            self.kernel.note_removal(index);
        }
        self.host_routing
            .handle_notification(notification, &self.context.config);
        let by_subnet = |selector: &NicSelector| matches!(selector, NicSelector::Subnet(_));
        let matters = match notification {
            Notification::Address(_) if self.context.config.interfaces.iter().any(by_subnet) => {
                true
            }
            Notification::Device(index)
            | Notification::DeviceRemoved(index)
            | Notification::Address(index) => !self.is_healthy() || self.uses(index),
            Notification::Route { route, is_present } => {
                self.fabric_routing.is_foreign_change(&route, is_present)
                    || self.touches_fabric(&route)
            }
            Notification::Rule | Notification::NextHop | Notification::Overrun => true,
            Notification::Settings => false,
        };
        if matters {
            self.next_pass = self.next_pass.min(self.last_pass + MIN_PASS_GAP);
            self.route_check.request();
        }
    }

    /// Whether nothing is wrong. While something is, a change to any device may be the cure.
    fn is_healthy(&self) -> bool {
        self.host_problem.is_none()
            && self.nics_problem.is_none()
            && self.nics.problems() == [None, None]
            && self.route_check.problems().next().is_none()
    }

    /// Whether the daemon uses the device of this index.
    fn uses(&self, index: u32) -> bool {
        let mut own = self.host.device().into_iter().chain(self.host.tap());
        own.any(|device| device.index == index) || self.nics.uses(index)
    }

    /// Whether a route overlaps one of the fabric's own prefixes.
    fn touches_fabric(&self, route: &KernelRoute) -> bool {
        let mut prefixes = self.context.config.addressing.prefixes();
        prefixes.any(|own| own.contains(&route.prefix) || route.prefix.contains(&own))
    }

    /// Runs one pass, and schedules the next. If the kernel does not answer about the NICs, they
    /// stay in use as they are.
    fn run_pass(&mut self) {
        let outcome = self.reconcile();
        self.nics_problem = outcome.as_ref().err().map(|error| format!("{error:#}"));
        self.last_pass = Instant::now();
        self.next_pass = self.last_pass + outcome.unwrap_or(RETRY_GAP);
    }

    /// Brings the host device, the kernel path and the NICs' sockets into line, in that order.
    /// Returns the time until the next pass.
    fn reconcile(&mut self) -> Result<Duration> {
        let found = self.nics.find(&self.context);
        let found = found.context("cannot ask the kernel about the NICs")?;
        // Lost NICs come first, since traffic is being lost until the node knows of them.
        for index in self.nics.withdraw_lost(&self.context, &found)? {
            self.kernel.note_removal(index);
        }
        // The polling begins before the node gets a NIC, since any later step can wait for long.
        self.carrier
            .watch(&self.context, found.carriers_to_poll())?;
        let mtu = self.nics.host_mtu(&found);
        self.host_problem = self
            .repair_host(mtu)
            .err()
            .map(|error| format!("{error:#}"));
        // Attaching XDP can reset a NIC, so it is done before the node sends hellos on that NIC.
        self.kernel
            .reconcile(&self.context, &self.host, found.usable())?;
        self.nics.reconcile(&self.context, &found)?;
        if !self.nic_drops.has_read(self.nics.in_use()) {
            self.count_drops(true, Instant::now());
        }
        // The host device's MTU may be raised only once the sockets take the larger frames, so
        // sockets that were reopened for another MTU call for another pass at once.
        let is_done = self.nics.host_mtu(&found) == mtu;
        Ok(if is_done {
            MAX_PASS_GAP
        } else {
            Duration::ZERO
        })
    }

    /// Repairs the host device and its addresses, and makes the first slice of changes to its
    /// routes. After a failure, the routes are left alone until a repair succeeds.
    fn repair_host(&mut self, mtu: Option<u32>) -> Result<()> {
        self.fabric_routing.suspend();
        if let Some(index) = self.host.take_if_gone(&self.context)? {
            self.kernel.note_removal(index);
            self.addresses.held.clear();
        }
        let carrier = !self.isolation.is_isolated;
        let device = self.host.repair(&self.context, mtu, carrier)?;
        self.addresses.repair(&self.context, device)?;
        self.fabric_routing.read_back(&self.context, device)?;
        self.read_routing();
        // The first slice has the routes to the fabric's own prefixes, which must be in place
        // before neighbours start to send.
        self.advance_routes();
        Ok(())
    }
}
