//! The IP addresses of servers. A server's address is the fabric's prefix + its index + 1, so
//! converting either way is arithmetic and needs no table.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::{Fabric, NameError, Server};

/// A fabric together with the prefixes that its servers are numbered from.
///
/// ```
/// use dpillar_topology::{Addressing, Fabric};
///
/// let addressing = Addressing::with_defaults(Fabric::new(4, 3)?);
/// let server = addressing.parse_server("1:010")?;
/// assert_eq!(addressing.ipv4(server), Some("10.77.0.11".parse()?));
/// assert_eq!(addressing.server("fd77::b".parse()?), Some(server));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Addressing {
    fabric: Fabric,
    ipv4: Option<Ipv4Net>,
    ipv6: Option<Ipv6Net>,
}

/// Why a prefix or an address does not suit a fabric.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AddressError {
    /// The prefix has too few addresses for the fabric's servers.
    #[error("{prefix} is too small for {servers} servers: use a /{longest} or a shorter prefix")]
    #[non_exhaustive]
    TooSmall {
        /// The prefix that was given.
        prefix: IpNet,
        /// The number of servers in the fabric.
        servers: u32,
        /// The greatest prefix length that would hold them.
        longest: u8,
    },
    /// The prefix has bits set beyond its length, as `10.0.0.1/24` has.
    #[error("{0} has host bits set: write the network's address, {net}", net = .0.trunc())]
    HostBits(IpNet),
    /// The prefix overlaps addresses with a special meaning, such as loopback or multicast.
    #[error("{0} overlaps loopback, link-local or multicast addresses: choose a private prefix")]
    Reserved(IpNet),
    /// No server of the fabric has this address.
    #[error("{0} is not the address of a server in this fabric")]
    Outside(IpAddr),
    /// The text is neither an IP address nor the name of a server in the fabric.
    #[error(transparent)]
    Name(#[from] NameError),
}

impl Addressing {
    /// The IPv4 prefix that is used unless another is configured: `10.77.0.0/16`.
    pub const DEFAULT_IPV4: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(10, 77, 0, 0), 16);
    /// The IPv6 prefix that is used unless another is configured: `fd77::/64`.
    pub const DEFAULT_IPV6: Ipv6Net =
        Ipv6Net::new_assert(Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, 0, 0), 64);

    /// Numbers the servers from these prefixes; `None` turns that version of IP off. Fails if a
    /// prefix is too small, has host bits set or overlaps reserved addresses.
    pub fn new(
        fabric: Fabric,
        ipv4: Option<Ipv4Net>,
        ipv6: Option<Ipv6Net>,
    ) -> Result<Self, AddressError> {
        let addressing = Self { fabric, ipv4, ipv6 };
        for prefix in addressing.prefixes() {
            check_prefix(fabric, prefix)?;
        }
        Ok(addressing)
    }

    /// Numbers the servers from the default prefixes. IPv4 is off if the fabric is too large for
    /// [`Self::DEFAULT_IPV4`].
    pub fn with_defaults(fabric: Fabric) -> Self {
        let ipv4_fits = check_prefix(fabric, Self::DEFAULT_IPV4.into()).is_ok();
        let ipv4 = ipv4_fits.then_some(Self::DEFAULT_IPV4);
        let ipv6 = Some(Self::DEFAULT_IPV6);
        Self { fabric, ipv4, ipv6 }
    }

    /// The fabric whose servers are numbered.
    pub fn fabric(&self) -> Fabric {
        self.fabric
    }

    /// The IPv4 prefix, or `None` if IPv4 is off.
    pub fn ipv4_prefix(&self) -> Option<Ipv4Net> {
        self.ipv4
    }

    /// The IPv6 prefix, or `None` if IPv6 is off.
    pub fn ipv6_prefix(&self) -> Option<Ipv6Net> {
        self.ipv6
    }

    /// The prefixes in use, IPv4 first.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> + use<> {
        let ipv4 = self.ipv4.map(IpNet::V4);
        ipv4.into_iter().chain(self.ipv6.map(IpNet::V6))
    }

    /// A server's IPv4 address. `None` if IPv4 is off, or the server is outside the fabric.
    pub fn ipv4(&self, server: Server) -> Option<Ipv4Addr> {
        let prefix = self.ipv4.filter(|_| self.fabric.contains(server))?;
        Some((prefix.addr().to_bits() + server.0 + 1).into())
    }

    /// A server's IPv6 address. `None` if IPv6 is off, or the server is outside the fabric.
    pub fn ipv6(&self, server: Server) -> Option<Ipv6Addr> {
        let prefix = self.ipv6.filter(|_| self.fabric.contains(server))?;
        Some((prefix.addr().to_bits() + u128::from(server.0) + 1).into())
    }

    /// A server's addresses, IPv4 first.
    pub fn addresses(&self, server: Server) -> impl Iterator<Item = IpAddr> + use<> {
        let ipv4 = self.ipv4(server).map(IpAddr::V4);
        ipv4.into_iter().chain(self.ipv6(server).map(IpAddr::V6))
    }

    /// The server that has this address, if any has.
    #[inline]
    pub fn server(&self, address: IpAddr) -> Option<Server> {
        let offset = match address {
            IpAddr::V4(ip) => ip.to_bits().checked_sub(self.ipv4?.addr().to_bits())?,
            IpAddr::V6(ip) => {
                u32::try_from(ip.to_bits().checked_sub(self.ipv6?.addr().to_bits())?).ok()?
            }
        };
        let server = Server(offset.checked_sub(1)?);
        self.fabric.contains(server).then_some(server)
    }

    /// Parses one of a server's addresses, or its name in any form that [`Fabric::parse_server`]
    /// accepts.
    pub fn parse_server(&self, text: &str) -> Result<Server, AddressError> {
        match text.trim().parse() {
            Ok(address) => self.server(address).ok_or(AddressError::Outside(address)),
            Err(_) => Ok(self.fabric.parse_server(text)?),
        }
    }
}

