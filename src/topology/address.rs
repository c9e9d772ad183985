//! The IP addresses of servers: the prefix, plus the index, plus one.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::{Fabric, NameError, Server};

/// A fabric together with the prefixes its servers are numbered from.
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
    #[error("{prefix} is too small for {servers} servers: use a /{longest} or a shorter prefix")]
    #[non_exhaustive]
    TooSmall {
        prefix: IpNet,
        servers: u32,
        longest: u8,
    },
    #[error("{0} has host bits set: write the network's address, {net}", net = .0.trunc())]
    HostBits(IpNet),
    #[error("{0} overlaps loopback, link-local or multicast addresses: choose a private prefix")]
    Reserved(IpNet),
    #[error("{0} is not the address of a server in this fabric")]
    Outside(IpAddr),
    #[error(transparent)]
    Name(#[from] NameError),
}

impl Addressing {
    pub const DEFAULT_IPV4: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(10, 77, 0, 0), 16);
    pub const DEFAULT_IPV6: Ipv6Net =
        Ipv6Net::new_assert(Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, 0, 0), 64);

    /// Checks that each prefix given can hold every server.
    pub fn new(
        fabric: Fabric,
        ipv4: Option<Ipv4Net>,
        ipv6: Option<Ipv6Net>,
    ) -> Result<Self, AddressError> {
        let addressing = Self { fabric, ipv4, ipv6 };
        for prefix in addressing.prefixes() {
            check(fabric, prefix)?;
        }
        Ok(addressing)
    }

    /// The default prefixes, leaving out IPv4's if the fabric outgrows it.
    pub fn with_defaults(fabric: Fabric) -> Self {
        let ipv4 = Some(Self::DEFAULT_IPV4).filter(|&net| check(fabric, net.into()).is_ok());
        let ipv6 = Some(Self::DEFAULT_IPV6);
        Self { fabric, ipv4, ipv6 }
    }

    pub fn fabric(&self) -> Fabric {
        self.fabric
    }

    pub fn ipv4_prefix(&self) -> Option<Ipv4Net> {
        self.ipv4
    }

    pub fn ipv6_prefix(&self) -> Option<Ipv6Net> {
        self.ipv6
    }

    /// The prefixes in use, IPv4 first.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> + use<> {
        let ipv4 = self.ipv4.map(IpNet::V4);
        ipv4.into_iter().chain(self.ipv6.map(IpNet::V6))
    }

    /// `None` if IPv4 is off, or the server is outside the fabric.
    pub fn ipv4(&self, server: Server) -> Option<Ipv4Addr> {
        let prefix = self.ipv4.filter(|_| self.fabric.contains(server))?;
        Some((prefix.addr().to_bits() + server.0 + 1).into())
    }

    /// `None` if IPv6 is off, or the server is outside the fabric.
    pub fn ipv6(&self, server: Server) -> Option<Ipv6Addr> {
        let prefix = self.ipv6.filter(|_| self.fabric.contains(server))?;
        Some((prefix.addr().to_bits() + u128::from(server.0) + 1).into())
    }

    /// A server's addresses, IPv4 first.
    pub fn addresses(&self, server: Server) -> impl Iterator<Item = IpAddr> + use<> {
        let ipv4 = self.ipv4(server).map(IpAddr::V4);
        ipv4.into_iter().chain(self.ipv6(server).map(IpAddr::V6))
    }

    /// The server that has this address.
    #[inline]
    pub fn server(&self, address: IpAddr) -> Option<Server> {
        let offset = match address {
            IpAddr::V4(ip) => ip.to_bits().checked_sub(self.ipv4?.addr().to_bits())?,
            IpAddr::V6(ip) => {
                u32::try_from(ip.to_bits().checked_sub(self.ipv6?.addr().to_bits())?).ok()?
            }
        };
        Some(Server(offset.checked_sub(1)?)).filter(|&server| self.fabric.contains(server))
    }

    /// Reads a server's name, in any spelling, or one of its addresses.
    pub fn parse_server(&self, text: &str) -> Result<Server, AddressError> {
        match text.trim().parse() {
            Ok(address) => self.server(address).ok_or(AddressError::Outside(address)),
            Err(_) => Ok(self.fabric.parse_server(text)?),
        }
    }
}

fn check(fabric: Fabric, prefix: IpNet) -> Result<(), AddressError> {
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
    let spare = if prefix.addr().is_ipv4() { 2 } else { 1 };
    let servers = fabric.server_count();
    let bits = (u64::from(servers) + spare).next_power_of_two().ilog2() as u8;
    let longest = prefix.max_prefix_len().saturating_sub(bits);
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
        let plan = Addressing::with_defaults(Fabric::new(4, 3).unwrap());
        let addresses: Vec<_> = plan.addresses(Server(10)).map(|a| a.to_string()).collect();
        assert_eq!(addresses, ["10.77.0.11", "fd77::b"]);
        assert_eq!(
            plan.addresses(Server(24))
                .chain(plan.addresses(Server(u32::MAX)))
                .count(),
            0
        );
        for text in ["10.77.0.11", "fd77::b", "1:010"] {
            assert_eq!(plan.parse_server(text), Ok(Server(10)));
        }
        for text in ["10.77.0.0", "10.77.0.25", "10.76.0.1", "fd77::1:0:b"] {
            assert!(plan.parse_server(text).is_err(), "{text}");
        }
    }

    #[test]
    fn unfit_prefixes_are_refused() {
        let fabric = Fabric::new(4, 2).unwrap();
        let with = |net: &str| Addressing::new(fabric, Some(net.parse().unwrap()), None);
        assert!(with("10.0.0.0/28").is_ok());
        let error = |net| with(net).unwrap_err().to_string();
        assert!(error("10.0.0.0/29").contains("use a /28"));
        assert!(error("10.0.0.1/24").ends_with("10.0.0.0/24"));
        assert!(error("127.1.0.0/16").contains("loopback"));
    }
}
