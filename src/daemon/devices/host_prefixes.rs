//! Reads from the host the prefixes that `announce.addresses` and `announce.table` select, and
//! gives them to the node to announce. Routing daemons call this redistribution.

use std::io;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::DevicesContext;
use crate::config::Config;
use crate::protocol::{HostPrefixes, MAX_PER_SERVER, PrefixPolicy};
use crate::sys::netlink::{KernelRoute, MAIN_TABLE, Netlink, Notification};
use crate::wire::control::AnnouncementSource;

/// The least time between two readings.
const MIN_READING_GAP: Duration = Duration::from_millis(5);
/// After a long reading, such as of a table with all of the Internet's routes, the pause is this
/// many times as long as the reading took.
const GAP_FACTOR: u32 = 4;
/// The longest time between two readings.
const MAX_READING_GAP: Duration = Duration::from_secs(5);
/// The delay of a second reading after a change to a device or an address. The kernel removes the
/// IPv4 routes that depended on it a moment after the notification, and does not announce that.
const SECOND_READING: Duration = Duration::from_millis(50);
/// The most new prefixes that one reading keeps. Further ones are only counted.
const MAX_READ: usize = 4 * MAX_PER_SERVER;

/// Schedules the readings, and remembers the last result.
pub struct PrefixReader {
    /// The prefixes that the node was last given.
    last_sent: HostPrefixes,
    /// The time of the next reading.
    due: Instant,
    /// The earliest time for the next reading.
    not_before: Instant,
    /// The time of a pending [`SECOND_READING`].
    second_reading_at: Option<Instant>,
    /// Why the last reading failed. What was found before then stays announced.
    pub problem: Option<String>,
}

impl PrefixReader {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            last_sent: HostPrefixes::default(),
            due: now,
            not_before: now,
            second_reading_at: None,
            problem: None,
        }
    }

    /// Schedules a reading for as soon as one is allowed.
    pub fn request(&mut self) {
        self.due = self.due.min(self.not_before);
    }

    /// Schedules a reading if a notification may change what is announced.
    pub fn handle_notification(&mut self, notification: Notification, config: &Config) {
        let announce = &config.announce;
        match notification {
            Notification::Route { route, .. } => {
                if Some(route.table) == announce.table && !route.is_own() {
                    self.request();
                }
            }
            Notification::Rule => {}
            Notification::Device(_)
            | Notification::DeviceRemoved(_)
            | Notification::Address(_)
            | Notification::Overrun => {
                if announce.table.is_some() {
                    self.second_reading_at = Some(Instant::now() + SECOND_READING);
                    self.request();
                } else if announce.addresses {
                    self.request();
                }
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    /// Reads the host afresh, if that is due. `host` is the index of the host device.
    pub fn advance(&mut self, context: &DevicesContext, host: Option<u32>, now: Instant) {
        if now < self.due {
            return;
        }
        let found = self.read(&context.netlink, &context.config(), host);
        self.not_before = Instant::now() + MIN_READING_GAP.max(now.elapsed() * GAP_FACTOR);
        self.second_reading_at = self.second_reading_at.filter(|&at| now < at);
        self.due = self
            .second_reading_at
            .unwrap_or(now + MAX_READING_GAP)
            .max(self.not_before);
        let error = found.as_ref().err();
        self.problem =
            error.map(|error| format!("cannot ask the kernel what to announce: {error}"));
        if let Ok(found) = found
            && found != self.last_sent
        {
            self.last_sent = found.clone();
            // This fails only if the process is ending.
            let _ = context
                .control
                .call_blocking(|control, now| control.node.set_host_prefixes(found, now));
        }
    }

    /// Reads the host device's extra addresses and the routes of the announced table.
    fn read(
        &self,
        netlink: &Netlink,
        config: &Config,
        host: Option<u32>,
    ) -> io::Result<HostPrefixes> {
        let mut prefixes = HostPrefixes::default();
        let mut take = |prefix: IpNet, source| {
            // The prefixes that the node has already are never crowded out, since some of them are
            // announced.
            if prefixes.found.len() < MAX_READ || self.last_sent.found.contains_key(&prefix) {
                prefixes.found.entry(prefix).or_insert(source);
            } else {
                prefixes.left_out += 1;
            }
        };
        if config.announce.addresses && host.is_some() {
            let own = Vec::from_iter(config.addressing.addresses(config.identity));
            for address in netlink.addresses(host)? {
                let ip = address.net.addr();
                if !address.tentative && !own.contains(&ip) && PrefixPolicy::is_routable(ip.into())
                {
                    take(ip.into(), AnnouncementSource::ADDRESS);
                }
            }
        }
        if let Some(table) = config.announce.table {
            // The main table holds the host's own routes, so one outside `accept` is skipped there.
            // In another table it is a mistake, which the node reports.
            let policy = PrefixPolicy::new(config.addressing, &config.announce.accept);
            let is_selected = |prefix| match table {
                MAIN_TABLE => policy.check(prefix).is_ok(),
                _ => PrefixPolicy::is_routable(prefix),
            };
            netlink.for_each_route_in(table, |route| {
                if takes_packets(&route, host) && is_selected(route.prefix) {
                    take(route.prefix, AnnouncementSource::TABLE);
                }
            })?;
        }
        // Each reading can add `MAX_READ` prefixes to the old ones, so the total needs a limit too.
        while prefixes.found.len() > 2 * MAX_READ && prefixes.found.pop_last().is_some() {
            prefixes.left_out += 1;
        }
        Ok(prefixes)
    }
}

/// Whether a route says that this host is where its prefix's packets should go. A blackhole does,
/// as the usual way to announce an aggregate. One that leads back into the fabric does not.
fn takes_packets(route: &KernelRoute, host: Option<u32>) -> bool {
    match route.kind {
        libc::RTN_LOCAL | libc::RTN_BLACKHOLE => true,
        libc::RTN_UNICAST => !route.link_down && (host.is_none() || route.device != host),
        _ => false,
    }
}
