//! The kernel's routing tables, its routing rules and its nexthop objects.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;

use super::objects::{
    NextHop, ROUTE_HEADER, RTA_NH_ID, attributes, find, find_word, ip_address, route_hops, text,
    word,
};
use super::socket::Request;
use super::{
    CREATE, DUMP, KernelRoute, NLM_F_CREATE, Netlink, Notification, OWNER_MARK, REPLACE,
    Subscription, attribute,
};

// From `linux/fib_rules.h`. A rule's header is as long as a route's.
const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_SUPPRESS_IFGROUP: u16 = 13;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_FWMASK: u16 = 16;
const FRA_OIFNAME: u16 = 17;
const FRA_PROTOCOL: u16 = 21;
/// The selectors by mark, tunnel, VRF, user, IP protocol, ports, DSCP and flow label.
const NARROW_SELECTORS: [u16; 9] = [FRA_FWMARK, 12, 19, 20, 22, 23, 24, 25, 26];
const FR_ACT_TO_TBL: u8 = 1;
const FIB_RULE_INVERT: u32 = 2;
// From `linux/nexthop.h` and `linux/rtnetlink.h`.
pub(super) const RTM_NEWNEXTHOP: u16 = 104;
pub(super) const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
const NEXT_HOP_HEADER: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const RTNH_F_ONLINK: u8 = 4;
/// The attributes that spell out a route's next hops: the device, the gateway, several hops, a
/// gateway of the other IP version, and an encapsulation with its type.
const HOP_ATTRIBUTES: [u16; 6] = [
    libc::RTA_OIF,
    libc::RTA_GATEWAY,
    libc::RTA_MULTIPATH,
    18,
    21,
    22,
];

/// A routing rule that looks a table up, as `ip rule` shows it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    pub ipv4: bool,
    pub priority: u32,
    pub table: u32,
    pub protocol: u8,
    pub from: Option<IpNet>,
    pub to: Option<IpNet>,
    /// The device that packets must have come in by.
    pub input: Option<String>,
    /// The device that a socket must be bound to.
    pub output: Option<String>,
    /// The bits of a packet's mark that must be clear.
    pub clear_marks: Option<u32>,
    /// It has some other selector, or its selectors are inverted.
    pub is_narrow: bool,
    /// It passes over a route whose device is in this group.
    pub suppress_group: Option<u32>,
    /// It passes over a route whose prefix is no longer than this.
    pub suppress_length: Option<u32>,
}

/// A route with its next hops, and with all that it takes to copy it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WholeRoute {
    pub route: KernelRoute,
    /// Empty if the route names a nexthop object that the kernel does not spell out: see
    /// [`Netlink::next_hop_objects`].
    pub hops: Vec<NextHop>,
    /// The message that would add the route, less its table, its metric and its state.
    pub description: Vec<u8>,
}

/// One of the daemon's routes to the host device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OwnRoute {
    pub prefix: IpNet,
    pub table: u32,
    pub metric: u32,
    /// The preferred source address. A route that an operator has changed may have none.
    pub source: Option<IpAddr>,
    /// The nexthop object that the route names in place of the device.
    pub next_hop: Option<u32>,
}

/// Whether a list of routes can be trusted to have every route that stayed in the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    Complete,
    /// IPv6 routes were removed meanwhile. The kernel resumes an IPv6 dump by counting the routes
    /// that it has sent, so it may have skipped others, and it sets no flag to say so.
    MayLackIpv6,
}

