//! `routes` and `announce`: the prefixes outside the fabric's own.

use std::collections::BTreeSet;

use ipnet::IpNet;

use super::{Announce, Entry, Reader};
use crate::config;
use crate::config::values::{OneOrMore, Parsed, Text};
use crate::config::{Config, Flaw, MAX_ACCEPTED, MAX_HOLDERS, MAX_ROUTES, StaticRoute, values};
use crate::forwarding::Rejection;
use crate::protocol::Policy;
use crate::topology::{Addressing, Server};

impl Reader<'_> {
    pub(super) fn routes(
        &self,
        entries: &[Entry],
        config: &Config,
    ) -> Result<Vec<StaticRoute>, Flaw> {
        self.check_count("routes", entries.len(), MAX_ROUTES)?;
        let mut routes: Vec<StaticRoute> = Vec::new();
        let mut holders = 0;
        for (index, entry) in entries.iter().enumerate() {
            let unrouted = |text: &str| match outside_prefix(text, config.addressing)? {
                prefix if routes.iter().any(|route| route.prefix == prefix) => Err(format!(
                    "{prefix} has a route already: list all its holders in that one's `via`"
                )),
                prefix => Ok(prefix),
            };
            let prefix =
                self.require(&format!("routes[{index}].prefix"), &entry.prefix, unrouted)?;
            let key = format!("routes[{index}].via");
            let via = self.holders(&key, &entry.via, config)?;
            holders += via.len();
            if holders > MAX_HOLDERS {
                let cause = format!("all routes together may name {MAX_HOLDERS} holders at most");
                return Err(self.flaw(&key, cause));
            }
            routes.push(StaticRoute { prefix, via });
        }
        Ok(routes)
    }

    /// A prefix outside `accept` is no flaw. The daemon refuses it and says so, as it does an address
    /// or a route, so that a narrower `accept` keeps no server from starting.
    pub(super) fn announce(
        &self,
        keys: Announce,
        addressing: Addressing,
    ) -> Result<config::Announce, Flaw> {
        let announceable = |text: &str| match outside_prefix(text, addressing)? {
            prefix if Policy::is_routable(prefix) => Ok(prefix),
            prefix => Err(format!(
                "{prefix}: {}",
                Rejection::NotRoutable.explanation()
            )),
        };
        let accept = self.list(
            "announce.accept",
            keys.accept,
            MAX_ACCEPTED,
            values::network,
        )?;
        let prefixes = self.list("announce.prefixes", keys.prefixes, MAX_ROUTES, announceable)?;
        let mut announce = config::Announce {
            accept: sorted(accept),
            prefixes: sorted(prefixes),
            ..Default::default()
        };
        let addresses = &mut announce.addresses;
        self.set(
            "announce.addresses",
            &keys.addresses,
            values::switch,
            addresses,
        )?;
        let table = |text: &str| values::optional(text, values::kernel_table);
        self.set("announce.table", &keys.table, table, &mut announce.table)?;
        Ok(announce)
    }

    fn holders(
        &self,
        key: &str,
        via: &Option<OneOrMore>,
        config: &Config,
    ) -> Result<Vec<Server>, Flaw> {
        let member = |text: &str| {
            if text.contains(',') {
                return Err("write several holders as a list, like [\"0:000\", \"1:110\"]".into());
            }
            let server = config.addressing.parse_server(text);
            let server = server.map_err(|error| error.to_string())?;
            config.members.check(server).map_err(|it| it.to_string())
        };
        let names = match via {
            None => return self.require(key, &None, |_| Ok(Vec::new())),
            Some(OneOrMore::One(name)) => return Ok(vec![self.parse(key, name, member)?]),
            Some(OneOrMore::More(names)) => names,
        };
        if names.is_empty() {
            return Err(self.flaw(key, "the list is empty: name a server, or remove the route"));
        }
        let parse =
            |(index, name): (_, &Text)| self.parse(&format!("{key}[{index}]"), name, member);
        let holders: Result<_, _> = names.iter().enumerate().map(parse).collect();
        Ok(sorted(holders?))
    }
}

/// A prefix that the fabric can carry packets to, and that takes no server's address.
fn outside_prefix(text: &str, addressing: Addressing) -> Parsed<IpNet> {
    let prefix = values::network(text)?;
    let same_version = |own: &IpNet| own.addr().is_ipv4() == prefix.addr().is_ipv4();
    match addressing.prefixes().find(same_version) {
        None => Err(format!(
            "{prefix} is of an IP version that `host` turns off"
        )),
        Some(own) if own.contains(&prefix) => {
            Err(format!("{prefix} lies inside the fabric's own {own}"))
        }
        Some(_) => Ok(prefix),
    }
}

/// The order of these lists means nothing, and nor does a repetition.
fn sorted<T: Ord>(items: Vec<T>) -> Vec<T> {
    BTreeSet::from_iter(items).into_iter().collect()
}
