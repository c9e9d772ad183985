//! Reads the host's routing from the kernel, whenever a notification may concern it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dpillar_config::Config;
use dpillar_sys::netlink::{
    Device, KernelRoute, Listing, MAIN_TABLE, Netlink, Notification, WholeRoute,
};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;

use super::view::{HostRouting, KernelTable};
use crate::daemon::devices::context::DevicesContext;
use crate::daemon::devices::own_tables::OwnTables;

/// The least time between two readings.
const MIN_READING_GAP: Duration = Duration::from_millis(5);
/// After a long reading, such as of a table with all of the Internet's routes, the pause is this
/// many times as long as the reading took.
const GAP_FACTOR: u32 = 4;
/// The longest time between two readings.
const MAX_READING_GAP: Duration = Duration::from_secs(5);
/// The delay of a second reading after a change to a device, an address or a nexthop object. The
/// kernel removes the routes that depended on it a moment after the notification, and does not
/// announce that.
const SECOND_READING: Duration = Duration::from_millis(50);
/// The most routes that are kept of one table. Default routes, connected subnets and the routes of
/// the last reading may take as much room again.
const MAX_ROUTES: usize = 16_384;

/// Schedules the readings, and keeps the last one.
pub struct RoutingReader {
    pub routing: Arc<HostRouting>,
    /// The prefixes that the fabric can route. Routes that overlap none of them do not matter.
    fabric_prefixes: JointPrefixSet<IpNet>,
    /// The tables and the prefixes of the known routes that have been deleted since the reading.
    deleted: BTreeSet<(u32, IpNet)>,
    /// When the tables are to be read again. An earlier reading takes only addresses and rules.
    tables_due: Instant,
    /// The time of the next reading.
    due: Instant,
    /// The earliest time for the next reading.
    not_before: Instant,
    /// The time of a pending [`SECOND_READING`].
    second_reading_at: Option<Instant>,
    /// Why the last reading failed. The one before it then stays in force.
    pub problem: Option<String>,
}

impl RoutingReader {
    pub fn new(config: &Config) -> Self {
        let now = Instant::now();
        Self {
            routing: Arc::default(),
            fabric_prefixes: fabric_prefixes(config),
            deleted: BTreeSet::new(),
            tables_due: now,
            due: now,
            not_before: now,
            second_reading_at: None,
            problem: None,
        }
    }

    /// Adopts a new configuration, and has the next call of [`Self::advance`] read the host, since
    /// no new route may be added before it is known what that would displace.
    pub fn reconfigure(&mut self, config: &Config, now: Instant) {
        self.fabric_prefixes = fabric_prefixes(config);
        self.tables_due = now;
        self.due = now;
    }