impl Netlink {
    /// Passes each route of a table to `take`, with its message. A table that does not exist counts
    /// as empty. `protocol` selects routes unless it is `RTPROT_UNSPEC`.
    pub fn for_each_route(
        &self,
        table: u32,
        protocol: u8,
        mut take: impl FnMut(KernelRoute, &[u8]),
    ) -> io::Result<Listing> {
        let changes = Subscription::to_ipv6_routes()?;
        for ipv4 in [false, true] {
            let header = [family(ipv4), 0, 0, 0, 0, protocol, 0, 0, 0, 0, 0, 0];
            let filter = [&header, &number(libc::RTA_TABLE, table)[..]].concat();
            // Older kernels do not filter, and one without IPv6 answers with IPv4's routes.
            let is_asked = |route: &KernelRoute| {
                (route.table, route.prefix.addr().is_ipv4()) == (table, ipv4)
                    && [libc::RTPROT_UNSPEC, route.protocol].contains(&protocol)
            };
            let read = |reply: &[u8]| {
                if let Some(route) = KernelRoute::read(reply).filter(is_asked) {
                    take(route, reply);
                }
            };
            match self
                .0
                .exchange(&Request(libc::RTM_GETROUTE, filter), DUMP, read)
            {
                Err(error) if error.raw_os_error() == Some(libc::ENOENT) => {}
                outcome => drop(outcome?),
            }
        }
        let may_remove = |change: &Notification| match change {
            Notification::Route { route, is_present } => route.table == table && !is_present,
            _ => true,
        };
        let mut batches = std::iter::repeat_with(|| changes.read())
            .take_while(|batch| !batch.is_empty())
            .enumerate();
        // A second batch means a storm, which is not worth reading to its end.
        if batches.any(|(number, batch)| number > 0 || batch.iter().any(may_remove)) {
            Ok(Listing::MayLackIpv6)
        } else {
            Ok(Listing::Complete)
        }
    }

    /// Adds a route to a device, marked as the daemon's. Unless `replace` is set, it fails if the
    /// table has a route with the same prefix and metric.
    pub fn add_route(&self, index: u32, route: OwnRoute, replace: bool) -> io::Result<()> {
        let mut request = route.message(index, libc::RT_SCOPE_UNIVERSE);
        if let Some(source) = route.source {
            request.extend(address(libc::RTA_PREFSRC, source));
        }
        let flags = if replace { REPLACE } else { CREATE };
        self.change(Request(libc::RTM_NEWROUTE, request), flags)
    }

    /// Removes a route that [`Self::add_route`] has added.
    pub fn remove_route(&self, index: u32, route: OwnRoute) -> io::Result<()> {
        // This scope matches any.
        let request = route.message(index, libc::RT_SCOPE_NOWHERE);
        self.change(Request(libc::RTM_DELROUTE, request), 0)
    }

    /// Puts a copy of a route in a table, marked as the daemon's, in place of any earlier copy.
    pub fn copy_route(&self, route: &WholeRoute, table: u32) -> io::Result<()> {
        let request = [&route.description[..], &place(table, OWNER_MARK.into())].concat();
        self.change(Request(libc::RTM_NEWROUTE, request), REPLACE)
    }

    /// Removes a route that [`Self::copy_route`] has added.
    pub fn remove_copy(&self, prefix: IpNet, table: u32) -> io::Result<()> {
        let mut request = route_start(prefix, libc::RT_SCOPE_NOWHERE);
        request.extend(place(table, OWNER_MARK.into()));
        self.change(Request(libc::RTM_DELROUTE, request), 0)
    }

    /// The rules that look a table up, in the order in which the kernel tries them. A kernel
    /// without policy routing has none.
    pub fn rules(&self, ipv4: bool) -> io::Result<Vec<Rule>> {
        let mut request = vec![0; ROUTE_HEADER];
        request[0] = family(ipv4);
        let read = |reply: &[u8]| Rule::read(reply).filter(|rule| rule.ipv4 == ipv4);
        self.list_if_supported(Request(libc::RTM_GETRULE, request), read)
    }

    /// Adds a rule after all others of its priority, even if one of those is the same.
    pub fn add_rule(&self, rule: &Rule) -> io::Result<()> {
        self.change(Request(libc::RTM_NEWRULE, rule.message()), NLM_F_CREATE)
    }

    /// Removes the first rule that is like this one.
    pub fn remove_rule(&self, rule: &Rule) -> io::Result<()> {
        self.change(Request(libc::RTM_DELRULE, rule.message()), 0)
    }

