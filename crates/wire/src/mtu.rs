//! How the MTU of a NIC, the MTU that IP sees and the length of a frame follow from one another.
//!
//! A NIC's MTU counts what follows the Ethernet header, and so includes the fabric's header.

use crate::ethernet;
use crate::header::HEADER_LEN;

/// The longest IP packet that fits a NIC with this MTU.
pub const fn ip_mtu(nic_mtu: u16) -> u16 {
    nic_mtu.saturating_sub(HEADER_LEN as u16)
}

/// The MTU that a NIC needs to carry IP packets of this length.
pub const fn nic_mtu(ip_mtu: u16) -> u16 {
    ip_mtu.saturating_add(HEADER_LEN as u16)
}

/// The length of a frame that fills a NIC's MTU, with its Ethernet header.
pub const fn longest_frame(nic_mtu: u16) -> usize {
    ethernet::LEN + nic_mtu as usize
}