/// Checks that a prefix is well formed, is not reserved, and has an address for every server.
fn check_prefix(fabric: Fabric, prefix: IpNet) -> Result<(), AddressError> {
    const RESERVED: [&str; 7] = [
        "0.0.0.0/8",
        "127.0.0.0/8",
        "169.254.0.0/16",
        "224.0.0.0/4",
        "::/64",
        "fe80::/10",
        "ff00::/8",
    ];
    // The first address names the network, and in IPv4 the last is its broadcast address.
    let unusable = if prefix.addr().is_ipv4() { 2 } else { 1 };
    let servers = fabric.server_count();
    let host_bits = (u64::from(servers) + unusable).next_power_of_two().ilog2() as u8;
    let longest = prefix.max_prefix_len().saturating_sub(host_bits);
    let mut reserved = RESERVED.iter().filter_map(|net| net.parse::<IpNet>().ok());
    if prefix != prefix.trunc() {
        Err(AddressError::HostBits(prefix))
    } else if reserved.any(|net| net.contains(&prefix) || prefix.contains(&net)) {
        Err(AddressError::Reserved(prefix))
    } else if prefix.prefix_len() > longest {
        Err(AddressError::TooSmall {
            prefix,
            servers,
            longest,
        })
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_follow_the_index() {
        let addressing = Addressing::with_defaults(Fabric::new(4, 3).unwrap());
        let addresses: Vec<_> = addressing
            .addresses(Server(10))
            .map(|a| a.to_string())
            .collect();
        assert_eq!(addresses, ["10.77.0.11", "fd77::b"]);
        assert_eq!(
            addressing
                .addresses(Server(24))
                .chain(addressing.addresses(Server(u32::MAX)))
                .count(),
            0
        );
        for text in ["10.77.0.11", "fd77::b", "1:010"] {
            assert_eq!(addressing.parse_server(text), Ok(Server(10)));
        }
        for text in ["10.77.0.0", "10.77.0.25", "10.76.0.1", "fd77::1:0:b"] {
            assert!(addressing.parse_server(text).is_err(), "{text}");
        }
    }

    #[test]
    fn unsuitable_prefixes_are_refused() {
        let fabric = Fabric::new(4, 2).unwrap();
        let with = |net: &str| Addressing::new(fabric, Some(net.parse().unwrap()), None);
        assert!(with("10.0.0.0/28").is_ok());
        let error = |net| with(net).unwrap_err().to_string();
        assert!(error("10.0.0.0/29").contains("use a /28"));
        assert!(error("10.0.0.1/24").ends_with("10.0.0.0/24"));
        assert!(error("127.1.0.0/16").contains("loopback"));
    }
}