    /// The hops of each nexthop object, by its id. A group has those of its members.
    pub fn next_hop_objects(&self) -> io::Result<BTreeMap<u32, Vec<NextHop>>> {
        let request = Request(RTM_GETNEXTHOP, vec![0; NEXT_HOP_HEADER]);
        let objects = self.list_if_supported(request, |reply| {
            let rest = reply.get(NEXT_HOP_HEADER..)?;
            let flags = word(reply, 4)? as u8;
            let has_gateway = find(rest, NHA_GATEWAY).is_some();
            let hop = find_word(rest, NHA_OIF).map(|at| NextHop::new(at, flags, has_gateway));
            // Each member is an id, a weight and padding.
            let members = find(rest, NHA_GROUP).unwrap_or_default().chunks(8);
            let members = members.filter_map(|member| word(member, 0));
            Some((find_word(rest, NHA_ID)?, (hop, Vec::from_iter(members))))
        })?;
        let objects = BTreeMap::from_iter(objects);
        let resolved = objects.iter().map(|(&id, (hop, members))| {
            let of_members = members.iter().filter_map(|member| objects.get(member)?.0);
            (id, of_members.chain(*hop).collect())
        });
        Ok(resolved.collect())
    }

    /// Makes a nexthop object for a device, unless it exists. The kernel removes it, and every route
    /// that names it, when the device loses its carrier.
    pub fn add_next_hop(&self, id: u32, index: u32, ipv4: bool) -> io::Result<()> {
        let header = vec![family(ipv4), 0, OWNER_MARK, 0, 0, 0, 0, 0];
        let request = [header, number(NHA_ID, id), number(NHA_OIF, index)].concat();
        self.ensure(Request(RTM_NEWNEXTHOP, request))
    }

    fn list_if_supported<T>(
        &self,
        request: Request,
        read: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let unsupported = [libc::EOPNOTSUPP, libc::EAFNOSUPPORT].map(Some);
        match self.list(request, read) {
            Err(error) if unsupported.contains(&error.raw_os_error()) => Ok(Vec::new()),
            outcome => outcome,
        }
    }
}

impl WholeRoute {
    /// `message` is the one that `route` was read from.
    pub fn read(route: KernelRoute, message: &[u8]) -> Self {
        let mut description = route_start(route.prefix, message[6]);
        let flags = word(message, 8).unwrap_or(0) & u32::from(RTNH_F_ONLINK);
        description[8..ROUTE_HEADER].copy_from_slice(&flags.to_ne_bytes());
        for (kind, value) in attributes(&message[ROUTE_HEADER..]) {
            let is_hop = HOP_ATTRIBUTES.contains(&kind) && route.next_hop.is_none();
            if is_hop && kind == libc::RTA_MULTIPATH {
                description.extend(attribute(kind, &without_state(value)));
            } else if is_hop || [RTA_NH_ID, libc::RTA_METRICS].contains(&kind) {
                description.extend(attribute(kind, value));
            }
        }
        Self {
            route,
            hops: route_hops(message),
            description,
        }
    }
}

/// The value of `RTA_MULTIPATH` without the flags that only the kernel may set.
fn without_state(hops: &[u8]) -> Vec<u8> {
    let mut hops = hops.to_vec();
    let mut at = 0;
    while let Some([low, high, flags]) = hops.get_mut(at..at + 3) {
        *flags &= RTNH_F_ONLINK;
        at += usize::from(u16::from_ne_bytes([*low, *high]).max(1)).next_multiple_of(4);
    }
    hops
}

impl From<&KernelRoute> for OwnRoute {
    fn from(route: &KernelRoute) -> Self {
        Self {
            prefix: route.prefix,
            table: route.table,
            metric: route.metric,
            source: route.source,
            next_hop: route.next_hop,
        }
    }
}

impl OwnRoute {
    fn message(&self, index: u32, scope: u8) -> Vec<u8> {
        let hop = match self.next_hop {
            Some(id) => number(RTA_NH_ID, id),
            None => number(libc::RTA_OIF, index),
        };
        let start = route_start(self.prefix, scope);
        [start, place(self.table, self.metric), hop].concat()
    }
}