    /// Schedules a reading if a notification may concern the copy.
    pub fn handle_notification(&mut self, notification: Notification, config: &Config) {
        let host = self.routing.host;
        match notification {
            Notification::Address(index) if index == host => {}
            Notification::Route { route, is_present } => {
                // The routes that come with the host device's addresses tell nothing new.
                let is_implied =
                    route.device == Some(host) && route.protocol == libc::RTPROT_KERNEL;
                let table = self.routing.table(route.table);
                let Some(table) = table.filter(|_| !is_implied && self.matters(&route, config))
                else {
                    return;
                };
                if !is_present && table.routes.contains_key(&route.prefix) {
                    self.deleted.insert((route.table, route.prefix));
                }
                self.tables_due = Instant::now();
            }
            Notification::Rule | Notification::Settings => self.tables_due = Instant::now(),
            Notification::Device(_)
            | Notification::DeviceRemoved(_)
            | Notification::Address(_)
            | Notification::NextHop
            | Notification::Overrun => {
                self.tables_due = Instant::now();
                self.second_reading_at = Some(self.tables_due + SECOND_READING);
            }
        }
        self.due = self.due.min(self.not_before);
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    /// Reads the host afresh if that is due, or if the host device is a new one. Returns whether it
    /// has.
    pub fn advance(&mut self, context: &DevicesContext, host: &Device) -> bool {
        let now = Instant::now();
        let is_new_host = host.index != self.routing.host && self.problem.is_none();
        if now < self.due && !is_new_host {
            return false;
        }
        let with_tables = is_new_host || now >= self.tables_due;
        let outcome = self.read(&context.netlink, &context.config, host, with_tables);
        self.not_before = Instant::now() + MIN_READING_GAP.max(now.elapsed() * GAP_FACTOR);
        if with_tables {
            self.second_reading_at = self.second_reading_at.filter(|&at| now < at);
            self.tables_due = self.second_reading_at.unwrap_or(now + MAX_READING_GAP);
        }
        self.due = self.tables_due.max(self.not_before);
        let error = outcome.as_ref().err();
        self.problem = error.map(|error| format!("cannot read the host's routes: {error}"));
        if let Ok(routing) = outcome
            && routing != *self.routing
        {
            self.routing = Arc::new(routing);
        }
        self.problem.is_none()
    }

    fn read(
        &mut self,
        netlink: &Netlink,
        config: &Config,
        host: &Device,
        with_tables: bool,
    ) -> io::Result<HostRouting> {
        let own = OwnTables::of(host, config);
        let mut rules = [netlink.rules(true)?, netlink.rules(false)?].concat();
        rules.retain(|rule| !own.has_rule(rule));
        let mut tables = self.routing.tables.clone();
        if with_tables {
            let numbers = rules.iter().map(|rule| rule.table).chain([MAIN_TABLE]);
            let numbers = BTreeSet::from_iter(numbers.chain(config.announce.table));
            let read = |number| Ok((number, self.read_table(netlink, config, number)?));
            tables = Arc::new(numbers.into_iter().map(read).collect::<io::Result<_>>()?);
            self.deleted.clear();
        }
        Ok(HostRouting {
            host: host.index,
            addresses: netlink.addresses(None)?,
            rules,
            tables,
        })
    }

    fn read_table(
        &self,
        netlink: &Netlink,
        config: &Config,
        number: u32,
    ) -> io::Result<KernelTable> {
        let earlier = self.routing.table(number).map(|table| &table.routes);
        let mut table = KernelTable::default();
        let mut found = Vec::new();
        let listing = netlink.for_each_route(number, libc::RTPROT_UNSPEC, |route, message| {
            if !self.matters(&route, config) {
                return;
            }
            let is_vital = route.prefix.prefix_len() == 0
                || route.protocol == libc::RTPROT_KERNEL
                || earlier.is_some_and(|routes| routes.contains_key(&route.prefix));
            if found.len() < MAX_ROUTES << usize::from(is_vital) {
                found.push(WholeRoute::read(route, message));
            } else {
                table.left_out += 1;
            }
        })?;
        if listing == Listing::MayLackIpv6 {
            // A route that is missing has gone only if the kernel has said so. The deletion that
            // spoilt this list may be of no interest, so the next reading may be the periodic one.
            let listed = BTreeSet::from_iter(found.iter().map(|whole| whole.route.prefix));
            let was_skipped = |whole: &&WholeRoute| {
                let prefix = whole.route.prefix;
                prefix.addr().is_ipv6()
                    && !listed.contains(&prefix)
                    && !self.deleted.contains(&(number, prefix))
            };
            let earlier = earlier.into_iter().flat_map(|routes| routes.values());
            let room = (2 * MAX_ROUTES).saturating_sub(found.len());
            found.extend(earlier.filter(was_skipped).take(room).cloned());
        }
        // The objects are read after the routes, so that no route names one that is too new.
        let mut objects = BTreeMap::new();
        if found.iter().any(|whole| whole.route.next_hop.is_some()) {
            objects = netlink.next_hop_objects()?;
        }
        // The sort is stable, so of two routes with one metric the first stays ahead.
        found.sort_by_key(|whole| whole.route.metric);
        for mut whole in found {
            if let Some(id) = whole.route.next_hop {
                whole.hops = objects.get(&id).cloned().unwrap_or_default();
            }
            let is_dead = whole.hops.iter().all(|hop| hop.is_dead);
            if whole.route.kind != libc::RTN_UNICAST || !is_dead {
                table.routes.entry(whole.route.prefix).or_insert(whole);
            }
        }
        Ok(table)
    }

    fn matters(&self, route: &KernelRoute, config: &Config) -> bool {
        let prefixes = &self.fabric_prefixes;
        let overlaps = || {
            prefixes.get_lpm(&route.prefix).is_some()
                || prefixes.children(&route.prefix).next().is_some()
        };
        let is_announced = route.table != MAIN_TABLE && Some(route.table) == config.announce.table;
        !route.is_own() && (is_announced || overlaps())
    }
}

fn fabric_prefixes(config: &Config) -> JointPrefixSet<IpNet> {
    let announce = &config.announce;
    let announced = announce.accept.iter().chain(&announce.prefixes).copied();
    let configured = config.routes.iter().map(|route| route.prefix);
    let own = config.addressing.prefixes();
    own.chain(configured).chain(announced).collect()
}
