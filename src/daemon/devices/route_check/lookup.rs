//! Asks the kernel where a packet for one server would go. If that is not into the fabric, finds
//! the route or rule to blame, and words the cure.

use std::io::{self, ErrorKind};
use std::net::IpAddr;

use dpillar_forwarding::RouteTable;
use dpillar_sys::netlink::{Device, KernelRoute, MAIN_TABLE, Netlink};
use dpillar_topology::Server;

/// What the lookups of one IP version should find: a route by the host device, with a source
/// address that belongs to this server.
pub struct ExpectedRouting<'a> {
    pub netlink: &'a Netlink,
    pub host: &'a Device,
    /// This server's address.
    pub own: IpAddr,
    pub me: Server,
    pub routes: &'a RouteTable,
}

/// A lookup whose answer does not lead into the fabric.
pub struct FailedLookup {
    pub to: IpAddr,
    /// This server's address, if the lookup fails only for a program that is bound to it.
    from: Option<IpAddr>,
    answer: io::Result<KernelRoute>,
}

impl ExpectedRouting<'_> {
    /// Returns the problem if the kernel does not treat this server's address as local, so that no
    /// reply can be received.
    pub fn check_own_address(&self) -> Option<String> {
        let own = self.own;
        let host = self.host.name();
        match self.netlink.look_up(own, None) {
            Ok(route) if route.kind == libc::RTN_LOCAL => None,
            Err(error) if !is_refusal(&error) => None,
            _ => Some(format!(
                "the kernel does not take {own} for local: see `ip rule` and `ip route show table local`, or delete the address from {host} to have it made again"
            )),
        }
    }

    /// Looks `to` up without a source address, as for a client, and with one, as for a server's
    /// replies. Routing rules can tell the two apart. Returns the first lookup that fails.
    pub fn check(&self, to: IpAddr) -> Option<FailedLookup> {
        [None, Some(self.own)].into_iter().find_map(|from| {
            let answer = self.netlink.look_up(to, from);
            let fine = match &answer {
                Ok(route) => self.leads_to_fabric(route) && (from.is_some() || self.accepts(route)),
                Err(error) => !is_refusal(error),
            };
            (!fine).then_some(FailedLookup { to, from, answer })
        })
    }

    fn leads_to_fabric(&self, route: &KernelRoute) -> bool {
        route.kind == libc::RTN_UNICAST && route.device == Some(self.host.index)
    }

    /// Whether the other servers accept the source address that the route gives.
    fn accepts(&self, route: &KernelRoute) -> bool {
        route
            .source
            .is_some_and(|source| self.routes.holds(self.me, source))
    }

    /// The cause of a failed lookup and its cure, as a sentence.
    pub fn explain(&self, miss: &FailedLookup) -> String {
        let to = miss.to;
        let own = self.own;
        let host = self.host.name();
        let ip = if to.is_ipv4() { "ip" } else { "ip -6" };
        let from = miss
            .from
            .map_or(String::new(), |from| format!(" from {from}"));
        let see = format!("see `{ip} route get {to}{from}` and `{ip} rule`");
        let answer = match &miss.answer {
            Ok(answer) => answer,
            Err(error) => {
                return match self.refusing_route(to) {
                    Some(route) => format!("the route {route} refuses their packets: remove it"),
                    None => format!("the kernel refuses their packets ({error}): {see}"),
                };
            }
        };
        let Ok(route) = self.netlink.matching_route(to, miss.from) else {
            return format!("their packets do not leave by {host}: {see}");
        };
        let named = self.describe(&route);
        if answer.kind == libc::RTN_LOCAL {
            format!(
                "this host takes that address for its own, by the route {named}: remove the address"
            )
        } else if self.leads_to_fabric(answer) {
            let source = answer
                .source
                .map_or("none".into(), |source| source.to_string());
            format!(
                "the route {named} gives their packets the source {source}, which other servers refuse: remove it, or give it `src {own}`"
            )
        } else if route.table == MAIN_TABLE {
            format!(
                "the route {named} takes their packets away from {host}: remove it, or give the fabric another prefix in `host`"
            )
        } else {
            format!(
                "a routing rule sends their packets{from} by the route {named}: put `{ip} rule add to {} lookup main` before it",
                self.fabric_prefix()
            )
        }
    }

    /// Describes the route by which the kernel refuses packets to an address. The kernel does not
    /// name it, so this takes the best route that covers the address. `None` if that route refuses
    /// nothing, as when a rule is the cause.
    fn refusing_route(&self, to: IpAddr) -> Option<String> {
        let routes = self.netlink.routes_covering(to).ok()?.into_iter();
        let best = routes
            .max_by_key(|route| (route.prefix.prefix_len(), std::cmp::Reverse(route.metric)))?;
        refusal_name(&best).map(|_| self.describe(&best))
    }

    /// A route as `ip route` shows it.
    fn describe(&self, route: &KernelRoute) -> String {
        let mut words = Vec::new();
        words.extend(refusal_name(route).map(String::from));
        if route.kind == libc::RTN_LOCAL {
            words.push("local".into());
        }
        words.push(match route.prefix.prefix_len() {
            0 => "default".into(),
            _ => route.prefix.to_string(),
        });
        if refusal_name(route).is_none()
            && let Some(index) = route.device
            && let Ok(Some(device)) = self.netlink.device_at(index)
        {
            words.push(format!("dev {}", device.name()));
        }
        if route.table != MAIN_TABLE && route.kind != libc::RTN_LOCAL {
            words.push(format!("table {}", route.table));
        }
        format!("`{}`", words.join(" "))
    }

    fn fabric_prefix(&self) -> String {
        let mut prefixes = self.routes.addressing().prefixes();
        let prefix = prefixes.find(|prefix| prefix.contains(&self.own));
        prefix.map_or(String::new(), |prefix| prefix.to_string())
    }
}

/// The keyword of `ip route` for a route that refuses packets, or `None` for any other route.
fn refusal_name(route: &KernelRoute) -> Option<&'static str> {
    match route.kind {
        libc::RTN_BLACKHOLE => Some("blackhole"),
        libc::RTN_UNREACHABLE => Some("unreachable"),
        libc::RTN_PROHIBIT => Some("prohibit"),
        libc::RTN_THROW => Some("throw"),
        _ => None,
    }
}

/// Whether the kernel has answered that it would refuse the packet, as against not answering.
fn is_refusal(error: &io::Error) -> bool {
    use ErrorKind::{HostUnreachable, InvalidInput, NetworkUnreachable};
    matches!(
        error.kind(),
        NetworkUnreachable | HostUnreachable | InvalidInput
    ) || error.raw_os_error() == Some(libc::EACCES)
}
