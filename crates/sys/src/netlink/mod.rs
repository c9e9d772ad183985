//! A blocking rtnetlink client for the kernel's network devices, addresses, routes and qdiscs, as
//! far as the daemon and the lab need them.
//!
//! Every request can block for as long as another program holds the kernel's RTNL lock.
//!
//! This file has the requests, apart from those for classic BPF filters, which are in `filters`,
//! and those that list or change routes, rules and nexthop objects, which are in `routing`.
//! `dependants` finds what would be deleted with a device. `socket` sends a request and reads its
//! replies, `objects` decodes them, and `notifications` receives the kernel's reports of changes.

mod dependants;
mod filters;
mod notifications;
mod objects;
mod routing;
mod socket;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub use dependants::has_nftables_hook;
pub use filters::{FilterPlace, Instruction};
use ipnet::IpNet;
pub use notifications::{Notification, Subscription};
use objects::filter_priority;
pub use objects::{Address, Device, DeviceStats, KernelRoute, NextHop, Qdisc};
pub use routing::{Listing, OwnRoute, Rule, WholeRoute};
use rtnetlink::AddressMessageBuilder;
use rtnetlink::packet_core::{
    DefaultNla, NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE, NLM_F_REQUEST,
};
use rtnetlink::packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};
use rtnetlink::packet_route::link::{LinkAttribute, LinkExtentMask, LinkMessage};
use rtnetlink::packet_route::route::{RouteAttribute, RouteFlags, RouteMessage};
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use socket::{Request, RouteSocket};

/// The protocol number of the daemon's addresses and routes, and its routes' metric too.
pub const OWNER_MARK: u8 = 77;
/// The metric of the daemon's default routes, which gives way to the host's. The one worse metric
/// is left for the `unreachable` routes that some hosts keep as a last resort.
pub const LAST_METRIC: u32 = u32::MAX - 1;
/// The index of the loopback device, in every network namespace.
pub const LOOPBACK: u32 = 1;
pub const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;

/// The flags of a request for a whole list.
const DUMP: u16 = NLM_F_REQUEST | NLM_F_DUMP;
/// The flags of a request to make an object that must not exist yet.
const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL;
/// The flags of a request to make an object, in place of any that exists.
const REPLACE: u16 = NLM_F_CREATE | NLM_F_REPLACE;

/// How often a list is asked for while it keeps changing. The last answer is then taken as it is.
const DUMP_ATTEMPTS: usize = 8;

/// A connection to the kernel, for the network namespace that it was opened in.
pub struct Netlink(RouteSocket);

impl Netlink {
    pub fn open() -> io::Result<Self> {
        RouteSocket::open().map(Self)
    }

    /// Lists every device.
    pub fn devices(&self) -> io::Result<Vec<Device>> {
        let mut request = LinkMessage::default();
        // Given any mask, the kernel makes room for its largest device, such as one with hundreds
        // of alternative names. This one asks for next to nothing more.
        let mask = vec![LinkExtentMask::BrvlanCompressed];
        request.attributes.push(LinkAttribute::ExtMask(mask));
        self.list(Message::GetLink(request), Device::read)
    }

