//! The kernel's network devices, addresses and routes, as much as the daemon and the lab need.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;

use futures_util::{StreamExt, TryStreamExt};
use ipnet::IpNet;
use rtnetlink::packet_core::{
    DefaultNla, NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload,
};
use rtnetlink::packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};
use rtnetlink::packet_route::link::{
    LinkAttribute, LinkFlags, LinkLayerType, LinkMessage, Prop, Stats64,
};
use rtnetlink::packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteProtocol};
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage, TcStats};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::{Handle, LinkGetRequest, RouteMessageBuilder};

use crate::wire::Mac;

/// Marks the daemon's routes as its own, and is their metric too.
const ROUTE_MARK: u8 = 77;

/// A connection to the namespace that it was opened in.
#[derive(Clone)]
pub struct Netlink(pub Handle);

#[derive(Clone, Debug, Default)]
pub struct Device {
    pub index: u32,
    /// Its name, and then any alternative ones.
    pub names: Vec<String>,
    /// `None` if it is not Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    pub up: bool,
    pub carrier: bool,
    pub stats: Stats64,
}

#[derive(Clone, Debug)]
pub struct Address {
    pub index: u32,
    pub net: IpNet,
    pub flags: AddressFlags,
    message: AddressMessage,
}

impl Netlink {
    /// Needs a runtime to carry its messages.
    pub fn open() -> io::Result<Self> {
        // Strict checking makes the kernel filter dumps, which matters beside a full routing table.
        let (connection, handle, _) = rtnetlink::new_connection_with_strict_check()
            .or_else(|_| rtnetlink::new_connection())?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }

    pub async fn devices(&self) -> io::Result<Vec<Device>> {
        let messages = self.0.link().get().execute();
        plain(messages.map_ok(Device::from).try_collect().await)
    }

    pub async fn device(&self, name: &str) -> io::Result<Option<Device>> {
        one_device(self.0.link().get().match_name(name)).await
    }

    pub async fn device_at(&self, index: u32) -> io::Result<Option<Device>> {
        one_device(self.0.link().get().match_index(index)).await
    }

    pub async fn add(&self, device: LinkMessage) -> io::Result<()> {
        plain(self.0.link().add(device).execute().await)
    }

    pub async fn remove(&self, index: u32) -> io::Result<()> {
        plain(self.0.link().del(index).execute().await)
    }

    pub async fn set(&self, change: LinkMessage) -> io::Result<()> {
        plain(self.0.link().set(change).execute().await)
    }

    pub async fn addresses(&self) -> io::Result<Vec<Address>> {
        let messages: Vec<_> = plain(self.0.address().get().execute().try_collect().await)?;
        Ok(messages.into_iter().filter_map(Address::read).collect())
    }

    /// The address brings no route with it, and is usable at once.
    pub async fn add_address(&self, index: u32, net: IpNet) -> io::Result<()> {
        let mut request = self.0.address().add(index, net.addr(), net.prefix_len());
        let flags = AddressAttribute::Flags(AddressFlags::Noprefixroute | AddressFlags::Nodad);
        request.message_mut().attributes.push(flags);
        plain(request.replace().execute().await)
    }

    pub async fn remove_address(&self, address: Address) -> io::Result<()> {
        plain(self.0.address().del(address.message).execute().await)
    }

    /// The prefixes that [`Self::add_route`] has sent to a device, in this run or an earlier one.
    pub async fn routes(&self, index: u32) -> io::Result<Vec<IpNet>> {
        let mut prefixes = Vec::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut filter = RouteMessage::default();
            (filter.header.address_family, filter.header.protocol) = (family, ROUTE_MARK.into());
            let mut routes = self.0.route().get(filter).execute();
            while let Some(route) = plain(routes.try_next().await)? {
                let asked = route.header.address_family == family;
                if asked && is_own(&route) && route.attributes.contains(&RouteAttribute::Oif(index))
                {
                    prefixes.extend(destination(&route));
                }
            }
        }
        Ok(prefixes)
    }

    pub async fn add_route(&self, index: u32, prefix: IpNet) -> io::Result<()> {
        plain(self.0.route().add(route(index, prefix)?).execute().await)
    }

    pub async fn remove_route(&self, index: u32, prefix: IpNet) -> io::Result<()> {
        plain(self.0.route().del(route(index, prefix)?).execute().await)
    }

    /// The statistics of these devices' root qdiscs, which include those of their children.
    pub async fn root_qdiscs(&self, indices: &[u32]) -> io::Result<HashMap<u32, TcStats>> {
        let (mut qdiscs, mut found) = (self.0.qdisc().get().execute(), HashMap::new());
        while let Some(qdisc) = plain(qdiscs.try_next().await)? {
            let index = qdisc.header.index as u32;
            for attribute in qdisc.attributes {
                if let TcAttribute::Stats(stats) = attribute
                    && qdisc.header.parent == TcHandle::ROOT
                    && indices.contains(&index)
                {
                    found.insert(index, stats);
                }
            }
        }
        Ok(found)
    }

    /// Whether a device's `clsact` qdisc has a filter of this priority.
    pub async fn has_filter(&self, index: u32, egress: bool, priority: u16) -> io::Result<bool> {
        let all = self.0.traffic_filter(index as i32).get();
        let side = if egress { all.egress() } else { all.ingress() };
        let filters: Vec<_> = plain(side.execute().try_collect().await)?;
        let is_it = |filter: &TcMessage| filter.header.info >> 16 == u32::from(priority);
        Ok(filters.iter().any(is_it))
    }

    /// Gives a device the root qdisc of this kind and with these options, or its default one.
    pub async fn set_qdisc(&self, index: u32, qdisc: Option<(&str, Vec<u8>)>) -> io::Result<()> {
        let mut message = TcMessage::with_index(index as i32);
        message.header.parent = TcHandle::ROOT;
        // The default one cannot be deleted, and need not be.
        let deletion = RouteNetlinkMessage::DelQueueDiscipline(message.clone());
        let _ = self.request(deletion, 0).await;
        let Some((kind, options)) = qdisc else {
            return Ok(());
        };
        let options = TcAttribute::Other(DefaultNla::new(libc::TCA_OPTIONS, options));
        message.attributes = vec![TcAttribute::Kind(kind.into()), options];
        let addition = RouteNetlinkMessage::NewQueueDiscipline(message);
        self.request(addition, NLM_F_CREATE | NLM_F_REPLACE).await
    }

    async fn request(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        let mut replies = plain(self.0.clone().request(request))?;
        while let Some(reply) = replies.next().await {
            match reply.payload {
                NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                _ => {}
            }
        }
        Ok(())
    }
}

