//! The options that name a TCP or UDP connection, whose flow hash decides its path.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use dns_lookup::{AddrInfoHints, SockType};
use dpillar_wire::{flow_hash, ip};

use crate::cli::error::usage;

/// A flow, by its hash or by the connection that has it.
#[derive(clap::Args)]
pub struct FlowOptions {
    /// Follow this TCP connection. Each end is ADDRESS:PORT, as `ss -n` prints it
    #[arg(long, num_args = 2, value_names = ["FROM", "TO"], action = clap::ArgAction::Set,
          conflicts_with_all = ["udp", "flow", "destination"])]
    tcp: Vec<String>,
    /// Follow the UDP datagrams from one ADDRESS:PORT to another
    #[arg(long, num_args = 2, value_names = ["FROM", "TO"], action = clap::ArgAction::Set,
          conflicts_with_all = ["flow", "destination"])]
    udp: Vec<String>,
    /// The flow hash, which chooses among shortest paths, and among the holders of a prefix
    #[arg(long, value_name = "HASH", default_value_t = 0)]
    flow: u32,
}

/// One direction of a TCP or UDP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FiveTuple {
    protocol: Transport,
    pub from: SocketAddr,
    pub to: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Transport {
    Tcp,
    Udp,
}

impl FlowOptions {
    /// The flow hash, and the connection that it was computed from, if one was given.
    pub fn resolve(&self) -> anyhow::Result<(u32, Option<FiveTuple>)> {
        let (protocol, from, to) = match (&self.tcp[..], &self.udp[..]) {
            ([from, to], _) => (Transport::Tcp, from, to),
            (_, [from, to]) => (Transport::Udp, from, to),
            _ => return Ok((self.flow, None)),
        };
        let connection = FiveTuple::parse(protocol, from, to)
            .map_err(|cause| usage(format!("--{}: {cause}", protocol.name())))?;
        Ok((connection.flow(), Some(connection)))
    }
}

impl FiveTuple {
    pub fn is_tcp(self) -> bool {
        matches!(self.protocol, Transport::Tcp)
    }

    fn parse(protocol: Transport, from: &str, to: &str) -> Result<Self, String> {
        let (from, to) = (parse_end(protocol, from)?, parse_end(protocol, to)?);
        if from.is_ipv4() != to.is_ipv4() {
            return Err(format!("{from} and {to} are of different IP versions"));
        }
        Ok(Self { protocol, from, to })
    }

    /// The hash that the data path gives this connection's packets.
    pub fn flow(&self) -> u32 {
        let number = match self.protocol {
            Transport::Tcp => ip::TCP,
            Transport::Udp => ip::UDP,
        };
        let ports = (self.from.port(), self.to.port());
        flow_hash(self.from.ip(), self.to.ip(), number, ports)
    }

    pub fn reversed(self) -> Self {
        Self {
            from: self.to,
            to: self.from,
            ..self
        }
    }

    /// The command-line options that name this connection. IPv6 ends are quoted, since a shell
    /// would expand their brackets.
    pub fn options(&self) -> String {
        let quote = if self.from.is_ipv6() { "'" } else { "" };
        let name = self.protocol.name();
        let Self { from, to, .. } = self;
        format!("--{name} {quote}{from}{quote} {quote}{to}{quote}")
    }
}

impl fmt::Display for FiveTuple {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let protocol = self.protocol.name().to_uppercase();
        let flow = self.flow();
        write!(f, "{protocol} {} -> {}, flow {flow}", self.from, self.to)
    }
}

impl Transport {
    fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
        }
    }
}

/// Parses one end of a connection in any form that `ss` prints: `10.77.0.1:443`, `[fd77::1]:https`,
/// `[::ffff:10.77.0.1]:443` for IPv4 on an IPv6 socket, or `10.77.0.1%dp0:443` if bound to a
/// device.
fn parse_end(protocol: Transport, text: &str) -> Result<SocketAddr, String> {
    let malformed = || {
        format!(
            "{text:?} is not an address and a port: write 10.77.0.1:443 or [fd77::1]:443, as `ss -n` does"
        )
    };
    let wildcard =
        || format!("{text} is a wildcard: give the address and the port that the packets have");
    let (host, port) = text.trim().rsplit_once(':').ok_or_else(malformed)?;
    if host == "*" || port == "*" {
        return Err(wildcard());
    }
    let host = host.split_once('%').map_or(host, |(address, _)| address);
    let address = match host.strip_prefix('[') {
        Some(inner) => inner.trim_end_matches(']').parse().map(IpAddr::V6),
        None => host.parse().map(IpAddr::V4),
    };
    let address = address.map_err(|_| malformed())?.to_canonical();
    if address.is_unspecified() {
        return Err(wildcard());
    }
    let by_name = || service_port(protocol, port);
    let number = port.parse().ok().or_else(by_name).ok_or_else(|| {
        format!("{port:?} is no port: give a number up to 65535, or a name in /etc/services")
    })?;
    Ok(SocketAddr::new(address, number))
}

/// Looks up the name of a well-known port, which `ss` prints without `-n`.
fn service_port(protocol: Transport, name: &str) -> Option<u16> {
    // getaddrinfo(3) takes numbers too, and glibc's would read 65536 as 0.
    if !name.contains(char::is_alphabetic) {
        return None;
    }
    let socket_type = match protocol {
        Transport::Tcp => SockType::Stream,
        Transport::Udp => SockType::DGram,
    };
    let hints = AddrInfoHints {
        socktype: socket_type.into(),
        ..AddrInfoHints::default()
    };
    let mut found = dns_lookup::getaddrinfo(None, Some(name), Some(hints)).ok()?;
    Some(found.next()?.ok()?.sockaddr.port())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_end_is_read_as_ss_prints_it() {
        for (text, expected) in [
            ("10.77.0.1:443", "10.77.0.1:443"),
            ("10.77.0.1%dp0:443", "10.77.0.1:443"),
            ("[::ffff:10.77.0.1]:443", "10.77.0.1:443"),
            ("[fd77::1]:443", "[fd77::1]:443"),
            ("[fd77::1]%dp0:443", "[fd77::1]:443"),
            ("[fd77::1%dp0]:443", "[fd77::1]:443"),
        ] {
            let end = parse_end(Transport::Tcp, text).unwrap();
            assert_eq!(end.to_string(), expected);
        }
    }

    #[test]
    fn an_end_that_no_packet_has_is_refused() {
        for (text, cause) in [
            ("10.77.0.1", "not an address and a port"),
            ("fd77::1:443", "not an address and a port"),
            ("[fd77::1]", "not an address and a port"),
            ("dp-1-110:443", "`ss -n`"),
            ("0.0.0.0:53", "wildcard"),
            ("[::]:53", "wildcard"),
            ("*:53", "wildcard"),
            ("10.77.0.1:*", "wildcard"),
            ("10.77.0.1:65536", "no port"),
            ("10.77.0.1:", "no port"),
            ("[fd77::2]:443", "different IP versions"),
        ] {
            let error = FiveTuple::parse(Transport::Udp, "10.77.0.2:9", text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn a_service_is_found_by_its_name_or_an_alias_and_its_protocol() {
        assert_eq!(service_port(Transport::Tcp, "http"), Some(80));
        assert_eq!(service_port(Transport::Tcp, "www"), Some(80));
        assert_eq!(service_port(Transport::Udp, "tftp"), Some(69));
        assert_eq!(service_port(Transport::Tcp, "tftp"), None);
    }
}
