//! Whether a NIC that is heard belongs on this switch, and if not, what to tell the operator.

use super::Settings;
use crate::topology::{Port, Seat, Server};
use crate::wire::Mac;
use crate::wire::control::Hello;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Misfit {
    Size,
    Prefix,
    Routing,
    /// It has this server's own identity.
    Twin,
    /// It belongs on another switch.
    Elsewhere,
}

/// The seat of a NIC heard on `port`.
pub fn seat(own: &Settings, port: Port, server: Server, hello: &Hello) -> Result<Seat, Misfit> {
    let (addressing, fabric) = (own.addressing, own.addressing.fabric());
    if hello.fabric != fabric || !fabric.contains(server) {
        return Err(Misfit::Size);
    }
    let (switch, seat) = fabric.cable(server, hello.port);
    if switch != fabric.cable(own.identity, port).0 {
        Err(Misfit::Elsewhere)
    } else if server == own.identity {
        Err(Misfit::Twin)
    } else if (hello.ipv4, hello.ipv6) != (addressing.ipv4_prefix(), addressing.ipv6_prefix()) {
        Err(Misfit::Prefix)
    } else if !hello
        .routing
        .is_some_and(|theirs| theirs.works_with(own.routing))
    {
        Err(Misfit::Routing)
    } else {
        Ok(seat)
    }
}

/// Names what was heard and what was expected.
pub fn explain(
    own: &Settings,
    port: Port,
    mac: Mac,
    server: Server,
    hello: &Hello,
    misfit: Misfit,
) -> String {
    let (addressing, fabric) = (own.addressing, own.addressing.fabric());
    let name = if hello.fabric.contains(server) {
        hello.fabric.name(server)
    } else {
        format!("index {}", server.0)
    };
    let prefixes = |ipv4: Option<ipnet::Ipv4Net>, ipv6: Option<ipnet::Ipv6Net>| {
        let ipv4 = ipv4.map_or("no IPv4".into(), |net| net.to_string());
        format!(
            "{ipv4} and {}",
            ipv6.map_or("no IPv6".into(), |net| net.to_string())
        )
    };
    let what = match misfit {
        Misfit::Size => format!(
            "is configured for {}, but this server for {fabric}",
            hello.fabric
        ),
        Misfit::Prefix => format!(
            "uses the prefixes {}, but this server {}",
            prefixes(hello.ipv4, hello.ipv6),
            prefixes(addressing.ipv4_prefix(), addressing.ipv6_prefix())
        ),
        Misfit::Routing => format!(
            "uses routing {}, but this server {}",
            hello
                .routing
                .map_or("of a later release", |routing| routing.as_str()),
            own.routing
        ),
        Misfit::Twin => "has the same identity as this server: give each server its own".into(),
        Misfit::Elsewhere => {
            let theirs = fabric.cable(server, hello.port).0;
            let guess = if server == own.identity {
                "both NICs of this server are on one switch, or another server has the same identity"
            } else if theirs == fabric.cable(own.identity, port.other()).0 {
                "left and right may be swapped on one of the two servers"
            } else {
                "one of the two is on the wrong switch, or has the wrong identity"
            };
            let expected = fabric.switch_name(fabric.cable(own.identity, port).0);
            format!(
                "belongs on {} with its {} NIC, but this NIC on {expected}: {guess}",
                fabric.switch_name(theirs),
                hello.port
            )
        }
    };
    format!("heard {name} ({mac}), which {what}")
}
