//! The sections `routes` and `announce`, which are about prefixes outside the fabric's own.

use std::collections::BTreeSet;

use dpillar_forwarding::RouteRejection;
use dpillar_protocol::PrefixPolicy;
use dpillar_topology::{Addressing, Server};
use ipnet::IpNet;

use super::ConfigReader;
use super::sections::{AnnounceSection, RouteItem};
use crate::values::{OneOrMore, Parsed, Text};
use crate::{Config, MAX_ACCEPTED, MAX_HOLDERS, MAX_ROUTES, ParseError, StaticRoute, values};

impl ConfigReader<'_> {
    pub(super) fn routes(
        &self,
        items: Vec<RouteItem>,
        config: &mut Config,
    ) -> Result<(), ParseError> {
        self.check_count("routes", items.len(), MAX_ROUTES)?;
        let mut routes: Vec<StaticRoute> = Vec::new();
        let mut holders = 0;
        for (index, item) in items.iter().enumerate() {
            let new_prefix = |text: &str| match external_prefix(text, config.addressing)? {
                prefix if routes.iter().any(|route| route.prefix == prefix) => Err(format!(
                    "{prefix} has a route already: list all its holders in that one's `via`"
                )),
                prefix => Ok(prefix),
            };
            let prefix =
                self.require(&format!("routes[{index}].prefix"), &item.prefix, new_prefix)?;
            let key = format!("routes[{index}].via");
            let via = self.holders(&key, &item.via, config)?;
            holders += via.len();
            if holders > MAX_HOLDERS {
                let cause = format!("all routes together may name {MAX_HOLDERS} holders at most");
                return Err(self.error(&key, cause));
            }
            routes.push(StaticRoute { prefix, via });
        }
        config.routes = routes;
        Ok(())
    }

    /// A prefix outside `accept` is not an error here, so that narrowing `accept` keeps no server
    /// from starting. The daemon refuses to announce such a prefix, and reports that.
    pub(super) fn announce(
        &self,
        keys: AnnounceSection,
        config: &mut Config,
    ) -> Result<(), ParseError> {
        let addressing = config.addressing;
        let announceable = |text: &str| match external_prefix(text, addressing)? {
            prefix if PrefixPolicy::is_routable(prefix) => Ok(prefix),
            prefix => Err(format!(
                "{prefix}: {}",
                RouteRejection::NotRoutable.explanation()
            )),
        };
        let announce = &mut config.announce;
        let accept = self.list(
            "announce.accept",
            &keys.accept,
            MAX_ACCEPTED,
            values::network,
        )?;
        announce.accept = sorted_unique(accept);
        let prefixes = self.list(
            "announce.prefixes",
            &keys.prefixes,
            MAX_ROUTES,
            announceable,
        )?;
        announce.prefixes = sorted_unique(prefixes);
        self.set(
            "announce.addresses",
            &keys.addresses,
            values::boolean,
            &mut announce.addresses,
        )?;
        let table = |text: &str| values::or_off(text, values::kernel_table);
        self.set("announce.table", &keys.table, table, &mut announce.table)
    }

    /// Reads a route's `via`, which names one member or a list of them.
    fn holders(
        &self,
        key: &str,
        via: &Option<OneOrMore>,
        config: &Config,
    ) -> Result<Vec<Server>, ParseError> {
        let member = |text: &str| {
            if text.contains(',') {
                return Err("write several holders as a list, like [\"0:000\", \"1:110\"]".into());
            }
            let server = config.addressing.parse_server(text);
            let server = server.map_err(|error| error.to_string())?;
            config
                .members
                .check(server)
                .map_err(|error| error.to_string())
        };
        let names = match via {
            // This always fails, with the error for a missing key.
            None => return self.require(key, &None, |_| Ok(Vec::new())),
            Some(OneOrMore::One(name)) => return Ok(vec![self.parse(key, name, member)?]),
            Some(OneOrMore::More(names)) => names,
        };
        if names.is_empty() {
            return Err(self.error(key, "the list is empty: name a server, or remove the route"));
        }
        let parse =
            |(index, name): (_, &Text)| self.parse(&format!("{key}[{index}]"), name, member);
        let holders: Result<_, _> = names.iter().enumerate().map(parse).collect();
        Ok(sorted_unique(holders?))
    }
}

/// Parses a prefix of an IP version that the fabric carries, and not inside the fabric's own.
fn external_prefix(text: &str, addressing: Addressing) -> Parsed<IpNet> {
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

/// Normalises a list in which neither order nor repetition has a meaning.
fn sorted_unique<T: Ord>(items: Vec<T>) -> Vec<T> {
    BTreeSet::from_iter(items).into_iter().collect()
}
