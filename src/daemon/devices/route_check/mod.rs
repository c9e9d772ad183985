//! Asks the kernel whether programs on this host can reach the fabric, as `ip route get` does.
//!
//! The daemon's own routes prove nothing: a longer prefix, a lower metric, a routing rule or a
//! local address that belongs to another server can each divert the traffic, and so hide a server.
//! The daemon did not make those, so it reports them and does not repair them.
//!
//! A scan looks up the address of every server, a slice at a time. `lookup` checks and
//! explains one destination.

mod lookup;

use std::net::IpAddr;
use std::time::{Duration, Instant};

use dpillar_sys::netlink::Device;
use lookup::ExpectedRouting;

use super::context::DevicesContext;
use super::host_device::HostAddresses;

/// In a larger fabric this many servers are checked, evenly spread.
const MAX_CHECKED: u32 = 16_384;
/// The servers that are checked at a time, which takes about a millisecond.
const SLICE: u32 = 64;
/// The pause after each slice, in which the thread does its other work, such as polling carriers.
const SLICE_GAP: Duration = Duration::from_millis(5);
/// The least time between two scans.
const MIN_SCAN_GAP: Duration = Duration::from_millis(200);
/// The longest time between two scans while servers are hidden. Scans are repeated because the
/// kernel removes some routes without a notification.
const SCAN_GAP_WHILE_HIDDEN: Duration = Duration::from_secs(2);
/// The longest time between two scans while no server is hidden.
const SCAN_GAP_WHILE_HEALTHY: Duration = Duration::from_secs(60);

/// Schedules the scans, and keeps the result of the last one.
pub struct RouteCheck {
    /// What the last complete scan found, for IPv4 and for IPv6.
    hidden: [Option<HiddenServers>; 2],
    scan: RouteScan,
    /// Another scan was requested while this one was in progress.
    requested: bool,
    /// When the last scan ended.
    last_scan: Instant,
    /// When the next slice is to be checked.
    due: Instant,
}

/// A scan in progress.
#[derive(Default)]
struct RouteScan {
    /// How many servers the scan has checked.
    position: u32,
    /// What the scan has found so far, for IPv4 and for IPv6.
    hidden: [Option<HiddenServers>; 2],
}

/// The servers that programs cannot reach in one IP version.
struct HiddenServers {
    /// The first such server, with its address. `None` if the cause is this server's own address.
    whom: Option<String>,
    /// The cause that was found first, with its cure.
    cause: String,
    /// How many of the checked servers are hidden.
    servers: u32,
    /// All of the other servers are hidden.
    is_everyone: bool,
}

impl RouteCheck {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            hidden: Default::default(),
            scan: RouteScan::default(),
            requested: false,
            last_scan: now,
            due: now,
        }
    }

    /// Schedules a scan for as soon as one is allowed, after any that is in progress.
    pub fn request(&mut self) {
        if self.scan.position == 0 {
            self.due = self.due.min(self.last_scan + MIN_SCAN_GAP);
        } else {
            self.requested = true;
        }
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    /// Checks the next slice, if that is due. Returns whether a scan has ended.
    ///
    /// `host` is `None` while the host device is broken. That is a problem of its own, so nothing
    /// is checked or reported here meanwhile.
    pub fn advance(
        &mut self,
        context: &DevicesContext,
        host: Option<&Device>,
        addresses: &HostAddresses,
        now: Instant,
    ) -> bool {
        if now < self.due {
            return false;
        }
        let count = context.members.filled().min(MAX_CHECKED);
        let host = match host {
            Some(host) if !addresses.tentative => host,
            _ => {
                self.scan = RouteScan::default();
                self.due = now + MIN_SCAN_GAP;
                self.hidden = Default::default();
                return false;
            }
        };
        self.scan.check_slice(context, host, &addresses.held, count);
        if self.scan.position < count {
            self.due = Instant::now() + SLICE_GAP;
            return false;
        }
        self.hidden = std::mem::take(&mut self.scan).hidden;
        let wait = if self.requested {
            MIN_SCAN_GAP
        } else if self.hidden.iter().any(Option::is_some) {
            SCAN_GAP_WHILE_HIDDEN
        } else {
            SCAN_GAP_WHILE_HEALTHY
        };
        self.requested = false;
        self.last_scan = now;
        self.due = now + wait;
        true
    }

    /// One sentence for each IP version in which servers are hidden.
    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.hidden.iter().flatten().map(|hidden| {
            let whom = match (&hidden.whom, hidden.servers - 1) {
                (None, _) => "any server".into(),
                (Some(first), 0) => first.clone(),
                (Some(first), 1) => format!("{first} and 1 more server"),
                (Some(first), more) => format!("{first} and {more} more servers"),
            };
            format!("programs here cannot reach {whom}: {}", hidden.cause)
        })
    }

    /// How many servers are hidden, in the IP version that has more of them.
    pub fn hidden_servers(&self) -> usize {
        let counts = self.hidden.iter().flatten().map(|hidden| hidden.servers);
        counts.max().unwrap_or(0) as usize
    }

    /// Whether all of the other servers are hidden in either IP version.
    pub fn hides_everything(&self) -> bool {
        self.hidden
            .iter()
            .flatten()
            .any(|hidden| hidden.is_everyone)
    }
}

impl RouteScan {
    /// Checks the next slice of servers, from each of this server's `own` addresses. The whole scan
    /// checks `count` servers.
    fn check_slice(&mut self, context: &DevicesContext, host: &Device, own: &[IpAddr], count: u32) {
        let config = &context.config;
        let fabric = config.fabric();
        let members = &context.members;
        let me = config.identity;
        let others = (count - 1).min(members.count() - 1);
        // Maps a position in the scan to a slot of the membership, spreading the checks evenly.
        let spread = |at| u64::from(at) * u64::from(members.filled()) / u64::from(count);
        let slice = self.position..count.min(self.position + SLICE);
        for &own in own {
            let netlink = &context.netlink;
            let expected = ExpectedRouting {
                netlink,
                host,
                own,
                me,
                routes: &context.routes,
            };
            let hidden = &mut self.hidden[usize::from(own.is_ipv6())];
            if slice.start == 0 {
                *hidden = expected.check_own_address().map(|cause| HiddenServers {
                    whom: None,
                    cause,
                    servers: others,
                    is_everyone: true,
                });
            }
            let servers = slice.clone().map(|at| members.in_slot(spread(at) as usize));
            for server in servers.filter(|&server| server != me && members.contains(server)) {
                let mut addresses = config.addressing.addresses(server);
                let to = addresses.find(|address| address.is_ipv4() == own.is_ipv4());
                let Some(miss) = to.and_then(|to| expected.check(to)) else {
                    continue;
                };
                let hidden = hidden.get_or_insert_with(|| HiddenServers {
                    whom: Some(format!("{} ({})", fabric.name(server), miss.to)),
                    cause: expected.explain(&miss),
                    servers: 0,
                    is_everyone: false,
                });
                hidden.servers = (hidden.servers + 1).min(others);
                hidden.is_everyone = hidden.servers == others;
            }
        }
        self.position = slice.end;
    }
}
