//! The sections `routes` and `announce`, which are about prefixes outside the fabric's own.

use dpillar_forwarding::RouteRejection;
use dpillar_protocol::{PrefixPolicy, StaticRoute};
use dpillar_topology::{Addressing, Server};
use ipnet::IpNet;

use super::key::{Key, LIVE, Liveness, key};
use super::kind::{Kind, boolean, bracket, quote, scalar, set, sorted_unique, text};
use crate::config::Config;
use crate::values::{self, Parsed};
use crate::yaml::{Entry, Mistake, Shape};

/// The most entries that `routes` may have, and likewise `announce.prefixes`.
pub const MAX_ROUTES: usize = 1024;
/// The most holders that all of `routes` may name together.
pub const MAX_HOLDERS: usize = 4096;
/// The most entries that `announce.accept` may have.
pub const MAX_ACCEPTED: usize = 256;

const ROUTE_EXAMPLE: &str = "{ prefix: 192.0.2.0/24, via: \"0:000\" }";

/// Routes name servers and prefixes, so they are valid only with their own file's addressing.
const WITH_SAME_ADDRESSING: Liveness = Liveness {
    applies: |running, file| file.addressing == running.addressing,
    ..LIVE
};

pub fn keys() -> Vec<Key> {
    vec![
        key!("routes", routes = Vec::new(), static_routes())
            .reload(WITH_SAME_ADDRESSING)
            .doc(
                "Static routes to [prefixes behind servers](../guide/routes.md): {bounds}, each \
                 written as `{ prefix: 192.0.2.0/24, via: \"0:000\" }`. `via` may be a list of \
                 servers. Give every server the same routes.",
            ),
        key!(
            announce.accept = Vec::new(),
            set(MAX_ACCEPTED, text(values::network))
        )
        .reload(WITH_SAME_ADDRESSING)
        .doc(
            "A filter of {bounds} prefixes: only \
             [announcements](../guide/routes.md#announce-prefixes) inside them are accepted. Give \
             every server the same list.",
        ),
        key!(
            announce.prefixes = Vec::new(),
            set(MAX_ROUTES, announceable_prefix())
        )
        .reload(WITH_SAME_ADDRESSING)
        .doc("The prefixes that this server announces while it runs: {bounds}."),
        key!(announce.addresses = false, boolean())
            .reload(WITH_SAME_ADDRESSING)
            .doc("Whether to announce the addresses that you add to `dp0`."),
        key!(
            announce.table = None,
            scalar(values::kernel_table, u32::to_string).or_off("none")
        )
        .reload(WITH_SAME_ADDRESSING)
        .doc("A kernel routing table whose routes this server announces: its number, or `main`."),
    ]
}

fn static_routes() -> Kind<Vec<StaticRoute>> {
    // YAML's typing of a single holder is safe, since no server's name looks like a number.
    let via = Shape::OneOrList("a server's name in quotes, like \"0:000\", or a list of them");
    let route = Shape::Mapping {
        example: ROUTE_EXAMPLE,
        keys: vec![("prefix", Shape::Scalar), ("via", via)],
    };
    let write = |routes: &Vec<_>, config: &Config| {
        bracket(routes.iter().map(|route| write_route(route, config)))
    };
    Kind::new(Shape::List(route.into()), read_routes, write)
        .with_bounds(format!("up to {MAX_ROUTES}"))
}

fn read_routes(list: &Entry, config: &Config) -> Result<Vec<StaticRoute>, Mistake> {
    let mut routes: Vec<StaticRoute> = Vec::new();
    let mut holder_count = 0;
    for item in list.items(MAX_ROUTES)? {
        let new_prefix = |text: &str| match external_prefix(text, config.addressing)? {
            prefix if routes.iter().any(|route| route.prefix == prefix) => Err(format!(
                "{prefix} has a route already: list all its holders in that one's `via`"
            )),
            prefix => Ok(prefix),
        };
        let prefix = item
            .get("prefix")
            .required(ROUTE_EXAMPLE)?
            .parse(new_prefix)?;
        let holders = item.get("via").required(ROUTE_EXAMPLE)?;
        let via = read_holders(&holders, config)?;
        holder_count += via.len();
        if holder_count > MAX_HOLDERS {
            let cause = format!("all routes together may name {MAX_HOLDERS} holders at most");
            return Err(holders.mistake(cause));
        }
        routes.push(StaticRoute { prefix, via });
    }
    Ok(routes)
}

/// Reads a route's `via`, which names one member or a list of them.
fn read_holders(via: &Entry, config: &Config) -> Result<Vec<Server>, Mistake> {
    let member = |text: &str| {
        if text.contains(',') {
            return Err("write several holders as a list, like [\"0:000\", \"1:110\"]".into());
        }
        let server = config
            .addressing
            .parse_server(text)
            .map_err(values::cause)?;
        match config.has_joined {
            true => Ok(server),
            false => config.members.check(server).map_err(values::cause),
        }
    };
    // The limit on holders applies once repetitions are dropped.
    let names = via.items(usize::MAX)?;
    if names.is_empty() {
        return Err(via.mistake("the list is empty: name a server, or remove the route"));
    }
    let holders: Result<_, _> = names.iter().map(|name| name.parse(member)).collect();
    holders.map(sorted_unique)
}

fn write_route(route: &StaticRoute, config: &Config) -> String {
    let name = |holder: &Server| quote(config.fabric().name(*holder));
    let via = match &route.via[..] {
        [only] => name(only),
        several => bracket(several.iter().map(name)),
    };
    format!("{{ prefix: {}, via: {via} }}", quote(route.prefix))
}

/// A prefix outside `accept` is not an error here, so that narrowing `accept` keeps no server from
/// starting. The daemon refuses to announce such a prefix, and reports that.
fn announceable_prefix() -> Kind<IpNet> {
    let read = |entry: &Entry, config: &Config| {
        let prefix = entry.parse(|text| external_prefix(text, config.addressing))?;
        if !PrefixPolicy::is_routable(prefix) {
            let cause = RouteRejection::NotRoutable.explanation();
            return Err(entry.mistake(format!("{prefix}: {cause}")));
        }
        Ok(prefix)
    };
    Kind::new(Shape::Scalar, read, |prefix, _| quote(prefix))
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
