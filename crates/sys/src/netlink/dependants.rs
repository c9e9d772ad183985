//! Finds what depends on a device, and would be lost if the device were deleted.

use std::io;
use std::net::IpAddr;

use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::route::RouteMessage;
use rtnetlink::packet_route::tc::TcMessage;
use rtnetlink::sys::protocols::NETLINK_NETFILTER;

use super::objects::{LINK_HEADER, find, find_word, route_hops};
use super::socket::{Request, RouteSocket};
use super::{Device, KernelRoute, Netlink, OWNER_MARK, Qdisc, attribute};

/// The length of `rtgenmsg` with its padding, and of `nfgenmsg`.
const GENERIC_HEADER: usize = 4;
// From `linux/net_namespace.h` and `linux/if_link.h`.
const NETNSA_NSID: u16 = 1;
const IFLA_TARGET_NETNSID: u16 = 46;
/// From `linux/netfilter/nf_tables.h`: the requests for chains and for flow tables, each with the
/// attribute that describes their hook.
const NFTABLES_HOOKS: [(u16, u16); 2] = [(10 << 8 | 4, 4), (10 << 8 | 23, 3)];

impl Netlink {
    /// The routes of every table that lead to a device, or have one of its `addresses` as their
    /// source. The kernel's own and the daemon's are left out.
    pub fn routes_needing(&self, index: u32, addresses: &[IpAddr]) -> io::Result<Vec<KernelRoute>> {
        self.list(Message::GetRoute(RouteMessage::default()), |reply| {
            let route = KernelRoute::read(reply)?;
            let is_needed = route_hops(reply).iter().any(|hop| hop.device == index)
                || route.source.is_some_and(|it| addresses.contains(&it));
            let is_foreign = ![libc::RTPROT_KERNEL, OWNER_MARK].contains(&route.protocol);
            (is_needed && is_foreign).then_some(route)
        })
    }

    /// The qdiscs that somebody has given a device. Its default ones have no handle.
    pub fn added_qdiscs(&self, index: u32) -> io::Result<Vec<Qdisc>> {
        let is_added = |qdisc: &Qdisc| qdisc.index == index && qdisc.handle != 0;
        let request = Message::GetQueueDiscipline(TcMessage::default());
        self.list(request, |reply| Qdisc::read(reply).filter(is_added))
    }

    /// The devices that are stacked on a device, with the VXLAN devices that have been moved to
    /// other namespaces.
    pub fn devices_on(&self, index: u32) -> io::Result<Vec<Device>> {
        let mut found = self.devices()?;
        found.retain(|device| {
            !device.link_is_in_another_namespace
                && [device.link, device.underlay].contains(&Some(index))
        });
        let request = Request(libc::RTM_GETNSID, vec![0; GENERIC_HEADER]);
        let read_id = |reply: &[u8]| find_word(reply.get(GENERIC_HEADER..)?, NETNSA_NSID);
        for id in self.list(request, read_id)? {
            let target = attribute(IFLA_TARGET_NETNSID, &id.to_ne_bytes());
            let request = Request(libc::RTM_GETLINK, [vec![0; LINK_HEADER], target].concat());
            let is_moved =
                |it: &Device| it.link_is_in_another_namespace && it.underlay == Some(index);
            // A namespace may have ended since it was listed.
            let moved = self.list(request, |reply| Device::read(reply).filter(is_moved));
            found.extend(moved.unwrap_or_default());
        }
        Ok(found)
    }
}

/// Whether a chain or a flow table of nftables is hooked to the device of this name.
pub fn has_nftables_hook(name: &str) -> bool {
    let name = [name.as_bytes(), &[0]].concat();
    // Only a kernel without nftables refuses these requests.
    RouteSocket::open_for(NETLINK_NETFILTER)
        .map(Netlink)
        .is_ok_and(|netfilter| {
            NFTABLES_HOOKS.into_iter().any(|(request, hook)| {
                let names_it = |reply: &[u8]| {
                    let hook = find(reply.get(GENERIC_HEADER..)?, hook)?;
                    hook.windows(name.len()).any(|it| it == name).then_some(())
                };
                let hooked = netfilter.list(Request(request, vec![0; GENERIC_HEADER]), names_it);
                hooked.is_ok_and(|hooked| !hooked.is_empty())
            })
        })
}