impl Device {
    pub fn name(&self) -> &str {
        self.names.first().map_or("", String::as_str)
    }
}

impl From<LinkMessage> for Device {
    fn from(message: LinkMessage) -> Self {
        let header = message.header;
        let mut device = Self {
            index: header.index,
            up: header.flags.contains(LinkFlags::Up),
            carrier: header.flags.contains(LinkFlags::LowerUp),
            ..Self::default()
        };
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => device.names.insert(0, name),
                LinkAttribute::PropList(properties) => {
                    let names = properties.into_iter().filter_map(|it| match it {
                        Prop::AltIfName(name) => Some(name),
                        _ => None,
                    });
                    device.names.extend(names);
                }
                LinkAttribute::Address(bytes) if header.link_layer_type == LinkLayerType::Ether => {
                    device.mac = <[u8; 6]>::try_from(bytes).ok().map(Mac::from);
                }
                LinkAttribute::Mtu(mtu) => device.mtu = mtu,
                LinkAttribute::Stats64(stats) => device.stats = stats,
                _ => {}
            }
        }
        device
    }
}

impl Address {
    fn read(message: AddressMessage) -> Option<Self> {
        let (mut address, mut flags) = (None, AddressFlags::empty());
        for attribute in &message.attributes {
            match attribute {
                AddressAttribute::Local(own) => address = Some(*own),
                AddressAttribute::Address(either) => address = address.or(Some(*either)),
                AddressAttribute::Flags(all) => flags = *all,
                _ => {}
            }
        }
        Some(Self {
            index: message.header.index,
            net: IpNet::new(address?, message.header.prefix_len).ok()?,
            flags,
            message,
        })
    }
}

/// Whether [`Netlink::add_route`] made this route.
pub fn is_own(route: &RouteMessage) -> bool {
    route.header.protocol == RouteProtocol::from(ROUTE_MARK)
}

/// The kernel's own error, where that is what went wrong.
pub fn plain<T>(result: Result<T, rtnetlink::Error>) -> io::Result<T> {
    result.map_err(|error| match error {
        rtnetlink::Error::NetlinkError(message) => message.to_io(),
        other => io::Error::other(other),
    })
}

async fn one_device(request: LinkGetRequest) -> io::Result<Option<Device>> {
    match plain(request.execute().try_next().await) {
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
        found => found.map(|message| message.map(Device::from)),
    }
}

fn route(index: u32, prefix: IpNet) -> io::Result<RouteMessage> {
    let builder = RouteMessageBuilder::<IpAddr>::new()
        .output_interface(index)
        .protocol(ROUTE_MARK.into())
        .priority(ROUTE_MARK.into())
        .destination_prefix(prefix.addr(), prefix.prefix_len());
    Ok(builder.map_err(io::Error::other)?.build())
}

fn destination(route: &RouteMessage) -> Option<IpNet> {
    let given = route
        .attributes
        .iter()
        .find_map(|attribute| match attribute {
            RouteAttribute::Destination(RouteAddress::Inet(address)) => Some((*address).into()),
            RouteAttribute::Destination(RouteAddress::Inet6(address)) => Some((*address).into()),
            _ => None,
        });
    let address = given.unwrap_or(match route.header.address_family {
        AddressFamily::Inet => IpAddr::from([0u8; 4]),
        _ => IpAddr::from([0u8; 16]),
    });
    IpNet::new(address, route.header.destination_prefix_length).ok()
}
