//! The link settings that more than one kind of device needs.

use std::io;

use dpillar_sys::netlink::Netlink;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, LinkAttribute, LinkMessage,
};

/// The MTUs that the daemon works with. A NIC with a larger MTU is used up to the maximum. The
/// minimum leaves room for IPv4's 576 bytes.
pub const MTU_RANGE: std::ops::RangeInclusive<u32> = 600..=16384;
/// The `ifalias` of every device that the daemon makes. The Debian package finds the devices by it
/// when it is removed, whatever their names.
pub const ALIAS: &str = "dpillar";

/// Renames a device. Before Linux 6.2 it must be taken down for that, and it is then left down.
pub fn rename(netlink: &Netlink, index: u32, name: &str) -> io::Result<()> {
    let change = || LinkUnspec::new_with_index(index);
    let rename = || netlink.set(change().name(name).build());
    match rename() {
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
            netlink.set(change().down().build())?;
            rename()
        }
        outcome => outcome,
    }
}

/// The change that keeps a device from getting an IPv6 link-local address, and so from sending
/// router solicitations.
pub fn without_link_local(index: u32) -> LinkMessage {
    let mode = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
    let attribute = LinkAttribute::AfSpecUnspec(vec![mode]);
    let change = LinkUnspec::new_with_index(index);
    change.append_extra_attribute(attribute).build()
}