    /// Finds a device by its name, or by one of its alternative names.
    pub fn device(&self, name: &str) -> io::Result<Option<Device>> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(name.into()));
        self.one_device(request)
    }

    /// Finds a device by its interface index.
    pub fn device_at(&self, index: u32) -> io::Result<Option<Device>> {
        self.one_device(link_at(index))
    }

    /// Makes a device, as `ip link add` does.
    pub fn add(&self, device: LinkMessage) -> io::Result<()> {
        self.change(Message::NewLink(device), CREATE)
    }

    /// Deletes a device, as `ip link delete` does.
    pub fn remove(&self, index: u32) -> io::Result<()> {
        self.change(Message::DelLink(link_at(index)), 0)
    }

    /// Changes a device's settings, as `ip link set` does.
    pub fn set(&self, change: LinkMessage) -> io::Result<()> {
        self.change(Message::SetLink(change), 0)
    }

    /// Changes a device's settings as a port of a bridge.
    pub fn set_port(&self, change: LinkMessage) -> io::Result<()> {
        self.change(Message::NewLink(change), 0)
    }

    /// The addresses of one device, or of all.
    pub fn addresses(&self, index: Option<u32>) -> io::Result<Vec<Address>> {
        let mut request = AddressMessage::default();
        request.header.index = index.unwrap_or(0);
        let asked = |address: &Address| index.is_none_or(|index| address.index == index);
        self.list(Message::GetAddress(request), |message| {
            Address::read(message).filter(asked)
        })
    }

    /// Gives a device an address. The address is marked as the daemon's, brings no route with it,
    /// and skips duplicate address detection. It is no error if the device has it already.
    pub fn add_address(&self, index: u32, net: IpNet) -> io::Result<()> {
        let mut request = address_message(index, net);
        request.attributes.extend([
            AddressAttribute::Flags(AddressFlags::Noprefixroute | AddressFlags::Nodad),
            AddressAttribute::Protocol(OWNER_MARK.into()),
        ]);
        self.ensure(Message::NewAddress(request))
    }

    pub fn remove_address(&self, address: &Address) -> io::Result<()> {
        let request = address_message(address.index, address.net);
        self.change(Message::DelAddress(request), 0)
    }

    /// The routes that [`Self::add_route`] has sent to a device, in this run or an earlier one.
    pub fn own_routes(&self, index: u32) -> io::Result<Vec<KernelRoute>> {
        let mut routes = Vec::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let own = |route: &KernelRoute| route.is_own() && route.device == Some(index);
            routes.extend(self.routes(family, OWNER_MARK, own)?);
        }
        Ok(routes)
    }

    /// The routes of every table that cover an address. It reads all the routes that there are.
    pub fn routes_covering(&self, address: IpAddr) -> io::Result<Vec<KernelRoute>> {
        let covers = |route: &KernelRoute| route.prefix.contains(&address);
        self.routes(family(address), libc::RTPROT_UNSPEC, covers)
    }

    /// What the kernel would do with a packet, as `ip route get` shows. It gives an error for one
    /// that it would refuse.
    pub fn look_up(&self, to: IpAddr, from: Option<IpAddr>) -> io::Result<KernelRoute> {
        self.route_query(to, from, RouteFlags::empty())
    }

    /// The route that decides [`Self::look_up`], as `ip route get fibmatch` shows.
    pub fn matching_route(&self, to: IpAddr, from: Option<IpAddr>) -> io::Result<KernelRoute> {
        let mut flags = RouteFlags::FibMatch;
        // IPv6 always names the table, and refuses to be asked.
        flags.set(RouteFlags::LookupTable, to.is_ipv4());
        self.route_query(to, from, flags)
    }

    /// The root qdiscs of these devices.
    pub fn root_qdiscs(&self, indices: &[u32]) -> io::Result<Vec<Qdisc>> {
        let root = u32::from(TcHandle::ROOT);
        let wanted = |qdisc: &Qdisc| qdisc.parent == root && indices.contains(&qdisc.index);
        let request = Message::GetQueueDiscipline(TcMessage::default());
        self.list(request, |reply| Qdisc::read(reply).filter(wanted))
    }

    /// Those of these devices whose root qdisc is of this kind, such as `pfifo`.
    pub fn devices_with_root_qdisc(&self, kind: &str, indices: &[u32]) -> io::Result<Vec<u32>> {
        let qdiscs = self.root_qdiscs(indices)?.into_iter();
        let alike = qdiscs.filter(|qdisc| qdisc.kind == kind);
        Ok(alike.map(|qdisc| qdisc.index).collect())
    }

    /// The priorities of the filters on one side of a device's `clsact` qdisc.
    pub fn filter_priorities(&self, index: u32, egress: bool) -> io::Result<Vec<u16>> {
        let mut request = TcMessage::with_index(index as i32);
        request.header.parent = clsact_parent(egress);
        self.list(Message::GetTrafficFilter(request), filter_priority)
    }

    /// Gives a device the root qdisc of this kind and with these options, or its default one.
    pub fn set_qdisc(&self, index: u32, qdisc: Option<(&str, Vec<u8>)>) -> io::Result<()> {
        let mut message = TcMessage::with_index(index as i32);
        message.header.parent = TcHandle::ROOT;
        // Deleting fails if the device has its default qdisc, which does no harm.
        let _ = self.change(Message::DelQueueDiscipline(message.clone()), 0);
        let Some((kind, options)) = qdisc else {
            return Ok(());
        };
        let options = TcAttribute::Other(DefaultNla::new(libc::TCA_OPTIONS, options));
        message.attributes = vec![TcAttribute::Kind(kind.into()), options];
        self.change(Message::NewQueueDiscipline(message), REPLACE)
    }

    fn one_device(&self, request: LinkMessage) -> io::Result<Option<Device>> {
        match self.get(Message::GetLink(request), Device::read) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            found => found.map(Some),
        }
    }

    /// The routes of one family that are `wanted`. A kernel with strict checking sends only those
    /// of `protocol`, unless that is `RTPROT_UNSPEC`.
    fn routes(
        &self,
        family: AddressFamily,
        protocol: u8,
        wanted: impl Fn(&KernelRoute) -> bool,
    ) -> io::Result<Vec<KernelRoute>> {
        let mut filter = RouteMessage::default();
        filter.header.address_family = family;
        filter.header.protocol = protocol.into();
        // A kernel without IPv6 answers a request for its routes with those of IPv4.
        let asked =
            |route: &KernelRoute| self::family(route.prefix.addr()) == family && wanted(route);
        self.list(Message::GetRoute(filter), |reply| {
            KernelRoute::read(reply).filter(asked)
        })
    }

    fn route_query(
        &self,
        to: IpAddr,
        from: Option<IpAddr>,
        flags: RouteFlags,
    ) -> io::Result<KernelRoute> {
        let whole = IpNet::from(to).prefix_len();
        let mut query = RouteMessage::default();
        query.header.address_family = family(to);
        query.header.flags = flags;
        query.header.destination_prefix_length = whole;
        query.attributes = vec![RouteAttribute::Destination(to.into())];
        if let Some(from) = from {
            query.header.source_prefix_length = whole;
            query.attributes.push(RouteAttribute::Source(from.into()));
        }
        self.get(Message::GetRoute(query), KernelRoute::read)
    }

    /// Requests one object, and decodes it with `read`.
    fn get<T>(&self, request: Message, read: impl Fn(&[u8]) -> Option<T>) -> io::Result<T> {
        let mut found = None;
        let take = |reply: &[u8]| found = read(reply);
        self.0.exchange(&request.into(), NLM_F_REQUEST, take)?;
        found.ok_or_else(|| io::Error::other("the kernel's answer on netlink makes no sense"))
    }

    /// Requests a dump, and keeps the objects that `read` decodes.
    fn list<T>(
        &self,
        request: impl Into<Request>,
        read: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let request = request.into();
        let mut found = Vec::new();
        for _ in 0..DUMP_ATTEMPTS {
            found.clear();
            let take = |reply: &[u8]| found.extend(read(reply));
            let was_interrupted = self.0.exchange(&request, DUMP, take)?;
            if !was_interrupted {
                break;
            }
        }
        Ok(found)
    }

    /// Makes an object, unless it exists. Another program may have made it a moment ago.
    fn ensure(&self, request: impl Into<Request>) -> io::Result<()> {
        match self.change(request, CREATE) {
            Err(error) if error.raw_os_error() == Some(libc::EEXIST) => Ok(()),
            outcome => outcome,
        }
    }

    /// Requests a change, and waits for its acknowledgement.
    fn change(&self, request: impl Into<Request>, flags: u16) -> io::Result<()> {
        let flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        self.0.exchange(&request.into(), flags, |_| ()).map(drop)
    }
}