impl Rule {
    fn read(message: &[u8]) -> Option<Self> {
        let &[family, to_length, from_length, tos, table, _, _, action] = message.first_chunk()?;
        let rest = message.get(ROUTE_HEADER..)?;
        let is_inverted = word(message, 8)? & FIB_RULE_INVERT != 0;
        let prefix = |kind, length| {
            let prefix = IpNet::new(ip_address(find(rest, kind)?)?, length).ok();
            prefix.filter(|_| !is_inverted)
        };
        let name = |kind| find(rest, kind).filter(|_| !is_inverted).map(text);
        let limit = |kind| find_word(rest, kind).filter(|&value| value != u32::MAX);
        let has = |kind| find(rest, kind).is_some();
        (action == FR_ACT_TO_TBL).then(|| Self {
            ipv4: family == libc::AF_INET as u8,
            priority: find_word(rest, FRA_PRIORITY).unwrap_or(0),
            table: find_word(rest, FRA_TABLE).unwrap_or(table.into()),
            protocol: find(rest, FRA_PROTOCOL).map_or(0, |it| it.first().copied().unwrap_or(0)),
            from: prefix(FRA_SRC, from_length),
            to: prefix(FRA_DST, to_length),
            input: name(FRA_IIFNAME),
            output: name(FRA_OIFNAME),
            clear_marks: find_word(rest, FRA_FWMASK).filter(|_| !has(FRA_FWMARK)),
            is_narrow: is_inverted || tos != 0 || NARROW_SELECTORS.into_iter().any(has),
            suppress_group: limit(FRA_SUPPRESS_IFGROUP),
            suppress_length: limit(FRA_SUPPRESS_PREFIXLEN),
        })
    }

    /// Encodes the fields that the daemon's own rules use.
    fn message(&self) -> Vec<u8> {
        let length = |prefix: Option<IpNet>| prefix.map_or(0, |prefix| prefix.prefix_len());
        let mut message = vec![0; ROUTE_HEADER];
        message[..3].copy_from_slice(&[family(self.ipv4), length(self.to), length(self.from)]);
        message[7] = FR_ACT_TO_TBL;
        message.extend(attribute(FRA_PROTOCOL, &[self.protocol]));
        for (kind, prefix) in [(FRA_SRC, self.from), (FRA_DST, self.to)] {
            message.extend(prefix.into_iter().flat_map(|it| address(kind, it.addr())));
        }
        for (kind, value) in [
            (FRA_PRIORITY, Some(self.priority)),
            (FRA_TABLE, Some(self.table)),
            (FRA_FWMASK, self.clear_marks),
            (FRA_SUPPRESS_IFGROUP, self.suppress_group),
            (FRA_SUPPRESS_PREFIXLEN, self.suppress_length),
        ] {
            message.extend(value.into_iter().flat_map(|value| number(kind, value)));
        }
        message
    }
}

/// The header and the destination of a unicast route of the daemon's.
fn route_start(prefix: IpNet, scope: u8) -> Vec<u8> {
    let mut message = vec![0; ROUTE_HEADER];
    message[..2].copy_from_slice(&[family(prefix.addr().is_ipv4()), prefix.prefix_len()]);
    message[5..8].copy_from_slice(&[OWNER_MARK, scope, libc::RTN_UNICAST]);
    message.extend(address(libc::RTA_DST, prefix.addr()));
    message
}

fn place(table: u32, metric: u32) -> Vec<u8> {
    let table = number(libc::RTA_TABLE, table);
    [table, number(libc::RTA_PRIORITY, metric)].concat()
}

fn family(ipv4: bool) -> u8 {
    (if ipv4 { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

fn number(kind: u16, value: u32) -> Vec<u8> {
    attribute(kind, &value.to_ne_bytes())
}

fn address(kind: u16, address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => attribute(kind, &address.octets()),
        IpAddr::V6(address) => attribute(kind, &address.octets()),
    }
}
