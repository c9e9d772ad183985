//! The kernel's notifications of changes to devices, addresses and routing.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};

use rtnetlink::packet_core::NetlinkBuffer;
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::objects::{KernelRoute, word};
use super::routing::{RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use super::socket::split;

/// Datagrams read in one call, so that a storm of them cannot keep the reader from its other work.
const BATCH: usize = 256;
/// From `linux/rtnetlink.h`.
const RTNLGRP_NEXTHOP: u32 = 32;
const RTM_NEWNETCONF: u16 = 80;

/// A socket in rtnetlink's multicast groups. It becomes readable when a notification arrives.
pub struct Subscription(Socket);

/// A change that the kernel has announced.
#[derive(Clone, Copy, Debug)]
pub enum Notification {
    /// The device of this index has been added or changed.
    Device(u32),
    DeviceRemoved(u32),
    /// The device of this index has gained or lost an address.
    Address(u32),
    /// This route has been added, or removed.
    Route {
        route: KernelRoute,
        is_present: bool,
    },
    /// A routing rule has been added or removed.
    Rule,
    /// A nexthop object has been added, changed or removed.
    NextHop,
    /// One of the sysctls that govern routing has changed, such as `ip_forward`.
    Settings,
    /// Notifications were lost, so anything may have changed.
    Overrun,
}

impl Subscription {
    pub fn open() -> io::Result<Self> {
        Self::to(&[
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_IPV6_NETCONF,
        ])
    }

    pub(super) fn to_ipv6_routes() -> io::Result<Self> {
        Self::to(&[libc::RTNLGRP_IPV6_ROUTE])
    }

    /// Joins these groups, and that of nexthop objects, whose routes go without a word of their
    /// own.
    fn to(groups: &[u32]) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        for &group in groups {
            socket.add_membership(group)?;
        }
        // Linux before 5.3 has no nexthop objects.
        let _ = socket.add_membership(RTNLGRP_NEXTHOP);
        Ok(Self(socket))
    }

    /// Reads the notifications that have arrived, from at most [`BATCH`] datagrams. It does not
    /// wait.
    pub fn read(&self) -> Vec<Notification> {
        let mut notifications = Vec::new();
        for _ in 0..BATCH {
            match self.0.recv_from_full() {
                Ok((datagram, _)) => {
                    notifications.extend(split(&datagram).filter_map(Notification::read))
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(_) => notifications.push(Notification::Overrun),
            }
        }
        notifications
    }
}

impl AsFd for Subscription {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Notification {
    fn read(message: NetlinkBuffer<&[u8]>) -> Option<Self> {
        let payload = message.payload();
        // A bridge announces the loss of a port in the same way, but under its own family.
        let whole_device = payload.first() == Some(&(libc::AF_UNSPEC as u8));
        // The messages about devices and about addresses both have the interface index here.
        let index = word(payload, 4)?;
        Some(match message.message_type() {
            libc::RTM_DELLINK if whole_device => Self::DeviceRemoved(index),
            libc::RTM_NEWLINK | libc::RTM_DELLINK => Self::Device(index),
            libc::RTM_NEWADDR | libc::RTM_DELADDR => Self::Address(index),
            kind @ (libc::RTM_NEWROUTE | libc::RTM_DELROUTE) => Self::Route {
                route: KernelRoute::read(payload)?,
                is_present: kind == libc::RTM_NEWROUTE,
            },
            libc::RTM_NEWRULE | libc::RTM_DELRULE => Self::Rule,
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => Self::NextHop,
            RTM_NEWNETCONF => Self::Settings,
            _ => return None,
        })
    }
}