impl KernelRoute {
    /// Whether it has every mark of the daemon's routes in the main table.
    pub fn is_own(&self) -> bool {
        let is_last_default = self.prefix.prefix_len() == 0 && self.metric == LAST_METRIC;
        (self.protocol, self.table) == (OWNER_MARK, MAIN_TABLE)
            && (self.metric == u32::from(OWNER_MARK) || is_last_default)
    }
}

/// Encodes a netlink attribute that the `rtnetlink` crate has no type for.
pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = 4 + value.len() as u16;
    let mut bytes = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// The parent of the filters on the egress or the ingress side of a `clsact` qdisc.
fn clsact_parent(egress: bool) -> TcHandle {
    let minor = if egress {
        TcHandle::MIN_EGRESS
    } else {
        TcHandle::MIN_INGRESS
    };
    TcHandle {
        major: TcHandle::CLSACT.major,
        minor,
    }
}

fn family(address: IpAddr) -> AddressFamily {
    match address {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    }
}

fn link_at(index: u32) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message
}

fn address_message(index: u32, net: IpNet) -> AddressMessage {
    match net {
        IpNet::V4(net) => AddressMessageBuilder::<Ipv4Addr>::new()
            .index(index)
            .address(net.addr(), net.prefix_len())
            .build(),
        IpNet::V6(net) => AddressMessageBuilder::<Ipv6Addr>::new()
            .index(index)
            .address(net.addr(), net.prefix_len())
            .build(),
    }
}
