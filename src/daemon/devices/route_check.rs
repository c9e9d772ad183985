//! Asks the kernel whether programs on this host can reach the fabric, as `ip route get` does.
//!
//! The daemon's own routes prove nothing: a longer prefix, a lower metric, a routing rule or an address
//! that belongs to another server can each take their traffic. Those are somebody else's, so the
//! daemon does not mend them. It names them.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::Context;
use super::host_ip::HostIp;
use super::route_lookup::Expectation;
use crate::sys::netlink::Device;

/// In a larger fabric this many servers are checked, evenly spread.
const MAX_CHECKED: u32 = 16_384;
/// Servers checked at a time, in about a millisecond, and the pause after them. The carriers are
/// polled in between.
const SLICE: u32 = 64;
const SLICE_GAP: Duration = Duration::from_millis(5);
/// The least time between two passes over the servers.
const PASS_GAP: Duration = Duration::from_millis(200);
/// The longest, since some routes go unannounced: while servers are hidden, and while none is.
const RECHECK: Duration = Duration::from_secs(2);
const PATROL: Duration = Duration::from_secs(60);

pub struct RouteCheck {
    /// What the last whole pass found, for IPv4 and for IPv6.
    findings: [Option<Finding>; 2],
    pass: Pass,
    /// News has come since this pass began.
    requested: bool,
    last_pass: Instant,
    due: Instant,
}

#[derive(Default)]
struct Pass {
    /// How many servers it has checked.
    position: u32,
    findings: [Option<Finding>; 2],
}

struct Finding {
    /// The first server that cannot be reached, with its address. `None` if the fault is not about
    /// the destination.
    whom: Option<String>,
    cause: String,
    servers: u32,
    /// No other server can be reached either.
    total: bool,
}

impl RouteCheck {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            findings: Default::default(),
            pass: Pass::default(),
            requested: false,
            last_pass: now,
            due: now,
        }
    }

    pub fn request(&mut self) {
        match self.pass.position {
            0 => self.due = self.due.min(self.last_pass + PASS_GAP),
            _ => self.requested = true,
        }
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    /// Checks the next servers, if that is due. Returns whether a pass has ended.
    ///
    /// `host` is `None` while the device is out of order, which is reported as that.
    pub fn advance(
        &mut self,
        context: &Context,
        host: Option<&Device>,
        ip: &HostIp,
        now: Instant,
    ) -> bool {
        if now < self.due {
            return false;
        }
        let count = context.config().members.filled().min(MAX_CHECKED);
        let Some(host) = host.filter(|_| !ip.tentative) else {
            (self.pass, self.due) = (Pass::default(), now + PASS_GAP);
            self.findings = Default::default();
            return false;
        };
        self.pass.check_slice(context, host, &ip.addresses, count);
        if self.pass.position < count {
            self.due = Instant::now() + SLICE_GAP;
            return false;
        }
        self.findings = std::mem::take(&mut self.pass).findings;
        let wait = match (std::mem::take(&mut self.requested), &self.findings) {
            (true, _) => PASS_GAP,
            (false, [None, None]) => PATROL,
            (false, _) => RECHECK,
        };
        (self.last_pass, self.due) = (now, now + wait);
        true
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.findings.iter().flatten().map(|finding| {
            let whom = match (&finding.whom, finding.servers - 1) {
                (None, _) => "any server".into(),
                (Some(first), 0) => first.clone(),
                (Some(first), 1) => format!("{first} and 1 more server"),
                (Some(first), more) => format!("{first} and {more} more servers"),
            };
            format!("programs here cannot reach {whom}: {}", finding.cause)
        })
    }

    /// In the family that has more of them.
    pub fn hidden_servers(&self) -> usize {
        let counts = self.findings.iter().flatten().map(|it| it.servers);
        counts.max().unwrap_or(0) as usize
    }

    pub fn hides_everything(&self) -> bool {
        self.findings.iter().flatten().any(|finding| finding.total)
    }
}

impl Pass {
    /// `count` servers are checked in the whole pass.
    fn check_slice(&mut self, context: &Context, host: &Device, own: &[IpAddr], count: u32) {
        let config = context.config();
        let (fabric, members, me) = (config.fabric(), &config.members, config.identity);
        let others = (count - 1).min(members.count() - 1);
        let routes = context.routes.table();
        let spread = |at| u64::from(at) * u64::from(members.filled()) / u64::from(count);
        let slice = self.position..count.min(self.position + SLICE);
        for &own in own {
            let netlink = &context.netlink;
            let expectation = Expectation {
                netlink,
                host,
                own,
                me,
                routes: &routes,
            };
            let finding = &mut self.findings[usize::from(own.is_ipv6())];
            if slice.start == 0 {
                *finding = expectation.check_own_address().map(|cause| Finding {
                    whom: None,
                    cause,
                    servers: others,
                    total: true,
                });
            }
            let servers = slice.clone().map(|at| members.in_slot(spread(at) as usize));
            for server in servers.filter(|&server| server != me && members.contains(server)) {
                let mut addresses = config.addressing.addresses(server);
                let to = addresses.find(|address| address.is_ipv4() == own.is_ipv4());
                let Some(miss) = to.and_then(|to| expectation.check(to)) else {
                    continue;
                };
                let finding = finding.get_or_insert_with(|| Finding {
                    whom: Some(format!("{} ({})", fabric.name(server), miss.to)),
                    cause: expectation.explain(&miss),
                    servers: 0,
                    total: false,
                });
                finding.servers = (finding.servers + 1).min(others);
                finding.total = finding.servers == others;
            }
        }
        self.position = slice.end;
    }
}
