//! Finds what `announce.addresses` and `announce.table` ask to have announced, and tells the node.

use std::io;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::Context;
use crate::config::Config;
use crate::protocol::{HostPrefixes, MAX_PER_SERVER, Policy};
use crate::sys::netlink::{KernelRoute, MAIN_TABLE, Netlink, News};
use crate::wire::control::Source;

/// The least time between two readings. After a long one, such as of a table with all of the
/// Internet's routes, the rest is so many times its length.
const REST: Duration = Duration::from_millis(5);
const REST_FACTOR: u32 = 4;
/// The longest time between two readings.
const PATROL: Duration = Duration::from_secs(5);
/// IPv4's routes go with their device or address unannounced, and a moment after the news of that.
const SECOND_READING: Duration = Duration::from_millis(50);
/// Prefixes beyond these are only counted.
const MAX_READ: usize = 4 * MAX_PER_SERVER;

pub struct PrefixReader {
    /// What the node was last told.
    told: HostPrefixes,
    due: Instant,
    /// No reading before the first of these, and one more at the second.
    rest_until: Instant,
    again_at: Option<Instant>,
    /// Why the last reading failed. What was found before then stays announced.
    pub problem: Option<String>,
}

impl PrefixReader {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            told: HostPrefixes::default(),
            due: now,
            rest_until: now,
            again_at: None,
            problem: None,
        }
    }

    pub fn request(&mut self) {
        self.due = self.due.min(self.rest_until);
    }

    pub fn note(&mut self, news: News, config: &Config) {
        let announce = &config.announce;
        match news {
            News::Route { route, .. } if Some(route.table) != announce.table || route.is_own() => {}
            News::Rule => {}
            News::Route { .. } => self.request(),
            _ if announce.table.is_some() => {
                self.again_at = Some(Instant::now() + SECOND_READING);
                self.request();
            }
            _ if announce.addresses => self.request(),
            _ => {}
        }
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    /// Reads the host afresh, if that is due. `host` is the index of the host device.
    pub fn advance(&mut self, context: &Context, host: Option<u32>, now: Instant) {
        if now < self.due {
            return;
        }
        let found = self.read(&context.netlink, &context.config(), host);
        self.rest_until = Instant::now() + REST.max(now.elapsed() * REST_FACTOR);
        self.again_at = self.again_at.filter(|&at| now < at);
        self.due = self.again_at.unwrap_or(now + PATROL).max(self.rest_until);
        let error = found.as_ref().err();
        self.problem = error.map(|it| format!("cannot ask the kernel what to announce: {it}"));
        if let Some(found) = found.ok().filter(|found| *found != self.told) {
            self.told = found.clone();
            // This fails only if the process is ending.
            let _ = context
                .control
                .ask_blocking(|control, now| control.node.set_host_prefixes(found, now));
        }
    }

    fn read(
        &self,
        netlink: &Netlink,
        config: &Config,
        host: Option<u32>,
    ) -> io::Result<HostPrefixes> {
        let mut prefixes = HostPrefixes::default();
        let mut take = |prefix: IpNet, source| {
            // Those that the node has already are never crowded out, since some are announced.
            if prefixes.found.len() < MAX_READ || self.told.found.contains_key(&prefix) {
                prefixes.found.entry(prefix).or_insert(source);
            } else {
                prefixes.left_out += 1;
            }
        };
        if config.announce.addresses && host.is_some() {
            let own = Vec::from_iter(config.addressing.addresses(config.identity));
            for address in netlink.addresses(host)? {
                let ip = address.net.addr();
                if !address.tentative && !own.contains(&ip) && Policy::is_routable(ip.into()) {
                    take(ip.into(), Source::ADDRESS);
                }
            }
        }
        if let Some(table) = config.announce.table {
            // The main table is the host's own, so what lies outside `accept` there is no mistake.
            let policy = Policy::new(config.addressing, &config.announce.accept);
            let is_meant = |prefix| match table {
                MAIN_TABLE => policy.check(prefix).is_ok(),
                _ => Policy::is_routable(prefix),
            };
            netlink.for_each_route_in(table, |route| {
                if takes_packets(&route, host) && is_meant(route.prefix) {
                    take(route.prefix, Source::TABLE);
                }
            })?;
        }
        // Beside `MAX_READ` new ones, the old ones could otherwise grow without a limit.
        while prefixes.found.len() > 2 * MAX_READ && prefixes.found.pop_last().is_some() {
            prefixes.left_out += 1;
        }
        Ok(prefixes)
    }
}

/// Whether a route says that this host is where its prefix's packets should go. A blackhole does, as
/// the usual way to announce an aggregate. One that leads back into the fabric does not.
fn takes_packets(route: &KernelRoute, host: Option<u32>) -> bool {
    match route.kind {
        libc::RTN_LOCAL | libc::RTN_BLACKHOLE => true,
        libc::RTN_UNICAST => !route.link_down && (host.is_none() || route.device != host),
        _ => false,
    }
}
